//! Taking, browsing, comparing and going back to snapshots.

use std::ffi::{CString, OsStr};
use std::fs;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{MIB, Pool, files, shell, wait_until};

fn names(pool: &Pool) -> Vec<String> {
    let list = pool.json(0, "snapshot list POOL");
    let name = |it: &Value| it["name"].as_str().unwrap().to_owned();
    list["snapshots"]
        .as_array()
        .unwrap()
        .iter()
        .map(name)
        .collect()
}

/// A little of every kind of change to the tree that `files::fill` makes.
const HAVOC: &str = "rm -r folder2; mv folder3 folder4/moved; echo more >>sparse; chmod 600 large
    dd if=/dev/urandom of=large bs=1k seek=100 count=300 conv=notrunc status=none
    mkdir -p new/deep; echo new >new/deep/file; ln -sf elsewhere folder1/link";

#[test]
fn a_snapshot_keeps_all_that_was_written_and_mapped_through_any_change() {
    let mut pool = Pool::mounted(6, "");
    files::fill(&pool, 5 * MIB);
    let snapshot = pool.mnt.join(".snapshots/first");
    assert!(!snapshot.parent().unwrap().exists());
    rustix::fs::setxattr(
        pool.mnt.join("large"),
        "user.a",
        b"old",
        rustix::fs::XattrFlags::empty(),
    )
    .unwrap();
    let mut map = files::new_map(&pool.mnt.join("mapped"), MIB);
    map[5000..5006].copy_from_slice(b"mapped");
    fs::write(pool.mnt.join("buffered"), "buffered").unwrap();
    let expected = files::tree(&pool.mnt);
    pool.ok("snapshot create POOL first");

    map.fill(1);
    drop(map);
    rustix::fs::removexattr(pool.mnt.join("large"), "user.a").unwrap();
    shell(&pool.mnt, HAVOC);
    for _ in 0..2 {
        files::assert_tree(&snapshot, &expected);
        assert_eq!(
            rustix::fs::getxattr(snapshot.join("large"), "user.a", &mut [0; 9]),
            Ok(3)
        );
        pool.ok("compact POOL");
        pool.kill();
        pool.mount("");
    }
    pool.ok("check POOL");
    assert_eq!(
        shell(&snapshot, "cd -P folder2/../..; ls; cd -P ..; pwd"),
        format!("first\n{}\n", pool.mnt.display())
    );
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let pool = Pool::mounted(3, "");
    shell(&pool.mnt, "mkdir folder; echo old >file");
    pool.ok("snapshot create POOL a");
    let before = files::tree(&pool.mnt.join(".snapshots"));
    for change in [
        "echo >$a/file",
        "echo >>$a/file",
        "touch $a/file",
        "touch $a/new",
        "chmod 0 $a/file",
        "rm $a/file",
        "rmdir $a/folder",
        "mkdir $a/new",
        "ln file $a/new",
        "ln -s file $a/new",
        "mv $a/file $a/new",
        "mv file $a/new",
        "mv $a/file new",
        "mv $a .snapshots/b",
        "rmdir $a",
        "mkdir .snapshots/b",
        "rmdir .snapshots",
        "mv .snapshots other",
        "mv -T folder .snapshots",
        "chmod 777 .snapshots",
    ] {
        let message = shell(&pool.mnt, &format!("a=.snapshots/a; ! ({change}) 2>&1"));
        assert!(
            message.contains("Read-only") || message.contains("denied"),
            "{change}: {message}"
        );
    }
    assert!(shell(&pool.mnt, "! ln .snapshots/a/file new 2>&1").contains("cross-device"));
    files::assert_tree(&pool.mnt.join(".snapshots"), &before);
    pool.ok("check POOL");
}

