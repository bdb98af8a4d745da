//! Reads that were started before anyone asked. Stripes never change, so none of it goes stale.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::blocks::SPAN_OVERHEAD_BYTES;
use super::read::{Reading, runs};
use super::{Pinned, StripeId, Stripes, Traffic};
use crate::disk::{Lane, afford};

const BUDGET_BYTES: usize = 96 << 20;
const CHUNK_BYTES: usize = 1 << 20;
/// Further than the requests of one reader arrive out of order.
const PASSED_BYTES: usize = 4 << 20;
/// A chunk that nobody reads for this long is dropped, and its stripe unpinned.
const LIFETIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Readahead {
    chunks: Mutex<Chunks>,
}

#[derive(Default)]
struct Chunks {
    /// By stripe and start.
    entries: BTreeMap<(StripeId, usize), Entry>,
    bytes: usize,
}

struct Entry {
    chunk: Arc<Chunk>,
    /// What it holds beyond the chunk, until its first reader has decoded that.
    decoding_bytes: usize,
    unread_bytes: usize,
    used_at: Duration,
}

struct Chunk {
    range: Range<usize>,
    reading: Mutex<Option<Reading>>,
    /// `None` if the read failed. The reader then tries its own, smaller, range.
    bytes: OnceLock<Option<Bytes>>,
}

impl Chunks {
    fn covering(&mut self, stripe: StripeId, at: usize) -> Option<&mut Entry> {
        let (_, entry) = self
            .entries
            .range_mut((stripe, 0)..=(stripe, at))
            .next_back()?;
        entry.chunk.range.contains(&at).then_some(entry)
    }

    fn remove(&mut self, key: (StripeId, usize)) {
        if let Some(entry) = self.entries.remove(&key) {
            self.bytes -= entry.chunk.range.len() + SPAN_OVERHEAD_BYTES + entry.decoding_bytes;
        }
    }

    /// Drops the chunks that a reader got past before they were started.
    fn remove_passed(&mut self, stripe: StripeId, at: usize) {
        while let Some((&key, entry)) = self.entries.range((stripe, 0)..(stripe, at)).next()
            && entry.chunk.range.end + PASSED_BYTES <= at
        {
            self.remove(key);
        }
    }
}

impl Readahead {
    /// Starts reading a range, and returns how many bytes of it the budget allowed.
    pub(crate) fn start(&self, stripes: &Stripes, stripe: &Pinned, range: Range<usize>) -> usize {
        let mut at = range.start;
        for (shard, span) in runs(stripe, &range) {
            // Decoding costs least per byte when it takes many cells of a shard together.
            let step = if stripes.is_ready(stripe, shard) {
                CHUNK_BYTES
            } else {
                span.len()
            };
            let end = at + span.len();
            while at < end {
                let next = end.min(at + step);
                if !self.start_chunk(stripes, stripe, at..next) {
                    return at - range.start;
                }
                at = next;
            }
        }
        range.len()
    }

    fn start_chunk(&self, stripes: &Stripes, stripe: &Pinned, range: Range<usize>) -> bool {
        let key = (stripe.stripe, range.start);
        let cost = range.len() + SPAN_OVERHEAD_BYTES;
        let chunk = Arc::new(Chunk {
            range: range.clone(),
            reading: Mutex::default(),
            bytes: OnceLock::new(),
        });
        let mut reading = chunk.reading.lock();
        {
            let mut chunks = self.chunks.lock();
            if chunks.entries.contains_key(&key) || chunks.bytes + cost > afford(BUDGET_BYTES) {
                return chunks.entries.contains_key(&key);
            }
            let used_at = stripes.pool.uptime();
            chunks.bytes += cost;
            chunks.entries.insert(
                key,
                Entry {
                    chunk: chunk.clone(),
                    decoding_bytes: 0,
                    unread_bytes: range.len(),
                    used_at,
                },
            );
        }
        *reading = stripes
            .start_read(stripe.clone(), range, Lane::Readahead)
            .ok();
        // Known only now, so the budget can be passed by one decode.
        let decoding = reading.as_ref().map_or(0, Reading::decoding_bytes);
        let Chunks { entries, bytes } = &mut *self.chunks.lock();
        if let Some(entry) = entries.get_mut(&key) {
            entry.decoding_bytes += decoding;
            *bytes += decoding;
        }
        true
    }

    /// The first bytes of a range, if they were read ahead.
    pub(crate) fn take(
        &self,
        stripes: &Stripes,
        stripe: StripeId,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let mut chunks = self.chunks.lock();
        let entry = chunks
            .covering(stripe, range.start)
            .filter(|_| !range.is_empty())?;
        let chunk = entry.chunk.clone();
        let length = chunk.range.end.min(range.end) - range.start;
        entry.used_at = stripes.pool.uptime();
        let decoding = std::mem::take(&mut entry.decoding_bytes);
        entry.unread_bytes = entry.unread_bytes.saturating_sub(length);
        let is_used_up = entry.unread_bytes == 0;
        chunks.bytes -= decoding;
        if is_used_up {
            chunks.remove((stripe, chunk.range.start));
        }
        chunks.remove_passed(stripe, range.start);
        drop(chunks);
        let finish = || {
            stripes
                .finish_read(chunk.reading.lock().take()?, &mut Traffic::default())
                .ok()
        };
        let start = range.start - chunk.range.start;
        Some(
            chunk
                .bytes
                .get_or_init(finish)
                .as_ref()?
                .slice(start..start + length),
        )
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
