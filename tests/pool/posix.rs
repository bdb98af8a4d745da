//! The corners of POSIX that real programs lean on.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, FallocateFlags, FlockOperation, SeekFrom, XattrFlags};
use rustix::io::Errno;

use crate::harness::files::open;
use crate::harness::{MIB, Pool, files, shell, wait_until};

#[test]
fn a_file_unlinked_while_open_works_and_its_space_returns_on_close_or_after_a_crash() {
    let mut pool = Pool::mounted(3, "");
    for crashes in [false, true] {
        let file = open(&pool.mnt.join("file"), libc::O_CREAT);
        fs::remove_file(pool.mnt.join("file")).unwrap();
        file.write_all_at(&files::bytes(1, 5 * MIB), 0).unwrap();
        file.sync_all().unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut read = Vec::new();
        (&file).read_to_end(&mut read).unwrap();
        assert!(read == files::bytes(1, 5 * MIB) && file.metadata().unwrap().nlink() == 0);
        assert_eq!(pool.shards(0).len(), 1);
        if crashes {
            pool.kill();
            pool.mount("");
        }
        drop(file);
        wait_until("the space is free", || pool.shards(0).is_empty());
    }
}

#[test]
fn a_temporary_file_can_be_given_a_name() {
    let mut pool = Pool::mounted(3, "");
    let mut file = open(&pool.mnt, libc::O_TMPFILE);
    file.write_all(b"draft").unwrap();
    assert!(files::below(&pool.mnt).is_empty());
    let itself = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(
        CWD,
        itself,
        CWD,
        pool.mnt.join("final"),
        AtFlags::SYMLINK_FOLLOW,
    )
    .unwrap();
    File::open(&pool.mnt).unwrap().sync_all().unwrap();
    pool.kill();
    pool.mount("");
    assert_eq!(fs::read(pool.mnt.join("final")).unwrap(), b"draft");
}

#[test]
fn synchronous_and_direct_writes_are_durable_when_they_return() {
    let mut pool = Pool::mounted(3, "");
    let mut file = open(
        &pool.mnt.join("file"),
        libc::O_CREAT | libc::O_SYNC | libc::O_DIRECT,
    );
    file.write_all(&files::bytes(1, 8192)).unwrap();
    pool.kill();
    pool.mount("");
    let mut read = Vec::new();
    open(&pool.mnt.join("file"), libc::O_DIRECT)
        .read_to_end(&mut read)
        .unwrap();
    assert!(read == files::bytes(1, 8192));
}

#[test]
fn concurrent_appends_never_overlap() {
    let mut pool = Pool::mounted(3, "");
    let path = pool.mnt.join("log");
    std::thread::scope(|scope| {
        for writer in 0..4u8 {
            let mut file = open(&path, libc::O_CREAT | libc::O_APPEND);
            scope.spawn(move || (0..500).for_each(|_| file.write_all(&[writer; 333]).unwrap()));
        }
    });
    pool.remount();
    let log = fs::read(path).unwrap();
    assert_eq!(log.len(), 4 * 500 * 333);
    assert!(log.chunks(333).all(|record| record == [record[0]; 333]));
}

#[test]
fn locks_exclude_each_other() {
    let pool = Pool::mounted(3, "");
    let [first, second] = [0, 1].map(|_| open(&pool.mnt.join("file"), libc::O_CREAT));
    rustix::fs::flock(&first, FlockOperation::LockExclusive).unwrap();
    assert_eq!(
        rustix::fs::flock(&second, FlockOperation::NonBlockingLockShared),
        Err(Errno::WOULDBLOCK)
    );
    let lock = |file: &File, start| {
        let range = libc::flock {
            l_type: libc::F_WRLCK as i16,
            l_whence: 0,
            l_start: start,
            l_len: 10,
            l_pid: 0,
        };
        // SAFETY: the call only reads `range`.
        unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &range) == 0 }
    };
    assert!(lock(&first, 0) && !lock(&second, 5) && lock(&second, 10));
}

