//! The filesystem together with the kernel's cache of it, which is what users take for their files.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use fuser::{INodeNo, Notifier};
use parking_lot::RwLock;
use rangemap::RangeSet;

use super::cache::{Cached, Handle, KernelCache, page_bytes, page_start};
use super::refused::{Fate, Refused};
use crate::content::{Allocation, Seek};
use crate::disk::Lane;
use crate::error::{Errno, Error, Result, fail};
use crate::fs::{Attributes, Caller, Capability, Change, Filesystem};
use crate::meta::Ino;
use crate::text;

/// The most that Linux moves in one call, which even a 32-bit caller can be told.
const MAX_COPY_BYTES: u64 = 0x7fff_f000;

pub(super) struct Served {
    pub fs: Arc<Filesystem>,
    pub cache: KernelCache,
    pub notifier: OnceLock<Notifier>,
    /// Whether the pool is mounted with `sync`.
    pub is_synchronous: bool,
    /// Shared by changes to contents, and exclusive while refused pages are stored, which are older.
    pub changing: RwLock<()>,
}

impl Served {
    /// Without a range of pages this waits for nothing.
    fn expire_attributes(&self, ino: Ino) {
        let _ = self
            .notifier
            .get()
            .map(|it| it.inval_inode(INodeNo(ino.0), -1, 0));
    }

    /// Counts the pages that may be dirty, since `tar` takes a file with no blocks for one hole.
    pub(super) fn with_cache(&self, mut seen: Attributes) -> Attributes {
        let bytes = |file: &Cached| file.unseen_data().map(|it| it.end - it.start).sum::<u64>();
        if seen.stored_bytes < seen.size {
            seen.stored_bytes = seen
                .size
                .min(seen.stored_bytes + self.cache.look(seen.ino, bytes));
        }
        seen
    }

    /// Returns whether the kernel may keep the pages that it has.
    pub(super) fn open(&self, ino: Ino, handle: Handle) -> Result<bool> {
        self.fs.open(ino, handle.writes())?;
        self.note_handle(ino, handle, Cached::open);
        Ok(self.take_freshness(ino))
    }

    /// Whether what the kernel has cached is true. If not, the caller has it dropped.
    pub(super) fn take_freshness(&self, ino: Ino) -> bool {
        !self
            .cache
            .edit(ino, |file| std::mem::take(&mut file.is_stale))
    }

    /// If a directory has come to this name, its cached listing has the old `..`.
    pub(super) fn note_moved(&self, parent: Ino, name: &[u8]) {
        if let Ok(seen) = self.fs.lookup(parent, name)
            && seen.mode & libc::S_IFMT == libc::S_IFDIR
        {
            self.note_stale(seen.ino);
        }
    }

    /// Has the next open drop what the kernel has cached.
    pub(super) fn note_stale(&self, ino: Ino) {
        self.cache.edit(ino, |it| it.is_stale = true);
    }

    pub(super) fn release(&self, ino: Ino, handle: Handle) {
        self.note_handle(ino, handle, Cached::release);
        self.fs.release(ino);
    }

    fn note_handle(&self, ino: Ino, handle: Handle, note: fn(&mut Cached, Handle)) {
        let changes_blocks = self.cache.edit(ino, |file| {
            note(file, handle);
            handle.maps() && file.has_holes()
        });
        if changes_blocks {
            self.expire_attributes(ino);
        }
    }

    pub(super) fn forget(&self, ino: Ino, count: u64) {
        // Taken first, so that a hole which the next holder reads is not forgotten with these.
        let before = self.cache.look(ino, |file| Some(file.clone()));
        if self.fs.forget(ino, count)
            && let Some(before) = before
            && !before.has_writer()
        {
            self.cache
                .edit(ino, |file| (*file == before).then(|| file.evict()));
        }
    }

