//! What the kernel's cache may hold of each file that the filesystem knows nothing of.
//!
//! A store through a map changes a cached page without a word to us. That takes a handle that is
//! open for reading and writing, which the kernel releases only after the last such page.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use fuser::FileHandle;
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::refused::{Fate, MAX_KEPT_BYTES, Refused};
use crate::meta::Ino;

/// Beyond this, all between a file's first and last cached hole counts as cached.
const MAX_HOLES: usize = 4096;

/// What a file was opened for. Its bits are the handle that the kernel gives back.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Handle(u64);

impl Handle {
    const WRITES: u64 = 1;
    const MAPS: u64 = 2;
    const SYNCS: u64 = 4;
    /// That of our own errand, which only has the file's pages written back.
    pub(super) const ERRAND: Handle = Handle(8);

    pub(super) fn for_flags(flags: i32) -> Handle {
        let syncs = Handle::SYNCS * u64::from(flags & libc::O_DSYNC != 0);
        Handle(match flags & libc::O_ACCMODE {
            libc::O_RDONLY => 0,
            libc::O_RDWR => Handle::WRITES | Handle::MAPS | syncs,
            _ => Handle::WRITES | syncs,
        })
    }

    pub(super) fn writes(self) -> bool {
        self.0 & Handle::WRITES != 0
    }

    pub(super) fn maps(self) -> bool {
        self.0 & Handle::MAPS != 0
    }

    fn syncs(self) -> bool {
        self.0 & Handle::SYNCS != 0
    }
}

impl From<FileHandle> for Handle {
    fn from(handle: FileHandle) -> Handle {
        Handle(handle.0)
    }
}

impl From<Handle> for FileHandle {
    fn from(handle: Handle) -> FileHandle {
        FileHandle(handle.0)
    }
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Cached {
    writers: usize,
    mappers: usize,
    synchronous: usize,
    /// Pages that the kernel holds of holes. A hole that it never read cannot be dirty.
    holes: RangeSet<u64>,
    /// Tells a hole that was read again from the same one before.
    hole_reads: u64,
    /// Pages that we could not take. The kernel counts them clean, and never offers them again.
    pub refused: Refused,
    /// The kernel may have cached what is no longer so, such as the `..` of a directory that moved.
    pub is_stale: bool,
}

impl Cached {
    pub(super) fn open(&mut self, handle: Handle) {
        self.count(handle, |count| count + 1);
    }

    pub(super) fn release(&mut self, handle: Handle) {
        self.count(handle, |count| count.saturating_sub(1));
    }

    fn count(&mut self, handle: Handle, change: fn(usize) -> usize) {
        for (counts, count) in [
            (handle.writes(), &mut self.writers),
            (handle.maps(), &mut self.mappers),
            (handle.syncs(), &mut self.synchronous),
        ] {
            *count = if counts { change(*count) } else { *count };
        }
    }

    pub(super) fn has_writer(&self) -> bool {
        self.writers > 0
    }

    pub(super) fn may_be_dirty(&self) -> bool {
        self.mappers > 0
    }

    pub(super) fn is_synchronous(&self) -> bool {
        self.synchronous > 0
    }

    pub(super) fn has_holes(&self) -> bool {
        !self.holes.is_empty()
    }

    pub(super) fn add_hole(&mut self, pages: Range<u64>) {
        self.holes.insert(pages);
        self.hole_reads += 1;
        if self.holes.len() > MAX_HOLES
            && let (Some(first), Some(last)) = (self.holes.first(), self.holes.last())
        {
            self.holes.insert(first.start..last.end);
        }
    }

    /// The range has new contents, of which the filesystem knows.
    pub(super) fn replace(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.holes.remove(range.clone());
            self.refused.remove(range);
        }
    }

    /// The kernel has dropped all its pages.
    pub(super) fn evict(&mut self) {
        (self.holes, self.hole_reads, self.is_stale) = (RangeSet::new(), 0, false);
    }

    /// The ranges that must not be called holes, whatever the filesystem says.
    pub(super) fn unseen_data(&self) -> impl Iterator<Item = Range<u64>> {
        let dirty = self.holes.iter().take_while(|_| self.may_be_dirty());
        dirty.chain(self.refused.ranges()).cloned()
    }
}

/// Has an entry only for the few files of which there is something to say.
#[derive(Default)]
pub(super) struct KernelCache {
    files: Mutex<FxHashMap<Ino, Cached>>,
    is_stopping: AtomicBool,
}

impl KernelCache {
    pub(super) fn look<T: Default>(&self, ino: Ino, look: impl FnOnce(&Cached) -> T) -> T {
        self.files.lock().get(&ino).map(look).unwrap_or_default()
    }

    pub(super) fn edit<T>(&self, ino: Ino, edit: impl FnOnce(&mut Cached) -> T) -> T {
        let mut files = self.files.lock();
        let file = files.entry(ino).or_default();
        let outcome = edit(file);
        if *file == Cached::default() {
            files.remove(&ino);
        }
        outcome
    }

    /// The memory that all files' refused pages take.
    pub(super) fn kept_bytes(&self) -> u64 {
        kept_bytes(&self.files.lock())
    }

    /// From now on nobody will store refused pages, so they are lost at once.
    pub(super) fn keep_no_more(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    /// Keeps pages that the pool refused, or loses them if memory is short. Returns which, if it is
    /// news for this file. One lock covers it all, since many threads come at once.
    pub(super) fn refuse(&self, ino: Ino, offset: u64, data: &[u8]) -> Option<Fate> {
        let (mut files, range) = (self.files.lock(), offset..offset + data.len() as u64);
        let file = files.entry(ino).or_default();
        let (had_none, had_lost) = (
            file.refused.is_empty(),
            file.refused.has_lost(&(0..u64::MAX)),
        );
        // First, so that older copies of the same pages give up their memory.
        file.replace(range.clone());
        let fits = kept_bytes(&files) + data.len() as u64 <= MAX_KEPT_BYTES;
        let refused = &mut files.entry(ino).or_default().refused;
        if fits && !self.is_stopping.load(Ordering::Relaxed) {
            refused.keep(offset, data);
            had_none.then_some(Fate::Kept)
        } else {
            refused.lose(range);
            (!had_lost).then_some(Fate::Lost)
        }
    }

    pub(super) fn files(&self, is_wanted: impl Fn(&Cached) -> bool) -> Vec<Ino> {
        let files = self.files.lock();
        let wanted = files.iter().filter(|(_, file)| is_wanted(file));
        wanted.map(|(ino, _)| *ino).collect()
    }
}

fn kept_bytes(files: &FxHashMap<Ino, Cached>) -> u64 {
    files.values().map(|file| file.refused.kept_bytes()).sum()
}

/// The start of the page that an offset is in.
pub(super) fn page_start(offset: u64) -> u64 {
    offset - offset % page_bytes()
}

pub(super) fn page_bytes() -> u64 {
    rustix::param::page_size() as u64
}
