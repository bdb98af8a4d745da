//! Disks, the index and the pool file are lost, up to the tolerance and beyond it.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use crate::harness::{MIB, Pool, SEALED, files, flip_byte};

fn import_afresh(pool: &Pool) {
    fs::remove_file(pool.path("tank.toml")).unwrap();
    fs::remove_dir_all(pool.path("index")).unwrap();
    pool.ok(&format!(
        "import POOL {} --index index",
        pool.disks.join(" ")
    ));
}

/// sled's main file, and how much of it is in use.
fn sled_file(pool: &Pool) -> (std::path::PathBuf, usize) {
    let path = files::below(&pool.path("index"))
        .into_iter()
        .find(|path| path.ends_with("db"))
        .unwrap();
    let used = fs::read(&path)
        .unwrap()
        .iter()
        .rposition(|byte| *byte != 0)
        .unwrap();
    (path, used)
}

#[test]
fn any_two_disks_may_go_with_the_pool_file_and_the_index() {
    let mut pool = Pool::mounted(6, "");
    let expected = files::fill(&pool, 9 * MIB);
    // Killed, so that the journal matters as well as the checkpoint.
    pool.kill();
    for first in 0..6 {
        for second in first + 1..6 {
            pool.take_away(&[first, second]);
            import_afresh(&pool);
            pool.mount("ro");
            files::assert_tree(&pool.mnt, &expected);
            pool.unmount();
            pool.bring_back(&[first, second]);
        }
    }
}

#[test]
fn beyond_the_tolerance_reads_give_right_bytes_or_an_error_and_status_lists_which() {
    let mut pool = Pool::mounted(6, "");
    files::fill(&pool, 9 * MIB);
    let paths: Vec<_> = files::below(&pool.mnt)
        .into_iter()
        .filter(|it| it.is_file() && !it.is_symlink())
        .collect();
    let contents: Vec<Vec<u8>> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
    pool.unmount();
    pool.take_away(&[0, 2, 4]);
    import_afresh(&pool);
    assert!(pool.mount("").contains("read-only"));
    let mut failed = 0;
    for (path, expected) in paths.iter().zip(&contents) {
        match fs::read(path) {
            Ok(read) => assert!(read == *expected, "{path:?}"),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                failed += 1;
            }
        }
    }
    let status = pool.json(4, "status POOL");
    assert_eq!(status["damaged_files"].as_array().unwrap().len(), failed);
    assert!(
        status["damaged_files"]
            .as_array()
            .unwrap()
            .contains(&"/large".into())
    );
    assert!(failed < paths.len());
}

#[test]
fn a_lost_journal_is_reported_and_never_passed_over() {
    let mut pool = Pool::mounted(6, "");
    files::write(&pool.mnt.join("old"), 1, MIB);
    pool.remount();
    files::write(&pool.mnt.join("new"), 2, MIB);
    pool.kill();
    let holders = pool.holders("journal");
    assert_eq!(holders.len(), 3);
    pool.take_away(&holders);
    import_afresh(&pool);
    assert!(pool.mount_exits(4, "").contains("metadata is lost"));
    pool.assert_read_only();
    pool.unmount();
    pool.bring_back(&holders);
    pool.mount("");
    files::verify(&pool.mnt.join("new"), 2, MIB);
}

fn checkpoint_files(pool: &Pool) -> Vec<std::path::PathBuf> {
    (0..6)
        .flat_map(|disk| pool.files_on(disk, "checkpoint"))
        .collect()
}

/// Unmounted, with the checkpoint's files that hold `folder/first` and not `folder/second`.
fn pool_of_two_runs() -> (Pool, Vec<std::path::PathBuf>) {
    let mut pool = Pool::mounted(6, "");
    fs::create_dir(pool.mnt.join("folder")).unwrap();
    files::write(&pool.mnt.join("folder/first"), 1, MIB);
    pool.unmount();
    let early = checkpoint_files(&pool);
    pool.mount("");
    files::write(&pool.mnt.join("folder/second"), 2, MIB);
    pool.unmount();
    (pool, early)
}

