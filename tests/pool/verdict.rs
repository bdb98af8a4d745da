//! `healthy` is earned: what was found stays known, and what was not checked does not count.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{MIB, Pool, files, flip_byte, printed, shell, wait_until};

const CODE: &str = "--code rs:n=3,k=2";

fn with_files(disks: usize, count: u64, length: usize) -> Pool {
    let pool = Pool::mounted(disks, CODE);
    (0..count).for_each(|seed| files::write(&pool.mnt.join(seed.to_string()), seed, length));
    pool.wait_for_health("healthy");
    pool
}

fn rot(pool: &Pool, disk: usize) {
    flip_byte(pool.shards(disk).last().unwrap(), 100_000);
}

fn disk<'a>(status: &'a Value, name: &str) -> &'a Value {
    let mut disks = status["disks"].as_array().unwrap().iter();
    disks
        .find(|disk| disk["path"].as_str().unwrap().ends_with(name))
        .unwrap()
}

fn problems(pool: &Pool) -> String {
    pool.status()["problems"].to_string()
}

#[test]
fn damage_that_a_job_meets_on_its_way_is_known_from_then_on() {
    let mut pool = with_files(3, 1, 12 * MIB);
    shell(&pool.mnt, "fallocate -p -o 7MiB -l 4MiB 0");
    (0..3).for_each(|disk| rot(&pool, disk));
    pool.exits(4, "compact POOL");
    pool.unmount();
    assert_eq!(pool.json(4, "status POOL")["damaged_files"][0], "/0");
}

#[test]
fn what_a_command_has_found_or_mended_outlasts_a_kill_right_after_it() {
    let mut pool = with_files(3, 1, MIB);
    rot(&pool, 0);
    pool.exits(3, "scrub POOL --dry-run");
    pool.kill();
    assert_eq!(pool.status()["degraded_stripes"], 1);
    pool.mount("");
    pool.ok("scrub POOL");
    pool.kill();
    pool.take_away(&[1]);
    assert_eq!(pool.json(3, "status POOL")["damaged_file_count"], 0);
}

#[test]
fn damage_that_a_read_met_outlasts_a_kill_while_it_is_being_recorded() {
    let mut pool = with_files(3, 1, 8 * MIB);
    pool.remount();
    pool.wait_for_health("healthy");
    (0..3).for_each(|disk| rot(&pool, disk));
    // Keeps the timer's own commit away.
    let busy = fs::File::create(pool.mnt.join("busy")).unwrap();
    assert!(fs::read(pool.mnt.join("0")).is_err());
    for _ in 0..15 {
        std::io::Write::write_all(&mut &busy, b"more").unwrap();
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    pool.kill();
    pool.exits(4, "status POOL");
}

#[test]
fn rot_that_was_found_and_not_mended_outlasts_a_fault_a_return_and_a_remount() {
    let mut pool = with_files(3, 1, 8 * MIB);
    rot(&pool, 0);
    // Makes the write of this one shard fail.
    let obstacle = pool.shards(0)[0].with_added_extension("new");
    fs::create_dir(&obstacle).unwrap();
    assert_eq!(pool.json(3, "scrub POOL")["shards_repaired"], 0);
    pool.unmount();
    fs::remove_dir(obstacle).unwrap();
    fs::remove_dir_all(pool.path("index")).unwrap();
    assert_eq!(pool.json(3, "status POOL")["tolerance_left"], 0);
    pool.mount("");
    pool.wait_for_health("healthy");
    pool.ok("scrub POOL --dry-run");
}

#[test]
fn what_a_dry_run_or_a_read_only_mount_found_shows_in_status() {
    let mut pool = with_files(3, 1, 8 * MIB);
    pool.unmount();
    rot(&pool, 0);
    pool.exits(3, "scrub POOL --dry-run");
    assert_eq!(pool.json(3, "status POOL")["tolerance_left"], 0);
    pool.ok("rebuild POOL");

    (0..3).for_each(|disk| flip_byte(&pool.shards(disk)[0], 100_000 * (disk as u64 + 1)));
    pool.mount("ro");
    files::verify(&pool.mnt.join("0"), 0, 8 * MIB);
    pool.unmount();
    pool.exits(3, "status POOL");
}

#[test]
fn a_disk_that_missed_metadata_does_not_count_until_it_has_it() {
    let mut pool = Pool::new(3, "--code rs:n=3,k=1");
    pool.take_away(&[2]);
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, 90_000);
    pool.unmount();
    pool.bring_back(&[2]);
    assert_eq!(pool.json(3, "status POOL")["tolerance_left"], 1);
    assert!(problems(&pool).contains("metadata lacks copies"));
    pool.ok("rebuild POOL");
    pool.take_away(&[0, 1]);
    fs::remove_dir_all(pool.path("index")).unwrap();
    pool.mount("");
    files::verify(&pool.mnt.join("file"), 1, 90_000);
}

