//! Reading files, reading ahead of sequential readers, and finding holes.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use bytes::Bytes;

use super::buffer::Piece;
use super::{Files, Filesystem, extents};
use crate::disk::Lane;
use crate::error::{Errno, Error, Result};
use crate::meta::{Extent, Ino, Txn, keys};
use crate::stripe::{Pinned, StripeId, Traffic};

/// The kernel sends a sequential reader's requests at once, so they may arrive this far out of
/// order, or a few requests if that is more.
const REORDER_BYTES: u64 = 1 << 20;
/// Reading ahead starts after this much was read in order.
const STREAK_BYTES: u64 = 256 << 10;
/// More than a stripe, so that one reader keeps all the stripe's disks busy.
const MAX_WINDOW_BYTES: u64 = 64 << 20;
/// Bounds the work of one step ahead in a file of tiny extents.
const MAX_EXTENTS_AHEAD: usize = 2048;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

/// What comes next in a file, and how many bytes of it.
pub(super) enum Run {
    Data(u64),
    Hole(u64),
    End,
}

/// How an open file has been read lately.
#[derive(Default)]
pub(super) struct Stream {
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
        let window = (4 * self.streak_bytes).min(MAX_WINDOW_BYTES);
        let ahead = self.ahead_until.max(self.next)..self.next + window;
        let is_due = self.streak_bytes >= STREAK_BYTES && ahead.end >= ahead.start + window / 4;
        is_due.then(|| {
            self.ahead_until = ahead.end;
            ahead
        })
    }
}

/// Where a stripe's bytes are.
#[derive(Clone)]
pub(super) enum Source {
    Shards(Pinned),
    Inline(Bytes),
}

/// Looks each stripe up once.
#[derive(Default)]
pub(super) struct Sources(BTreeMap<StripeId, Source>);

impl Sources {
    pub(super) fn of(&mut self, fs: &Filesystem, txn: &Txn, extent: &Extent) -> Result<Source> {
        let id = extent.stripe;
        let lost = || Error::DataLost(format!("the record of stripe {id} is lost"));
        let source = match self.0.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                unknown.insert(match txn.stripe(id)?.ok_or_else(lost)?.encoding {
                    Some(encoding) => Source::Shards(fs.store.stripes.pin(encoding)?),
                    None => Source::Inline(
                        txn.get(&keys::inline_data(id))?
                            .ok_or_else(lost)?
                            .into_vec()
                            .into(),
                    ),
                })
            }
        };
        match source {
            Source::Inline(bytes) if extent.in_stripe().end > bytes.len() => Err(lost()),
            _ => Ok(source.clone()),
        }
    }
}

impl Filesystem {
    /// Returns less than `length` only at the end of the file.
    pub(crate) fn read(&self, ino: Ino, offset: u64, length: usize) -> Result<Bytes> {
        self.read_on(Lane::Read, ino, offset, length)
    }

    pub(crate) fn read_on(
        &self,
        lane: Lane,
        ino: Ino,
        offset: u64,
        length: usize,
    ) -> Result<Bytes> {
        let mut files = self.files.lock();
        let (mut stored, mut ahead) = (Vec::new(), Vec::new());
        let mut buffered: Vec<(u64, Piece)> = Vec::new();
        let (range, is_access_due) = self.store.read(|txn| {
            let mut inode = self.inode(txn, ino)?;
            let seen = files.attributes(ino, &inode);
            let range = offset
                ..offset
                    .saturating_add(length as u64)
                    .min(seen.size)
                    .max(offset);
            buffered.extend(
                files
                    .buffers
                    .get(ino)
                    .into_iter()
                    .flat_map(|it| it.within(range.clone())),
            );
            let map = extents::map_of(&mut inode)?;
            let mut sources = Sources::default();
            // Bytes that were overwritten are not read, so that their loss cannot fail the read.
            for gap in gaps(&range, &buffered) {
                for extent in extents::within(txn, ino, map, gap) {
                    let extent = extent?;
                    stored.push((extent, sources.of(self, txn, &extent)?));
                }
            }
            if let Some(next) = files
                .open
                .get_mut(&ino)
                .and_then(|file| file.stream.advance(&range))
            {
                let extents = extents::within(txn, ino, map, next)
                    .take(MAX_EXTENTS_AHEAD)
                    .flatten();
                ahead.extend(extents.filter_map(|it| Some((it, sources.of(self, txn, &it).ok()?))));
            }
            Ok((range, self.is_access_due(&seen)))
        })?;
        drop(files);

        self.read_ahead(ino, ahead);
        let lane = if stored.len() == 1 { lane } else { Lane::Read };
        let mut parts = self.fetch(stored, lane)?;
        parts.extend(
            buffered
                .into_iter()
                .map(|(at, piece)| (at, Bytes::from_owner(piece))),
        );
        if is_access_due {
            self.note_access(ino);
        }
        Ok(join(range, parts))
    }

