//! Accepts a write only when there is memory to hold it and room to place it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::claim;
use super::{Compaction, Files, Filesystem};
use crate::error::{Errno, Result};
use crate::meta::{Ino, keys};
use crate::stripe::Traffic;

/// A pool with less room than this takes no new names or attributes either.
const RECORD_ROOM_BYTES: u64 = 4096;

/// Writers look whether they are outrunning compaction each time they have written this much.
const WASTE_CHECK_BYTES: u64 = 32 << 20;

/// How a write waits for space that is just being freed.
const PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSES: usize = 20;

/// In bytes of files, before encoding.
pub(crate) struct Capacity {
    pub used_bytes: u64,
    /// Counts dead bytes, since a write waits for compaction to return them.
    pub free_bytes: u64,
}

impl Filesystem {
    pub(crate) fn capacity(&self) -> Capacity {
        self.refresh_room();
        let files = self.files.lock();
        let (usage, buffered) = (self.store.usage(), files.buffers.cost as u64);
        Capacity {
            used_bytes: usage.live_bytes + buffered,
            free_bytes: (files.room + usage.dead_bytes).saturating_sub(buffered),
        }
    }

    /// Uses the disks' last measurements, and so does no I/O.
    pub(super) fn refresh_room(&self) {
        let mut files = self.files.lock();
        let room = self.store.stripes.room().unwrap_or(0);
        files.room = room.saturating_sub(self.store.usage().inline_bytes);
    }

    pub(super) fn check_room_for_records(&self) -> Result<()> {
        self.find_room(RECORD_ROOM_BYTES).map(drop)
    }

    /// Returns with the lock held, at a moment when `bytes` more may be buffered.
    pub(super) fn reserve(&self, bytes: u64) -> Result<MutexGuard<'_, Files>> {
        let budget = claim::budget(self.store.stripes.capacity()?);
        let before = self
            .reserved_bytes
            .fetch_add(bytes.min(WASTE_CHECK_BYTES), Ordering::Relaxed);
        if before % WASTE_CHECK_BYTES + bytes >= WASTE_CHECK_BYTES && self.can_change() {
            self.limit_dead_bytes()?;
        }
        loop {
            let files = self.find_room(bytes)?;
            if files.buffers.cost < budget {
                return Ok(files);
            }
            drop(files);
            if self.help_to_seal()? {
                self.limit_backlog()?;
            } else {
                let mut files = self.files.lock();
                if files.buffers.cost >= budget {
                    self.drained.wait_for(&mut files, PAUSE);
                }
            }
        }
    }

    /// The kernel lets go of an unlinked file only after `unlink` has returned.
    fn is_deleting(&self) -> Result<bool> {
        for orphan in self.store.walk(|ino| keys::orphan(Ino(ino)), 0) {
            if !self.files.lock().open.contains_key(&Ino(orphan?.0)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn find_room(&self, bytes: u64) -> Result<MutexGuard<'_, Files>> {
        let with_room = || -> Result<Option<MutexGuard<'_, Files>>> {
            let files = self.files.lock();
            self.check_writable(&files)?;
            Ok((files.buffers.cost as u64 + bytes <= files.room).then_some(files))
        };
        if let Some(files) = with_room()? {
            return Ok(files);
        }
        let (mut victims, mut pauses) = (None, 0);
        loop {
            let is_deleting = self.is_deleting()?;
            // Deleted files give their space back only after a commit.
            self.sync()?;
            self.store.collect()?;
            self.store.pool().measure_space();
            self.refresh_room();
            if let Some(files) = with_room()? {
                return Ok(files);
            }
            if pauses < MAX_PAUSES && (is_deleting || self.store.stripes.has_garbage()) {
                pauses += 1;
                self.store.pool().host.sleep(PAUSE);
                continue;
            }
            if self.capacity().free_bytes < bytes {
                return Err(Errno::NOSPC.into());
            }
            if victims.is_none() {
                victims = Some(self.victims(Compaction::Desperate)?.into_iter());
            }
            let group = victims
                .as_mut()
                .and_then(Iterator::next)
                .ok_or(Errno::NOSPC)?;
            self.repack(
                &group.stripes,
                Compaction::Desperate,
                &mut Traffic::default(),
            )?;
        }
    }
}
