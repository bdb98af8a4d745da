//! What is known of files' contents beyond their records.

use std::collections::BTreeSet;

use super::buffer::Buffers;
use crate::error::{Errno, Result};
use crate::meta::{Body, Ino, Inode, Time};

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Phase {
    /// Only what finishes a recovery may change a record.
    #[default]
    Starting,
    Open,
    Stopped,
}

#[derive(Default)]
pub(crate) struct Unsealed {
    pub(super) buffers: Buffers,
    /// Files that got a name while data of theirs was buffered. The next commit takes that too.
    pub(super) renamed: BTreeSet<Ino>,
    /// Files whose `fsync` waits for its turn to seal.
    pub(super) awaited: BTreeSet<Ino>,
    /// Files of a flush that is under way, even if they were truncated since. Another flush must
    /// leave them alone, or each would take what the other has claimed for its own.
    pub(super) in_flush: BTreeSet<Ino>,
    /// The bytes that could be placed when we last looked.
    pub(super) room: u64,
    pub(super) phase: Phase,
    pub(super) freezes: usize,
}

/// A record as buffered writes have changed it.
pub(crate) struct Seen {
    pub size: u64,
    /// The bytes that are not holes, before encoding.
    pub stored_bytes: u64,
    pub modified: Time,
    pub changed: Time,
}

impl Unsealed {
    pub(super) fn check_open(&self) -> Result<()> {
        Ok((self.phase == Phase::Open)
            .then_some(())
            .ok_or(Errno::ROFS)?)
    }

    pub(super) fn has_room(&self, bytes: u64) -> bool {
        self.buffers.cost as u64 + bytes <= self.room
    }

    pub(crate) fn seen(&self, ino: Ino, inode: &Inode) -> Seen {
        let buffer = self.buffers.get(ino);
        let written = buffer.and_then(|buffer| buffer.written);
        let size = buffer.map_or(inode.size, |buffer| buffer.size);
        let buffered = buffer.map_or(0, |it| it.dirty.bytes + it.flushing.bytes) as u64;
        Seen {
            size,
            stored_bytes: match &inode.body {
                Body::File(map) => (map.mapped_bytes + buffered).min(size),
                _ => 0,
            },
            modified: written.unwrap_or(inode.modified),
            changed: written.map_or(inode.changed, |written| written.max(inode.changed)),
        }
    }

    /// The file's record has been given this size.
    pub(crate) fn resize(&mut self, ino: Ino, size: u64) {
        self.buffers.edit(ino, |buffer| {
            buffer.remove(size..u64::MAX);
            buffer.size = size;
        });
    }

    /// The file's record has been given a time, which the writes before it must not move.
    pub(crate) fn keep_time(&mut self, ino: Ino) {
        self.buffers.edit(ino, |buffer| buffer.written = None);
    }

    pub(crate) fn note_renamed(&mut self, ino: Ino) {
        if self.buffers.get(ino).is_some() {
            self.renamed.insert(ino);
        }
    }
}
