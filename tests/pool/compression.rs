//! Pools that compress.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, fallocate};
use serde_json::json;

use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, SEALED, files, flip_byte, wait_until};

#[test]
fn text_shrinks_fills_its_stripes_and_reads_back_in_any_range() {
    let mut pool = Pool::mounted(3, "--compress zstd");
    let (path, text) = (pool.mnt.join("text"), files::text(1, 8 * MIB).repeat(20));
    fs::write(&path, &text).unwrap();
    pool.remount();
    let (status, stored) = (pool.status(), pool.shard_bytes() as f64 / 1.5);
    let ratio = status["compression_ratio"].as_f64().unwrap();
    assert!(status["compression"] == "zstd-1" && ratio > 2.0);
    assert!((text.len() as f64 / ratio / stored - 1.0).abs() < 0.01);
    assert!((pool.figure("used_bytes") as f64 / stored - 1.0).abs() < 0.01);
    assert_eq!(path.metadata().unwrap().blocks() * 512, text.len() as u64);
    let longest = pool
        .shards(0)
        .iter()
        .map(|it| it.metadata().unwrap().len())
        .max()
        .unwrap();
    assert!((7 * MIB as u64..8 * MIB as u64 + 20_000).contains(&longest));

    let (file, mut random) = (
        files::open(&path, libc::O_DIRECT),
        fastrand::Rng::with_seed(1),
    );
    for _ in 0..300 {
        let mut read = vec![0; random.usize(1..1 << random.clone().u32(1..19))];
        let start = random.usize(..text.len() - read.len());
        file.read_exact_at(&mut read, start as u64).unwrap();
        assert!(read == text[start..][..read.len()]);
    }
    pool.take_away(&[1]);
    assert!(fs::read(&path).unwrap() == text);
}

#[test]
fn random_data_takes_no_more_room() {
    let stored = ["", "--compress zstd-3"].map(|arguments| {
        let pool = Pool::mounted(3, arguments);
        files::write(&pool.mnt.join("file"), 1, 12 * MIB);
        files::verify(&pool.mnt.join("file"), 1, 12 * MIB);
        pool.shard_bytes()
    });
    assert_eq!(stored[0], stored[1]);
}

#[test]
fn convert_compresses_what_is_there_and_takes_that_back() {
    let mut pool = Pool::mounted(6, "--compatible");
    files::fill(&pool, MIB);
    (0..3).for_each(|at| {
        fs::write(pool.mnt.join(format!("text{at}")), files::text(at, 6 * MIB)).unwrap()
    });
    pool.remount();
    let (expected, plain) = (files::tree(&pool.mnt), pool.shard_bytes());
    for bad in ["gzip", "zstd-0", "zstd-20"] {
        pool.refuses(2, &format!("convert POOL --compress {bad}"), "zstd-19");
    }
    pool.refuses(
        1,
        "convert POOL --compress zstd --code rs:n=9,k=6",
        "add disks",
    );
    assert_eq!(pool.status()["compression"], "none");

    pool.ok("convert POOL --compress zstd-2 --no-wait");
    pool.kill();
    pool.mount("");
    pool.wait_for_health("healthy");
    pool.remount();
    assert!(
        pool.shard_bytes() < plain * 6 / 10 && pool.status()["features"] == json!(["compression"])
    );
    assert_eq!(
        pool.json(0, "convert POOL --compress zstd-2")["bytes_read"],
        0
    );
    files::assert_tree(&pool.mnt, &expected);

    pool.ok("convert POOL --compress none --code rs:n=6,k=4");
    pool.remount();
    pool.ok("check POOL");
    assert!(pool.status()["features"] == json!([]) && pool.status()["compression_ratio"] == 1.0);
    files::assert_tree(&pool.mnt, &expected);
}

