//! Reading files, and reading ahead of sequential readers.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::buffer::Piece;
use super::sealer::{Source, Sources};
use super::{Content, extents, inode};
use crate::disk::{Lane, afford};
use crate::error::Result;
use crate::meta::{Extent, Ino, Time};
use crate::stripe::{Readahead, Stripes, Traffic};

/// The kernel sends a sequential reader's requests at once, so they may arrive this far out of
/// order, or a few requests if that is more.
const REORDER_BYTES: u64 = 1 << 20;
/// Reading ahead starts after this much was read in order.
const STREAK_BYTES: u64 = 256 << 10;
/// More than a stripe, so that one reader keeps all the stripe's disks busy.
const MAX_WINDOW_BYTES: usize = 64 << 20;
/// Bounds the work of one step ahead in a file of tiny extents.
const MAX_EXTENTS_AHEAD: usize = 2048;

/// How an open file has been read lately.
#[derive(Default)]
struct Stream {
    next: u64,
    streak_bytes: u64,
    ahead_until: u64,
}

impl Stream {
    /// Notes a read, and returns the range to read ahead now.
    fn advance(&mut self, read: &Range<u64>) -> Option<Range<u64>> {
        if read.start.abs_diff(self.next) > REORDER_BYTES.max(4 * (read.end - read.start)) {
            *self = Stream::default();
        }
        self.next = self.next.max(read.end);
        self.streak_bytes += read.end - read.start;
        let window = (4 * self.streak_bytes).min(afford(MAX_WINDOW_BYTES) as u64);
        let ahead = self.ahead_until.max(self.next)..self.next + window;
        let is_due = self.streak_bytes >= STREAK_BYTES && ahead.end >= ahead.start + window / 4;
        is_due.then(|| {
            self.ahead_until = ahead.end;
            ahead
        })
    }
}

pub(crate) struct Reader {
    content: Arc<Content>,
    stripes: Arc<Stripes>,
    readahead: Readahead,
    /// Of the files that are being followed.
    streams: Mutex<FxHashMap<Ino, Stream>>,
}

/// Some bytes of a file, with what decides whether reading them renews its access time.
pub(crate) struct Read {
    pub bytes: Bytes,
    pub accessed: Time,
    pub last_change: Time,
}

