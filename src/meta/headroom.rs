//! How much the metadata may still grow.
//!
//! Writers of data leave it a margin, but a rollback or an outsider may have used that up. Work that
//! changes many records therefore commits before they outgrow the room, and work that adds to them
//! stops while there is enough left to delete snapshots and to add disks.

use super::checkpoint::{self, PART_BYTES};
use super::log::EPOCH_BYTES;
use super::{Ino, Store};
use crate::error::{Error, Result};
use crate::pool::DiskId;

/// What work that adds records leaves on each disk. It is less than a full drive's ballast.
pub(super) const RESERVE_BYTES: u64 = 4 << 20;
/// Work that deletes goes in steps of this much once it has eaten into half of that.
const CAUTIOUS_BACKLOG_BYTES: usize = 256 << 10;
/// A new epoch's label and journal.
const EPOCH_FILES: u64 = 2;

impl Store {
    /// What each copy of a new run could take, beside the journal and the changes that wait for a commit.
    pub(crate) fn headroom(&self) -> u64 {
        let (state, free) = (self.pool.state(), self.ledger.free_bytes());
        let room_on = |disk: DiskId| {
            let files = self.pool.drive(disk)?.space().0.free_files;
            let parts = files.saturating_sub(EPOCH_FILES);
            Some(
                parts
                    .saturating_mul(PART_BYTES as u64)
                    .min(*free.get(&disk)?),
            )
        };
        let disks = checkpoint::spread(&self.ledger, &state, state.tolerance + 2, &[]);
        let least = disks.into_iter().filter_map(room_on).min().unwrap_or(0);
        let owed = self.log.journal_bytes() + self.backlog().bytes as u64;
        least.saturating_sub(owed + EPOCH_BYTES)
    }

    /// One part is always worth trying, since a drive that is full gives up its ballast.
    pub(super) fn room_to_merge(&self) -> u64 {
        self.headroom().max(PART_BYTES as u64)
    }

    /// Fails if a snapshot may have to keep the inode's records, and there is no room for that.
    pub(crate) fn check_headroom_to_preserve(&self, ino: Ino) -> Result<()> {
        let kept_below = self.read(|txn| Ok(txn.catalog().latest().map(|it| it.1.next_ino)))?;
        if kept_below.is_some_and(|next| ino < next) && self.headroom() < RESERVE_BYTES {
            return Err(Error::NoSpace(
                "the drives have no room for what a snapshot keeps of it; delete snapshots"
                    .to_owned(),
            ));
        }
        Ok(())
    }

    /// Call it between the transactions of work that deletes, which must go on however little room
    /// there is. Even a delete takes room, until the record that it deletes is dropped.
    pub(crate) fn keep_headroom(&self, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.backlog().bytes < CAUTIOUS_BACKLOG_BYTES || self.headroom() >= RESERVE_BYTES / 2 {
            return Ok(());
        }
        commit()?;
        self.trim_runs_if_grown()
    }

    /// Returns whether there is so much headroom, after freeing all that can be freed if it must.
    /// `sweep` frees some of what deleted snapshots hold, and says whether there was any. No user may be writing.
    pub(super) fn make_headroom(
        &self,
        bytes: u64,
        sweep: impl Fn() -> Result<bool>,
    ) -> Result<bool> {
        if self.headroom() >= bytes {
            return Ok(true);
        }
        while sweep()? {
            self.keep_headroom(|| self.commit(()).and_then(|()| self.collect()))?;
            if self.backlog().bytes > PART_BYTES {
                self.commit(())?;
            }
        }
        self.commit(()).and_then(|()| self.collect())?;
        self.ledger.measure();
        if self.headroom() < bytes {
            self.trim_runs()?;
        }
        Ok(self.headroom() >= bytes)
    }

    /// Call it when many records have died.
    pub(crate) fn restore_headroom(&self) -> Result<()> {
        if self.pool.state().checkpoint_bytes() <= self.room_to_merge() {
            return Ok(());
        }
        self.trim_runs()
    }
}
