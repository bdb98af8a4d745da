//! Failures around the pool: of its process, its index's drive, and disks that half work.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, files, scale, wait_until};

#[test]
fn sigterm_under_load_with_files_open_commits_unmounts_and_exits_0() {
    let mut pool = Pool::new(3, "");
    let mut daemon = pool
        .command("mount POOL mnt --foreground")
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    pool.pid = Some(daemon.id() as i32);
    let is_mounted = || {
        fs::read_to_string("/proc/self/mounts")
            .unwrap()
            .contains(pool.mnt.to_str().unwrap())
    };
    wait_until("it is mounted", is_mounted);
    let mut file = fs::File::create(pool.mnt.join("file")).unwrap();
    let accepted = std::thread::scope(|scope| {
        let write =
            |seed: &u64| std::io::Write::write_all(&mut file, &files::bytes(*seed, 8192)).is_ok();
        let writer = scope.spawn(|| (0..).take_while(write).count());
        std::thread::sleep(Duration::from_millis(300));
        kill_process(Pid::from_child(&daemon), Signal::TERM).unwrap();
        assert_eq!(daemon.wait().unwrap().code(), Some(0));
        writer.join().unwrap()
    });
    assert!(accepted > 0 && !is_mounted());
    pool.mount("");
    let contents = fs::read(pool.mnt.join("file")).unwrap();
    assert!(
        contents.len() >= accepted * 8192
            && contents
                .chunks(8192)
                .zip(0..)
                .all(|(it, seed)| it == files::bytes(seed, 8192))
    );
}

#[test]
fn a_dead_mount_is_cleared_by_the_next() {
    let mut pool = Pool::mounted(3, "");
    pool.kill();
    assert_eq!(
        fs::read_dir(&pool.mnt).unwrap_err().raw_os_error(),
        Some(libc::ENOTCONN)
    );
    assert!(pool.mount("").contains("dead mount"));
    assert_eq!(
        fs::read_to_string("/proc/self/mounts")
            .unwrap()
            .matches(pool.mnt.to_str().unwrap())
            .count(),
        1
    );
}

#[test]
fn of_half_the_disks_here_and_half_there_at_most_one_part_takes_writes() {
    let pool = Pool::new(4, "");
    for (here, there, writable) in [(&[0, 1][..], &[2, 3][..], 0), (&[0, 1, 2], &[3], 1)] {
        let mut parts = [here, there].map(|disks| {
            let mut part = Pool::blank();
            let paths: Vec<String> = disks
                .iter()
                .map(|disk| pool.disk(*disk).display().to_string())
                .collect();
            part.ok(&format!("import POOL {} --index index", paths.join(" ")));
            part.mount("");
            part
        });
        assert_eq!(
            parts
                .iter()
                .filter(|part| fs::write(part.mnt.join("file"), "").is_ok())
                .count(),
            writable
        );
        parts.iter_mut().for_each(Pool::unmount);
    }
}

#[test]
fn each_change_of_health_is_one_log_line_and_one_hook_call() {
    let mut pool = Pool::new(6, "");
    let hook = format!(
        "on_event = [\"sh\", \"-c\", \"cat >> {}\"]\n",
        pool.path("events").display()
    );
    fs::write(
        pool.path("tank.toml"),
        hook + &fs::read_to_string(pool.path("tank.toml")).unwrap(),
    )
    .unwrap();
    pool.mount("");
    let events = || -> Vec<serde_json::Value> {
        let lines = fs::read_to_string(pool.path("events")).unwrap_or_default();
        lines
            .lines()
            .filter_map(|line| {
                Some(serde_json::from_str::<serde_json::Value>(line).ok()?["health"].clone())
            })
            .collect()
    };
    pool.take_away(&[0]);
    pool.wait_for_health("degraded");
    wait_until("the hook is called", || !events().is_empty());
    (0..3).for_each(|seed| files::write(&pool.mnt.join(seed.to_string()), seed, MIB));
    pool.bring_back(&[0]);
    wait_until("the hook is called again", || events().len() > 1);
    assert_eq!(events(), ["degraded", "healthy"]);
    assert_eq!(pool.log().matches("the pool is").count(), 2);
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_turns_read_only_or_fills_up_mid_stripe_causes_no_error() {
    let lab = Lab::new(&[128; 6]);
    let mut pool = lab.pool("");
    pool.mount("");
    pool.wait_for_health("healthy");
    let mut file = fs::File::create(pool.mnt.join("file")).unwrap();
    // The immutable flag refuses every new file, as a remount could not while the lock is open.
    lab.devices[0].run("chattr +i POINT/disk");
    lab.devices[1].run("fallocate -l $(($(stat -f -c '%a * %S' POINT) - 1000000)) POINT/filler");
    std::io::Write::write_all(&mut file, &files::bytes(1, 16 * MIB)).unwrap();
    file.sync_all().unwrap();
    drop(file);
    assert_eq!(pool.json(3, "status POOL")["tolerance_left"], 0);
    lab.devices[0].run("chattr -i POINT/disk");
    lab.devices[1].run("rm POINT/filler");
    pool.remount();
    pool.wait_for_health("healthy");
    assert!(fs::read(pool.mnt.join("file")).unwrap() == files::bytes(1, 16 * MIB));
}

/// Runs `check` on a mounted pool with one file, while the disk of its first shard crawls.
fn beside_a_crawling_disk(check: impl FnOnce(&mut Pool, usize)) {
    let mut lab = Lab::new(&[128; 6]);
    let mut pool = lab.pool("");
    lab.throttle(&mut pool, 0);
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, 16 * MIB);
    pool.unmount();
    pool.mount("disk_timeout=5s");
    pool.wait_for_health("healthy");
    let slow = (0..6)
        .find(|disk| pool.shards(*disk)[0].extension().unwrap() == "0")
        .unwrap();
    lab.limit(slow, "read", 2);
    let while_slow = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        check(&mut pool, slow);
        pool.unmount();
        // The daemon cannot exit yet. It may keep only the lock of a disk where a write hangs.
        for disk in (0..6).filter(|disk| *disk != slow) {
            let lock = fs::File::open(pool.disk(disk).join("lock")).unwrap();
            lock.try_lock().unwrap();
        }
    }));
    lab.limit(slow, "read", 0);
    while_slow.unwrap();
}

