//! Lets an errand open any file by its inode number, to have its dirty pages written back.
//!
//! The vestibule is a directory with a secret name, which is never listed or stored. For the thread
//! with the id T, the name `N-T` in it leads to inode N, whether or not that has a name of its own.
//!
//! The errand must look that name up, and never create it. The kernel ignores the attributes from a
//! look-up if the file has changed since it asked, but applies those from a create however old they
//! are. An old size makes it cut the file's cache: dirty pages are dropped, and a program that has
//! them mapped gets SIGBUS.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};

use super::table::{self, Device};
use crate::error::{Errno, Error, Result};
use crate::fs::{Attributes, Filesystem};
use crate::meta::Ino;

/// No file ever gets this number.
pub(super) const VESTIBULE: Ino = Ino(u64::MAX - 1);

pub(super) struct Vestibule {
    pub name: String,
    /// Each errand's thread id, with the file that it has looked up and is about to open.
    visitors: Mutex<BTreeSet<(u32, Ino)>>,
}

impl Vestibule {
    pub(super) fn new() -> Vestibule {
        Vestibule {
            name: format!(".regenfs-{:032x}", fastrand::u128(..)),
            visitors: Mutex::default(),
        }
    }

    /// Remembers the file for the kernel. Any other thread's look-up fails, which has the kernel drop
    /// the name: it would otherwise keep a deleted file alive.
    pub(super) fn lookup(&self, fs: &Filesystem, pid: u32, name: &OsStr) -> Result<Attributes> {
        let (ino, visitor) = parse(name).ok_or(Errno::NOENT)?;
        if visitor != pid {
            self.visitors.lock().remove(&(visitor, ino));
            return Err(Errno::NOENT.into());
        }
        // Held first, so that a file which is found is not destroyed meanwhile.
        fs.remember(ino);
        fs.attributes(ino)
            .inspect(|_| _ = self.visitors.lock().insert((pid, ino)))
            .inspect_err(|_| _ = fs.forget(ino, 1))
            .map_err(|error| match error {
                // The kernel would answer ESTALE by asking again.
                Error::Posix(Errno::STALE) => Errno::IDRM.into(),
                other => other,
            })
    }

    /// Whether it is an errand that opens the file.
    pub(super) fn is_visiting(&self, pid: u32, ino: Ino) -> bool {
        self.visitors.lock().contains(&(pid, ino))
    }
}

fn parse(name: &OsStr) -> Option<(Ino, u32)> {
    let (ino, visitor) = name.to_str()?.split_once('-')?;
    Some((Ino(ino.parse().ok()?), visitor.parse().ok()?))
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
        let name = format!("{ino}-{}", rustix::thread::gettid().as_raw_nonzero());
        let flags = OFlags::RDONLY | OFlags::NONBLOCK;
        let file = match rustix::fs::openat(vestibule, &name, flags, Mode::empty()) {
            // It was closed and deleted meanwhile.
            Err(rustix::io::Errno::IDRM) => return Ok(()),
            opened => opened.map(File::from),
        };
        let drop_name = || rustix::fs::statat(vestibule, &name, rustix::fs::AtFlags::empty());
        std::thread::scope(|scope| _ = std::thread::Builder::new().spawn_scoped(scope, drop_name));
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