    /// The extents' bytes, in parts that each have their offset in the file.
    fn fetch(&self, extents: Vec<(Extent, Source)>, lane: Lane) -> Result<Vec<(u64, Bytes)>> {
        let (stripes, mut parts, mut readings) = (&self.store.stripes, Vec::new(), Vec::new());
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
                .start(&self.store.stripes, &stripe, extent.in_stripe());
            if started < extent.length as usize {
                reached = Some(extent.offset + started as u64);
                break;
            }
        }
        // What the budget did not allow is asked for again by a later read.
        if let Some(reached) = reached.or(last.filter(|_| is_cut_short))
            && let Some(file) = self.files.lock().open.get_mut(&ino)
        {
            file.stream.ahead_until = reached;
        }
    }

    /// `SEEK_DATA` and `SEEK_HOLE`, exact to the byte.
    pub(crate) fn seek(&self, ino: Ino, offset: u64, what: Seek) -> Result<u64> {
        self.seek_until(&self.files.lock(), ino, offset, what, u64::MAX)
    }

    /// The ranges of a file that are written but in no extent yet.
    pub(crate) fn buffered_ranges(&self, ino: Ino) -> Vec<Range<u64>> {
        let files = self.files.lock();
        let pieces = files
            .buffers
            .get(ino)
            .into_iter()
            .flat_map(|buffer| buffer.within(0..u64::MAX));
        pieces
            .map(|(offset, piece)| offset..offset + piece.len() as u64)
            .collect()
    }

    /// Whether a range has no hole in it.
    pub(crate) fn is_data(&self, ino: Ino, range: Range<u64>) -> Result<bool> {
        let hole = self.seek_until(&self.files.lock(), ino, range.start, Seek::Hole, range.end)?;
        Ok(hole >= range.end)
    }

    /// Up to `most` bytes of a hole or `most_data` of data, as the file was at one moment.
    pub(super) fn run_at(&self, ino: Ino, offset: u64, most: u64, most_data: u64) -> Result<Run> {
        let files = self.files.lock();
        let size = files
            .attributes(ino, &self.store.read(|txn| self.inode(txn, ino))?)
            .size;
        let most = most.min(size.saturating_sub(offset));
        let distance =
            |what: Seek, most: u64| match self.seek_until(&files, ino, offset, what, offset + most)
            {
                Err(Error::Posix(Errno::NXIO)) => Ok(most),
                found => found.map(|found| most.min(found - offset)),
            };
        Ok(match distance(Seek::Data, most)? {
            _ if most == 0 => Run::End,
            0 => Run::Data(distance(Seek::Hole, most.min(most_data))?),
            bytes => Run::Hole(bytes),
        })
    }

    /// The search for a hole ends once it has passed `limit`.
    fn seek_until(
        &self,
        files: &Files,
        ino: Ino,
        offset: u64,
        what: Seek,
        limit: u64,
    ) -> Result<u64> {
        self.store.read(|txn| {
            let mut inode = self.inode(txn, ino)?;
            let size = files.attributes(ino, &inode).size;
            let map = extents::map_of(&mut inode)?;
            let layers = files
                .buffers
                .get(ino)
                .map(|buffer| [&buffer.dirty, &buffer.flushing]);
            let next_data = |from: u64| -> Result<Option<Range<u64>>> {
                let stored = extents::within(txn, ino, map, from..size)
                    .next()
                    .transpose()?;
                let buffered = layers
                    .iter()
                    .flatten()
                    .filter_map(|layer| layer.within(from..size).next());
                let ranges = buffered.map(|(at, piece)| at..at + piece.len() as u64);
                Ok(ranges
                    .chain(stored.map(|extent| extent.range()))
                    .min_by_key(|range| range.start))
            };
            if offset >= size {
                return Err(Errno::NXIO.into());
            }
            if what == Seek::Data {
                return Ok(next_data(offset)?.ok_or(Errno::NXIO)?.start);
            }
            let mut at = if map.mapped_bytes == size {
                size
            } else {
                offset
            };
            while at < limit
                && let Some(data) = next_data(at)?.filter(|data| data.start == at)
            {
                at = data.end;
            }
            Ok(at)
        })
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