#[test]
#[ignore = "needs root"]
fn reads_go_around_a_disk_that_crawls_and_status_and_unmount_still_answer() {
    beside_a_crawling_disk(|pool, slow| {
        files::verify(&pool.mnt.join("file"), 1, 16 * MIB);
        wait_until("it is faulted", || {
            pool.status()["disks"][slow]["state"] == "faulted"
        });
    });
}

#[test]
#[ignore = "needs root"]
fn a_small_read_is_answered_though_its_own_thread_hangs_in_a_disk() {
    beside_a_crawling_disk(|pool, _| {
        let file = fs::File::open(pool.mnt.join("file")).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();

        let has_hung_thread = || {
            let threads = fs::read_dir(format!("/proc/{}/task", pool.pid.unwrap())).unwrap();
            let mut stats =
                threads.filter_map(|it| fs::read_to_string(it.unwrap().path().join("stat")).ok());
            stats.any(|stat| stat.contains("(fuser-") && stat.contains(") D "))
        };
        let mut page = [0; 4096];
        // After a run of requests from one caller, a read takes the shortcut.
        (0..100).for_each(|_| assert!(rustix::fs::fstatfs(&file).is_ok()));
        file.read_exact_at(&mut page, 0).unwrap();
        assert!(page[..] == files::bytes(1 << 32, MIB)[..page.len()]);
        assert!(has_hung_thread());
    });
}

#[test]
#[ignore = "needs root"]
fn a_full_index_drive_is_a_clear_error_and_loses_nothing() {
    let lab = Lab::new(&[32]);
    let mut pool = Pool::blank();
    std::os::unix::fs::symlink(&lab.devices[0].point, pool.path("index")).unwrap();
    pool = pool.on(vec!["d0".into(), "d1".into(), "d2".into()], "");
    pool.mount("");
    lab.devices[0].run("cat /dev/zero > POINT/filler || true");
    let names = || (0..3000).map(|number| pool.mnt.join(format!("{number:0200}")));
    let made: Vec<_> = names()
        .take_while(|path| fs::write(path, "text").is_ok())
        .collect();
    pool.ok("sync POOL");
    assert!(!made.is_empty());
    pool.unmount();
    lab.devices[0].run("cat /dev/zero >> POINT/filler || true");
    pool.refuses(1, "mount POOL mnt", "has room");
    lab.devices[0].run("rm POINT/filler");
    pool.mount("");
    assert!(made.iter().all(|path| fs::read(path).unwrap() == b"text"));
}

#[test]
#[ignore = "takes minutes"]
fn slow_memory_stays_bounded_while_millions_of_files_are_walked() {
    let mut pool = Pool::mounted(6, "");
    let folders = scale("REGENFS_THOUSANDS_OF_FILES", 2000);
    for folder in (0..folders).map(|number| pool.mnt.join(number.to_string())) {
        fs::create_dir(&folder).unwrap();
        (0..1000).for_each(|number| {
            drop(fs::File::create_new(folder.join(number.to_string())).unwrap())
        });
    }
    let making = pool.peak_memory_bytes() as usize / MIB;
    pool.remount();
    let found = crate::harness::shell(&pool.mnt, "find . -type f -size 0 | wc -l");
    let walking = pool.peak_memory_bytes() as usize / MIB;
    println!("peak MiB: {making} making, {walking} walking");
    assert!(found.trim().parse() == Ok(folders * 1000) && making.max(walking) < 512);
}

#[test]
fn where_locks_do_not_reach_the_first_daemon_gives_way_to_the_second() {
    let (mut first, mut second) = (Pool::mounted(3, ""), Pool::blank());
    files::write(&first.mnt.join("early"), 1, MIB);
    first.wait_for_health("healthy");
    (0..3).for_each(|disk| fs::remove_file(first.disk(disk).join("lock")).unwrap());
    let paths = [0, 1, 2].map(|disk| first.disk(disk).display().to_string());
    second.ok(&format!("import POOL {} --index index", paths.join(" ")));
    second.mount("");
    files::write(&second.mnt.join("late"), 2, MIB);
    let _ = first.command("scrub POOL --quick").output().unwrap();
    let stray = fs::File::create(first.mnt.join("stray")).and_then(|file| file.sync_all());
    assert_eq!(stray.unwrap_err().raw_os_error(), Some(libc::EROFS));
    first.kill();
    second.remount();
    files::verify(&second.mnt.join("early"), 1, MIB);
    files::verify(&second.mnt.join("late"), 2, MIB);
    second.ok("check POOL");
}
