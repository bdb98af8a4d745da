//! The daemon can always die, whatever it is doing for whom.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{MIB, Pool, files, is_alive, scale};

const COMMANDS: [&str; 6] = [
    "sync POOL",
    "sync POOL",
    "scrub POOL --quick",
    "compact POOL",
    "inspect POOL /mapped",
    "unmount POOL",
];

fn ends_in_time(is_running: impl Fn() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(5);
    while is_running() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    !is_running()
}

/// Dirties mapped pages by reading into them, which a dead mount answers with EFAULT, not SIGBUS.
fn write_through_a_map(file: &fs::File, map: &mut [u8], is_over: &AtomicBool) {
    let zeros = fs::File::open("/dev/zero").unwrap();
    for round in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
        let _ = zeros.read_at(map, 0);
        if round % 64 == 0 {
            let _ = file.set_modified(UNIX_EPOCH);
        }
    }
}

#[test]
fn a_kill_at_any_moment_ends_the_daemon_and_frees_its_callers() {
    let (mut pool, mut random) = (Pool::new(3, ""), fastrand::Rng::with_seed(3));
    for round in 0..scale("REGENFS_KILLS", 10) {
        pool.mount("");
        let mut map = files::new_map(&pool.mnt.join("mapped"), 4 * MIB);
        let [mapped, plain] =
            ["mapped", "plain"].map(|it| files::open(&pool.mnt.join(it), libc::O_CREAT));
        // No errand can open the files of a mount that is detached, so it takes another way.
        if round % 4 == 3 {
            let _ = rustix::mount::unmount(&pool.mnt, UnmountFlags::DETACH);
        }
        let (pid, is_over) = (pool.pid.unwrap(), &AtomicBool::new(false));
        let signal = |signal| kill_process(Pid::from_raw(pid).unwrap(), signal).is_ok();
        // Once the daemon has gone, a job command would open the pool itself.
        let repeat = |line: &str| {
            while !is_over.load(Ordering::Relaxed) {
                pool.command(line)
                    .stdout(Stdio::null())
                    .stderr(Stdio::null())
                    .status()
                    .unwrap();
            }
        };
        let lines = [COMMANDS[0], COMMANDS[random.usize(1..COMMANDS.len())]];
        let has_ended = std::thread::scope(|scope| {
            let mut callers = Vec::from(lines.map(|line| scope.spawn(move || repeat(line))));
            callers.push(scope.spawn(|| write_through_a_map(&mapped, &mut map, is_over)));
            callers.push(scope.spawn(|| while plain.write_all_at(&[1; 300_001], 1).is_ok() {}));
            std::thread::sleep(Duration::from_millis(random.u64(20..500)));
            if random.u8(..4) == 0 {
                signal(Signal::TERM);
                std::thread::sleep(Duration::from_millis(random.u64(..30)));
            }
            is_over.store(true, Ordering::Relaxed);
            signal(Signal::KILL);
            let has_ended =
                ends_in_time(|| is_alive(pid) || callers.iter().any(|it| !it.is_finished()));
            if !has_ended {
                let _ = rustix::mount::unmount(&pool.mnt, UnmountFlags::FORCE);
            }
            has_ended
        });
        assert!(has_ended, "round {round}, beside {lines:?}");
    }
    pool.ok("check POOL");
}

#[test]
fn the_daemon_follows_no_path_into_its_own_mount() {
    let pool = Pool::mounted(3, "");
    fs::create_dir(pool.path("outside")).unwrap();
    std::os::unix::fs::symlink("mnt/out", pool.path("in")).unwrap();
    std::os::unix::fs::symlink(pool.path("outside"), pool.mnt.join("out")).unwrap();
    for line in ["disk add POOL in", "export POOL in", "export POOL mnt/new"] {
        pool.refuses(1, line, "inside the pool itself");
    }
}