#[test]
fn holes_cost_nothing_and_stay_holes_through_copies_and_jobs() {
    let mut pool = Pool::mounted(6, "");
    let (file, copy) = (
        open(&pool.mnt.join("file"), libc::O_CREAT),
        open(&pool.mnt.join("copy"), libc::O_CREAT),
    );
    let (far, size) = (1 << 39, 1 << 40);
    rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, 1 << 28).unwrap();
    file.set_len(size).unwrap();
    file.write_all_at(&files::bytes(1, 3 * MIB), far).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        far + MIB as u64,
        MIB as u64,
    )
    .unwrap();
    while rustix::fs::copy_file_range(&file, None, &copy, None, size as usize).unwrap() > 0 {}
    drop((file, copy));
    pool.ok("compact POOL");
    pool.ok("convert POOL --code rs:n=5,k=3");
    pool.replace(&[1], "");
    pool.remount();
    for name in ["file", "copy"] {
        let file = File::open(pool.mnt.join(name)).unwrap();
        let seen = file.metadata().unwrap();
        assert_eq!((seen.len(), seen.blocks() * 512), (size, 2 * MIB as u64));
        let seek = |from| rustix::fs::seek(&file, from).map(|at| (at - far) as usize / MIB);
        let (second, end) = (far + MIB as u64, far + 3 * MIB as u64);
        assert_eq!(
            [
                SeekFrom::Data(0),
                SeekFrom::Hole(far),
                SeekFrom::Data(second),
                SeekFrom::Data(end)
            ]
            .map(seek),
            [Ok(0), Ok(1), Ok(2), Err(Errno::NXIO)]
        );
    }
    assert!(pool.stored_bytes() < 8 * MIB as u64);
}

#[test]
fn each_limit_has_its_errno() {
    let pool = Pool::mounted(3, "");
    let errno = |error: std::io::Error| Errno::from_io_error(&error).unwrap();
    let path = pool.mnt.join("x".repeat(255));
    let file = open(&path, libc::O_CREAT);
    assert_eq!(
        errno(File::create(pool.mnt.join("x".repeat(256))).unwrap_err()),
        Errno::NAMETOOLONG
    );
    file.set_len(1 << 60).unwrap();
    assert_eq!(errno(file.set_len((1 << 60) + 1).unwrap_err()), Errno::FBIG);
    assert_eq!(
        errno(file.write_at(b"x", 1 << 60).unwrap_err()),
        Errno::FBIG
    );
    assert_eq!(
        rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, 1 << 59),
        Err(Errno::NOSPC)
    );
    let set = |name: &str, length| {
        rustix::fs::fsetxattr(&file, name, &vec![7; length], XattrFlags::empty())
    };
    let outcomes = [
        set("user.a", 65_537),
        set("user.a", 65_536),
        set("user.b", 65_536),
        set("other.c", 1),
    ];
    assert_eq!(
        outcomes,
        [
            Err(Errno::TOOBIG),
            Ok(()),
            Err(Errno::NOSPC),
            Err(Errno::OPNOTSUPP)
        ]
    );
    let refused = (1..).find_map(|link| {
        Some((
            link,
            errno(fs::hard_link(&path, pool.mnt.join(link.to_string())).err()?),
        ))
    });
    assert_eq!(refused, Some((65_000, Errno::MLINK)));
}

#[test]
fn times_keep_their_nanoseconds_and_reads_follow_relatime_or_noatime() {
    let mut pool = Pool::mounted(3, "");
    let path = pool.mnt.join("file");
    fs::write(&path, "text").unwrap();
    let (before_1970, later) = (
        UNIX_EPOCH - Duration::new(86_400, 1),
        UNIX_EPOCH + Duration::new(1 << 30, 123_456_789),
    );
    open(&path, 0)
        .set_times(
            fs::FileTimes::new()
                .set_accessed(before_1970)
                .set_modified(later),
        )
        .unwrap();
    let mut accessed_after_reading = |options: &str| {
        pool.unmount();
        pool.mount(options);
        fs::read(&path).unwrap();
        assert_eq!(path.metadata().unwrap().modified().unwrap(), later);
        path.metadata().unwrap().accessed().unwrap()
    };
    assert_eq!(accessed_after_reading("noatime"), before_1970);
    let renewed = accessed_after_reading("");
    assert!(renewed > later);
    assert_eq!(accessed_after_reading(""), renewed);
}

