//! The filesystems under test, each with its defaults, and as 4+2 where it has parity.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::UnmountFlags;
use tempfile::TempDir;

use crate::common::harness::lab::Lab;
use crate::common::harness::{BINARY, Pool, shell};
use crate::report::OURS;
use crate::stores::{Disks, Store, require_loop_devices};

pub const NAMES: [&str; 5] = ["bare", "mergerfs", "btrfs", "baseline", OURS];
/// The disk that is lost and replaced.
const VICTIM: usize = 2;

pub trait Filesystem {
    fn root(&self) -> &Path;

    /// Makes all that was written durable.
    fn sync(&self) {
        sync_filesystem(self.root());
    }

    fn redundancy(&mut self) -> Option<&mut dyn Redundancy> {
        None
    }
}

pub trait Redundancy {
    fn scrub(&self);
    fn remount(&mut self);
    /// Returns once nothing goes on in the background.
    fn await_rest(&self) {}
    /// Does some work while disks are away, if they can come back with no repair.
    fn without_disks(&mut self, _count: usize, _work: &mut dyn FnMut()) {}
    /// Mounts again without one disk, unless one is gone already.
    fn lose_disk(&mut self);
    /// Returns when an empty disk has durably taken the lost one's place.
    fn rebuild(&mut self);
}

/// The error says why it has to be skipped.
pub fn make(name: &str, store: &Store) -> Result<Box<dyn Filesystem>, String> {
    Ok(match name {
        "bare" => Box::new(store.disks(1)),
        "mergerfs" => Box::new(Mergerfs::new(store)?),
        "btrfs" => Box::new(Btrfs::new(store)?),
        "baseline" => {
            let binary = std::env::var("BASELINE").or(Err("BASELINE names no other regenfs"))?;
            Box::new(Regenfs::new(store, binary.into(), ""))
        }
        "rs" => with_code("rs:n=6,k=4", store),
        _ => Box::new(Regenfs::new(store, BINARY.into(), "")),
    })
}

pub fn with_code(spec: &str, store: &Store) -> Box<dyn Filesystem> {
    Box::new(Regenfs::new(
        store,
        BINARY.into(),
        &format!("--code {spec}"),
    ))
}

fn require(program: &str) -> Result<(), String> {
    let answer = Command::new(program).arg("--version").output();
    answer
        .map(drop)
        .map_err(|_| format!("{program} is not installed"))
}

fn sync_filesystem(path: &Path) {
    rustix::fs::syncfs(File::open(path).unwrap()).unwrap();
}

fn words(paths: &[PathBuf]) -> Vec<String> {
    paths
        .iter()
        .map(|path| path.display().to_string())
        .collect()
}

impl Filesystem for Disks {
    fn root(&self) -> &Path {
        &self.paths[0]
    }
}

/// A directory that is unmounted before it is removed.
struct MountPoint(TempDir);

impl Drop for MountPoint {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.0.path(), UnmountFlags::DETACH);
    }
}

struct Mergerfs {
    point: MountPoint,
    disks: Disks,
}

impl Mergerfs {
    fn new(store: &Store) -> Result<Mergerfs, String> {
        require("mergerfs")?;
        let (disks, point) = (
            store.disks(store.width),
            MountPoint(tempfile::tempdir().unwrap()),
        );
        let branches = words(&disks.paths).join(":");
        shell(
            store.path(),
            &format!(
                "mergerfs -o minfreespace=1M {branches} {}",
                point.0.path().display()
            ),
        );
        Ok(Mergerfs { point, disks })
    }
}

impl Filesystem for Mergerfs {
    fn root(&self) -> &Path {
        self.point.0.path()
    }

    fn sync(&self) {
        self.disks
            .paths
            .iter()
            .for_each(|path| sync_filesystem(path));
    }
}

struct Btrfs {
    point: MountPoint,
    lab: Lab,
    is_degraded: bool,
}

