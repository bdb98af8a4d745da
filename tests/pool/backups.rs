//! What a backup needs of a snapshot: a mount of its own, and that it stays while it is read.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{MIB, Pool, SEALED, files, shell, wait_until};

fn listed(pool: &Pool) -> Vec<Value> {
    let list = pool.json(0, "snapshot list POOL");
    list["snapshots"].as_array().unwrap().clone()
}

fn mount(pool: &Pool, name: &str, folder: &str) -> PathBuf {
    fs::create_dir_all(pool.path(folder)).unwrap_or_default();
    let mounted = pool.json(0, &format!("snapshot mount POOL {name} {folder}"));
    assert_eq!(mounted["mountpoint"], json!(pool.path(folder)));
    pool.path(folder)
}

fn umount(point: &Path) {
    let script = format!("umount -i {0} || fusermount3 -u {0}", point.display());
    shell("/".as_ref(), &script);
}

fn is_mounted(point: &Path) -> bool {
    let table = fs::read("/proc/self/mountinfo").unwrap();
    String::from_utf8_lossy(&table).contains(&format!(" {} ", point.display()))
}

#[test]
fn a_mounted_snapshot_shows_the_files_own_numbers_and_cannot_be_changed_or_deleted() {
    let pool = Pool::mounted(6, SEALED);
    let expected = files::fill(&pool, 5 * MIB);
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(pool.mnt.join("large"), "user.a", b"old", flags).unwrap();
    let numbers = "find . -printf '%p %i %s %n %C@ %T@\\n' | sort; ls -fi folder0 | sort";
    let before = shell(&pool.mnt, numbers);
    pool.ok("snapshot create POOL a");
    shell(
        &pool.mnt,
        "rm -r folder1; echo more >>sparse; echo new >new",
    );

    let point = mount(&pool, "a", "backup");
    files::assert_tree(&point, &expected);
    assert_eq!(shell(&point, numbers), before);
    assert_ne!(
        point.metadata().unwrap().dev(),
        pool.mnt.metadata().unwrap().dev()
    );
    assert_eq!(
        rustix::fs::getxattr(point.join("large"), "user.a", &mut [0; 9]),
        Ok(3)
    );
    let sparse = File::open(point.join("sparse")).unwrap();
    assert_eq!(
        rustix::fs::seek(sparse, rustix::fs::SeekFrom::Data(0)),
        Ok(3 << 20)
    );
    assert!(!point.join(".snapshots").exists());
    let refused = fs::write(point.join("large"), "").unwrap_err();
    assert_eq!(refused.raw_os_error(), Some(libc::EROFS));

    pool.ok("snapshot create POOL b");
    pool.refuses(1, "snapshot delete POOL b a", &point.to_string_lossy());
    let list = listed(&pool);
    assert_eq!([&list[0]["in_use"], &list[1]["in_use"]], [true, false]);
    assert_eq!(list[0]["mountpoints"], json!([point]));
    umount(&point);
    wait_until("it is not in use", || listed(&pool)[0]["in_use"] == false);
    pool.ok("snapshot delete POOL a b");
}

#[test]
fn a_snapshot_is_not_mounted_where_the_daemon_would_need_itself() {
    let mut pool = Pool::mounted(3, "");
    fs::create_dir(pool.mnt.join("inside")).unwrap();
    pool.ok("snapshot create POOL a");
    let point = mount(&pool, "a", "backup");
    for (words, reason) in [
        ("a mnt/inside", "inside the pool itself"),
        ("a .", "keep them apart"),
        ("a d1", "keep them apart"),
        ("a backup", "the mount of a snapshot"),
        ("a backup/inside", "the mount of a snapshot"),
        ("a absent", "mkdir"),
        ("b backup", "no snapshot"),
    ] {
        pool.refuses(1, &format!("snapshot mount POOL {words}"), reason);
    }
    pool.refuses(1, "export POOL backup/copy", "the mount of a snapshot");
    pool.unmount();
    assert!(!is_mounted(&point));
    pool.refuses(1, "snapshot mount POOL a backup", "regenfs mount");
}

#[test]
fn a_snapshots_mount_ends_with_the_daemon_and_never_looks_empty_after_a_crash() {
    let mut pool = Pool::mounted(3, "");
    fs::write(pool.mnt.join("file"), "old").unwrap();
    pool.ok("snapshot create POOL a");
    let point = mount(&pool, "a", "backup");
    for busy in [&point, &pool.mnt] {
        let _open = File::open(busy).unwrap();
        pool.refuses(1, "unmount POOL", busy.to_str().unwrap());
        assert!(is_mounted(&pool.mnt) && is_mounted(&point));
    }
    let open = File::open(point.join("file")).unwrap();
    pool.signal(Signal::TERM);
    assert!(!is_mounted(&point));
    drop(open);

    pool.mount("");
    mount(&pool, "a", "backup");
    pool.kill();
    pool.mount("");
    assert!(fs::read_dir(&point).is_err());
    mount(&pool, "a", "backup");
    assert_eq!(fs::read(point.join("file")).unwrap(), b"old");
    pool.kill();
    pool.ok("unmount POOL");
    assert!(!is_mounted(&point) && !is_mounted(&pool.mnt));
}

/// Alone, since the new namespace has a copy of every test's mounts.
#[test]
#[ignore = "needs root"]
fn alone_a_snapshot_is_not_called_mounted_where_its_caller_cannot_see_it() {
    let mut pool = Pool::mounted(3, "");
    pool.ok("snapshot create POOL a");
    fs::create_dir(pool.path("backup")).unwrap();
    pool.wrapper = ["unshare", "--mount", "--propagation=private"]
        .map(String::from)
        .into();
    pool.refuses(1, "snapshot mount POOL a backup", "namespace");
    pool.wrapper.clear();
    assert!(!is_mounted(&pool.path("backup")));
    pool.ok("snapshot delete POOL a");
}

