//! Reading files.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::ahead::Ahead;
use super::buffer::Piece;
use super::source::{Source, Sources};
use super::{Content, extents, inode};
use crate::disk::Lane;
use crate::error::Result;
use crate::meta::{Extent, Ino, Time};
use crate::pool::Pool;
use crate::stripe::{Stripes, Traffic};

pub(crate) struct Reader {
    content: Arc<Content>,
    stripes: Arc<Stripes>,
    pub ahead: Ahead,
}

/// Some bytes of a file, with what decides whether reading them renews its access time.
pub(crate) struct Read {
    pub bytes: Bytes,
    pub accessed: Time,
    pub last_change: Time,
}

impl Reader {
    pub(crate) fn new(pool: Arc<Pool>, content: Arc<Content>, stripes: Arc<Stripes>) -> Reader {
        Reader {
            ahead: Ahead::new(pool, content.clone(), stripes.clone()),
            content,
            stripes,
        }
    }

    /// Returns less than `length` only at the end of the file.
    pub(crate) fn read(&self, lane: Lane, ino: Ino, offset: u64, length: usize) -> Result<Read> {
        let asked = offset..offset.saturating_add(length as u64);
        let (range, buffered, stored, size, times) = self.content.look(|unsealed, txn| {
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
            Ok((range, buffered, stored, seen.size, times))
        })?;

        self.ahead.note_read(ino, &range, size, &stored);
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
        let (stripes, at_hand) = (&self.stripes, Some(&self.ahead.at_hand));
        let (mut parts, mut started) = (Vec::new(), Vec::new());
        for (extent, source) in extents {
            let (at, range) = (extent.offset, extent.in_stripe());
            match source {
                Source::Shards(shards) => {
                    started.push((at, shards.start(stripes, range, lane, at_hand)?))
                }
                Source::Inline(data) => parts.push((at, data.slice(range))),
            }
        }
        for (mut at, fetching) in started {
            for part in fetching.finish(stripes, at_hand, &mut Traffic::default())? {
                let start = at;
                at += part.len() as u64;
                parts.push((start, part));
            }
        }
        Ok(parts)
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