    fn check_not_lost(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        if self.cache.look(ino, |file| file.refused.has_lost(&range)) {
            fail!(
                "pages that were written to inode {0} through a map could not be stored; \
                 write them again, or delete the file (`find MOUNTPOINT -inum {0}` names it)",
                ino.0
            );
        }
        Ok(())
    }

    /// The files that lack pages which were written to them, unless they are deleted.
    fn lacking_pages(&self) -> Vec<Ino> {
        let mut files = self.cache.files(|file| !file.refused.is_empty());
        files.retain(|ino| match self.fs.attributes(*ino) {
            Err(Error::Posix(Errno::STALE)) => {
                self.cache.edit(*ino, |it| it.refused = Refused::default());
                false
            }
            seen => !matches!(seen, Ok(Attributes { links: 0, .. })),
        });
        files.sort_unstable();
        files
    }

    /// Fails while any file lacks pages that were written to it.
    pub(super) fn check_nothing_refused(&self) -> Result<()> {
        let Some(&ino) = self.lacking_pages().first() else {
            return Ok(());
        };
        self.check_not_lost(ino, 0..u64::MAX)?;
        fail!(
            "pages that were written to inode {0} through a map wait in memory; \
             make room in the pool (`find MOUNTPOINT -inum {0}` names the file)",
            ino.0
        )
    }

    /// For a daemon that is stopping. Fails if that loses pages, and the log names each file.
    pub(super) fn give_up_refused(&self) -> Result<()> {
        self.store_all_kept();
        self.cache.keep_no_more();
        let files = self.lacking_pages();
        let Some(first) = files.first() else {
            return Ok(());
        };
        for ino in &files {
            log::error!(
                "pages that were written to inode {} through a map are lost",
                ino.0
            );
        }
        fail!(
            "pages that were written through a map to {} are lost, and the next mount has the older \
             bytes; the first is inode {1} (`find MOUNTPOINT -inum {1}` will name it)",
            text::count(files.len(), "file"),
            first.0
        )
    }

    fn store_kept(&self, ino: Ino) -> Result<()> {
        let kept = || self.cache.look(ino, |file| file.refused.kept(0..u64::MAX));
        if kept().is_empty() {
            return Ok(());
        }
        let _alone = self.changing.write();
        for (offset, bytes) in kept() {
            self.fs.write_back(ino, offset, bytes.to_vec())?;
            self.cache.edit(ino, |file| {
                file.refused.remove(offset..offset + bytes.len() as u64)
            });
        }
        Ok(())
    }

    /// [`Served::check_nothing_refused`] tells what is left.
    pub(super) fn store_all_kept(&self) {
        for ino in self.cache.files(|file| !file.refused.is_empty()) {
            let _ = self.store_kept(ino);
        }
    }

    pub(super) fn read(&self, read: Read, lane: Lane) -> Result<Bytes> {
        let Read { ino, offset, .. } = read;
        let range = offset..offset + read.length as u64;
        self.check_not_lost(ino, range.clone())?;
        // Taken first: a page is dropped only after the filesystem has it.
        let kept = self.cache.look(ino, |file| file.refused.kept(range));
        let mut bytes = self.fs.read_on(lane, ino, offset, read.length)?;
        if !kept.is_empty() {
            let mut patched = bytes.to_vec();
            for (at, page) in kept {
                patched
                    .iter_mut()
                    .skip((at - offset) as usize)
                    .zip(page)
                    .for_each(|(old, new)| *old = new);
            }
            bytes = patched.into();
        }
        let pages = bytes
            .chunks(page_bytes() as usize)
            .take_while(|_| read.fills_cache);
        let blank: RangeSet<u64> = (offset..)
            .step_by(page_bytes() as usize)
            .zip(pages)
            .filter(|(_, page)| is_blank(page))
            .map(|(at, _)| at..at + page_bytes())
            .collect();
        // Zeros that are stored are data already.
        let has_hole = |pages: &Range<u64>| {
            let end = pages.end.min(offset + bytes.len() as u64);
            !self.fs.is_data(ino, pages.start..end).unwrap_or(false)
        };
        self.note_holes(ino, blank.into_iter().filter(has_hole));
        Ok(bytes)
    }

