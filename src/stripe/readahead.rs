//! Reads that were started before anyone asked, and the verified bytes that they brought. Stripes
//! never change, so none of it goes stale.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::blocks::SPAN_OVERHEAD_BYTES;
use super::fetch::{Attempt, Fetch};
use super::read::{Reading, runs};
use super::{LARGE_STRIPE_BYTES, Pinned, StripeId, Stripes, Traffic};
use crate::disk::{Lane, afford, afford_roomy};

const BUDGET_BYTES: usize = 96 << 20;
/// Or this many of the stripe that is being read, so that a stream keeps all disks busy.
const BUDGET_STRIPES: usize = 3;
const CHUNK_BYTES: usize = 1 << 20;
/// Further than the requests of one reader arrive out of order.
const PASSED_BYTES: usize = 4 << 20;
/// A chunk that nobody reads for this long is dropped, and its stripe unpinned.
const LIFETIME: Duration = Duration::from_secs(3);

/// What is known of how some bytes will be read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Forecast {
    AnyOrder,
    InOrder,
    /// And after them most of the stripe.
    InOrderAndOn,
}

#[derive(Default)]
pub(crate) struct Readahead {
    chunks: Mutex<Chunks>,
}

#[derive(Default)]
struct Chunks {
    /// By stripe and start. They do not overlap.
    entries: BTreeMap<(StripeId, usize), Entry>,
    bytes: usize,
}

struct Entry {
    chunk: Arc<Chunk>,
    /// The memory that it takes.
    cost: usize,
    unread_bytes: usize,
    is_in_order: bool,
    used_at: Duration,
}

struct Chunk {
    range: Range<usize>,
    pending: Mutex<Option<Pending>>,
    /// Of one length. `None` if the read failed, and the reader then tries its own, smaller, range.
    parts: OnceLock<Option<Vec<Bytes>>>,
}

enum Pending {
    Part(Reading),
    /// All of a stripe that lacks a data shard, which is decoded once.
    Whole(Pinned, Attempt),
}

impl Pending {
    fn finish(self, stripes: &Stripes) -> Option<Vec<Bytes>> {
        match self {
            Pending::Part(reading) => Some(vec![
                stripes.finish_read(reading, &mut Traffic::default()).ok()?,
            ]),
            Pending::Whole(stripe, attempt) => {
                Fetch::new(stripes, &stripe, Lane::Readahead).complete_whole(attempt)
            }
        }
    }
}

/// How much may be read ahead while stripes of this length are read.
pub(crate) fn readahead_budget(stripe_bytes: usize) -> usize {
    afford(BUDGET_BYTES)
        .max((BUDGET_STRIPES * stripe_bytes).min(afford_roomy(BUDGET_STRIPES * LARGE_STRIPE_BYTES)))
}

impl Chunks {
    fn covering(&mut self, stripe: StripeId, at: usize) -> Option<&mut Entry> {
        let (_, entry) = self
            .entries
            .range_mut((stripe, 0)..=(stripe, at))
            .next_back()?;
        entry.chunk.range.contains(&at).then_some(entry)
    }

    /// The first part of a range that no chunk has.
    fn first_gap(&mut self, stripe: StripeId, mut range: Range<usize>) -> Option<Range<usize>> {
        while let Some(entry) = self
            .covering(stripe, range.start)
            .filter(|_| !range.is_empty())
        {
            range.start = entry.chunk.range.end;
        }
        let next = self
            .entries
            .range((stripe, range.start)..=(stripe, usize::MAX))
            .next();
        Some(range.start..next.map_or(range.end, |((_, start), _)| range.end.min(*start)))
            .filter(|it| !it.is_empty())
    }

    fn remove(&mut self, key: (StripeId, usize)) {
        self.bytes -= self.entries.remove(&key).map_or(0, |entry| entry.cost);
    }

    /// Drops the chunks that a reader got past before they were started.
    fn remove_passed(&mut self, stripe: StripeId, at: usize) {
        while let Some((&key, entry)) = self.entries.range((stripe, 0)..(stripe, at)).next()
            && entry.is_in_order
            && entry.chunk.range.end + PASSED_BYTES <= at
        {
            self.remove(key);
        }
    }
}

