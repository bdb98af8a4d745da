//! Pages that were written through a map, and that only the kernel has.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{FallocateFlags, SeekFrom, seek};
use rustix::process::{Pid, Signal, setpriority_process};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use crate::harness::files::{self, map, new_map, open, read_sparsely};
use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, shell, wait_until};

#[test]
fn programs_that_skip_holes_copy_what_was_written_through_a_map() {
    let pool = Pool::mounted(3, "");
    for (seed, script) in [
        "cp mnt/file copy",
        "cp mnt/file mnt/twin; cat mnt/twin >copy",
        "tar -C mnt -Scf archive file; tar -xOf archive >copy",
        "mv mnt/file copy",
    ]
    .into_iter()
    .enumerate()
    {
        let mut expected = vec![0; 8 * MIB];
        expected[3 * MIB..4 * MIB].copy_from_slice(&files::bytes(seed as u64, MIB));
        let mut map = new_map(&pool.mnt.join("file"), expected.len());
        map[3 * MIB..4 * MIB].copy_from_slice(&expected[3 * MIB..4 * MIB]);
        shell(pool.folder.path(), &format!("{script}; rm -f mnt/*"));
        assert!(fs::read(pool.path("copy")).unwrap() == expected, "{script}");
    }
}

#[test]
fn a_hole_that_was_cached_before_it_was_mapped_is_no_hole_once_it_is_written() {
    let pool = Pool::mounted(3, "");
    let (read, punched) = (pool.mnt.join("read"), pool.mnt.join("punched"));
    File::create(&read).unwrap().set_len(8192).unwrap();
    let file = File::create(&punched).unwrap();
    file.write_all_at(b"data", 4100)
        .and_then(|()| file.set_len(8192))
        .unwrap();
    for path in [&read, &punched] {
        fs::read(path).unwrap();
    }
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, punch, 4100, 4).unwrap();
    for path in [read, punched] {
        assert_eq!(path.metadata().unwrap().blocks(), 0);
        let mut map = map(&open(&path, 0));
        map[5000] = 1;
        assert!(read_sparsely(&path).unwrap() == map[..]);
    }
}

#[test]
fn holes_that_were_never_read_stay_holes_while_a_file_is_mapped() {
    let pool = Pool::mounted(3, "");
    let path = pool.mnt.join("file");
    new_map(&path, 64 * MIB)[0] = 1;
    let (file, mut map) = (File::open(&path).unwrap(), map(&open(&path, 0)));
    map[40 * MIB] = 1;
    let data = seek(&file, SeekFrom::Data(16 * MIB as u64)).unwrap() as usize;
    assert!((32 * MIB..=40 * MIB).contains(&data));
    assert!(file.metadata().unwrap().blocks() * 512 < 16 * MIB as u64);
}

#[test]
fn late_writeback_leaves_a_time_that_was_set_and_a_new_store_moves_it() {
    let pool = Pool::mounted(3, "");
    let long_ago = UNIX_EPOCH + Duration::from_secs(500_000_000);
    for is_unmapped_first in [false, true] {
        let path = pool.mnt.join(is_unmapped_first.to_string());
        let mut pages = Some(new_map(&path, 16 * MIB));
        pages.as_mut().unwrap().fill(1);
        pages.take_if(|_| is_unmapped_first);
        File::open(&path).unwrap().set_modified(long_ago).unwrap();
        drop(pages);
        pool.ok("sync POOL");
        assert_eq!(path.metadata().unwrap().modified().unwrap(), long_ago);

        let file = open(&path, 0);
        let mut pages = map(&file);
        file.set_modified(long_ago).unwrap();
        pages[0] = 2;
        pages.flush().unwrap();
        assert!(file.metadata().unwrap().modified().unwrap() > long_ago);
    }
}

#[test]
fn sync_and_every_clean_stop_keep_mapped_pages_whatever_the_files_mode() {
    let mut pool = Pool::mounted(3, "");
    for (seed, way) in ["sync", "signal", "unmount"].into_iter().enumerate() {
        let (path, expected) = (pool.mnt.join(way), files::bytes(seed as u64, 16 * MIB));
        let set_mode = |mode| fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
        let mut map = new_map(&path, expected.len());
        set_mode(0);
        map.copy_from_slice(&expected);
        match way {
            "sync" => {
                pool.ok("sync POOL");
                pool.kill();
            }
            "signal" => pool.signal(Signal::TERM),
            _ => {
                drop(map);
                pool.unmount();
            }
        }
        pool.mount("");
        set_mode(0o600);
        assert!(fs::read(&path).unwrap() == expected, "{way}");
    }
}

