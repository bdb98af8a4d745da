//! Whether the cost of an operation grows with the file or directory that it works on.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::harness::{MIB, Pool};
use crate::common::{drop_caches, seconds};

const SAMPLES: u64 = 5000;

/// Microseconds for each of `count` calls, with caches dropped before and all made durable after.
fn each(pool: &Pool, count: u64, mut call: impl FnMut(u64)) -> f64 {
    drop_caches();
    let total = seconds(|| {
        (0..count).for_each(&mut call);
        pool.ok("sync POOL");
    });
    total * 1e6 / count as f64
}

/// `pieces` of 512 bytes, evenly spread over a file of this size.
fn file(pieces: u64, size: u64) {
    let pool = Pool::mounted(6, "");
    let path = pool.mnt.join("file");
    let file = File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .open(&path)
        .unwrap();
    file.set_len(size).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let (stride, mut random) = (size / pieces, fastrand::Rng::with_seed(1));
    let make = each(&pool, pieces, |at| {
        file.write_all_at(&[1; 512], at * stride).unwrap()
    });
    let read = each(&pool, SAMPLES, |_| {
        let mut piece = [0; 512];
        file.read_exact_at(&mut piece, random.u64(..pieces) * stride)
            .unwrap();
        assert_eq!(piece, [1; 512]);
    });
    let overwrite = each(&pool, SAMPLES, |_| {
        file.write_all_at(&[1; 512], random.u64(..pieces) * stride)
            .unwrap()
    });
    let seek = each(&pool, SAMPLES, |_| {
        let at = random.u64(..pieces) * stride;
        assert_eq!(
            rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(at)),
            Ok(at + 512)
        );
    });
    let truncate = each(&pool, 1, |_| file.set_len(0).unwrap()) / pieces as f64;
    println!(
        "  {pieces:7} extents in {:7} MiB: append {make:.0}, read {read:.0}, overwrite {overwrite:.0}, \
         seek {seek:.0}, truncate {truncate:.1}; {} MiB",
        size / MIB as u64,
        pool.peak_memory_bytes() / MIB as u64
    );
}

fn directory(entries: u64) {
    let pool = Pool::mounted(6, "");
    let (path, mut random) = (
        |number: u64| pool.mnt.join(format!("entry-{number}")),
        fastrand::Rng::with_seed(1),
    );
    let make = each(&pool, entries, |number| {
        drop(File::create_new(path(number)).unwrap())
    });
    let stat = each(&pool, SAMPLES, |_| {
        assert!(path(random.u64(..entries)).is_file())
    });
    let list = each(&pool, 1, |_| {
        assert_eq!(fs::read_dir(&pool.mnt).unwrap().count() as u64, entries)
    }) / entries as f64;
    let unlink = each(&pool, SAMPLES, |number| {
        fs::remove_file(path(number * (entries / SAMPLES))).unwrap()
    });
    println!(
        "  {entries:7} entries: create {make:.0}, stat {stat:.0}, list {list:.1}, unlink {unlink:.0}; {} MiB",
        pool.peak_memory_bytes() / MIB as u64
    );
}

pub fn sizes() {
    println!("  microseconds for each operation, extent or entry; then the daemon's peak memory");
    for part in [10, 1] {
        file(10_000 / part * 2, (1 << 40) / part);
    }
    for part in [10, 1] {
        file(1_000_000 / part, 1_024_000_000 / part);
    }
    for part in [10, 1] {
        directory(1_000_000 / part);
    }
}