#[test]
fn error_counts_stay_when_a_drive_is_pulled_and_the_daemon_ends() {
    let mut pool = with_files(3, 1, 8 * MIB);
    rot(&pool, 0);
    pool.ok("scrub POOL");
    let errors = |pool: &Pool| {
        disk(&pool.status(), "d0")["checksum_errors"]
            .as_u64()
            .unwrap()
    };
    let counted = errors(&pool);
    assert!(counted > 0);
    pool.take_away(&[0]);
    pool.exits(3, "status POOL");
    assert_eq!(errors(&pool), counted);
    pool.unmount();
    pool.bring_back(&[0]);
    pool.mount("");
    assert_eq!(errors(&pool), counted);
}

#[test]
fn a_scrub_that_missed_a_disk_or_was_cancelled_does_not_count_as_done() {
    let mut pool = with_files(3, 1, 8 * MIB);
    pool.unmount();
    let last_scrub = pool.status()["last_scrub"].clone();
    std::thread::sleep(std::time::Duration::from_millis(1100));
    pool.ok("scrub POOL --no-wait");
    pool.ok("job cancel POOL");
    assert_eq!(pool.status()["last_scrub"], last_scrub);

    rot(&pool, 0);
    pool.take_away(&[0]);
    pool.refuses(3, "scrub POOL", "Could not check 1 stripe");
    pool.bring_back(&[0]);
    assert_eq!(pool.status()["last_scrub"], last_scrub);
    assert!(problems(&pool).contains("scrub missed a disk"));
    pool.mount("");
    wait_until("the scrub was repeated", || {
        pool.status()["last_scrub"] != last_scrub
    });
    assert!(!problems(&pool).contains("scrub"));
    pool.ok("scrub POOL --dry-run");
}

#[test]
fn a_check_does_not_turn_a_dry_run_into_a_look_at_sizes() {
    let mut pool = with_files(3, 6, 4 * MIB);
    (0..2).for_each(|disk| rot(&pool, disk));
    pool.unmount();
    pool.mount("job_rate=10M");
    let mut dry_run = pool
        .command("scrub POOL --dry-run")
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    wait_until("it runs", || pool.ok("job list POOL").contains("dry-run"));
    pool.command("check POOL").output().unwrap();
    assert_eq!(dry_run.wait().unwrap().code(), Some(4));
}

#[test]
fn no_job_weakens_old_data_while_a_disk_is_away() {
    let mut pool = Pool::mounted(3, CODE);
    (0..16).for_each(|seed| {
        fs::write(pool.mnt.join(seed.to_string()), files::bytes(seed, MIB / 2)).unwrap()
    });
    pool.ok("sync POOL");
    (0..8).for_each(|half| fs::remove_file(pool.mnt.join((2 * half).to_string())).unwrap());
    pool.unmount();
    pool.ok("convert POOL --code det:n=3,k=2,m=1 --no-wait");
    pool.take_away(&[0]);
    pool.mount("");
    let compaction = pool.command("compact POOL").output().unwrap();
    pool.unmount();
    pool.bring_back(&[0]);
    pool.take_away(&[1]);
    pool.mount("");
    for seed in (1..16).step_by(2) {
        assert!(fs::read(pool.mnt.join(seed.to_string())).unwrap() == files::bytes(seed, MIB / 2));
    }
    assert_eq!(
        compaction.status.code(),
        Some(1),
        "{}",
        printed(&compaction)
    );
    pool.bring_back(&[1]);
    pool.wait_for_health("healthy");
    assert_eq!(pool.status()["codes"][0]["code"], "det:n=3,k=2,m=1");
}