    fn note_holes(&self, ino: Ino, holes: impl IntoIterator<Item = Range<u64>>) {
        for pages in holes {
            if self.cache.edit(ino, |file| {
                file.add_hole(pages);
                file.may_be_dirty()
            }) {
                self.expire_attributes(ino);
            }
        }
    }

    /// While a file may have dirty pages, each page is data or a hole as a whole.
    pub(super) fn seek(&self, ino: Ino, offset: u64, what: Seek) -> Result<u64> {
        // Read first: a page leaves this set only after the filesystem has it.
        let (may_be_dirty, unseen): (bool, RangeSet<u64>) = self.cache.look(ino, |file| {
            (file.may_be_dirty(), file.unseen_data().collect())
        });
        if !may_be_dirty && unseen.is_empty() {
            return self.fs.seek(ino, offset, what);
        }
        let size = self.fs.attributes(ino)?.size;
        let next_data = |from: u64| -> Result<Option<u64>> {
            let stored = match self.fs.seek(ino, page_start(from), Seek::Data) {
                Err(Error::Posix(Errno::NXIO)) => None,
                found => Some(page_start(found?)),
            };
            let cached = unseen.overlapping(from..size).next().map(|it| it.start);
            Ok(stored
                .into_iter()
                .chain(cached)
                .min()
                .map(|at| at.max(from)))
        };
        if offset >= size {
            return Err(Errno::NXIO.into());
        }
        if what == Seek::Data {
            return Ok(next_data(offset)?.ok_or(Errno::NXIO)?);
        }
        let mut at = offset;
        while at < size && next_data(at)? == Some(at) {
            let stored = self.fs.seek(ino, at, Seek::Hole)?.max(at + 1);
            at = unseen
                .get(&at)
                .map_or(stored, |it| stored.max(it.end))
                .next_multiple_of(page_bytes());
        }
        Ok(at.min(size))
    }

    fn drop_privileges(&self, ino: Ino, caller: &dyn Caller) -> Result<()> {
        if self.fs.drop_privileges(ino, caller)? {
            self.expire_attributes(ino);
        }
        Ok(())
    }

    /// `unprivileged` is the caller, unless it may keep setuid bits. The kernel follows a
    /// synchronous write with an fsync.
    pub(super) fn write(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        unprivileged: Option<&dyn Caller>,
    ) -> Result<()> {
        unprivileged.map_or(Ok(()), |caller| self.drop_privileges(ino, caller))?;
        let _changing = self.changing.read();
        self.fs.write(ino, offset, data.to_vec())?;
        self.cache
            .edit(ino, |file| file.replace(offset..offset + data.len() as u64));
        Ok(())
    }

    /// Takes pages that were written through a map, or else keeps them, or remembers that they are lost.
    pub(super) fn write_back(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let (_changing, range) = (self.changing.read(), offset..offset + data.len() as u64);
        let taken = self.fs.write_back(ino, offset, data.to_vec());
        let Some(error) = taken.as_ref().err().filter(|_| !range.is_empty()) else {
            self.cache.edit(ino, |file| file.replace(range));
            return taken;
        };
        if let Some(fate) = self.cache.refuse(ino, offset, data) {
            let fate = match fate {
                Fate::Kept => "wait in memory",
                Fate::Lost => "are lost",
            };
            log::error!(
                "pages that were written to inode {} through a map {fate}: {error}",
                ino.0
            );
        }
        taken
    }

    pub(super) fn sync_file(&self, ino: Ino) -> Result<()> {
        let stored = self.store_kept(ino);
        self.fs.sync_file(ino).and(stored)?;
        self.check_not_lost(ino, 0..u64::MAX)
    }

