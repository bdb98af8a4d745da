//! Every way to ask for durability either gives it or fails.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{FallocateFlags, XattrFlags};
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::files::{self, new_map, open};
use crate::harness::{MIB, Pool, is_alive, shell, wait_until};

type Change = fn(&File, &File);

const CHANGES: [Change; 8] = [
    |file, other| {
        assert_eq!(
            rustix::fs::copy_file_range(other, None, file, None, MIB),
            Ok(MIB)
        )
    },
    |file, _| file.set_len(500_000).unwrap(),
    |file, _| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, 600_000).unwrap(),
    |file, _| rustix::fs::fallocate(file, FallocateFlags::ZERO_RANGE, 9, 99).unwrap(),
    |file, _| {
        file.set_permissions(fs::Permissions::from_mode(0o600))
            .unwrap()
    },
    |file, _| file.set_modified(UNIX_EPOCH).unwrap(),
    |file, _| rustix::fs::fsetxattr(file, "user.x", b"x", XattrFlags::empty()).unwrap(),
    |file, _| rustix::fs::fremovexattr(file, "user.x").unwrap(),
];

#[test]
fn every_change_to_a_synchronous_file_or_mount_is_durable_when_it_returns() {
    for (option, flags) in [("sync", 0), ("", libc::O_SYNC)] {
        let mut pool = Pool::new(3, "");
        pool.mount(option);
        let (path, other) = (pool.mnt.join("file"), pool.mnt.join("other"));
        files::write(&path, 1, 1000);
        files::write(&other, 2, MIB);
        let look = || {
            let seen = path.metadata().unwrap();
            (seen.mode(), seen.ctime(), seen.ctime_nsec(), seen.len())
        };
        for (number, change) in CHANGES.iter().enumerate() {
            let file = open(&path, flags);
            change(&file, &File::open(&other).unwrap());
            let expected = (look(), fs::read(&path).unwrap());
            pool.kill();
            pool.mount(option);
            assert_eq!(look(), expected.0, "change {number} with {option:?}");
            assert!(fs::read(&path).unwrap() == expected.1);
        }
    }
}

#[test]
fn sync_succeeds_only_if_it_reached_the_daemon_or_there_is_none() {
    let mut pool = Pool::new(3, "");
    pool.ok("sync POOL");
    pool.mount("");
    let elsewhere = fs::read_to_string(pool.path("tank.toml"))
        .unwrap()
        .replace("/index", "/other");
    fs::write(pool.path("other.toml"), elsewhere).unwrap();
    pool.refuses(1, "sync other.toml", "in use by process");

    let mut map = new_map(&pool.mnt.join("file"), MIB);
    map.fill(1);
    fs::remove_dir_all(pool.path("index")).unwrap();
    pool.ok("sync POOL");
    pool.kill();
    pool.mount("");
    assert!(fs::read(pool.mnt.join("file")).unwrap() == [1; MIB]);
    pool.kill();
    pool.refuses(1, "sync POOL", "has died");
}

/// The loop devices of pools that are called `name`.
fn token_devices(name: &str) -> usize {
    shell("/".as_ref(), "losetup --list")
        .matches(&format!(":{name} "))
        .count()
}

fn listener_of(pool: &Pool) -> Pid {
    let script = format!(
        "for child in $(cat /proc/{}/task/*/children); do if grep -q sync /proc/$child/comm; then echo $child; fi; done",
        pool.pid.unwrap()
    );
    Pid::from_raw(shell("/".as_ref(), &script).trim().parse().unwrap()).unwrap()
}

