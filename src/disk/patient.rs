//! Waits out this process's own want of descriptors or memory, so that no caller takes that for
//! a fault of the disk or of what is on it.

use std::io;
use std::sync::{LazyLock, Once};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{Disk, Naming, Space, Unsynced, is_our_want};

const PAUSE: Duration = Duration::from_millis(50);
/// Five minutes. A network filesystem may pass on its server's want, which need never end.
const MAX_PAUSES: usize = 6000;

pub(crate) fn raise_descriptor_limit() {
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: most,
            maximum: most,
        },
    );
}

/// How many of `most` files may be kept open for speed, by each disk or job. None under a low limit.
pub(crate) fn afford_descriptors(most: usize) -> usize {
    static LIMIT: LazyLock<u64> =
        LazyLock::new(|| getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX));
    (*LIMIT / 256).min(most as u64) as usize
}

pub(super) struct Patient<'a> {
    pub disk: &'a dyn Disk,
    /// Sleeps, without counting that against the disk.
    pub pause: &'a (dyn Fn(Duration) + Sync),
}

impl Patient<'_> {
    fn insist<T>(&self, mut call: impl FnMut(&dyn Disk) -> io::Result<T>) -> io::Result<T> {
        static WARNING: Once = Once::new();
        for _ in 0..MAX_PAUSES {
            match call(self.disk) {
                Err(error) if is_our_want(&error) => WARNING.call_once(|| {
                    log::warn!("disks are kept waiting: {error}; raise this process's limit on open files or memory");
                }),
                outcome => return outcome,
            }
            (self.pause)(PAUSE);
        }
        call(self.disk)
    }
}

impl Disk for Patient<'_> {
    fn claim(&self, label: &[u8]) -> io::Result<()> {
        self.insist(|disk| disk.claim(label))
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.insist(|disk| disk.put(name, bytes))
    }

    fn stage(&self, name: &str, bytes: &[u8], naming: Naming) -> io::Result<Unsynced> {
        self.insist(|disk| disk.stage(name, bytes, naming))
    }

    /// Never twice, since a failed sync may pass the second time with nothing written.
    fn sync(&self, staged: Vec<Unsynced>) -> io::Result<()> {
        self.disk.sync(staged)
    }

    /// Never twice, since a part may have been written.
    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.append(name, offset, bytes)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        self.insist(|disk| disk.read(name, offset, into))
    }

    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        self.insist(|disk| disk.get(name, limit))
    }

    fn settle(&self, name: &str) -> io::Result<()> {
        self.insist(|disk| disk.settle(name))
    }

    fn label(&self) -> io::Result<Vec<u8>> {
        self.insist(|disk| disk.label())
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        self.insist(|disk| disk.size(name))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.insist(|disk| disk.list(folder))
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.insist(|disk| disk.delete(name))
    }

    fn delete_all(&self, names: &[String], on_progress: &dyn Fn()) -> io::Result<()> {
        self.insist(|disk| disk.delete_all(names, on_progress))
    }

    fn space(&self) -> io::Result<Space> {
        self.insist(|disk| disk.space())
    }

    fn tidy(&self) {
        self.disk.tidy();
    }

    fn lock(&self) -> io::Result<()> {
        self.insist(|disk| disk.lock())
    }

    fn unlock(&self) {
        self.disk.unlock();
    }
}
