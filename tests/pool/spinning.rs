//! What spares spinning disks: large shards, shared syncs, and reading each byte once.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Instant;

use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, files, flip_byte, shell};

const SPINNING: &str = "spinning_disks=true";

#[test]
fn large_shards_are_read_repaired_and_compacted_with_or_without_the_setting() {
    let mut pool = Pool::new(6, "");
    pool.mount(SPINNING);
    files::write(&pool.mnt.join("large"), 1, 300 * MIB);
    pool.unmount();
    let length = |shard: &PathBuf| fs::metadata(shard).unwrap().len();
    let longest = pool.shards(3).into_iter().max_by_key(length).unwrap();
    // The most depends on the machine's memory.
    assert!(length(&longest) > 9 * MIB as u64, "this needs 3 GiB");
    flip_byte(&longest, 9 * MIB as u64);
    pool.destroy(&[0]);
    for options in [SPINNING, "spinning_disks=false"] {
        pool.mount(options);
        files::verify(&pool.mnt.join("large"), 1, 300 * MIB);
        pool.unmount();
    }
    pool.replace(&[0], "");
    pool.mount("spinning_disks=false");
    let file = files::open(&pool.mnt.join("large"), 0);
    file.set_len(20 * MIB as u64).unwrap();
    drop(file);
    pool.ok("compact POOL");
    pool.remount();
    files::verify(&pool.mnt.join("large"), 1, 20 * MIB);
    assert!(pool.stored_bytes() < 35 * MIB as u64);
    pool.ok("check POOL");
}

#[test]
fn a_kill_during_a_repair_leaves_no_torn_shard_that_passes_for_sound() {
    let mut pool = Pool::mounted(6, "");
    files::write(&pool.mnt.join("file"), 1, 96 * MIB);
    let shards = pool.shards(0);
    let sound: Vec<Vec<u8>> = shards.iter().map(|it| fs::read(it).unwrap()).collect();
    for _ in 0..5 {
        shards.iter().for_each(|it| fs::remove_file(it).unwrap());
        let mut scan = pool
            .command("scrub POOL --quick --no-wait")
            .spawn()
            .unwrap();
        let is_begun = |shard: &PathBuf| fs::metadata(shard).is_ok_and(|it| it.len() > 0);
        let started = Instant::now();
        while !pool.files_on(0, "shards").iter().any(is_begun) {
            assert!(started.elapsed().as_secs() < 60);
        }
        pool.kill();
        scan.wait().unwrap();
        pool.mount("");
        pool.ok("rebuild POOL");
        assert!(
            shards
                .iter()
                .map(|it| fs::read(it).unwrap())
                .eq(sound.clone())
        );
    }
}

#[test]
fn files_that_change_while_they_are_read_ahead_give_their_new_bytes() {
    let mut pool = Pool::mounted(6, "");
    let mut random = fastrand::Rng::with_seed(3);
    for number in 0..300 {
        let length = [3000, 200_000, 700_000][number % 3];
        files::write(&pool.mnt.join(number.to_string()), number as u64, length);
    }
    for gone in [&[][..], &[1, 2]] {
        let entries = fs::read_dir(&pool.mnt).unwrap();
        let listed: Vec<_> = entries.map(|it| it.unwrap().path()).collect();
        let mut expected: Vec<Vec<u8>> = listed.iter().map(|it| fs::read(it).unwrap()).collect();
        pool.unmount();
        pool.take_away(gone);
        pool.mount("");
        assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 300);
        for (at, path) in listed.iter().enumerate() {
            assert!(fs::read(path).unwrap() == expected[at]);
            if let Some(next) = listed.get(at + 2).filter(|_| at % 5 == 0) {
                let (offset, byte) = (random.usize(..3000), random.u8(..));
                let file = files::open(next, libc::O_DIRECT);
                file.write_all_at(&[byte], offset as u64).unwrap();
                expected[at + 2][offset] = byte;
            }
        }
    }
}

#[test]
fn a_cached_listing_follows_every_change() {
    let pool = Pool::mounted(3, "");
    let listed = |folder: &str| -> Vec<(String, u64)> {
        let opened = fs::File::open(pool.mnt.join(folder)).unwrap();
        let entries = rustix::fs::Dir::read_from(&opened).unwrap();
        let mut all: Vec<_> = entries
            .map(|it| it.unwrap())
            .map(|it| (it.file_name().to_str().unwrap().to_owned(), it.ino()))
            .collect();
        all.sort();
        all
    };
    shell(&pool.mnt, "mkdir -p a/inner b; touch a/one a/two");
    for script in [
        "true",
        "touch a/three",
        "mv a/one a/two",
        "ln a/two b/link",
        "mv a/inner b",
        "mv b a/b; mkdir b",
        "rm a/three",
    ] {
        shell(&pool.mnt, script);
        for folder in shell(&pool.mnt, "find . -mindepth 1 -type d").lines() {
            for (name, ino) in listed(folder) {
                let found = rustix::fs::stat(pool.mnt.join(folder).join(&name));
                assert_eq!(found.unwrap().st_ino, ino, "{folder}/{name} after {script}");
            }
        }
    }
    let names: Vec<String> = listed("a").into_iter().map(|it| it.0).collect();
    assert_eq!(names, [".", "..", "b", "two"]);
}

#[test]
#[ignore = "needs root"]
fn a_stream_with_disks_gone_reads_each_byte_once() {
    let lab = Lab::new(&[400; 6]);
    let mut pool = lab.pool("");
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, 320 * MIB);
    for disk in [0, 3] {
        pool.unmount();
        pool.take_away(&[disk]);
        lab.devices.iter().for_each(|device| device.remount());
        pool.mount("");
        let before = lab.bytes_read();
        files::verify(&pool.mnt.join("file"), 1, 320 * MIB);
        let per_byte = (lab.bytes_read() - before) as f64 / (320 * MIB) as f64;
        println!("{per_byte:.3} per byte");
        assert!(per_byte <= 1.15);
    }
}

#[test]
#[ignore = "needs root"]
fn a_rebuild_syncs_many_shards_at_once() {
    let lab = Lab::new(&[300; 6]);
    let mut pool = lab.pool("");
    pool.mount("");
    (0..60).for_each(|it| {
        files::write(&pool.mnt.join(it.to_string()), it, 4 * MIB);
        pool.ok("sync POOL");
    });
    pool.unmount();
    let shards = pool.shards(2).len() as u64;
    pool.destroy(&[2]);
    pool.mount(SPINNING);
    let before = lab.devices[2].flushes();
    pool.ok(&format!("disk replace POOL {0} {0}", pool.disks[2]));
    let flushes = lab.devices[2].flushes() - before;
    println!("{flushes} flushes for {shards} shards");
    assert!(shards >= 60 && flushes < 2 * shards);
    pool.ok("scrub POOL --dry-run");
}
