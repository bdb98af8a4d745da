//! The life of a [version](super::history): it is added with all its references, may have its
//! extents moved, and is handed to an older snapshot or dropped when its own is deleted.

use std::collections::BTreeSet;

use serde_bytes::ByteBuf;

use super::keys::{self, Key, Version};
use super::records::{Body, Entry, Extent, Ino, Inode, SnapshotId};
use super::references::{self, Holder};
use super::{Store, Txn, catalog, history, txn};
use crate::disk::afford;
use crate::error::Result;
use crate::stripe::StripeId;

/// One step of a sweep ends after about this many records and extents.
const SWEEP_WORK: usize = 256;
/// About what each of the small records takes that go with a version.
const RECORD_BYTES: usize = 32;
/// Each batch takes some 20 MiB, and may cost a search through all names.
const CHANGED_PER_BATCH: usize = 1 << 19;

/// The extents in the value of any key.
pub(super) fn extents_in(txn: &Txn, key: &[u8], value: Option<&[u8]>) -> Result<Vec<Extent>> {
    Ok(match (key.first(), value) {
        (Some(&keys::PAGE_TABLE), Some(value)) => txn.decode(value)?,
        (Some(&keys::INODE_TABLE), Some(value)) => match txn.decode::<Inode>(value)?.body {
            Body::File(map) => map.tail,
            _ => Vec::new(),
        },
        _ => Vec::new(),
    })
}

fn key_of(version: &Version) -> Key<Option<ByteBuf>> {
    keys::version(&version.key, version.snapshot)
}

fn value_of(txn: &Txn, version: &Version) -> Result<Option<Vec<u8>>> {
    Ok(txn.get(&key_of(version))?.flatten().map(ByteBuf::into_vec))
}

pub(crate) fn extents_of(txn: &Txn, version: &Version) -> Result<Vec<Extent>> {
    extents_in(txn, &version.key, value_of(txn, version)?.as_deref())
}

fn stripes_of(extents: &[Extent]) -> BTreeSet<StripeId> {
    extents.iter().map(|extent| extent.stripe).collect()
}

/// Counts the extents that a version gains, and then releases those that it loses.
fn exchange(txn: &mut Txn, version: &Version, old: &[Extent], new: &[Extent]) -> Result<()> {
    for extent in new.iter().filter(|it| !old.contains(it)) {
        references::refer(txn, Holder::Version, extent)?;
    }
    for extent in old.iter().filter(|it| !new.contains(it)) {
        references::release(txn, Holder::Version, extent)?;
    }
    let (old, new) = (stripes_of(old), stripes_of(new));
    for stripe in new.difference(&old) {
        txn.put(keys::keeper(*stripe, version), &())?;
    }
    old.difference(&new)
        .try_for_each(|stripe| txn.delete(keys::keeper(*stripe, version)))
}

pub(super) fn add(txn: &mut Txn, version: &Version, value: Option<Vec<u8>>) -> Result<()> {
    let extents = extents_in(txn, &version.key, value.as_deref())?;
    exchange(txn, version, &[], &extents)?;
    let own_bytes = 2 * version.key.len() + value.as_ref().map_or(0, Vec::len);
    txn.preserved_bytes += (own_bytes + RECORD_BYTES * (1 + 2 * extents.len())) as u64;
    txn.put(key_of(version), &value.map(ByteBuf::from))?;
    txn.put(
        keys::listing(version.snapshot, &version.key),
        &version.snapshot,
    )
}

/// Replaces each of a version's extents by some that hold the same bytes.
pub(crate) fn move_extents(
    txn: &mut Txn,
    version: &Version,
    parts_of: impl Fn(&Extent) -> Vec<Extent>,
) -> Result<()> {
    let Some(value) = value_of(txn, version)? else {
        return Ok(());
    };
    let old = extents_in(txn, &version.key, Some(&value))?;
    let mut new: Vec<Extent> = old.iter().flat_map(parts_of).collect();
    if new == old {
        return Ok(());
    }
    new.dedup_by(|next, kept| kept.absorb(next));
    exchange(txn, version, &old, &new)?;
    let value = if version.key[0] == keys::PAGE_TABLE {
        txn::encode(&new)
    } else {
        let mut inode: Inode = txn.decode(&value)?;
        if let Body::File(map) = &mut inode.body {
            map.tail = new;
        }
        txn::encode(&inode)
    };
    txn.put(key_of(version), &Some(ByteBuf::from(value)))
}

/// Hands on or drops some of the versions that a deleted snapshot lists, from this key on. Returns
/// their keys. If there are none, the snapshot's own record goes.
pub(crate) fn sweep(txn: &mut Txn, id: SnapshotId, from: &[u8]) -> Result<Vec<Vec<u8>>> {
    let listed = txn.scan(keys::listing(id, from)).take(SWEEP_WORK / 4);
    let listed: Vec<(Vec<u8>, SnapshotId)> = listed.collect::<Result<_>>()?;
    let (heir, mut work, mut swept) = (txn.catalog().within(..id).next_back(), 0, Vec::new());
    for (key, snapshot) in listed {
        let version = Version { key, snapshot };
        let (key, ino) = (&version.key, version.ino());
        txn.delete(keys::listing(id, key))?;
        match heir.filter(|(_, heir)| ino < heir.next_ino) {
            Some((heir, _))
                if history::first_version(txn, key, heir)?.is_some_and(|it| it.0 == snapshot) =>
            {
                txn.put(keys::listing(heir, key), &snapshot)?;
            }
            _ => {
                let extents = extents_of(txn, &version)?;
                exchange(txn, &version, &extents, &[])?;
                txn.delete(key_of(&version))?;
                work += extents.len();
            }
        }
        swept.push(version.key);
        if work >= SWEEP_WORK {
            break;
        }
    }
    if swept.is_empty() {
        catalog::set_snapshot(txn, id, None)?;
    }
    Ok(swept)
}

