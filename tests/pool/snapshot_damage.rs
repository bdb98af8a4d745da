//! Snapshots through rot, lost disks and lost metadata.

use std::fs;

use serde_json::json;

use crate::harness::{MIB, Pool, files, flip_byte, shell};

#[test]
fn what_only_a_snapshot_has_is_scrubbed_rebuilt_inspected_and_exported() {
    let mut pool = Pool::mounted(6, "");
    let expected = files::fill(&pool, 5 * MIB);
    pool.ok("snapshot create POOL a");
    shell(&pool.mnt, "rm -r ./*");
    pool.unmount();
    pool.rot_and_scrub(1);
    pool.replace(&[0, 3], "");
    pool.ok("convert POOL --code rs:n=6,k=4");
    assert_eq!(
        pool.json(0, "inspect POOL /.snapshots/a/large")["stripes"][0]["code"],
        "rs:n=6,k=4"
    );
    pool.take_away(&[2, 4]);
    pool.ok("export POOL all /.snapshots");
    files::assert_tree(&pool.path("all/a"), &expected);
    assert_eq!(pool.json(0, "export POOL present")["files"], 0);
}

#[test]
fn damaged_files_are_named_in_each_snapshot_that_has_the_damage() {
    let mut pool = Pool::mounted(6, "");
    pool.ok("snapshot create POOL before");
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    let shards = (0..4)
        .map(|disk| pool.shards(disk)[0].clone())
        .collect::<Vec<_>>();
    shell(
        &pool.mnt,
        "mkdir folder; cp file folder/copy; echo sound >other",
    );
    pool.ok("snapshot create POOL a");
    shell(&pool.mnt, "mv folder moved; mv file renamed");
    pool.ok("snapshot create POOL b");
    files::write(&pool.mnt.join("renamed"), 2, 5 * MIB);
    pool.ok("snapshot create POOL c");
    pool.unmount();
    shards
        .iter()
        .for_each(|shard| fs::remove_file(shard).unwrap());
    let mut expected = vec![
        "/.snapshots/a/file",
        "/.snapshots/a/folder/copy",
        "/.snapshots/b/moved/copy",
        "/.snapshots/b/renamed",
        "/.snapshots/c/moved/copy",
        "/moved/copy",
    ];
    assert_eq!(pool.json(4, "scrub POOL")["damaged_files"], json!(expected));
    pool.mount("");
    shell(&pool.mnt, "rm moved/copy");
    expected.pop();
    assert_eq!(
        pool.json(4, "status POOL")["damaged_files"],
        json!(expected)
    );
    pool.ok("snapshot delete POOL a b c");
    pool.ok("status POOL");
}

/// Each run of the checkpoint is lost in turn. Whatever is left of a snapshot may be of another
/// age, but is never made up, and no stripe is freed under it.
#[test]
fn a_salvage_keeps_what_is_left_of_snapshots_and_counts_it_right() {
    let steps = [
        "head -c 3M /dev/urandom | tee ../1 >file; cp file copy",
        "head -c 3M /dev/urandom | tee ../2 >new; mv new file; rm copy",
        "head -c 3M /dev/urandom | tee ../3 >file; cp .snapshots/0/file again",
    ];
    for lost in 0..steps.len() {
        let (mut pool, mut runs) = (Pool::new(3, ""), Vec::new());
        let parts = |pool: &Pool| {
            (0..3)
                .flat_map(|disk| pool.files_on(disk, "checkpoint"))
                .collect::<Vec<_>>()
        };
        for (at, step) in steps.iter().enumerate() {
            let before = parts(&pool);
            pool.mount("");
            // The attributes keep each run too large to be merged with the next.
            let ballast = pool.mnt.join(format!("ballast{at}"));
            fs::create_dir(&ballast).unwrap();
            for number in 0..80 >> (2 * at) {
                let path = ballast.join(number.to_string());
                fs::write(&path, "").unwrap();
                rustix::fs::setxattr(
                    path,
                    "user.a",
                    &[0; 60_000],
                    rustix::fs::XattrFlags::empty(),
                )
                .unwrap();
            }
            shell(&pool.mnt, step);
            pool.ok(&format!("snapshot create POOL {at}"));
            pool.unmount();
            runs.push(
                parts(&pool)
                    .into_iter()
                    .filter(|it| !before.contains(it))
                    .collect::<Vec<_>>(),
            );
        }
        runs[lost].iter().for_each(|part| flip_byte(part, 20));
        fs::remove_dir_all(pool.path("index")).unwrap();
        pool.mount_exits(4, "");
        pool.unmount();
        pool.mount("accept_loss");
        assert!(
            pool.status()["problems"]
                .to_string()
                .contains("of another age")
        );

        let written = ["1", "2", "3"].map(|name| fs::read(pool.path(name)).unwrap());
        let readable = |pool: &Pool| {
            let all = files::below(&pool.mnt.join(".snapshots"))
                .into_iter()
                .filter(|it| it.is_file());
            let read = all.filter_map(|path| Some((fs::read(&path).ok()?, path)));
            let known = |(bytes, path): (Vec<u8>, _)| {
                assert!(bytes.is_empty() || written.contains(&bytes), "{path:?}");
                (!bytes.is_empty()).then_some(path)
            };
            read.filter_map(known).collect::<Vec<_>>()
        };
        let before = readable(&pool);
        assert!(!before.is_empty());
        shell(&pool.mnt, "rm -r ./*");
        pool.remount();
        let _ = pool.command("compact POOL").output().unwrap();
        assert_eq!(readable(&pool), before);
        let names = shell(&pool.mnt, "ls .snapshots");
        pool.ok(&format!("snapshot delete POOL {names}"));
        pool.unmount();
        assert_eq!(pool.json(0, "check POOL")["problems"], json!([]));
        assert_eq!(pool.figure("used_bytes"), 0);
    }
}
