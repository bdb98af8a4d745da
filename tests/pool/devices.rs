//! Pools on loop devices, which count their own reads and can lose power.

use crate::crashes::crash_under_load;
use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, files, scale, wait_until};

/// Bytes read per byte rebuilt: as the devices count them, and as `disk replace` reports.
fn rebuild_cost(code: &str) -> (f64, f64) {
    let lab = Lab::new(&[512; 6]);
    let mut pool = lab.pool(&format!("--code {code}"));
    pool.mount("");
    for seed in 0..scale("REGENFS_LAB_MIB", 256) as u64 / 128 {
        files::write(&pool.mnt.join(seed.to_string()), seed, 128 * MIB);
    }
    pool.unmount();
    pool.destroy(&[2]);
    lab.devices.iter().for_each(|device| device.remount());
    let before = lab.bytes_read();
    let report = pool.replace(&[2], "");
    let rebuilt = report["bytes_rebuilt"].as_f64().unwrap();
    let costs = (
        (lab.bytes_read() - before) as f64 / rebuilt,
        report["bytes_read"].as_f64().unwrap() / rebuilt,
    );
    println!(
        "{code}: {:.3} counted by the devices, {:.3} reported",
        costs.0, costs.1
    );
    pool.ok("scrub POOL --dry-run");
    costs
}

#[test]
#[ignore = "needs root"]
fn the_devices_confirm_what_a_rebuild_reads() {
    for (code, expected) in [("clay:n=6,k=4", 2.5..2.6), ("rs:n=6,k=4", 4.0..4.1)] {
        let (counted, reported) = rebuild_cost(code);
        assert!(expected.contains(&counted) && (reported / counted - 1.0).abs() < 0.05);
    }
}

/// Shards are so short here that a run is one request.
#[test]
#[ignore = "needs root"]
fn the_devices_confirm_the_reads_and_runs_of_less() {
    for (n, k, cells, read, runs) in [
        (6, 4, 2, 3.0, 5),
        (9, 6, 3, 3.56, 8),
        (12, 8, 4, 3.88, 11),
        (14, 10, 4, 4.64, 13),
    ] {
        let (lab, shard_bytes) = (Lab::new(&vec![128; n]), 384 << 10);
        let mut pool = lab.pool(&format!("--code less:n={n},k={k},cells={cells}"));
        pool.mount("");
        files::write(&pool.mnt.join("file"), 1, k * shard_bytes);
        pool.ok("sync POOL");
        let counts = || {
            [
                lab.bytes_read(),
                lab.devices.iter().map(|it| it.reads()).sum(),
            ]
            .map(|it| it as f64)
        };
        let rebuild = |shards: usize| {
            let before = counts();
            assert_eq!(
                pool.json(0, "scrub POOL --quick")["shards_repaired"],
                shards
            );
            [0, 1].map(|at| counts()[at] - before[at])
        };
        let (mut found, mut found_runs) = (0.0, Vec::new());
        for disk in 0..n {
            std::fs::remove_file(&pool.shards(disk)[0]).unwrap();
            // Every scan reads the labels and the journal too.
            let (busy, idle) = (rebuild(1), rebuild(0));
            found += (busy[0] - idle[0]) / (n * shard_bytes) as f64;
            found_runs.push(busy[1] - idle[1]);
        }
        // The median, since a timer reads the labels now and then.
        found_runs.sort_by(f64::total_cmp);
        let found_runs = found_runs[n / 2];
        println!("({n},{k}): {found:.3} per byte, in {found_runs} runs");
        assert!((found / read - 1.0).abs() < 0.05 && found_runs == runs as f64);
    }
}

#[test]
#[ignore = "needs root and xfs_io"]
fn all_that_was_synced_survives_power_cuts_and_then_the_loss_of_two_disks() {
    survives_power_cuts("", |_| {});
}

#[test]
#[ignore = "needs root and xfs_io"]
fn so_it_does_when_compressed_and_encrypted_with_snapshots() {
    survives_power_cuts(crate::harness::SEALED, |pool| {
        pool.ok("snapshot create POOL");
    });
}

fn survives_power_cuts(arguments: &str, after_each: impl Fn(&Pool)) {
    let lab = Lab::new(&[1024; 7]);
    let mut pool = lab.pool_with_index(arguments);
    pool.mount("");
    let away = std::cell::RefCell::new(Vec::new());
    let cut_power = |pool: &mut Pool| {
        // Stopped first, so that it never sees some disks fail before the others.
        let pid = rustix::process::Pid::from_raw(pool.pid.unwrap()).unwrap();
        rustix::process::kill_process(pid, rustix::process::Signal::STOP).unwrap();
        lab.devices
            .iter()
            .for_each(|device| device.run("xfs_io -x -c shutdown POINT"));
        pool.kill();
        lab.devices.iter().for_each(|device| device.remount());
    };
    let mut random = fastrand::Rng::with_seed(5);
    let recover = |pool: &mut Pool| {
        *away.borrow_mut() = random.choose_multiple(0..6, 2);
        pool.take_away(&away.borrow());
        pool.mount("");
    };
    let heal = |pool: &mut Pool| {
        pool.bring_back(&away.borrow());
        pool.wait_for_health("healthy");
        pool.ok("check POOL");
        after_each(pool);
    };
    crash_under_load(
        &mut pool,
        scale("REGENFS_POWER_CUTS", 6),
        cut_power,
        recover,
        heal,
    );
}

#[test]
#[ignore = "needs root and xfs_io"]
fn disks_that_fail_or_hang_under_a_writer_are_left_out_and_taken_back() {
    let lab = Lab::new(&[256; 6]);
    let mut pool = lab.pool("");
    pool.mount("disk_timeout=3s");
    files::write(&pool.mnt.join("before"), 1, 5 * MIB);
    lab.devices[0].run("xfs_io -x -c shutdown POINT");
    lab.devices[1].run("fsfreeze -f POINT");
    let while_frozen = std::panic::catch_unwind(|| {
        files::write(&pool.mnt.join("during"), 2, 5 * MIB);
        pool.json(3, "status POOL")
    });
    lab.devices[1].run("fsfreeze -u POINT");
    let status = while_frozen.unwrap();
    assert_ne!(status["disks"][0]["state"], "online");
    assert_eq!(status["disks"][1]["state"], "faulted");
    crate::harness::wait_until("the thawed disk is back", || {
        pool.status()["disks"][1]["state"] == "online"
    });
    pool.unmount();
    lab.devices[0].remount();
    pool.mount("");
    pool.wait_for_health("healthy");
    files::verify(&pool.mnt.join("during"), 2, 5 * MIB);
}

/// Full buffers have a second stripe sealed beside the first, which must not land on its bytes.
#[test]
#[ignore = "needs root"]
fn a_file_that_is_rewritten_while_its_old_bytes_are_being_sealed_has_the_new_ones() {
    let mut lab = Lab::new(&[256; 6]);
    let mut pool = lab.pool("");
    lab.throttle(&mut pool, 6_000_000);
    pool.mount("");
    let path = pool.mnt.join("file");
    std::fs::write(&path, files::bytes(1, 32 * MIB)).unwrap();
    wait_until("the old bytes are on their way", || {
        !pool.shards(0).is_empty()
    });
    files::write(&path, 2, 100 * MIB);
    pool.unmount();
    pool.cgroup = None;
    pool.mount("");
    files::verify(&path, 2, 100 * MIB);
}