#[test]
fn programs_restore_from_a_snapshot_tell_it_apart_and_pass_it_by() {
    let pool = Pool::mounted(6, "");
    let expected = files::fill(&pool, 5 * MIB);
    let walk = "find . | sort; du -s .; ls -a";
    let before = shell(&pool.mnt, walk);
    pool.ok("snapshot create POOL a");
    assert_eq!(shell(&pool.mnt, walk), before);
    shell(
        &pool.mnt,
        "printf x | dd of=sparse conv=notrunc status=none; touch -r .snapshots/a/sparse sparse
         cmp -s sparse .snapshots/a/sparse && exit 1
         diff -q sparse .snapshots/a/sparse && exit 1
         cp .snapshots/a/sparse sparse; cmp sparse .snapshots/a/sparse
         rm -r ./*; cp -a .snapshots/a/. .",
    );
    files::assert_tree(&pool.mnt, &expected);
    pool.ok("sync POOL");
    assert!(pool.figure("snapshot_bytes") < MIB / 8);
}

#[test]
#[ignore = "needs rsync"]
fn rsync_restores_a_snapshot_over_the_pool() {
    let pool = Pool::mounted(6, "");
    let expected = files::fill(&pool, 5 * MIB);
    pool.ok("snapshot create POOL a");
    shell(
        &pool.mnt,
        &format!("{HAVOC}; rsync -aHAXc --delete .snapshots/a/ ./"),
    );
    files::assert_tree(&pool.mnt, &expected);
    files::assert_tree(&pool.mnt.join(".snapshots/a"), &expected);
}

#[test]
fn diff_gives_the_paths_that_differ_with_or_without_hints() {
    for arguments in ["", "--compatible"] {
        let mut pool = Pool::mounted(3, arguments);
        shell(
            &pool.mnt,
            "mkdir -p same/deep gone/deep moved swapped/kept; echo 1 | tee same/{read,written,replaced,mode,kind} \\
             same/deep/linked gone/deep/file moved/file swapped/{file,kept/file}; ln same/deep/linked twin",
        );
        pool.ok("snapshot create POOL a");
        shell(
            &pool.mnt,
            "cat same/read; echo 2 >>twin; rm -r gone; mv moved there; chmod 600 same/mode; chmod 700 same/deep
             touch -r same/written stamp; echo 2 >same/written; touch -r stamp same/written; rm stamp",
        );
        pool.ok("snapshot create POOL between");
        shell(
            &pool.mnt,
            "echo 2 >new; mv new same/replaced; rm same/kind; mkdir -p same/kind new; echo >$'new/odd\\n'
             mv swapped old; mkdir swapped; mv old/kept swapped; rm -r old; echo 2 >swapped/kept/file",
        );
        let added = json!([
            "/new",
            "/new/odd\\x0a",
            "/same/kind",
            "/there",
            "/there/file"
        ]);
        let removed = json!([
            "/gone",
            "/gone/deep",
            "/gone/deep/file",
            "/moved",
            "/moved/file",
            "/same/kind",
            "/swapped/file"
        ]);
        let changed = json!([
            "/same/deep",
            "/same/deep/linked",
            "/same/mode",
            "/same/replaced",
            "/same/written",
            "/swapped/kept/file",
            "/twin"
        ]);
        let expected = json!({ "added": added, "removed": removed, "changed": changed });
        assert_eq!(pool.json(0, "snapshot diff POOL a"), expected);
        pool.ok("snapshot create POOL b");
        shell(&pool.mnt, "rm -r ./*");
        pool.ok("snapshot delete POOL between");
        pool.unmount();
        pool.ok("compact POOL");
        assert_eq!(pool.json(0, "snapshot diff POOL a b"), expected);
        assert_eq!(
            pool.json(0, "snapshot diff POOL b a"),
            json!({ "added": removed, "removed": added, "changed": changed })
        );
        assert_eq!(pool.ok("snapshot diff POOL b b"), "");
    }
}

#[test]
fn the_daemon_does_not_hold_the_paths_of_a_large_diff() {
    let mut pool = Pool::mounted(3, "");
    let deep = format!("/{}", "d".repeat(250)).repeat(15);
    shell(
        &pool.mnt,
        &format!("mkdir -p old{deep}; cd old{deep}; seq 3000 | xargs touch"),
    );
    pool.ok("snapshot create POOL a");
    shell(&pool.mnt, "mv old new");
    pool.remount();
    pool.wait_for_health("healthy");
    let before = pool.peak_memory_bytes();
    let found = pool.json(0, "snapshot diff POOL a");
    let growth = pool.peak_memory_bytes() - before;
    assert!(
        growth < 12 * MIB as u64,
        "22 MB of paths took {growth} bytes"
    );
    for (list, top) in [("removed", "/old"), ("added", "/new")] {
        let folders = (0..=15).map(|depth| format!("{top}{}", &deep[..251 * depth]));
        let files = (1..=3000).map(|name| format!("{top}{deep}/{name}"));
        let mut expected: Vec<String> = folders.chain(files).collect();
        expected.sort();
        assert!(found[list] == json!(expected), "{list}");
    }
    pool.unmount();
    assert!(pool.json(0, "snapshot diff POOL a") == found);
}

#[test]
fn a_rollback_needs_an_unmounted_pool_and_can_be_undone() {
    let mut pool = Pool::mounted(6, "");
    let first = files::fill(&pool, 5 * MIB);
    let open = files::open(&pool.mnt.join("nameless"), libc::O_CREAT);
    open.write_all_at(&files::bytes(1, MIB), 0).unwrap();
    fs::remove_file(pool.mnt.join("nameless")).unwrap();
    pool.ok("snapshot create POOL a");
    drop(open);
    shell(&pool.mnt, HAVOC);
    let second = files::tree(&pool.mnt);
    pool.refuses(1, "snapshot rollback POOL a", "regenfs unmount");
    pool.unmount();
    pool.refuses(1, "snapshot rollback POOL b", "no snapshot");

    let kept = pool.json(0, "snapshot rollback POOL a")["name"]
        .as_str()
        .unwrap()
        .to_owned();
    pool.ok("check POOL");
    pool.mount("");
    files::assert_tree(&pool.mnt, &first);
    files::assert_tree(&pool.mnt.join(".snapshots").join(&kept), &second);
    pool.unmount();
    pool.ok(&format!("snapshot rollback POOL {kept}"));
    pool.ok(&format!("snapshot delete POOL {}", names(&pool).join(" ")));
    pool.ok("compact POOL");
    pool.ok("check POOL");
    pool.mount("");
    files::assert_tree(&pool.mnt, &second);
}

#[test]
fn a_name_is_taken_as_it_is_listed_unless_that_could_be_another() {
    let pool = Pool::mounted(3, "");
    pool.ok(r"snapshot create POOL a\b");
    pool.ok(r"snapshot diff POOL a\\b");
    pool.ok(r"snapshot create POOL a\\b");
    pool.refuses(1, r"snapshot delete POOL a\\b", "how another is listed");
    pool.ok(r"snapshot delete POOL a\\\\b");
    assert!(pool.mnt.join(r".snapshots/a\b").exists());
}

#[test]
fn names_are_those_of_files_and_come_and_go_at_once() {
    let pool = Pool::mounted(3, "");
    let (shelf, odd, long) = (
        pool.mnt.join(".snapshots"),
        OsStr::from_bytes(b"odd \xff\n"),
        "n".repeat(255),
    );
    for bad in [".", "..", "a/b", &"n".repeat(256)] {
        pool.refuses(2, &format!("snapshot create POOL {bad}"), "name");
    }
    assert_eq!(pool.status()["features"], json!(["reflinks"]));
    assert!(
        pool.command("snapshot create POOL")
            .arg(odd)
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(shelf.join(odd).is_dir() && !shelf.join(&long).exists());
    fs::write(pool.mnt.join("file"), "first").unwrap();
    pool.ok(&format!("snapshot create POOL {long}"));
    pool.refuses(1, &format!("snapshot create POOL {long}"), "already");
    let old = fs::File::open(shelf.join(&long).join("file")).unwrap();
    pool.refuses(
        1,
        &format!("snapshot delete POOL {long} absent"),
        "no snapshot",
    );
    assert_eq!(names(&pool), ["odd \\xff\\x0a", &long]);

    pool.ok(&format!("snapshot delete POOL {long}"));
    assert_eq!(fs::read_dir(&shelf).unwrap().count(), 1);
    fs::write(pool.mnt.join("file"), "second").unwrap();
    pool.ok(&format!("snapshot create POOL {long}"));
    assert_eq!(fs::read(shelf.join(&long).join("file")).unwrap(), b"second");
    assert_eq!(
        old.read_at(&mut [0; 5], 0).unwrap_err().raw_os_error(),
        Some(libc::ESTALE)
    );

    assert!(
        pool.command("snapshot delete POOL")
            .args([odd, long.as_ref()])
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(!shelf.exists());
    fs::create_dir(&shelf).unwrap();
}

#[test]
fn a_real_directory_of_that_name_stays_what_it_is() {
    let mut pool = Pool::mounted(3, "--compatible");
    shell(
        &pool.mnt,
        "mkdir -p .snapshots/1; echo mine >.snapshots/1/file",
    );
    pool.refuses(1, "snapshot create POOL a", "snapshot_dir");
    assert_eq!(pool.status()["features"], json!([]));
    pool.unmount();
    pool.mount("snapshot_dir=.past");
    assert_eq!(pool.json(0, "snapshot create POOL a")["path"], "/.past/a");
    assert_eq!(
        shell(&pool.mnt, "cat .snapshots/1/file .past/a/.snapshots/1/file"),
        "mine\nmine\n"
    );
    pool.remount();
    assert_eq!(shell(&pool.mnt, "ls .snapshots"), "1\n");
    assert!(pool.ok("status POOL").contains("hides the snapshots"));
    assert_eq!(shell(&pool.mnt, "mv .snapshots old; ls .snapshots"), "a\n");
}

#[test]
fn the_schedule_takes_one_at_once_and_a_bad_one_is_refused() {
    let mut pool = Pool::new(3, "");
    let plain = fs::read_to_string(pool.path("tank.toml")).unwrap();
    for (line, reason) in [
        ("keep_snapshots = 3", "must be a table"),
        ("keep_snapshots = { dayly = 3 }", "did you mean daily"),
        ("keep_snapshots = { daily = -1 }", "from 0 to"),
        ("snapshot_dir = \"a/b\"", "slash"),
    ] {
        fs::write(pool.path("tank.toml"), format!("{plain}{line}\n")).unwrap();
        pool.refuses(1, "status POOL", reason);
    }
    fs::write(
        pool.path("tank.toml"),
        format!("{plain}keep_snapshots = {{ yearly = 2 }}\n"),
    )
    .unwrap();
    pool.mount("");
    wait_until("it has taken one", || !names(&pool).is_empty());
    let taken = pool.json(0, "snapshot list POOL")["snapshots"][0].clone();
    let name = shell(
        &pool.mnt,
        &format!("date -u -d @{} +@GMT-%Y.%m.%d-%H.%M", taken["created"]),
    );
    assert!(taken["scheduled"] == true && taken["name"].as_str().unwrap().starts_with(name.trim()));
    assert_eq!(pool.mnt.join(".snapshots").metadata().unwrap().nlink(), 3);
}

/// The handle that an NFS client would have for a path.
fn handle_of(path: &Path) -> [u32; 34] {
    let (mut handle, mut mount) = ([0; 34], 0);
    handle[0] = 128;
    let path = CString::new(path.as_os_str().as_bytes()).unwrap();
    // SAFETY: the handle has room for its header and the 128 bytes that it announces.
    let outcome = unsafe {
        libc::syscall(
            libc::SYS_name_to_handle_at,
            libc::AT_FDCWD,
            path.as_ptr(),
            &raw mut handle,
            &raw mut mount,
            0,
        )
    };
    assert_eq!(outcome, 0);
    handle
}

#[test]
#[ignore = "needs root"]
fn handles_of_a_snapshots_directories_outlast_a_restart() {
    let mut pool = Pool::mounted(3, "");
    shell(&pool.mnt, "mkdir -p photos/2026; touch photos/2026/one");
    pool.ok("snapshot create POOL a");
    for path in [".snapshots/a/photos/2026", ".snapshots/a", ".snapshots"] {
        let (path, handle) = (pool.mnt.join(path), handle_of(&pool.mnt.join(path)));
        pool.remount();
        assert_eq!(shell(&pool.mnt, "ls -A"), "photos\n");
        let root = fs::File::open(&pool.mnt).unwrap();
        // SAFETY: the kernel made this handle, and the new descriptor is ours alone.
        let opened = unsafe {
            let opened = libc::syscall(
                libc::SYS_open_by_handle_at,
                root.as_raw_fd(),
                &raw const handle,
                libc::O_CLOEXEC,
            );
            assert!(opened >= 0, "{path:?}: {}", std::io::Error::last_os_error());
            OwnedFd::from_raw_fd(opened as i32)
        };
        assert_eq!(
            fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap(),
            path
        );
        assert_eq!(shell(&pool.mnt, "ls -A"), "photos\n");
    }
}
