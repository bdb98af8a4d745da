//! `keep_snapshots`: when a snapshot is due, and which of the scheduled ones stay. Periods are in UTC.

use std::collections::{BTreeMap, BTreeSet};

use toml_edit::Item;

use crate::text;

const DAY_SECONDS: i64 = 24 * 60 * 60;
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
    /// What all times of one such period have in common.
    fn of(self, seconds: i64) -> String {
        let date = text::date(seconds);
        date[..match self {
            // Weeks begin on Monday, and 1970 on a Thursday.
            Period::Week => return ((seconds / DAY_SECONDS + 3) / 7).to_string(),
            Period::Hour => "2026-12-21T06".len(),
            Period::Day => "2026-12-21".len(),
            Period::Month => "2026-12".len(),
            Period::Year => "2026".len(),
        }]
            .to_owned()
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
    /// Only periods that have one count, so neither a long rest nor a wrong clock drops them all.
    pub(crate) fn surplus(&self, times: &[i64]) -> Vec<usize> {
        let mut kept: BTreeSet<usize> = BTreeSet::new();
        for (period, count) in &self.0 {
            let is_first =
                |at: &usize| *at == 0 || period.of(times[at - 1]) != period.of(times[*at]);
            kept.extend((0..times.len()).rev().filter(is_first).take(*count));
        }
        let all = (0..times.len()).filter(|_| !self.is_empty());
        all.filter(|at| !kept.contains(at)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR_SECONDS: i64 = 60 * 60;
    /// Monday, 21 December 2026, at midnight.
    const MONDAY: i64 = 1_797_811_200;

    fn retention(table: &str) -> Retention {
        Retention::parse(&Item::Value(table.parse().unwrap())).unwrap()
    }

    fn run(retention: &Retention, kept: &mut Vec<i64>, times: impl Iterator<Item = i64>) {
        for now in times {
            kept.extend(retention.is_due(kept.last().copied(), now).then_some(now));
            for at in retention.surplus(kept).into_iter().rev() {
                kept.remove(at);
            }
        }
    }

    #[test]
    fn the_first_snapshot_of_each_of_the_last_periods_stays() {
        let retention = retention("{ hourly = 3, daily = 2, weekly = 2, monthly = 2 }");
        let mut kept = Vec::new();
        let times = MONDAY - 70 * DAY_SECONDS..MONDAY + DAY_SECONDS + 6 * HOUR_SECONDS;
        run(&retention, &mut kept, times.step_by(1200));
        let hours: Vec<i64> = kept.iter().map(|it| (it - MONDAY) / HOUR_SECONDS).collect();
        assert_eq!(hours, [-50 * 24, -20 * 24, -7 * 24, 0, 24, 27, 28, 29]);
    }

    #[test]
    fn a_clock_that_jumps_costs_one_snapshot_each_way() {
        let (retention, mut kept) = (retention("{ daily = 4 }"), Vec::new());
        let days = [0, 1, 2, 3, 9000, 4].map(|day| MONDAY + day * DAY_SECONDS);
        run(&retention, &mut kept, days.into_iter());
        assert_eq!(kept, days[2..]);
    }

    #[test]
    fn without_a_schedule_nothing_is_taken_or_dropped() {
        let retention = retention("{ daily = 0 }");
        assert!(!retention.is_due(None, MONDAY) && retention.surplus(&[1, MONDAY]).is_empty());
    }
}
