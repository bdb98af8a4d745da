use fastrand::Rng;

use super::*;

/// Monday, 21 December 2026, at midnight.
const MONDAY: i64 = 1_797_811_200;
const YEAR_SECONDS: i64 = 365 * DAY_SECONDS;
const USUAL: &str = "{ hourly = 24, daily = 14, monthly = 6 }";

/// A pool's scheduled snapshots, by the true times at which they were taken and by their dates.
struct History {
    retention: Retention,
    taken: Vec<i64>,
    dates: Vec<i64>,
}

impl History {
    fn new(table: &str) -> History {
        History {
            retention: Retention::parse(&Item::Value(table.parse().unwrap())).unwrap(),
            taken: Vec::new(),
            dates: Vec::new(),
        }
    }

    /// Follows the schedule at the true time `now`, and returns whether it took a snapshot.
    fn step(&mut self, now: i64, clock: i64) -> bool {
        if !self.retention.is_due(self.dates.last().copied(), clock) {
            return false;
        }
        self.taken.push(now);
        self.dates.push(clock);
        while let surplus = self.retention.surplus(&self.dates)
            && !surplus.is_empty()
        {
            for at in surplus.into_iter().rev() {
                self.taken.remove(at);
                self.dates.remove(at);
            }
        }
        assert_eq!(self.taken.last(), Some(&now));
        true
    }

    /// Mounted all through these days after `MONDAY`, with a clock that is `error` seconds ahead.
    fn run(&mut self, days: Range<i64>, error: i64) {
        for hour in 24 * days.start..24 * days.end {
            let now = MONDAY + hour * HOUR_SECONDS;
            self.step(now, now + error);
        }
    }
}

#[test]
fn the_first_snapshot_of_each_of_the_last_periods_stays() {
    let mut history = History::new("{ hourly = 3, daily = 2, weekly = 2, monthly = 2 }");
    for now in (MONDAY - 70 * DAY_SECONDS..MONDAY + 30 * HOUR_SECONDS).step_by(1200) {
        history.step(now, now);
    }
    let hours = history.dates.iter().map(|it| (it - MONDAY) / HOUR_SECONDS);
    assert!(hours.eq([-50 * 24, -20 * 24, -7 * 24, 0, 24, 27, 28, 29]));
}

#[test]
fn without_a_schedule_nothing_is_taken_or_dropped() {
    let retention = History::new("{ daily = 0 }").retention;
    assert!(!retention.is_due(None, MONDAY) && retention.surplus(&[1, MONDAY]).is_empty());
}

#[test]
fn a_year_of_rest_costs_nothing_and_the_old_ones_go_as_new_ones_come() {
    let (mut history, mut fresh) = (History::new(USUAL), History::new(USUAL));
    history.run(0..200, 0);
    let old = history.taken.clone();
    history.step(MONDAY + 565 * DAY_SECONDS, MONDAY + 565 * DAY_SECONDS);
    assert!(history.taken.starts_with(&old));
    history.run(565..930, 0);
    fresh.run(565..930, 0);
    assert_eq!(history.taken, fresh.taken);
}

#[test]
fn a_visit_to_the_future_leaves_no_trace_in_the_end() {
    let (mut history, mut right) = (History::new(USUAL), History::new(USUAL));
    history.run(0..30, 0);
    history.run(30..33, 70 * YEAR_SECONDS);
    history.run(33..400, 0);
    right.run(0..400, 0);
    assert_eq!(history.taken, right.taken);
}

#[test]
fn leaps_ever_further_ahead_cost_nothing_if_the_clock_comes_back_between() {
    let mut history = History::new("{ hourly = 2, monthly = 3, yearly = 1 }");
    history.run(0..100, 0);
    let (old, last) = (
        history.taken.clone(),
        history.taken[history.taken.len() - 1],
    );
    for leap in 1..100 {
        let now = last + 2 * leap;
        history.step(now, now + 9 * YEAR_SECONDS + leap * 30 * DAY_SECONDS);
        history.step(now + 1, now + 1);
    }
    assert!(history.taken.starts_with(&old));
}

#[test]
fn a_pool_that_is_seldom_mounted_keeps_a_bounded_number() {
    for days in [1, 2, 7, 45] {
        let mut history = History::new(USUAL);
        for now in (0..300).map(|mount| MONDAY + mount * days * DAY_SECONDS) {
            history.step(now, now);
            assert!(history.taken.len() <= 24 + 14 + 6 + 3 * SPARE_PERIODS);
        }
        assert!(history.taken.len() >= 24 + SPARE_PERIODS);
    }
}