#[test]
fn a_hold_outlasts_a_crash_and_the_index_and_only_the_first_changes_the_format() {
    let mut pool = Pool::mounted(3, SEALED);
    for name in ["a", "b", "c"] {
        pool.ok(&format!("snapshot create POOL {name}"));
    }
    let has_feature = |pool: &Pool| pool.status()["features"].to_string().contains("holds");
    pool.refuses(1, "snapshot hold POOL a typo", "no snapshot");
    pool.ok("snapshot release POOL a");
    assert!(!has_feature(&pool));
    assert!(pool.ok("snapshot hold POOL a").contains("\"holds\""));
    assert!(has_feature(&pool));
    assert_eq!(pool.json(0, "snapshot hold POOL a b")["first"], false);

    pool.kill();
    pool.ok("unmount POOL");
    fs::remove_dir_all(pool.path("index")).unwrap();
    pool.refuses(1, "snapshot delete POOL c b", "\"b\" is held");
    let held: Vec<Value> = listed(&pool).iter().map(|it| it["held"].clone()).collect();
    assert_eq!(held, [true, true, false]);
    pool.ok("snapshot release POOL b");
    pool.mount("");
    pool.ok("snapshot delete POOL c b");
    pool.refuses(1, "snapshot delete POOL a", "snapshot release");
    pool.ok("check POOL");
}

#[test]
#[ignore = "needs root and libfaketime"]
fn the_schedule_deletes_no_snapshot_that_is_held_or_in_use_in_any_way() {
    let mut pool = Pool::new(3, "");
    pool.set("keep_snapshots = { hourly = 1 }");
    pool.fake_clock("@2026-06-10 00:00:00");
    pool.mount("");
    shell(&pool.mnt, "mkdir photos ../bound; touch photos/one");
    let names = || shell(&pool.mnt, "ls .snapshots 2>/dev/null || true");
    let mut hours = 0..;
    let mut next = || {
        let hour = hours.next().unwrap();
        pool.set_clock(&format!("@2026-06-11 {hour:02}:00:00"));
        let start = format!("@GMT-2026.06.11-{hour:02}");
        wait_until("it has taken one", || names().contains(&start));
        let name = names().lines().last().unwrap().to_owned();
        (pool.mnt.join(".snapshots").join(&name).join("photos"), name)
    };
    let directory = File::open(next().0).unwrap();
    let file = File::open(next().0.join("one")).unwrap();
    let mut visitor = Command::new("cat")
        .stdin(Stdio::piped())
        .current_dir(next().0)
        .spawn()
        .unwrap();
    rustix::mount::mount_bind(next().0, pool.path("bound")).unwrap();
    let point = mount(&pool, &next().1, "backup");
    let held = next().1;
    pool.ok(&format!("snapshot hold POOL {held}"));
    let walked = next().0;
    // This program has nothing open between two files.
    let walk = || fs::read(walked.join("one")).unwrap();
    walk();
    let unused = next().1;
    walk();
    let latest = next().1;
    wait_until("the unused one is gone", || {
        walk().is_empty() && !names().contains(&unused)
    });
    let in_use: Vec<Value> = listed(&pool)
        .iter()
        .map(|it| it["in_use"].clone())
        .collect();
    assert_eq!(in_use[..6], [true, true, true, true, true, false]);
    assert_eq!(in_use.len(), 8);

    drop((directory, file));
    visitor.wait().unwrap();
    [point, pool.path("bound")].iter().for_each(|it| umount(it));
    pool.ok(&format!("snapshot release POOL {held}"));
    wait_until("only the latest is left", || names().trim() == latest);
}

#[test]
#[ignore = "needs restic, borg, rsync and strace"]
fn backup_programs_read_only_the_changed_files_of_the_next_mounted_snapshot() {
    let pool = Pool::mounted(3, "");
    shell(
        &pool.mnt,
        "mkdir folder; for n in 1 2 3 4 5; do echo $n >folder/file$n; done",
    );
    // borg never trusts the file with the latest time.
    fs::write(pool.mnt.join("latest"), "").unwrap();
    let run = |script: &str| {
        let settings =
            "export HOME=$PWD RESTIC_PASSWORD=x RESTIC_REPOSITORY=$PWD/restic BORG_REPO=$PWD/borg";
        shell(pool.folder.path(), &format!("{settings}; {script}"))
    };
    run("restic init; borg init -e none");
    let back_up = |night: &str| {
        pool.ok(&format!("snapshot create POOL {night}"));
        let point = mount(&pool, night, "source");
        let lines = [
            "restic backup .".to_owned(),
            format!("borg create ::{night} ."),
            "rsync -aHAXS --delete ./ ../copy/".to_owned(),
        ];
        let read = lines.map(|line| {
            run(&format!(
                "(cd source; strace -f --seccomp-bpf -y -e trace=read,pread64 -o ../trace {line}) >/dev/null
                 grep -oP 'source/folder/\\Kfile\\d' trace | sort -u | xargs"
            ))
        });
        umount(&point);
        read
    };
    assert_eq!(back_up("monday"), ["file1 file2 file3 file4 file5\n"; 3]);
    shell(
        &pool.mnt,
        "echo more >>folder/file2; echo new >folder/file6; rm folder/file4",
    );
    pool.ok("compact POOL");
    assert_eq!(back_up("tuesday"), ["file2 file6\n"; 3]);
}