#[test]
fn listing_and_reading_an_idle_pool_writes_nothing() {
    let mut pool = Pool::mounted(3, "");
    let expected = files::fill(&pool, MIB);
    pool.remount();
    pool.ok("scrub POOL --quick");
    pool.wait_for_health("healthy");
    let before = [0, 1, 2].map(|disk| files::tree(&pool.disk(disk)));
    files::assert_tree(&pool.mnt, &expected);
    std::thread::sleep(Duration::from_secs(6));
    assert_eq!([0, 1, 2].map(|disk| files::tree(&pool.disk(disk))), before);
}

#[test]
fn inode_numbers_outlast_the_index_and_are_never_reused() {
    let mut pool = Pool::mounted(3, "");
    let (root, mut seen) = (pool.mnt.clone(), BTreeSet::new());
    let make = |name: &str| {
        File::create_new(root.join(name))
            .unwrap()
            .metadata()
            .unwrap()
            .ino()
    };
    let kept = make("kept");
    pool.ok("sync POOL");
    for _ in 0..3 {
        assert!(seen.insert(make("brief")));
        fs::remove_file(root.join("brief")).unwrap();
        pool.kill();
        fs::remove_dir_all(pool.path("index")).unwrap();
        pool.mount("");
        let _ = fs::remove_file(root.join("brief"));
        assert_eq!(root.join("kept").metadata().unwrap().ino(), kept);
    }
}

#[test]
fn a_listing_neither_skips_nor_repeats_while_the_directory_changes() {
    let pool = Pool::mounted(3, "");
    for number in 0..3000 {
        for prefix in ["stays", "goes"] {
            File::create(pool.mnt.join(format!("{prefix}{number}"))).unwrap();
        }
    }
    let mut seen = BTreeSet::new();
    for (number, entry) in fs::read_dir(&pool.mnt).unwrap().enumerate() {
        assert!(seen.insert(entry.unwrap().file_name().into_string().unwrap()));
        if number < 3000 {
            fs::remove_file(pool.mnt.join(format!("goes{number}"))).unwrap();
            File::create(pool.mnt.join(format!("new{number}"))).unwrap();
        }
    }
    assert_eq!(
        seen.iter().filter(|name| name.starts_with("stays")).count(),
        3000
    );
}

#[test]
fn a_file_written_in_scattered_pieces_reads_right_and_compacts_into_order() {
    let mut pool = Pool::mounted(6, "");
    let (contents, piece) = (files::bytes(1, 24 * MIB), 16 << 10);
    let mut offsets: Vec<usize> = (0..contents.len()).step_by(piece).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    for batch in offsets.chunks(400) {
        let file = open(&pool.mnt.join("torrent"), libc::O_CREAT);
        batch.iter().for_each(|at| {
            file.write_all_at(&contents[*at..at + piece], *at as u64)
                .unwrap()
        });
        file.sync_all().unwrap();
    }
    for extents in [1000..2000, 1..3] {
        pool.remount();
        assert!(fs::read(pool.mnt.join("torrent")).unwrap() == contents);
        assert!(
            extents.contains(
                &pool.json(0, "inspect POOL /torrent")["extents"]
                    .as_u64()
                    .unwrap()
            )
        );
        pool.ok("compact POOL");
    }
}

#[test]
#[ignore = "needs root"]
fn file_handles_survive_a_remount() {
    let mut pool = Pool::mounted(3, "");
    fs::create_dir(pool.mnt.join("folder")).unwrap();
    let handles = ["folder/kept", "gone"].map(|name| {
        fs::write(pool.mnt.join(name), name).unwrap();
        let (mut handle, mut mount_id) = ([0u32; 34], 0);
        handle[0] = 128;
        let path = std::ffi::CString::new(pool.mnt.join(name).to_str().unwrap()).unwrap();
        // SAFETY: `handle` is a `struct file_handle` with room for the 128 bytes that it claims.
        let made = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &mut handle,
                &mut mount_id,
                0,
            )
        };
        assert_eq!(made, 0);
        handle
    });
    fs::remove_file(pool.mnt.join("gone")).unwrap();
    pool.remount();
    let root = File::open(&pool.mnt).unwrap();
    let opened = handles.map(|handle| {
        // SAFETY: the kernel filled `handle`, and a descriptor that it returns is ours alone.
        match unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                root.as_raw_fd(),
                &handle,
                libc::O_RDONLY,
            )
        } {
            -1 => Err(std::io::Error::last_os_error().raw_os_error().unwrap()),
            fd => Ok(std::io::read_to_string(unsafe {
                <File as std::os::fd::FromRawFd>::from_raw_fd(fd as i32)
            })
            .unwrap()),
        }
    });
    assert_eq!(opened, [Ok("folder/kept".to_owned()), Err(libc::ESTALE)]);
}

