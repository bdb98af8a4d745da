//! What `stat` shows, and what `chmod`, `chown`, `truncate` and `utimensat` change.

use super::privileges::{Caller, without_privileges};
use super::{Files, Filesystem, extents, write};
use crate::error::{Errno, Result};
use crate::meta::{Body, Ino, Inode, Time, Txn, keys};

/// An access time is renewed when it is older than this, or than the last change.
const ACCESS_TIME_SLACK_SECONDS: i64 = 24 * 60 * 60;

#[derive(Clone, Debug, Default)]
pub(crate) struct Attributes {
    pub ino: Ino,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// The bytes that are not holes, before encoding.
    pub stored_bytes: u64,
    pub device: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
}

#[derive(Clone, Copy)]
pub(crate) enum NewTime {
    Now,
    At(Time),
}

#[derive(Default)]
pub(crate) struct Change<'a> {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<NewTime>,
    pub modified: Option<NewTime>,
    /// Clears the setuid and setgid bits that this caller may not keep.
    pub drops_privileges_of: Option<&'a dyn Caller>,
}

impl Change<'_> {
    /// A change of nothing stands for one of the owner or the contents.
    fn drops_capabilities(&self) -> bool {
        let is_harmless = self.mode.is_some() || self.accessed.or(self.modified).is_some();
        self.size.is_some() || self.uid.or(self.gid).is_some() || !is_harmless
    }
}

impl Files {
    /// The record as buffered writes have changed it.
    pub(super) fn attributes(&self, ino: Ino, inode: &Inode) -> Attributes {
        let buffer = self.buffers.get(ino);
        let written = buffer.and_then(|buffer| buffer.written);
        let size = buffer.map_or(inode.size, |buffer| buffer.size);
        let buffered = buffer.map_or(0, |it| it.dirty.bytes + it.flushing.bytes) as u64;
        let (size, stored_bytes, device) = match &inode.body {
            Body::File(map) => (size, (map.mapped_bytes + buffered).min(size), 0),
            Body::Directory { .. } => (size + 2, 0, 0),
            Body::Symlink(_) => (size, 0, 0),
            Body::Special { device } => (0, 0, *device),
        };
        Attributes {
            ino,
            mode: inode.mode,
            uid: inode.uid,
            gid: inode.gid,
            links: inode.links,
            size,
            stored_bytes,
            device,
            accessed: inode.accessed,
            modified: written.unwrap_or(inode.modified),
            changed: written.map_or(inode.changed, |written| written.max(inode.changed)),
            born: inode.born,
        }
    }
}

impl Filesystem {
    pub(crate) fn attributes(&self, ino: Ino) -> Result<Attributes> {
        let files = self.files.lock();
        self.store
            .read(|txn| Ok(files.attributes(ino, &self.inode(txn, ino)?)))
    }

    pub(crate) fn set_attributes(&self, ino: Ino, change: &Change) -> Result<Attributes> {
        self.limit_backlog()?;
        if let Some(size) = change.size {
            self.check_writable(&self.files.lock())?;
            self.shed_extents(ino, size..u64::MAX, true)?;
        }
        self.change(|files, txn| {
            let mut inode = self.inode(txn, ino)?;
            let now = self.now();
            let is_directory = matches!(inode.body, Body::Directory { .. });
            if let Some(size) = change.size {
                write::end_of(size, 0)?;
                extents::punch(txn, ino, extents::map_of(&mut inode)?, &(size..u64::MAX))?;
                (inode.size, inode.modified) = (size, now);
            }
            if !is_directory && change.drops_capabilities() {
                self.drop_capabilities(txn, ino, &mut inode)?;
            }
            if let Some(caller) = change.drops_privileges_of {
                inode.mode = without_privileges(&inode, caller);
            }
            if let Some(mode) = change.mode {
                inode.mode = inode.mode & libc::S_IFMT | mode & 0o7777;
                self.fit_acl_to_mode(txn, ino, &mut inode)?;
            }
            let time = |new: NewTime| match new {
                NewTime::Now => now,
                NewTime::At(time) => time,
            };
            inode.uid = change.uid.unwrap_or(inode.uid);
            inode.gid = change.gid.unwrap_or(inode.gid);
            inode.accessed = change.accessed.map_or(inode.accessed, time);
            inode.modified = change.modified.map_or(inode.modified, time);
            inode.changed = now;
            txn.put(keys::inode(ino), &inode);
            files.buffers.edit(ino, |buffer| {
                if let Some(size) = change.size {
                    buffer.remove(size..u64::MAX);
                    buffer.size = size;
                }
                buffer
                    .written
                    .take_if(|_| change.size.is_some() || change.modified.is_some());
            });
            Ok(files.attributes(ino, &inode))
        })
    }

    pub(crate) fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.note_access(ino);
        match self.store.read(|txn| self.inode(txn, ino))?.body {
            Body::Symlink(target) => Ok(target),
            _ => Err(Errno::INVAL.into()),
        }
    }

    pub(super) fn is_access_due(&self, seen: &Attributes) -> bool {
        let is_old = || {
            self.now().seconds.saturating_sub(seen.accessed.seconds) >= ACCESS_TIME_SLACK_SECONDS
        };
        self.tracks_access && (seen.accessed <= seen.modified.max(seen.changed) || is_old())
    }

    /// The new time is kept with the next commit, but does not cause one.
    pub(super) fn note_access(&self, ino: Ino) {
        if !self.tracks_access {
            return;
        }
        let files = self.files.lock();
        self.store.write_lazily(|txn: &mut Txn| {
            let inode = self.inode(txn, ino)?;
            if !files.is_stopped && self.is_access_due(&files.attributes(ino, &inode)) {
                txn.put(
                    keys::inode(ino),
                    &Inode {
                        accessed: self.now(),
                        ..inode
                    },
                );
            }
            Ok(())
        });
    }
}
