//! Random operations against a mount and against a plain directory, which must agree.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fastrand::Rng;
use memmap2::MmapMut;
use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

use crate::harness::lab::Lab;
use crate::harness::users::User;
use crate::harness::{MIB, Pool, SEALED, files, scale};

const GUEST: User = User::plain(1001, 2001);

fn random_path(root: &Path, random: &mut Rng) -> PathBuf {
    let depth = [1, 1, 1, 2, 2, 3][random.usize(..6)];
    (0..depth).fold(root.to_owned(), |path, _| {
        path.join(["a", "b", "c", "d", "e"][random.usize(..5)])
    })
}

fn random_size(random: &mut Rng) -> usize {
    let most = [10, 5000, 300_000, 5 * MIB][random.usize(..4)];
    random.usize(1..most)
}

/// One of the two directories, with the files that are mapped in it.
struct Side {
    root: PathBuf,
    maps: Vec<(File, MmapMut)>,
    /// The flag for direct I/O, which the plain directory may not know and does not need.
    direct: i32,
}

/// Stores into a live map, and returns what a copy that skips holes then has.
fn store(maps: &mut [(File, MmapMut)], random: &mut Rng, bytes: &[u8]) -> io::Result<Vec<u8>> {
    let (file, map) = random.choice(maps).ok_or(io::ErrorKind::NotFound)?;
    let end = map.len().min(file.metadata()?.len() as usize);
    let part = &mut map[random.usize(..=end)..end];
    let length = part.len().min(bytes.len());
    part[..length].copy_from_slice(&bytes[..length]);
    files::read_sparsely(format!("/proc/self/fd/{}", file.as_raw_fd()).as_ref())
}

