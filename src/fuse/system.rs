//! What the system around a mount needs: the device, the helper program, and unmounting.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::options::source_name;
use super::table::{self, Device};
use crate::error::{Context, Result, fail};
use crate::text;

const HELPER: &str = "fusermount3";
/// Lets the kernel ask for a megabyte at a time, and not an eighth of that.
const READAHEAD_KIB: &str = "2048";

/// An attribute of the root that is never listed. It leads from a mount point to the daemon.
pub(super) const POOL_FILE_ATTRIBUTE: &str = "system.regenfs.pool_file";
/// Something that merely looks at a mount makes it busy for a moment.
const BUSY_ATTEMPTS: usize = 10;
const BUSY_PAUSE: Duration = Duration::from_millis(50);

/// Says what to install or permit if this user cannot mount.
pub(crate) fn check_usable() -> Result<()> {
    let is_root = rustix::process::geteuid().is_root();
    match std::fs::OpenOptions::new()
        .read(true)
        .write(true)
        .open("/dev/fuse")
    {
        Err(error) if error.kind() == ErrorKind::NotFound => fail!(
            "there is no /dev/fuse: run `modprobe fuse` as root, \
             or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`"
        ),
        Err(error) => {
            fail!("/dev/fuse cannot be opened ({error}): have root run `chmod 666 /dev/fuse`")
        }
        Ok(_) if !is_root && Command::new(HELPER).arg("--version").output().is_err() => {
            fail!("{HELPER} is not installed: install the fuse3 package")
        }
        Ok(_) => Ok(()),
    }
}

/// `None` unless a live daemon serves this mount point.
pub(crate) fn pool_file_of(point: &Path) -> Option<PathBuf> {
    let mut path = [0; libc::PATH_MAX as usize];
    let length = rustix::fs::getxattr(point, POOL_FILE_ATTRIBUTE, &mut path).ok()?;
    Some(OsString::from_vec(path[..length].to_vec()).into())
}

/// With `is_forced` the mount is detached even while it is in use.
pub(crate) fn unmount(point: &Path, is_forced: bool) -> Result<()> {
    for _ in 0..BUSY_ATTEMPTS {
        if try_unmount(point, is_forced)? {
            super::utab::remove(point);
            return Ok(());
        }
        std::thread::sleep(BUSY_PAUSE);
    }
    let shown = text::path(point);
    fail!(
        "{shown} is busy; close what uses it (`fuser -vm {}` shows what)",
        text::shell_word(&shown)
    )
}

/// Returns false if the mount is busy.
fn try_unmount(point: &Path, is_forced: bool) -> Result<bool> {
    let shown = text::path(point);
    let flags = if is_forced {
        UnmountFlags::DETACH
    } else {
        UnmountFlags::empty()
    };
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => return Ok(false),
        other => {
            return other
                .map(|()| true)
                .context(|| format!("cannot unmount {shown}"));
        }
    }
    let run = Command::new(HELPER)
        .arg(if is_forced { "-uz" } else { "-u" })
        .arg("--")
        .arg(point)
        .output();
    let output = run.context(|| format!("cannot run {HELPER}"))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(true),
        problem if problem.contains("busy") => Ok(false),
        problem => fail!("cannot unmount {shown}: {problem}"),
    }
}

/// The mounts of pools, among those wanted, whose daemon was killed.
fn dead_mounts(is_wanted: impl Fn(&table::Entry, &str) -> bool) -> impl Iterator<Item = PathBuf> {
    let is_ours = move |mount: &table::Entry| {
        mount
            .pool_name()
            .is_some_and(|name| is_wanted(mount, &name))
    };
    // Unlike `stat`, this is never answered from the kernel's cache.
    let is_dead = |point: &PathBuf| {
        matches!(
            rustix::fs::statvfs(point),
            Err(Errno::NOTCONN | Errno::CONNABORTED)
        )
    };
    table::mounts()
        .into_iter()
        .filter(is_ours)
        .map(|mount| mount.point)
        .filter(is_dead)
}

/// Where the mount with this [identity](super::Mount::identity) was left dead, if it was.
pub(crate) fn dead_mount(name: &str, identity: &str) -> Option<PathBuf> {
    dead_mounts(|mount, found| found == source_name(name) && mount.device.to_string() == identity)
        .next()
}

/// Detaches those at this point, or with `None` of any pool of this name. Returns how many.
pub(crate) fn clear_dead_mounts(name: &str, point: Option<&Path>) -> Result<usize> {
    dead_mounts(|mount, found| point.map_or(found == source_name(name), |it| mount.point == it))
        .try_fold(0, |cleared, point| {
            unmount(&point, true).map(|()| cleared + 1)
        })
}

/// Only root may; others do without.
pub(super) fn widen_readahead(device: Device) {
    for suffix in ["", "-fuseblk"] {
        let _ = std::fs::write(
            format!("/sys/class/bdi/{device}{suffix}/read_ahead_kb"),
            READAHEAD_KIB,
        );
    }
}

/// Keeps the kernel from having our allocations wait for the writeback of our own mount. It takes
/// `CAP_SYS_RESOURCE`, and holds for the threads that are started afterwards.
pub(crate) fn become_io_flusher() {
    if let Err(error) = rustix::process::configure_io_flusher_behavior(true) {
        log::debug!("cannot become an I/O flusher: {error}");
    }
}
