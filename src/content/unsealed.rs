//! What is known of files' contents beyond their records.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::buffer::Buffers;
use super::preallocation::Preallocations;
use crate::error::{Errno, Result};
use crate::meta::{Body, Ino, Inode, Time};
use crate::space::Promise;

const MAX_REPLACING_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// Only what finishes a recovery may change a record.
    Starting,
    Open,
    Stopped,
}

pub(crate) struct Unsealed {
    pub(super) buffers: Buffers,
    /// Files that got a name while data of theirs was buffered. The next commit takes that too.
    pub(super) renamed: BTreeSet<Ino>,
    /// Files whose `fsync` waits for its turn to seal.
    pub(super) awaited: BTreeSet<Ino>,
    /// What each flush under way has claimed of a file, in order, even if it was truncated since.
    /// Another must leave that alone, or each would take what the other has claimed for its own.
    pub(super) in_flush: BTreeMap<Ino, Vec<Range<u64>>>,
    /// Those of `renamed` that took another file's place, which no commit may pass.
    pub(super) replacing: BTreeSet<Ino>,
    replacing_bytes: usize,
    /// Files whose last flush failed, and the latest reason.
    pub(super) stuck: BTreeSet<Ino>,
    pub(super) obstacle: String,
    pub(super) preallocations: Preallocations,
    /// Room for the buffers and the preallocations.
    pub(super) promise: Promise,
    pub(super) phase: Phase,
    /// While there are any, no record changes.
    pub(super) freezes: usize,
    /// While there are any, only the daemon's own changes are made, such as flushes.
    pub(super) pauses: usize,
}

/// A record as buffered writes have changed it.
pub(crate) struct Seen {
    pub size: u64,
    /// The bytes that are not holes, or are preallocated, before encoding.
    pub stored_bytes: u64,
    pub modified: Time,
    pub changed: Time,
}

impl Unsealed {
    pub(super) fn new(promise: Promise) -> Unsealed {
        Unsealed {
            buffers: Buffers::default(),
            renamed: BTreeSet::new(),
            awaited: BTreeSet::new(),
            in_flush: BTreeMap::new(),
            replacing: BTreeSet::new(),
            replacing_bytes: 0,
            stuck: BTreeSet::new(),
            obstacle: String::new(),
            preallocations: Preallocations::default(),
            promise,
            phase: Phase::Starting,
            freezes: 0,
            pauses: 0,
        }
    }

    pub(super) fn check_open(&self) -> Result<()> {
        Ok((self.phase == Phase::Open)
            .then_some(())
            .ok_or(Errno::ROFS)?)
    }

    pub(super) fn settle_promise(&mut self) {
        self.promise
            .settle(self.buffers.cost as u64 + self.preallocations.cost());
    }

    pub(super) fn waiting(&mut self) -> Option<(Vec<Ino>, String)> {
        self.stuck.retain(|ino| self.buffers.get(*ino).is_some());
        (!self.stuck.is_empty())
            .then(|| (self.stuck.iter().copied().collect(), self.obstacle.clone()))
    }

    pub(crate) fn seen(&self, ino: Ino, inode: &Inode) -> Seen {
        let buffer = self.buffers.get(ino);
        let written = buffer.and_then(|buffer| buffer.written);
        let size = buffer.map_or(inode.size, |buffer| buffer.size);
        let buffered = buffer.map_or(0, |it| it.dirty.bytes + it.flushing.bytes) as u64;
        Seen {
            size,
            stored_bytes: match &inode.body {
                Body::File(map) => {
                    (map.mapped_bytes + buffered).min(size) + self.preallocations.bytes_of(ino)
                }
                _ => 0,
            },
            modified: written.unwrap_or(inode.modified),
            changed: written.map_or(inode.changed, |written| written.max(inode.changed)),
        }
    }

    /// The file's record has been given this size.
    pub(crate) fn resize(&mut self, ino: Ino, size: u64) {
        self.preallocations.remove(ino, size..u64::MAX);
        self.buffers.edit(ino, |buffer| {
            buffer.remove(size..u64::MAX);
            buffer.size = size;
        });
    }

    /// The file's record has been given a time, which the writes before it must not move.
    pub(crate) fn keep_time(&mut self, ino: Ino) {
        self.buffers.edit(ino, |buffer| buffer.written = None);
    }

    fn buffered_bytes(&self, ino: Ino) -> usize {
        self.buffers.get(ino).map_or(0, |buffer| buffer.cost())
    }

    /// Whether the journal could take these files' data too, should the drives be filled.
    pub(crate) fn may_replace(&self, inos: &[Ino]) -> bool {
        let bytes: usize = inos.iter().map(|ino| self.buffered_bytes(*ino)).sum();
        bytes == 0 || self.replacing_bytes + bytes <= MAX_REPLACING_BYTES
    }

    pub(crate) fn note_renamed(&mut self, ino: Ino, replaces: bool) {
        if self.buffers.get(ino).is_some() {
            self.renamed.insert(ino);
            if replaces && self.replacing.insert(ino) {
                self.replacing_bytes += self.buffered_bytes(ino);
            }
        }
    }

    /// What these files held when they were renamed is in the records.
    pub(super) fn note_replacements_stored(&mut self, inos: &[Ino]) {
        self.replacing
            .retain(|ino| inos.binary_search(ino).is_err());
        self.replacing_bytes = self
            .replacing
            .iter()
            .map(|ino| self.buffered_bytes(*ino))
            .sum();
    }
}
