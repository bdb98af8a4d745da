//! sled, with its panics contained. This is the only file that names it.

use std::cell::Cell;
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::RwLock;

use crate::disk::afford;
use crate::error::{Errno, Error, Result};
use crate::text;

const CACHE_BYTES: usize = 12 << 20;
const LOCK_ATTEMPTS: usize = 50;

pub(super) type Stored = sled::IVec;

thread_local! {
    static IS_IN_SLED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread is sled's, and so only a reason to rebuild the index.
pub(crate) fn panic_is_contained() -> bool {
    let is_sleds_own = |name: &str| name.starts_with("sled") || name == "log flusher";
    IS_IN_SLED.get() || std::thread::current().name().is_some_and(is_sleds_own)
}

/// sled panics on some damaged files.
fn contain<T>(folder: &Path, call: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    IS_IN_SLED.set(true);
    let outcome = catch_unwind(AssertUnwindSafe(call));
    IS_IN_SLED.set(false);
    let problem = match outcome {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "it is damaged".to_owned(),
    };
    Err(Error::Failed(format!(
        "the index in {} failed ({problem}); nothing is lost, but check that its drive is sound and has room",
        text::path(folder)
    )))
}

pub(super) struct Database {
    /// `None` once it is closed.
    database: RwLock<Option<sled::Db>>,
    pub folder: PathBuf,
    is_broken: AtomicBool,
    has_changed: AtomicBool,
}

impl Database {
    pub(super) fn open(folder: &Path) -> Result<Database> {
        // Its own thread would sync twice a second, even when nothing has changed.
        let config = sled::Config::new()
            .path(folder)
            .cache_capacity(afford(CACHE_BYTES) as u64)
            .flush_every_ms(None);
        let database = contain(folder, || {
            // The lock of a database that was just closed can linger.
            for _ in 0..LOCK_ATTEMPTS {
                match config.open() {
                    Err(error) if error.to_string().contains("could not acquire lock") => {
                        std::thread::sleep(Duration::from_millis(20));
                    }
                    other => return other,
                }
            }
            config.open()
        })?;
        Ok(Database {
            database: RwLock::new(Some(database)),
            folder: folder.to_owned(),
            is_broken: AtomicBool::new(false),
            has_changed: AtomicBool::new(false),
        })
    }

    fn call<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        let database = self.database.read();
        let database = database.as_ref().ok_or(Errno::SHUTDOWN)?;
        contain(&self.folder, || call(database)).inspect_err(|_| self.condemn())
    }

    pub(super) fn condemn(&self) {
        self.is_broken.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_broken(&self) -> bool {
        self.is_broken.load(Ordering::Relaxed)
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Stored>> {
        self.call(|database| database.get(key))
    }

    /// The first key from `start` on, and its value.
    pub(super) fn seek(&self, start: &[u8]) -> Result<Option<(Stored, Stored)>> {
        self.call(|database| database.range(start..).next().transpose())
    }

    /// The last key before `end`.
    pub(super) fn key_before(&self, end: &[u8]) -> Result<Option<Stored>> {
        self.call(|database| database.range(..end).keys().next_back().transpose())
    }

    pub(super) fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let set = |database: &sled::Db| match value {
            Some(value) => database.insert(key, value),
            None => database.remove(key),
        };
        self.call(set)
            .map(|_| self.has_changed.store(true, Ordering::Relaxed))
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        let database = self.database.read();
        database
            .as_ref()
            .and_then(|it| it.size_on_disk().ok())
            .unwrap_or(0)
    }

    /// Touches the drive only if something has changed.
    pub(super) fn flush(&self) -> Result<()> {
        if !self.has_changed.swap(false, Ordering::Relaxed) {
            return Ok(());
        }
        self.call(|database| database.flush())?;
        // sled's flush stops short of the drive's cache. A torn index is only built anew.
        let _ = File::open(self.folder.join("db")).and_then(|file| file.sync_data());
        Ok(())
    }

    pub(super) fn close(&self) {
        let database = self.database.write().take();
        let _ = contain(&self.folder, || {
            drop(database);
            Ok(())
        });
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.close();
    }
}
