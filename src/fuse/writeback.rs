//! Has the kernel hand over the pages that were written through maps: all of them before a sync,
//! and one file's before its time is set, so that their writeback does not move it again.

use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use super::cache::Cached;
use super::clerk::Clerks;
use super::eviction;
use super::served::Served;
use super::table::Device;
use super::vestibule::{Vestibule, Visit};
use crate::error::{Result, fail};
use crate::meta::Ino;

/// As many as fit in an errand's environment.
const FILES_PER_ERRAND: usize = 4096;
const MAX_WAITING: usize = 1024;
/// A clerk that has brought no page for this long may be stuck behind the call that waits for it.
const PATIENCE: Duration = Duration::from_millis(500);

/// What to do once a file's pages are on their way.
type Waiter = (Ino, Box<dyn FnOnce() + Send>);

/// One file's pages on their way.
struct Passage {
    /// Requests up to this number carry stores that were made before the time was set.
    late_until: u64,
    /// While someone waits: when a page last came.
    waiting_since: Option<Instant>,
}

pub(super) struct Writeback {
    served: Arc<Served>,
    pub vestibule: Vestibule,
    mount: OnceLock<(Device, Arc<OwnedFd>)>,
    clerks: Clerks,
    passages: Mutex<FxHashMap<Ino, Passage>>,
    passed: Condvar,
    waiters: Sender<Waiter>,
}

impl Writeback {
    pub(super) fn start(served: Arc<Served>) -> Result<Arc<Writeback>> {
        let (waiters, waiting) = crossbeam_channel::bounded(MAX_WAITING);
        let writeback = Arc::new(Writeback {
            served,
            vestibule: Vestibule::new(),
            mount: OnceLock::new(),
            clerks: Clerks::default(),
            passages: Mutex::default(),
            passed: Condvar::new(),
            waiters,
        });
        let own = writeback.clone();
        super::spawn("writeback", move || own.serve(&waiting))?;
        Ok(writeback)
    }

    /// Returns once the filesystem answers. The first visit has the kernel learn the root's owner,
    /// and the vestibule's name, which later ones so find without the root's lock.
    pub(super) fn attach(&self, device: Device, connection: Arc<OwnedFd>) {
        self.mount.get_or_init(|| (device, connection));
        self.visit(&[], false, || true);
    }

    /// Returns the files that were not reached.
    fn visit(&self, files: &[Ino], is_locked: bool, is_patient: impl Fn() -> bool) -> Vec<u64> {
        let visit = Visit {
            device: self.mount.wait().0,
            name: self.vestibule.name.clone(),
            files: files.iter().map(|ino| ino.0).collect(),
            is_locked,
        };
        self.clerks.visit(&visit, PATIENCE, is_patient)
    }

    fn evict(&self, files: &[u64]) -> Result<()> {
        let evict = |files: &[u64]| eviction::evict(&self.mount.wait().1, files.to_vec());
        files.chunks(FILES_PER_ERRAND).try_for_each(evict)
    }

    /// Returns once the filesystem has every page that was dirty. Never call it on a thread that
    /// answers the kernel.
    pub(super) fn take_all(&self) -> Result<()> {
        let files = self.served.cache.files(Cached::may_be_dirty);
        if !files.is_empty()
            && let Err(error) = self.evict(&self.visit(&files, false, || true))
        {
            fail!("pages that were written through maps may not be stored: {error}");
        }
        Ok(())
    }

    /// Makes everything durable that can be, and fails if that is not everything.
    pub(super) fn sync(&self) -> Result<()> {
        let taken = self.take_all();
        self.served.store_all_kept();
        self.served
            .fs
            .sync()
            .and(taken)
            .and(self.served.check_nothing_refused())
    }

    /// Takes pages from the request with this number. Linux gives a file its time at the store, of
    /// which we do not hear, so it gets it now.
    pub(super) fn take(&self, ino: Ino, offset: u64, data: &[u8], request: u64) -> Result<()> {
        self.served.write_back(ino, offset, data)?;
        // Held over the touch, which so cannot come after a time that was set.
        let mut passages = self.passages.lock();
        if let Some(passage) = passages.get_mut(&ino) {
            passage.waiting_since = passage.waiting_since.map(|_| Instant::now());
            if request <= passage.late_until {
                return Ok(());
            }
        }
        self.served.fs.touch(ino).or(Ok(()))
    }

    /// Calls `then`, on another thread, once the file's dirty pages no longer count as new.
    pub(super) fn after_pages(&self, ino: Ino, then: Box<dyn FnOnce() + Send>) {
        if let Err(refused) = self.waiters.try_send((ino, then)) {
            refused.into_inner().1();
        }
    }

    /// The errand's release queues behind the pages that it sent. That is the only sign of their
    /// end on kernels that count a page as written once it is queued.
    pub(super) fn note_errand_released(&self, ino: Ino, request: u64) {
        if let Some(passage) = self.passages.lock().get_mut(&ino) {
            (passage.late_until, passage.waiting_since) = (request, None);
            self.passed.notify_all();
        }
    }

    pub(super) fn note_closed(&self, ino: Ino) {
        let mut passages = self.passages.lock();
        if !self.served.cache.look(ino, Cached::may_be_dirty) && passages.remove(&ino).is_some() {
            self.passed.notify_all();
        }
    }

    fn serve(&self, waiting: &Receiver<Waiter>) {
        while let Ok(first) = waiting.recv() {
            let batch: Vec<Waiter> = [first]
                .into_iter()
                .chain(waiting.try_iter().take(MAX_WAITING))
                .collect();
            self.await_pages(batch.iter().map(|(ino, _)| *ino).collect());
            batch.into_iter().for_each(|(_, then)| then());
        }
    }

    fn await_pages(&self, mut files: Vec<Ino>) {
        let (mut passages, started) = (self.passages.lock(), Instant::now());
        files.retain(|ino| self.served.cache.look(*ino, Cached::may_be_dirty));
        for ino in &files {
            let fresh = Passage {
                late_until: 0,
                waiting_since: None,
            };
            passages.entry(*ino).or_insert(fresh).waiting_since = Some(started);
        }
        drop(passages);
        let deadline = |passages: &FxHashMap<Ino, Passage>, files: &[Ino]| {
            let latest = files
                .iter()
                .filter_map(|ino| passages.get(ino)?.waiting_since)
                .max();
            latest
                .map(|latest| latest + PATIENCE)
                .filter(|it| *it > Instant::now())
        };
        if files.is_empty() {
            return;
        }
        let left = self.visit(&files, true, || {
            deadline(&self.passages.lock(), &files).is_some()
        });
        self.evict(&left)
            .unwrap_or_else(|error| log::warn!("a time that is set may not stay: {error}"));
        files.retain(|ino| !left.contains(&ino.0));
        let mut passages = self.passages.lock();
        while let Some(deadline) = deadline(&passages, &files) {
            self.passed.wait_until(&mut passages, deadline);
        }
    }
}
