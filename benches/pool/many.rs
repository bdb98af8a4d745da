//! Many files, and many writers.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::common::harness::{MIB, Pool, files, scale};
use crate::common::{
    drop_caches, drop_caches_and_warm_memory, fill, median, seconds, write_in_order,
};

const FILES_PER_FOLDER: usize = 1000;
const THREADS: usize = 4;
const FILE_BYTES: usize = 1024;
/// The rate of creation is taken over this many files.
const STRETCH: usize = 100_000;
const WRITERS: [usize; 3] = [1, 8, 64];
const WRITTEN_BYTES: usize = 2048 * MIB;

fn bytes_below(folder: &Path) -> u64 {
    let size = |path: PathBuf| path.metadata().map_or(0, |it| it.len());
    files::below(folder).into_iter().map(size).sum()
}

fn report(pool: &Pool, what: &str, time: f64) {
    let peak = pool.peak_memory_bytes() / MIB as u64;
    println!("  {what:28} {time:7.1} s {peak:5} MiB");
}

/// Shares some folders out among the threads.
fn in_each_folder(pool: &Pool, numbers: Range<usize>, work: impl Fn(&Path) + Sync) -> f64 {
    seconds(|| {
        std::thread::scope(|scope| {
            for thread in 0..THREADS {
                let (own, work) = (numbers.clone().skip(thread).step_by(THREADS), &work);
                scope.spawn(move || {
                    own.for_each(|number| work(&pool.mnt.join(format!("folder{number}"))))
                });
            }
        });
        pool.ok("sync POOL");
    })
}

/// Returns the files made each second.
pub fn make(pool: &Pool, first: usize, count: usize) -> f64 {
    let contents = files::bytes(1, FILE_BYTES);
    let folders = first / FILES_PER_FOLDER..(first + count) / FILES_PER_FOLDER;
    let time = in_each_folder(pool, folders, |folder| {
        fs::create_dir(folder).unwrap();
        (0..FILES_PER_FOLDER)
            .for_each(|number| fs::write(folder.join(format!("file{number}")), &contents).unwrap());
    });
    count as f64 / time
}

fn walk(folder: &Path) -> usize {
    let count = |entry: std::io::Result<fs::DirEntry>| {
        let entry = entry.unwrap();
        match entry.metadata().unwrap() {
            seen if seen.is_dir() => walk(&entry.path()),
            seen => usize::from(seen.len() == FILE_BYTES as u64),
        }
    };
    fs::read_dir(folder).unwrap().map(count).sum()
}

fn mount(pool: &mut Pool, after: &str) {
    drop_caches();
    let time = seconds(|| drop(pool.mount("")));
    report(pool, &format!("mount after {after}"), time);
}

/// `FILES` sets how many, as a multiple of 100,000.
pub fn files() {
    let (count, mut pool) = (scale("FILES", 1_000_000), Pool::mounted(6, ""));
    println!("  {count} files of 1 KiB: time, and the daemon's peak memory since it started");
    let rates: Vec<f64> = (0..count)
        .step_by(STRETCH)
        .map(|first| make(&pool, first, STRETCH))
        .collect();
    report(
        &pool,
        "create",
        rates.iter().map(|rate| STRETCH as f64 / rate).sum(),
    );
    let (first, last) = (rates[0], rates[rates.len() - 1]);
    println!(
        "    {first:.0} a second at first and {last:.0} at last, which is {:.2} of that",
        last / first
    );
    drop_caches();
    report(
        &pool,
        "walk",
        seconds(|| assert_eq!(walk(&pool.mnt), count)),
    );
    fs::write(pool.mnt.join("last"), "").unwrap();
    pool.ok("sync POOL");
    pool.kill();
    mount(&mut pool, "kill -9");
    println!("  {:28} {:7.1} s", "unmount", seconds(|| pool.unmount()));
    let on_disks: u64 = (0..6)
        .map(|disk| bytes_below(&pool.disk(disk).join("checkpoint")))
        .sum();
    let index = bytes_below(&pool.path("index"));
    println!(
        "    for each file, {} bytes of index, and {} of checkpoint in all its copies",
        index / count as u64,
        on_disks / count as u64
    );
    mount(&mut pool, "a clean stop");
    pool.unmount();
    fs::remove_dir_all(pool.path("index")).unwrap();
    mount(&mut pool, "losing the index");
    let delete = |folder: &Path| fs::remove_dir_all(folder).unwrap();
    report(
        &pool,
        "delete",
        in_each_folder(&pool, 0..count / FILES_PER_FOLDER, delete),
    );
}

/// What a large file's stripes cost in metadata and in scanning.
pub fn stripes() {
    let mut pool = Pool::mounted(6, "");
    let (bytes, stripes) = (16_384 * MIB, 512.0);
    write_in_order(&pool.mnt.join("file"), bytes);
    assert_eq!(pool.shards(0).len() as f64, stripes);
    pool.unmount();
    let copies = pool.status()["tolerance"].as_f64().unwrap() + 2.0;
    let records = (0..6)
        .map(|disk| bytes_below(&pool.disk(disk).join("checkpoint")))
        .sum::<u64>() as f64
        / copies;
    drop_caches();
    let scan = pool.json(0, "scrub POOL --quick")["seconds"]
        .as_f64()
        .unwrap();
    println!(
        "  for each stripe of 32 MiB: {:.0} bytes of records, and {:.2} ms of a cold quick scan",
        records / stripes,
        1e3 * scan / stripes
    );
}

/// MB/s of all together, and the daemon's peak memory in MiB.
fn write_together(writers: usize) -> (f64, f64) {
    let pool = Pool::mounted(6, "");
    // Made first, or the early writers would be done before the late ones had their files.
    let create =
        |writer: usize| fs::File::create_new(pool.mnt.join(format!("file{writer}"))).unwrap();
    let (opened, block): (Vec<fs::File>, _) =
        ((0..writers).map(create).collect(), &files::bytes(1, MIB));
    drop_caches_and_warm_memory();
    let time = seconds(|| {
        std::thread::scope(|scope| {
            for file in opened {
                scope.spawn(move || fill(file, block, WRITTEN_BYTES / writers));
            }
        });
    });
    (
        WRITTEN_BYTES as f64 / 1e6 / time,
        pool.peak_memory_bytes() as f64 / MIB as f64,
    )
}

pub fn writers() {
    let rounds: Vec<[(f64, f64); 3]> = (0..5).map(|_| WRITERS.map(write_together)).collect();
    let speed = |at: usize| median(rounds.iter().map(|round| round[at].0).collect());
    for (at, writers) in WRITERS.into_iter().enumerate() {
        let peak = rounds.iter().map(|round| round[at].1).fold(0.0, f64::max);
        let (speed, ratio) = (speed(at), speed(at) / speed(0));
        println!(
            "  {writers:2} at once: {speed:.0} MB/s, {ratio:.2} of one; at most {peak:.0} MiB"
        );
    }
}
