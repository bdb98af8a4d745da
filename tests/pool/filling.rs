//! Pools on small devices, filled to the last byte.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use crate::harness::files::free_bytes;
use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, SEALED, files, scale, shell, wait_until};

/// Writes files of this length until one does not fit, and returns how many did.
fn fill(pool: &Pool, prefix: &str, length: usize) -> u64 {
    let write = |seed: u64| {
        let path = pool.mnt.join(format!("{prefix}{seed}"));
        let outcome =
            File::create(&path).and_then(|mut file| file.write_all(&files::bytes(seed, length)));
        outcome.inspect_err(|_| drop(fs::remove_file(path)))
    };
    let (count, error) = (0..)
        .find_map(|seed| Some((seed, write(seed).err()?)))
        .unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    pool.ok("sync POOL");
    count
}

#[test]
#[ignore = "needs root"]
fn unequal_disks_fill_together_as_df_predicted() {
    let unit = scale("REGENFS_UNIT_MIB", 384);
    let lab = Lab::new(&[1, 1, 2, 2, 2, 3, 3, 4].map(|units| units * unit));
    let free: Vec<u64> = lab
        .devices
        .iter()
        .map(|device| free_bytes(&device.point))
        .collect();
    // No disk can give more than one shard to each stripe.
    let fits = |depth: &u64| free.iter().map(|bytes| bytes.min(depth)).sum::<u64>() >= 6 * depth;
    let most = 4 * (0..).step_by(MIB).take_while(fits).last().unwrap();
    let mut pool = lab.pool("--code clay:n=6,k=4");
    pool.mount("");
    let predicted = free_bytes(&pool.mnt) as f64;
    let held = (fill(&pool, "", 16 * MIB) * 16 * MIB as u64) as f64;
    println!(
        "held {:.1}% of the most possible, and {:.1}% of what df said",
        100.0 * held / most as f64,
        100.0 * held / predicted
    );
    assert!(held >= 0.9 * most as f64 && (held / predicted - 1.0).abs() <= 0.05);
    pool.ok("status POOL");
    let message = pool.exits(1, &format!("disk remove POOL {}", pool.disks[7]));
    assert!(
        message.contains("the pool holds") && message.contains("it would hold"),
        "{message}"
    );
}

#[test]
#[ignore = "needs root"]
fn what_was_read_ahead_of_a_deleted_file_holds_back_no_room() {
    let lab = Lab::new(&[64; 3]);
    let mut pool = lab.pool("");
    pool.mount("");
    let (path, length) = (
        pool.mnt.join("file"),
        free_bytes(&pool.mnt) as usize * 8 / 10,
    );
    files::write(&path, 1, length);
    pool.remount();
    let mut start = vec![0; MIB];
    std::io::Read::read_exact(&mut File::open(&path).unwrap(), &mut start).unwrap();
    fs::remove_file(&path).unwrap();
    files::write(&path, 2, length);
}

#[test]
#[ignore = "needs root"]
fn a_full_pool_remounts_deletes_and_takes_the_space_again() {
    let lab = Lab::new(&[128; 6]);
    let mut pool = lab.pool("");
    pool.mount("");
    let length = 20_000;
    let count = fill(&pool, "old", length);
    pool.remount();
    File::options()
        .write(true)
        .open(pool.mnt.join("old0"))
        .unwrap()
        .set_len(1)
        .unwrap();
    (0..count)
        .step_by(2)
        .for_each(|seed| fs::remove_file(pool.mnt.join(format!("old{seed}"))).unwrap());
    let again = fill(&pool, "new", length);
    println!(
        "{count} files, and {:.1}% of the deleted half again",
        200.0 * again as f64 / count as f64
    );
    assert!(again as f64 >= 0.8 * count as f64 / 2.0);
    pool.ok("compact POOL");
    pool.remount();
    for (prefix, seed) in (1..count)
        .step_by(2)
        .map(|it| ("old", it))
        .chain((0..again).map(|it| ("new", it)))
    {
        assert!(
            fs::read(pool.mnt.join(format!("{prefix}{seed}"))).unwrap()
                == files::bytes(seed, length)
        );
    }
    pool.ok("check POOL");
}

