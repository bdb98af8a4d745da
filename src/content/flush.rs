//! Moves buffered data into stripes and records.

use std::time::Duration;

use super::claim::Pick;
use super::load::Load;
use super::sealer::{NewStripe, Turn};
use super::unsealed::Phase;
use super::{Content, Unsealed, extents, inode, packing};
use crate::error::{Errno, Error, Result};
use crate::meta::{Extent, Ino, Owner, Txn, keys};
use crate::space::Purpose;
use crate::sync::MutexGuard;

/// No more than this is journaled rather than given a stripe.
const INLINE_BYTES: usize = 128 << 10;
/// Past this, data takes the slow way into a stripe, even if it is little.
const MAX_INLINE_BYTES: u64 = 8 << 20;
/// Data that finds no room is journaled up to this, which leaves a full drive's ballast enough
/// for deletions.
const MAX_STRANDED_BYTES: u64 = 2 << 20;

impl Content {
    /// Gives one file's data a place in the records, in a stripe that it may share with others
    /// whose `fsync` is waiting.
    pub(super) fn flush_file(&self, ino: Ino) -> Result<()> {
        if self.flush_without_io(&[ino])? {
            return Ok(());
        }
        self.unsealed.lock().awaited.insert(ino);
        let flushed = self.flush(Pick::Awaited(ino));
        self.unsealed.lock().awaited.remove(&ino);
        // The trouble may be another file's.
        flushed.or_else(|_| self.flush(Pick::Files(&[ino])))
    }

    /// Stores the files that have taken others' places, and these, which are about to.
    pub(super) fn flush_replacing(&self, joining: &[Ino]) -> Result<()> {
        let inos: Vec<Ino> = self.with(|it| it.replacing.iter().copied().collect());
        let mut all = [&inos, joining].concat();
        all.sort_unstable();
        all.dedup();
        let together = self.flush(Pick::Files(&all));
        if together.is_err() {
            self.flush(Pick::Replacing(&inos))?;
        }
        self.with(|it| it.note_replacements_stored(&inos));
        all.retain(|ino| joining.contains(ino));
        together.or_else(|_| self.flush(Pick::Files(&all)))
    }

    /// Gives the picked data a place in the records. After a failure it is still buffered.
    pub(super) fn flush(&self, pick: Pick) -> Result<()> {
        if self.store.access.is_locked() {
            return Ok(());
        } else if let Pick::Files(inos) = pick
            && self.flush_without_io(inos)?
        {
            return Ok(());
        }
        let turn = self.sealer.turn();
        let mut unsealed = self.unsealed.lock();
        // With both turns, only flushes that do no I/O are left to wait for.
        let _second = unsealed
            .is_partly_flushing(pick)
            .then(|| MutexGuard::unlocked(&mut unsealed, || self.sealer.second_turn()));
        self.changed
            .wait_while(&mut unsealed, |it| it.is_partly_flushing(pick));
        self.seal_picked(&turn, unsealed, pick).map(drop)
    }

    /// Stores all buffered data and then makes a change, with no user's change in between.
    pub(super) fn change_with_empty_buffers(
        &self,
        mut change: impl FnMut(&mut Txn) -> Result<()>,
    ) -> Result<()> {
        self.check_writable()?;
        // Taken first, so that users do not wait for the stripes that are under way.
        let (turn, _second) = (self.sealer.turn(), self.sealer.second_turn());
        let _paused = self.pause();
        let mut unsealed = self.unsealed.lock();
        self.changed
            .wait_while(&mut unsealed, |it| it.is_partly_flushing(Pick::Everything));
        self.seal_picked(&turn, unsealed, Pick::Everything)?;
        self.maintain(|_, txn| change(txn))
    }

    /// Seals a stripe beside the one under way, so that one is encoded while the other is written.
    /// Returns whether it did.
    pub(crate) fn help_to_seal(&self) -> Result<bool> {
        self.sealer.try_second_turn().map_or(Ok(false), |turn| {
            self.seal_picked(&turn, self.unsealed.lock(), Pick::Due)
        })
    }

    /// Waits a while for a flush to end, if the buffers hold this much.
    pub(super) fn await_flush(&self, cost: usize, most: Duration) {
        let mut unsealed = self.unsealed.lock();
        if unsealed.buffers.cost >= cost {
            self.changed.wait_for(&mut unsealed, most);
        }
    }

