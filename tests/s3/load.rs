//! A user who writes, syncs and deletes files, and remembers what was acknowledged.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::harness::{MIB, files, wait_until};

const MOST_FILES: usize = 8;

#[derive(Default)]
pub struct Load {
    /// The seed, which is also the name, and the length of each file that must be there.
    synced: Vec<(u64, usize)>,
    last_seed: u64,
}

/// A load that is running.
#[derive(Default)]
pub struct Progress {
    syncs: AtomicUsize,
    is_over: AtomicBool,
}

impl Progress {
    #[track_caller]
    pub fn wait_for_syncs(&self, more: usize) {
        let goal = self.syncs.load(Ordering::Relaxed) + more;
        wait_until("more files are synced", || {
            assert!(!self.is_over.load(Ordering::Relaxed), "the load has failed");
            self.syncs.load(Ordering::Relaxed) >= goal
        });
    }
}

/// Ends the load also if the test panics.
struct Stop<'a>(&'a Progress);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Ordering::Relaxed);
    }
}

pub fn write_and_sync(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// Gives this thread a table of descriptors of its own. Otherwise each new process would inherit
/// the open files of the load, and wait for a paused daemon as it closed them.
fn keep_files_apart() {
    let flags = libc::CLOSE_RANGE_UNSHARE;
    // SAFETY: this thread goes on to use only the standard streams and what it opens itself.
    let outcome = unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, flags) };
    assert_eq!(outcome, 0, "{}", io::Error::last_os_error());
}

impl Load {
    /// Adds a file, and may delete one.
    pub fn step(&mut self, root: &Path) -> io::Result<()> {
        self.last_seed += 1;
        let (seed, mut random) = (self.last_seed, fastrand::Rng::with_seed(self.last_seed));
        let most = [100, 50_000, MIB, 6 * MIB][random.usize(..4)];
        let length = random.usize(..most);
        write_and_sync(&root.join(seed.to_string()), &files::bytes(seed, length))?;
        self.synced.push((seed, length));
        if self.synced.len() > MOST_FILES {
            let (victim, _) = self.synced.swap_remove(random.usize(..MOST_FILES));
            fs::remove_file(root.join(victim.to_string()))?;
        }
        Ok(())
    }

    /// Runs until `meanwhile` returns, or up to the first error.
    pub fn during(&mut self, root: &Path, meanwhile: impl FnOnce(&Progress)) -> io::Result<()> {
        let progress = Progress::default();
        std::thread::scope(|scope| {
            let user = scope.spawn(|| {
                let _stop = Stop(&progress);
                keep_files_apart();
                while !progress.is_over.load(Ordering::Relaxed) {
                    self.step(root)?;
                    progress.syncs.fetch_add(1, Ordering::Relaxed);
                }
                Ok(())
            });
            let stop = Stop(&progress);
            meanwhile(&progress);
            drop(stop);
            user.join().unwrap()
        })
    }

    #[track_caller]
    pub fn verify(&self, root: &Path) {
        assert!(!self.synced.is_empty());
        for &(seed, length) in &self.synced {
            let found = fs::read(root.join(seed.to_string()));
            let found = found.unwrap_or_else(|error| panic!("file {seed}: {error}"));
            assert!(found == files::bytes(seed, length), "file {seed} differs");
        }
    }
}
