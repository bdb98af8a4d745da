//! Copies within a pool share their bytes.

use std::fs;

use serde_json::json;

use crate::harness::{MIB, Pool, files, shell};

/// What a 4+2 pool's shards take for so many bytes, and a little more.
fn encoded(bytes: usize) -> u64 {
    (bytes as f64 * 1.55) as u64
}

#[test]
fn a_copy_takes_no_room_and_what_stays_common_is_stored_once() {
    let mut pool = Pool::mounted(6, "");
    let [first, second] = ["first", "second"].map(|name| pool.mnt.join(name));
    let mut expected = [0, 1].map(|_| files::bytes(1, 48 * MIB));
    fs::write(&first, &expected[0]).unwrap();
    files::copy(&first, 0, &second, 0, 48 * MIB);
    pool.ok("sync POOL");
    assert!(pool.shard_bytes() < encoded(48 * MIB));
    assert_eq!(pool.figure("used_bytes"), 48 * MIB);

    // Both give up the first third, and each another MiB.
    for (at, path) in [&first, &second].into_iter().enumerate() {
        files::patch(path, &mut expected[at], 2 + at as u64, 0..16 * MIB);
        let own = (20 + 15 * at) * MIB + 17;
        files::patch(path, &mut expected[at], 4 + at as u64, own..own + MIB);
    }
    pool.ok("compact POOL");
    assert_eq!(pool.figure("used_bytes"), 66 * MIB);
    assert!(pool.shard_bytes() < encoded(66 * MIB));
    pool.remount();
    pool.ok("check POOL");
    assert!([&first, &second].map(|path| fs::read(path).unwrap()) == expected);

    fs::remove_file(&first).unwrap();
    pool.remount();
    pool.ok("compact POOL");
    assert_eq!(pool.figure("used_bytes"), 48 * MIB);
    assert!(fs::read(&second).unwrap() == expected[1]);
    fs::remove_file(&second).unwrap();
    pool.remount();
    pool.ok("check POOL");
    assert_eq!(pool.shard_bytes(), 0);
}

#[test]
fn any_range_is_shared_even_within_one_file_and_of_many_extents() {
    let mut pool = Pool::mounted(6, "");
    let (path, mut expected) = (pool.mnt.join("file"), files::bytes(1, 6 * MIB));
    fs::write(&path, &expected).unwrap();
    pool.ok("sync POOL");
    for at in (0..2 * MIB).step_by(3000) {
        files::patch(&path, &mut expected, at as u64, at..at + 1000);
    }
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let length = random.usize(1..1 << random.clone().u32(1..21));
        let (mut from, mut to) = (
            random.usize(..3 * MIB - length),
            random.usize(3 * MIB..6 * MIB - length),
        );
        if random.u8(..4) == 0 {
            (from, to) = (to, from);
        }
        files::copy(&path, from as u64, &path, to as u64, length);
        expected.copy_within(from..from + length, to);
    }
    pool.ok("sync POOL");
    let used = pool.figure("used_bytes");
    assert!(used < 5 * MIB);
    pool.ok("compact POOL");
    pool.kill();
    pool.mount("");
    pool.ok("check POOL");
    assert_eq!(pool.figure("used_bytes"), used);
    assert!(fs::read(&path).unwrap() == expected);
}

#[test]
fn a_compatible_pool_copies_bytes_until_it_is_upgraded() {
    let mut pool = Pool::mounted(6, "--compatible");
    let copy = |pool: &Pool, name: &str| {
        files::copy(&pool.mnt.join("file"), 0, &pool.mnt.join(name), 0, 5 * MIB);
        pool.ok("sync POOL");
        files::verify(&pool.mnt.join(name), 1, 5 * MIB);
        pool.figure("used_bytes") / MIB
    };
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    assert_eq!(
        (copy(&pool, "second"), &pool.status()["features"]),
        (10, &json!([]))
    );
    assert!(pool.ok("upgrade POOL").contains("refuse"));
    assert_eq!(copy(&pool, "third"), 10);
    pool.ok("convert POOL --code rs:n=6,k=4");
    pool.unmount();
    assert!(pool.ok("upgrade POOL").contains("already"));
    assert_eq!(pool.status()["features"], json!(["reflinks"]));
    pool.refuses(
        2,
        "create other.toml a b c d e f --compatible --code less:n=6,k=4",
        "--compatible",
    );
}

#[test]
fn a_copy_of_lost_data_fails_at_once() {
    let mut pool = Pool::mounted(6, "");
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    pool.unmount();
    (0..4).for_each(|disk| fs::remove_file(&pool.shards(disk)[0]).unwrap());
    pool.exits(4, "scrub POOL");
    pool.mount("");
    assert!(shell(&pool.mnt, "! cp file copy 2>&1").contains("Input/output error"));
}
