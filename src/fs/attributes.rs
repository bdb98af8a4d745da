//! What `stat` shows, and what `chmod`, `chown`, `truncate` and `utimensat` change.

use super::privileges::{Caller, SET_ID_BITS, without_privileges};
use super::{Capability, Filesystem, xattr};
use crate::content::{Unsealed, end_of, extents};
use crate::error::{Errno, Result};
use crate::meta::{Body, Ino, Inode, Time, keys};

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

impl Attributes {
    pub(super) fn of(unsealed: &Unsealed, ino: Ino, inode: &Inode) -> Attributes {
        let seen = unsealed.seen(ino, inode);
        let (size, device) = match &inode.body {
            Body::Directory { .. } => (seen.size + 2, 0),
            Body::Special { device } => (0, *device),
            _ => (seen.size, 0),
        };
        Attributes {
            ino,
            mode: inode.mode,
            uid: inode.uid,
            gid: inode.gid,
            links: inode.links,
            size,
            stored_bytes: seen.stored_bytes,
            device,
            accessed: inode.accessed,
            modified: seen.modified,
            changed: seen.changed,
            born: inode.born,
        }
    }
}

impl Filesystem {
    pub(crate) fn attributes(&self, ino: Ino) -> Result<Attributes> {
        self.content
            .look(|unsealed, txn| Ok(Attributes::of(unsealed, ino, &super::inode(txn, ino)?)))
    }

    pub(crate) fn set_attributes(&self, ino: Ino, change: &Change) -> Result<Attributes> {
        self.make_room_for_versions(|_| Ok(ino))?;
        if let Some(size) = change.size {
            self.content.check_writable()?;
            self.writer.shed_extents(ino, size..u64::MAX, true)?;
        }
        self.content.change(|unsealed, txn| {
            txn.check_present(ino)?;
            let mut inode = super::inode(txn, ino)?;
            let now = self.now();
            let is_directory = matches!(inode.body, Body::Directory { .. });
            if let Some(size) = change.size {
                end_of(size, 0)?;
                extents::punch(txn, ino, extents::map_of(&mut inode)?, &(size..u64::MAX))?;
                (inode.size, inode.modified) = (size, now);
            }
            if !is_directory && change.drops_capabilities() {
                xattr::drop_capabilities(txn, ino, &mut inode)?;
            }
            if let Some(caller) = change.drops_privileges_of {
                inode.mode = without_privileges(&inode, caller);
            }
            if let Some(mode) = change.mode {
                inode.mode = inode.mode & libc::S_IFMT | mode & 0o7777;
                xattr::fit_acl_to_mode(txn, ino, &mut inode)?;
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
            txn.put(keys::inode(ino), &inode)?;
            if let Some(size) = change.size {
                unsealed.resize(ino, size);
            }
            if change.size.is_some() || change.modified.is_some() {
                unsealed.keep_time(ino);
            }
            Ok(Attributes::of(unsealed, ino, &inode))
        })
    }

    /// Whether a change of owner by this caller would change the mode.
    pub(crate) fn has_privileges_to_drop(&self, ino: Ino, caller: &dyn Caller) -> Result<bool> {
        let inode = self.store.read(|txn| super::inode(txn, ino))?;
        Ok(without_privileges(&inode, caller) != inode.mode)
    }

    /// Call it before a caller changes a file's contents. Returns whether the mode has changed.
    pub(crate) fn drop_privileges(&self, ino: Ino, caller: &dyn Caller) -> Result<bool> {
        let mode = self.store.read(|txn| super::inode(txn, ino))?.mode;
        if mode & SET_ID_BITS == 0 {
            return Ok(false);
        }
        self.content.change(|_, txn| {
            let mut inode = super::inode(txn, ino)?;
            let before = inode.clone();
            xattr::drop_capabilities(txn, ino, &mut inode)?;
            if !caller.has(Capability::KeepSetId) {
                inode.mode = without_privileges(&inode, caller);
            }
            if inode != before {
                inode.changed = self.now();
                txn.put(keys::inode(ino), &inode)?;
            }
            Ok(inode.mode != mode)
        })
    }

    pub(crate) fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.note_access(ino);
        match self.store.read(|txn| super::inode(txn, ino))?.body {
            Body::Symlink(target) => Ok(target),
            _ => Err(Errno::INVAL.into()),
        }
    }

    pub(super) fn is_access_due(&self, accessed: Time, last_change: Time) -> bool {
        let is_old =
            || self.now().seconds.saturating_sub(accessed.seconds) >= ACCESS_TIME_SLACK_SECONDS;
        self.tracks_access && (accessed <= last_change || is_old())
    }

    /// The new time is kept with the next commit, but does not cause one. No snapshot keeps the old
    /// one, or reading would fill the pool.
    pub(super) fn note_access(&self, ino: Ino) {
        if !self.tracks_access {
            return;
        }
        self.content.change_lazily(|unsealed, txn| {
            txn.check_present(ino)?;
            txn.amend_snapshots();
            let mut inode = super::inode(txn, ino)?;
            let seen = unsealed.seen(ino, &inode);
            if self.is_access_due(inode.accessed, seen.modified.max(seen.changed)) {
                inode.accessed = self.now();
                txn.put(keys::inode(ino), &inode)?;
            }
            Ok(())
        });
    }
}
