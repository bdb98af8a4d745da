//! POSIX semantics over records and stripes. Permissions are checked by the kernel.
//!
//! Written data waits in buffers, which reads see through. It enters the records only once it is
//! durable, so a commit may happen at any moment and never names a byte that a crash can take.
//!
//! Locks are taken in this order: `renames`, `repacking`, `sealing`, `helping`, `files`, then the
//! store's.

mod acl;
mod attributes;
mod audit;
mod buffer;
mod claim;
mod directory;
mod extents;
mod flush;
mod lifetime;
mod namespace;
mod packing;
mod privileges;
mod read;
mod references;
mod repack;
mod space;
mod timer;
mod tree;
mod write;
mod xattr;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex, RwLock};

use crate::error::{Errno, Error, Result};
use crate::meta::{Body, Ino, Inode, Store, Time, Txn, keys};
use crate::stripe::Readahead;
pub(crate) use attributes::{Attributes, Change, NewTime};
pub(crate) use directory::Listed;
pub(crate) use namespace::{NewNode, RenameMode};
pub(crate) use privileges::{Caller, Capability};
pub(crate) use read::Seek;
pub(crate) use repack::{Compaction, MIN_DEAD_BYTES, Victims};
pub(crate) use tree::LostRanges;
pub(crate) use write::Allocation;

pub(crate) const MAX_NAME_BYTES: usize = 255;
/// Past this, whoever makes a change commits before going on.
const MAX_BACKLOG_BYTES: usize = 16 << 20;
/// More inodes than can be made between two commits.
const INO_GAP: u64 = 1 << 20;

pub(crate) struct Filesystem {
    pub store: Store,
    /// Whether reads update access times, as `relatime` has them do.
    tracks_access: bool,
    /// Until [`Filesystem::start`] has succeeded, nothing else may change a record.
    is_started: AtomicBool,
    files: Mutex<Files>,
    /// Shared by renames, and exclusive from when a commit flushes the renamed files until it
    /// has taken its changes.
    renames: RwLock<()>,
    /// Held while a stripe is encoded and written, which bounds the memory that takes.
    sealing: Mutex<()>,
    /// The same for a second stripe, of other files.
    helping: Mutex<()>,
    /// Signalled when a flush has ended.
    drained: Condvar,
    repacking: Mutex<()>,
    readahead: Readahead,
    /// Counts what was written, and wraps around.
    reserved_bytes: AtomicU64,
    is_commit_wanted: AtomicBool,
    wake: Sender<()>,
    /// Signalled when [`Filesystem::tend`] has something to do before its next turn.
    pub woken: Receiver<()>,
}

/// What is known of files beyond their records.
#[derive(Default)]
struct Files {
    buffers: buffer::Buffers,
    /// Files that got a name while data of theirs was buffered. The next commit takes that too.
    renamed: BTreeSet<Ino>,
    /// Files whose `fsync` waits for its turn to seal.
    awaited: BTreeSet<Ino>,
    /// Files of a flush that is under way, even if they were truncated since. Another flush must
    /// leave them alone, or each would take what the other has claimed for its own.
    in_flush: BTreeSet<Ino>,
    open: HashMap<Ino, lifetime::OpenFile>,
    references: references::References,
    /// Inodes with no name left, which the kernel may still be using.
    orphans: BTreeSet<Ino>,
    /// The bytes that could be placed when we last looked.
    room: u64,
    is_stopped: bool,
}

impl Filesystem {
    pub(crate) fn new(store: Store, tracks_access: bool) -> Filesystem {
        let (wake, woken) = crossbeam_channel::bounded(1);
        Filesystem {
            store,
            tracks_access,
            is_started: AtomicBool::new(false),
            files: Mutex::default(),
            renames: RwLock::default(),
            sealing: Mutex::default(),
            helping: Mutex::default(),
            drained: Condvar::new(),
            repacking: Mutex::default(),
            readahead: Readahead::default(),
            reserved_bytes: AtomicU64::new(0),
            is_commit_wanted: AtomicBool::new(false),
            wake,
            woken,
        }
    }

