//! Lets an errand open any file by its inode number, to have its dirty pages written back.
//!
//! The vestibule is a directory with a secret name, which is never listed or stored. Creating the
//! file `N` in it opens inode N, whatever its mode, and whether or not it still has a name.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};

use super::table::{self, Device};
use crate::error::{Result, fail};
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
    pub(super) fn make(&self) -> Result<()> {
        let mut left: BTreeSet<u64> = self.files.iter().copied().collect();
        for mount in table::mounts().iter().filter(|it| it.device == self.device) {
            // Another filesystem may cover the mount, and must not be written to.
            let flags = OFlags::PATH | OFlags::DIRECTORY;
            if let Ok(vestibule) =
                rustix::fs::open(mount.point.join(&self.name), flags, Mode::empty())
            {
                let vestibule = File::from(vestibule);
                left.retain(|ino| self.enter(&vestibule, *ino).is_err());
            }
        }
        if !left.is_empty() && !self.is_locked {
            self.reach_through_users(&mut left);
        }
        match left.first() {
            Some(ino) => fail!("inode {ino} cannot be reached"),
            None => Ok(()),
        }
    }

    fn enter(&self, vestibule: &File, ino: u64) -> io::Result<()> {
        let (name, flags) = (
            ino.to_string(),
            OFlags::CREATE | OFlags::EXCL | OFlags::RDONLY,
        );
        let file = match rustix::fs::openat(vestibule, &name, flags, Mode::empty()) {
            // It was closed and deleted meanwhile.
            Err(rustix::io::Errno::IDRM) => return Ok(()),
            opened => File::from(opened?),
        };
        // This fails, and so has the kernel drop the name, which would keep a deleted file alive.
        let _ = rustix::fs::statat(vestibule, &name, rustix::fs::AtFlags::empty());
        self.write_back(&file);
        Ok(())
    }

    /// The daemon knows which pages it has refused, so no error here is news.
    fn write_back(&self, file: &File) {
        if self.is_locked {
            let all = libc::SYNC_FILE_RANGE_WAIT_BEFORE
                | libc::SYNC_FILE_RANGE_WRITE
                | libc::SYNC_FILE_RANGE_WAIT_AFTER;
            // SAFETY: it takes an open descriptor and plain numbers.
            unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, all) };
        } else {
            let _ = file.sync_data();
        }
    }

    /// A mount that was detached, or is only in another namespace, has no path that we can see.
    fn reach_through_users(&self, left: &mut BTreeSet<u64>) {
        let below = |folder: &Path| {
            let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
            entries.map(|entry| entry.path())
        };
        let links = below("/proc".as_ref())
            .flat_map(|process| ["fd", "map_files"].map(|kind| process.join(kind)))
            .flat_map(|folder| below(&folder));
        for link in links {
            if let Ok((device, ino)) = table::identity(&link, true)
                && device == self.device
                && left.contains(&ino)
                && let Ok(file) = File::open(&link)
            {
                self.write_back(&file);
                left.remove(&ino);
            }
        }
    }
}
