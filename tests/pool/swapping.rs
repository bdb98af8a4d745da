//! Drives that are pulled, swapped as planned, frozen, empty, or without their label.

use std::fs;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::lab::{Device, Lab};
use crate::harness::{MIB, Pool, files, is_alive, wait_until};

/// The files under a disk's path that the daemon has open.
fn open_on(pool: &Pool, disk: usize) -> usize {
    let links = fs::read_dir(format!("/proc/{}/fd", pool.pid.unwrap())).unwrap();
    let targets = links.filter_map(|link| link.unwrap().path().read_link().ok());
    targets.filter(|it| it.starts_with(pool.disk(disk))).count()
}

#[test]
fn a_disk_stays_offline_until_it_is_taken_back_and_then_catches_up() {
    let mut pool = Pool::mounted(3, "");
    files::write(&pool.mnt.join("before"), 1, 20 * MIB);
    pool.remount();
    // This leaves reads of every disk under way.
    std::io::Read::read_exact(
        &mut fs::File::open(pool.mnt.join("before")).unwrap(),
        &mut vec![0; 2 * MIB],
    )
    .unwrap();
    assert!(open_on(&pool, 1) > 0);
    pool.ok("disk offline POOL d1");
    assert_eq!(open_on(&pool, 1), 0);
    pool.refuses(1, "disk offline POOL d2", "would be read-only");
    pool.refuses(1, "disk replace POOL d1 d1", "which is offline");
    let untouched = files::below(&pool.disk(1));
    files::write(&pool.mnt.join("during"), 2, 5 * MIB);
    pool.remount();
    let disk = &pool.json(3, "status POOL")["disks"][1];
    assert_eq!(
        (&disk["state"], &disk["offline"]),
        (&"missing".into(), &true.into())
    );
    pool.refuses(3, "status POOL", "regenfs disk online");
    assert_eq!(files::below(&pool.disk(1)), untouched);

    pool.take_away(&[1]);
    pool.refuses(1, "disk online POOL d1", "is not found");
    pool.bring_back(&[1]);
    pool.ok("disk online POOL d1");
    pool.wait_for_health("healthy");
    pool.unmount();
    pool.ok("disk offline POOL d0");
    pool.mount("");
    files::verify(&pool.mnt.join("during"), 2, 5 * MIB);
    pool.replace(&[0], "");
    pool.ok("status POOL");
}

#[test]
fn a_disk_that_holds_the_only_way_to_some_data_is_not_taken_offline() {
    let mut pool = Pool::mounted(3, "");
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    pool.unmount();
    pool.shards(0)
        .iter()
        .for_each(|it| fs::remove_file(it).unwrap());
    pool.exits(3, "scrub POOL --dry-run");
    pool.refuses(1, "disk offline POOL d1", "some files could not be read");
    pool.ok("disk offline POOL d0");
}

#[test]
fn a_disk_that_lost_only_its_label_gets_it_back_and_keeps_its_shards() {
    let mut pool = Pool::mounted(5, "--code rs:n=5,k=4");
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    pool.unmount();
    // One more than the code tolerates, so only their own shards can help.
    fs::remove_file(pool.disk(1).join("label")).unwrap();
    fs::write(pool.disk(3).join("label"), "rotten").unwrap();
    pool.refuses(4, "status POOL", "its label is gone");
    pool.refuses(1, "disk replace POOL d1 d3", "not of disk");
    assert_eq!(
        pool.json(0, "disk replace POOL d1 d1 d3 d3")["shards_repaired"],
        0
    );
    pool.mount("");
    files::verify(&pool.mnt.join("file"), 1, 5 * MIB);
    pool.ok("scrub POOL");

    let mut other = Pool::mounted(3, "");
    files::write(&other.mnt.join("file"), 2, MIB);
    other.unmount();
    fs::remove_file(other.disk(0).join("label")).unwrap();
    pool.destroy(&[0]);
    fs::rename(other.disk(0), pool.disk(0)).unwrap();
    pool.refuses(1, "disk replace POOL d0 d0", "holds other files");
}

#[test]
fn a_directory_with_no_shards_is_taken_for_a_disk_only_if_all_in_it_is_the_pools() {
    let (pool, other) = (Pool::new(3, ""), Pool::new(3, ""));
    fs::remove_file(pool.disk(1).join("label")).unwrap();
    pool.ok("disk replace POOL d1 d1");
    fs::remove_file(other.disk(1).join("label")).unwrap();
    pool.destroy(&[1]);
    fs::rename(other.disk(1), pool.disk(1)).unwrap();
    pool.refuses(1, "disk replace POOL d1 d1", "holds other files");
    pool.destroy(&[1]);
    crate::harness::shell(&pool.disk(1), "mkdir journal; touch lock journal/diary");
    pool.refuses(1, "disk replace POOL d1 d1", "holds other files");
    assert!(pool.disk(1).join("journal/diary").exists());
}

#[test]
fn a_label_is_put_back_without_a_majority_only_by_force() {
    let mut pool = Pool::mounted(2, "");
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.unmount();
    fs::remove_file(pool.disk(1).join("label")).unwrap();
    pool.refuses(1, "disk replace POOL d1 d1", "--force");
    pool.ok("disk replace POOL d1 d1 --force");
    pool.ok("scrub POOL");
}

#[test]
#[ignore = "needs root"]
fn a_dead_drive_is_let_go_and_an_empty_one_is_called_empty() {
    let lab = Lab::new(&[200, 200, 200]);
    let mut pool = lab.pool("");
    pool.mount("");
    lab.devices[1].run("xfs_io -x -c shutdown POINT");
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    wait_until("the disk is missing", || {
        pool.status()["disks"][1]["state"] == "missing"
    });
    wait_until("nothing of it is open", || open_on(&pool, 1) == 0);
    lab.devices[1].run("umount POINT; mount -t tmpfs new POINT");
    pool.refuses(3, "status POOL", "an empty drive is mounted there");
    let point = lab.devices[1].point.display();
    crate::harness::shell("/".as_ref(), &format!("umount {point}"));
    pool.refuses(3, "status POOL", "is the drive mounted?");
    crate::harness::shell(
        "/".as_ref(),
        &format!("mount {} {point}", lab.devices[1].path()),
    );
    pool.wait_for_health("healthy");
}

struct Frozen<'a>(&'a Device);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.run("fsfreeze --unfreeze POINT");
    }
}

#[test]
#[ignore = "needs root"]
fn a_write_that_hangs_keeps_only_its_own_disk_from_the_next_daemon() {
    for is_killed in [false, true] {
        let lab = Lab::new(&[200, 200, 200]);
        let mut pool = lab.pool("");
        pool.mount("disk_timeout=3s");
        pool.wait_for_health("healthy");
        lab.devices[2].run("fsfreeze --freeze POINT");
        let (frozen, old) = (Frozen(&lab.devices[2]), pool.pid.unwrap());
        files::write(&pool.mnt.join("file"), 1, 5 * MIB);
        pool.ok("sync POOL");
        if is_killed {
            kill_process(Pid::from_raw(old).unwrap(), Signal::KILL).unwrap();
            std::thread::sleep(Duration::from_millis(200));
            pool.refuses(3, "status POOL", "the daemon has died");
        } else {
            pool.unmount();
        }
        pool.mount("");
        assert!(is_alive(old));
        files::verify(&pool.mnt.join("file"), 1, 5 * MIB);
        files::write(&pool.mnt.join("more"), 2, MIB);
        pool.refuses(3, "status POOL", "still hangs");
        drop(frozen);
        pool.wait_for_health("healthy");
        pool.ok("scrub POOL");
    }
}