impl Btrfs {
    fn new(store: &Store) -> Result<Btrfs, String> {
        require("mkfs.btrfs").and_then(|()| require_loop_devices())?;
        let btrfs = Btrfs {
            point: MountPoint(tempfile::tempdir().unwrap()),
            lab: store.blank_devices(store.width),
            is_degraded: false,
        };
        let devices: Vec<String> = btrfs.lab.devices.iter().map(|it| it.path()).collect();
        btrfs.run(&format!(
            "mkfs.btrfs -q -d raid6 -m raid1c3 {}",
            devices.join(" ")
        ));
        let mut mount = Command::new("mount");
        match mount.arg(&devices[0]).arg(btrfs.root()).output().unwrap() {
            output if output.status.success() => Ok(btrfs),
            _ => Err("this kernel cannot mount it".to_owned()),
        }
    }

    fn run(&self, script: &str) {
        let script = script
            .replace("POINT", self.root().to_str().unwrap())
            .replace("FIRST", &self.lab.devices[0].path())
            .replace("VICTIM", &self.lab.devices[VICTIM].path());
        shell("/".as_ref(), &script);
    }
}

impl Filesystem for Btrfs {
    fn root(&self) -> &Path {
        self.point.0.path()
    }

    fn redundancy(&mut self) -> Option<&mut dyn Redundancy> {
        Some(self)
    }
}

impl Redundancy for Btrfs {
    fn scrub(&self) {
        self.run("btrfs scrub start -B POINT");
    }

    fn remount(&mut self) {
        self.run("umount POINT; mount FIRST POINT");
    }

    fn lose_disk(&mut self) {
        if !std::mem::replace(&mut self.is_degraded, true) {
            self.run("umount POINT; blkdiscard -f VICTIM || wipefs -a VICTIM; btrfs device scan --forget VICTIM");
            let others = self
                .lab
                .devices
                .iter()
                .enumerate()
                .filter(|(at, _)| *at != VICTIM);
            let others: String = others
                .map(|(_, it)| format!(",device={}", it.path()))
                .collect();
            self.run(&format!("mount -o degraded{others} FIRST POINT"));
        }
    }

    fn rebuild(&mut self) {
        self.run(&format!(
            "btrfs replace start -BfK {} VICTIM POINT",
            VICTIM + 1
        ));
        self.is_degraded = false;
    }
}

struct Regenfs {
    pool: Pool,
    _disks: Disks,
}

impl Regenfs {
    fn new(store: &Store, binary: PathBuf, arguments: &str) -> Regenfs {
        let (disks, mut pool) = (store.disks(store.width), Pool::inside(store.path()));
        pool.binary = binary;
        let mut pool = pool.on(words(&disks.paths), arguments);
        pool.mount("");
        Regenfs {
            pool,
            _disks: disks,
        }
    }
}

impl Filesystem for Regenfs {
    fn root(&self) -> &Path {
        &self.pool.mnt
    }

    fn sync(&self) {
        self.pool.ok("sync POOL");
    }

    fn redundancy(&mut self) -> Option<&mut dyn Redundancy> {
        Some(self)
    }
}

impl Redundancy for Regenfs {
    fn scrub(&self) {
        self.pool.ok("scrub POOL");
    }

    fn remount(&mut self) {
        self.pool.remount();
    }

    fn await_rest(&self) {
        self.pool.wait_for_health("healthy");
    }

    fn without_disks(&mut self, count: usize, work: &mut dyn FnMut()) {
        let disks = &[VICTIM, 0][..count];
        self.pool.unmount();
        self.pool.take_away(disks);
        self.pool.mount("ro");
        work();
        self.pool.unmount();
        self.pool.bring_back(disks);
        self.pool.mount("");
        self.await_rest();
    }

    fn lose_disk(&mut self) {
        if self.pool.status()["health"] == "healthy" {
            self.pool.unmount();
            self.pool.destroy(&[VICTIM]);
            self.pool.mount("");
            self.pool.wait_for_health("degraded");
        }
    }

    fn rebuild(&mut self) {
        self.pool.ok(&format!(
            "disk replace POOL {0} {0}",
            self.pool.disks[VICTIM]
        ));
    }
}