    /// Returns whether anything was picked.
    fn seal_picked(
        &self,
        turn: &Turn,
        mut unsealed: MutexGuard<Unsealed>,
        pick: Pick,
    ) -> Result<bool> {
        let (capacity, is_dense) = (self.sealer.capacity()?, self.ledger.is_short_of_inodes());
        let is_forced = matches!(pick, Pick::Replacing(_));
        let claimed = unsealed.claim(pick, capacity, is_dense && !is_forced, self.pool.uptime());
        drop(unsealed);
        let store = |ranges: &Vec<Owner>| {
            self.store_ranges(ranges, |load| {
                let bytes = load.bytes();
                if is_forced || self.may_inline(bytes) {
                    return Ok(self.sealer.inline(load));
                }
                match self.sealer.seal(turn, load, 0, Purpose::Promised) {
                    // Something else has filled the disks. The metadata's room may still take it.
                    Err(Error::NoSpace(_))
                        if self.store.usage().inline_bytes + (bytes as u64)
                            < MAX_STRANDED_BYTES =>
                    {
                        Ok(self.sealer.inline(load))
                    }
                    sealed => sealed,
                }
            })
        };
        // One stripe's trouble holds back no other.
        let outcome = packing::pack(&claimed, capacity, is_dense)
            .iter()
            .map(store)
            .fold(Ok(()), Result::and);
        self.end_flush(&claimed, &outcome);
        outcome.map(|()| !claimed.is_empty())
    }

    fn may_inline(&self, bytes: usize) -> bool {
        bytes == 0 || (bytes <= INLINE_BYTES && self.store.usage().inline_bytes < MAX_INLINE_BYTES)
    }

    /// Journals the files' data if it is little, so that a small `fsync` does not wait for
    /// another file's stripe. Returns whether nothing is left to flush.
    fn flush_without_io(&self, inos: &[Ino]) -> Result<bool> {
        let mut unsealed = self.unsealed.lock();
        let buffers = || inos.iter().filter_map(|ino| unsealed.buffers.get(*ino));
        if buffers().next().is_none() {
            return Ok(true);
        }
        let pick = Pick::Files(inos);
        if unsealed.is_partly_flushing(pick)
            || !self.may_inline(buffers().map(|it| it.dirty.bytes).sum())
        {
            return Ok(false);
        }
        let claimed = unsealed.claim(pick, usize::MAX, false, self.pool.uptime());
        drop(unsealed);
        let outcome = self.store_ranges(&claimed, |load| Ok(self.sealer.inline(load)));
        self.end_flush(&claimed, &outcome);
        outcome.map(|()| true)
    }

    /// Has `make` put what is left of some claimed ranges into stripes, and records each.
    fn store_ranges(
        &self,
        ranges: &[Owner],
        make: impl Fn(&mut Load) -> Result<NewStripe>,
    ) -> Result<()> {
        let (owners, pieces) = self.unsealed.lock().gather(ranges);
        let mut load = Load::new(owners, pieces.iter().map(|piece| &**piece).collect());
        while load.bytes() > 0 {
            let stripe = make(&mut load)?;
            self.changed.wait_while(&mut self.unsealed.lock(), |it| {
                ranges.iter().any(|range| it.follows_a_flush(range))
            });
            self.maintain(|unsealed, txn| land(unsealed, txn, &stripe))?;
        }
        Ok(())
    }

    fn end_flush(&self, claimed: &[Owner], outcome: &Result<()>) {
        let unsealed = &mut *self.unsealed.lock();
        if let Err(error) = outcome {
            unsealed.obstacle = error.to_string();
        }
        unsealed.unclaim(claimed);
        unsealed.settle_promise();
        self.changed.notify_all();
    }
}

/// Points the files at a durable stripe, wherever they have not been truncated meanwhile.
fn land(unsealed: &mut Unsealed, txn: &mut Txn, stripe: &NewStripe) -> Result<()> {
    if unsealed.phase == Phase::Starting {
        return Err(Errno::ROFS.into());
    }
    stripe.record(txn)?;
    let places: Vec<(&Owner, u32)> = stripe.places().collect();
    for file in places.chunk_by(|a, b| a.0.ino == b.0.ino) {
        let ino = file[0].0.ino;
        let Some(buffer) = unsealed.buffers.get(ino) else {
            continue;
        };
        let mut inode = inode(txn, ino)?;
        let seen = unsealed.seen(ino, &inode);
        let mut landed: Vec<Extent> = Vec::new();
        for &(owner, stripe_offset) in file {
            let whole = Extent {
                offset: owner.offset,
                length: owner.length,
                stripe: stripe.id,
                stripe_offset,
            };
            let left = buffer.flushing.within(whole.range());
            landed
                .extend(left.filter_map(|(at, piece)| whole.clip(&(at..at + piece.len() as u64))));
        }
        landed.dedup_by(|next, kept| kept.absorb(next));
        inode.size = inode.size.max(landed.last().map_or(0, Extent::end));
        extents::insert(txn, ino, extents::map_of(&mut inode)?, landed)?;
        (inode.modified, inode.changed) = (seen.modified, seen.changed);
        txn.put(keys::inode(ino), &inode)?;
    }
    for owner in &stripe.owners {
        unsealed
            .buffers
            .edit(owner.ino, |buffer| buffer.flushing.remove(owner.range()));
    }
    Ok(())
}
