//! What copies and snapshots cost, and what they cost others.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::common::harness::lab::Lab;
use crate::common::harness::{MIB, Pool, SEALED, files, scale, shell};
use crate::common::{drop_caches, median, read_in_order, seconds, write_in_order};
use crate::many::make;

const COPIED_BYTES: usize = 4096 * MIB;
const CHANGED_FILES: usize = 100;
const SNAPSHOTS: usize = 1000;
const STREAM_BYTES: usize = 512 * MIB;
const SMALL_CALLS: usize = 10_000;

pub fn copy() {
    let pool = Pool::mounted(6, "");
    let writing = seconds(|| _ = write_in_order(&pool.mnt.join("first"), COPIED_BYTES));
    let before = pool.stored_bytes();
    let copying = seconds(|| drop(shell(&pool.mnt, "cp first second; sync second")));
    println!(
        "  4 GiB written in {writing:.2} s, and copied in {copying:.3} s, which is {:.2}% of that, with {} KiB of the disks",
        100.0 * copying / writing,
        (pool.stored_bytes() - before) >> 10
    );
    let change = "dd if=/dev/urandom bs=1M count=8 conv=notrunc,fsync status=none";
    for at in (0..4096).step_by(256) {
        shell(
            &pool.mnt,
            &format!(
                "{change} of=first seek={at}; {change} of=second seek={}",
                at + 4
            ),
        );
    }
    let sums = || shell(&pool.mnt, "cksum first second");
    let expected = sums();
    pool.ok("compact POOL");
    drop_caches();
    assert_eq!(sums(), expected);
    println!(
        "  after changes to both and a compaction, {} MiB are distinct, and the shards hold {:.0} MiB before parity",
        pool.figure("used_bytes") / MIB,
        pool.shard_bytes() as f64 / 1.5 / MIB as f64
    );
}

/// The seconds of taking a snapshot, and after some changes of comparing and of deleting it.
fn time_commands(pool: &Pool, folders: usize, round: usize) -> [f64; 3] {
    let time = |line: &str| seconds(|| drop(pool.ok(line)));
    let taking = time("snapshot create POOL a");
    for number in 0..CHANGED_FILES {
        let path = pool.mnt.join(format!(
            "folder{}/file{}",
            number * 7 % folders,
            number + round * CHANGED_FILES % 1000
        ));
        files::open(&path, 0).write_all_at(b"changed", 0).unwrap();
    }
    pool.ok("sync POOL");
    let mut changed = 0;
    let comparing = seconds(|| changed = pool.ok("snapshot diff POOL a").lines().count());
    assert_eq!(changed, CHANGED_FILES);
    [taking, comparing, time("snapshot delete POOL a")]
}

/// `FILES` sets the size of the larger pool.
pub fn commands() {
    let counts = [1000, scale("FILES", 1_000_000)];
    let pools = counts.map(|count| {
        let mut pool = Pool::mounted(6, "");
        make(&pool, 0, count);
        pool.remount();
        pool.wait_for_health("healthy");
        pool
    });
    let round = |round: usize| [0, 1].map(|at| time_commands(&pools[at], counts[at] / 1000, round));
    let rounds: Vec<[[f64; 3]; 2]> = (0..15).map(round).collect();
    println!(
        "  ms with {} and {} files, of which {CHANGED_FILES} change",
        counts[0], counts[1]
    );
    for (at, name) in ["create", "diff", "delete"].into_iter().enumerate() {
        let [few, many] =
            [0, 1].map(|pool| 1e3 * median(rounds.iter().map(|it| it[pool][at]).collect()));
        println!("  {name:8} {few:6.1} {many:6.1}   {:.2} times", many / few);
    }
}

