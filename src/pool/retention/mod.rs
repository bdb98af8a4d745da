//! `keep_snapshots`: when a snapshot is due, and which of the scheduled ones stay. Periods are in UTC.
//!
//! The order in which snapshots were taken is certain, but their dates are only what the clock said.
//! Counting each change of date as a period would let a few boots in 1970 push out months of
//! history. So the first snapshot of a period stays until later ones show that its time has passed.
//!
//! A snapshot's *successor* is, of those taken later, the last in the nearest period from its own
//! on. The chain of successors thus passes over a visit to the past, and over a visit to the future
//! once the clock is back. If all later ones are dated before it, its successor is the next taken.
//! A *run* is a part of the chain that skips no period. A gap between runs is either a pause of the
//! pool or a leap of the clock, so it proves nothing. With `daily = 14`, a snapshot expires when
//!
//! - the 14 days after its own form a run with it, as they do in a pool that is always mounted;
//! - a later run has lasted as long as the snapshot had left to stay; or
//! - its chain has 14 more days and `SPARE_PERIODS`, which bounds a pool that is seldom mounted.
//!
//! No rule can do without trust. A clock that goes on by a day at each boot leaves the same dates as
//! a pool that is mounted once a day, whose old snapshots must go.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use toml_edit::Item;

use crate::text;

const HOUR_SECONDS: i64 = 60 * 60;
const DAY_SECONDS: i64 = 24 * HOUR_SECONDS;
/// How many periods may be made up by leaps of the clock before a snapshot goes early.
const SPARE_PERIODS: usize = 10;
/// The start of 2020. A clock that says less was reset, and coming back to that date at each boot
/// does not show that no time has passed.
const EARLIEST_PLAUSIBLE: i64 = 1_577_836_800;
/// Five periods of this many are fewer than a pool can have.
const MAX_KEPT: i64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Period {
    Hour,
    Day,
    Week,
    Month,
    Year,
}

const PERIODS: [(&str, Period); 5] = [
    ("hourly", Period::Hour),
    ("daily", Period::Day),
    ("weekly", Period::Week),
    ("monthly", Period::Month),
    ("yearly", Period::Year),
];

impl Period {
    /// The number of the period that a time lies in. Each is one more than the one before.
    fn of(self, seconds: i64) -> i64 {
        let field = |digits: Range<usize>| -> i64 {
            let field = text::date(seconds)[digits].parse();
            field.expect("a date begins as 2026-12 does")
        };
        match self {
            Period::Hour => seconds.div_euclid(HOUR_SECONDS),
            Period::Day => seconds.div_euclid(DAY_SECONDS),
            // Weeks begin on Monday, and 1970 on a Thursday.
            Period::Week => (Period::Day.of(seconds) + 3).div_euclid(7),
            Period::Month => 12 * field(0..4) + field(5..7),
            Period::Year => field(0..4),
        }
    }

    /// The positions of the snapshots that stay because `count` of these periods are to have one.
    fn kept(self, count: usize, times: &[i64]) -> Vec<usize> {
        let numbers: Vec<i64> = times.iter().map(|time| self.of(*time)).collect();
        let is_first =
            |at: &usize| *at == 0 || numbers[at - 1] != numbers[*at] || times[at - 1] > times[*at];
        let mut ages = vec![Age::default(); times.len()];
        // Of the snapshots taken later: each period's last, the very next, and the next since 2020.
        let (mut last_of, mut following, mut plausible) = (BTreeMap::new(), None, None);
        let mut kept = Vec::new();
        for at in (0..times.len()).rev().filter(is_first) {
            let (time, number) = (times[at], numbers[at]);
            let nearest = last_of.range(number..).next().map(|(_, at)| *at);
            let successor: Option<usize> = plausible
                .filter(|_| time < EARLIEST_PLAUSIBLE)
                .or(nearest)
                .or(following);
            let age = successor.map_or(Age::default(), |next| {
                let seconds = times[next].saturating_sub(time);
                ages[next].preceded(numbers[next] - number, seconds, count)
            });
            let outlasts = |run: i64| self.of(time.saturating_add(run)) >= number + count as i64;
            let has_expired = age.run_periods >= count
                || age.full_run_seconds.is_some_and(outlasts)
                || age.periods >= count + SPARE_PERIODS;
            kept.extend((!has_expired).then_some(at));
            ages[at] = age;
            last_of.entry(number).or_insert(at);
            following = Some(at);
            plausible = following
                .filter(|_| time >= EARLIEST_PLAUSIBLE)
                .or(plausible);
        }
        kept
    }
}

/// What a snapshot's chain of successors shows of the time since it was taken.
#[derive(Clone, Copy, Default)]
struct Age {
    /// How many more periods are in the chain.
    periods: usize,
    /// How many of those follow the snapshot's own in one run, and how long that run is.
    run_periods: usize,
    run_seconds: i64,
    /// The length of the longest run in the chain that has as many periods as are kept.
    full_run_seconds: Option<i64>,
}

impl Age {
    /// The age of a snapshot whose successor has this age, and is dated so much later.
    fn preceded(self, periods: i64, seconds: i64, count: usize) -> Age {
        let (run_periods, run_seconds) = match periods {
            0 => return self,
            1 => (self.run_periods + 1, self.run_seconds + seconds),
            _ => (0, 0),
        };
        let full_run_seconds = (run_periods >= count).then_some(run_seconds);
        Age {
            periods: self.periods + 1,
            run_periods,
            run_seconds,
            full_run_seconds: full_run_seconds.max(self.full_run_seconds),
        }
    }
}

/// For how many of each period a snapshot is kept.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Retention(BTreeMap<Period, usize>);

impl Retention {
    pub(crate) fn parse(item: &Item) -> Result<Retention, String> {
        let table = item
            .as_table_like()
            .ok_or("keep_snapshots must be a table, such as { hourly = 24, daily = 14 }")?;
        let mut counts = BTreeMap::new();
        for (key, count) in table.iter() {
            let Some((_, period)) = PERIODS.iter().find(|(name, _)| *name == key) else {
                let nearest = text::nearest(key, &PERIODS.map(|(name, _)| name));
                return Err(format!(
                    "keep_snapshots has no period {key:?}; did you mean {nearest}?"
                ));
            };
            let count = count.as_integer().filter(|it| (0..=MAX_KEPT).contains(it));
            let count = count.ok_or_else(|| {
                format!("{key} must be a number from 0 to {MAX_KEPT}, without quotes")
            })?;
            counts.extend((count > 0).then_some((*period, count as usize)));
        }
        Ok(Retention(counts))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a period has begun since the last scheduled snapshot. Times are Unix times.
    pub(crate) fn is_due(&self, last: Option<i64>, now: i64) -> bool {
        let mut periods = self.0.keys();
        periods.any(|period| last.is_none_or(|last| period.of(last) != period.of(now)))
    }

    /// The positions of the snapshots that may go, of some in the order in which they were taken.
    pub(crate) fn surplus(&self, times: &[i64]) -> Vec<usize> {
        let periods = self.0.iter();
        let kept: BTreeSet<usize> = periods
            .flat_map(|(period, count)| period.kept(*count, times))
            .collect();
        let all = (0..times.len()).filter(|_| !self.is_empty());
        all.filter(|at| !kept.contains(at)).collect()
    }
}

#[cfg(test)]
mod tests;
