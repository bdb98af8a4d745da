//! Disks leave, return, swap places, roll back and diverge.

use std::fs;

use crate::harness::{MIB, Pool, files, shell};

#[test]
fn a_disk_that_returns_is_taken_back_and_gets_only_what_it_missed() {
    let mut pool = Pool::mounted(6, "");
    files::write(&pool.mnt.join("before"), 1, 5 * MIB);
    let old_shard = pool.shards(1).remove(0);
    let written = old_shard.metadata().unwrap().modified().unwrap();
    pool.take_away(&[1]);
    pool.wait_for_health("degraded");
    files::write(&pool.mnt.join("during"), 2, 5 * MIB);
    assert_eq!(pool.json(3, "status POOL")["tolerance_left"], 1);
    pool.bring_back(&[1]);
    pool.wait_for_health("healthy");
    assert_eq!(old_shard.metadata().unwrap().modified().unwrap(), written);
    pool.kill();
    pool.take_away(&[0, 2]);
    pool.mount("");
    files::verify(&pool.mnt.join("during"), 2, 5 * MIB);
}

#[test]
fn disks_that_are_wiped_under_a_writer_cause_no_error_and_get_no_file() {
    let mut pool = Pool::mounted(6, "");
    files::write(&pool.mnt.join("first"), 1, MIB);
    pool.wait_for_health("healthy");
    let wiped = &pool.holders("journal")[..2];
    wiped
        .iter()
        .for_each(|disk| drop(shell(&pool.disk(*disk), "rm -r ./*")));
    files::write(&pool.mnt.join("small"), 2, 100);
    files::write(&pool.mnt.join("large"), 3, 5 * MIB);
    pool.kill();
    assert!(
        wiped
            .iter()
            .all(|disk| files::below(&pool.disk(*disk)).is_empty())
    );
    pool.mount("");
    for (name, seed, length) in [("first", 1, MIB), ("small", 2, 100), ("large", 3, 5 * MIB)] {
        files::verify(&pool.mnt.join(name), seed, length);
    }
}

#[test]
fn disks_that_swap_paths_are_found_by_their_labels() {
    let mut pool = Pool::mounted(3, "");
    let expected = files::fill(&pool, MIB);
    pool.unmount();
    shell(pool.folder.path(), "mv d0 x; mv d1 d0; mv d2 d1; mv x d2");
    pool.mount("");
    files::assert_tree(&pool.mnt, &expected);
    assert_eq!(pool.json(0, "scrub POOL")["shards_repaired"], 0);
}

#[test]
fn a_foreign_disk_and_a_clone_are_refused_by_name_and_left_alone() {
    let (mut pool, other) = (Pool::new(6, ""), Pool::new(2, ""));
    shell(
        pool.folder.path(),
        &format!(
            "rm -r d0 d1; cp -a {} d0; cp -a d2 d1",
            other.disk(0).display()
        ),
    );
    let before = [0, 1].map(|disk| files::tree(&pool.disk(disk)));
    let warnings = pool.mount("");
    assert!(
        warnings.contains("another pool") && warnings.contains("clone"),
        "{warnings}"
    );
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.unmount();
    assert_eq!([0, 1].map(|disk| files::tree(&pool.disk(disk))), before);
}

#[test]
fn a_disk_rolled_back_to_an_old_copy_is_caught_up() {
    let mut pool = Pool::mounted(3, "");
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.unmount();
    shell(pool.folder.path(), "cp -a d0 old");
    pool.mount("");
    files::write(&pool.mnt.join("file"), 2, MIB);
    pool.unmount();
    shell(pool.folder.path(), "rm -r d0 index; mv old d0");
    pool.mount("");
    files::verify(&pool.mnt.join("file"), 2, MIB);
    pool.ok("scrub POOL");
    pool.unmount();
    shell(pool.folder.path(), "rm -r d1 index");
    pool.mount("");
    files::verify(&pool.mnt.join("file"), 2, MIB);
}

#[test]
fn half_of_a_mirror_is_read_only_until_it_is_forced_and_then_shuts_out_the_other() {
    let mut pool = Pool::mounted(2, "");
    let expected = files::fill(&pool, MIB);
    pool.unmount();
    pool.take_away(&[1]);
    assert!(pool.mount("").contains("read-only"));
    files::assert_tree(&pool.mnt, &expected);
    pool.assert_read_only();
    pool.unmount();
    pool.refuses(1, "disk replace POOL d1 d2", "--force");
    pool.ok("disk replace POOL d1 d2 --force");
    pool.ok("status POOL");
    pool.take_away(&[0]);
    fs::remove_file(pool.path("tank.toml")).unwrap();
    pool.ok("import POOL d1.away d2 --index index");
    assert!(pool.mount("").contains("not a member"));
    files::assert_tree(&pool.mnt, &expected);
}

#[test]
fn a_disk_whose_history_has_diverged_is_refused_by_name() {
    let mut pool = Pool::new(3, "");
    shell(pool.folder.path(), "mkdir twin; cp -a d0 d1 d2 twin");
    pool.ok("import twin.toml twin/d0 twin/d1 twin/d2 --index twin/index");
    (0..3).for_each(|_| drop(pool.ok("scrub twin.toml")));
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.unmount();
    shell(pool.folder.path(), "rm -r d2; mv twin/d2 d2");
    let warnings = pool.mount("");
    assert!(
        warnings.contains("d2") && warnings.contains("history"),
        "{warnings}"
    );
    files::verify(&pool.mnt.join("file"), 1, MIB);
}

#[test]
fn a_mount_waits_for_a_disk_that_is_late() {
    let mut pool = Pool::new(3, "");
    pool.take_away(&[0]);
    let mut mount = pool
        .command("mount POOL mnt -o disk_wait=60s")
        .stderr(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert!(mount.try_wait().unwrap().is_none());
    pool.bring_back(&[0]);
    let output = mount.wait_with_output().unwrap();
    pool.pid = pool.json(0, "status POOL")["pid"]
        .as_i64()
        .map(|pid| pid as i32);
    assert!(output.status.success() && output.stderr.is_empty());
}

#[test]
fn copies_that_take_the_places_of_disks_get_the_writes() {
    let mut pool = Pool::mounted(3, "");
    pool.wait_for_health("healthy");
    shell(
        pool.folder.path(),
        "for disk in d0 d1; do cp -a $disk new; mv $disk $disk.old; mv new $disk; done",
    );
    crate::harness::wait_until("both have rejoined", || {
        pool.status()["health"] == "healthy" && pool.log().matches("is back").count() == 2
    });
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.remount();
    files::verify(&pool.mnt.join("file"), 1, MIB);
}

#[test]
fn a_disk_that_was_declared_dead_is_still_read_if_it_turns_up() {
    let mut pool = Pool::mounted(6, "");
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.unmount();
    pool.take_away(&[0, 1, 2]);
    pool.exits(4, "disk replace POOL d0 n0 d1 n1 d2 n2 --force");
    pool.bring_back(&[0]);
    pool.ok("rebuild POOL");
    pool.mount("");
    files::verify(&pool.mnt.join("file"), 1, MIB);
}

#[test]
#[ignore = "needs root"]
fn a_mount_that_lacked_a_majority_takes_writes_when_the_disks_return() {
    let mut pool = Pool::new(3, "");
    pool.take_away(&[0, 1]);
    pool.mount("");
    assert!(pool.status()["read_only"].is_string());
    pool.bring_back(&[0, 1]);
    crate::harness::wait_until("it is writable", || pool.status()["read_only"].is_null());
    files::write(&pool.mnt.join("file"), 1, MIB);
}