/// The longest call of a program that writes as fast as it can, beside a command every second.
fn longest_write(pool: &Pool, line: &str) -> f64 {
    let (file, block) = (
        files::open(&pool.mnt.join("stream"), libc::O_CREAT),
        files::text(1, MIB),
    );
    std::thread::scope(|scope| {
        let commands = scope.spawn(|| {
            for _ in 0..10 {
                std::thread::sleep(std::time::Duration::from_secs(1));
                pool.ok(line);
            }
        });
        let offsets = (0..STREAM_BYTES as u64).step_by(MIB).cycle();
        let writes = offsets.take_while(|_| !commands.is_finished());
        writes
            .map(|at| seconds(|| file.write_all_at(&block, at).unwrap()))
            .fold(0.0, f64::max)
    })
}

pub fn holdup() {
    println!("  the longest write of 1 MiB in ms, beside `status` and beside `snapshot create`");
    let mut lab = Lab::new(&[2048; 6]);
    let mut slow = lab.pool("");
    lab.throttle(&mut slow, 50_000_000);
    let pools = [
        ("plain", Pool::new(6, "")),
        ("sealed", Pool::new(6, SEALED)),
        ("50 MB/s", slow),
    ];
    for (name, mut pool) in pools {
        pool.mount("");
        let [alone, beside] =
            ["status POOL", "snapshot create POOL"].map(|line| 1e3 * longest_write(&pool, line));
        println!(
            "  {name:8} {alone:6.0} {beside:6.0}   {:.2} times",
            beside / alone
        );
    }
}

/// Each file and each name that it changes is in the latest snapshot, if the pool takes any.
fn speeds(pool: &Pool, takes_snapshots: bool, round: usize) -> [f64; 5] {
    if takes_snapshots {
        pool.ok(&format!("snapshot create POOL round{round}"));
    }
    let rate = |call: &mut dyn FnMut(usize)| {
        SMALL_CALLS as f64
            / seconds(|| {
                (0..SMALL_CALLS).for_each(call);
                pool.ok("sync POOL");
            })
    };
    let (stream, block) = (pool.mnt.join("stream"), files::bytes(1, 4096));
    let small = |number: usize| {
        pool.mnt
            .join(format!("folder{}/file{}", number / 1000, number % 1000))
    };
    let reading = read_in_order(&stream);
    let small_reads = rate(&mut |number| assert_eq!(fs::read(small(number)).unwrap().len(), 1024));
    let writing = crate::common::fill(files::open(&stream, 0), &files::bytes(2, MIB), STREAM_BYTES);
    let small_writes = rate(&mut |number| {
        files::open(&small(number), 0)
            .write_all_at(&block[..1024], 0)
            .unwrap()
    });
    let creates =
        rate(&mut |number| fs::write(pool.mnt.join(format!("{round}-{number}")), &block).unwrap());
    [reading, small_reads, writing, small_writes, creates]
}

pub fn beside_many() {
    let pools = [false, true].map(|takes_snapshots| {
        let pool = Pool::mounted(6, "");
        make(&pool, 0, SMALL_CALLS);
        for number in 0..SNAPSHOTS {
            fs::write(
                pool.mnt.join(format!("folder{}/file{number}", number % 10)),
                files::bytes(1, 1024),
            )
            .unwrap();
            fs::write(pool.mnt.join("log"), number.to_string()).unwrap();
            pool.ok(&if takes_snapshots {
                format!("snapshot create POOL {number}")
            } else {
                "sync POOL".to_owned()
            });
        }
        write_in_order(&pool.mnt.join("stream"), STREAM_BYTES);
        pool
    });
    let round = |round: usize| {
        // Each goes first in turn.
        let mut both = [0, 1]
            .map(|at| (at + round) % 2)
            .map(|at| speeds(&pools[at], at == 1, round));
        both.rotate_left(round % 2);
        both
    };
    let rounds: Vec<[[f64; 5]; 2]> = (0..7).map(round).collect();
    println!("  with no snapshot and with {SNAPSHOTS}");
    let names = [
        "read, MB/s",
        "read small files, /s",
        "overwrite, MB/s",
        "overwrite small files, /s",
        "create, /s",
    ];
    for (at, name) in names.into_iter().enumerate() {
        let [none, many] =
            [0, 1].map(|pool| median(rounds.iter().map(|it| it[pool][at]).collect()));
        println!("  {name:26} {none:7.0} {many:7.0}   {:.2}", many / none);
    }
}
