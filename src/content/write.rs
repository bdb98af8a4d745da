//! Changing a file's contents: writing, allocating and punching holes. A write is accepted only
//! when there is memory to hold it and room to place it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::buffer::{PIECE_OVERHEAD_BYTES, Piece};
use super::preallocation::cost_of;
use super::room::{IsDeleting, PAUSE};
use super::{Commits, Content, Repacker, Room, claim, extents, inode};
use crate::error::{Errno, Result};
use crate::meta::{Body, Ino, Inode, Txn, keys};
use crate::pool::Pool;

const MAX_FILE_BYTES: u64 = 1 << 60;
const EXTENTS_PER_STEP: usize = 16_384;
/// Writers look whether they are outrunning compaction each time they have written this much.
const WASTE_CHECK_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Allocation {
    /// The range reads as zeros afterwards.
    pub zeroes: bool,
    pub keeps_size: bool,
    /// Room is set aside for writing the holes of the range. Otherwise it is given up.
    pub needs_room: bool,
}

/// What a call does to a file's record before it changes the contents.
pub(crate) type Prepare = fn(&mut Txn, Ino, &mut Inode) -> Result<()>;

#[derive(Clone, Copy)]
pub(crate) enum Origin {
    /// A call, which moves the file's times.
    Call(Prepare),
    /// Earlier stores through a map.
    Map,
}

/// Why a write was not taken at once.
enum Obstacle {
    NoRoom(u64),
    NoMemory,
    /// The file has replaced another, and must stay little until that is stored.
    Replacing,
}

pub(crate) fn end_of(offset: u64, length: u64) -> Result<u64> {
    Ok(offset
        .checked_add(length)
        .filter(|end| *end <= MAX_FILE_BYTES)
        .ok_or(Errno::FBIG)?)
}

pub(crate) struct Writer {
    pool: Arc<Pool>,
    content: Arc<Content>,
    commits: Arc<Commits>,
    repacker: Arc<Repacker>,
    room: Arc<Room>,
    /// Wraps around.
    written_bytes: AtomicU64,
}

impl Writer {
    pub(crate) fn new(
        pool: Arc<Pool>,
        content: Arc<Content>,
        commits: Arc<Commits>,
        repacker: Arc<Repacker>,
        room: Arc<Room>,
    ) -> Writer {
        Writer {
            pool,
            content,
            commits,
            repacker,
            room,
            written_bytes: AtomicU64::new(0),
        }
    }

    /// Accepts all of `data` or none. Its space is reserved, so flushing it will not run out.
    pub(crate) fn write(
        &self,
        ino: Ino,
        offset: u64,
        data: Vec<u8>,
        origin: Origin,
        is_deleting: IsDeleting,
    ) -> Result<()> {
        let (bytes, capacity) = (data.len() as u64, self.content.sealer.capacity()?);
        let (end, budget) = (end_of(offset, bytes)?, claim::budget(capacity));
        if data.is_empty() {
            return Ok(());
        }
        self.keep_pace_with_compaction(bytes)?;
        if self
            .content
            .with(|it| it.preallocations.lacking(ino, &(offset..end)))
            < bytes
        {
            self.room.restore_margins(is_deleting);
        }
        let piece = Piece::from(data);
        loop {
            let obstacle = self.content.change(|unsealed, txn| {
                // Once accepted data has found no room, what was set aside is not there either.
                let lacking = if unsealed.waiting().is_some() {
                    bytes
                } else {
                    unsealed.preallocations.lacking(ino, &(offset..end))
                };
                let needed = lacking + PIECE_OVERHEAD_BYTES as u64;
                if unsealed.replacing.contains(&ino) {
                    return Ok(Some(Obstacle::Replacing));
                } else if lacking > 0 && !unsealed.promise.try_grow(needed) {
                    return Ok(Some(Obstacle::NoRoom(needed)));
                } else if unsealed.buffers.cost >= budget {
                    return Ok(Some(Obstacle::NoMemory));
                }
                txn.check_present(ino)?;
                let mut inode = inode(txn, ino)?;
                extents::map_of(&mut inode)?;
                let mut written = None;
                if let Origin::Call(prepare) = origin {
                    prepare(txn, ino, &mut inode)?;
                    written = Some(self.pool.now().into());
                }
                let (uptime, mut is_full) = (self.pool.uptime(), false);
                unsealed.preallocations.remove(ino, offset..end);
                unsealed.buffers.last_write = uptime;
                unsealed.buffers.edit(ino, |buffer| {
                    if buffer.dirty.is_empty() {
                        buffer.since = uptime;
                    }
                    buffer.dirty.insert(offset, piece.clone());
                    buffer.size = buffer.size.max(inode.size).max(end);
                    buffer.written = written.or(buffer.written);
                    is_full = buffer.dirty.bytes >= capacity;
                });
                if is_full || unsealed.is_crowded(capacity) {
                    self.content.wake_timer();
                    if !unsealed.in_flush.is_empty() {
                        let _ = self.content.call_for_help.try_send(());
                    }
                }
                Ok(None)
            })?;
            match obstacle {
                None => return Ok(()),
                Some(Obstacle::NoRoom(needed)) => self.room.find(needed, is_deleting)?,
                Some(Obstacle::Replacing) => self.commits.prepare_to_replace(&[])?,
                Some(Obstacle::NoMemory) if self.content.help_to_seal()? => {
                    self.commits.limit_backlog()?
                }
                Some(Obstacle::NoMemory) => self.content.await_flush(budget, PAUSE),
            }
        }
    }