#[test]
#[ignore = "needs root, acl and libcap2-bin"]
fn access_lists_capabilities_and_privileges_behave_as_on_the_plain_filesystem() {
    let script = r#"
        as_nobody() { setpriv --reuid=nobody --regid=nogroup --clear-groups "$@" 2>&1 || echo refused; }
        umask 077; mkdir -m 755 t; cd t
        mkdir -m 2775 shared; chgrp daemon shared; setfacl -m u:nobody:rwx -m d:u:nobody:rwx -m d:o::--- shared
        as_nobody mkdir shared/sub; as_nobody touch shared/sub/file; mkfifo shared/pipe; ln -s x shared/link
        echo secret > private; as_nobody cat private; setfacl -m u:nobody:r private; as_nobody cat private
        chmod g= private; as_nobody cat private; setfacl -b private
        mkdir -m 1777 sticky; touch sticky/mine; as_nobody rm -f sticky/mine
        for how in 'echo x >> FILE' 'truncate -s 1 FILE' 'fallocate -l 9 FILE' 'dd if=/dev/zero of=FILE bs=4k count=1 oflag=direct conv=notrunc status=none'; do
            name=${how%% *}; touch "$name"; setcap cap_net_raw=ep "$name"; chmod 6777 "$name"
            as_nobody sh -c "${how/FILE/$name}"
        done
        for name in written chowned; do touch $name; chmod 6755 $name; setcap cap_net_raw=ep $name; done
        chmod u-s,g-s written; echo x >> written; chown daemon chowned
        setfattr -n trusted.note -v x sticky; as_nobody getfattr -m - sticky"#;
    let report = "cd t; find . | sort | xargs stat -c '%n %A %U %G'; find . ! -type l | sort | xargs getfacl; getcap -r .";
    let mut pool = Pool::mounted(3, "");
    let plain = pool.path("plain");
    fs::create_dir(&plain).unwrap();
    fs::set_permissions(&plain, fs::Permissions::from_mode(0o755)).unwrap();
    assert_eq!(shell(&pool.mnt, script), shell(&plain, script));
    assert_eq!(shell(&pool.mnt, report), shell(&plain, report));
    pool.remount();
    assert_eq!(shell(&pool.mnt, report), shell(&plain, report));
}

#[test]
fn a_file_of_very_many_extents_is_punched_truncated_and_deleted() {
    let mut pool = Pool::mounted(3, "");
    let file = open(&pool.mnt.join("file"), libc::O_CREAT);
    (0..60_000).for_each(|at| file.write_all_at(&[1; 8], at * 16).unwrap());
    file.sync_all().unwrap();
    rustix::fs::fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        16,
        20_000 * 16,
    )
    .unwrap();
    file.set_len(40_000 * 16).unwrap();
    drop(file);
    pool.remount();
    let expected = |at: usize| u8::from(at % 16 < 8 && !(16..20_001 * 16).contains(&at));
    assert!(
        fs::read(pool.mnt.join("file"))
            .unwrap()
            .into_iter()
            .eq((0..40_000 * 16).map(expected))
    );
    fs::remove_file(pool.mnt.join("file")).unwrap();
    wait_until("the space is free", || pool.status()["used_bytes"] == 0);
    pool.ok("check POOL");
}

#[test]
#[ignore = "needs fio"]
fn asynchronous_direct_writes_that_ask_to_be_durable_are() {
    let mut pool = Pool::mounted(3, "");
    files::write(&pool.mnt.join("file"), 1, 8192);
    shell(
        &pool.mnt,
        "fio --name=job --filename=file --ioengine=libaio --direct=1 --sync=1 --rw=write --size=4k --zero_buffers",
    );
    pool.kill();
    pool.mount("");
    assert_eq!(fs::read(pool.mnt.join("file")).unwrap()[..4096], [0; 4096]);
}
