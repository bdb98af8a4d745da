//! When the schedule takes a snapshot, and which of its own it deletes.

use std::collections::BTreeSet;

use super::Snapshots;
use crate::error::Result;
use crate::meta::{SnapshotId, Time};
use crate::pool::Retention;

impl Snapshots {
    /// The ids and times of those that the schedule took, oldest first.
    fn scheduled(&self) -> Result<(Vec<SnapshotId>, Vec<i64>)> {
        self.store.read(|txn| {
            let own = txn.catalog().within(..).filter(|(_, it)| it.is_scheduled);
            Ok(own.map(|(id, it)| (id, it.created.seconds)).unzip())
        })
    }

    pub(crate) fn is_due(&self, retention: &Retention) -> Result<bool> {
        let now = Time::from(self.pool.now()).seconds;
        Ok(retention.is_due(self.scheduled()?.1.last().copied(), now))
    }

    /// The schedule's own that it no longer keeps, but for those that someone is reading.
    pub(crate) fn surplus(&self, retention: &Retention) -> Result<BTreeSet<SnapshotId>> {
        let ((ids, times), open) = (self.scheduled()?, self.fs.open_files());
        let busy: BTreeSet<SnapshotId> = self.store.read(|txn| {
            Ok(open
                .iter()
                .filter_map(|ino| txn.snapshot_of(*ino))
                .collect())
        })?;
        let surplus = retention.surplus(&times).into_iter().map(|at| ids[at]);
        Ok(surplus.filter(|id| !busy.contains(id)).collect())
    }
}