    fn keep_pace_with_compaction(&self, bytes: u64) -> Result<()> {
        let before = self
            .written_bytes
            .fetch_add(bytes.min(WASTE_CHECK_BYTES), Ordering::Relaxed);
        let is_due = before % WASTE_CHECK_BYTES + bytes >= WASTE_CHECK_BYTES;
        if is_due && self.content.can_change() && self.repacker.limit_dead_bytes()? {
            self.commits.settle()?;
        }
        Ok(())
    }

    /// Gives the file the times of a write.
    pub(crate) fn touch(&self, ino: Ino) -> Result<()> {
        self.content.change(|unsealed, txn| {
            let now = self.pool.now().into();
            if unsealed.buffers.get(ino).is_some() {
                unsealed
                    .buffers
                    .edit(ino, |buffer| buffer.written = Some(now));
            } else {
                let mut inode = inode(txn, ino)?;
                (inode.modified, inode.changed) = (now, now);
                txn.put(keys::inode(ino), &inode)?;
            }
            Ok(())
        })
    }

    /// Unmaps the end of a range step by step, until what is left suits one transaction. With
    /// `shrinks` the file gets shorter each time, so a crash leaves it cut and not full of holes.
    pub(crate) fn shed_extents(&self, ino: Ino, range: Range<u64>, shrinks: bool) -> Result<()> {
        while let Some(has_preserved) = self.content.maintain(|unsealed, txn| {
            let mut inode = inode(txn, ino)?;
            let Body::File(map) = &mut inode.body else {
                return Ok(None);
            };
            let Some(cut) = extents::last_part(txn, ino, map, &range, EXTENTS_PER_STEP)? else {
                return Ok(None);
            };
            extents::punch(txn, ino, map, &(cut..range.end))?;
            inode.size = if shrinks { cut } else { inode.size };
            txn.put(keys::inode(ino), &inode)?;
            if shrinks {
                unsealed.resize(ino, cut);
            }
            Ok(Some(txn.has_preserved()))
        })? {
            self.commits.limit_backlog()?;
            if has_preserved {
                self.room.admit_versions()?;
            }
        }
        Ok(())
    }

    /// Sets room aside for the holes of a range, for all of them or none.
    fn preallocate(&self, ino: Ino, range: Range<u64>, is_deleting: IsDeleting) -> Result<()> {
        let holes = self.content.holes(ino, range)?;
        while let Some(needed) = self.content.change(|unsealed, _| {
            let needed = cost_of(
                holes
                    .iter()
                    .map(|hole| unsealed.preallocations.lacking(ino, hole))
                    .sum(),
            );
            if !unsealed.promise.try_grow(needed) {
                return Ok(Some(needed));
            }
            holes
                .iter()
                .for_each(|hole| unsealed.preallocations.insert(ino, hole.clone()));
            Ok(None)
        })? {
            self.room.find(needed, is_deleting)?;
        }
        Ok(())
    }

    /// `fallocate`. Nothing is written.
    pub(crate) fn allocate(
        &self,
        ino: Ino,
        offset: u64,
        length: u64,
        how: Allocation,
        is_deleting: IsDeleting,
    ) -> Result<()> {
        let range = offset..end_of(offset, length)?;
        if how.needs_room {
            self.preallocate(ino, range.clone(), is_deleting)?;
        }
        if how.zeroes {
            self.content.check_writable()?;
            self.shed_extents(ino, range.clone(), false)?;
        }
        self.content.change(|unsealed, txn| {
            let mut inode = inode(txn, ino)?;
            let size = unsealed.seen(ino, &inode).size;
            let map = extents::map_of(&mut inode)?;
            if how.zeroes {
                extents::punch(txn, ino, map, &range)?;
            }
            // As far as the call reaches, the size no longer depends on buffered data.
            let size = if how.keeps_size {
                size
            } else {
                size.max(range.end)
            };
            inode.size = inode.size.max(range.end.min(size));
            inode.changed = self.pool.now().into();
            inode.modified = inode.changed;
            txn.put(keys::inode(ino), &inode)?;
            unsealed.buffers.edit(ino, |buffer| {
                (buffer.size, buffer.written) = (size, None);
                if how.zeroes {
                    buffer.remove(range.clone());
                }
            });
            if !how.needs_room {
                unsealed.preallocations.remove(ino, range.clone());
            }
            Ok(())
        })?;
        if how.zeroes && how.needs_room {
            // The data that was there has gone either way, and its room may not be free yet.
            let _ = self.preallocate(ino, range, is_deleting);
        }
        Ok(())
    }
}
