//! What the filesystems under test keep their bytes on.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use rustix::mount::{MountFlags, UnmountFlags};
use tempfile::TempDir;

use crate::common::harness::lab::Lab;
use crate::common::harness::{files, scale, shell};
use crate::spindle::Spindle;

pub const DISKS: usize = 6;
const DEVICE_MIB: usize = 2048;
const SMALL_FILES: u64 = 5000;

/// btrfs needs block devices, so it always has loop devices whose images are in the store.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Directories on the filesystem of `TMPDIR`.
    Disk,
    /// Directories in memory, which leaves only the cost in processor time.
    Tmpfs,
    /// ext4 on loop devices, so that every filesystem pays for those.
    Loops,
    /// The same on modelled spinning disks, for one filesystem.
    Spindles,
}

pub struct Store {
    kind: Kind,
    /// The disks of a filesystem that has several.
    pub width: usize,
    pub spindles: Vec<Spindle>,
    folder: TempDir,
}

/// Directories that stand for disks.
pub struct Disks {
    pub paths: Vec<PathBuf>,
    _lab: Option<Lab>,
    _folder: TempDir,
}

pub fn require_loop_devices() -> Result<(), String> {
    match Path::new("/dev/loop-control").exists() {
        true => Ok(()),
        false => Err("there are no loop devices".to_owned()),
    }
}

impl Store {
    pub fn new(kind: Kind) -> Result<Store, String> {
        Store::with_width(kind, DISKS)
    }

    pub fn with_width(kind: Kind, width: usize) -> Result<Store, String> {
        let folder = tempfile::tempdir().unwrap();
        match kind {
            Kind::Tmpfs => rustix::mount::mount(
                "tmpfs",
                folder.path(),
                "tmpfs",
                MountFlags::empty(),
                c"size=10G",
            )
            .map_err(|error| format!("a tmpfs cannot be mounted: {error}"))?,
            Kind::Loops | Kind::Spindles => require_loop_devices()?,
            Kind::Disk => {}
        }
        let start = |disk: usize| {
            Spindle::start(
                &folder.path().join(format!("spindle{disk}")),
                DEVICE_MIB * scale("DATA", 1),
            )
        };
        Ok(Store {
            kind,
            width,
            spindles: (0..width)
                .filter(|_| kind == Kind::Spindles)
                .map(start)
                .collect(),
            folder,
        })
    }

    pub fn blank_devices(&self, count: usize) -> Lab {
        match self.kind {
            Kind::Spindles => Lab::over(
                &self
                    .spindles
                    .iter()
                    .map(Spindle::image)
                    .collect::<Vec<PathBuf>>(),
            ),
            _ => Lab::inside(self.path(), &vec![DEVICE_MIB; count]),
        }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn disks(&self, count: usize) -> Disks {
        let folder = tempfile::tempdir_in(self.path()).unwrap();
        let lab = matches!(self.kind, Kind::Loops | Kind::Spindles)
            .then(|| self.blank_devices(count).formatted());
        let make = |disk: usize| {
            let parent = lab
                .as_ref()
                .map_or(folder.path(), |lab| &lab.devices[disk].point);
            let path = parent.join(format!("disk{disk}"));
            std::fs::create_dir(&path).unwrap();
            path
        };
        Disks {
            paths: (0..count).map(make).collect(),
            _lab: lab,
            _folder: folder,
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if self.kind == Kind::Tmpfs {
            let _ = rustix::mount::unmount(self.path(), UnmountFlags::DETACH);
        }
    }
}

/// A tar archive of files of up to 16 KiB, a hundred to a directory.
pub static ARCHIVE: LazyLock<Vec<u8>> = LazyLock::new(archive);

fn archive() -> Vec<u8> {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    for number in 0..SMALL_FILES {
        let parent = folder.path().join(format!("tree/folder{}", number / 100));
        std::fs::create_dir_all(&parent).unwrap();
        let contents = files::bytes(number, random.usize(1..16 << 10));
        std::fs::write(parent.join(format!("file{number}.c")), contents).unwrap();
    }
    shell(folder.path(), "tar -cf tree.tar tree");
    std::fs::read(folder.path().join("tree.tar")).unwrap()
}
