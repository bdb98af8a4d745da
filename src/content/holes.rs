//! Where a file has data and where holes, exact to the byte.

use std::ops::Range;

use super::{Content, Unsealed, extents, inode};
use crate::error::{Errno, Error, Result};
use crate::meta::{Ino, Txn};

/// Bounds the extents that one look goes through.
const MAX_RUN_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

/// What comes next in a file, and how many bytes of it.
pub(crate) enum Run {
    Data(u64),
    Hole(u64),
    End,
}

impl Content {
    pub(crate) fn seek(&self, ino: Ino, offset: u64, what: Seek) -> Result<u64> {
        self.look(|unsealed, txn| seek(unsealed, txn, ino, offset..u64::MAX, what))
    }

    /// The ranges of a file that are written but in no extent yet.
    pub(crate) fn buffered_ranges(&self, ino: Ino) -> Vec<Range<u64>> {
        let unsealed = self.unsealed.lock();
        let pieces = unsealed
            .buffers
            .get(ino)
            .into_iter()
            .flat_map(|buffer| buffer.within(0..u64::MAX));
        pieces
            .map(|(offset, piece)| offset..offset + piece.len() as u64)
            .collect()
    }

    /// The parts of a range that hold no data, in order. Beyond its end a file is one hole.
    pub(super) fn holes(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let (mut holes, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let (bytes, is_hole) = match self.run_at(ino, at, range.end - at, MAX_RUN_BYTES)? {
                Run::Data(bytes) => (bytes, false),
                Run::Hole(bytes) => (bytes, true),
                Run::End => (range.end - at, true),
            };
            holes.extend(is_hole.then_some(at..at + bytes));
            at += bytes;
        }
        Ok(holes)
    }

    /// Up to `most` bytes of a hole or `most_data` of data, as the file was at one moment.
    pub(crate) fn run_at(&self, ino: Ino, offset: u64, most: u64, most_data: u64) -> Result<Run> {
        self.look(|unsealed, txn| {
            let size = unsealed.seen(ino, &inode(txn, ino)?).size;
            let most = most.min(size.saturating_sub(offset));
            let distance =
                |what: Seek, most: u64| match seek(unsealed, txn, ino, offset..offset + most, what)
                {
                    Err(Error::Posix(Errno::NXIO)) => Ok(most),
                    found => found.map(|found| most.min(found - offset)),
                };
            Ok(match distance(Seek::Data, most)? {
                _ if most == 0 => Run::End,
                0 => Run::Data(distance(Seek::Hole, most.min(most_data))?),
                bytes => Run::Hole(bytes),
            })
        })
    }
}

/// The search for a hole ends once it has left the range.
fn seek(unsealed: &Unsealed, txn: &Txn, ino: Ino, range: Range<u64>, what: Seek) -> Result<u64> {
    let mut inode = inode(txn, ino)?;
    let size = unsealed.seen(ino, &inode).size;
    let map = extents::map_of(&mut inode)?;
    let layers = unsealed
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
    if range.start >= size {
        return Err(Errno::NXIO.into());
    }
    if what == Seek::Data {
        return Ok(next_data(range.start)?.ok_or(Errno::NXIO)?.start);
    }
    let mut at = if map.mapped_bytes == size {
        size
    } else {
        range.start
    };
    while at < range.end.min(size)
        && let Some(data) = next_data(at)?.filter(|data| data.start == at)
    {
        at = data.end;
    }
    Ok(at)
}
