//! Knows a disk that has lost its label by the shards on it, so that those are not thrown away.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use crate::disk::{CHECKPOINT, Drive, JOURNAL, LOCK, Lane, is_own_name};
use crate::error::{Result, fail};
use crate::owners::Owners;
use crate::pool::{Attendance, DiskId, DiskState};
use crate::stripe::ShardFile;
use crate::text;

/// The drive at a path, if what it holds is this missing disk, but for the label.
pub(super) fn recognize(
    owners: &Owners,
    disk: &Attendance,
    path: &Path,
) -> Result<Option<Arc<Drive>>> {
    let id = disk.member.id;
    let Some(drive) = owners
        .pool
        .unlabelled(path)
        .filter(|_| disk.state == DiskState::Missing)
    else {
        return Ok(None);
    };
    // Shards that were moved or deleted while it was away may name other disks, or none.
    let (mut files, mut votes) = (0, BTreeMap::<DiskId, u64>::new());
    ShardFile::list(id, &drive, |found| {
        files += found.len();
        found.iter().try_for_each(|file| {
            let encoding = owners
                .store
                .read(|txn| txn.stripe(file.stripe))?
                .and_then(|it| it.encoding);
            if let Some(place) = encoding.and_then(|it| file.place_in(&it)) {
                *votes.entry(place).or_default() += 1;
            }
            Ok(())
        })
    })?;
    let is_the_disk = match votes
        .iter()
        .max_by_key(|(place, count)| (**count, **place == id))
    {
        Some((other, _)) if *other != id => fail!(
            "{} holds the shards of disk {other}, not of disk {id}; name that one, or give an empty directory",
            text::path(path)
        ),
        Some(_) => true,
        None => files == 0 && disk.path == path && has_only_our_metadata(owners, &drive),
    };
    Ok(is_the_disk.then_some(drive))
}

/// What the next epoch deletes there must be ours: it is nothing, or lies beside a run that the state names.
fn has_only_our_metadata(owners: &Owners, drive: &Arc<Drive>) -> bool {
    let look = drive.submit(Lane::Read, |disk, _| {
        Ok([disk.list(".")?, disk.list(JOURNAL)?, disk.list(CHECKPOINT)?])
    });
    let Ok([names, journals, parts]) = look.wait() else {
        return false;
    };
    let is_ours = |part: &String| {
        owners
            .pool
            .state()
            .runs
            .iter()
            .any(|run| part.starts_with(&format!("{:016x}.", run.id)))
    };
    names.iter().any(|name| name == LOCK)
        && names.iter().all(|name| is_own_name(name))
        && (parts.iter().any(is_ours) || (parts.is_empty() && journals.is_empty()))
}