impl Readahead {
    /// Starts reading a range, and returns how many bytes of it the budget allowed.
    pub(crate) fn start(
        &self,
        stripes: &Stripes,
        stripe: &Pinned,
        range: Range<usize>,
        forecast: Forecast,
    ) -> usize {
        let (range, whole) = (
            range.start..range.end.min(stripe.bytes as usize),
            0..stripe.bytes as usize,
        );
        let lost_bytes = || {
            let lost = runs(stripe, &whole)
                .into_iter()
                .filter(|(shard, _)| !stripes.is_ready(stripe, *shard));
            lost.map(|(_, span)| span.len()).sum::<usize>()
        };
        if forecast == Forecast::InOrderAndOn
            && self.chunks.lock().first_gap(stripe.stripe, whole.clone()) == Some(whole.clone())
            && let cost = whole.len() + lost_bytes()
            && (whole.len() + 1..=readahead_budget(whole.len())).contains(&cost)
        {
            let begin = || {
                Some(Pending::Whole(
                    stripe.clone(),
                    Fetch::new(stripes, stripe, Lane::Readahead).begin_whole()?,
                ))
            };
            let entry = |chunk| Entry {
                chunk,
                cost,
                unread_bytes: whole.end - range.start,
                is_in_order: true,
                used_at: stripes.pool.uptime(),
            };
            return if self.start_chunk(stripe, whole.clone(), entry, begin) {
                range.len()
            } else {
                0
            };
        }
        let mut at = range.start;
        for (shard, span) in runs(stripe, &range) {
            // Decoding costs least per byte when it takes many cells of a shard together.
            let is_ready = stripes.is_ready(stripe, shard);
            let (step, end) = (
                if is_ready {
                    CHUNK_BYTES
                } else {
                    8 * CHUNK_BYTES
                },
                at + span.len(),
            );
            while let Some(gap) = { self.chunks.lock().first_gap(stripe.stripe, at..end) } {
                let part = gap.start..gap.end.min(gap.start + step);
                let shards_held = if is_ready { 1 } else { stripe.shards.len() };
                let begin = || {
                    stripes
                        .start_read(stripe.clone(), part.clone(), Lane::Readahead)
                        .ok()
                        .map(Pending::Part)
                };
                let entry = |chunk| Entry {
                    chunk,
                    cost: shards_held * (part.len() + SPAN_OVERHEAD_BYTES),
                    unread_bytes: part.len(),
                    is_in_order: forecast != Forecast::AnyOrder,
                    used_at: stripes.pool.uptime(),
                };
                if !self.start_chunk(stripe, part.clone(), entry, begin) {
                    return part.start - range.start;
                }
                at = part.end;
            }
            at = end;
        }
        range.len()
    }

    /// Returns false if the budget does not allow it.
    fn start_chunk(
        &self,
        stripe: &Pinned,
        range: Range<usize>,
        entry: impl FnOnce(Arc<Chunk>) -> Entry,
        begin: impl FnOnce() -> Option<Pending>,
    ) -> bool {
        let chunk = Arc::new(Chunk {
            range: range.clone(),
            pending: Mutex::default(),
            parts: OnceLock::new(),
        });
        let (mut pending, entry) = (chunk.pending.lock(), entry(chunk.clone()));
        let mut chunks = self.chunks.lock();
        if chunks.bytes + entry.cost > readahead_budget(stripe.bytes as usize) {
            return false;
        } else if chunks.first_gap(stripe.stripe, range.clone()) == Some(range.clone()) {
            chunks.bytes += entry.cost;
            chunks.entries.insert((stripe.stripe, range.start), entry);
            drop(chunks);
            *pending = begin();
        }
        true
    }

    pub(crate) fn has(&self, stripe: StripeId, at: usize) -> bool {
        self.chunks.lock().covering(stripe, at).is_some()
    }

    /// The first bytes of a range, if they were read ahead.
    pub(crate) fn take(
        &self,
        stripes: &Stripes,
        stripe: StripeId,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let chunk = self
            .chunks
            .lock()
            .covering(stripe, range.start)
            .filter(|_| !range.is_empty())?
            .chunk
            .clone();
        let finish = || chunk.pending.lock().take()?.finish(stripes);
        let bytes = chunk.parts.get_or_init(finish).as_ref().map(|parts| {
            let (at, part_bytes) = (range.start - chunk.range.start, parts[0].len());
            let rest = parts[at / part_bytes].slice(at % part_bytes..);
            rest.slice(
                ..rest
                    .len()
                    .min(range.len())
                    .min(chunk.range.end - range.start),
            )
        });
        let (key, mut chunks) = ((stripe, chunk.range.start), self.chunks.lock());
        if let Some(entry) = chunks.entries.get_mut(&key) {
            entry.used_at = stripes.pool.uptime();
            entry.unread_bytes = bytes
                .as_ref()
                .map_or(0, |it| entry.unread_bytes.saturating_sub(it.len()));
            if entry.unread_bytes == 0 {
                chunks.remove(key);
            }
        }
        chunks.remove_passed(stripe, range.start);
        bytes
    }

    pub(crate) fn expire(&self, now: Duration) {
        let mut chunks = self.chunks.lock();
        let old = chunks
            .entries
            .iter()
            .filter(|(_, entry)| now > entry.used_at + LIFETIME);
        for key in old.map(|(key, _)| *key).collect::<Vec<_>>() {
            chunks.remove(key);
        }
    }
}