#[test]
fn accepting_a_loss_gives_up_no_part_that_fails_only_then() {
    let (mut pool, early) = pool_of_two_runs();
    early.iter().for_each(|part| flip_byte(part, 20));
    pool.mount_exits(4, "");
    let mut late = checkpoint_files(&pool);
    late.retain(|part| !early.contains(part));
    let line = "disk replace POOL d0 fresh --accept-loss";
    late.iter().for_each(|part| flip_byte(part, 20));
    pool.refuses(4, line, "nothing is given up yet");
    late.iter().for_each(|part| flip_byte(part, 20));
    pool.ok(line);
    pool.remount();
    let mut found = files::below(&pool.mnt).into_iter();
    files::verify(&found.find(|it| it.ends_with("second")).unwrap(), 2, MIB);
}

#[test]
fn accepting_a_loss_spares_an_open_file_that_has_no_name() {
    let (mut pool, early) = pool_of_two_runs();
    pool.mount("");
    let path = pool.mnt.join("nameless");
    files::write(&path, 3, MIB);
    let file = fs::File::open(&path).unwrap();
    fs::remove_file(&path).unwrap();
    pool.ok("sync POOL");
    early.iter().for_each(|part| flip_byte(part, 20));
    pool.exits(4, "scrub POOL");
    pool.ok("disk replace POOL d0 fresh --accept-loss");
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let by_handle = format!("/proc/self/fd/{}", file.as_raw_fd());
    files::verify(by_handle.as_ref(), 3, MIB);
    drop(file);
    pool.remount();
    pool.ok("check POOL");
}

#[test]
fn after_a_loss_of_metadata_nothing_is_deleted_until_the_user_accepts_it() {
    let (mut pool, early) = pool_of_two_runs();
    early.iter().for_each(|part| flip_byte(part, 20));
    fs::remove_dir_all(pool.path("index")).unwrap();

    pool.mount_exits(4, "scan_interval=1s");
    pool.exits(4, "scrub POOL");
    assert_eq!(pool.shards(0).len(), 2);
    pool.unmount();
    pool.mount("accept_loss");
    let found = files::below(&pool.mnt)
        .into_iter()
        .find(|path| path.ends_with("second"))
        .unwrap();
    files::verify(&found, 2, MIB);
    files::write(&pool.mnt.join("third"), 3, MIB);
    pool.remount();
    pool.ok("scrub POOL");
    pool.ok("check POOL");
    files::verify(&found, 2, MIB);
}

#[test]
fn disks_that_were_all_rolled_back_are_not_passed_off_as_current() {
    let mut pool = Pool::new(3, "");
    crate::harness::shell(pool.folder.path(), "mkdir old; cp -a d0 d1 d2 old");
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.unmount();
    crate::harness::shell(pool.folder.path(), "rm -r d0 d1 d2; mv old/* .");
    for _ in 0..2 {
        assert!(pool.mount_exits(4, "").contains("the disks lack the last"));
        pool.unmount();
    }
}

#[test]
fn an_index_that_is_stale_or_damaged_is_rebuilt() {
    let mut pool = Pool::new(3, "");
    crate::harness::shell(pool.folder.path(), "cp -a index stale");
    pool.mount("");
    let expected = files::fill(&pool, MIB);
    pool.unmount();
    crate::harness::shell(pool.folder.path(), "rm -r index; mv stale index");
    let mut random = fastrand::Rng::with_seed(3);
    for round in 0..12 {
        pool.mount("");
        files::assert_tree(&pool.mnt, &expected);
        if round % 2 == 0 {
            pool.kill()
        } else {
            pool.unmount()
        }
        let (database, used) = sled_file(&pool);
        flip_byte(&database, random.u64(..used as u64));
    }
}

#[test]
fn damage_to_the_index_under_a_mount_is_caught_at_the_next() {
    let mut pool = Pool::mounted(3, "");
    let expected = files::fill(&pool, MIB);
    pool.unmount();
    assert!(!pool.mount("").contains("rebuilding"));
    for part in 1..6 {
        let (database, used) = sled_file(&pool);
        flip_byte(&database, used as u64 * part / 6);
        pool.remount();
        files::assert_tree(&pool.mnt, &expected);
    }
}

