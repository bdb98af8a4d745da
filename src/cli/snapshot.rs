//! `snapshot`: its requests, and their replies as text.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::args::Snapshot;
use super::output::{say, table};
use crate::daemon::control;
use crate::daemon::protocol::{
    Freed, Holds, Request, SnapshotList, SnapshotMount, SnapshotRequest, Taken,
};
use crate::daemon::snapshot_mounts::unmount_command;
use crate::error::{Context, Error, Result, fail};
use crate::fuse;
use crate::pool::{PoolFile, resolved};
use crate::snapshots::{Difference, SnapshotStatus};
use crate::text::{self, size};

/// The pool, what to ask of it, and whether to print JSON.
pub(super) fn request(command: Snapshot) -> Result<(PathBuf, Request, bool)> {
    let bytes = OsString::into_vec;
    let (pool, request, format) = match command {
        Snapshot::Create { pool, name, format } => {
            let name = name.map(bytes);
            name.as_deref()
                .map_or(Ok(()), text::check_name)
                .map_err(Error::Usage)?;
            (pool, SnapshotRequest::Create { name }, format)
        }
        Snapshot::List { pool, format } => (pool, SnapshotRequest::List, format),
        Snapshot::Delete {
            pool,
            names,
            dry_run,
            long,
        } => {
            let (names, waits) = (names.into_iter().map(bytes).collect(), !long.no_wait);
            let request = match dry_run {
                true => SnapshotRequest::Predict { names },
                false => SnapshotRequest::Delete { names, waits },
            };
            (pool, request, long.format)
        }
        Snapshot::Diff {
            pool,
            old,
            new,
            format,
        } => (
            pool,
            SnapshotRequest::Diff {
                old: bytes(old),
                new: new.map(bytes),
            },
            format,
        ),
        Snapshot::Mount {
            pool,
            name,
            dir,
            format,
        } => {
            let point = std::path::absolute(dir).context(|| "the mount point is not a path")?;
            (
                pool,
                SnapshotRequest::Mount {
                    name: bytes(name),
                    point: bytes(point.into()),
                },
                format,
            )
        }
        Snapshot::Hold(args) => {
            let names = args.names.into_iter().map(bytes).collect();
            (args.pool, SnapshotRequest::Hold { names }, args.format)
        }
        Snapshot::Release(args) => {
            let names = args.names.into_iter().map(bytes).collect();
            (args.pool, SnapshotRequest::Release { names }, args.format)
        }
        Snapshot::Rollback { pool, name, format } => (
            pool,
            SnapshotRequest::Rollback { name: bytes(name) },
            format,
        ),
    };
    Ok((pool, Request::Snapshot(request), format.json))
}

pub(super) fn taken(taken: &Taken, request: &Request, file: &PoolFile) {
    if matches!(request, Request::Snapshot(SnapshotRequest::Rollback { .. })) {
        say!(
            "Rolled back. The files as they were until now are in {}.",
            taken.path
        );
        say!(
            "To undo it: regenfs snapshot rollback {} {}",
            file.argument(),
            taken.name
        );
    } else {
        say!(
            "Took the snapshot {}. Its files are in {}.",
            taken.name,
            taken.path
        );
    }
    if taken.first {
        say!("From now on, releases without the feature \"snapshots\" refuse this pool.");
    }
}

pub(super) fn holds(holds: &Holds) {
    let names = holds.names.join(", ");
    match holds.held {
        true => say!("Held until `regenfs snapshot release`: {names}"),
        false => say!("No longer held: {names}"),
    }
    if holds.first {
        say!("From now on, releases without the feature \"holds\" refuse this pool.");
    }
}

/// The daemon mounts in its own namespace. A backup that saw an empty directory instead would take
/// all files for deleted.
pub(super) fn check_visible(file: &PoolFile, request: &Request, identity: &str) -> Result<()> {
    if let Request::Snapshot(SnapshotRequest::Mount { point, .. }) = request
        && let point = resolved(OsStr::from_bytes(point).as_ref())
        && !fuse::is_mounted_at(identity, &point)
    {
        let identity = identity.to_owned();
        control::insist(
            file,
            &Request::Snapshot(SnapshotRequest::Unmount { identity }),
        )?;
        fail!(
            "what the daemon mounts on {} does not show here, so nothing is mounted; run this in the \
             daemon's mount namespace, or in one that gets its mounts",
            text::path(&point)
        );
    }
    Ok(())
}

pub(super) fn mounted(SnapshotMount { name, mountpoint }: &SnapshotMount) {
    say!(
        "The snapshot {name} is on {mountpoint}. To end that: {}",
        unmount_command(mountpoint)
    );
}

fn kept_by(snapshot: &SnapshotStatus) -> String {
    let mut reasons: Vec<String> = snapshot
        .held
        .then(|| "held".to_owned())
        .into_iter()
        .collect();
    if !snapshot.mountpoints.is_empty() {
        reasons.push(format!("mounted on {}", snapshot.mountpoints.join(" and ")));
    } else if snapshot.in_use {
        reasons.push("in use".to_owned());
    }
    reasons.join(", ")
}

pub(super) fn list(list: &SnapshotList, file: &PoolFile) {
    if list.snapshots.is_empty() {
        return say!("No snapshots.");
    }
    let row = |it: &SnapshotStatus| {
        vec![
            it.name.clone(),
            text::date(it.created),
            size(it.unique_bytes),
            if it.scheduled { "schedule" } else { "command" }.to_owned(),
            kept_by(it),
        ]
    };
    table(
        &["SNAPSHOT", "TAKEN", ">HOLDS ALONE", "BY", "STATE"],
        list.snapshots.iter().map(row),
    );
    say!(
        "\nTogether they hold {} that no file has any more. What deleting some would free:\n  regenfs snapshot delete {} --dry-run NAME...",
        size(list.snapshot_bytes),
        file.argument()
    );
}

pub(super) fn freed(freed: &Freed, request: &Request) {
    match request.changes_pool() {
        true => say!("Deleted, which freed {}.", size(freed.freed_bytes)),
        false => say!(
            "That would free {}. Nothing was changed.",
            size(freed.freed_bytes)
        ),
    }
}

pub(super) fn difference(
    Difference {
        added,
        removed,
        changed,
    }: &Difference,
) {
    let marked = [('-', removed), ('+', added), ('M', changed)];
    let lines = marked
        .iter()
        .flat_map(|(mark, paths)| paths.iter().map(move |path| (path, mark)));
    let mut lines: Vec<(&String, &char)> = lines.collect();
    lines.sort_by_key(|(path, _)| *path);
    lines.iter().for_each(|(path, mark)| say!("{mark} {path}"));
}
