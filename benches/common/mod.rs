//! What the benchmarks on real mounts share.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/pool/harness/mod.rs"]
pub mod harness;

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use harness::{MIB, files};

/// A read that is this slow has shown its speed.
const LONGEST_READ: Duration = Duration::from_secs(8);

/// The words on the command line, each of which must be one of `known`. Refuses to run without root.
pub fn arguments(known: &[&str]) -> Vec<String> {
    let words = std::env::args().skip(1);
    let words: Vec<String> = words.filter(|word| !word.starts_with('-')).collect();
    let problem = if !words.iter().all(|word| known.contains(&word.as_str())) {
        format!("choose among: {}", known.join(" "))
    } else if !rustix::process::geteuid().is_root() {
        "this benchmark drops caches and makes loop devices, so run it as root".to_owned()
    } else {
        return words;
    };
    eprintln!("{problem}");
    std::process::exit(2)
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

pub fn drop_caches() {
    rustix::fs::sync();
    std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

/// Also uses some free memory once. A virtual machine's host may supply each page only when it is
/// first used, which would slow whichever filesystem needs it first.
pub fn drop_caches_and_warm_memory() {
    drop_caches();
    drop(
        memmap2::MmapOptions::new()
            .len(3 << 30)
            .populate()
            .map_anon(),
    );
}

/// Fills a new file in order and syncs it. Returns MB/s.
pub fn write_in_order(path: &Path, bytes: usize) -> f64 {
    fill(
        File::create_new(path).unwrap(),
        &files::bytes(1, MIB),
        bytes,
    )
}

pub fn fill(mut file: File, block: &[u8], bytes: usize) -> f64 {
    let time = seconds(|| {
        (0..bytes / block.len()).for_each(|_| file.write_all(block).unwrap());
        file.sync_all().unwrap();
    });
    bytes as f64 / 1e6 / time
}

/// Reads a file in order with nothing cached. Returns MB/s.
pub fn read_in_order(path: &Path) -> f64 {
    drop_caches_and_warm_memory();
    let (mut block, mut file) = (vec![0; MIB], File::open(path).unwrap());
    let (mut bytes, started) = (0, Instant::now());
    while started.elapsed() < LONGEST_READ {
        match file.read(&mut block).unwrap() {
            0 => break,
            count => bytes += count,
        }
    }
    bytes as f64 / 1e6 / started.elapsed().as_secs_f64()
}
