//! Notices that one file is being read in order, and says how far to read ahead in it.

use std::ops::Range;
use std::time::Duration;

use crate::stripe::readahead_budget;

/// The kernel sends a sequential reader's requests at once, so they may arrive this far out of
/// order, or a few requests if that is more.
const REORDER_BYTES: u64 = 1 << 20;
/// Reading ahead starts after this much was read in order.
pub(super) const STREAK_BYTES: u64 = 256 << 10;
/// A slow reader gets what it will take in this time, since what waits much longer is dropped.
const LEAD_SECONDS: f64 = 2.0;

#[derive(Default)]
pub(super) struct Stream {
    next: u64,
    streak_bytes: u64,
    streak_since: Option<Duration>,
    pub ahead_until: u64,
    /// The longest that it has met.
    pub stripe_bytes: usize,
}

impl Stream {
    /// Notes a read, and returns the range to read ahead now.
    pub(super) fn advance(&mut self, read: &Range<u64>, now: Duration) -> Option<Range<u64>> {
        if read.start.abs_diff(self.next) > REORDER_BYTES.max(4 * (read.end - read.start)) {
            *self = Stream::default();
        }
        self.next = self.next.max(read.end);
        self.streak_bytes += read.end - read.start;
        if self.streak_bytes < STREAK_BYTES {
            return None;
        }
        let seconds = now
            .saturating_sub(*self.streak_since.get_or_insert(now))
            .as_secs_f64();
        let by_rate = (self.streak_bytes as f64 * LEAD_SECONDS / seconds) as u64;
        // A stripe's shards follow one another, so it takes a long window to reach a second disk.
        let growth = (self.stripe_bytes as u64 >> 22).max(4);
        let most = readahead_budget(self.stripe_bytes) as u64 * 5 / 6;
        let window = (growth * self.streak_bytes)
            .min(by_rate.max(4 * STREAK_BYTES))
            .min(most);
        let ahead = self.ahead_until.max(self.next)..self.next + window;
        (ahead.end >= ahead.start + (window / 4).min(8 << 20)).then(|| {
            self.ahead_until = ahead.end;
            ahead
        })
    }
}