#[test]
fn disk_commands_act_on_no_other_disk_than_the_one_named() {
    let mut pool = with_files(5, 12, MIB);
    pool.unmount();
    pool.take_away(&[0]);
    pool.ok("disk replace POOL d0 new --no-wait");
    pool.take_away(&[1]);
    let before = pool.status();
    pool.refuses(1, "disk remove POOL d0 --no-wait", "already being replaced");
    pool.bring_back(&[0]);
    pool.ok("disk replace POOL d0 new");
    assert_eq!(disk(&pool.status(), "d1"), disk(&before, "d1"));
}

#[test]
fn a_mount_that_waits_sees_a_disk_that_joins_the_pool_file_meanwhile() {
    let mut pool = Pool::new(3, CODE);
    let listed = fs::read_to_string(pool.path("tank.toml")).unwrap();
    fs::write(
        pool.path("tank.toml"),
        listed.replace("/d2\"", "/elsewhere\""),
    )
    .unwrap();
    let mut mount = pool
        .command("mount POOL mnt -o disk_wait=5s")
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    std::thread::sleep(std::time::Duration::from_secs(1));
    fs::write(pool.path("next.toml"), listed).unwrap();
    fs::rename(pool.path("next.toml"), pool.path("tank.toml")).unwrap();
    assert!(mount.wait().unwrap().success());
    pool.find_daemon();
    pool.ok("status POOL");
}

#[test]
fn disks_that_share_a_drive_get_a_warning_however_they_join_and_no_other_exit_code() {
    let mut pool = Pool::new(3, CODE);
    let warns = |pool: &Pool, line: &str| pool.refuses(0, line, "share one device");
    warns(&pool, "import other.toml d0 d1 d2 --index other");
    warns(&pool, "disk add POOL offline");
    pool.mount("");
    warns(&pool, "disk add POOL online");
    warns(&pool, "disk replace POOL d0 new");
    warns(&pool, "status POOL");
    assert!(problems(&pool).contains("share one device"));
}

#[test]
fn a_daemon_that_was_paused_blames_no_disk() {
    let mut pool = Pool::new(3, CODE);
    pool.mount("disk_timeout=2s");
    let pid = Pid::from_raw(pool.pid.unwrap()).unwrap();
    std::thread::scope(|scope| {
        let pauser = scope.spawn(|| {
            for (signal, milliseconds) in [(Signal::CONT, 300), (Signal::STOP, 2500)].repeat(4) {
                kill_process(pid, signal).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(milliseconds));
            }
            kill_process(pid, Signal::CONT).unwrap();
        });
        while !pauser.is_finished() {
            files::write(&pool.mnt.join("file"), 1, MIB);
        }
    });
    assert!(!pool.log().contains("is faulted"));
}

#[test]
fn a_low_limit_on_descriptors_is_raised_and_blames_no_disk() {
    let mut pool = Pool::new(6, "");
    shell(
        pool.folder.path(),
        &format!(
            "ulimit -Sn 28; {} mount tank.toml mnt",
            pool.binary.display()
        ),
    );
    pool.find_daemon();
    files::write(&pool.mnt.join("file"), 1, 24 * MIB);
    assert!(!pool.log().contains("is faulted"));
    let limits = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let seen = shell(
        pool.folder.path(),
        &format!("grep 'open files' /proc/{}/limits", pool.pid.unwrap()),
    );
    assert!(
        seen.split_whitespace()
            .nth(3)
            .unwrap()
            .parse::<u64>()
            .unwrap()
            >= limits.maximum.unwrap().min(4096)
    );
}
