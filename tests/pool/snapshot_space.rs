//! The room that snapshots take, and give back.

use std::fs;
use std::path::Path;

use crate::harness::files::free_bytes;
use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, files, printed, shell, wait_until};

fn freed(pool: &Pool, arguments: &str) -> usize {
    let reply = pool.json(0, &format!("snapshot delete POOL {arguments}"));
    reply["freed_bytes"].as_u64().unwrap() as usize
}

/// The kernel lets go of a file a moment after it was deleted.
fn await_held(pool: &Pool, bytes: usize) {
    wait_until("the snapshots hold it", || {
        pool.figure("snapshot_bytes") == bytes
    });
}

#[test]
fn list_and_a_dry_run_say_what_deleting_frees() {
    let mut pool = Pool::mounted(6, "");
    let write = |name: &str, mib: usize| files::write(&pool.mnt.join(name), mib as u64, mib * MIB);
    write("in-a", 1);
    write("in-ab", 2);
    write("in-all", 4);
    write("copied", 5);
    pool.ok("snapshot create POOL a");
    write("in-b", 8);
    shell(&pool.mnt, "rm in-a; chmod 600 in-ab");
    pool.ok("snapshot create POOL b");
    files::copy(
        &pool.mnt.join("copied"),
        0,
        &pool.mnt.join("part"),
        0,
        2 * MIB,
    );
    shell(&pool.mnt, "rm in-ab in-b");
    pool.ok("snapshot create POOL c");
    shell(&pool.mnt, "rm in-all copied");
    await_held(&pool, 18 * MIB);

    let list = pool.json(0, "snapshot list POOL");
    assert_eq!(
        [0, 1, 2].map(|at| list["snapshots"][at]["unique_bytes"].clone()),
        [MIB, 8 * MIB, 0]
    );
    for (names, mib) in [
        ("a", 1),
        ("a b", 11),
        ("a c", 1),
        ("b c", 8),
        ("c a b a", 18),
    ] {
        assert_eq!(
            freed(&pool, &format!("{names} --dry-run")),
            mib * MIB,
            "{names}"
        );
    }
    assert!(
        pool.ok("status POOL --prometheus")
            .contains(&format!("snapshot_bytes{{pool=\"tank\"}} {}", 18 * MIB))
    );
    assert_eq!(freed(&pool, "b"), 8 * MIB);
    files::verify(&pool.mnt.join(".snapshots/a/in-ab"), 2, 2 * MIB);
    pool.unmount();
    assert_eq!(freed(&pool, "a c"), 10 * MIB);
    pool.mount("");
    fs::remove_file(pool.mnt.join("part")).unwrap();
    pool.remount();
    pool.ok("check POOL");
    assert_eq!((pool.shard_bytes(), pool.figure("used_bytes")), (0, 0));
}

#[test]
fn compaction_moves_a_snapshots_bytes_and_keeps_them_shared() {
    let mut pool = Pool::mounted(6, "");
    let (path, mut expected) = (pool.mnt.join("image"), files::bytes(1, 12 * MIB));
    fs::write(&path, &expected).unwrap();
    let mut versions = Vec::new();
    for round in 0..4 {
        pool.ok(&format!("snapshot create POOL {round}"));
        versions.push(expected.clone());
        for at in (round * 5000..8 * MIB).step_by(20_000) {
            files::patch(&path, &mut expected, (at + round) as u64, at..at + 8000);
        }
    }
    pool.ok("snapshot delete POOL 0 2");
    let (used, before) = (pool.figure("used_bytes"), pool.shard_bytes());
    pool.ok("compact POOL");
    assert!(pool.figure("used_bytes") == used && pool.figure("dead_bytes") < used / 20);
    assert!(pool.shard_bytes() < before - 4 * MIB as u64);
    pool.remount();
    pool.ok("check POOL");
    assert!(fs::read(&path).unwrap() == expected);
    for round in [1, 3] {
        assert!(
            fs::read(pool.mnt.join(format!(".snapshots/{round}/image"))).unwrap()
                == versions[round]
        );
    }
}

#[test]
fn a_deletion_that_is_killed_goes_on_at_the_next_mount() {
    let mut pool = Pool::mounted(3, "");
    (0..6000)
        .for_each(|at| fs::write(pool.mnt.join(at.to_string()), files::bytes(at, 500)).unwrap());
    pool.ok("snapshot create POOL a");
    shell(&pool.mnt, "rm ./*");
    pool.unmount();
    pool.ok("snapshot delete POOL a --no-wait");
    assert!(
        pool.status()["jobs"][0]["job"] == "prune" && pool.figure("snapshot_bytes") == 6000 * 500
    );
    pool.mount("");
    pool.kill();
    pool.ok("check POOL");
    pool.mount("");
    wait_until("all is freed", || {
        pool.shard_bytes() == 0 && pool.figure("used_bytes") == 0
    });
    pool.ok("check POOL");
}

