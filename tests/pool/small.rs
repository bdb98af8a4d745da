//! Machines that are mostly idle, or have little memory.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, files, shell, wait_until};

#[test]
#[ignore = "needs root"]
fn an_idle_pool_flushes_no_drive() {
    let lab = Lab::new(&[200, 200, 200, 200]);
    let mut pool = lab.pool_with_index("");
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, MIB);
    let flushes = || lab.devices.iter().map(|it| it.flushes()).sum::<u64>();
    wait_until("three seconds pass with no flush", || {
        let before = flushes();
        std::thread::sleep(Duration::from_secs(3));
        flushes() == before
    });
}

/// A memory cgroup of either version.
struct Limit(PathBuf);

impl Limit {
    fn new(pool: &Pool, bytes: usize) -> Limit {
        let (top, file) = match Path::new("/sys/fs/cgroup/memory").exists() {
            true => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            false => ("/sys/fs/cgroup", "memory.max"),
        };
        let limit = Limit(Path::new(top).join(pool.folder.path().file_name().unwrap()));
        fs::create_dir(&limit.0).unwrap();
        fs::write(limit.0.join(file), bytes.to_string()).unwrap();
        limit
    }
}

impl Drop for Limit {
    fn drop(&mut self) {
        wait_until("the cgroup is empty", || fs::remove_dir(&self.0).is_ok());
    }
}

#[test]
#[ignore = "needs root"]
fn a_limit_of_256_mib_is_enough_to_write_read_and_rebuild_at_once() {
    for (disks, arguments) in [(6, ""), (12, "--code clay:n=12,k=9")] {
        let _limit;
        let mut pool = Pool::mounted(disks, arguments);
        // Stripes of full size, as a larger machine has left them.
        files::write(&pool.mnt.join("old"), 1, 300 * MIB);
        pool.unmount();
        _limit = Limit::new(&pool, 256 * MIB);
        pool.cgroup = Some(_limit.0.clone());
        pool.destroy(&[1]);
        pool.mount("");
        files::verify(&pool.mnt.join("old"), 1, 300 * MIB);
        std::thread::scope(|scope| {
            scope.spawn(|| files::write(&pool.mnt.join("new"), 2, 300 * MIB));
            scope.spawn(|| {
                (0..5000).for_each(|it| files::write(&pool.mnt.join(it.to_string()), 3, 9000))
            });
            pool.ok("disk replace POOL d1 d1");
        });
        pool.ok("scrub POOL");
        println!(
            "{disks} disks: at most {} MiB",
            pool.peak_memory_bytes() >> 20
        );
        pool.remount();
        files::verify(&pool.mnt.join("new"), 2, 300 * MIB);
    }
}

#[test]
#[ignore = "needs root"]
fn a_limit_of_256_mib_is_enough_to_convert_and_compact_compressed_data_beside_writers() {
    let _limit;
    let mut pool = Pool::mounted(6, "--compress zstd");
    let block = [files::bytes(1, MIB / 4), vec![0; MIB * 3 / 4]].concat();
    let mnt = pool.mnt.clone();
    let write = |name: &str| {
        let mut file = fs::File::create(mnt.join(name)).unwrap();
        (0..200).for_each(|_| file.write_all(&block).unwrap());
        file.sync_all().unwrap();
    };
    // Stripes of full size, as a larger machine has left them.
    write("old");
    pool.unmount();
    _limit = Limit::new(&pool, 256 * MIB);
    pool.cgroup = Some(_limit.0.clone());
    pool.mount("");
    for job in ["convert POOL --compress zstd-2", "compact POOL"] {
        std::thread::scope(|scope| {
            scope.spawn(|| write("first"));
            scope.spawn(|| write("second"));
            pool.ok(job);
        });
        shell(&mnt, "fallocate -p -o 20M -l 30M old; cat old >/dev/null");
    }
    let peak = pool.peak_memory_bytes() as usize / MIB;
    println!("at most {peak} MiB");
    assert!(peak < 224);
}