/// Makes the process that opens mapped files for the daemon wait its turn on a busy processor.
fn starve_the_clerk(pool: &Pool, processor: &CpuSet) {
    let parent = format!("PPid:\t{}\n", pool.pid.unwrap());
    for process in fs::read_dir("/proc").unwrap().flatten() {
        let status = fs::read_to_string(process.path().join("status")).unwrap_or_default();
        if status.starts_with("Name:\tregenfs-clerk") && status.contains(&parent) {
            let pid = Pid::from_raw(process.file_name().to_str().unwrap().parse().unwrap());
            let _ = sched_setaffinity(pid, processor).and_then(|()| setpriority_process(pid, 19));
        }
    }
}

#[test]
fn a_sync_or_snapshot_takes_no_page_from_a_program_that_grows_its_mapped_file() {
    const STEP: usize = 64;
    let pool = Pool::mounted(3, "");
    let file = open(&pool.mnt.join("file"), libc::O_CREAT);
    file.set_len(64 * MIB as u64).unwrap();
    let mut map = map(&file);
    file.set_len(0).unwrap();
    fs::write(pool.path("ones"), [1; STEP]).unwrap();
    let ones = File::open(pool.path("ones")).unwrap();
    let mut processor = CpuSet::new();
    processor.set(sched_getcpu());
    let is_done = AtomicBool::new(false);
    let is_running = || !is_done.load(Ordering::Relaxed);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            sched_setaffinity(None, &processor).unwrap();
            while is_running() {}
        });
        scope.spawn(|| {
            for (at, part) in map
                .chunks_mut(STEP)
                .enumerate()
                .take_while(|_| is_running())
            {
                file.set_len(((at + 1) * STEP) as u64).unwrap();
                // Where a store of our own would bring SIGBUS, this gives EFAULT.
                ones.read_exact_at(part, 0).unwrap();
            }
        });
        let commands = scope.spawn(|| {
            for round in 0..4 {
                for line in ["sync POOL", &format!("snapshot create POOL {round}")] {
                    starve_the_clerk(&pool, &processor);
                    pool.ok(line);
                }
            }
        });
        let outcome = commands.join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    let stored = fs::read(pool.mnt.join("file")).unwrap();
    assert!(stored.len() > 4096);
    assert_eq!(stored.iter().filter(|byte| **byte != 1).count(), 0);
}

#[test]
fn a_file_whose_pages_were_synced_gives_its_space_back_when_it_is_deleted() {
    let pool = Pool::mounted(3, "");
    let mut map = new_map(&pool.mnt.join("file"), 8 * MIB);
    map.fill(1);
    pool.ok("sync POOL");
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 1);
    drop(map);
    fs::remove_file(pool.mnt.join("file")).unwrap();
    wait_until("the space is back", || pool.status()["used_bytes"] == 0);
}

#[test]
fn a_lease_is_not_broken_to_reach_a_files_pages() {
    let mut pool = Pool::mounted(3, "");
    let file = open(&pool.mnt.join("file"), libc::O_CREAT);
    file.set_len(MIB as u64).unwrap();
    // SAFETY: these take an open descriptor and a number.
    let control = |command, value: i32| unsafe { libc::fcntl(file.as_raw_fd(), command, value) };
    const SET_SIGNAL: i32 = 10;
    assert_eq!(
        [
            control(SET_SIGNAL, libc::SIGURG),
            control(libc::F_SETLEASE, libc::F_WRLCK)
        ],
        [0; 2]
    );
    let mut map = map(&file);
    map.fill(1);
    file.set_modified(UNIX_EPOCH).unwrap();
    pool.ok("sync POOL");
    assert_eq!(control(libc::F_GETLEASE, 0), libc::F_WRLCK);
    pool.kill();
    pool.mount("");
    assert!(fs::read(pool.mnt.join("file")).unwrap() == [1; MIB]);
    assert_eq!(pool.mnt.join("file").metadata().unwrap().mtime(), 0);
}

