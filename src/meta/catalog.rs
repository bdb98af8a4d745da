//! The snapshots' own records. A copy of them stays in memory, since every change to a file asks
//! for the latest.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use super::records::{Snapshot, SnapshotId};
use super::{Txn, keys};
use crate::error::{Result, fail};
use crate::text;

/// A change that a transaction has made to those records.
pub(super) enum Notice {
    Snapshot(SnapshotId, Option<Snapshot>),
    Rollback(Option<SnapshotId>),
    Hold(SnapshotId, bool),
}

#[derive(Default)]
pub(crate) struct Catalog {
    kept: BTreeMap<SnapshotId, Snapshot>,
    names: BTreeMap<Vec<u8>, SnapshotId>,
    deleted: BTreeSet<SnapshotId>,
    held: BTreeSet<SnapshotId>,
    last_id: Option<SnapshotId>,
    rollback: Option<SnapshotId>,
}

impl Catalog {
    pub(super) fn load(txn: &Txn) -> Result<Catalog> {
        let mut catalog = Catalog {
            last_id: txn.get(&keys::last_snapshot())?,
            rollback: txn.get(&keys::rollback_due())?,
            ..Catalog::default()
        };
        for record in txn.scan(keys::snapshot(SnapshotId(0))) {
            let (id, snapshot) = record?;
            catalog.note(Notice::Snapshot(keys::snapshot_id(&id), Some(snapshot)));
        }
        for record in txn.scan(keys::hold(SnapshotId(0))) {
            catalog.held.insert(keys::snapshot_id(&record?.0));
        }
        Ok(catalog)
    }

    pub(super) fn note(&mut self, notice: Notice) {
        let (id, snapshot) = match notice {
            Notice::Rollback(id) => return self.rollback = id,
            Notice::Hold(id, is_held) => {
                self.held.remove(&id);
                return self.held.extend(is_held.then_some(id));
            }
            Notice::Snapshot(id, snapshot) => (id, snapshot),
        };
        self.last_id = self.last_id.max(Some(id));
        self.deleted.remove(&id);
        if let Some(old) = self.kept.remove(&id) {
            self.names.remove(&old.name);
        }
        match snapshot {
            Some(snapshot) if snapshot.is_deleted => drop(self.deleted.insert(id)),
            Some(snapshot) => {
                self.names.insert(snapshot.name.clone(), id);
                self.kept.insert(id, snapshot);
            }
            None => {}
        }
    }

    /// `None` once it is deleted.
    pub(crate) fn get(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.kept.get(&id)
    }

    pub(crate) fn is_held(&self, id: SnapshotId) -> bool {
        self.held.contains(&id)
    }

    pub(crate) fn named(&self, name: &[u8]) -> Option<SnapshotId> {
        self.names.get(name).copied()
    }

    /// Those that are not deleted, oldest first.
    pub(crate) fn within<R: RangeBounds<SnapshotId>>(
        &self,
        ids: R,
    ) -> impl DoubleEndedIterator<Item = (SnapshotId, &Snapshot)> + use<'_, R> {
        self.kept.range(ids).map(|(id, snapshot)| (*id, snapshot))
    }

    pub(crate) fn latest(&self) -> Option<(SnapshotId, &Snapshot)> {
        self.kept.last_key_value().map(|(id, it)| (*id, it))
    }

    pub(crate) fn count(&self) -> usize {
        self.kept.len()
    }

    /// Those whose versions are still to be handed on or dropped.
    pub(crate) fn deleted(&self) -> &BTreeSet<SnapshotId> {
        &self.deleted
    }

    /// All that may list versions, oldest first.
    pub(crate) fn all_ids(&self) -> BTreeSet<SnapshotId> {
        self.kept.keys().chain(&self.deleted).copied().collect()
    }

    /// `None` if the pool never had a snapshot.
    pub(crate) fn last_id(&self) -> Option<SnapshotId> {
        self.last_id
    }

    /// Until a rollback is finished, reads of the files are answered from its snapshot.
    pub(crate) fn rollback(&self) -> Option<SnapshotId> {
        self.rollback.filter(|id| self.kept.contains_key(id))
    }
}

pub(crate) fn set_snapshot(
    txn: &mut Txn,
    id: SnapshotId,
    snapshot: Option<Snapshot>,
) -> Result<()> {
    if let Some(deleted) = snapshot.as_ref().filter(|it| it.is_deleted)
        && txn.catalog().is_held(id)
    {
        fail!(
            "the snapshot \"{}\" is held, so nothing was deleted; `regenfs snapshot release` ends the hold",
            text::plain(&deleted.name)
        );
    }
    if txn.get(&keys::last_snapshot())? < Some(id) {
        txn.put(keys::last_snapshot(), &id)?;
    }
    match &snapshot {
        Some(snapshot) => txn.put(keys::snapshot(id), snapshot)?,
        None => txn.delete(keys::snapshot(id))?,
    }
    txn.notices.push(Notice::Snapshot(id, snapshot));
    Ok(())
}

/// A hold needs the pool to have the feature.
pub(crate) fn set_hold(txn: &mut Txn, id: SnapshotId, is_held: bool) -> Result<()> {
    match is_held {
        _ if txn.catalog().get(id).is_none() => fail!("one of the snapshots was deleted meanwhile"),
        _ if txn.catalog().is_held(id) == is_held => return Ok(()),
        true => txn.put(keys::hold(id), &())?,
        false => txn.delete(keys::hold(id))?,
    }
    txn.notices.push(Notice::Hold(id, is_held));
    Ok(())
}

pub(crate) fn set_rollback(txn: &mut Txn, id: Option<SnapshotId>) -> Result<()> {
    match id {
        Some(id) => txn.put(keys::rollback_due(), &id)?,
        None if txn.catalog().rollback.is_none() => {}
        None => txn.delete(keys::rollback_due())?,
    }
    txn.notices.push(Notice::Rollback(id));
    Ok(())
}
