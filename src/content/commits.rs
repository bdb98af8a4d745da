//! Makes changes durable, in an order that shows a file's new name only with its data.
//!
//! If something else has filled the drives, that data may find no room, and must not hold back
//! the rest. So a file replaces another only once its data is stored, or is little enough for the
//! journal. One that merely got a new name is then committed without.

use std::sync::Arc;
use std::time::Duration;

use super::Content;
use super::claim::Pick;
use crate::disk::afford;
use crate::error::{Error, Result};
use crate::meta::{Ino, Store, Txn};
use crate::space::Ledger;
use crate::sync::{RwLock, RwLockReadGuard};

/// Past this, whoever makes a change commits before going on.
const MAX_BACKLOG_BYTES: usize = 16 << 20;
/// How long each change is delayed in each round of emptying the buffers for a snapshot.
const DRAINING_DELAYS: [Duration; 3] = [
    Duration::from_millis(10),
    Duration::from_millis(40),
    Duration::from_millis(160),
];

pub(crate) struct Commits {
    ledger: Arc<Ledger>,
    store: Arc<Store>,
    content: Arc<Content>,
    /// Shared by renames, and exclusive from when a commit flushes the renamed files until it
    /// has taken its changes.
    renames: RwLock<()>,
}

impl Commits {
    pub(crate) fn new(ledger: Arc<Ledger>, store: Arc<Store>, content: Arc<Content>) -> Commits {
        Commits {
            ledger,
            store,
            content,
            renames: RwLock::default(),
        }
    }

    /// Hold it while a file gets a new name.
    pub(crate) fn turn_to_rename(&self) -> RwLockReadGuard<'_, ()> {
        self.renames.read()
    }

    /// Makes every change to the records durable.
    pub(crate) fn commit(&self) -> Result<()> {
        self.commit_after(|| Ok(()))
    }

    /// The same after one more change, which sees the records as a crash may leave them.
    fn commit_after<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let no_renames = self.renames.write();
        let renamed: Vec<Ino> = self.content.with(|it| it.renamed.iter().copied().collect());
        if self.content.flush(Pick::Files(&renamed)).is_err() {
            self.content.flush_replacing(&[])?;
        }
        self.content.with(|it| {
            it.renamed.clear();
            it.note_replacements_stored(&renamed);
        });
        let outcome = change()?;
        self.store.commit(no_renames).map(|()| outcome)
    }

    /// Makes a change at a moment when the records hold all that was written, and commits it.
    ///
    /// Users' changes must wait while the last buffered data is stored, and full buffers can take
    /// seconds. So writers are first slowed down, until the disks have caught up with them.
    pub(crate) fn commit_with_empty_buffers(
        &self,
        change: impl FnMut(&mut Txn) -> Result<()>,
    ) -> Result<()> {
        let throttle = self.content.throttle();
        for delay in DRAINING_DELAYS {
            throttle.set(delay);
            self.flush_all()?;
            if self.content.is_nearly_flushed() {
                break;
            }
        }
        self.commit_after(|| self.content.change_with_empty_buffers(change))
    }

    /// Call it before files take others' places, if they hold too much for that.
    pub(crate) fn prepare_to_replace(&self, inos: &[Ino]) -> Result<()> {
        self.with_room(|| self.content.flush_replacing(inos))
    }

    /// `fsync`: commits, with this file's data.
    pub(crate) fn sync_file(&self, ino: Ino) -> Result<()> {
        self.with_room(|| self.content.flush_file(ino))?;
        self.commit()
    }

    /// Commits, with all that was written so far. What can be committed is, even if some data
    /// cannot be written.
    pub(crate) fn sync(&self) -> Result<()> {
        let flushed = self.flush_all();
        self.commit().and(flushed)
    }

    /// Gives all that was written so far a place in the records.
    pub(crate) fn flush_all(&self) -> Result<()> {
        self.with_room(|| self.content.flush(Pick::Everything))
    }

    /// Room that was missing may have been freed since the drives were last measured.
    fn with_room(&self, flush: impl Fn() -> Result<()>) -> Result<()> {
        match flush() {
            Err(Error::NoSpace(_)) => {
                self.settle()?;
                self.ledger.measure();
                flush()
            }
            flushed => flushed,
        }
    }

    /// Makes what was done durable, and then frees what it replaced.
    pub(crate) fn settle(&self) -> Result<()> {
        self.commit().and_then(|()| self.store.collect())
    }

    /// Keeps the changes in memory bounded. Call it before making one, holding no lock.
    pub(crate) fn limit_backlog(&self) -> Result<()> {
        if self.store.backlog().bytes > afford(MAX_BACKLOG_BYTES) {
            self.commit()
        } else {
            Ok(())
        }
    }
}
