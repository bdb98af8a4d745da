//! When the schedule takes a snapshot, and which of its own it deletes.

use std::collections::BTreeSet;

use super::Snapshots;
use crate::error::Result;
use crate::meta::{SnapshotId, Time};
use crate::pool::Retention;

/// A clock that is set back by less was not wrong enough to tell anyone.
const CLOCK_SKEW_SECONDS: i64 = 5 * 60;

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

    /// How many of the schedule's own are dated well after the present, and how many it has.
    pub(crate) fn postdated(&self) -> Result<(usize, usize)> {
        let (now, times) = (Time::from(self.pool.now()).seconds, self.scheduled()?.1);
        let later = times.iter().filter(|it| **it > now + CLOCK_SKEW_SECONDS);
        Ok((later.count(), times.len()))
    }

    /// The schedule's own that it no longer keeps, whether or not they are held or in use. Those that
    /// had to stay are remembered, since the ones that showed their age may have gone meanwhile.
    pub(crate) fn surplus(&self, retention: &Retention) -> Result<BTreeSet<SnapshotId>> {
        let ((ids, times), mut expired) = (self.scheduled()?, self.expired.lock());
        expired.retain(|id| ids.binary_search(id).is_ok());
        expired.extend(retention.surplus(&times).into_iter().map(|at| ids[at]));
        Ok(expired.clone())
    }
}
