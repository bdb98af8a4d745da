//! Former versions of files' records, and reading the records as a snapshot has them.
//!
//! The first change to a record after a snapshot saves its value as a *version*, numbered as that
//! snapshot. A snapshot sees a key's first version from its own number on, or else the present value.

use std::iter::Peekable;

use serde_bytes::ByteBuf;

use super::changes::{self, Change, Source};
use super::keys::{self, Version};
use super::records::{Ino, Snapshot, SnapshotId};
use super::{Txn, versions};
use crate::error::{Errno, Result};

/// Stepping over this many versions costs as much as seeking.
const STEPS_PER_SEEK: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub id: SnapshotId,
    pub next_ino: Ino,
}

/// The snapshot that a key is to be read in, if any, and the key as it is stored.
pub(super) fn moment_of(txn: &Txn, key: &[u8]) -> Result<Option<(Moment, Vec<u8>)>> {
    let Some(ino) = keys::owner(key) else {
        return Ok(None);
    };
    let Some(id) = txn.snapshot_of(ino).or(txn.catalog().rollback()) else {
        return Ok(None);
    };
    let moment = Moment::of(id, txn.catalog().get(id).ok_or(Errno::STALE)?);
    Ok(Some((moment, keys::with_owner(key, ino.plain()))))
}

/// The number and value of the key's first version from this number on.
pub(super) fn first_version(
    txn: &Txn,
    key: &[u8],
    from: SnapshotId,
) -> Result<Option<(SnapshotId, Option<Vec<u8>>)>> {
    let key = keys::version(key, from);
    let found = if txn.catalog().last_id() == Some(from) {
        txn.get(&key)?.map(|value| (from, value))
    } else {
        let first = txn.scan(key).next().transpose()?;
        first.map(|(id, value)| (keys::snapshot_id(&id), value))
    };
    Ok(found.map(|(id, value)| (id, value.map(ByteBuf::into_vec))))
}

/// The snapshot for which a change to this key must first save a version.
fn needing_version(txn: &Txn, key: &[u8], ino: Ino) -> Result<Option<SnapshotId>> {
    match txn.catalog().latest() {
        Some((id, latest)) if ino < latest.next_ino => {
            Ok(first_version(txn, key, id)?.is_none().then_some(id))
        }
        _ => Ok(None),
    }
}

pub(super) fn preserve(txn: &mut Txn, key: &[u8]) -> Result<()> {
    let Some(ino) = keys::owner(key) else {
        return Ok(());
    };
    txn.check_present(ino)?;
    if !txn.amends_snapshots
        && let Some(snapshot) = needing_version(txn, key, ino)?
    {
        let (value, key) = (txn.stored(key, <[u8]>::to_vec)?, key.to_vec());
        versions::add(txn, &Version { key, snapshot }, value)?;
    }
    Ok(())
}

/// Whether a change to the inode would save a version of it.
pub(crate) fn is_unchanged_since_snapshot(txn: &Txn, ino: Ino) -> Result<bool> {
    Ok(needing_version(txn, &keys::inode(ino).bytes, ino)?.is_some())
}

/// Whether some snapshot may have another record of the inode than the present one. Its own
/// record changes with each of the others.
pub(crate) fn has_versions(txn: &Txn, ino: Ino) -> Result<bool> {
    Ok(txn.catalog().last_id().is_some()
        && first_version(txn, &keys::inode(ino).bytes, SnapshotId(0))?.is_some())
}

impl Moment {
    pub(super) fn of(id: SnapshotId, snapshot: &Snapshot) -> Moment {
        Moment {
            id,
            next_ino: snapshot.next_ino,
        }
    }

    pub(super) fn has(self, key: &[u8]) -> bool {
        keys::owner(key).is_some_and(|ino| ino < self.next_ino)
    }

    pub(super) fn get(self, txn: &Txn, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if !self.has(key) {
            return Ok(None);
        }
        match first_version(txn, key, self.id)? {
            Some((_, value)) => Ok(value),
            None => txn.stored(key, <[u8]>::to_vec),
        }
    }

    /// Each key that it meets, with no value if the snapshot lacks it.
    pub(super) fn scan<'a>(self, txn: &'a Txn, from: &[u8], group: usize) -> Source<'a> {
        let mut scan = Scan {
            txn,
            moment: self,
            present: txn.stored_from(from, group).peekable(),
            versions: versions_from(txn, &keys::versions_from(from, group).bytes, group),
            group,
        };
        let all = std::iter::from_fn(move || scan.next().transpose());
        let own = all.take_while(move |found| !matches!(found, Ok((key, _)) if !self.has(key)));
        Box::new(changes::until_error(own))
    }
}

fn versions_from<'a>(txn: &'a Txn, from: &[u8], group: usize) -> Peekable<Source<'a>> {
    let stored: Source = Box::new(changes::live(txn.stored_from(from, 1 + group)));
    stored.peekable()
}

struct Scan<'a> {
    txn: &'a Txn<'a>,
    moment: Moment,
    present: Peekable<Source<'a>>,
    versions: Peekable<Source<'a>>,
    group: usize,
}

fn head<'a>(source: &'a mut Peekable<Source>) -> Result<Option<&'a [u8]>> {
    if let Some(Err(error)) = source.next_if(Result::is_err) {
        return Err(error);
    }
    Ok(source
        .peek()
        .into_iter()
        .flatten()
        .next()
        .map(|(key, _)| &key[..]))
}

impl Scan<'_> {
    fn next_version(&mut self) -> Result<Option<Version>> {
        let parse = |key: &[u8]| Version::parse(&key[1..]).ok_or_else(|| self.txn.garbled());
        head(&mut self.versions)?.map(parse).transpose()
    }

    fn skip_to(&mut self, target: &[u8]) -> Result<()> {
        for _ in 0..STEPS_PER_SEEK {
            if head(&mut self.versions)?.is_none_or(|key| key >= target) {
                return Ok(());
            }
            self.versions.next();
        }
        self.versions = versions_from(self.txn, target, self.group);
        Ok(())
    }

    fn next(&mut self) -> Result<Option<Change>> {
        let saved = self.next_version()?.map(|version| version.key);
        let present = head(&mut self.present)?;
        let Some(key) = saved.filter(|key| present.is_none_or(|present| **key <= *present)) else {
            return self.present.next().transpose();
        };
        let is_same = |found: &Result<Change>| found.as_ref().is_ok_and(|it| it.0 == key);
        let mut value = self
            .present
            .next_if(is_same)
            .transpose()?
            .and_then(|it| it.1);
        self.skip_to(&keys::version(&key, self.moment.id).bytes)?;
        if self.next_version()?.is_some_and(|it| it.key == key)
            && let Some((_, Some(record))) = self.versions.next().transpose()?
        {
            value = self
                .txn
                .decode::<Option<ByteBuf>>(&record)?
                .map(ByteBuf::into_vec);
            self.skip_to(&keys::version(&key, SnapshotId(u32::MAX)).bytes)?;
        }
        Ok(Some((key, value)))
    }
}
