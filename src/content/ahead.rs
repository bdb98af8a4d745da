//! Reads ahead of those who read a file in order, or many files one after the other.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::source::{AtHand, Shards, Source, Sources};
use super::stream::{STREAK_BYTES, Stream};
use super::walk::{SMALL_BYTES, Walks};
use super::{Content, Frames, extents, inode};
use crate::meta::{Extent, Ino};
use crate::pool::Pool;
use crate::stripe::{Forecast, Stripes, readahead_budget};

/// Bounds the work of one step ahead in a file of tiny extents.
const MAX_EXTENTS_AHEAD: usize = 2048;
/// Of a longer file that is next in a listing, only this much is read before it is begun.
const FILE_AHEAD_BYTES: u64 = 16 << 20;

pub(crate) struct Ahead {
    pool: Arc<Pool>,
    content: Arc<Content>,
    stripes: Arc<Stripes>,
    pub(super) at_hand: AtHand,
    /// Of the files that are being followed.
    streams: Mutex<FxHashMap<Ino, Stream>>,
    walks: Mutex<Walks>,
}

impl Ahead {
    pub(super) fn new(pool: Arc<Pool>, content: Arc<Content>, stripes: Arc<Stripes>) -> Ahead {
        Ahead {
            pool,
            content,
            stripes,
            at_hand: AtHand::default(),
            streams: Mutex::default(),
            walks: Mutex::default(),
        }
    }

    /// Reads ahead in this file from now on, or no longer.
    pub(crate) fn follow(&self, ino: Ino, is_wanted: bool) {
        let mut streams = self.streams.lock();
        match is_wanted {
            true => streams.insert(ino, Stream::default()),
            false => streams.remove(&ino),
        };
    }

    /// Some regular files of a directory, in the order in which someone was told of them.
    pub(crate) fn note_listed(&self, files: impl Iterator<Item = Ino>) {
        self.walks.lock().note_listed(files);
    }

    /// Drops what was read ahead in vain.
    pub(crate) fn expire(&self, now: std::time::Duration) {
        self.at_hand.chunks.expire(now);
    }

    /// Drops all of it, since it may keep deleted shards from being freed.
    pub(super) fn forget(&self) {
        self.expire(std::time::Duration::MAX);
    }

    /// `stored` is where the range is, of a file of this size. Call it before reading that.
    pub(super) fn note_read(
        &self,
        ino: Ino,
        range: &Range<u64>,
        size: u64,
        stored: &[(Extent, Source)],
    ) {
        let (now, mut streams) = (self.pool.uptime(), self.streams.lock());
        let Some(stream) = streams.get_mut(&ino) else {
            return;
        };
        let next = stream.advance(range, now).filter(|next| next.start < size);
        stream.stripe_bytes = stream.stripe_bytes.max(
            in_shards(stored)
                .map(|it| it.1.stripe.bytes as usize)
                .max()
                .unwrap_or(0),
        );
        drop(streams);
        if let Some((first, Source::Shards(stripe))) = stored.first().filter(|_| range.start == 0) {
            self.lead_walk(ino, size, first, stripe);
        }
        if let Some((last, _)) = stored.last().filter(|_| range.end == size) {
            self.walks.lock().note_finished(ino, last);
        }
        if let Some(next) = next {
            self.lead_stream(ino, size, next);
        }
    }

    /// Starts reading a range of a stripe's data, and returns how much of it the budget allowed.
    fn start(&self, shards: &Shards, range: Range<usize>, forecast: Forecast) -> usize {
        let start = |place: Range<usize>| {
            self.at_hand
                .chunks
                .start(&self.stripes, &shards.stripe, place, forecast)
        };
        let Some(frames) = shards.frames.as_ref().filter(|_| !range.is_empty()) else {
            return start(range);
        };
        // Nobody would take the chunk of a frame that is unpacked.
        let mut numbers = frames.holding(&range);
        if self
            .at_hand
            .leftovers
            .lock()
            .has(shards.stripe.stripe, numbers.start)
        {
            numbers.next();
        }
        let place = frames.place_of(numbers);
        let reached = frames.at(place.start + start(place));
        frames.data_of(0..reached).end.clamp(range.start, range.end) - range.start
    }

