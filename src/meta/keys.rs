//! The key of every kind of record: a table byte, then big-endian numbers, so keys sort as they do.

use std::marker::PhantomData;
use std::ops::RangeInclusive;

use serde_bytes::ByteBuf;

use super::records::{
    Entry, Extent, FrameMap, Holders, Ino, Inode, Snapshot, SnapshotId, Span, Stripe, Time,
};
use crate::pool::DiskId;
use crate::stripe::StripeId;

pub(super) const INODE_TABLE: u8 = 2;
pub(crate) const ENTRY_TABLE: u8 = 3;
pub(super) const PAGE_TABLE: u8 = 4;
/// The tables that snapshots have. Their keys go on with an inode's number.
pub(super) const FILE_TABLES: RangeInclusive<u8> = 2..=5;
pub(super) const ATTRIBUTE_TABLE: u8 = 5;
const STRIPE_TABLE: u8 = 7;
const INLINE_TABLE: u8 = 8;
const JOB_TABLE: u8 = 9;
const VERSION_TABLE: u8 = 11;
const SHARER_TABLE: u8 = 14;
/// What follows the stripe in a key of that table.
pub(super) const BORROWER: u8 = 0;
const KEEPER: u8 = 1;

/// The key of a record of type `T`.
pub(crate) struct Key<T> {
    pub(super) bytes: Vec<u8>,
    /// How many leading bytes it shares with the records that a scan from it goes through.
    pub(super) group: usize,
    record: PhantomData<T>,
}

impl<T> Key<T> {
    /// Where a scan of the same group goes on, behind the record that it gave with this suffix.
    pub(crate) fn behind(&self, suffix: &[u8]) -> Key<T> {
        // No key goes on from another with a zero, which so is free to lead a version's number.
        grouped(
            self.bytes[0],
            &self.bytes[1..self.group],
            &[suffix, &[1]].concat(),
        )
    }

    /// A scan from here that goes on through the whole table.
    pub(crate) fn onward(self) -> Key<T> {
        Key { group: 1, ..self }
    }
}

impl<T> Clone for Key<T> {
    fn clone(&self) -> Key<T> {
        Key {
            bytes: self.bytes.clone(),
            ..*self
        }
    }
}

fn grouped<T>(table: u8, group: &[u8], suffix: &[u8]) -> Key<T> {
    Key {
        bytes: [&[table], group, suffix].concat(),
        group: 1 + group.len(),
        record: PhantomData,
    }
}

fn key<T>(table: u8, owner: Option<Ino>, suffix: &[u8]) -> Key<T> {
    match owner {
        Some(ino) => grouped(table, &ino.0.to_be_bytes(), suffix),
        None => grouped(table, &[], suffix),
    }
}

/// The inode whose record has this key, if it is of a table that snapshots have.
pub(super) fn owner(key: &[u8]) -> Option<Ino> {
    let (table, rest) = key.split_first()?;
    FILE_TABLES.contains(table).then(|| Ino(number(rest)))
}

/// The same key for another inode.
pub(super) fn with_owner(key: &[u8], ino: Ino) -> Vec<u8> {
    let rest = key.get(9..).unwrap_or_default();
    [&key[..1], &ino.0.to_be_bytes()[..], rest].concat()
}

/// A scan of a table that snapshots have, from an inode on, that decodes no value.
pub(super) fn records_from(table: u8, ino: Ino) -> Key<()> {
    key(table, None, &ino.0.to_be_bytes())
}