impl Reader {
    pub(crate) fn new(content: Arc<Content>, stripes: Arc<Stripes>) -> Reader {
        Reader {
            content,
            stripes,
            readahead: Readahead::default(),
            streams: Mutex::default(),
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

    /// Drops what was read ahead in vain.
    pub(crate) fn expire(&self, now: Duration) {
        self.readahead.expire(now);
    }

    /// Returns less than `length` only at the end of the file.
    pub(crate) fn read(&self, lane: Lane, ino: Ino, offset: u64, length: usize) -> Result<Read> {
        let asked = offset..offset.saturating_add(length as u64);
        let next = self
            .streams
            .lock()
            .get_mut(&ino)
            .and_then(|stream| stream.advance(&asked));
        let (range, buffered, stored, ahead, times) = self.content.look(|unsealed, txn| {
            let mut inode = inode(txn, ino)?;
            let seen = unsealed.seen(ino, &inode);
            let times = (inode.accessed, seen.modified.max(seen.changed));
            let range = offset..asked.end.min(seen.size).max(offset);
            let buffer = unsealed.buffers.get(ino).into_iter();
            let buffered: Vec<(u64, Piece)> =
                buffer.flat_map(|it| it.within(range.clone())).collect();
            let map = extents::map_of(&mut inode)?;
            let (mut sources, mut stored) = (Sources::default(), Vec::new());
            // Bytes that were overwritten are not read, so that their loss cannot fail the read.
            for gap in gaps(&range, &buffered) {
                for extent in extents::within(txn, ino, map, gap) {
                    let extent = extent?;
                    stored.push((extent, sources.of(&self.stripes, txn, &extent)?));
                }
            }
            let ahead: Vec<(Extent, Source)> = (next.iter())
                .flat_map(|next| extents::within(txn, ino, map, next.clone()))
                .take(MAX_EXTENTS_AHEAD)
                .flatten()
                .filter_map(|it| Some((it, sources.of(&self.stripes, txn, &it).ok()?)))
                .collect();
            Ok((range, buffered, stored, ahead, times))
        })?;

        self.read_ahead(ino, ahead);
        let lane = if stored.len() == 1 { lane } else { Lane::Read };
        let mut parts = self.fetch(stored, lane)?;
        parts.extend(
            buffered
                .into_iter()
                .map(|(at, piece)| (at, Bytes::from_owner(piece))),
        );
        Ok(Read {
            bytes: join(range, parts),
            accessed: times.0,
            last_change: times.1,
        })
    }

    /// The extents' bytes, in parts that each have their offset in the file.
    fn fetch(&self, extents: Vec<(Extent, Source)>, lane: Lane) -> Result<Vec<(u64, Bytes)>> {
        let (stripes, mut parts, mut readings) = (&self.stripes, Vec::new(), Vec::new());
        for (extent, source) in extents {
            let (mut at, mut rest) = (extent.offset, extent.in_stripe());
            let stripe = match source {
                Source::Shards(stripe) => stripe,
                Source::Inline(data) => {
                    parts.push((at, data.slice(rest)));
                    continue;
                }
            };
            while let Some(part) = self.readahead.take(stripes, extent.stripe, rest.clone()) {
                let length = part.len();
                parts.push((at, part));
                (at, rest.start) = (at + length as u64, rest.start + length);
            }
            if !rest.is_empty() {
                readings.push((at, stripes.start_read(stripe, rest, lane)?));
            }
        }
        for (at, reading) in readings {
            parts.push((at, stripes.finish_read(reading, &mut Traffic::default())?));
        }
        Ok(parts)
    }

    fn read_ahead(&self, ino: Ino, extents: Vec<(Extent, Source)>) {
        let mut reached = None;
        let is_cut_short = extents.len() == MAX_EXTENTS_AHEAD;
        let last = extents.last().map(|(extent, _)| extent.end());
        for (extent, source) in extents {
            let Source::Shards(stripe) = source else {
                continue;
            };
            let started = self
                .readahead
                .start(&self.stripes, &stripe, extent.in_stripe());
            if started < extent.length as usize {
                reached = Some(extent.offset + started as u64);
                break;
            }
        }
        // What the budget did not allow is asked for again by a later read.
        if let Some(reached) = reached.or(last.filter(|_| is_cut_short))
            && let Some(stream) = self.streams.lock().get_mut(&ino)
        {
            stream.ahead_until = reached;
        }
    }
}

/// Later parts hide earlier ones, and what none covers is a hole.
fn join(range: Range<u64>, parts: Vec<(u64, Bytes)>) -> Bytes {
    let length = (range.end - range.start) as usize;
    if let Some((_, whole)) = parts.last().filter(|(_, part)| part.len() == length) {
        return whole.clone();
    }
    let mut bytes = vec![0; length];
    for (at, part) in parts {
        bytes[(at - range.start) as usize..][..part.len()].copy_from_slice(&part);
    }
    bytes.into()
}

/// The parts of a range that no piece covers.
fn gaps(range: &Range<u64>, pieces: &[(u64, Piece)]) -> Vec<Range<u64>> {
    let mut covered: Vec<(u64, u64)> = pieces
        .iter()
        .map(|(at, it)| (*at, at + it.len() as u64))
        .collect();
    covered.sort_unstable();
    let (mut gaps, mut at) = (Vec::new(), range.start);
    for (start, end) in covered.into_iter().chain([(range.end, range.end)]) {
        gaps.extend((at < start).then_some(at..start));
        at = at.max(end);
    }
    gaps
}