#[test]
#[ignore = "needs root"]
fn drives_that_something_else_has_filled_still_let_files_be_deleted() {
    let lab = Lab::new(&[128; 3]);
    let mut pool = lab.pool("");
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, 100 * MIB);
    pool.unmount();
    lab.devices
        .iter()
        .for_each(|device| device.run("cat /dev/zero > POINT/filler || sync POINT/filler"));
    pool.mount("");
    assert_eq!(fill(&pool, "early", MIB), 0);
    fs::remove_file(pool.mnt.join("file")).unwrap();
    assert!(fill(&pool, "late", MIB) > 20);
    pool.ok("status POOL");
}

#[test]
#[ignore = "needs root"]
fn drives_that_run_out_of_inodes_keep_every_file_and_let_them_be_deleted() {
    let lab = Lab::inside(&std::env::temp_dir(), &[256; 3]).formatted_with("-N 64");
    let mut pool = lab.pool("");
    pool.mount("");
    let (length, path) = (5 * MIB, |seed: u64| pool.mnt.join(seed.to_string()));
    let copy = |seed: u64| {
        fs::write(pool.mnt.join(".part"), files::bytes(seed, length))?;
        fs::rename(pool.mnt.join(".part"), path(seed))
    };
    let count = (0..).find(|seed| copy(*seed).is_err()).unwrap();
    assert!(count > 20);
    let paths: Vec<_> = (0..count).map(path).collect();
    pool.remount();
    for (seed, path) in paths.iter().enumerate() {
        assert!(fs::read(path).unwrap() == files::bytes(seed as u64, length));
        fs::remove_file(path).unwrap();
    }
    files::write(&pool.mnt.join("again"), 1, 50 * MIB);
    pool.ok("check POOL");
}

#[test]
#[ignore = "needs root"]
fn room_that_fallocate_set_aside_goes_to_no_other_file_and_to_no_job() {
    let lab = Lab::new(&[128; 3]);
    let mut pool = lab.pool("--code rs:n=3,k=2");
    pool.mount("");
    files::write(&pool.mnt.join("old"), 1, 40 * MIB);
    let length = free_bytes(&pool.mnt) as usize / MIB - 10;
    shell(
        &pool.mnt,
        &format!("fallocate -l {length}M set-aside; fallocate -l {length}M set-aside"),
    );
    assert!(shell(&pool.mnt, "! fallocate -l 30M other 2>&1").contains("No space left"));
    pool.refuses(1, "convert POOL --code rs:n=3,k=1", "it would hold");
    assert!(fill(&pool, "", MIB) <= 10);
    pool.ok("convert POOL --code det:n=3,k=2,m=2");
    shell(
        &pool.mnt,
        &format!("dd if=/dev/zero of=set-aside bs=1M count={length} conv=notrunc,fsync"),
    );
    pool.ok("status POOL");
}

#[test]
#[ignore = "needs root"]
fn a_conversion_on_a_full_pool_holds_back_no_rename_and_no_commit() {
    let lab = Lab::new(&[160; 4]);
    let mut pool = lab.pool("--code rs:n=4,k=2");
    pool.mount("");
    (0..140).for_each(|seed| files::write(&pool.mnt.join(format!("small{seed}")), seed, 140_000));
    for seed in (0..).take_while(|_| free_bytes(&pool.mnt) > 56 * MIB as u64) {
        files::write(&pool.mnt.join(format!("large{seed}")), seed, 16 * MIB);
    }
    let data = files::bytes(1, 12 * MIB);
    for code in ["clay:n=4,k=2", "rs:n=4,k=2", "clay:n=4,k=2"] {
        let mut convert = pool
            .command(&format!("convert POOL --code {code}"))
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        while convert.try_wait().unwrap().is_none() {
            fs::write(pool.mnt.join(".part"), &data).unwrap();
            fs::rename(pool.mnt.join(".part"), pool.mnt.join("new")).unwrap();
            File::open(&pool.mnt).unwrap().sync_all().unwrap();
        }
        assert!(convert.wait().unwrap().success());
    }
    pool.remount();
    assert!(fs::read(pool.mnt.join("new")).unwrap() == data);
}

