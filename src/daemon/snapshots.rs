//! The commands for snapshots.

use std::collections::BTreeSet;

use super::commands::Watcher;
use super::protocol::{Freed, Reply, SnapshotList, SnapshotRequest, Taken};
use super::{Service, settings};
use crate::error::{Result, fail};
use crate::jobs::{Kind, Options, Ticket};
use crate::meta::SnapshotId;
use crate::pool::features;
use crate::snapshots::{Naming, diff};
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
                snapshots: snapshots.list()?,
                snapshot_bytes: owners.store.usage().snapshot_bytes,
            })
        }
        SnapshotRequest::Predict { names } => {
            let (ids, _) = (ids_of(names)?, settle());
            Reply::Freed(Freed {
                freed_bytes: snapshots.held_by(&ids)?,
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
            Reply::Difference(diff(&owners.store, &owners.tree, old, new)?)
        }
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
    service.owners.snapshots.delete(ids)?;
    service.jobs.start(
        Kind::Prune,
        Options {
            is_requested,
            ..Options::default()
        },
    )
}
