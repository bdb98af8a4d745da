//! Moves buffered data into stripes and records, and decides when that and commits happen.

use std::cmp::Reverse;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::buffer::Piece;
use super::packing::{self, NewStripe, OWN_STRIPE_BYTES};
use super::{Files, Filesystem, extents};
use crate::error::{Errno, Error, Result};
use crate::meta::{Backlog, Extent, Ino, Owner, keys};

/// A commit follows once writes have paused for this long.
const QUIET: Duration = Duration::from_millis(500);
/// It starts at this age at the latest, so that nothing waits more than five seconds.
const MAX_AGE: Duration = Duration::from_secs(4);
const EAGER_BACKLOG_BYTES: usize = 4 << 20;
/// A commit that frees this much does not wait, or overwrites would pile up old shards.
const EAGER_FREED_BYTES: u64 = 64 << 20;
/// No more than this is journaled rather than given a stripe.
const INLINE_BYTES: usize = 128 << 10;
/// Journaled data is packed into a stripe when there is this much, or the first after a pause.
const PACK_INLINE_BYTES: [u64; 2] = [256 << 10, 4 << 20];
/// Past this, data takes the slow way into a stripe, even if it is little.
const MAX_INLINE_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy)]
pub(super) enum Pick<'a> {
    Everything,
    Files(&'a [Ino]),
    /// This file, and those whose `fsync` is waiting too, so that they share their stripes.
    Awaited(Ino),
    /// A full stripe of some file, or if the buffers are crowded whatever relieves them.
    Due,
}

/// Writers wait while the buffers hold this much: one stripe being sealed, and the next filling.
pub(super) fn budget(capacity: usize) -> usize {
    (2 * capacity + (16 << 20)).max(96 << 20)
}

