//! What the system around a mount needs: the device, the helper program, and unmounting.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::options::{MountOptions, source_name};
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

/// For root. `more` is added to the options.
pub(super) fn mount(
    source: &str,
    point: &Path,
    kind: &str,
    kernel: &File,
    options: &MountOptions,
    more: &str,
) -> Result<()> {
    let call = || -> std::io::Result<()> {
        let data = CString::new(format!(
            "fd={},{}{more}",
            kernel.as_raw_fd(),
            options.data()
        ))?;
        Ok(rustix::mount::mount(
            source,
            point,
            kind,
            options.flags(),
            &*data,
        )?)
    };
    call().context(|| format!("cannot mount on {}", text::path(point)))
}

/// With `DETACH` it goes even while it is in use. `FORCE` cuts the connection first, for all its
/// bind mounts too.
pub(crate) fn unmount(point: &Path, flags: UnmountFlags) -> Result<()> {
    for _ in 0..BUSY_ATTEMPTS {
        if try_unmount(point, flags)? {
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
fn try_unmount(point: &Path, flags: UnmountFlags) -> Result<bool> {
    let shown = text::path(point);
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
        .arg(if flags.contains(UnmountFlags::DETACH) {
            "-uz"
        } else {
            "-u"
        })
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

/// Unlike `stat`, this is never answered from the kernel's cache.
pub(crate) fn is_dead(point: &Path) -> bool {
    matches!(
        rustix::fs::statvfs(point),
        Err(Errno::NOTCONN | Errno::CONNABORTED)
    )
}

/// The mounts of pools that are wanted, and that nothing covers.
fn pool_mounts(
    is_wanted: impl Fn(&table::Entry, &str) -> bool,
) -> impl Iterator<Item = table::Entry> {
    let is_ours = move |mount: &table::Entry| {
        mount
            .pool_name()
            .is_some_and(|name| is_wanted(mount, &name))
    };
    table::mounts()
        .into_iter()
        .filter(is_ours)
        .filter(table::Entry::is_on_top)
}

fn mounts_of(name: &str, identity: &str) -> impl Iterator<Item = table::Entry> {
    pool_mounts(move |mount, found| {
        let rest = found.strip_prefix(&source_name(name));
        // A snapshot's mount has its name behind an `@`.
        rest.is_some_and(|it| it.is_empty() || it.starts_with('@'))
            && mount.device.has_stamp(identity)
    })
}

/// Whether this process finds the mount with this [identity](super::Attachment::identity) there.
pub(crate) fn is_mounted_at(identity: &str, point: &Path) -> bool {
    pool_mounts(|mount, _| mount.point == point).any(|it| it.device.has_stamp(identity))
}

/// Where the mount with this [identity](super::Attachment::identity) was left dead, if it was.
pub(crate) fn dead_mount(name: &str, identity: &str) -> Option<PathBuf> {
    mounts_of(name, identity)
        .map(|it| it.point)
        .filter(|it| is_dead(it))
        .last()
}

/// Makes a mount dead that nobody serves any more, and returns where it is.
pub(crate) fn abort(name: &str, identity: &str) -> Option<PathBuf> {
    let table::Entry { device, point, .. } = mounts_of(name, identity).last()?;
    let connection = device.major << 20 | device.minor;
    if std::fs::write(format!("/sys/fs/fuse/connections/{connection}/abort"), "1").is_err() {
        // Held, so that it stays, and nobody writes to the directory under it.
        let _busy = rustix::fs::open(&point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let _ = rustix::mount::unmount(&point, UnmountFlags::FORCE | UnmountFlags::NOFOLLOW);
    }
    Some(point)
}

/// Whatever pool they were of. Returns how many.
pub(crate) fn clear_dead_mounts_at(point: &Path) -> Result<usize> {
    clear_dead(pool_mounts(|mount, _| mount.point == point))
}

/// Those with this [identity](super::Attachment::identity), or with `None` all of this name. Returns
/// how many.
pub(crate) fn clear_dead_mounts_of(name: &str, identity: Option<&str>) -> Result<usize> {
    match identity {
        Some(identity) => clear_dead(mounts_of(name, identity)),
        None => clear_dead(pool_mounts(|_, found| found == source_name(name))),
    }
}

fn clear_dead(mounts: impl Iterator<Item = table::Entry>) -> Result<usize> {
    mounts
        .filter(|mount| is_dead(&mount.point))
        .try_fold(0, |cleared, mount| {
            unmount(&mount.point, UnmountFlags::DETACH).map(|()| cleared + 1)
        })
}

/// Only root may; others do without.
pub(super) fn widen_readahead(device: Device) {
    if let Some(folder) = device.folder() {
        let _ = std::fs::write(folder.join("read_ahead_kb"), READAHEAD_KIB);
    }
}

/// Keeps the kernel from having our allocations wait for the writeback of our own mount. It takes
/// `CAP_SYS_RESOURCE`, and holds for the threads that are started afterwards.
pub(crate) fn become_io_flusher() {
    if let Err(error) = rustix::process::configure_io_flusher_behavior(true) {
        log::debug!("cannot become an I/O flusher: {error}");
    }
}