    /// Finishes what a crash, a loss or `create` left to do. Call it once the store has begun.
    /// `was_clean` says that no inode number can have been handed out and then forgotten.
    pub(crate) fn start(&self, was_clean: bool) -> Result<()> {
        let is_salvage_due = self.store.write(|txn| {
            if txn.get(&keys::inode(Ino::ROOT))?.is_none() {
                txn.put(keys::inode(Ino::ROOT), &self.empty_root());
                txn.put(keys::last_scrub(), &self.now());
            }
            if let Some(next) = txn.get(&keys::next_ino())?.filter(|_| !was_clean) {
                txn.put(keys::next_ino(), &Ino(next.0 + INO_GAP));
            }
            Ok(txn.get(&keys::salvage_due())?.is_some())
        })?;
        if is_salvage_due {
            self.salvage()?;
        }
        self.destroy_orphans()?;
        self.refresh_room();
        self.store
            .commit(())
            .map(|()| self.is_started.store(true, Ordering::Release))
    }

    pub(crate) fn is_started(&self) -> bool {
        self.is_started.load(Ordering::Acquire)
    }

    /// Holds off every change until the next [`Filesystem::start`].
    pub(crate) fn suspend(&self) {
        let _files = self.files.lock();
        self.is_started.store(false, Ordering::Release);
    }

    /// Whether jobs and timers may change records. They may with more disks gone than users may.
    pub(crate) fn check_changeable(&self) -> Result<()> {
        self.store.check_begun()?;
        match (self.store.pool().has_majority(), self.is_started()) {
            (true, true) => Ok(()),
            (true, false) => Err(Error::ReadOnly(
                "it is still starting; try again".to_owned(),
            )),
            (false, _) => self.store.pool().check_writable(),
        }
    }

    pub(crate) fn can_change(&self) -> bool {
        self.check_changeable().is_ok()
    }

    /// Refuses further changes, and makes all that were accepted durable.
    pub(crate) fn stop(&self) -> Result<()> {
        self.files.lock().is_stopped = true;
        self.readahead.expire(std::time::Duration::MAX);
        if self.store.check_begun().is_ok()
            && let Err(error) = self.destroy_orphans()
        {
            log::warn!("deleted files keep their space until the next mount: {error}");
        }
        // What can be committed is, even if some data cannot be written.
        let flushed = self.flush(claim::Pick::Everything);
        self.commit().and_then(|()| self.store.stop()).and(flushed)
    }

    /// Returns once every stripe that was being written has its record. Stripes after that
    /// follow the pool's present code and members.
    pub(crate) fn await_stripes(&self) {
        drop((
            self.repacking.lock(),
            self.sealing.lock(),
            self.helping.lock(),
        ));
    }

    pub(crate) fn now(&self) -> Time {
        self.store.pool().host.now().into()
    }

    fn empty_root(&self) -> Inode {
        let (uid, gid) = (
            rustix::process::geteuid().as_raw(),
            rustix::process::getegid().as_raw(),
        );
        let body = Body::Directory { parent: Ino::ROOT };
        Inode {
            links: 2,
            ..namespace::blank(libc::S_IFDIR | 0o755, uid, gid, body, self.now())
        }
    }

    fn inode(&self, txn: &Txn, ino: Ino) -> Result<Inode> {
        match txn.get(&keys::inode(ino))? {
            Some(inode) => Ok(inode),
            None if ino == Ino::ROOT => Ok(self.empty_root()),
            None => Err(Errno::STALE.into()),
        }
    }

    fn check_writable(&self, files: &Files) -> Result<()> {
        self.store.check_writable()?;
        if files.is_stopped || !self.is_started() {
            return Err(Errno::ROFS.into());
        }
        Ok(())
    }

    /// Runs one user's change. `change` touches `Files` only when nothing can fail any more.
    fn change<T>(&self, change: impl FnOnce(&mut Files, &mut Txn) -> Result<T>) -> Result<T> {
        let files = &mut *self.files.lock();
        self.check_writable(files)?;
        self.store.write(|txn| change(files, txn))
    }

    /// Keeps the changes in memory bounded. Call it before making one, holding no lock.
    fn limit_backlog(&self) -> Result<()> {
        if self.store.backlog().bytes > MAX_BACKLOG_BYTES {
            self.commit()
        } else {
            Ok(())
        }
    }
}
