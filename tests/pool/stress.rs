//! Users who check all that they read, on a nearly full pool, beside jobs, a disk that comes and
//! goes, and kills. `REGENFS_STRESS_ROUNDS` and `REGENFS_STRESS_SEED` vary it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, files, printed, scale};

const BLOCK_BYTES: usize = 4096;
const BLOCKS: usize = 1500;

trait Worker: Send {
    fn act(&mut self, random: &mut Rng) -> io::Result<()>;
    /// Checks what a new mount shows, and goes on from there.
    fn recover(&mut self);
}

/// Bytes that say which they are.
fn stamped(stamp: u64, length: usize) -> Vec<u8> {
    [&stamp.to_le_bytes()[..], &files::bytes(stamp, length - 8)].concat()
}

fn stamp_of(bytes: &[u8]) -> u64 {
    let stamp = u64::from_le_bytes(bytes[..8].try_into().unwrap());
    assert!(
        bytes == stamped(stamp, bytes.len()),
        "bytes that nobody wrote"
    );
    stamp
}

/// Overwrites runs of blocks. A stamp is a version times `BLOCKS`, plus the block's number.
struct Overwriter {
    path: PathBuf,
    version: u64,
    written: Vec<u64>,
    synced: Vec<u64>,
}

impl Overwriter {
    fn new(path: PathBuf) -> Overwriter {
        let written: Vec<u64> = (0..BLOCKS as u64).collect();
        fs::write(
            &path,
            written
                .iter()
                .flat_map(|it| stamped(*it, BLOCK_BYTES))
                .collect::<Vec<u8>>(),
        )
        .unwrap();
        Overwriter {
            path,
            version: 0,
            synced: written.clone(),
            written,
        }
    }
}

impl Worker for Overwriter {
    fn act(&mut self, random: &mut Rng) -> io::Result<()> {
        let file = File::options().read(true).write(true).open(&self.path)?;
        let first = random.usize(..BLOCKS);
        let blocks = first..BLOCKS.min(first + [1, 5, 40, 250][random.usize(..4)]);
        let offset = (first * BLOCK_BYTES) as u64;
        match random.u8(..6) {
            0 => file
                .sync_data()
                .map(|()| self.synced.clone_from(&self.written)),
            1 | 2 => {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
                let mut read = vec![0; blocks.len() * BLOCK_BYTES];
                file.read_exact_at(&mut read, offset)?;
                assert!(
                    read.chunks(BLOCK_BYTES)
                        .map(stamp_of)
                        .eq(self.written[blocks].iter().copied())
                );
                Ok(())
            }
            _ => {
                self.version += 1;
                let stamps: Vec<u64> = blocks
                    .map(|block| self.version * BLOCKS as u64 + block as u64)
                    .collect();
                let bytes: Vec<u8> = stamps
                    .iter()
                    .flat_map(|it| stamped(*it, BLOCK_BYTES))
                    .collect();
                let taken = or_nothing_if_full(file.write_at(&bytes, offset))? / BLOCK_BYTES;
                self.written[first..][..taken].copy_from_slice(&stamps[..taken]);
                Ok(())
            }
        }
    }

    fn recover(&mut self) {
        self.written = fs::read(&self.path)
            .unwrap()
            .chunks(BLOCK_BYTES)
            .map(stamp_of)
            .collect();
        assert_eq!(self.written.len(), BLOCKS);
        for (now, synced) in self.written.iter().zip(&self.synced) {
            assert!(
                now >= synced && (now - synced).is_multiple_of(BLOCKS as u64),
                "{now} is no successor of {synced}"
            );
        }
    }
}

/// Replaces a file by renaming, and never syncs its data.
struct Renamer {
    path: PathBuf,
    version: u64,
    synced: u64,
}

impl Renamer {
    fn length(version: u64) -> usize {
        [100, 3000, 200_000, 3 * MIB, 9 * MIB][version as usize % 5]
    }
}

impl Worker for Renamer {
    fn act(&mut self, random: &mut Rng) -> io::Result<()> {
        self.version += 1;
        let (part, bytes) = (
            self.path.with_extension("part"),
            stamped(self.version, Renamer::length(self.version)),
        );
        if !or_nothing_if_full(fs::write(&part, bytes).map(|()| true))? {
            return Ok(());
        }
        fs::rename(part, &self.path)?;
        if random.u8(..4) == 0 {
            File::open(self.path.parent().unwrap())?.sync_all()?;
            self.synced = self.version;
        }
        Ok(())
    }

    fn recover(&mut self) {
        let bytes = fs::read(&self.path).unwrap();
        assert!(
            stamp_of(&bytes) >= self.synced && bytes.len() == Renamer::length(stamp_of(&bytes))
        );
    }
}