/// The number at the end of a key, from the suffix that a scan gives.
pub(crate) fn number(suffix: &[u8]) -> u64 {
    suffix.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

pub(super) fn snapshot_id(suffix: &[u8]) -> SnapshotId {
    SnapshotId(suffix.first_chunk().copied().map_or(0, u32::from_be_bytes))
}

pub(crate) fn next_ino() -> Key<Ino> {
    key(1, None, b"next inode")
}

/// When a scrub last read all of each disk in a store.
pub(crate) fn last_read() -> Key<Vec<(DiskId, Time)>> {
    key(1, None, b"last read")
}

/// When the last full scrub ended.
pub(crate) fn last_scrub() -> Key<Time> {
    key(1, None, b"last scrub")
}

/// Present from the moment that a loss of metadata is accepted until the rest is consistent again.
pub(crate) fn salvage_due() -> Key<()> {
    key(1, None, b"salvage due")
}

/// Present if a crash was followed by a clean stop without the key, which cannot skip inode numbers.
pub(crate) fn gap_due() -> Key<()> {
    key(1, None, b"gap due")
}

/// Whether an encrypted pool keeps the record in the clear, so that repairs need no key.
pub(super) fn is_public(key: &[u8]) -> bool {
    match key {
        [1, name @ ..] => matches!(
            name,
            b"last scrub" | b"last read" | b"salvage due" | b"gap due"
        ),
        _ => matches!(key, [STRIPE_TABLE | JOB_TABLE, ..]),
    }
}

/// The highest number that a snapshot has had.
pub(super) fn last_snapshot() -> Key<SnapshotId> {
    key(1, None, b"last snapshot")
}

/// Present from the moment that a rollback is ordered until the files are that snapshot's.
pub(super) fn rollback_due() -> Key<SnapshotId> {
    key(1, None, b"rollback due")
}

pub(crate) fn inode(ino: Ino) -> Key<Inode> {
    key(INODE_TABLE, None, &ino.0.to_be_bytes())
}

pub(crate) fn entries(directory: Ino, hash: u64) -> Key<Vec<Entry>> {
    key(ENTRY_TABLE, Some(directory), &hash.to_be_bytes())
}

pub(crate) fn extent_page(file: Ino, end: u64) -> Key<Vec<Extent>> {
    key(PAGE_TABLE, Some(file), &end.to_be_bytes())
}

/// Used only through [`super::attributes`], since an encrypted pool hides the name.
pub(super) fn attribute(ino: Ino, name: &[u8]) -> Key<Vec<u8>> {
    key(ATTRIBUTE_TABLE, Some(ino), name)
}

/// An inode with no name left, which is kept while someone may have it open.
pub(crate) fn orphan(ino: Ino) -> Key<()> {
    key(6, None, &ino.0.to_be_bytes())
}

/// Written only through [`super::Txn::put_stripe`], which keeps the tally.
pub(crate) fn stripe(id: StripeId) -> Key<Stripe> {
    key(STRIPE_TABLE, None, &id.0.to_be_bytes())
}

/// The bytes of a stripe that has no encoding.
pub(crate) fn inline_data(id: StripeId) -> Key<ByteBuf> {
    key(INLINE_TABLE, None, &id.0.to_be_bytes())
}

/// File data is kept in memory, since sled leaks the room of large values. It is a few MiB at most.
pub(super) fn is_resident(key: &[u8]) -> bool {
    key.first() == Some(&INLINE_TABLE)
}

/// A job's saved position. The record's type belongs to the jobs.
pub(crate) fn job<T>(kind: u8) -> Key<T> {
    key(JOB_TABLE, None, &[kind])
}

/// Written only through the [catalog](super::catalog).
pub(super) fn snapshot(id: SnapshotId) -> Key<Snapshot> {
    key(10, None, &id.0.to_be_bytes())
}

/// What a key held when a snapshot was taken, if it has changed since.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version {
    pub(super) key: Vec<u8>,
    /// The latest snapshot at the time of that change.
    pub snapshot: SnapshotId,
}

impl Version {
    pub(super) fn parse(suffix: &[u8]) -> Option<Version> {
        let (key, id) = suffix.split_last_chunk()?;
        Some(Version {
            key: key.strip_suffix(&[0])?.to_vec(),
            snapshot: SnapshotId(u32::from_be_bytes(*id)),
        })
    }

    pub(crate) fn ino(&self) -> Ino {
        owner(&self.key).unwrap_or_default()
    }

    fn suffix(&self) -> Vec<u8> {
        [&self.key[..], &[0], &self.snapshot.0.to_be_bytes()].concat()
    }
}

/// Its record is the key's whole value, if it had one. A scan goes through the key's later versions.
pub(super) fn version(key: &[u8], snapshot: SnapshotId) -> Key<Option<ByteBuf>> {
    grouped(
        VERSION_TABLE,
        &[key, &[0]].concat(),
        &snapshot.0.to_be_bytes(),
    )
}

/// A scan of the versions of the keys from `key` on that share its first `group` bytes.
pub(super) fn versions_from(key: &[u8], group: usize) -> Key<Option<ByteBuf>> {
    grouped(VERSION_TABLE, &key[..group], &key[group..])
}

/// Each version is listed under one snapshot, which must hand it on or drop it when it is deleted.
/// The record is the version's number.
pub(super) fn listing(snapshot: SnapshotId, key: &[u8]) -> Key<SnapshotId> {
    grouped(12, &snapshot.0.to_be_bytes(), key)
}

/// The range of a shared stripe that ends here.
pub(super) fn holders(stripe: StripeId, end: u64) -> Key<Span<Holders>> {
    grouped(13, &stripe.0.to_be_bytes(), &end.to_be_bytes())
}

/// A scan of all who name a stripe beyond its owners, which decodes no value.
pub(super) fn sharers(stripe: StripeId) -> Key<()> {
    grouped(SHARER_TABLE, &stripe.0.to_be_bytes(), &[])
}

/// The range of a file that ends here names the stripe, and is not among its owners.
pub(super) fn borrower(stripe: StripeId, file: Ino, end: u64) -> Key<Span<()>> {
    let group = [
        &stripe.0.to_be_bytes()[..],
        &[BORROWER],
        &file.0.to_be_bytes(),
    ];
    grouped(SHARER_TABLE, &group.concat(), &end.to_be_bytes())
}

/// This version names the stripe.
pub(super) fn keeper(stripe: StripeId, version: &Version) -> Key<()> {
    let group = [&stripe.0.to_be_bytes()[..], &[KEEPER]];
    grouped(SHARER_TABLE, &group.concat(), &version.suffix())
}

pub(crate) fn frame_map(id: StripeId) -> Key<FrameMap> {
    key(15, None, &id.0.to_be_bytes())
}

/// Present while the snapshot is held. Written only through the [catalog](super::catalog).
pub(super) fn hold(id: SnapshotId) -> Key<()> {
    key(16, None, &id.0.to_be_bytes())
}
