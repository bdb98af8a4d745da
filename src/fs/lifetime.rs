//! Opening and closing, and the end of inodes that have no name left.
//!
//! An orphan is destroyed when nobody holds it any more, or else at the next start.

use super::read::Stream;
use super::{Filesystem, extents, xattr};
use crate::error::{Error, Result};
use crate::meta::{Body, Ino, Txn, keys};

#[derive(Default)]
pub(super) struct OpenFile {
    handles: usize,
    pub stream: Stream,
}

impl Filesystem {
    pub(crate) fn open(&self, ino: Ino, for_writing: bool) -> Result<()> {
        let mut files = self.files.lock();
        if for_writing {
            self.check_writable(&files)?;
        }
        let is_partial =
            self.store.loss().is_some() || (self.store.has_begun() && !self.is_started());
        self.store.read(|txn| match self.inode(txn, ino)?.body {
            // Extents that were lost must not pass for holes.
            Body::File(map)
                if is_partial
                    && super::audit::mapped_bytes(txn, ino, &map)? != map.mapped_bytes =>
            {
                Err(Error::DataLost(format!(
                    "records of inode {} are lost",
                    ino.0
                )))
            }
            _ => Ok(()),
        })?;
        files.open.entry(ino).or_default().handles += 1;
        files.references.add(ino);
        Ok(())
    }

    pub(crate) fn release(&self, ino: Ino) {
        let mut files = self.files.lock();
        let Some(file) = files.open.get_mut(&ino) else {
            return;
        };
        file.handles -= 1;
        if file.handles == 0 {
            files.open.remove(&ino);
        }
        drop(files);
        self.forget(ino, 1);
    }

    /// Keeps the inode, even without a name, until it is forgotten as often.
    pub(crate) fn remember(&self, ino: Ino) {
        self.files.lock().references.add(ino);
    }

    /// Returns whether nobody holds the inode now.
    pub(crate) fn forget(&self, ino: Ino, count: u64) -> bool {
        let mut files = self.files.lock();
        let is_free = files.references.remove(ino, count);
        if is_free && files.orphans.remove(&ino) {
            drop(files);
            if let Err(error) = self.destroy(ino) {
                log::warn!("a deleted file keeps its space until the next mount: {error}");
            }
        }
        is_free
    }

    pub(super) fn destroy_orphans(&self) -> Result<()> {
        self.store
            .walk(|ino| keys::orphan(Ino(ino)), 0)
            .try_for_each(|it| self.destroy(Ino(it?.0)))
    }

    fn destroy(&self, ino: Ino) -> Result<()> {
        let is_nameless =
            |txn: &Txn| Ok(txn.get(&keys::inode(ino))?.filter(|inode| inode.links == 0));
        if self.store.read(is_nameless)?.is_some() {
            self.shed_extents(ino, 0..u64::MAX, true)?;
        }
        let mut files = self.files.lock();
        self.store.write(|txn| {
            if let Some(mut inode) = is_nameless(txn)? {
                if let Body::File(map) = &mut inode.body {
                    extents::punch(txn, ino, map, &(0..u64::MAX))?;
                }
                for name in xattr::names(txn, ino, &inode)? {
                    txn.delete(keys::attribute(ino, &name));
                }
                txn.delete(keys::inode(ino));
                files.buffers.edit(ino, |buffer| buffer.remove(0..u64::MAX));
            }
            txn.delete(keys::orphan(ino));
            Ok(())
        })?;
        drop(files);
        self.limit_backlog()
    }
}