/// Takes the last of the room, and gives it back. What it was allowed to write must sync.
struct Glutton(PathBuf);

impl Worker for Glutton {
    fn act(&mut self, _: &mut Rng) -> io::Result<()> {
        let (mut file, piece) = (File::create(&self.0)?, vec![1; MIB]);
        while or_nothing_if_full(file.write(&piece))? > 0 {}
        file.sync_data()?;
        std::thread::sleep(Duration::from_millis(300));
        file.set_len(0)
    }

    fn recover(&mut self) {
        assert!(fs::read(&self.0).unwrap().iter().all(|byte| *byte == 1));
    }
}

fn or_nothing_if_full<T: Default>(outcome: io::Result<T>) -> io::Result<T> {
    outcome.or_else(|error| {
        if error.kind() == ErrorKind::StorageFull {
            Ok(T::default())
        } else {
            Err(error)
        }
    })
}

fn operate(pool: &Pool, random: &mut Rng) {
    let lines = [
        "scrub POOL",
        "compact POOL",
        "rebalance POOL",
        "convert POOL --code rs:n=5,k=3",
        "convert POOL --code clay:n=5,k=3",
    ];
    let (away, mut is_away) = ([random.usize(..pool.disks.len())], false);
    for _ in 0..random.u8(4..12) {
        if random.u8(..4) == 0 {
            is_away = !is_away;
            if is_away {
                pool.take_away(&away)
            } else {
                pool.bring_back(&away)
            }
        }
        let output = pool
            .command(random.choice(lines).unwrap())
            .arg("--no-wait")
            .output()
            .unwrap();
        assert!(
            matches!(output.status.code(), Some(0 | 1)),
            "{}",
            printed(&output)
        );
        std::thread::sleep(Duration::from_millis(random.u64(..700)));
    }
    if is_away {
        pool.bring_back(&away);
    }
}

fn workers(root: &Path) -> Vec<Box<dyn Worker>> {
    fs::write(root.join("renamed"), stamped(0, Renamer::length(0))).unwrap();
    fs::write(root.join("glutton"), "").unwrap();
    vec![
        Box::new(Overwriter::new(root.join("first"))),
        Box::new(Overwriter::new(root.join("second"))),
        Box::new(Renamer {
            path: root.join("renamed"),
            version: 0,
            synced: 0,
        }),
        Box::new(Glutton(root.join("glutton"))),
    ]
}

#[test]
#[ignore = "needs root"]
fn every_byte_is_right_under_load_on_a_full_pool_beside_jobs_a_lost_disk_and_kills() {
    let lab = Lab::new(&[112; 5]);
    let mut pool = lab.pool("--code clay:n=5,k=3");
    pool.mount("");
    let cold_bytes = files::free_bytes(&pool.mnt) as usize - 60 * MIB;
    files::write(&pool.mnt.join("cold"), 1, cold_bytes);
    let (mut workers, mut random) = (
        workers(&pool.mnt),
        Rng::with_seed(scale("REGENFS_STRESS_SEED", 1) as u64),
    );
    pool.ok("sync POOL");
    for _ in 0..scale("REGENFS_STRESS_ROUNDS", 8) {
        let is_killed = &AtomicBool::new(false);
        std::thread::scope(|scope| {
            for worker in &mut workers {
                let mut random = random.fork();
                scope.spawn(move || {
                    while !is_killed.load(Ordering::SeqCst) {
                        let outcome = worker.act(&mut random);
                        assert!(
                            outcome.is_ok() || is_killed.load(Ordering::SeqCst),
                            "{outcome:?}"
                        );
                    }
                });
            }
            let (pool, mut random) = (&pool, random.fork());
            let operated = scope.spawn(move || operate(pool, &mut random)).join();
            is_killed.store(true, Ordering::SeqCst);
            kill_process(Pid::from_raw(pool.pid.unwrap()).unwrap(), Signal::KILL).unwrap();
            operated.unwrap();
        });
        let pid = pool.pid.take().unwrap();
        crate::harness::wait_until("the daemon has gone", || !crate::harness::is_alive(pid));
        pool.mount("");
        workers.iter_mut().for_each(|worker| worker.recover());
        fs::write(pool.mnt.join("glutton"), "").unwrap();
        let rebuilt = pool.command("rebuild POOL").output().unwrap();
        assert!(
            rebuilt.status.success(),
            "{}{}",
            printed(&rebuilt),
            pool.status()
        );
    }
    pool.ok("check POOL");
    pool.unmount();
    fs::remove_dir_all(pool.path("index")).unwrap();
    pool.take_away(&[0, 3]);
    pool.mount("");
    workers.iter_mut().for_each(|worker| worker.recover());
    files::verify(&pool.mnt.join("cold"), 1, cold_bytes);
}