#[test]
fn damage_is_traced_through_the_frames_to_its_file() {
    let mut pool = Pool::mounted(3, SEALED);
    let texts = [0, 1, 2].map(|at| files::text(at, MIB));
    (0..3).for_each(|at| fs::write(pool.mnt.join(at.to_string()), &texts[at]).unwrap());
    pool.ok("compact POOL");
    pool.unmount();
    // The end of the first shard, and so the middle of the data.
    let all = (0..3).flat_map(|disk| pool.shards(disk));
    for shard in all.filter(|it| it.extension().unwrap() != "1") {
        flip_byte(&shard, shard.metadata().unwrap().len() - 20_000);
    }
    let locked = pool.json(4, "scrub POOL");
    assert!(
        locked["health"] == "damaged" && pool.exits(4, "status POOL").contains("regenfs check")
    );
    assert_eq!(pool.json(4, "check POOL")["damaged_files"], json!(["/1"]));
    let lost = &pool.json(4, "export POOL out")["lost_ranges"][0];
    let [start, length] = ["offset", "length"].map(|name| lost[name].as_u64().unwrap() as usize);
    let mut expected = texts;
    expected[1][start..start + length].fill(0);
    assert!(
        length <= 128 << 10
            && [0, 1, 2].map(|at| fs::read(pool.path(&format!("out/{at}"))).unwrap()) == expected
    );
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_holds_more_than_its_size_and_refuses_to_expand_that() {
    let lab = Lab::new(&[80; 3]);
    let mut pool = lab.pool(SEALED);
    pool.mount("");
    let (size, text) = (files::free_bytes(&pool.mnt), files::text(1, MIB / 2));
    let write = |number: usize| {
        fs::write(pool.mnt.join(number.to_string()), &text)
            .err()
            .map(|it| (number, it))
    };
    let (count, refusal) = (0..).find_map(write).unwrap();
    assert!(refusal.raw_os_error() == Some(libc::ENOSPC) && (count * text.len()) as u64 > 2 * size);
    pool.refuses(1, "convert POOL --compress none", "would take");
    pool.remount();
    (0..count)
        .step_by(2)
        .for_each(|number| fs::remove_file(pool.mnt.join(number.to_string())).unwrap());
    files::write(&pool.mnt.join("noise"), 1, size as usize * 4 / 10);
    pool.ok("check POOL");
    (1..count)
        .step_by(2)
        .for_each(|number| assert!(fs::read(pool.mnt.join(number.to_string())).unwrap() == text));
}

/// Appends blocks of noise and three times as many zeros, until there are so many or one is refused.
fn write_image(pool: &Pool, block_bytes: usize, most: usize) -> (fs::File, usize) {
    let mut file = fs::File::create(pool.mnt.join("image")).unwrap();
    let block = |seed: usize| {
        [
            files::bytes(seed as u64, block_bytes / 4),
            vec![0; block_bytes * 3 / 4],
        ]
        .concat()
    };
    let count = (0..most)
        .take_while(|it| file.write_all(&block(*it)).is_ok())
        .count();
    file.sync_all().unwrap();
    (file, count)
}

/// Punches the same part out of each block.
fn punch((file, count): (fs::File, usize), block_bytes: usize, part: std::ops::Range<usize>) {
    for start in (0..count).map(|it| it * block_bytes + part.start) {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(&file, flags, start as u64, part.len() as u64).unwrap();
    }
    file.sync_all().unwrap();
}

/// But for what its records may take.
fn write_what_df_shows(pool: &Pool, name: &str) -> usize {
    let length = (files::free_bytes(&pool.mnt) as usize).saturating_sub(MIB);
    if length > 0 {
        files::write(&pool.mnt.join(name), 1, length);
    }
    pool.ok("status POOL");
    length
}

/// In blocks of several frames, and within each frame.
#[test]
#[ignore = "needs root"]
fn df_shows_what_punching_zeros_or_noise_out_of_a_full_pool_frees() {
    for (block, is_noise) in [
        (MIB, false),
        (64 << 10, false),
        (MIB, true),
        (64 << 10, true),
    ] {
        let lab = Lab::new(&[64; 3]);
        let mut pool = lab.pool(SEALED);
        pool.mount("");
        let size = files::free_bytes(&pool.mnt) as usize;
        let part = if is_noise {
            0..block / 4
        } else {
            block / 4..block
        };
        punch(write_image(&pool, block, usize::MAX), block, part);
        if is_noise {
            wait_until("df shows it", || {
                files::free_bytes(&pool.mnt) as usize > size * 9 / 10
            });
        } else {
            assert!((files::free_bytes(&pool.mnt) as usize) < size / 10);
            let before = pool.shard_bytes();
            pool.ok("compact POOL");
            pool.remount();
            assert!(pool.shard_bytes() <= before + before / 100);
        }
        write_what_df_shows(&pool, "more");
    }
}

#[test]
fn a_snapshot_is_charged_for_the_room_that_its_own_bytes_take() {
    for (part, expected) in [(0..MIB / 4, 4 * MIB), (MIB / 4..MIB, 0)] {
        let mut pool = Pool::mounted(3, "--compress zstd");
        let image = write_image(&pool, MIB, 16);
        pool.ok("snapshot create POOL a");
        punch(image, MIB, part);
        let is_near = |bytes: usize| bytes.abs_diff(expected) < MIB / 16;
        pool.ok("compact POOL");
        assert!(is_near(pool.figure("snapshot_bytes")));
        pool.unmount();
        assert!(is_near(pool.figure("snapshot_bytes")));
        // The weights go with the index, and are found again.
        fs::remove_dir_all(pool.path("index")).unwrap();
        pool.mount("");
        wait_until("it is weighed", || is_near(pool.figure("snapshot_bytes")));
        for line in ["snapshot delete POOL a --dry-run", "snapshot delete POOL a"] {
            assert!(is_near(
                pool.json(0, line)["freed_bytes"].as_u64().unwrap() as usize
            ));
        }
        wait_until("it is free", || {
            pool.figure("used_bytes").abs_diff(4 * MIB - expected) < MIB / 16
        });
    }
}

#[test]
#[ignore = "needs root"]
fn a_conversion_that_makes_data_larger_leaves_a_full_pool_its_margin() {
    let lab = Lab::new(&[64; 3]);
    let mut pool = lab.pool("--compress zstd-6");
    pool.mount("");
    let size = files::free_bytes(&pool.mnt) as usize;
    // Short repeats, which the lowest level does not look for.
    let mut random = fastrand::Rng::with_seed(1);
    let words: Vec<Vec<u8>> = (0..1000).map(|seed| files::bytes(seed, 5)).collect();
    let text: Vec<u8> = (0..MIB / 5)
        .flat_map(|_| words[random.usize(..1000)].clone())
        .collect();
    let count = (0..)
        .take_while(|it: &usize| fs::write(pool.mnt.join(it.to_string()), &text).is_ok())
        .count();
    pool.ok("sync POOL");
    pool.refuses(1, "convert POOL --compress zstd-1", "for want of room");
    let half = (0..count)
        .step_by(2)
        .map(|it| pool.mnt.join(it.to_string()));
    half.for_each(|path| fs::remove_file(path).unwrap());
    let written = write_what_df_shows(&pool, "first");
    pool.ok("convert POOL --compress zstd-6");
    wait_until("df shows the rest", || {
        written + files::free_bytes(&pool.mnt) as usize > size * 4 / 10
    });
    write_what_df_shows(&pool, "second");
}