/// The keys whose versions a snapshot lists.
pub(crate) fn listed(store: &Store, id: SnapshotId) -> impl Iterator<Item = Result<Vec<u8>>> {
    store.walk_from(keys::listing(id, &[])).map(|it| Ok(it?.0))
}

/// The keys that changed after one snapshot was taken, and before another was or else until now.
/// Some come more than once.
pub(super) fn changed_keys(
    store: &Store,
    from: SnapshotId,
    until: Option<SnapshotId>,
) -> Result<impl Iterator<Item = Result<Vec<u8>>>> {
    let mut ids = store.read(|txn| Ok(txn.catalog().all_ids()))?;
    ids.retain(|id| *id >= from && until.is_none_or(|until| *id < until));
    // Newest first, so that none is missed which a sweep hands on meanwhile.
    Ok(ids.into_iter().rev().flat_map(|id| listed(store, id)))
}

/// What may differ between two moments, among the inodes that the earlier one has.
#[derive(Default)]
pub(crate) struct Changed {
    pub inodes: BTreeSet<Ino>,
    /// Each a directory and the hash of some names.
    pub entries: BTreeSet<(Ino, u64)>,
}

/// In batches of a bounded size. What changed between several snapshots may be in more than one.
pub(crate) fn changed(
    store: &Store,
    from: SnapshotId,
    until: Option<SnapshotId>,
) -> Result<impl Iterator<Item = Result<Changed>>> {
    let mut keys = changed_keys(store, from, until)?.fuse();
    let mut next_batch = move || {
        let mut changed = Changed::default();
        while changed.inodes.len() + changed.entries.len() < afford(CHANGED_PER_BATCH)
            && let Some(key) = keys.next().transpose()?
        {
            let (ino, rest) = (keys::owner(&key).unwrap_or_default(), key.get(9..));
            match key.first() {
                Some(&keys::ENTRY_TABLE) => {
                    changed.entries.insert((ino, rest.map_or(0, keys::number)))
                }
                _ => changed.inodes.insert(ino),
            };
        }
        Ok(Some(changed).filter(|it| it.inodes.len() + it.entries.len() > 0))
    };
    Ok(std::iter::from_fn(move || next_batch().transpose()))
}

/// The versions of the keys that begin so, in the order of their keys and then of their numbers.
pub(super) fn walk(
    store: &Store,
    prefix: &[u8],
) -> impl Iterator<Item = Result<(Version, Option<ByteBuf>)>> {
    let versions = store.walk_from(keys::versions_from(prefix, prefix.len()));
    versions.filter_map(move |record| {
        let parse = |(suffix, value): (Vec<u8>, Option<ByteBuf>)| {
            Some((Version::parse(&[prefix, &suffix].concat())?, value))
        };
        record.map(parse).transpose()
    })
}

/// The versions of all inodes, in that order.
pub(crate) fn of_inodes(store: &Store) -> impl Iterator<Item = Result<Version>> {
    walk(store, &[keys::INODE_TABLE]).map(|it| Ok(it?.0))
}

/// The versions that may have extents, in that order.
pub(crate) fn with_extents(store: &Store) -> impl Iterator<Item = Result<Version>> {
    of_inodes(store).chain(walk(store, &[keys::PAGE_TABLE]).map(|it| Ok(it?.0)))
}

/// Shows `visit` each name that some version has, with its directory and its hash.
pub(crate) fn each_entry(store: &Store, mut visit: impl FnMut(Ino, u64, &Entry)) -> Result<()> {
    for record in walk(store, &[keys::ENTRY_TABLE]) {
        if let (version, Some(value)) = record? {
            let hash = version.key.get(9..).map_or(0, keys::number);
            let entries: Vec<Entry> = store.read(|txn| txn.decode(&value))?;
            entries.iter().for_each(|it| visit(version.ino(), hash, it));
        }
    }
    Ok(())
}

/// The snapshots that see a version, given the one that a walk had before it.
pub(crate) fn seen_by<'a>(
    txn: &Txn<'a>,
    version: &Version,
    before: Option<&Version>,
) -> impl Iterator<Item = SnapshotId> + use<'a> {
    let before = before.filter(|it| it.key == version.key);
    let (after, ino) = (before.map(|it| it.snapshot), version.ino());
    let newest_first = txn.catalog().within(..=version.snapshot).rev();
    newest_first
        .take_while(move |(id, snapshot)| Some(*id) > after && ino < snapshot.next_ino)
        .map(|(id, _)| id)
}
