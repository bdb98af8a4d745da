//! The kinds of work. One thread makes one call at a time, and every write is made durable.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::common::harness::{MIB, files};
use crate::common::{
    drop_caches, drop_caches_and_warm_memory, read_in_order, seconds, write_in_order,
};
use crate::filesystems::Filesystem;
use crate::report::Base::{Own, Peer};
use crate::report::Goal::{self, AtLeast, AtMost};
use crate::stores::{ARCHIVE, Kind, Store};

const FILE_BYTES: usize = 1024 * MIB;
const PAGE_BYTES: usize = 4096;
const RANDOM_READS: usize = 15_000;
const RANDOM_WRITES: usize = 40_000;
const SYNCS: usize = 300;
const READ: &str = "Cold sequential read, MB/s";

pub struct Work {
    pub name: &'static str,
    pub title: &'static str,
    goals: &'static [Goal],
    /// `None` from a filesystem that cannot do it.
    pub run: fn(&mut dyn Filesystem, &Store) -> Option<f64>,
}

impl Work {
    pub fn target(&self, store: Kind) -> &'static [Goal] {
        match (self.name, store) {
            ("write", Kind::Tmpfs) => &[AtLeast(2.5, Peer("btrfs"))],
            ("random-read", Kind::Loops) => &[AtLeast(0.9, Peer("mergerfs"))],
            ("fsync", Kind::Loops) => &[AtMost(0.6, Peer("btrfs"))],
            _ => self.goals,
        }
    }
}

/// Those that change the large file come last, so that the others see it as it was written.
pub const WORKS: [Work; 9] = [
    Work {
        name: "write",
        title: "Sequential write, MB/s",
        goals: &[AtLeast(1.1, Peer("btrfs")), AtLeast(0.6, Peer("bare"))],
        run: |fs, _| {
            drop_caches_and_warm_memory();
            Some(write_in_order(&fs.root().join("large"), FILE_BYTES))
        },
    },
    Work {
        name: "read",
        title: READ,
        goals: &[AtLeast(1.0, Peer("btrfs"))],
        run: |fs, _| Some(read_in_order(&large_file(fs))),
    },
    Work {
        name: "random-read",
        title: "Cold 4 KiB random reads, k/s",
        goals: &[AtLeast(0.8, Peer("mergerfs"))],
        run: |fs, _| Some(random_reads(fs)),
    },
    Work {
        name: "scrub",
        title: "Full scrub, s",
        goals: &[AtMost(0.5, Peer("btrfs"))],
        run: |fs, _| {
            large_file(fs);
            let array = fs.redundancy()?;
            rest();
            Some(seconds(|| array.scrub()))
        },
    },
    Work {
        name: "degraded",
        title: "Cold read with one disk gone, MB/s",
        goals: &[AtLeast(0.6, Own(READ))],
        run: |fs, _| {
            let path = large_file(fs);
            fs.redundancy()?.lose_disk();
            Some(read_in_order(&path))
        },
    },
    Work {
        name: "rebuild",
        title: "Rebuild of one disk, s",
        goals: &[AtMost(0.5, Peer("btrfs"))],
        run: |fs, _| {
            large_file(fs);
            let array = fs.redundancy()?;
            array.lose_disk();
            rest();
            Some(seconds(|| array.rebuild()))
        },
    },
    Work {
        name: "random-write",
        title: "4 KiB random writes, k/s",
        goals: &[AtLeast(1.0, Peer("btrfs"))],
        run: |fs, _| Some(random_writes(fs)),
    },
    Work {
        name: "fsync",
        title: "4 KiB write and fsync, ms",
        goals: &[AtMost(0.5, Peer("btrfs"))],
        run: |fs, _| Some(synced_appends(fs)),
    },
    Work {
        name: "untar",
        title: "Untar 5,000 files, s",
        goals: &[AtMost(0.6, Peer("mergerfs"))],
        run: |fs, store| Some(untar(fs, store)),
    },
];

/// Repairs hold back for a second after a user's read, and are measured on an idle filesystem.
fn rest() {
    std::thread::sleep(Duration::from_secs(1));
    drop_caches_and_warm_memory();
}

fn large_file(fs: &dyn Filesystem) -> PathBuf {
    let path = fs.root().join("large");
    if !path.exists() {
        write_in_order(&path, FILE_BYTES);
    }
    path
}

/// Opens the large file with nothing cached, and picks different pages of it.
fn random_pages(fs: &dyn Filesystem, count: usize) -> (File, Vec<u64>) {
    let path = large_file(fs);
    let mut offsets: Vec<u64> = (0..FILE_BYTES as u64).step_by(PAGE_BYTES).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    offsets.truncate(count);
    drop_caches_and_warm_memory();
    let file = File::options().read(true).write(true).open(path).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    (file, offsets)
}

fn random_reads(fs: &dyn Filesystem) -> f64 {
    let ((file, offsets), mut page) = (random_pages(fs, RANDOM_READS), [0; PAGE_BYTES]);
    let read = |offset: u64| file.read_exact_at(&mut page, offset).unwrap();
    RANDOM_READS as f64 / 1e3 / seconds(|| offsets.into_iter().for_each(read))
}

fn random_writes(fs: &dyn Filesystem) -> f64 {
    let ((file, offsets), page) = (random_pages(fs, RANDOM_WRITES), files::bytes(2, PAGE_BYTES));
    let time = seconds(|| {
        offsets
            .into_iter()
            .for_each(|offset| file.write_all_at(&page, offset).unwrap());
        file.sync_all().unwrap();
    });
    RANDOM_WRITES as f64 / 1e3 / time
}

fn synced_appends(fs: &dyn Filesystem) -> f64 {
    let (mut file, page) = (
        File::create_new(fs.root().join("log")).unwrap(),
        files::bytes(3, PAGE_BYTES),
    );
    fs.sync();
    drop_caches();
    let append = |_| {
        file.write_all(&page)
            .and_then(|()| file.sync_all())
            .unwrap()
    };
    1e3 * seconds(|| (0..SYNCS).for_each(append)) / SYNCS as f64
}

fn untar(fs: &dyn Filesystem, store: &Store) -> f64 {
    fs.sync();
    drop_caches();
    let mut archive = tempfile::NamedTempFile::new_in(store.path()).unwrap();
    archive.write_all(&ARCHIVE).unwrap();
    archive.as_file().sync_all().unwrap();
    let mut tar = Command::new("tar");
    tar.arg("-xf")
        .arg(archive.path())
        .current_dir(fs.root())
        .stdin(Stdio::null());
    seconds(|| {
        assert!(tar.status().unwrap().success());
        fs.sync();
    })
}
