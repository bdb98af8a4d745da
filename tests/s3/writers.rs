//! One writer at a time, among hosts that share nothing but the store.

use std::fs::{self, File};
use std::process::{Output, Stdio};
use std::time::Duration;

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{MIB, Pool, files, printed, scale};
use crate::load::{Load, write_and_sync};
use crate::stores::endpoint::Endpoint;
use crate::stores::proxy::{Proxy, Rules};
use crate::stores::seaweed::Seaweed;
use crate::stores::{self, UNCACHED, assert_sound};

const FORCED: &str = "cache_size=0 --force";

/// One new pool, as the hosts `left` and `right` see it.
fn two_hosts(endpoint: Endpoint) -> [Pool; 2] {
    let made = stores::blank().on(endpoint.disks("shared", 6), "");
    ["left", "right"].map(|host| stores::import(&made.disks, host))
}

/// Has a daemon that may have been taken over end as it would for an operator.
fn dismiss(pool: &mut Pool) {
    if pool.pid.is_some() {
        pool.signal(Signal::TERM);
        let _ = rustix::mount::unmount(&pool.mnt, UnmountFlags::DETACH);
    }
}

/// A daemon that is stopped until this is dropped.
struct Pause(Pid);

impl Pause {
    fn of(pool: &Pool) -> Pause {
        let pid = Pid::from_raw(pool.pid.unwrap()).unwrap();
        kill_process(pid, Signal::STOP).unwrap();
        Pause(pid)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::CONT);
    }
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn another_host_needs_an_expired_lease_or_force() {
    let server = Seaweed::start();
    let proxy = Proxy::before(server.endpoint);
    let [mut left, mut right] = two_hosts(proxy.endpoint);
    let lead = |seconds| {
        proxy.set(Rules {
            clock_lead: Duration::from_secs(seconds),
            ..Rules::default()
        })
    };
    left.mount(UNCACHED);
    files::write(&left.mnt.join("first"), 1, MIB);
    let refusal = format!("in use by process {} on left", left.pid.unwrap());
    right.refuses(1, "mount POOL mnt", &refusal);
    stores::import(&left.disks, "left").refuses(1, "mount POOL mnt", &refusal);
    files::write(&left.mnt.join("second"), 2, 100);

    // Nobody on another host can tell that it is dead.
    left.kill();
    lead(120);
    right.refuses(1, "mount POOL mnt", &refusal);
    lead(200);
    right.mount(UNCACHED);
    lead(0);
    files::verify(&right.mnt.join("first"), 1, MIB);
    files::verify(&right.mnt.join("second"), 2, 100);

    files::write(&right.mnt.join("third"), 3, 100);
    let open = File::create(right.mnt.join("open")).unwrap();
    left.refuses(1, "mount POOL mnt", "on right");
    left.mount(FORCED);
    for _ in 0..3 {
        write_and_sync(&right.mnt.join("late"), b"late").unwrap_err();
        open.sync_all().unwrap_err();
    }
    assert!(right.status()["read_only"].is_string());
    drop(open);
    dismiss(&mut right);

    // In leaving, the loser must not have freed the winner's lease.
    right.refuses(1, "mount POOL mnt", "on left");
    files::verify(&left.mnt.join("third"), 3, 100);
    assert!(!left.mnt.join("late").exists());
    left.unmount();
    right.mount(UNCACHED);
    assert_sound(&right);
}

/// Mounts, and at once tries to sync a file. Returns that file's name if it was acknowledged.
fn enter(pool: &mut Pool, options: &str, name: String) -> (Output, Option<String>) {
    let mut mount = pool.command(&format!("mount POOL mnt -o {options}"));
    let output = mount.stdin(Stdio::null()).output().unwrap();
    if !output.status.success() {
        assert_eq!(output.status.code(), Some(1), "{}", printed(&output));
        return (output, None);
    }
    let is_synced = write_and_sync(&pool.mnt.join(&name), name.as_bytes()).is_ok();
    pool.find_daemon();
    (output, is_synced.then_some(name))
}

/// In every other round both use force, so that one may be taken over just after it has written.
/// In every third, requests fail now and then.
pub fn race(server: Endpoint, rounds: usize) {
    let proxy = Proxy::before(server);
    let mut hosts = two_hosts(proxy.endpoint);
    let (mut synced, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    for round in 0..rounds {
        proxy.set(Rules {
            fails_one_in: (round % 3 == 2).then_some(20),
            ..Rules::default()
        });
        let options = [UNCACHED, FORCED][round % 2];
        let lag = Duration::from_millis(random.u64(..[1, 1, 50, 400][round % 4]));
        let [left, right] = &mut hosts;
        let entries = std::thread::scope(|scope| {
            let first = scope.spawn(|| enter(left, options, format!("left{round}")));
            std::thread::sleep(lag);
            let second = enter(right, options, format!("right{round}"));
            [first.join().unwrap(), second]
        });
        let said = entries.each_ref().map(|(output, _)| printed(output));
        synced.extend(entries.into_iter().filter_map(|(_, name)| name));

        let name = format!("after{round}");
        let is_writable = hosts.each_ref().map(|host| {
            host.pid.is_some() && write_and_sync(&host.mnt.join(&name), name.as_bytes()).is_ok()
        });
        assert!(
            is_writable[0] != is_writable[1],
            "round {round}: {is_writable:?}, after {said:#?}"
        );
        synced.push(name);
        let winner = usize::from(is_writable[1]);
        dismiss(&mut hosts[1 - winner]);
        for name in &synced {
            let found = fs::read_to_string(hosts[winner].mnt.join(name));
            assert_eq!(found.ok().as_ref(), Some(name), "round {round}");
        }
        hosts[winner].unmount();
    }
    assert_sound(&hosts[0]);
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn of_two_daemons_that_start_together_exactly_one_ends_up_writable() {
    let server = Seaweed::start();
    race(server.endpoint, scale("REGENFS_RACES", 4));
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn a_daemon_that_wakes_after_a_takeover_acknowledges_nothing_and_harms_nothing() {
    let server = Seaweed::start();
    let [mut old, mut new] = two_hosts(server.endpoint);
    let (mut load, mut random) = (Load::default(), fastrand::Rng::with_seed(1));
    old.mount(UNCACHED);
    for round in 0..scale("REGENFS_PAUSES", 3) as u64 {
        // A sync that was under way may still be acknowledged, and must then have survived.
        let _ = load.during(&old.mnt, |progress| {
            progress.wait_for_syncs(3);
            std::thread::sleep(Duration::from_millis(random.u64(..500)));
            let _pause = Pause::of(&old);
            new.mount(FORCED);
            files::write(&new.mnt.join("theirs"), round, 5 * MIB);
        });
        load.step(&old.mnt).unwrap_err();
        assert!(old.status()["read_only"].is_string());
        dismiss(&mut old);

        files::write(&new.mnt.join("later"), round, 100);
        new.kill();
        new.mount(UNCACHED);
        load.verify(&new.mnt);
        files::verify(&new.mnt.join("theirs"), round, 5 * MIB);
        files::verify(&new.mnt.join("later"), round, 100);
        assert_sound(&new);
        std::mem::swap(&mut old, &mut new);
    }
}
