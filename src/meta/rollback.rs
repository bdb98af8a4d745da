//! Makes the files' records those of a snapshot again. It can start over at any point.
//!
//! All that differs is taken out before anything is put back, since an extent may be in another
//! of its file's records by now, and a file names each range once.
//!
//! Each record that it changes is stored twice more: the present value as a version, and the old one
//! as the present. So it is refused if that would not fit. If the room goes meanwhile, it *stalls*:
//! the files show the snapshot and take no change, while snapshots can be deleted and disks added.

use std::collections::BTreeSet;

use super::headroom::RESERVE_BYTES;
use super::history::{self, Moment};
use super::records::{Ino, Inode, SnapshotId};
use super::references::{self, Holder};
use super::{Store, Txn, catalog, keys, versions};
use crate::error::{Error, Result, fail};
use crate::stripe::StripeId;
use crate::text;

/// The most that a record takes in a run beyond its key and value: lengths, and encryption.
const RECORD_BYTES: usize = 44;
/// Each extent that enters or leaves a record changes about so many small ones, which say who shares its stripe.
const RECORDS_PER_EXTENT: usize = 3;
/// The key and the value of one of those.
const SHARER_BYTES: usize = 32;
/// A rollback goes on only with this much more than it must leave.
const STEP_BYTES: u64 = 1 << 20;

/// The keys of the inodes that are newer than the snapshot.
fn newer_keys(store: &Store, moment: Moment) -> impl Iterator<Item = Result<Vec<u8>>> {
    keys::FILE_TABLES
        .flat_map(move |table| store.walk_stored_keys(keys::records_from(table, moment.next_ino)))
}

/// The keys that a rollback goes through: those that have changed, and those of newer inodes.
/// What it changes is listed under the latest snapshot, which was taken for it.
fn differing_keys(store: &Store, moment: Moment) -> Result<impl Iterator<Item = Result<Vec<u8>>>> {
    let latest = store.read(|txn| Ok(txn.catalog().latest().map(|it| it.0)))?;
    Ok(versions::changed_keys(store, moment.id, latest)?.chain(newer_keys(store, moment)))
}

/// What changing one record adds to each copy of the metadata, and the stripes whose records change too.
fn cost(txn: &Txn, moment: Moment, key: &[u8]) -> Result<(usize, Vec<StripeId>)> {
    let (now, old) = (txn.stored(key, <[u8]>::to_vec)?, moment.get(txn, key)?);
    if now == old {
        return Ok((0, Vec::new()));
    }
    let [leaving, entering] = [&now, &old].map(|it| versions::extents_in(txn, key, it.as_deref()));
    let extents = [leaving?, entering?].concat();
    // The version, its listing, the delete and the old value.
    let mut bytes = 4 * (key.len() + RECORD_BYTES);
    bytes += [now, old].iter().flatten().map(Vec::len).sum::<usize>();
    bytes += extents.len() * RECORDS_PER_EXTENT * (SHARER_BYTES + RECORD_BYTES);
    let inode = keys::inode(owner(key)).bytes;
    if key != inode
        && let Some(own) = txn.stored(&inode, <[u8]>::to_vec)?
        && moment.get(txn, &inode)?.as_ref() == Some(&own)
    {
        bytes += own.len() + 2 * (inode.len() + RECORD_BYTES);
    }
    Ok((bytes, extents.iter().map(|it| it.stripe).collect()))
}

/// How much a rollback to this snapshot would add to each copy of the metadata.
pub(crate) fn growth(store: &Store, id: SnapshotId) -> Result<u64> {
    let moment = store.read(|txn| Ok(txn.catalog().get(id).map(|it| Moment::of(id, it))))?;
    let Some(moment) = moment else {
        return Ok(0);
    };
    let (mut bytes, mut stripes) = (0, BTreeSet::new());
    let mut add = |(own, more): (usize, Vec<StripeId>)| {
        bytes += own;
        stripes.extend(more);
    };
    for lister in store.read(|txn| Ok(txn.catalog().all_ids()))?.range(id..) {
        for record in store.walk_from(keys::listing(*lister, &[])) {
            let (key, number) = record?;
            // A key counts once, though each snapshot since may list a version of it.
            add(
                store.read(|txn| match history::first_version(txn, &key, id)? {
                    Some((first, _)) if first == number && moment.has(&key) => {
                        cost(txn, moment, &key)
                    }
                    _ => Ok((0, Vec::new())),
                })?,
            );
        }
    }
    for key in newer_keys(store, moment) {
        let key = key?;
        add(store.read(|txn| cost(txn, moment, &key))?);
    }
    for key in stripes.into_iter().map(|id| keys::stripe(id).bytes) {
        let stored = store.read(|txn| txn.stored(&key, <[u8]>::len))?;
        bytes += key.len() + stored.unwrap_or(0) + RECORD_BYTES;
    }
    Ok(bytes as u64)
}

