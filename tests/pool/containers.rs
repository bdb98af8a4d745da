//! overlayfs and a container, with their upper layer on a pool.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::harness::{Pool, shell};

#[test]
fn a_rename_can_leave_a_whiteout_and_a_refused_one_leaves_none() {
    let mut pool = Pool::mounted(3, "");
    let mnt = pool.mnt.clone();
    shell(&mnt, "echo 1 >file; echo 2 >taken; mkdir folder");
    let rename = |from: &str, to: &str, more| {
        renameat_with(
            CWD,
            mnt.join(from),
            CWD,
            mnt.join(to),
            RenameFlags::WHITEOUT | more,
        )
    };
    assert_eq!(
        rename("file", "taken", RenameFlags::NOREPLACE),
        Err(rustix::io::Errno::EXIST)
    );
    rename("file", "taken", RenameFlags::empty()).unwrap();
    rename("folder", "moved", RenameFlags::NOREPLACE).unwrap();
    for _ in 0..2 {
        for name in ["file", "folder"] {
            let seen = mnt.join(name).metadata().unwrap();
            assert!(seen.file_type().is_char_device());
            assert_eq!((seen.rdev(), seen.mode() & 0o7777, seen.nlink()), (0, 0, 1));
        }
        assert_eq!(fs::read(mnt.join("taken")).unwrap(), b"1\n");
        assert_eq!(mnt.metadata().unwrap().nlink(), 3);
        pool.remount();
    }
    pool.ok("check POOL");
}

#[test]
#[ignore = "needs root, runc and a static busybox"]
fn alone_a_container_runs_on_an_overlay_whose_layers_are_all_in_the_pool() {
    let mut pool = Pool::mounted(3, "");
    let run = |pool: &Pool, commands: &str| {
        fs::write(pool.mnt.join("image/job"), commands).unwrap();
        let script = r#"
            mount -t overlay overlay -o lowerdir=mnt/image,upperdir=mnt/upper,workdir=mnt/work rootfs
            timeout 60 runc --root "$PWD/state" run "regenfs-test-$$" </dev/null"#;
        fs::write(pool.path("script"), script).unwrap();
        shell(pool.folder.path(), "unshare --mount bash -e script")
    };
    shell(
        pool.folder.path(),
        r#"mkdir -p rootfs mnt/{upper,work,image/{bin,etc/old,var}}; cp /bin/busybox mnt/image/bin
        for name in $(busybox --list | grep -vx busybox); do ln -s busybox "mnt/image/bin/$name"; done
        for name in moved changed deleted old/inner; do echo "$name" >"mnt/image/etc/$name"; done
        runc spec
        sed -i 's/"terminal": true/"terminal": false/; s/"readonly": true/"readonly": false/; s|"sh"$|"sh", "-e", "/job"|' config.json"#,
    );
    run(
        &pool,
        "cd /etc; mv moved /var/here; echo more >>changed; ln changed linked; rm deleted; rm -r old; mkdir old
        cp /bin/busybox /var/echo; /var/echo copied >old/new; dd if=/dev/urandom of=/var/large bs=1M count=9 conv=fsync
        sha256sum /var/large >/var/sum",
    );
    pool.remount();
    assert_eq!(
        run(
            &pool,
            "cd /etc; find . | sort | xargs; cat /var/here linked old/new; sha256sum -c /var/sum"
        ),
        ". ./changed ./linked ./old ./old/new\nmoved\nchanged\nmore\ncopied\n/var/large: OK\n"
    );
    pool.ok("check POOL");
}
