//! What the system around a mount needs: the device, the helper program and the mount table.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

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

/// Detaches the mounts that a killed daemon left of this pool, or at this point.
pub(crate) fn clear_dead_mounts(name: &str, point: Option<&Path>) -> Result<usize> {
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let mut cleared = 0;
    for line in table.rsplit(|byte| *byte == b'\n') {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [source, path, b"fuse.regenfs", ..] = fields[..] else {
            continue;
        };
        let path = unescape(path);
        let is_ours = point.map_or(
            source == super::options::source_name(name).as_bytes(),
            |point| path == point,
        );
        // Unlike `stat`, this is never answered from the kernel's cache.
        if is_ours
            && matches!(
                rustix::fs::statvfs(&path),
                Err(Errno::NOTCONN | Errno::CONNABORTED)
            )
        {
            unmount(&path, true)?;
            cleared += 1;
        }
    }
    Ok(cleared)
}

/// The mount table writes a space as `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        field = match field {
            [
                b'\\',
                a @ b'0'..=b'3',
                b @ b'0'..=b'7',
                c @ b'0'..=b'7',
                rest @ ..,
            ] => {
                bytes.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes).into(),
        };
    }
}

/// Fails if the mount does not answer. Only root may widen its readahead; others do without.
pub(super) fn widen_readahead(point: &Path) -> io::Result<()> {
    let device = point.metadata()?.dev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let _ = std::fs::write(
        format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"),
        READAHEAD_KIB,
    );
    Ok(())
}
