//! The commands for snapshots.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::commands::Watcher;
use super::protocol::{
    Freed, Holds, Interim, Reply, SnapshotList, SnapshotMount, SnapshotRequest, Taken,
};
use super::{Service, settings, snapshot_mounts};
use crate::error::{Result, fail};
use crate::jobs::{Kind, Options, Ticket};
use crate::meta::{Ino, SnapshotId};
use crate::pool::features;
use crate::snapshots::{Naming, SnapshotStatus, diff};
use crate::text;

pub(super) fn handle(
    service: &Service,
    request: &SnapshotRequest,
    watcher: Watcher,
) -> Result<Reply> {
    let (owners, snapshots) = (&service.owners, &service.owners.snapshots);
    let ids_of = |names: &[Vec<u8>]| -> Result<BTreeSet<SnapshotId>> {
        names.iter().map(|name| snapshots.id_of(name)).collect()
    };
    // What is still buffered may overwrite what a snapshot has.
    let settle = || {
        owners
            .content
            .check_writable()
            .map_or(Ok(()), |()| service.sync())
    };
    Ok(match request {
        SnapshotRequest::Create { name } => Reply::Taken(take(
            service,
            name.as_deref().map_or(Naming::Time, Naming::Given),
        )?),
        SnapshotRequest::List => {
            let _ = settle();
            Reply::Snapshots(SnapshotList {
                snapshots: list(service)?,
                snapshot_bytes: owners.store.usage().snapshot_bytes,
            })
        }
        SnapshotRequest::Predict { names } => {
            let (ids, _) = (ids_of(names)?, settle());
            Reply::Freed(Freed {
                freed_bytes: snapshots.freed_by_deleting(&ids)?,
            })
        }
        SnapshotRequest::Delete { names, waits } => {
            let (ids, _) = (ids_of(names)?, settle());
            let before = owners.room.sweeper.freed_bytes();
            let ticket = delete(service, &ids, true)?;
            if !waits {
                return owners.commits.commit().map(|()| Reply::Done);
            }
            service.await_job(Kind::Prune, &ticket, watcher)?;
            owners.ledger.measure();
            Reply::Freed(Freed {
                freed_bytes: owners.room.sweeper.freed_bytes() - before,
            })
        }
        SnapshotRequest::Diff { old, new } => {
            let (old, new) = (
                snapshots.id_of(old)?,
                new.as_ref().map(|it| snapshots.id_of(it)).transpose()?,
            );
            new.map_or_else(settle, |_| Ok(()))?;
            Reply::Difference(diff(&owners.store, &owners.tree, old, new, &mut |part| {
                watcher(Interim::Paths(part))
            })?)
        }
        SnapshotRequest::Hold { names } | SnapshotRequest::Release { names } => {
            let (ids, held) = (
                ids_of(names)?,
                matches!(request, SnapshotRequest::Hold { .. }),
            );
            let first = held && settings::enable(service, features::HOLDS)?;
            snapshots.set_held(&ids, held)?;
            let names = names.iter().map(|name| text::plain(name)).collect();
            Reply::Holds(Holds { names, held, first })
        }
        SnapshotRequest::Mount { name, point } => {
            let made = snapshot_mounts::mount(service, name, OsStr::from_bytes(point).as_ref())?;
            let (name, mountpoint) = (text::plain(name), text::path(&made.point));
            Reply::SnapshotMount(SnapshotMount { name, mountpoint }, made.identity())
        }
        SnapshotRequest::Unmount { identity } => service
            .snapshot_mounts
            .unmount(identity)
            .map(|()| Reply::Done)?,
        SnapshotRequest::Rollback { name } => {
            let id = snapshots.id_of(name)?;
            if service.mode.is_daemon || service.running.lock().is_some() {
                fail!(
                    "the pool is in use, and programs would keep what they have read; run `regenfs unmount {}`, \
                     or wait for the command that has it open",
                    service.file.argument()
                );
            }
            Reply::Taken(taken(service, &snapshots.roll_back(id)?, false))
        }
    })
}

/// The snapshots that are mounted, bind mounts included, or that a program has open or works in.
fn in_use(service: &Service) -> BTreeSet<SnapshotId> {
    let mut used = service.owners.fs.snapshots_open_now();
    used.extend(service.snapshot_mounts.all().iter().map(|it| it.id));
    if let Some(mount) = service.mount.get() {
        let folders = mount.attachment.mounted_folders().into_iter();
        let bound =
            folders.filter_map(|it| service.owners.tree.resolve(it.as_os_str().as_bytes()).ok());
        used.extend(
            bound
                .chain(mount.attachment.working_directories())
                .filter_map(Ino::snapshot),
        );
    }
    used
}

/// Those of them that are not held, and that nobody has used lately.
pub(super) fn unneeded(
    service: &Service,
    mut ids: BTreeSet<SnapshotId>,
) -> Result<BTreeSet<SnapshotId>> {
    service.owners.store.read(|txn| {
        ids.retain(|id| !txn.catalog().is_held(*id));
        Ok(())
    })?;
    if !ids.is_empty() {
        let (used, lately) = (in_use(service), service.owners.fs.snapshots_open_lately());
        ids.retain(|id| !used.contains(id) && !lately.contains(id));
    }
    Ok(ids)
}

fn list(service: &Service) -> Result<Vec<SnapshotStatus>> {
    let mut list = service.owners.snapshots.list()?;
    let (used, mounts) = (in_use(service), service.snapshot_mounts.all());
    for status in &mut list {
        status.in_use = status.id.is_some_and(|id| used.contains(&id));
        let own = mounts.iter().filter(|it| Some(it.id) == status.id);
        status.mountpoints = own
            .filter_map(|it| Some(text::path(&it.attachment.place()?)))
            .collect();
    }
    Ok(list)
}

fn taken(service: &Service, name: &[u8], first: bool) -> Taken {
    let (name, directory) = (
        text::plain(name),
        service.file.settings.snapshot_dir.as_bytes(),
    );
    Taken {
        path: format!("/{}/{name}", text::plain(directory)),
        name,
        first,
    }
}

pub(super) fn take(service: &Service, naming: Naming) -> Result<Taken> {
    let snapshots = &service.owners.snapshots;
    snapshots.check_takeable(match naming {
        Naming::Given(name) => Some(name),
        Naming::Time | Naming::Scheduled => None,
    })?;
    service.take_mapped_pages()?;
    let first = settings::enable(service, features::SNAPSHOTS)?;
    Ok(taken(service, &snapshots.take(naming)?, first))
}

pub(super) fn delete(
    service: &Service,
    ids: &BTreeSet<SnapshotId>,
    is_requested: bool,
) -> Result<Ticket> {
    service
        .snapshot_mounts
        .unless_mounted(ids, || service.owners.snapshots.delete(ids))?;
    service.jobs.start(
        Kind::Prune,
        Options {
            is_requested,
            ..Options::default()
        },
    )
}