#[test]
#[ignore = "needs root and Linux 6.18"]
fn alone_the_machines_sync_commits_the_pool_and_never_hangs_on_it() {
    let (mut pool, before) = (Pool::new(3, ""), token_devices("tank"));
    let sync = || shell("/".as_ref(), "timeout --signal=KILL 60 sync");
    for loses_listener in [false, true] {
        pool.mount("");
        assert_eq!(shell(&pool.mnt, "findmnt -no FSTYPE ."), "fuse.regenfs\n");
        if loses_listener {
            kill_process(listener_of(&pool), Signal::KILL).unwrap();
            wait_until("it listens again", || pool.log().contains("listens again"));
        }
        let mut map = new_map(&pool.mnt.join("mapped"), MIB);
        map.fill(loses_listener.into());
        fs::write(pool.mnt.join("written"), &map).unwrap();
        sync();
        pool.kill();
        sync();
        wait_until("the device has gone", || token_devices("tank") == before);
        pool.mount("");
        for name in ["mapped", "written"] {
            assert!(fs::read(pool.mnt.join(name)).unwrap() == [u8::from(loses_listener); MIB]);
        }
        pool.unmount();
        assert_eq!(token_devices("tank"), before);
    }
    pool.mount("");
    let daemon = Pid::from_raw(pool.pid.unwrap()).unwrap();
    kill_process(daemon, Signal::STOP).unwrap();
    sync();
    kill_process(daemon, Signal::CONT).unwrap();
    fs::write(pool.mnt.join("later"), "kept").unwrap();
    sync();
    pool.kill();
    pool.mount("");
    assert_eq!(fs::read(pool.mnt.join("later")).unwrap(), b"kept");
}

#[test]
#[ignore = "needs root and Linux 6.18"]
fn alone_syncfs_waits_for_a_fuseblk_mount() {
    let mut pool = Pool::new(3, "");
    pool.mount("fuseblk");
    let mut map = new_map(&pool.mnt.join("file"), 4 * MIB);
    map.fill(1);
    rustix::fs::syncfs(File::open(&pool.mnt).unwrap()).unwrap();
    pool.kill();
    pool.mount("");
    assert!(fs::read(pool.mnt.join("file")).unwrap() == vec![1; 4 * MIB]);
}

#[test]
#[ignore = "needs root and Linux 6.18"]
fn alone_sync_ends_though_a_detached_fuseblk_mount_loses_its_last_user_meanwhile() {
    let mut pool = Pool::new(3, "");
    for round in 0..8 {
        pool.mount("fuseblk");
        let mut map = new_map(&pool.mnt.join("file"), 16 * MIB);
        map.fill(round + 1);
        std::thread::scope(|scope| {
            scope.spawn(|| shell("/".as_ref(), "timeout --signal=KILL 30 sync"));
            std::thread::sleep(Duration::from_millis(3 * u64::from(round)));
            rustix::mount::unmount(&pool.mnt, UnmountFlags::DETACH).unwrap();
            drop(map);
        });
        wait_until("the daemon has gone", || !is_alive(pool.pid.unwrap()));
    }
    pool.mount("");
    assert!(fs::read(pool.mnt.join("file")).unwrap() == vec![8; 16 * MIB]);
}

#[test]
#[ignore = "needs root"]
fn alone_any_umount_waits_for_a_fuseblk_mount_and_leaves_no_device() {
    let (mut pool, before) = (Pool::new(3, ""), token_devices("tank"));
    let expected = files::bytes(1, 16 * MIB);
    pool.mount("fuseblk");
    fs::write(pool.mnt.join("written"), &expected).unwrap();
    new_map(&pool.mnt.join("mapped"), expected.len()).copy_from_slice(&expected);
    rustix::mount::unmount(&pool.mnt, UnmountFlags::empty()).unwrap();
    let _ = kill_process(Pid::from_raw(pool.pid.unwrap()).unwrap(), Signal::KILL);
    std::thread::sleep(Duration::from_millis(100));
    pool.mount("fuseblk");
    for name in ["mapped", "written"] {
        assert!(fs::read(pool.mnt.join(name)).unwrap() == expected, "{name}");
    }
    pool.kill();
    assert!(pool.ok("unmount POOL").contains("had died"));
    wait_until("the devices have gone", || token_devices("tank") == before);
}
