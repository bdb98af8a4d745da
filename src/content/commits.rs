//! Makes changes durable, in an order that never shows a file's new name before its data.

use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard};

use super::Content;
use super::claim::Pick;
use crate::error::Result;
use crate::meta::{Ino, Store};

/// Past this, whoever makes a change commits before going on.
const MAX_BACKLOG_BYTES: usize = 16 << 20;

pub(crate) struct Commits {
    store: Arc<Store>,
    content: Arc<Content>,
    /// Shared by renames, and exclusive from when a commit flushes the renamed files until it
    /// has taken its changes.
    renames: RwLock<()>,
}

impl Commits {
    pub(crate) fn new(store: Arc<Store>, content: Arc<Content>) -> Commits {
        Commits {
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
        let no_renames = self.renames.write();
        let renamed: Vec<Ino> = self.content.with(|it| it.renamed.iter().copied().collect());
        self.content.flush(Pick::Files(&renamed))?;
        self.content.with(|it| it.renamed.clear());
        self.store.commit(no_renames)
    }

    /// `fsync`: the same, with this file's data.
    pub(crate) fn sync_file(&self, ino: Ino) -> Result<()> {
        self.content.flush_file(ino)?;
        self.commit()
    }

    /// The same, with all that was written so far. What can be committed is, even if some data
    /// cannot be written.
    pub(crate) fn sync(&self) -> Result<()> {
        let flushed = self.content.flush(Pick::Everything);
        self.commit().and(flushed)
    }

    /// Makes what was done durable, and then frees what it replaced.
    pub(crate) fn settle(&self) -> Result<()> {
        self.commit().and_then(|()| self.store.collect())
    }

    /// Keeps the changes in memory bounded. Call it before making one, holding no lock.
    pub(crate) fn limit_backlog(&self) -> Result<()> {
        if self.store.backlog().bytes > MAX_BACKLOG_BYTES {
            self.commit()
        } else {
            Ok(())
        }
    }
}
