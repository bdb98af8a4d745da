//! Which mounts are this pool's. The kernel shows only a name, which other pools may have too.
//!
//! A line for each mount holds its identity and, until the daemon has stopped cleanly, the daemon's
//! process id. Where the record is lost or could not be written, the name has to do.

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
    let (identity, pid) = record.lines().find_map(|line| line.split_once(' '))?;
    match pid.parse().ok().and_then(Remains::of) {
        Some(_) => fuse::abort(&file.name(), identity),
        None => fuse::dead_mount(&file.name(), identity),
    }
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