#[test]
#[ignore = "needs root"]
fn sync_reaches_the_pages_of_a_mount_that_was_detached() {
    let mut pool = Pool::mounted(3, "");
    let mut map = new_map(&pool.mnt.join("file"), MIB);
    map.fill(1);
    rustix::mount::unmount(&pool.mnt, rustix::mount::UnmountFlags::DETACH).unwrap();
    pool.ok("sync POOL");
    pool.kill();
    pool.mount("");
    assert!(fs::read(pool.mnt.join("file")).unwrap() == [1; MIB]);
}

#[test]
#[ignore = "needs root"]
fn pages_that_a_full_pool_refused_wait_for_room_and_fail_every_sync_meanwhile() {
    let lab = Lab::new(&[96; 3]);
    let mut pool = lab.pool("");
    pool.mount("");
    let [kept, lost] = ["kept", "lost"].map(|name| pool.mnt.join(name));
    let mut maps = [new_map(&kept, MIB), new_map(&lost, 70 * MIB)];
    let fill = |mut filler: File| {
        for step in [MIB, 4096] {
            while filler.write_all(&vec![1; step]).is_ok() {}
        }
        filler
    };
    let filler = fill(File::create(pool.mnt.join("filler")).unwrap());
    maps[0].fill(1);
    pool.refuses(1, "sync POOL", "through a map");
    pool.refuses(3, "status POOL", "through a map");
    assert!((0..2).all(|_| maps[0].flush().is_err()));
    let mut read = vec![0; MIB];
    assert!(open(&kept, libc::O_DIRECT).read_at(&mut read, 0).unwrap() == MIB && read == [1; MIB]);
    filler.set_len(0).unwrap();
    pool.wait_for_health("healthy");
    maps[0].flush().unwrap();

    // More than is kept in memory.
    drop(fill(filler));
    maps[1].fill(2);
    pool.refuses(1, "sync POOL", "could not be stored");
    let direct = open(&lost, libc::O_DIRECT);
    let first_byte = |at: usize| {
        let mut page = [0; 4096];
        direct.read_at(&mut page, at as u64).ok().map(|_| page[0])
    };
    let (waiting, gone): (Vec<usize>, Vec<usize>) = (0..70 * MIB)
        .step_by(4096)
        .partition(|at| first_byte(*at) == Some(2));
    assert!(!gone.is_empty() && gone.iter().all(|at| first_byte(*at).is_none()));
    // The pool itself may have taken a few.
    let bytes = waiting.len() * 4096;
    assert!((63 * MIB..64 * MIB + MIB / 2).contains(&bytes), "{bytes}");
    // A page that waits already needs no more memory.
    let again = waiting[waiting.len() / 2];
    maps[1][again] = 3;
    assert!(maps[1].flush().is_err());
    assert_eq!(first_byte(again), Some(3));
    drop(direct);
    drop(maps);
    pool.refuses(
        1,
        "unmount POOL",
        &format!("inode {}", lost.metadata().unwrap().ino()),
    );
    fs::remove_file(lost).unwrap();
    pool.wait_for_health("healthy");
    pool.unmount();
    pool.mount("");
    assert!(fs::read(kept).unwrap() == [1; MIB]);
}

#[test]
fn umount_calls_the_pages_lost_that_it_gives_up() {
    let mut pool = Pool::mounted(3, "--code rs:n=3,k=1");
    let mut map = new_map(&pool.mnt.join("file"), MIB);
    let ino = pool.mnt.join("file").metadata().unwrap().ino();
    pool.ok("sync POOL");
    pool.take_away(&[0, 1]);
    wait_until("the pool is read-only", || {
        pool.status()["read_only"].is_string()
    });
    map.fill(1);
    drop(map);
    pool.refuses(1, "sync POOL", "wait in memory");
    let helper = pool.path("umount.fuse.regenfs");
    std::os::unix::fs::symlink(&pool.binary, &helper).unwrap();
    pool.binary = helper;
    let said = pool.exits(1, pool.mnt.to_str().unwrap());
    assert!(
        said.contains("are lost") && said.contains(&format!("inode {ino} ")),
        "{said}"
    );
    assert!(
        !said.contains("wait") && !said.contains("make room"),
        "{said}"
    );
}