    fn has_started(&self, shards: &Shards, at: usize) -> bool {
        let id = shards.stripe.stripe;
        let is_unpacked = |frames: &Arc<Frames>| {
            self.at_hand
                .leftovers
                .lock()
                .has(id, frames.holding(&(at..at + 1)).start)
        };
        self.at_hand
            .chunks
            .has(id, shards.place_of(at..at + 1).start)
            || shards.frames.iter().any(is_unpacked)
    }

    /// Nothing, if they cannot be looked up.
    fn extents(&self, ino: Ino, range: &Range<u64>) -> Vec<(Extent, Source)> {
        let found = self.content.look(|_, txn| {
            let (mut inode, mut sources) = (inode(txn, ino)?, Sources::default());
            let within = extents::within(txn, ino, extents::map_of(&mut inode)?, range.clone());
            let found = within.take(MAX_EXTENTS_AHEAD).flatten();
            Ok(found
                .filter_map(|it| Some((it, sources.of(&self.stripes, txn, &it).ok()?)))
                .collect())
        });
        found.unwrap_or_default()
    }

    fn lead_stream(&self, ino: Ino, size: u64, range: Range<u64>) {
        let extents = self.extents(ino, &range);
        let mut reached = extents
            .last()
            .filter(|_| extents.len() == MAX_EXTENTS_AHEAD)
            .map(|it| it.0.end());
        for (extent, stripe) in in_shards(&extents) {
            let left = size
                .saturating_sub(extent.offset)
                .min(stripe.bytes().saturating_sub(extent.in_stripe().start) as u64);
            let goes_on = u64::from(extent.length) >= STREAK_BYTES
                && (extent.end() == range.end || extent.length as usize >= stripe.bytes() / 4)
                && 2 * left > stripe.bytes() as u64;
            let forecast = if goes_on {
                Forecast::InOrderAndOn
            } else {
                Forecast::InOrder
            };
            let started = self.start(stripe, extent.in_stripe(), forecast);
            if started < extent.length as usize {
                reached = Some(extent.offset + started as u64);
                break;
            }
        }
        // What the budget did not allow is asked for again by a later read.
        if let Some(reached) = reached
            && let Some(stream) = self.streams.lock().get_mut(&ino)
        {
            stream.ahead_until = reached;
        }
    }

    fn lead_walk(&self, ino: Ino, size: u64, first: &Extent, stripe: &Shards) {
        let lead = self
            .walks
            .lock()
            .note_begun(ino, first, size, self.pool.uptime());
        if let Some(range) = lead.following {
            let most =
                first.in_stripe().start + readahead_budget(stripe.stripe.bytes as usize) * 2 / 3;
            let started = self.start(
                stripe,
                range.start..range.end.min(most).max(range.start),
                Forecast::InOrder,
            );
            self.walks
                .lock()
                .note_stripe_ahead(first.stripe, range.start + started);
        }
        if lead.is_walk && size < SMALL_BYTES.into() {
            self.start_with_neighbours(first, stripe);
        }
        for (number, next) in lead.files {
            let extents = self.extents(next, &(0..FILE_AHEAD_BYTES));
            if !in_shards(&extents)
                .all(|(extent, stripe)| self.start_with_neighbours(extent, stripe))
            {
                break;
            }
            self.walks.lock().note_files_ahead(ino, number);
        }
    }

    /// Returns whether the budget allowed the extent itself.
    fn start_with_neighbours(&self, extent: &Extent, stripe: &Shards) -> bool {
        let start = |range: Range<usize>| self.start(stripe, range, Forecast::AnyOrder);
        let own = extent.in_stripe();
        if extent.length >= SMALL_BYTES || self.has_started(stripe, own.start) {
            return start(own.clone()) == own.len();
        }
        let reach = self
            .walks
            .lock()
            .reach(extent.stripe)
            .min(readahead_budget(stripe.stripe.bytes as usize) / 3);
        let around = own.start.saturating_sub(reach)..own.end + reach;
        // The nearest first, in the direction in which the disk turns.
        let near = own.start.saturating_sub(reach.min(SMALL_BYTES as usize));
        let started = start(near..around.end);
        let spent = started + start(around.start..near);
        self.walks.lock().spend(spent);
        near + started >= own.end
    }
}

fn in_shards(extents: &[(Extent, Source)]) -> impl Iterator<Item = (&Extent, &Shards)> {
    extents.iter().filter_map(|(extent, source)| match source {
        Source::Shards(stripe) => Some((extent, stripe)),
        Source::Inline(_) => None,
    })
}
