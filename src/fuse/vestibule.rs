//! Lets an errand open any file by its inode number, to have its dirty pages written back.
//!
//! The vestibule is a directory with a secret name, which is never listed or stored. Creating the
//! file `N` in it opens inode N, whatever its mode, and whether or not it still has a name.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};

use super::table::{self, Device};
use crate::fs::Attributes;
use crate::meta::Ino;

/// No file ever gets this number.
pub(super) const VESTIBULE: Ino = Ino(u64::MAX - 1);

pub(super) fn secret_name() -> String {
    format!(".regenfs-{:032x}", fastrand::u128(..))
}

pub(super) fn attributes() -> Attributes {
    Attributes {
        ino: VESTIBULE,
        mode: libc::S_IFDIR | 0o700,
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        links: 2,
        ..Attributes::default()
    }
}

pub(super) fn ino_named(name: &OsStr) -> Option<Ino> {
    name.to_str()?.parse().ok().map(Ino)
}

#[derive(Serialize, Deserialize)]
pub(super) struct Visit {
    pub device: Device,
    pub name: String,
    pub files: Vec<u64>,
    /// Someone else holds the files' locks, so the pages are only sent on their way.
    pub is_locked: bool,
}

impl Visit {
    /// Returns the files that it has not reached, and what it holds open. Closing that may end a
    /// detached mount, which waits for whoever is syncing it, and so for the result.
    pub(super) fn make(&self) -> (Vec<u64>, Vec<File>) {
        let leased = leased_files(self.device);
        let (mut left, mut held) = (self.files.clone(), Vec::new());
        for mount in table::mounts().iter().filter(|it| it.device == self.device) {
            // Another filesystem may cover the mount, and must not be written to.
            let flags = OFlags::PATH | OFlags::DIRECTORY;
            if let Ok(vestibule) =
                rustix::fs::open(mount.point.join(&self.name), flags, Mode::empty())
            {
                let vestibule = File::from(vestibule);
                left.retain(|ino| leased.contains(ino) || self.enter(&vestibule, *ino).is_err());
                held.push(vestibule);
            }
        }
        (left, held)
    }

    fn enter(&self, vestibule: &File, ino: u64) -> io::Result<()> {
        let name = ino.to_string();
        let flags = OFlags::CREATE | OFlags::EXCL | OFlags::RDONLY | OFlags::NONBLOCK;
        let file = match rustix::fs::openat(vestibule, &name, flags, Mode::empty()) {
            // It was closed and deleted meanwhile.
            Err(rustix::io::Errno::IDRM) => return Ok(()),
            opened => opened.map(File::from),
        };
        // This fails, and so has the kernel drop the name, which would keep a deleted file alive.
        let _ = rustix::fs::statat(vestibule, &name, rustix::fs::AtFlags::empty());
        // The daemon knows which pages it has refused, so no error in writing them is news.
        let file = file?;
        if self.is_locked {
            let all = libc::SYNC_FILE_RANGE_WAIT_BEFORE
                | libc::SYNC_FILE_RANGE_WRITE
                | libc::SYNC_FILE_RANGE_WAIT_AFTER;
            // SAFETY: it takes an open descriptor and plain numbers.
            unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, all) };
        } else {
            let _ = file.sync_data();
        }
        Ok(())
    }
}

/// Opening one of these would break its lease, and signal the holder.
fn leased_files(device: Device) -> BTreeSet<u64> {
    let locks = std::fs::read_to_string("/proc/locks").unwrap_or_default();
    let prefix = format!("{:02x}:{:02x}:", device.major, device.minor);
    let leases = locks
        .lines()
        .filter(|line| line.contains("LEASE") || line.contains("DELEG"));
    let words = leases.flat_map(str::split_whitespace);
    words
        .filter_map(|word| word.strip_prefix(&prefix)?.parse().ok())
        .collect()
}