/// Does the operation that the seed picks. Returns its name, and what it gave or its errno.
fn operate(
    Side { root, maps, direct }: &mut Side,
    seed: u64,
) -> (&'static str, Result<Vec<u8>, Option<i32>>) {
    let random = &mut Rng::with_seed(seed);
    let (path, other) = (random_path(root, random), random_path(root, random));
    let (offset, length) = (random_size(random) as u64, random_size(random));
    let open = |path: &Path| File::options().read(true).write(true).open(path);
    let done = |outcome: io::Result<()>| outcome.map(|()| Vec::new());
    let attribute = ["user.x", "user.y"][random.usize(..2)];
    let (name, outcome) = match random.u8(..37) {
        24..=25 => (
            "map",
            done(open(&path).and_then(|file| {
                if file.metadata()?.len() == 0 {
                    file.set_len(offset)?;
                }
                let map = files::map(&file);
                maps.insert(0, (file, map));
                maps.truncate(4);
                Ok(())
            })),
        ),
        26..=28 => ("store", store(maps, random, &files::bytes(seed, length))),
        29 => ("sparse copy", files::read_sparsely(&path)),
        30..=31 => (
            "direct",
            File::options()
                .read(true)
                .write(true)
                .custom_flags(*direct)
                .open(&path)
                .and_then(|file| {
                    let mut bytes = files::bytes(seed, length);
                    if random.bool() {
                        file.write_all_at(&bytes, offset)?;
                    }
                    bytes.truncate(file.metadata()?.len().saturating_sub(offset / 2) as usize);
                    file.read_exact_at(&mut bytes, offset / 2).map(|()| bytes)
                }),
        ),
        32 => (
            "chown",
            done(std::os::unix::fs::chown(
                &path,
                None,
                Some(GUEST.gid).filter(|_| random.bool()),
            )),
        ),
        33 => (
            "stat",
            path.metadata()
                .map(|it| format!("{:o} {} {}", it.mode(), it.uid(), it.gid()).into()),
        ),
        0..=2 => ("create", done(File::create_new(&path).map(drop))),
        3..=4 => ("mkdir", done(fs::create_dir(&path))),
        5..=8 => (
            "write",
            done(
                open(&path).and_then(|file| file.write_all_at(&files::bytes(seed, length), offset)),
            ),
        ),
        9..=10 => (
            "read",
            open(&path).and_then(|file| {
                let mut bytes =
                    vec![0; length.min(file.metadata()?.len().saturating_sub(offset) as usize)];
                file.read_exact_at(&mut bytes, offset).map(|()| bytes)
            }),
        ),
        11 => (
            "truncate",
            done(open(&path).and_then(|file| file.set_len(offset))),
        ),
        12 => (
            "fallocate",
            done(open(&path).and_then(|file| {
                let keep = FallocateFlags::KEEP_SIZE;
                let mode = [
                    FallocateFlags::empty(),
                    keep,
                    FallocateFlags::PUNCH_HOLE | keep,
                ][random.usize(..3)];
                Ok(rustix::fs::fallocate(file, mode, offset, length as u64)?)
            })),
        ),
        13 | 34.. => (
            "copy",
            done(open(&path).and_then(|from| {
                let (to, size) = (open(&other)?, from.metadata()?.len());
                let mut source = random.u64(..=size);
                let end = size.min(source + length as u64);
                // Within one file the ranges must not overlap.
                let is_same = to.metadata()?.ino() == from.metadata()?.ino();
                let mut target = if is_same { end + offset } else { offset };
                while source < end {
                    let left = (end - source) as usize;
                    rustix::fs::copy_file_range(
                        &from,
                        Some(&mut source),
                        &to,
                        Some(&mut target),
                        left,
                    )?;
                }
                Ok(())
            })),
        ),
        14 => (
            "fsync",
            done(File::open(&path).and_then(|file| file.sync_all())),
        ),
        15 => ("unlink", done(fs::remove_file(&path))),
        16 => ("rmdir", done(fs::remove_dir(&path))),
        17..=18 => {
            let flags = [
                RenameFlags::empty(),
                RenameFlags::NOREPLACE,
                RenameFlags::EXCHANGE,
            ][random.usize(..3)];
            (
                "rename",
                done(rustix::fs::renameat_with(CWD, &path, CWD, &other, flags).map_err(Into::into)),
            )
        }
        19 => ("link", done(fs::hard_link(&path, &other))),
        20 => (
            "symlink",
            done(std::os::unix::fs::symlink(
                ["a", "b/c"][random.usize(..2)],
                &path,
            )),
        ),
        21 => (
            "chmod",
            done(fs::set_permissions(
                &path,
                fs::Permissions::from_mode(
                    0o700 | random.u32(..0o100) | random.u32(..0o100) | random.u32(..8) << 9,
                ),
            )),
        ),
        22 => {
            let flags =
                [XattrFlags::empty(), XattrFlags::CREATE, XattrFlags::REPLACE][random.usize(..3)];
            let outcome = match random.u8(..4) {
                0 => rustix::fs::removexattr(&path, attribute),
                _ => {
                    rustix::fs::setxattr(&path, attribute, &files::bytes(seed, length % 100), flags)
                }
            };
            ("setxattr", done(outcome.map_err(Into::into)))
        }
        _ => {
            let mut value = [0; 80];
            let length = rustix::fs::getxattr(&path, attribute, &mut value[..]);
            (
                "getxattr",
                length
                    .map(|length| value[..length].to_vec())
                    .map_err(Into::into),
            )
        }
    };
    (name, outcome.map_err(|error| error.raw_os_error()))
}

fn agrees_with_a_plain_directory(seed: u64, plain: &Path, guest: Option<User>) {
    let mut pool = Pool::mounted(6, ["", SEALED][usize::from(seed % 3 == 2)]);
    let mut sides = [(&*pool.mnt, libc::O_DIRECT), (plain, 0)].map(|(root, direct)| {
        fs::set_permissions(root, fs::Permissions::from_mode(0o777)).unwrap();
        Side {
            root: root.to_owned(),
            maps: Vec::new(),
            direct,
        }
    });
    let (mut random, mut successes) = (Rng::with_seed(seed), 0);
    let mut snapshots = Vec::new();
    for round in 0..8 {
        let lost = random.choose_multiple(0..6, round % 3);
        pool.destroy(&lost);
        for _ in 0..200 {
            let operation = random.u64(..);
            let user = guest.filter(|_| random.bool());
            let [(name, ours), (_, theirs)] = sides.each_mut().map(|side| match user {
                Some(user) => user.does(|| operate(side, operation)),
                None => operate(side, operation),
            });
            let brief = |outcome: &Result<Vec<u8>, _>| outcome.clone().map(|bytes| bytes.len());
            assert!(
                ours == theirs,
                "seed {seed}, {name} {operation}: {:?}, not {:?}",
                brief(&ours),
                brief(&theirs)
            );
            successes += usize::from(ours.is_ok());
        }
        if seed > 0 {
            pool.ok(&format!("snapshot create POOL {round}"));
            snapshots.push((round, files::tree(plain)));
        }
        if snapshots.len() > 2 {
            pool.ok(&format!(
                "snapshot delete POOL {}",
                snapshots.remove(random.usize(..3)).0
            ));
        }
        if random.bool() {
            pool.ok("sync POOL");
            pool.kill();
        }
        sides.iter_mut().for_each(|side| side.maps.clear());
        if pool.pid.is_some() {
            pool.unmount();
        }
        pool.mount("");
        files::assert_tree(&pool.mnt, &files::tree(plain));
        for (name, tree) in &snapshots {
            files::assert_tree(&pool.mnt.join(format!(".snapshots/{name}")), tree);
        }
        match lost[..] {
            [] => drop(pool.ok("compact POOL")),
            _ => drop(pool.replace(&lost, "")),
        }
        pool.ok("check POOL");
    }
    assert!(successes > 100);
}