#[test]
fn a_boot_in_1970_each_day_adds_two_snapshots_for_the_longest_period() {
    let mut history = History::new("{ hourly = 3, daily = 7 }");
    for day in 0..100 {
        history.step(MONDAY + day * DAY_SECONDS - 1, 30);
        history.run(day..day + 1, 0);
        assert!(history.taken.len() <= 3 + 2 * 8, "{:?}", history.dates);
    }
}

/// What a clock says when the true time is `now`.
#[derive(Clone, Copy)]
enum Clock {
    Off(i64),
    Stuck(i64),
    /// Right at every other reading.
    Flapping(i64),
}

impl Clock {
    fn wrong(rng: &mut Rng, now: i64, may_be_near: bool) -> Clock {
        let error = match rng.u8(0..if may_be_near { 6 } else { 4 }) {
            0 => 30 - now,
            1 => -rng.i64(3 * YEAR_SECONDS..50 * YEAR_SECONDS),
            2 | 3 => rng.i64(4 * YEAR_SECONDS..7000 * YEAR_SECONDS),
            4 => -HOUR_SECONDS,
            _ => -rng.i64(1..40 * DAY_SECONDS),
        };
        match rng.u8(0..4) {
            0 => Clock::Stuck(now + error),
            1 => Clock::Flapping(error),
            _ => Clock::Off(error),
        }
    }

    fn read(self, now: i64, reading: i64) -> i64 {
        match self {
            Clock::Off(error) => now + error,
            Clock::Stuck(time) => time,
            Clock::Flapping(error) => now + error * (reading % 2),
        }
    }
}

/// What the manual promises under a right clock: the first of each of the last periods in which the
/// pool was mounted.
#[derive(Default)]
struct Promise(BTreeMap<Period, Vec<i64>>);

impl Promise {
    fn step(&mut self, retention: &Retention, now: i64) {
        for (period, count) in &retention.0 {
            let firsts = self.0.entry(*period).or_default();
            if firsts.last().map(|it| period.of(*it)) != Some(period.of(now)) {
                firsts.push(now);
                firsts.drain(..firsts.len().saturating_sub(*count));
            }
        }
    }
}

/// Every promised snapshot that was taken while the clock was right must be there, at each moment.
///
/// Left out are the clocks whose dates a right one could have given: one that is only a little
/// ahead, one that lags into a pause of the pool, and more than three wrong ones in a row.
fn compare_with_a_right_clock(seed: u64) {
    const STEP_SECONDS: i64 = 20 * 60;
    let mut rng = Rng::with_seed(seed);
    let counts = PERIODS.map(|(name, _)| format!("{name} = {}", rng.u8(0..5) * rng.u8(1..3)));
    let table = format!("{{ {} }}", counts.join(", "));
    let (mut promise, mut history) = (Promise::default(), History::new(&table));
    let (mut now, has_pauses) = (MONDAY + rng.i64(0..YEAR_SECONDS), rng.bool());
    let (mut rightly_dated, mut wrong_in_a_row) = (BTreeSet::new(), 0);
    for _ in 0..30 {
        let is_wrong = wrong_in_a_row < 3 && rng.bool();
        wrong_in_a_row = if is_wrong { wrong_in_a_row + 1 } else { 0 };
        if has_pauses && rng.u8(0..3) == 0 {
            let longest = rng.choice([DAY_SECONDS, 9 * DAY_SECONDS, 60 * DAY_SECONDS]);
            now += rng.i64(0..longest.unwrap());
        }
        let (clock, longest) = match is_wrong {
            true => (Clock::wrong(&mut rng, now, !has_pauses), [2, 20, 300]),
            false => (Clock::Off(0), [2, 100, 1000]),
        };
        let longest = match clock {
            Clock::Flapping(_) => 20,
            _ => rng.choice(longest).unwrap(),
        };
        for reading in 0..rng.i64(1..=longest) {
            now += STEP_SECONDS;
            let date = clock.read(now, reading);
            promise.step(&history.retention, now);
            rightly_dated.extend((history.step(now, date) && date == now).then_some(now));
            let owed = promise.0.values().flatten();
            let lost = owed
                .filter(|it| rightly_dated.contains(*it))
                .find(|it| history.taken.binary_search(it).is_err());
            assert_eq!(lost, None, "seed {seed}, {table}, at {now}");
        }
    }
}

#[test]
fn wrong_clocks_lose_no_snapshot_that_a_right_one_keeps() {
    (0..60).for_each(compare_with_a_right_clock);
}