/// Whether sealing should start though no one file has a full stripe.
pub(super) fn is_crowded(files: &Files, capacity: usize) -> bool {
    files.buffers.cost + capacity >= budget(capacity)
}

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

    /// Has the next turn of [`Filesystem::tend`] commit, and does not wait for it.
    pub(crate) fn commit_soon(&self) {
        self.is_commit_wanted.store(true, Ordering::Relaxed);
        let _ = self.wake.try_send(());
    }

    /// Does what the passing of time calls for. Call it often, and when `woken` says so.
    pub(crate) fn tend(&self) -> Result<()> {
        let now = self.store.pool().host.uptime();
        self.readahead.expire(now);
        self.refresh_room();
        if !self.can_change() {
            self.store.tend_index();
            return Ok(());
        }
        let backlog = self.store.backlog();
        let written = {
            let buffers = &self.files.lock().buffers;
            let dirty = buffers
                .iter()
                .filter(|(_, buffer)| !buffer.dirty.is_empty());
            dirty
                .map(|(_, buffer)| buffer.since)
                .min()
                .map(|first| (first, buffers.last_write))
        };
        let times = || written.into_iter().chain(backlog.times);
        let is_quiet = times().all(|(_, last)| now >= last + QUIET);
        let is_old = |(first, _): (Duration, Duration)| now >= first + MAX_AGE;
        let pick = if written.is_some_and(|times| is_quiet || is_old(times)) {
            Pick::Everything
        } else {
            Pick::Due
        };
        let flushed = self.flush(pick);
        let is_commit_due = self.is_commit_wanted.swap(false, Ordering::Relaxed)
            || times().any(|times| is_quiet || is_old(times));
        let Backlog {
            bytes, freed_bytes, ..
        } = self.store.backlog();
        if is_commit_due || bytes > EAGER_BACKLOG_BYTES || freed_bytes >= EAGER_FREED_BYTES {
            self.commit()?;
        }
        self.store.tend_index();
        self.store.collect()?;
        flushed?;
        if times().next().is_some()
            && self.store.usage().inline_bytes >= PACK_INLINE_BYTES[usize::from(!is_quiet)]
        {
            self.pack_inline()?;
        }
        Ok(())
    }

    /// Gives the picked data a place in the records. After a failure it is still buffered.
    pub(super) fn flush(&self, pick: Pick) -> Result<()> {
        if let Pick::Files(inos) = pick
            && self.flush_without_io(inos)?
        {
            return Ok(());
        }
        let capacity = self.store.stripes.capacity()?;
        let _sealing = self.sealing.lock();
        let owners = self.claim(&mut self.files.lock(), pick, capacity);
        let outcome = packing::pack(&owners, capacity)
            .iter()
            .try_for_each(|owners| {
                let (owners, pieces) = gather(&self.files.lock(), owners);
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
        if outcome.is_err() {
            unclaim(&mut self.files.lock(), &owners);
        }
        outcome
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
        let claimed = self.claim(files, Pick::Files(inos), usize::MAX);
        let (owners, pieces) = gather(files, &claimed);
        let parts: Vec<&[u8]> = pieces.iter().map(|piece| &**piece).collect();
        self.land(files, &self.inline(owners, &parts))
            .inspect_err(|_| unclaim(files, &claimed))?;
        Ok(true)
    }

    /// Marks the picked data as flushing, and returns its ranges in order.
    fn claim(&self, files: &mut Files, pick: Pick, capacity: usize) -> Vec<Owner> {
        let largest = || {
            files
                .buffers
                .iter()
                .map(|(ino, buffer)| (buffer.dirty.bytes, ino))
                .max()
        };
        let (inos, most): (Vec<Ino>, usize) = match pick {
            Pick::Everything => (
                files.buffers.iter().map(|(ino, _)| ino).collect(),
                usize::MAX,
            ),
            Pick::Files(inos) => (inos.to_vec(), usize::MAX),
            Pick::Awaited(ino) if files.buffers.get(ino).is_none() => return Vec::new(),
            Pick::Awaited(ino) => {
                files.awaited.insert(ino);
                (files.awaited.iter().copied().collect(), usize::MAX)
            }
            Pick::Due => match largest() {
                Some((bytes, ino)) if bytes >= capacity => (vec![ino], capacity),
                _ if !is_crowded(files, capacity) => return Vec::new(),
                Some((bytes, ino)) if bytes as u64 >= 2 * OWN_STRIPE_BYTES => {
                    (vec![ino], usize::MAX)
                }
                _ => (fullest(files, capacity), usize::MAX),
            },
        };
        let now = self.store.pool().host.uptime();
        let mut owners = Vec::new();
        for ino in inos {
            files.buffers.edit(ino, |buffer| {
                buffer.claim(most);
                let first = owners.len();
                for (offset, piece) in buffer.flushing.within(0..u64::MAX) {
                    packing::push_owner(&mut owners, ino, offset, piece.len() as u32);
                }
                // Behind one unbroken range, the rest is what a sequential writer wrote last.
                if owners.len() == first + 1 && buffer.is_at_end_of_file() {
                    buffer.since = now;
                }
            });
        }
        owners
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
            let range = owner.offset..owner.offset + u64::from(owner.length);
            files.room = files.room.saturating_sub(owner.length.into());
            files
                .buffers
                .edit(owner.ino, |buffer| buffer.flushing.remove(range));
        }
        Ok(())
    }
}

/// The files with the most to write that fit one stripe, in order. The others go on filling.
fn fullest(files: &Files, capacity: usize) -> Vec<Ino> {
    let mut costs: Vec<(usize, Ino)> = files
        .buffers
        .iter()
        .map(|(ino, it)| (it.cost(), ino))
        .collect();
    costs.sort_unstable_by_key(|&(cost, ino)| (Reverse(cost), ino));
    let mut left = capacity.max(costs.first().map_or(0, |largest| largest.0));
    let fitting = costs.into_iter().map_while(|(cost, ino)| {
        left = left.checked_sub(cost)?;
        Some(ino)
    });
    let mut inos: Vec<Ino> = fitting.collect();
    inos.sort_unstable();
    inos
}

/// What is still flushing of some ranges, and its bytes.
fn gather(files: &Files, ranges: &[Owner]) -> (Vec<Owner>, Vec<Piece>) {
    let (mut owners, mut pieces) = (Vec::new(), Vec::new());
    for &Owner {
        ino,
        offset,
        length,
    } in ranges
    {
        let Some(buffer) = files.buffers.get(ino) else {
            continue;
        };
        for (offset, piece) in buffer.flushing.within(offset..offset + u64::from(length)) {
            packing::push_owner(&mut owners, ino, offset, piece.len() as u32);
            pieces.push(piece);
        }
    }
    (owners, pieces)
}

fn unclaim(files: &mut Files, claimed: &[Owner]) {
    for file in claimed.chunk_by(|a, b| a.ino == b.ino) {
        files
            .buffers
            .edit(file[0].ino, super::buffer::Buffer::unclaim);
    }
}
