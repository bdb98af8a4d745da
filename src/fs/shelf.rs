//! The directory of snapshots. It has no records, and the root has it without listing it.

use super::{Listed, directory};
use crate::error::Result;
use crate::meta::{Body, Entry, Ino, Inode, SnapshotId, Txn};

/// Those of `.` and `..` come first.
const COOKIES_BEFORE: u64 = 2;

pub(super) fn inode(txn: &Txn) -> Result<Inode> {
    let (root, catalog) = (super::inode(txn, Ino::ROOT)?, txn.catalog());
    let time = catalog.latest().map_or(root.born, |(_, it)| it.created);
    let body = Body::Directory { parent: Ino::ROOT };
    Ok(Inode {
        links: 2 + catalog.count() as u32,
        size: catalog.count() as u64,
        ..directory::blank(libc::S_IFDIR | 0o555, root.uid, root.gid, body, time)
    })
}

pub(super) fn find(txn: &Txn, name: &[u8]) -> Option<Ino> {
    txn.catalog().named(name).map(|id| Ino::ROOT.at(Some(id)))
}

/// Its own entry in the root, whose cookie lies before those of all stored names.
pub(super) fn entry(name: &[u8]) -> Listed {
    Listed {
        cookie: COOKIES_BEFORE + 1,
        entry: Entry {
            name: name.to_vec(),
            ino: Ino::SNAPSHOTS,
            kind: libc::S_IFDIR,
            slot: 0,
        },
    }
}

pub(super) fn list(txn: &Txn, after: u64, most: usize) -> Vec<Listed> {
    let first = after.saturating_sub(COOKIES_BEFORE).saturating_add(1);
    let snapshots = txn
        .catalog()
        .within(SnapshotId(first.try_into().unwrap_or(u32::MAX))..);
    let listed = snapshots.take(most.max(1)).map(|(id, snapshot)| Listed {
        cookie: COOKIES_BEFORE + u64::from(id.0),
        entry: Entry {
            name: snapshot.name.clone(),
            ino: Ino::ROOT.at(Some(id)),
            kind: libc::S_IFDIR,
            slot: 0,
        },
    });
    listed.collect()
}