#[test]
fn a_loss_cannot_be_accepted_once_the_journals_disks_are_back() {
    let mut pool = Pool::mounted(6, "");
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.kill();
    let holders = pool.holders("journal");
    pool.take_away(&holders);
    pool.mount_exits(4, "");
    pool.bring_back(&holders);
    pool.refuses(
        1,
        "disk replace POOL d0 fresh --accept-loss",
        "mount it again",
    );
    pool.remount();
    files::verify(&pool.mnt.join("file"), 1, MIB);
}

/// A mounted pool with one stripe of small files, in which one spot has rotted on two disks of three.
/// Shard 1 ends with the list of the stripe's owners.
fn pool_with_a_lost_spot(arguments: &str, spot: fn(u64) -> u64) -> Pool {
    let mut pool = Pool::mounted(3, &format!("--code rs:n=3,k=2 {arguments}"));
    for at in 0..100 {
        fs::write(pool.mnt.join(at.to_string()), files::text(at, 10_000)).unwrap();
    }
    pool.ok("sync POOL");
    pool.ok("compact POOL");
    pool.unmount();
    assert_eq!(pool.shards(0).len(), 1);
    let all = (0..3).flat_map(|disk| pool.shards(disk));
    for shard in all.filter(|it| it.extension().unwrap() != "0") {
        flip_byte(&shard, spot(shard.metadata().unwrap().len()));
    }
    pool.mount("");
    pool
}

fn damaged_files(pool: &Pool) -> Vec<std::path::PathBuf> {
    let names = pool.json(4, "scrub POOL")["damaged_files"].clone();
    let names: Vec<String> = serde_json::from_value(names).unwrap();
    assert!((1..20).contains(&names.len()));
    names.iter().map(|it| pool.mnt.join(&it[1..])).collect()
}

/// Each disk in turn is not needed to read what is there.
fn assert_has_parity(pool: &mut Pool) {
    pool.wait_for_health("healthy");
    let expected = files::tree(&pool.mnt);
    pool.unmount();
    pool.ok("check POOL");
    for disk in 0..3 {
        pool.take_away(&[disk]);
        pool.mount("ro");
        files::assert_tree(&pool.mnt, &expected);
        pool.unmount();
        pool.bring_back(&[disk]);
    }
}

#[test]
fn files_get_their_parity_back_when_their_damaged_neighbours_are_deleted_or_replaced() {
    let middle: fn(u64) -> u64 = |length| length / 2;
    let delete: fn(&std::path::Path) = |path| fs::remove_file(path).unwrap();
    let overwrite: fn(&std::path::Path) =
        |path| files::open(path, 0).write_all_at(&[1; 10_000], 0).unwrap();
    let truncate: fn(&std::path::Path) = |path| files::open(path, 0).set_len(0).unwrap();
    for (arguments, let_go) in [("", delete), ("", overwrite), (SEALED, truncate)] {
        let mut pool = pool_with_a_lost_spot(arguments, middle);
        damaged_files(&pool).iter().for_each(|path| let_go(path));
        assert_has_parity(&mut pool);
    }
}

#[test]
fn files_get_their_parity_back_when_the_snapshot_with_the_damage_is_deleted() {
    let mut pool = pool_with_a_lost_spot("", |length| length / 2);
    let damaged = damaged_files(&pool);
    pool.ok("snapshot create POOL a");
    damaged
        .iter()
        .for_each(|path| fs::remove_file(path).unwrap());
    pool.ok("snapshot create POOL b");
    pool.exits(4, "scrub POOL");
    pool.unmount();
    pool.ok("snapshot delete POOL a");
    pool.ok("rebuild POOL");
    pool.mount("");
    files::assert_tree(&pool.mnt.join(".snapshots/b"), &files::tree(&pool.mnt));
    assert_has_parity(&mut pool);
}

#[test]
fn files_get_their_parity_back_though_the_list_of_their_stripe_is_lost() {
    let mut pool = pool_with_a_lost_spot("", |length| length - 20);
    pool.command("scrub POOL").output().unwrap();
    for name in pool.status()["damaged_files"].as_array().unwrap() {
        fs::remove_file(pool.mnt.join(&name.as_str().unwrap()[1..])).unwrap();
    }
    assert_has_parity(&mut pool);
}