#[test]
#[ignore = "needs root"]
fn the_size_that_df_gives_holds_still_while_a_file_comes_and_goes() {
    let lab = Lab::new(&[128; 3]);
    let mut pool = lab.pool("");
    pool.mount("");
    let size = || {
        rustix::fs::statvfs(&pool.mnt)
            .map(|it| (it.f_blocks * it.f_frsize) as f64)
            .unwrap()
    };
    let before = size();
    std::thread::scope(|scope| {
        let user = scope.spawn(|| {
            files::write(&pool.mnt.join("file"), 1, 100 * MIB);
            fs::remove_file(pool.mnt.join("file")).unwrap();
            wait_until("the shards are gone", || pool.holders("shards").is_empty());
        });
        while !user.is_finished() {
            let now = size();
            assert!((now / before - 1.0).abs() < 0.03, "{before} became {now}");
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_file_whose_room_an_outsider_took_is_named_and_holds_back_no_other() {
    let lab = Lab::new(&[128; 3]);
    let mut pool = lab.pool("");
    pool.mount("");
    files::write(&pool.mnt.join("junk"), 1, 60 * MIB);
    fs::create_dir(pool.mnt.join("folder")).unwrap();
    shell(
        &pool.mnt,
        "echo old > folder/old; fallocate -l 8M folder/.part; sync folder/old",
    );
    lab.devices
        .iter()
        .for_each(|device| device.run("cat /dev/zero > POINT/filler || sync POINT/filler"));
    let data = files::bytes(2, 8 * MIB);
    files::open(&pool.mnt.join("folder/.part"), 0)
        .write_all(&data)
        .unwrap();
    fs::rename(pool.mnt.join("folder/.part"), pool.mnt.join("folder/waits")).unwrap();
    shell(&pool.mnt, "mv folder/old folder/moved; sync folder");
    wait_until("the log names the file", || {
        pool.log().contains("folder/waits waits in memory")
    });
    assert!(
        pool.json(3, "status POOL")["problems"]
            .to_string()
            .contains("folder/waits")
    );
    pool.refuses(1, "sync POOL", "room");
    pool.refuses(1, "unmount POOL", "stays mounted");

    fs::remove_file(pool.mnt.join("junk")).unwrap();
    pool.wait_for_health("healthy");
    pool.remount();
    assert!(fs::read(pool.mnt.join("folder/waits")).unwrap() == data);
    assert!(pool.mnt.join("folder/moved").exists());
}

#[test]
#[ignore = "needs root"]
fn a_replacement_that_is_too_small_is_refused_and_one_that_fills_up_is_not_called_done() {
    let lab = Lab::new(&[64, 200]);
    let pool = Pool::mounted(3, "--code rs:n=3,k=2");
    files::write(&pool.mnt.join("file"), 1, 128 * MIB);
    let [small, large] = [0, 1].map(|at| {
        format!(
            "disk replace POOL d0 {}/disk",
            lab.devices[at].point.display()
        )
    });
    pool.refuses(1, &small, "it would hold");
    assert_eq!(
        pool.json(0, "status POOL")["disks"]
            .as_array()
            .unwrap()
            .len(),
        3
    );

    let mut pool = pool;
    pool.unmount();
    pool.ok(&format!("{large} --no-wait"));
    lab.devices[1].run("fallocate -l 110M POINT/filler");
    pool.refuses(1, &large, "keep that disk");
    assert!(
        pool.status()["problems"]
            .to_string()
            .contains("is leaving the pool")
    );
    lab.devices[1].run("rm POINT/filler; sync -f POINT");
    pool.ok(&large);
    pool.destroy(&[0, 1]);
    pool.mount("");
    files::verify(&pool.mnt.join("file"), 1, 128 * MIB);
}

#[test]
#[ignore = "needs root"]
fn room_that_was_set_aside_can_be_written_in_synced_pieces_on_a_pool_without_inodes_or_bytes() {
    for (options, piece_bytes, pieces) in [("-N 64", MIB, 80), ("", 16 << 10, 1900)] {
        let lab = Lab::inside(Path::new("/dev/shm"), &[128; 3]).formatted_with(options);
        let mut pool = lab.pool("--code rs:n=3,k=2");
        pool.mount("");
        let empty = free_bytes(&pool.mnt);
        shell(
            &pool.mnt,
            &format!("fallocate -l {} file", piece_bytes * pieces),
        );
        fill(&pool, "", 4 * MIB);
        let (file, mut order) = (
            files::open(&pool.mnt.join("file"), 0),
            Vec::from_iter(0..pieces),
        );
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        for at in order {
            file.write_all_at(&files::bytes(1, piece_bytes), (at * piece_bytes) as u64)
                .unwrap();
            file.sync_data().unwrap_or_else(|error| {
                panic!("{error}: {}", shell(&pool.disk(0), "df .; df -i .; du -a"))
            });
        }
        drop(file);
        shell(&pool.mnt, "rm *");
        pool.ok("compact POOL");
        wait_until("all room is back", || {
            free_bytes(&pool.mnt) > empty / 100 * 98
        });
    }
}

#[test]
#[ignore = "needs root"]
fn a_drive_that_an_outsider_fills_is_named_and_gets_its_shards_when_there_is_room_again() {
    let lab = Lab::new(&[128; 3]);
    let mut pool = lab.pool("--code rs:n=3,k=2");
    pool.mount("");
    shell(&pool.mnt, "fallocate -l 4M file");
    lab.devices[0].run("cat /dev/zero > POINT/filler || sync POINT/filler");
    wait_until("df shows it", || free_bytes(&pool.mnt) == 0);
    shell(
        &pool.mnt,
        "dd if=/dev/zero of=file bs=1M count=4 conv=notrunc,fsync",
    );
    pool.refuses(3, "status POOL", "too full to take a shard");
    lab.devices[0].run("rm POINT/filler; sync -f POINT");
    pool.wait_for_health("healthy");
}

#[test]
#[ignore = "needs root"]
fn a_removal_that_failed_can_be_cancelled() {
    let lab = Lab::new(&[128; 3]);
    let mut pool = lab.pool("--code rs:n=2,k=1");
    pool.mount("");
    (0..4).for_each(|seed| files::write(&pool.mnt.join(seed.to_string()), seed, 4 * MIB));
    pool.unmount();
    let remove = format!("disk remove POOL {}", pool.disks[0]);
    pool.ok(&format!("{remove} --no-wait"));
    lab.devices[1..]
        .iter()
        .for_each(|device| device.run("cat /dev/zero > POINT/filler || sync POINT/filler"));
    pool.mount("");
    wait_until("it has failed", || {
        !pool.ok("job list POOL").contains("remove")
    });
    assert_eq!(pool.status()["disks"][0]["role"], "leaving");
    pool.ok("job cancel POOL remove");
    assert_eq!(pool.status()["disks"][0]["role"], "active");
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_returns_to_a_full_pool_drops_what_was_deleted_and_takes_what_it_missed() {
    let lab = Lab::new(&[96; 3]);
    let mut pool = lab.pool("--code rs:n=3,k=2");
    pool.mount("");
    fill(&pool, "old", 4 * MIB);
    pool.unmount();
    pool.take_away(&[0]);
    pool.mount("");
    shell(&pool.mnt, "rm old*");
    fill(&pool, "new", 4 * MIB);
    pool.unmount();
    pool.bring_back(&[0]);
    pool.ok("rebuild POOL");
}

/// An sshfs mount of a folder, with no network between.
struct Remote(tempfile::TempDir);

impl Remote {
    fn of(folder: &Path) -> Remote {
        let remote = Remote(tempfile::tempdir().unwrap());
        let script = format!(
            "mkdir net; printf '#!/bin/sh\\nexec /usr/lib/openssh/sftp-server\\n' > ssh; chmod +x ssh
             sshfs -o ssh_command=$PWD/ssh,dir_cache=no mock:{} net >/dev/null 2>&1",
            folder.display()
        );
        shell(remote.0.path(), &script);
        remote
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        shell(self.0.path(), "fusermount3 -uz net");
    }
}

#[test]
#[ignore = "needs root and sshfs"]
fn drives_behind_one_sshfs_mount_each_count_and_are_full_rather_than_failed() {
    let lab = Lab::new(&[128; 3]);
    let remote = Remote::of(lab.devices[0].point.parent().unwrap());
    let path = |name: &str| format!("{}/net/{name}", remote.0.path().display());
    let mut pool = Pool::blank().on(
        ["0/disk", "1/disk", "2/disk"].map(path).into(),
        "--code rs:n=3,k=2",
    );
    pool.mount("");
    assert_eq!(
        pool.json(0, "status POOL")["problems"],
        serde_json::json!([])
    );
    assert!(free_bytes(&pool.mnt) > 90 * MIB as u64);
    files::write(&pool.mnt.join("file"), 1, 20 * MIB);
    pool.unmount();
    lab.devices
        .iter()
        .for_each(|device| device.run("cat /dev/zero > POINT/filler || sync POINT/filler"));
    pool.mount("");
    shell(&pool.mnt, "rm file; sync .");
    assert!(!pool.log().contains("is faulted"));
    lab.devices
        .iter()
        .for_each(|device| device.run("rm POINT/filler; sync -f POINT"));
    assert!(
        pool.ok(&format!("disk add POOL {}", path("0/second")))
            .contains("share one device")
    );
}

#[test]
#[ignore = "needs root"]
fn snapshots_are_not_blamed_where_deleting_them_would_not_help() {
    let lab = Lab::new(&[64; 3]);
    let mut pool = lab.pool("--code rs:n=3,k=2");
    pool.mount("");
    let blames =
        || pool.log().contains("snapshots") || pool.ok("status POOL").contains("snapshots hold");
    files::write(&pool.mnt.join("large"), 1, 8 * MIB);
    files::write(&pool.mnt.join("note"), 2, 22);
    pool.ok("snapshot create POOL a");
    shell(&pool.mnt, "rm large note; sync .; ! fallocate -l 1G huge");
    assert!(!blames());

    shell(&pool.mnt, "cp .snapshots/a/large .");
    pool.ok("sync POOL");
    assert_eq!(pool.figure("snapshot_bytes"), 22);
    fill(&pool, "", 4 * MIB);
    assert!(!blames());
}

#[test]
#[ignore = "needs root"]
fn fallocate_gets_all_that_df_shows_and_takes_only_what_it_asks() {
    for arguments in ["", SEALED] {
        let lab = Lab::new(&[128; 3]);
        let mut pool = lab.pool(&format!("--code rs:n=3,k=2 {arguments}"));
        pool.mount("");
        let file = File::create(pool.mnt.join("file")).unwrap();
        file.sync_all().unwrap();
        pool.wait_for_health("healthy");
        let allocate = |offset: u64, length: u64| {
            rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), offset, length)
        };
        let (free, first) = (free_bytes(&pool.mnt), 100 * MIB as u64);
        allocate(0, first).unwrap();
        let rest = free_bytes(&pool.mnt);
        assert!(
            (free - rest).abs_diff(first) <= 4096,
            "{free} became {rest}"
        );
        assert_eq!(pool.figure("used_bytes") as u64, first);
        allocate(first, rest).unwrap();
        assert_eq!(fill(&pool, "", MIB), 0);

        let piece = files::bytes(1, MIB / 4);
        let mut offsets = Vec::from_iter((0..first + rest).step_by(piece.len()));
        fastrand::Rng::with_seed(1).shuffle(&mut offsets);
        for offset in offsets {
            let length = piece.len().min((first + rest - offset) as usize);
            file.write_all_at(&piece[..length], offset).unwrap();
        }
        file.sync_all().unwrap();
        pool.ok("status POOL");
    }
}

#[test]
#[ignore = "needs root"]
fn fallocate_gets_the_room_of_deleted_files_that_df_shows() {
    let lab = Lab::new(&[80; 3]);
    let mut pool = lab.pool("--code rs:n=3,k=2");
    pool.mount("");
    for seed in (0..fill(&pool, "", 100_000)).step_by(2) {
        fs::remove_file(pool.mnt.join(seed.to_string())).unwrap();
    }
    shell(&pool.mnt, "touch file");
    // The journal is empty then, and must grow.
    pool.remount();
    let free = free_bytes(&pool.mnt);
    assert!(free > 16 * MIB as u64);
    shell(&pool.mnt, &format!("fallocate -l {free} file"));
}

#[test]
#[ignore = "needs root"]
fn full_drives_do_not_leave_the_metadata_in_one_domain() {
    let (lab, mut pool) = (Lab::new(&[64; 7]), Pool::blank());
    pool.disks = lab
        .devices
        .iter()
        .map(|it| format!("{}/disk", it.point.display()))
        .collect();
    let [a, b, c] = [0..3, 3..5, 5..7].map(|disks| pool.disks[disks].join(" "));
    pool.ok(&format!(
        "create POOL --code rs:n=3,k=2 --index index --domain a {a} --domain b {b} --domain c {c}"
    ));
    pool.mount("");
    add_large_attributes(&pool, 40);
    pool.ok("sync POOL");
    pool.kill();
    lab.devices[3..].iter().for_each(|it| it.leave(600 << 10));
    pool.mount("");
    pool.assert_read_only();
    pool.unmount();
    pool.take_away(&[0, 1, 2]);
    fs::remove_dir_all(pool.path("index")).unwrap();
    pool.mount("ro");
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 40);
}

#[test]
#[ignore = "needs root"]
fn a_stronger_code_is_taken_only_with_the_copies_of_the_metadata_that_it_needs() {
    let lab = Lab::new(&[96; 5]);
    let mut pool = lab.pool("--code rs:n=3,k=2");
    pool.mount("");
    add_large_attributes(&pool, 100);
    pool.unmount();
    let is_large = |part: &std::path::PathBuf| part.metadata().unwrap().len() > MIB as u64;
    let mut others = (0..5).filter(|it| !pool.files_on(*it, "checkpoint").iter().any(is_large));
    let others = [(); 2].map(|()| &lab.devices[others.next().unwrap()]);
    others.iter().for_each(|it| it.leave(2 * MIB));
    pool.refuses(
        1,
        "convert POOL --code rs:n=4,k=1",
        "copies of the metadata",
    );
    assert_eq!(pool.status()["code"], "rs:n=3,k=2");
    others.iter().for_each(|it| it.run("rm POINT/other"));
    pool.ok("convert POOL --code rs:n=4,k=1");
    assert_eq!(pool.json(0, "status POOL")["tolerance_left"], 3);
}

/// Makes so many files, each with 40 kB of metadata.
fn add_large_attributes(pool: &Pool, files: u64) {
    for seed in 0..files {
        let (path, flags) = (
            pool.mnt.join(seed.to_string()),
            rustix::fs::XattrFlags::empty(),
        );
        File::create(&path).unwrap();
        rustix::fs::setxattr(&path, "user.large", &files::bytes(seed, 40_000), flags).unwrap();
    }
}
