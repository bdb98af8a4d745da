//! POSIX calls over records and contents: names, attributes, access lists, open files and orphans.
//! Permissions are checked by the kernel.

mod acl;
mod attributes;
mod damage;
mod directory;
mod files;
mod lifetime;
mod namespace;
mod paths;
mod privileges;
mod references;
mod shelf;
mod snapshot_readers;
mod tree;
mod xattr;

use std::sync::Arc;

use crate::content::{Commits, Content, Linker, Reader, Room, Writer};
use crate::error::{Errno, Error, Result};
use crate::meta::{Body, Ino, Inode, Store, Time, Txn, keys, rollback};
use crate::pool::Pool;
pub(crate) use attributes::{Attributes, Change, NewTime};
pub(crate) use damage::LostRanges;
pub(crate) use directory::{Directories, Listed, NewNode};
use lifetime::Lifetimes;
pub(crate) use namespace::{Rename, RenameMode};
pub(crate) use paths::Paths;
pub(crate) use privileges::{Caller, Capability};
use snapshot_readers::SnapshotReaders;
pub(crate) use tree::Tree;

/// More inodes than can be made between two commits.
const INO_GAP: u64 = 1 << 20;

pub(crate) struct Filesystem {
    pool: Arc<Pool>,
    store: Arc<Store>,
    content: Arc<Content>,
    commits: Arc<Commits>,
    reader: Arc<Reader>,
    writer: Arc<Writer>,
    linker: Arc<Linker>,
    room: Arc<Room>,
    directories: Directories,
    lifetimes: Lifetimes,
    snapshot_readers: SnapshotReaders,
    /// Whether reads update access times, as `relatime` has them do.
    tracks_access: bool,
}

/// What a [`Filesystem`] is handed.
pub(crate) struct Foundation {
    pub pool: Arc<Pool>,
    pub store: Arc<Store>,
    pub content: Arc<Content>,
    pub commits: Arc<Commits>,
    pub reader: Arc<Reader>,
    pub writer: Arc<Writer>,
    pub linker: Arc<Linker>,
    pub room: Arc<Room>,
}

/// A pool that has never been written to has an empty root all the same.
pub(crate) fn inode(txn: &Txn, ino: Ino) -> Result<Inode> {
    if ino == Ino::SNAPSHOTS {
        return shelf::inode(txn);
    }
    match txn.get(&keys::inode(ino))? {
        Some(inode) => Ok(inode),
        None if ino == Ino::ROOT => Ok(empty_root(Time::default())),
        None => Err(Errno::STALE.into()),
    }
}

fn empty_root(now: Time) -> Inode {
    let (uid, gid) = (
        rustix::process::geteuid().as_raw(),
        rustix::process::getegid().as_raw(),
    );
    let body = Body::Directory { parent: Ino::ROOT };
    Inode {
        links: 2,
        ..directory::blank(libc::S_IFDIR | 0o755, uid, gid, body, now)
    }
}

impl Filesystem {
    pub(crate) fn new(below: Foundation, tracks_access: bool) -> Filesystem {
        Filesystem {
            directories: Directories::new(below.pool.clone()),
            lifetimes: Lifetimes::new(&below),
            snapshot_readers: SnapshotReaders::default(),
            pool: below.pool,
            store: below.store,
            content: below.content,
            commits: below.commits,
            reader: below.reader,
            writer: below.writer,
            linker: below.linker,
            room: below.room,
            tracks_access,
        }
    }

    /// Finishes what a crash, a loss or `create` left to do. Call it once the store has begun.
    /// `was_clean` says that no inode number can have been handed out and then forgotten.
    pub(crate) fn start(
        &self,
        was_clean: bool,
        salvage: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if self.store.access.is_locked() {
            // All that waits for the key.
            if !was_clean {
                self.store.write(|txn| txn.put(keys::gap_due(), &()))?;
            }
            return self.store.commit(()).map(|()| self.content.start());
        }
        self.store.write(|txn| {
            let is_gap_due = txn.get(&keys::gap_due())?.is_some();
            if is_gap_due {
                txn.delete(keys::gap_due())?;
            }
            if txn.get(&keys::inode(Ino::ROOT))?.is_none() {
                txn.put(keys::inode(Ino::ROOT), &empty_root(self.now()))?;
                txn.put(keys::last_scrub(), &self.now())?;
            }
            if let Some(next) = txn
                .get(&keys::next_ino())?
                .filter(|_| !was_clean || is_gap_due)
            {
                txn.put(keys::next_ino(), &Ino(next.0 + INO_GAP))?;
            }
            Ok(())
        })?;
        if self.store.is_salvage_due()? {
            salvage()?;
        }
        self.finish_starting()
    }

    /// Changes must be held off until it returns.
    pub(crate) fn finish_starting(&self) -> Result<()> {
        let sweep = || Ok(self.room.sweeper.sweep_some()?.is_some());
        rollback::finish(&self.store, || self.commits.limit_backlog(), sweep).map_err(|error| {
            match error {
                Error::ReadOnly(_) => error,
                _ => Error::ReadOnly(format!("a rollback cannot be finished: {error}")),
            }
        })?;
        self.lifetimes.destroy_orphans()?;
        self.store.commit(()).map(|()| self.content.start())
    }

    /// Refuses further changes, and makes all that were accepted durable.
    pub(crate) fn stop(&self) -> Result<()> {
        self.content.stop();
        self.reader.ahead.expire(std::time::Duration::MAX);
        if self.store.check_begun().is_ok()
            && self.content.is_started()
            && !self.store.access.is_locked()
            && let Err(error) = self.lifetimes.destroy_all_orphans()
        {
            log::warn!("deleted files keep their space until the next mount: {error}");
        }
        let synced = self.commits.sync();
        self.commits
            .commit()
            .and_then(|()| self.store.stop())
            .and(synced)
    }

    fn now(&self) -> Time {
        self.pool.now().into()
    }
}
