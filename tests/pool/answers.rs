//! No answer is made up, even when a file changes under a call or the index fails.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{XattrFlags, copy_file_range};

use crate::harness::files::{self, open};
use crate::harness::{MIB, Pool, wait_until};

#[test]
fn a_copy_stops_where_a_source_that_is_truncated_meanwhile_ends() {
    let pool = Pool::mounted(3, "");
    let [from, to] = ["from", "to"].map(|name| open(&pool.mnt.join(name), libc::O_CREAT));
    from.write_all_at(&vec![1; 128 * MIB], 0).unwrap();
    let used = || {
        rustix::fs::statvfs(&pool.mnt)
            .map(|it| it.f_blocks - it.f_bfree)
            .unwrap()
    };
    from.sync_all().unwrap();
    let (before, is_done) = (used(), AtomicBool::new(false));
    let copied = std::thread::scope(|scope| {
        scope.spawn(|| {
            while used() < before + 512 && !is_done.load(Ordering::Relaxed) {
                std::hint::spin_loop()
            }
            from.set_len(0).unwrap();
        });
        let copied = copy_file_range(&from, None, &to, None, 128 * MIB);
        is_done.store(true, Ordering::Relaxed);
        copied.unwrap()
    });
    assert!(fs::read(pool.mnt.join("to")).unwrap() == vec![1; copied]);
}

#[test]
fn a_copy_counts_no_more_than_any_caller_can_be_told() {
    let pool = Pool::mounted(3, "");
    let [from, to] = ["from", "to"].map(|name| open(&pool.mnt.join(name), libc::O_CREAT));
    from.set_len(1 << 33).unwrap();
    let copied = copy_file_range(&from, None, &to, None, 1 << 33).unwrap();
    assert!(i32::try_from(copied).is_ok_and(|copied| copied > 0));
    assert_eq!(to.metadata().unwrap().len(), copied as u64);
}

/// One write through the kernel's asynchronous interface, which is waited for.
fn write_asynchronously(context: u64, file: &File, bytes: &[u8]) {
    const WRITE: u64 = 1;
    let command = WRITE | (file.as_raw_fd() as u64) << 32;
    let request = [
        0,
        0,
        command,
        bytes.as_ptr() as u64,
        bytes.len() as u64,
        0,
        0,
        0,
    ];
    let mut event = [0u64; 4];
    // SAFETY: the arrays have the layouts of `iocb` and `io_event`, and outlive the write.
    unsafe {
        assert_eq!(
            libc::syscall(libc::SYS_io_submit, context, 1, &[&request]),
            1
        );
        assert_eq!(
            libc::syscall(libc::SYS_io_getevents, context, 1, 1, &mut event, 0usize),
            1
        );
    }
    assert_eq!(event[2], bytes.len() as u64);
}

#[test]
fn a_read_sees_an_asynchronous_direct_write_that_has_ended() {
    let pool = Pool::mounted(3, "");
    let (path, mut context) = (pool.mnt.join("file"), 0u64);
    let mut bytes = memmap2::MmapMut::map_anon(640 << 10).unwrap();
    fs::write(&path, &bytes).unwrap();
    // SAFETY: it stores one number.
    assert_eq!(
        unsafe { libc::syscall(libc::SYS_io_setup, 1, &mut context) },
        0
    );
    let (direct, is_done) = (open(&path, libc::O_DIRECT), AtomicBool::new(false));
    let stale = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                fs::read(&path).unwrap();
            }
        });
        let stale = (1..300).find(|round| {
            bytes.fill(*round as u8);
            write_asynchronously(context, &direct, &bytes);
            fs::read(&path).unwrap() != bytes[..]
        });
        is_done.store(true, Ordering::Relaxed);
        stale
    });
    assert_eq!(stale, None);
}

#[test]
fn a_listing_while_the_index_fails_leaves_an_open_file_its_size() {
    let mut pool = Pool::mounted(3, "");
    let (folder, bulk) = (pool.mnt.join("folder"), |number| {
        pool.mnt.join(format!("bulk{number}"))
    });
    let bulk: Vec<_> = (0..16_000).map(bulk).collect();
    fs::create_dir(&folder).unwrap();
    // More than the index's cache holds, with the log's inode in the middle.
    for (number, path) in bulk.iter().enumerate() {
        let file = File::create(path).unwrap();
        rustix::fs::fsetxattr(file, "user.x", &[1; 2000], XattrFlags::empty()).unwrap();
        if number == 8000 {
            fs::write(folder.join("log"), "first ").unwrap();
        }
    }
    pool.unmount();
    pool.mount("noatime");
    pool.wait_for_health("healthy");
    let mut log = File::options()
        .append(true)
        .open(folder.join("log"))
        .unwrap();
    for path in bulk[..7000]
        .iter()
        .chain(&bulk[9000..])
        .cycle()
        .take(28_000)
    {
        rustix::fs::getxattr(path, "user.x", &mut [0; 2000]).unwrap();
    }
    let listing = fs::read_dir(&folder).unwrap();
    assert!((0..20).all(|number| !folder.join(number.to_string()).exists()));
    for database in files::below(&pool.path("index"))
        .iter()
        .filter(|it| it.ends_with("db"))
    {
        let file = open(database, 0);
        file.write_all_at(&vec![0; file.metadata().unwrap().len() as usize], 0)
            .unwrap();
    }
    listing.take(2).for_each(drop);
    wait_until("the index is rebuilt", || log.write_all(b"second").is_ok());
    assert_eq!(fs::read(folder.join("log")).unwrap(), b"first second");
}

#[test]
fn a_write_that_was_refused_is_never_read_back() {
    let pool = Pool::mounted(3, "--code rs:n=3,k=1");
    let (path, mut expected) = (pool.mnt.join("file"), files::bytes(1, MIB + 1000));
    fs::write(&path, &expected).unwrap();
    let file = open(&path, 0);
    let map = files::map(&file);
    pool.ok("sync POOL");
    pool.take_away(&[0, 1]);
    wait_until("the pool is read-only", || {
        pool.status()["read_only"].is_string()
    });
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..60 {
        // Whole pages and parts, cached and not, and also beyond the end.
        let unit = [1, 4096][round % 2];
        let (offset, length) = (
            random.usize(..(MIB + 300_000) / unit),
            random.usize(1..=[8192, 300_000][round / 2 % 2] / unit),
        );
        let refused = file.write_at(&vec![7; length * unit], (offset * unit) as u64);
        assert_eq!(refused.unwrap_err().raw_os_error(), Some(libc::EROFS));
        let mut read = vec![0; expected.len()];
        file.read_exact_at(&mut read, 0).unwrap();
        assert!(read == expected && map[..] == expected, "round {round}");
    }
    // A program that tries again at once locks the same page, which is not cached, each time.
    for _ in 0..150 {
        assert!(file.write_at(b"a line", 3 * MIB as u64 / 2).is_err());
    }
    pool.bring_back(&[0, 1]);
    pool.wait_for_health("healthy");
    file.write_all_at(&[1], 2 * MIB as u64).unwrap();
    expected.resize(2 * MIB, 0);
    let mut read = vec![0; expected.len()];
    file.read_exact_at(&mut read, 0).unwrap();
    assert!(read == expected);
}