/// Fails unless the rollback could be finished. `sweep` frees some of what deleted snapshots hold, and
/// says whether there was any.
pub(crate) fn check_room(
    store: &Store,
    id: SnapshotId,
    sweep: impl Fn() -> Result<bool>,
) -> Result<()> {
    let needed = growth(store, id)? + RESERVE_BYTES + STEP_BYTES;
    if store.make_headroom(needed, sweep)? {
        return Ok(());
    }
    Err(Error::NoSpace(format!(
        "this rollback needs {} for its records on each disk that holds them, and some have only {}; \
         delete another snapshot or files that are newer than all, or add disks",
        text::size(needed),
        text::size(store.headroom())
    )))
}

fn due(store: &Store) -> Result<Option<Moment>> {
    store.read(|txn| {
        let due = txn.catalog().rollback();
        Ok(due.and_then(|id| Some(Moment::of(id, txn.catalog().get(id)?))))
    })
}

/// Whether a rollback is all that keeps the files from changing. Jobs may run meanwhile, since it may
/// need them to make room.
pub(crate) fn is_pending(store: &Store) -> bool {
    matches!(
        (due(store), store.is_salvage_due()),
        (Ok(Some(_)), Ok(false))
    )
}

/// Why a rollback has stalled and what to do, if one has.
pub(crate) fn stall(store: &Store) -> Option<Error> {
    let is_stalled = is_pending(store) && store.headroom() < RESERVE_BYTES + STEP_BYTES;
    is_stalled.then(|| stalled(store))
}

pub(crate) fn check_not_stalled(store: &Store) -> Result<()> {
    stall(store).map_or(Ok(()), Err)
}

fn stalled(store: &Store) -> Error {
    let state = store.pool.state();
    Error::ReadOnly(format!(
        "a rollback has no room to finish, and until then the files show its result. A mounted pool goes on \
         with it whenever {} have {} free each; make room on the drives, delete other snapshots, or use \
         `regenfs disk add` and `regenfs rebalance`",
        text::count(state.active().count().min(state.tolerance + 2), "disk"),
        text::size(RESERVE_BYTES + STEP_BYTES)
    ))
}

/// Fails for the two snapshots that hold the files while a rollback is due: its target, and the one with
/// what it has yet to take out. What is stored as the present is a mixture of both.
pub(crate) fn check_deletable(txn: &Txn, id: SnapshotId) -> Result<()> {
    let catalog = txn.catalog();
    let needed = catalog.rollback().zip(catalog.latest());
    if let Some(snapshot) = catalog.get(id)
        && needed.is_some_and(|(target, (latest, _))| id == target || id == latest)
    {
        fail!(
            "the snapshot \"{}\" is needed by a rollback that is not finished; delete other snapshots, \
             make room on the drives or add disks, and delete it after that",
            text::plain(&snapshot.name)
        );
    }
    Ok(())
}

/// Does nothing unless a rollback is due. `rest` is called between transactions, and `sweep` is as
/// for [`check_room`].
pub(crate) fn finish(
    store: &Store,
    rest: impl Fn() -> Result<()>,
    sweep: impl Fn() -> Result<bool>,
) -> Result<()> {
    let Some(moment) = due(store)? else {
        return Ok(());
    };
    for change in [take_out, put_back] {
        for key in differing_keys(store, moment)? {
            let key = key?;
            if store.headroom() < RESERVE_BYTES
                && !store.make_headroom(RESERVE_BYTES + STEP_BYTES, &sweep)?
            {
                return Err(stalled(store));
            }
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
