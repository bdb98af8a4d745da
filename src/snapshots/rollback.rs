//! Orders a rollback, which `meta` then carries out.

use super::Snapshots;
use crate::error::{Result, fail};
use crate::meta::{SnapshotId, catalog, rollback};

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
        self.ledger.measure();
        rollback::check_room(&self.store, id, || {
            Ok(self.room.sweeper.sweep_some()?.is_some())
        })?;
        let name = self.timed_name("before-rollback-")?;
        self.content.change(|_, txn| {
            self.add(txn, &name, false)?;
            catalog::set_rollback(txn, Some(id))
        })?;
        self.content.suspend();
        self.commits.commit().map(|()| name)
    }
}
