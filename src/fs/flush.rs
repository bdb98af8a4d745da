//! Moves buffered data into stripes and records, and commits.

use parking_lot::MutexGuard;

use super::claim::Pick;
use super::packing::{self, NewStripe};
use super::{Files, Filesystem, extents};
use crate::error::{Errno, Error, Result};
use crate::meta::{Extent, Ino, Owner, keys};

/// No more than this is journaled rather than given a stripe.
const INLINE_BYTES: usize = 128 << 10;
/// Past this, data takes the slow way into a stripe, even if it is little.
const MAX_INLINE_BYTES: u64 = 8 << 20;

impl Filesystem {
    /// `fsync`: makes this file's data, and every change to names and attributes, durable.
    pub(crate) fn sync_file(&self, ino: Ino) -> Result<()> {
        if !self.flush_without_io(&[ino])? {
            self.files.lock().awaited.insert(ino);
            let flushed = self.flush(Pick::Awaited(ino));
            self.files.lock().awaited.remove(&ino);
            flushed?;
        }
        self.commit()
    }

    /// Makes everything written so far durable.
    pub(crate) fn sync(&self) -> Result<()> {
        self.flush(Pick::Everything)?;
        self.commit()
    }

    /// Commits the records. A file's new name never becomes durable before its data.
    pub(crate) fn commit(&self) -> Result<()> {
        let no_renames = self.renames.write();
        let renamed: Vec<Ino> = self.files.lock().renamed.iter().copied().collect();
        self.flush(Pick::Files(&renamed))?;
        self.files.lock().renamed.clear();
        self.store.commit(no_renames)
    }

    /// Gives the picked data a place in the records. After a failure it is still buffered.
    pub(super) fn flush(&self, pick: Pick) -> Result<()> {
        if let Pick::Files(inos) = pick
            && self.flush_without_io(inos)?
        {
            return Ok(());
        }
        let _sealing = self.sealing.lock();
        let mut files = self.files.lock();
        let _helping = files
            .is_partly_flushing(pick)
            .then(|| MutexGuard::unlocked(&mut files, || self.helping.lock()));
        self.seal_picked(files, pick).map(drop)
    }

    /// Has a writer that finds the buffers full seal a stripe beside the one under way, so that
    /// one is encoded while the other is written. Returns whether it did.
    pub(super) fn help_to_seal(&self) -> Result<bool> {
        self.helping.try_lock().map_or(Ok(false), |_helping| {
            self.seal_picked(self.files.lock(), Pick::Due)
        })
    }

    /// Returns whether anything was picked.
    fn seal_picked(&self, mut files: MutexGuard<Files>, pick: Pick) -> Result<bool> {
        let capacity = self.store.stripes.capacity()?;
        let owners = files.claim(pick, capacity, self.store.pool().host.uptime());
        files.in_flush.extend(owners.iter().map(|owner| owner.ino));
        drop(files);
        let outcome = packing::pack(&owners, capacity)
            .iter()
            .try_for_each(|owners| {
                let (owners, pieces) = self.files.lock().gather(owners);
                let parts: Vec<&[u8]> = pieces.iter().map(|piece| &**piece).collect();
                let bytes: usize = parts.iter().map(|part| part.len()).sum();
                let stripe = match self.may_inline(bytes) {
                    true => self.inline(owners, &parts),
                    false => match self.seal(owners.clone(), &parts, 0) {
                        // Something else has filled the disks. The metadata's room may still take it.
                        Err(Error::NoSpace(_))
                            if self.store.usage().inline_bytes + (bytes as u64)
                                < MAX_INLINE_BYTES =>
                        {
                            self.inline(owners, &parts)
                        }
                        sealed => sealed?,
                    },
                };
                self.land(&mut self.files.lock(), &stripe)
            });
        let mut files = self.files.lock();
        if outcome.is_err() {
            files.unclaim(&owners);
        }
        for owner in &owners {
            files.in_flush.remove(&owner.ino);
        }
        self.drained.notify_all();
        outcome.map(|()| !owners.is_empty())
    }

    fn may_inline(&self, bytes: usize) -> bool {
        bytes == 0 || (bytes <= INLINE_BYTES && self.store.usage().inline_bytes < MAX_INLINE_BYTES)
    }

    /// Journals the files' data if it is little, so that a small `fsync` does not wait for
    /// another file's stripe. Returns whether nothing is left to flush.
    fn flush_without_io(&self, inos: &[Ino]) -> Result<bool> {
        let files = &mut *self.files.lock();
        let buffers = || inos.iter().filter_map(|ino| files.buffers.get(*ino));
        if buffers().next().is_none() {
            return Ok(true);
        }
        if buffers().any(|it| !it.flushing.is_empty())
            || !self.may_inline(buffers().map(|it| it.dirty.bytes).sum())
        {
            return Ok(false);
        }
        let claimed = files.claim(
            Pick::Files(inos),
            usize::MAX,
            self.store.pool().host.uptime(),
        );
        let (owners, pieces) = files.gather(&claimed);
        let parts: Vec<&[u8]> = pieces.iter().map(|piece| &**piece).collect();
        self.land(files, &self.inline(owners, &parts))
            .inspect_err(|_| files.unclaim(&claimed))?;
        Ok(true)
    }

    /// Points the files at a durable stripe, wherever they have not been truncated meanwhile.
    fn land(&self, files: &mut Files, stripe: &NewStripe) -> Result<()> {
        if !self.is_started() {
            return Err(Errno::ROFS.into());
        }
        let places: Vec<(&Owner, u32)> = stripe.places().collect();
        self.store.write(|txn| {
            stripe.record(txn)?;
            for file in places.chunk_by(|a, b| a.0.ino == b.0.ino) {
                let ino = file[0].0.ino;
                let Some(buffer) = files.buffers.get(ino) else {
                    continue;
                };
                let mut inode = self.inode(txn, ino)?;
                let seen = files.attributes(ino, &inode);
                let mut landed: Vec<Extent> = Vec::new();
                for &(owner, stripe_offset) in file {
                    let whole = Extent {
                        offset: owner.offset,
                        length: owner.length,
                        stripe: stripe.id,
                        stripe_offset,
                    };
                    let left = buffer.flushing.within(whole.range());
                    landed.extend(
                        left.filter_map(|(at, piece)| whole.clip(&(at..at + piece.len() as u64))),
                    );
                }
                landed.dedup_by(|next, kept| kept.absorb(next));
                inode.size = inode.size.max(landed.last().map_or(0, Extent::end));
                extents::insert(txn, ino, extents::map_of(&mut inode)?, landed)?;
                (inode.modified, inode.changed) = (seen.modified, seen.changed);
                txn.put(keys::inode(ino), &inode);
            }
            Ok(())
        })?;
        for owner in &stripe.owners {
            let range = owner.range();
            files.room = files.room.saturating_sub(owner.length.into());
            files
                .buffers
                .edit(owner.ino, |buffer| buffer.flushing.remove(range));
        }
        Ok(())
    }
}
