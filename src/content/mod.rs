//! The contents of files: extents, write buffers, and the one way from bytes to a stripe and back,
//! for users and jobs alike.
//!
//! Written data waits in buffers, which reads see through. It enters the records only once it is
//! durable, so a commit may happen at any moment and never names a byte that a crash can take.
//!
//! Locks are taken in this order: that of [`Room`], that of [`Commits`], that of [`Repacker`] or
//! [`Sweeper`], the two turns to seal, that of [`Content`], and then the store's.

mod ahead;
mod barriers;
mod buffer;
mod claim;
mod commits;
mod compress;
pub(crate) mod extents;
mod flush;
mod frames;
mod holes;
mod load;
mod pack;
mod packing;
mod preallocation;
mod read;
mod reflink;
mod relocation;
mod repack;
mod room;
mod sealer;
mod source;
mod stream;
mod sweeper;
mod timer;
mod unsealed;
mod walk;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crossbeam_channel::{Receiver, Sender};

use crate::error::{Errno, Error, Result};
use crate::meta::{Ino, Inode, Store, Txn, Urgency, keys};
use crate::pool::Pool;
use crate::space::{Ledger, Promise};
use crate::sync::{Condvar, Mutex};
pub(crate) use commits::Commits;
pub(crate) use frames::Frames;
pub(crate) use holes::{Run, Seek};
pub(crate) use read::Reader;
pub(crate) use reflink::Linker;
pub(crate) use repack::{Compaction, MIN_DEAD_BYTES, Repacker, Victims};
pub(crate) use room::{Room, held_by_snapshots};
pub(crate) use sealer::Sealer;
pub(crate) use sweeper::Sweeper;
pub(crate) use timer::Timer;
use unsealed::Phase;
pub(crate) use unsealed::Unsealed;
pub(crate) use write::{Allocation, Origin, Writer, end_of};

pub(crate) struct Content {
    pool: Arc<Pool>,
    ledger: Arc<Ledger>,
    store: Arc<Store>,
    sealer: Arc<Sealer>,
    unsealed: Mutex<Unsealed>,
    /// Signalled when a flush, a freeze or a pause has ended.
    changed: Condvar,
    /// The delay of the [throttle](barriers::Throttle), or 0.
    delay_millis: AtomicU64,
    wake: Sender<()>,
    /// Signalled when the timer has something to do before its next turn.
    pub woken: Receiver<()>,
    call_for_help: Sender<()>,
    /// Signalled when a stripe is full while another is being sealed.
    pub help_wanted: Receiver<()>,
}

pub(crate) fn inode(txn: &Txn, ino: Ino) -> Result<Inode> {
    Ok(txn.get(&keys::inode(ino))?.ok_or(Errno::STALE)?)
}

impl Content {
    pub(crate) fn new(
        pool: Arc<Pool>,
        ledger: Arc<Ledger>,
        store: Arc<Store>,
        sealer: Arc<Sealer>,
    ) -> Content {
        let (wake, woken) = crossbeam_channel::bounded(1);
        let (call_for_help, help_wanted) = crossbeam_channel::bounded(1);
        Content {
            unsealed: Mutex::new(Unsealed::new(Promise::new(ledger.clone()))),
            pool,
            ledger,
            store,
            sealer,
            changed: Condvar::new(),
            delay_millis: AtomicU64::new(0),
            wake,
            woken,
            call_for_help,
            help_wanted,
        }
    }

    /// Sees the records and the buffers as they are at one moment.
    pub(crate) fn look<T>(&self, mut look: impl FnMut(&Unsealed, &Txn) -> Result<T>) -> Result<T> {
        self.store
            .read_with(&self.unsealed, |unsealed, txn| look(unsealed, txn))
    }

    /// Runs one user's change. It touches the buffers only when nothing can fail any more.
    pub(crate) fn change<T>(
        &self,
        mut change: impl FnMut(&mut Unsealed, &mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.store.check_writable()?;
        self.obey_throttle();
        self.transact(
            |it| it.freezes + it.pauses > 0,
            |unsealed, txn| unsealed.check_open().and_then(|()| change(unsealed, txn)),
        )
    }

    /// The same for a change of our own, which may be made when users' may not.
    pub(crate) fn maintain<T>(
        &self,
        change: impl FnMut(&mut Unsealed, &mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.transact(|it| it.freezes > 0, change)
    }

    fn transact<T>(
        &self,
        must_wait: fn(&Unsealed) -> bool,
        mut change: impl FnMut(&mut Unsealed, &mut Txn) -> Result<T>,
    ) -> Result<T> {
        loop {
            let outcome =
                self.store
                    .write_with(&self.unsealed, Urgency::Commit, |unsealed, txn| {
                        let outcome = (!must_wait(unsealed)).then(|| change(unsealed, txn));
                        unsealed.settle_promise();
                        outcome.transpose()
                    })?;
            match outcome {
                Some(outcome) => return Ok(outcome),
                None => self
                    .changed
                    .wait_while(&mut self.unsealed.lock(), |it| must_wait(it)),
            }
        }
    }

    /// The same for a change that may be lost, and is kept with the next commit without causing one.
    pub(crate) fn change_lazily(&self, mut change: impl FnMut(&Unsealed, &mut Txn) -> Result<()>) {
        let _ = self
            .store
            .write_with(&self.unsealed, Urgency::None, |unsealed, txn| {
                let is_allowed = unsealed.phase == Phase::Open && unsealed.freezes == 0;
                if is_allowed {
                    change(unsealed, txn)
                } else {
                    Ok(())
                }
            });
    }

    pub(crate) fn start(&self) {
        self.unsealed.lock().phase = Phase::Open;
    }

    /// Holds off every change until the next [`Content::start`].
    pub(crate) fn suspend(&self) {
        self.unsealed.lock().phase = Phase::Starting;
    }

    /// Refuses users' changes for good.
    pub(crate) fn stop(&self) {
        let phase = &mut self.unsealed.lock().phase;
        if *phase == Phase::Open {
            *phase = Phase::Stopped;
        }
    }

    pub(crate) fn is_started(&self) -> bool {
        self.unsealed.lock().phase != Phase::Starting
    }

    /// Whether users may change files.
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.store.check_writable()?;
        self.unsealed.lock().check_open()
    }

    /// Whether jobs and timers may change records. They may with more disks gone than users may.
    pub(crate) fn check_changeable(&self) -> Result<()> {
        self.store.check_begun()?;
        match (self.pool.has_majority(), self.is_started()) {
            (true, true) => Ok(()),
            (true, false) if crate::meta::rollback::is_pending(&self.store) => Ok(()),
            (true, false) => Err(Error::ReadOnly(
                "it is still starting; try again".to_owned(),
            )),
            (false, _) => self.pool.check_writable(),
        }
    }

    pub(crate) fn can_change(&self) -> bool {
        self.check_changeable().is_ok()
    }

    /// The files whose data could not be stored, and why not.
    pub(crate) fn waiting(&self) -> Option<(Vec<Ino>, String)> {
        self.unsealed.lock().waiting()
    }

    fn wake_timer(&self) {
        let _ = self.wake.try_send(());
    }

    /// For the other parts of this folder.
    fn with<T>(&self, edit: impl FnOnce(&mut Unsealed) -> T) -> T {
        edit(&mut self.unsealed.lock())
    }
}