#[test]
fn random_operations_agree_with_a_plain_directory_through_remounts_losses_and_repairs() {
    for seed in 0..scale("REGENFS_MODEL_SEEDS", 3) as u64 {
        agrees_with_a_plain_directory(seed, tempfile::tempdir().unwrap().path(), None);
    }
}

#[test]
#[ignore = "needs root"]
fn random_operations_of_root_and_an_unprivileged_user_agree_with_ext4() {
    for seed in 0..scale("REGENFS_MODEL_SEEDS", 3) as u64 {
        let lab = Lab::new(&[1024]);
        let plain = lab.devices[0].point.join("plain");
        fs::create_dir(&plain).unwrap();
        agrees_with_a_plain_directory(seed, &plain, Some(GUEST));
    }
}

/// One call that changes something, or fails for want of its file. No call is split by the kernel.
fn change_once(root: &Path, seed: u64) {
    let random = &mut Rng::with_seed(seed);
    let [path, other] = [(); 2].map(|()| root.join(random.u8(..12).to_string()));
    let open = || File::options().write(true).open(&path);
    let (offset, length) = (random.u64(..40_000), random.usize(1..4096));
    let _ = match random.u8(..16) {
        0..=2 => File::create_new(&path).map(drop),
        3 => fs::remove_file(&path),
        4 => fs::rename(&path, &other),
        5 => fs::hard_link(&path, &other),
        6 => open().and_then(|file| file.set_len(offset)),
        7 => fs::set_permissions(
            &path,
            fs::Permissions::from_mode(0o600 | random.u32(..0o100)),
        ),
        _ => open().and_then(|file| {
            let start = offset / 4096 * 4096 + random.u64(..=(4096 - length) as u64);
            file.write_all_at(&files::bytes(seed, length), start)
        }),
    };
}

#[test]
fn a_snapshot_that_is_taken_under_load_equals_the_files_at_one_moment() {
    let (pool, plain) = (Pool::mounted(6, ""), tempfile::tempdir().unwrap());
    let (changes, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    let count = || changes.load(Ordering::SeqCst);
    fs::create_dir(pool.mnt.join("files")).unwrap();
    let windows: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::SeqCst) {
                change_once(&pool.mnt.join("files"), count());
                changes.fetch_add(1, Ordering::SeqCst);
            }
        });
        // Keeps the disks busy, so that storing the buffers takes a while.
        scope.spawn(|| {
            let (file, bytes) = (
                File::create(pool.mnt.join("stream")).unwrap(),
                files::bytes(1, MIB),
            );
            for at in (0..16)
                .cycle()
                .take_while(|_| !is_done.load(Ordering::SeqCst))
            {
                file.write_all_at(&bytes, at * MIB as u64).unwrap();
            }
        });
        let take = |round: usize| {
            let before = count();
            pool.ok(&format!("snapshot create POOL {round}"));
            before..=count() + 1
        };
        let windows = scope
            .spawn(move || (0..scale("REGENFS_MODEL_SNAPSHOTS", 8)).map(take).collect())
            .join();
        is_done.store(true, Ordering::SeqCst);
        windows.unwrap()
    });
    let mut replayed = 0;
    for (round, window) in windows.into_iter().enumerate() {
        let kept = files::tree(&pool.mnt.join(format!(".snapshots/{round}/files")));
        while replayed < *window.start() || files::tree(plain.path()) != kept {
            assert!(
                replayed < *window.end(),
                "snapshot {round} is no moment among the changes {window:?}"
            );
            change_once(plain.path(), replayed);
            replayed += 1;
        }
    }
    assert!(replayed > 50);
}
