//! The kernel's table of mounts, and ways to look at a path without asking its filesystem.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags};
use serde::{Deserialize, Serialize};

/// As many as the kernel follows.
const MAX_LINKS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Device {
    pub major: u32,
    pub minor: u32,
}

impl std::fmt::Display for Device {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}:{}", self.major, self.minor)
    }
}

impl Device {
    /// Its folder in sysfs, which lasts as long as its FUSE mount does, dead or alive.
    pub(super) fn folder(self) -> Option<PathBuf> {
        let folder = |suffix: &str| PathBuf::from(format!("/sys/class/bdi/{self}{suffix}"));
        ["-fuseblk", ""]
            .into_iter()
            .map(folder)
            .find(|it| it.exists())
    }

    /// Later mounts get the same device, but its folder never gets the same inode.
    fn serial(self) -> Option<u64> {
        Some(self.folder()?.metadata().ok()?.ino())
    }

    /// One word that tells its present mount from all others since the machine started.
    pub(super) fn stamp(self) -> String {
        self.serial()
            .map_or(self.to_string(), |serial| format!("{self}/{serial}"))
    }

    /// Without sysfs, now or then, the device alone decides.
    pub(super) fn has_stamp(self, stamp: &str) -> bool {
        let (device, serial) = stamp.split_once('/').unzip();
        let is_same = |serial: &str| self.serial().is_none_or(|now| now.to_string() == serial);
        device.unwrap_or(stamp) == self.to_string() && serial.is_none_or(is_same)
    }
}

pub(super) struct Entry {
    pub device: Device,
    pub point: PathBuf,
    /// The folder of the filesystem that it shows, which is `/` unless it is a bind mount.
    pub root: PathBuf,
    pub is_read_only: bool,
    kind: OsString,
    source: OsString,
}

impl Entry {
    /// Whether its path leads to it. The kernel may refuse even that look at a dead mount.
    pub(super) fn is_on_top(&self) -> bool {
        !identity(&self.point, false).is_ok_and(|(found, _)| found != self.device)
    }

    /// The name of the pool that is mounted here, if it is one.
    pub(super) fn pool_name(&self) -> Option<String> {
        match self.kind.to_str()? {
            "fuse.regenfs" => Some(self.source.to_string_lossy().into_owned()),
            "fuseblk.regenfs" => super::block::pool_name(self.device),
            _ => None,
        }
    }
}

/// The latest first.
pub(super) fn mounts() -> Vec<Entry> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table
        .rsplit(|byte| *byte == b'\n')
        .filter_map(parse)
        .collect()
}

fn parse(line: &[u8]) -> Option<Entry> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let (major, minor) = str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
    let dash = fields.iter().position(|field| *field == b"-")?;
    Some(Entry {
        device: Device {
            major: major.parse().ok()?,
            minor: minor.parse().ok()?,
        },
        point: unescape(fields.get(4)?).into(),
        root: unescape(fields.get(3)?).into(),
        is_read_only: fields.get(dash + 3)?.starts_with(b"ro"),
        kind: unescape(fields.get(dash + 1)?),
        source: unescape(fields.get(dash + 2)?),
    })
}

/// The table writes a space as `\040`.
pub(crate) fn unescape(mut field: &[u8]) -> OsString {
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
            [] => return OsString::from_vec(bytes),
        };
    }
}

/// The device and inode number of a path, from the kernel's cache.
pub(super) fn identity(path: &Path, follows_link: bool) -> io::Result<(Device, u64)> {
    let mut flags = AtFlags::STATX_DONT_SYNC;
    flags.set(AtFlags::SYMLINK_NOFOLLOW, !follows_link);
    let seen = rustix::fs::statx(CWD, path, flags, StatxFlags::INO)?;
    let device = Device {
        major: seen.stx_dev_major,
        minor: seen.stx_dev_minor,
    };
    Ok((device, seen.stx_ino))
}

/// The inode numbers of a device's directories that processes work in, as far as we may know.
pub(super) fn working_directories(device: Device) -> Vec<u64> {
    let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let directories = processes.filter_map(|it| identity(&it.path().join("cwd"), true).ok());
    directories
        .filter_map(|(found, ino)| (found == device).then_some(ino))
        .collect()
}

/// Whether an absolute path leads onto a device at any point. It stops at the threshold.
pub(super) fn leads_onto(path: &Path, device: Device) -> bool {
    let (mut reached, mut rest, mut links) = (PathBuf::new(), path.to_owned(), 0);
    loop {
        let mut parts = rest.components();
        match parts.next() {
            None => return false,
            Some(Component::ParentDir) => drop(reached.pop()),
            Some(part) => reached.push(part),
        }
        rest = parts.as_path().to_owned();
        if identity(&reached, false).is_ok_and(|(found, _)| found == device) {
            return true;
        }
        if let Some(target) = reached.read_link().ok().filter(|_| links < MAX_LINKS) {
            reached.pop();
            (rest, links) = (target.join(rest), links + 1);
        }
    }
}
