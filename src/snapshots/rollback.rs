//! Orders a rollback, which `meta` then carries out.

use super::Snapshots;
use crate::error::{Error, Result, fail};
use crate::meta::{SnapshotId, catalog, rollback};
use crate::space::JOURNAL_BYTES;
use crate::text;

/// What a rollback may add to each copy of the metadata for one record, with room to merge that.
const ROLLBACK_RECORD_BYTES: u64 = 512;

impl Snapshots {
    /// Returns the name of the snapshot that keeps the present. Nothing else may be using the pool.
    pub(crate) fn roll_back(&self, id: SnapshotId) -> Result<Vec<u8>> {
        let name = self.order_rollback(id)?;
        self.fs.finish_starting().map(|()| name)
    }

    /// Once this returns, the rollback is finished even after a crash. No change is taken until then.
    pub(crate) fn order_rollback(&self, id: SnapshotId) -> Result<Vec<u8>> {
        self.check_takeable(None)?;
        if self
            .store
            .read(|txn| Ok(txn.catalog().get(id).is_some_and(|it| it.is_salvaged)))?
        {
            fail!(
                "metadata was lost after that snapshot was taken, so it may lack records; copy what you need from it instead"
            );
        }
        self.commits.flush_all()?;
        self.check_room_to_roll_back(id)?;
        let name = self.timed_name("before-rollback-")?;
        self.content.change(|_, txn| {
            self.add(txn, &name, false)?;
            catalog::set_rollback(txn, Some(id))
        })?;
        self.content.suspend();
        self.commits.commit().map(|()| name)
    }

    /// One that ran out of room halfway would leave the pool read-only.
    fn check_room_to_roll_back(&self, id: SnapshotId) -> Result<()> {
        let needed =
            rollback::size(&self.store, id)? * ROLLBACK_RECORD_BYTES + JOURNAL_BYTES as u64;
        self.ledger.measure();
        let mut free: Vec<u64> = self.ledger.free_bytes().into_values().collect();
        free.sort_unstable();
        let holders = free.iter().rev().take(self.pool.state().tolerance + 2);
        match holders.min() {
            Some(least) if *least < needed => Err(Error::NoSpace(format!(
                "this rollback needs {} free on the disks for its records, and some have only {}; \
                 delete another snapshot or files that are newer than all, or add disks",
                text::size(needed),
                text::size(*least)
            ))),
            _ => Ok(()),
        }
    }
}
