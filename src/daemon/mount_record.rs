//! Which mounts are this pool's. The kernel shows only a name, which other pools may have too.
//!
//! A line for each mount holds its identity and, until the daemon has stopped cleanly, the daemon's
//! process id. The pool's own mount comes before those of its snapshots. Where the record is lost or
//! could not be written, the name has to do.

use std::fs;
use std::path::PathBuf;

use crate::disk::Remains;
use crate::error::Result;
use crate::fuse;
use crate::pool::PoolFile;

fn path(file: &PoolFile) -> PathBuf {
    file.state_folder().join("mount")
}

fn identities(record: &str) -> impl DoubleEndedIterator<Item = &str> {
    record.lines().filter_map(|line| line.split(' ').next())
}

pub(crate) fn write(file: &PoolFile, lines: &[String]) {
    let written = crate::disk::make_private_folder(&file.state_folder())
        .and_then(|()| fs::write(path(file), lines.join("\n")));
    if written.is_err() {
        // An empty one would say that there is no mount.
        let _ = fs::remove_file(path(file));
    }
}

/// Replaces the lines of the snapshots' mounts.
pub(super) fn write_snapshots(file: &PoolFile, identities: impl Iterator<Item = String>) {
    let record = fs::read_to_string(path(file)).unwrap_or_default();
    let mut lines: Vec<String> = record.lines().map(str::to_owned).collect();
    if let Some(own) = lines.iter().position(|line| line.contains(' ')) {
        lines.truncate(own + 1);
        lines.extend(identities.map(live_line));
        write(file, &lines);
    }
}

/// The line of a mount that this process serves.
pub(super) fn live_line(identity: String) -> String {
    format!("{identity} {}", std::process::id())
}

/// Call it before mounting, so that a kill leaves no record that lacks the new mount. Returns the
/// lines of the mounts that still lie dead.
pub(super) fn take(file: &PoolFile) -> Vec<String> {
    let record = fs::read_to_string(path(file)).unwrap_or_default();
    let _ = fs::remove_file(path(file));
    identities(&record)
        .filter(|identity| fuse::dead_mount(&file.name(), identity).is_some())
        .map(str::to_owned)
        .collect()
}

/// Where a daemon of this pool died and left its mount, if one did. Callers that still wait for
/// its remains are freed.
pub(crate) fn dead_mount(file: &PoolFile) -> Option<PathBuf> {
    let record = fs::read_to_string(path(file)).ok()?;
    let find = |(identity, pid): (&str, &str)| match pid.parse().ok().and_then(Remains::of) {
        Some(_) => fuse::abort(&file.name(), identity),
        None => fuse::dead_mount(&file.name(), identity),
    };
    let lines = record.lines().filter_map(|line| line.split_once(' '));
    // Every line is looked at, which frees the callers of the snapshots' mounts too. The first is the pool's.
    let points: Vec<Option<PathBuf>> = lines.map(find).collect();
    points.into_iter().next()?
}

/// Detaches the pool's dead mounts, and returns how many.
pub(crate) fn clear_dead_mounts(file: &PoolFile) -> Result<usize> {
    dead_mount(file);
    let Ok(record) = fs::read_to_string(path(file)) else {
        return fuse::clear_dead_mounts_of(&file.name(), None);
    };
    // The latest first, since it may cover an earlier one.
    identities(&record)
        .rev()
        .map(|identity| fuse::clear_dead_mounts_of(&file.name(), Some(identity)))
        .sum()
}
