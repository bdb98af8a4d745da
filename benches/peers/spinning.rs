//! A home server's work on modelled spinning disks, one filesystem at a time.
//!
//! The data is a large file, photos and a tree of small files. `DATA` multiplies all three.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::common::harness::{MIB, files, scale, shell};
use crate::common::{drop_caches_and_warm_memory, seconds, write_in_order};
use crate::filesystems::{self, Filesystem};
use crate::report::Base::{One, Peer};
use crate::report::Goal::{self, AtMost};
use crate::report::{OURS, Row, Table};
use crate::spindle::{Counts, Spindle};
use crate::stores::{Kind, Store};

pub const NAMES: [&str; 4] = ["btrfs", "baseline", "rs", OURS];
const FILE_BYTES: usize = 512 * MIB;
const PHOTOS: u64 = 100;
const SMALL_FILES: u64 = 8000;
const BUSY: &str = "The same, all disks' busy time, s";

const ROWS: [(&str, &[Goal]); 12] = [
    ("Replace one disk, s", &[AtMost(0.75, Peer("btrfs"))]),
    (BUSY, &[AtMost(0.65, Peer("btrfs"))]),
    (
        "The same, beside Reed-Solomon, s",
        &[AtMost(0.9, Peer("rs"))],
    ),
    ("Scrub, s", &[AtMost(0.5, Peer("btrfs"))]),
    ("Write the file, s", &[AtMost(0.9, Peer("btrfs"))]),
    ("Read the file, s", &[AtMost(0.8, Peer("btrfs"))]),
    ("`tar` the photos, s", &[AtMost(1.2, Peer("btrfs"))]),
    ("`tar` the tree, s", &[AtMost(1.0, Peer("btrfs"))]),
    ("Copy the tree in, s", &[AtMost(1.0, Peer("btrfs"))]),
    ("Unmount and mount, s", &[AtMost(2.0, Peer("btrfs"))]),
    (
        "Read per byte of the file, one disk gone",
        &[AtMost(1.15, One)],
    ),
    (
        "Read per byte of the file, two disks gone",
        &[AtMost(1.15, One)],
    ),
];

/// Starts with nothing cached, by the kernel or the disks. Returns the time, and what all heads did.
pub fn measure(store: &Store, work: impl FnOnce()) -> (f64, Counts) {
    // Repairs hold back for a second after a user's read.
    std::thread::sleep(Duration::from_secs(1));
    drop_caches_and_warm_memory();
    let look = || {
        store
            .spindles
            .iter()
            .map(Spindle::counts)
            .collect::<Vec<Counts>>()
    };
    let (before, time, after) = (look(), seconds(work), look());
    let grown = |field: fn(&Counts) -> f64| {
        after.iter().map(field).sum::<f64>() - before.iter().map(field).sum::<f64>()
    };
    let counts = Counts {
        seeks: grown(|it| it.seeks),
        flushes: grown(|it| it.flushes),
        bytes_read: grown(|it| it.bytes_read),
        busy_seconds: grown(|it| it.busy_seconds),
    };
    (time, counts)
}

/// One filesystem's turn, whose figures go into the tables.
struct Turn<'a> {
    name: &'static str,
    store: &'a Store,
    times: &'a mut Table,
    heads: &'a mut Table,
}

impl Turn<'_> {
    fn time(&mut self, title: &'static str, work: impl FnOnce()) -> Counts {
        let (time, counts) = measure(self.store, work);
        self.times.row(title).add(self.name, time);
        let work = title.trim_end_matches(", s");
        for (what, figure) in [
            ("seeks", counts.seeks),
            ("flushes", counts.flushes),
            ("busy, s", counts.busy_seconds),
        ] {
            self.heads
                .row(&format!("{work}: {what}"))
                .add(self.name, figure);
        }
        counts
    }

    fn run(&mut self, fs: &mut dyn Filesystem, sources: &Path, only_rebuilds: bool) {
        let (root, file_bytes) = (fs.root().to_owned(), FILE_BYTES * scale("DATA", 1));
        let run = |script: &str| drop(shell(&root, script));
        let copy = |name: &str, fs: &dyn Filesystem| {
            run(&format!("cp -a {}/{name} .", sources.display()));
            fs.sync();
        };
        let read = || run("dd if=large of=/dev/null bs=1M");
        self.time("Write the file, s", || {
            _ = write_in_order(&root.join("large"), file_bytes)
        });
        copy("photos", fs);
        self.time("Copy the tree in, s", || copy("tree", fs));
        let array = fs.redundancy().expect("all of them have parity");
        if !only_rebuilds {
            self.time("Unmount and mount, s", || array.remount());
            array.await_rest();
            self.time("Read the file, s", read);
            self.time("`tar` the photos, s", || {
                run("tar -c photos | cat >/dev/null")
            });
            self.time("`tar` the tree, s", || run("tar -c tree | cat >/dev/null"));
            self.time("Scrub, s", || array.scrub());
            for (gone, (title, _)) in [1, 2].into_iter().zip(&ROWS[10..]) {
                array.without_disks(gone, &mut || {
                    let per_byte = measure(self.store, read).1.bytes_read / file_bytes as f64;
                    self.times.row(title).add(self.name, per_byte);
                });
            }
        }
        array.lose_disk();
        let busy = self
            .time("Replace one disk, s", || array.rebuild())
            .busy_seconds;
        for (title, _) in &ROWS[1..3] {
            self.times.row(title).add(self.name, busy);
        }
    }
}

/// Photos of 2 to 3.4 MiB, and files of 256 bytes to 64 KiB, twenty to a directory.
fn make_sources(folder: &Path) {
    let (times, mut random) = (scale("DATA", 1) as u64, fastrand::Rng::with_seed(1));
    let write = |path: String, seed: u64, bytes: usize| {
        fs::create_dir_all(folder.join(&path).parent().unwrap()).unwrap();
        files::write(&folder.join(path), seed, bytes);
    };
    for number in 0..PHOTOS * times {
        write(
            format!("photos/{number:04}.jpg"),
            number,
            random.usize(2 * MIB..34 * MIB / 10),
        );
    }
    for number in 0..SMALL_FILES * times {
        let bytes = 256.0 * 256f64.powf(random.f64());
        write(
            format!("tree/{}/{}/{number}.h", number / 400, number / 20),
            number,
            bytes as usize,
        );
    }
}

pub fn compare(names: &[&'static str], only_rebuilds: bool, rounds: usize) -> [Table; 2] {
    let (mut times, mut heads) = (Table::new(names), Table::new(names));
    times.rows = ROWS.map(|(title, goals)| Row::new(title, goals)).into();
    // In memory, so that dropping the caches does not slow the copies.
    let sources = match Store::new(Kind::Tmpfs) {
        Ok(sources) => sources,
        Err(reason) => return [times.skipping_all(&reason), heads],
    };
    make_sources(sources.path());
    for name in (0..rounds).flat_map(|_| names) {
        let turn = Store::new(Kind::Spindles).and_then(|store| {
            let mut fs = filesystems::make(name, &store)?;
            let mut turn = Turn {
                name,
                store: &store,
                times: &mut times,
                heads: &mut heads,
            };
            turn.run(&mut *fs, sources.path(), only_rebuilds);
            Ok(())
        });
        turn.unwrap_or_else(|reason| times.skip(name, &reason));
    }
    [times, heads]
}
