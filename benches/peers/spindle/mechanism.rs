//! How long a spinning disk takes, at half a real one's speed so that six leave the processors idle.
//!
//! One head moves over a line of bytes. It passes over a short gap, and seeks over a long one or
//! backwards. When idle after a read it reads on, and it remembers what it has read lately. Writes
//! wait in a cache, where neighbours join and sorting halves the other seeks.
//!
//! Times are in seconds since any fixed moment. Each call returns when its caller is answered.

use std::collections::VecDeque;
use std::ops::Range;

const BYTES_PER_SECOND: f64 = 90e6;
/// With half a turn.
const SEEK_SECONDS: f64 = 16.6e-3;
const READAHEAD_BYTES: u64 = 1 << 20;
const WRITE_CACHE_BYTES: u64 = 32 << 20;
/// The cache holds this many segments of reads and of writes, each of about this length.
const SEGMENTS: usize = 16;
pub const SEGMENT_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Counts {
    pub seeks: f64,
    pub flushes: f64,
    pub bytes_read: f64,
    pub busy_seconds: f64,
}

#[derive(Default)]
pub struct Mechanism {
    pub counts: Counts,
    pub head: u64,
    free_at: f64,
    /// The latest last.
    remembered: VecDeque<Range<u64>>,
    unflushed: VecDeque<Range<u64>>,
    /// How far the head has read past what was asked for. `None` unless it was reading last.
    lead: Option<u64>,
}

fn transfer_seconds(bytes: u64) -> f64 {
    bytes as f64 / BYTES_PER_SECOND
}

fn push_segment(segments: &mut VecDeque<Range<u64>>, segment: Range<u64>) {
    segments.push_back(segment);
    segments.drain(..segments.len().saturating_sub(SEGMENTS));
}

impl Mechanism {
    fn spend(&mut self, now: f64, seconds: f64) {
        self.free_at = self.free_at.max(now) + seconds;
        self.counts.busy_seconds += seconds;
    }

    /// Returns whether that took a seek.
    fn pass_over(&mut self, now: f64, range: &Range<u64>, seek_seconds: f64) -> bool {
        let gap = range
            .start
            .checked_sub(self.head)
            .map(transfer_seconds)
            .filter(|it| *it < seek_seconds);
        self.spend(
            now,
            gap.unwrap_or(seek_seconds) + transfer_seconds(range.end - range.start),
        );
        self.counts.seeks += f64::from(gap.is_none());
        self.head = range.end;
        gap.is_none()
    }

    fn catch_up_on_idle_time(&mut self, now: f64) {
        let (Some(lead), Some(latest)) = (&mut self.lead, self.remembered.back_mut()) else {
            return;
        };
        let bytes = (((now - self.free_at) * BYTES_PER_SECOND) as u64).min(READAHEAD_BYTES - *lead);
        if bytes > 0 {
            (*lead, self.head, self.free_at) = (*lead + bytes, self.head + bytes, now);
            latest.end = self.head;
            self.counts.busy_seconds += transfer_seconds(bytes);
        }
    }

    pub fn read(&mut self, now: f64, range: Range<u64>) -> f64 {
        self.catch_up_on_idle_time(now);
        self.counts.bytes_read += (range.end - range.start) as f64;
        let skip_known =
            |at: u64, known: &Range<u64>| if known.contains(&at) { known.end } else { at };
        let lacking = self.remembered.iter().fold(range.start, skip_known)..range.end;
        if lacking.is_empty() {
            if let (Some(lead), Some(left)) = (&mut self.lead, self.head.checked_sub(range.end)) {
                *lead = left.min(*lead);
            }
            return now;
        }
        let has_sought = self.pass_over(now, &lacking, SEEK_SECONDS);
        let continued = self
            .remembered
            .pop_back_if(|_| !has_sought && self.lead.is_some());
        let start = continued
            .map_or(range.start, |it| it.start)
            .max(range.end.saturating_sub(SEGMENT_BYTES));
        push_segment(&mut self.remembered, start..range.end);
        self.lead = Some(0);
        self.free_at
    }

    pub fn write(&mut self, now: f64, range: Range<u64>) -> f64 {
        let is_near = |it: &Range<u64>| {
            range.start <= it.end + SEGMENT_BYTES && it.start <= range.end + SEGMENT_BYTES
        };
        match self.unflushed.iter().position(is_near) {
            Some(at) => {
                self.spend(now, transfer_seconds(range.end - range.start));
                (self.head, self.unflushed[at]) = (range.end, range);
            }
            None => {
                self.pass_over(now, &range, SEEK_SECONDS / 2.0);
                push_segment(&mut self.unflushed, range);
            }
        }
        self.lead = None;
        self.free_at - transfer_seconds(WRITE_CACHE_BYTES)
    }

    pub fn flush(&mut self, now: f64) -> f64 {
        if !std::mem::take(&mut self.unflushed).is_empty() {
            self.spend(now, SEEK_SECONDS / 2.0);
            self.counts.flushes += 1.0;
        }
        self.free_at
    }

    pub fn forget_reads(&mut self) {
        (self.remembered, self.lead) = (VecDeque::new(), None);
    }
}
