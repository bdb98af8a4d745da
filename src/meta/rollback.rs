//! Makes the files' records those of a snapshot again. It can start over at any point.
//!
//! All that differs is taken out before anything is put back, since an extent may be in another
//! of its file's records by now, and a file names each range once.

use super::history::Moment;
use super::records::{Ino, Inode, SnapshotId};
use super::references::{self, Holder};
use super::{Store, Txn, catalog, keys, versions};
use crate::error::Result;

/// The keys that a rollback goes through: those that have changed, and those of newer inodes.
/// What it changes is listed under the latest snapshot, which was taken for it.
fn differing_keys(store: &Store, id: SnapshotId) -> Result<impl Iterator<Item = Result<Vec<u8>>>> {
    let (latest, next_ino) = store.read(|txn| {
        let next_ino = txn.catalog().get(id).map(|it| it.next_ino);
        Ok((txn.catalog().latest().map(|it| it.0), next_ino))
    })?;
    let newer = keys::FILE_TABLES.flat_map(move |table| {
        let from = next_ino.map(|ino| store.walk_stored_keys(keys::records_from(table, ino)));
        from.into_iter().flatten()
    });
    Ok(versions::changed_keys(store, id, latest)?.chain(newer))
}

/// How many records a rollback to this snapshot would change, at most.
pub(crate) fn size(store: &Store, id: SnapshotId) -> Result<u64> {
    let latest = store.read(|txn| Ok(txn.catalog().latest().map_or(id, |it| it.0)))?;
    let mut all = differing_keys(store, id)?.chain(versions::listed(store, latest));
    all.try_fold(0, |count, key| key.map(|_| count + 1))
}

/// Does nothing unless a rollback is due. `rest` is called between transactions.
pub(crate) fn finish(store: &Store, rest: impl Fn() -> Result<()>) -> Result<()> {
    let due = store.read(|txn| {
        let due = txn.catalog().rollback();
        Ok(due.and_then(|id| Some((id, Moment::of(id, txn.catalog().get(id)?)))))
    })?;
    let Some((id, moment)) = due else {
        return Ok(());
    };
    for change in [take_out, put_back] {
        for key in differing_keys(store, id)? {
            let key = key?;
            store.write(|txn| change(txn, moment, &key))?;
            rest()?;
        }
    }
    store.write(|txn| catalog::set_rollback(txn, None))
}

fn owner(key: &[u8]) -> Ino {
    keys::owner(key).unwrap_or_default()
}

/// An inode gets a version with any of its other records, even if it stays the same itself.
fn set(txn: &mut Txn, key: &[u8], value: Option<Vec<u8>>) -> Result<()> {
    txn.preserve(&keys::inode(owner(key)))?;
    txn.set(key.to_vec(), value)
}

fn take_out(txn: &mut Txn, moment: Moment, key: &[u8]) -> Result<()> {
    let now = txn.stored(key, <[u8]>::to_vec)?;
    if now.is_none() || now == moment.get(txn, key)? {
        return Ok(());
    }
    set(txn, key, None)?;
    for extent in versions::extents_in(txn, key, now.as_deref())? {
        references::release(txn, Holder::File(owner(key)), &extent)?;
    }
    Ok(())
}

fn put_back(txn: &mut Txn, moment: Moment, key: &[u8]) -> Result<()> {
    let (ino, old) = (owner(key), moment.get(txn, key)?);
    if old.is_none() || txn.stored(key, |_| ())?.is_some() {
        return Ok(());
    }
    for extent in versions::extents_in(txn, key, old.as_deref())? {
        references::refer(txn, Holder::File(ino), &extent)?;
        references::borrow(txn, ino, &extent)?;
    }
    // It was open when the snapshot was taken.
    if let (keys::INODE_TABLE, Some(value)) = (key[0], &old)
        && txn.decode::<Inode>(value)?.links == 0
    {
        txn.put(keys::orphan(ino), &())?;
    }
    set(txn, key, old)
}