/// Writes files of this length until one does not fit.
fn fill(folder: &Path, length: usize) {
    fs::create_dir(folder).unwrap();
    let write =
        |seed: u64| fs::write(folder.join(seed.to_string()), files::bytes(seed, length)).err();
    assert_eq!(
        (0..).find_map(write).unwrap().raw_os_error(),
        Some(libc::ENOSPC)
    );
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_blames_its_snapshots_and_gets_back_what_a_dry_run_said() {
    let lab = Lab::new(&[96; 6]);
    let mut pool = lab.pool("");
    pool.mount("");
    fill(&pool.mnt.join("old"), 200_000);
    pool.ok("snapshot create POOL a");
    fs::remove_dir_all(pool.mnt.join("old")).unwrap();
    let refusal = fs::write(pool.mnt.join("new"), files::bytes(1, 8 * MIB)).unwrap_err();
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    assert!(
        pool.log().contains("snapshots hold") && pool.ok("status POOL").contains("snapshots hold")
    );

    let (predicted, before) = (freed(&pool, "a --dry-run"), free_bytes(&pool.mnt));
    assert_eq!(freed(&pool, "a"), predicted);
    let returned = (free_bytes(&pool.mnt) - before) as f64 / predicted as f64;
    println!(
        "{:.1}% of {predicted} bytes returned to df",
        100.0 * returned
    );
    assert!((returned - 1.0).abs() < 0.05);
    files::write(&pool.mnt.join("new"), 1, predicted * 9 / 10);
}

#[test]
#[ignore = "needs root"]
fn records_for_snapshots_never_take_the_room_that_deleting_those_needs() {
    let lab = Lab::new(&[64; 3]);
    let mut pool = lab.pool("");
    pool.mount("");
    let at_first = free_bytes(&pool.mnt);
    let paths: Vec<_> = (0..4000).map(|at| pool.mnt.join(at.to_string())).collect();
    // Long targets make each version of an inode large.
    paths
        .iter()
        .for_each(|path| std::os::unix::fs::symlink("t".repeat(1000), path).unwrap());
    // As a checkpoint they widen the margins. In the journal they would eat into those later.
    pool.remount();
    fill(&pool.mnt.join("filler"), MIB);
    // So that no data waits for room.
    pool.ok("compact POOL");
    let mut taken = String::new();
    let refusal = (0..40).find_map(|round| {
        let output = pool
            .command(&format!("snapshot create POOL {round}"))
            .output()
            .unwrap();
        assert!(
            output.status.success() || printed(&output).contains("delete a snapshot"),
            "{output:?}"
        );
        taken.extend(output.status.success().then(|| format!(" {round}")));
        paths
            .iter()
            .find_map(|path| std::os::unix::fs::lchown(path, Some(round), None).err())
    });
    assert_eq!(refusal.unwrap().raw_os_error(), Some(libc::ENOSPC));
    assert!(pool.log().contains("delete a snapshot"));
    pool.remount();
    pool.ok(&format!("snapshot delete POOL{taken}"));
    pool.ok("status POOL");
    pool.ok("snapshot create POOL last");
    shell(&pool.mnt, "rm -r ./*");
    pool.ok("snapshot delete POOL last");
    assert!(free_bytes(&pool.mnt) as f64 > 0.9 * at_first as f64);
    files::write(&pool.mnt.join("new"), 1, 16 * MIB);
    pool.ok("check POOL");
}

#[test]
#[ignore = "needs root"]
fn a_rollback_on_full_drives_is_refused_or_finished_and_snapshots_can_be_deleted() {
    let lab = Lab::new(&[128; 3]);
    let mut pool = lab.pool("");
    pool.mount("");
    let paths: Vec<_> = (0..200).map(|at| pool.mnt.join(at.to_string())).collect();
    let mark = |seed: u64| {
        for path in &paths {
            fs::write(path, "x").unwrap();
            let (value, flags) = (files::bytes(seed, 40_000), rustix::fs::XattrFlags::empty());
            rustix::fs::setxattr(path, "user.large", &value, flags).unwrap();
        }
    };
    mark(1);
    pool.ok("snapshot create POOL a");
    mark(2);
    pool.unmount();
    // The rollback adds 16 MB to each copy of the metadata.
    let leave = |mib: usize| lab.devices.iter().for_each(|it| it.leave(mib * MIB));
    leave(12);
    pool.refuses(1, "snapshot rollback POOL a", "this rollback needs");
    leave(22);
    let kept = pool.json(0, "snapshot rollback POOL a")["name"].clone();
    // Too little for a merged copy of what is left.
    leave(4);
    pool.ok(&format!(
        "snapshot delete POOL a {}",
        kept.as_str().unwrap()
    ));
    assert!(
        lab.devices
            .iter()
            .all(|it| free_bytes(&it.point) > 15 * MIB as u64)
    );
    pool.mount("");
    let mut value = vec![0; 40_000];
    rustix::fs::getxattr(&paths[199], "user.large", &mut value[..]).unwrap();
    assert!(value == files::bytes(1, 40_000));
    fs::remove_file(&paths[0]).unwrap();
    pool.ok("check POOL");
}
