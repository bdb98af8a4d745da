//! The key of every kind of record: a table byte, then big-endian numbers, so keys sort as they do.

use std::marker::PhantomData;

use serde_bytes::ByteBuf;

use super::records::{Entry, Extent, Ino, Inode, Stripe, Time};
use crate::stripe::StripeId;

const INLINE_TABLE: u8 = 8;

/// The key of a record of type `T`.
pub(crate) struct Key<T> {
    pub(super) bytes: Vec<u8>,
    /// How many leading bytes it shares with the records that a scan from it goes through.
    pub(super) group: usize,
    record: PhantomData<T>,
}

fn key<T>(table: u8, owner: Option<Ino>, suffix: &[u8]) -> Key<T> {
    let mut bytes = Vec::with_capacity(9 + suffix.len());
    bytes.push(table);
    bytes.extend(owner.iter().flat_map(|ino| ino.0.to_be_bytes()));
    let group = bytes.len();
    bytes.extend(suffix);
    Key {
        bytes,
        group,
        record: PhantomData,
    }
}

/// The number at the end of a key, from the suffix that a scan gives.
pub(crate) fn number(suffix: &[u8]) -> u64 {
    suffix.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

pub(crate) fn next_ino() -> Key<Ino> {
    key(1, None, b"next inode")
}

/// When the last full scrub ended.
pub(crate) fn last_scrub() -> Key<Time> {
    key(1, None, b"last scrub")
}

/// Present from the moment that a loss of metadata is accepted until the rest is consistent again.
pub(crate) fn salvage_due() -> Key<()> {
    key(1, None, b"salvage due")
}

pub(crate) fn inode(ino: Ino) -> Key<Inode> {
    key(2, None, &ino.0.to_be_bytes())
}

pub(crate) fn entries(directory: Ino, hash: u64) -> Key<Vec<Entry>> {
    key(3, Some(directory), &hash.to_be_bytes())
}

pub(crate) fn extent_page(file: Ino, end: u64) -> Key<Vec<Extent>> {
    key(4, Some(file), &end.to_be_bytes())
}

pub(crate) fn attribute(ino: Ino, name: &[u8]) -> Key<Vec<u8>> {
    key(5, Some(ino), name)
}

/// An inode with no name left, which is kept while someone may have it open.
pub(crate) fn orphan(ino: Ino) -> Key<()> {
    key(6, None, &ino.0.to_be_bytes())
}

/// Written only through [`super::Txn::put_stripe`], which keeps the tally.
pub(crate) fn stripe(id: StripeId) -> Key<Stripe> {
    key(7, None, &id.0.to_be_bytes())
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
    key(9, None, &[kind])
}