    /// Follows a change that the kernel would not follow with an fsync.
    pub(super) fn changed<T>(&self, ino: Ino, outcome: Result<T>) -> Result<T> {
        let is_synchronous = self.is_synchronous || self.cache.look(ino, Cached::is_synchronous);
        let outcome = outcome.and_then(|value| match is_synchronous {
            true => self.fs.sync_file(ino).map(|()| value),
            false => Ok(value),
        });
        // The kernel takes a call that failed to have changed nothing.
        if outcome
            .as_ref()
            .is_err_and(|error| !matches!(error, Error::Posix(_)))
        {
            self.expire_attributes(ino);
        }
        outcome
    }

    pub(super) fn set_attributes(&self, ino: Ino, change: &Change) -> Result<Attributes> {
        let _changing = change.size.map(|_| self.changing.read());
        let set = self.fs.set_attributes(ino, change).inspect(|_| {
            if let Some(size) = change.size {
                self.cache.edit(ino, |file| file.replace(size..u64::MAX));
            }
        });
        self.changed(ino, set).map(|seen| self.with_cache(seen))
    }

    /// The kernel asks to change nothing for `chown(-1, -1)`, with no check of the caller, and also
    /// before a write to a privileged file. The write itself then drops what it must.
    pub(super) fn set_no_attribute(&self, ino: Ino, caller: &dyn Caller) -> Result<Attributes> {
        let may_be_write = self.cache.look(ino, Cached::has_writer);
        let seen = self.fs.attributes(ino)?;
        let is_owner = caller.uid() == Some(seen.uid) || caller.has(Capability::ActAsOwner);
        let drops = is_owner && !(may_be_write && caller.has(Capability::KeepSetId));
        if !is_owner && self.fs.has_privileges_to_drop(ino, caller)? {
            return may_be_write
                .then(|| self.with_cache(seen))
                .ok_or(Errno::PERM.into());
        }
        let change = Change {
            drops_privileges_of: drops.then_some(caller),
            ..Change::default()
        };
        self.set_attributes(ino, &change)
    }

    pub(super) fn allocate(
        &self,
        ino: Ino,
        offset: u64,
        length: u64,
        how: Allocation,
        caller: &dyn Caller,
    ) -> Result<()> {
        self.drop_privileges(ino, caller)?;
        let _changing = self.changing.read();
        let allocated = self.fs.allocate(ino, offset, length, how);
        if allocated.is_ok() && how.zeroes {
            self.cache
                .edit(ino, |file| file.replace(offset..offset + length));
            // The kernel keeps a page that a hole covers in part, and it may have no data left.
            let edges = [offset, offset + length]
                .into_iter()
                .filter(|at| page_start(*at) != *at);
            self.note_holes(ino, edges.map(page_start).map(|at| at..at + page_bytes()));
        }
        self.changed(ino, allocated)
    }

    /// The kernel has written back both ranges, and drops its pages of the second afterwards.
    pub(super) fn copy(
        &self,
        from: (Ino, u64),
        to: (Ino, u64),
        length: u64,
        caller: &dyn Caller,
    ) -> Result<u64> {
        let length = length.min(MAX_COPY_BYTES);
        self.check_not_lost(from.0, from.1..from.1 + length)?;
        self.store_kept(from.0)?;
        self.drop_privileges(to.0, caller)?;
        let _changing = self.changing.read();
        let copied = self.fs.copy(from, to, length);
        if let Ok(bytes) = copied {
            self.cache
                .edit(to.0, |file| file.replace(to.1..to.1 + bytes));
        }
        self.changed(to.0, copied)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Read {
    pub ino: Ino,
    pub offset: u64,
    pub length: usize,
    /// False for direct I/O.
    pub fills_cache: bool,
}

fn is_blank(page: &[u8]) -> bool {
    page.chunks(64)
        .all(|part| part.iter().fold(0, |any, byte| any | byte) == 0)
}
