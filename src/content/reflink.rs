//! Copies a range of a file by having another name the same bytes.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::write::Prepare;
use super::{Content, Unsealed, end_of, extents, inode};
use crate::error::Result;
use crate::meta::{Extent, Ino, Inode, LOST_STRIPE, Txn, keys, references};
use crate::pool::{Pool, features};
use crate::stripe::{StripeId, Stripes};

/// The most that one transaction goes through, of either file.
const EXTENTS_PER_STEP: usize = 256;

pub(crate) struct Linker {
    pool: Arc<Pool>,
    stripes: Arc<Stripes>,
    content: Arc<Content>,
}

fn is_buffered(unsealed: &Unsealed, ino: Ino, range: Range<u64>) -> bool {
    let buffer = unsealed.buffers.get(ino);
    buffer.is_some_and(|it| it.within(range).next().is_some())
}

/// How much of a range one step may take.
fn reach(txn: &Txn, (ino, offset): (Ino, u64), length: u64) -> Result<u64> {
    let found = extents::of_file(
        txn,
        ino,
        offset..offset.saturating_add(length),
        EXTENTS_PER_STEP,
    )?;
    let last = found.get(EXTENTS_PER_STEP - 1);
    Ok(last.map_or(length, |last| last.end() - offset))
}

impl Linker {
    pub(crate) fn new(pool: Arc<Pool>, stripes: Arc<Stripes>, content: Arc<Content>) -> Linker {
        Linker {
            pool,
            stripes,
            content,
        }
    }

    pub(crate) fn is_allowed(&self) -> bool {
        self.pool.state().has(features::REFLINKS)
    }

    /// Shares the start of a range, holes and all, and returns its length, which is 0 at the end of
    /// the source. `None` means that the bytes must be read and written instead. The ranges must
    /// not overlap.
    pub(crate) fn link(
        &self,
        from: (Ino, u64),
        to: (Ino, u64),
        length: u64,
        prepare: Prepare,
    ) -> Result<Option<u64>> {
        // A crash must not show the copy without what was written ahead of it.
        for (ino, range) in [
            (from.0, from.1..from.1.saturating_add(length)),
            (to.0, 0..to.1),
        ] {
            let is_buffered = self.content.with(|it| is_buffered(it, ino, range));
            if is_buffered && self.content.flush_file(ino).is_err() {
                return Ok(None);
            }
        }
        self.content.change(|unsealed, txn| {
            let mut source = inode(txn, from.0)?;
            let length = length.min(unsealed.seen(from.0, &source).size.saturating_sub(from.1));
            let map = extents::map_of(&mut source)?;
            let length = reach(txn, to, reach(txn, from, length)?)?;
            let (read, written) = (from.1..from.1 + length, to.1..end_of(to.1, length)?);
            if length == 0 {
                return Ok(Some(0));
            }
            let shifted = |extent: Extent| Extent {
                offset: extent.offset - from.1 + to.1,
                ..extent
            };
            let copies = extents::within(txn, from.0, map, read.clone()).map(|it| it.map(shifted));
            let copies: Vec<Extent> = copies.collect::<Result<_>>()?;
            if is_buffered(unsealed, from.0, read) || !self.are_sound(txn, &copies)? {
                return Ok(None);
            }
            let mut target = inode(txn, to.0)?;
            let size = unsealed.seen(to.0, &target).size.max(written.end);
            prepare(txn, to.0, &mut target)?;
            self.replace(txn, (to.0, target), &written, &copies)?;
            unsealed.preallocations.remove(to.0, written.clone());
            unsealed.buffers.edit(to.0, |buffer| {
                (buffer.size, buffer.written) = (size, None);
                buffer.remove(written);
            });
            Ok(Some(length))
        })
    }

    /// A copy of what may be unreadable should fail now, and not when it is needed.
    fn are_sound(&self, txn: &Txn, extents: &[Extent]) -> Result<bool> {
        let ids: BTreeSet<StripeId> = extents.iter().map(|extent| extent.stripe).collect();
        for id in ids {
            let Some(stripe) = txn.stripe(id)?.filter(|_| id != LOST_STRIPE) else {
                return Ok(false);
            };
            if stripe
                .encoding
                .map_or(Ok(0), |it| self.stripes.spare(&it))?
                < 0
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn replace(
        &self,
        txn: &mut Txn,
        (ino, mut inode): (Ino, Inode),
        range: &Range<u64>,
        copies: &[Extent],
    ) -> Result<()> {
        let map = extents::map_of(&mut inode)?;
        extents::punch(txn, ino, map, range)?;
        for copy in copies {
            references::begin_sharing(txn, copy.stripe, false)?;
        }
        extents::insert(txn, ino, map, copies.iter().copied())?;
        for copy in copies {
            references::borrow(txn, ino, copy)?;
        }
        let now = self.pool.now().into();
        (inode.size, inode.modified, inode.changed) = (inode.size.max(range.end), now, now);
        txn.put(keys::inode(ino), &inode)
    }
}
