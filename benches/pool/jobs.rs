//! Jobs on devices that are throttled to the speed of slow disks.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crate::common::harness::lab::Lab;
use crate::common::harness::{MIB, Pool, files};
use crate::common::{drop_caches, seconds};

const DEVICE_BYTES_PER_SECOND: u64 = 30_000_000;

fn filled_and_throttled(lab: &mut Lab, file_bytes: usize) -> Pool {
    let mut pool = lab.pool("--code clay:n=6,k=4");
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, file_bytes);
    pool.unmount();
    lab.throttle(&mut pool, DEVICE_BYTES_PER_SECOND);
    drop_caches();
    pool
}

pub fn rebuild_onto_spares() {
    let mut lab = Lab::new(&[1024; 12]);
    let pool = filled_and_throttled(&mut lab, 4096 * MIB);
    let one_device = lab.speed(0, "write", 100 * MIB);
    pool.destroy(&[5]);
    let report = pool.json(0, "rebuild POOL");
    let rate =
        report["bytes_rebuilt"].as_f64().unwrap() / 1e6 / report["seconds"].as_f64().unwrap();
    println!(
        "  restored {rate:.0} MB/s, {:.2} times the {one_device:.0} that one device writes",
        rate / one_device
    );
}

/// The 99th percentile of cold 64 KiB reads, in milliseconds, from a reader that pauses between them.
fn slow_read(pool: &Pool, file_bytes: usize) -> f64 {
    drop_caches();
    let file = File::open(pool.mnt.join("file")).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let (mut block, mut random) = (vec![0; 64 << 10], fastrand::Rng::with_seed(1));
    let (mut samples, started) = (Vec::new(), Instant::now());
    while started.elapsed() < Duration::from_secs(12) {
        let offset = random.usize(..file_bytes / block.len()) * block.len();
        samples.push(1e3 * seconds(|| file.read_exact_at(&mut block, offset as u64).unwrap()));
        std::thread::sleep(Duration::from_millis(10));
    }
    samples.sort_by(f64::total_cmp);
    samples[samples.len() * 99 / 100]
}

pub fn latency_beside_jobs() {
    let (mut lab, file_bytes) = (Lab::new(&[1024; 6]), 2560 * MIB);
    let mut pool = filled_and_throttled(&mut lab, file_bytes);
    pool.mount("");
    pool.wait_for_health("healthy");
    let compare = |job: &str, idle: f64| {
        let busy = slow_read(&pool, file_bytes);
        let jobs = pool.json(0, "job list POOL");
        assert_eq!(jobs[0]["job"], job, "the job ended too soon");
        let rate = jobs[0]["bytes_per_second"].as_f64().unwrap() / 1e6;
        println!(
            "  {job:7} at {rate:3.0} MB/s: {busy:.1} ms, {:.2} times the idle {idle:.1}",
            busy / idle
        );
    };
    let idle = slow_read(&pool, file_bytes);
    pool.ok("scrub POOL --no-wait");
    compare("scrub", idle);
    pool.ok("job cancel POOL");
    pool.destroy(&[2]);
    // Reads that must decode are slower with or without a job, so both baselines are shown.
    let degraded = slow_read(&pool, file_bytes);
    pool.ok(&format!(
        "disk replace POOL {0} {0} --no-wait",
        pool.disks[2]
    ));
    compare("rebuild", degraded);
    println!("  (idle there is with the disk gone; the whole pool's is {idle:.1} ms)");
}
