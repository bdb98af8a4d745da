//! Changing a file's contents: writing, allocating, punching holes and copying.

use std::ops::Range;

use super::buffer::Piece;
use super::read::Run;
use super::{Filesystem, extents};
use crate::error::{Errno, Result};
use crate::meta::{Body, Ino, keys};

const MAX_FILE_BYTES: u64 = 1 << 60;
const EXTENTS_PER_STEP: usize = 16_384;
const COPY_STEP_BYTES: u64 = 1 << 20;
/// One call copies no more data than this, so that the caller can be interrupted.
const MAX_COPY_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Allocation {
    /// The range reads as zeros afterwards.
    pub zeroes: bool,
    pub keeps_size: bool,
    /// Fails now if the range could not be written now.
    pub needs_room: bool,
}

pub(super) fn end_of(offset: u64, length: u64) -> Result<u64> {
    Ok(offset
        .checked_add(length)
        .filter(|end| *end <= MAX_FILE_BYTES)
        .ok_or(Errno::FBIG)?)
}

impl Filesystem {
    /// Accepts all of `data` or none. Its space is reserved, so flushing it will not run out.
    pub(crate) fn write(&self, ino: Ino, offset: u64, data: Vec<u8>) -> Result<()> {
        self.accept(ino, offset, data, true)
    }

    /// The same for bytes that were written earlier, through a map. It leaves the times alone.
    pub(crate) fn write_back(&self, ino: Ino, offset: u64, data: Vec<u8>) -> Result<()> {
        self.accept(ino, offset, data, false)
    }

    /// Gives the file the times of a write.
    pub(crate) fn touch(&self, ino: Ino) -> Result<()> {
        self.change(|files, txn| {
            let now = self.now();
            if files.buffers.get(ino).is_some() {
                files.buffers.edit(ino, |buffer| buffer.written = Some(now));
            } else {
                let mut inode = self.inode(txn, ino)?;
                (inode.modified, inode.changed) = (now, now);
                txn.put(keys::inode(ino), &inode);
            }
            Ok(())
        })
    }

    fn accept(&self, ino: Ino, offset: u64, data: Vec<u8>, is_new: bool) -> Result<()> {
        let end = end_of(offset, data.len() as u64)?;
        if data.is_empty() {
            return Ok(());
        }
        let mut files = self.reserve(data.len() as u64)?;
        self.check_writable(&files)?;
        let size = self.store.write(|txn| {
            let mut inode = self.inode(txn, ino)?;
            extents::map_of(&mut inode)?;
            let before = inode.attribute_bytes;
            if is_new {
                self.drop_capabilities(txn, ino, &mut inode)?;
            }
            if inode.attribute_bytes != before {
                txn.put(keys::inode(ino), &inode);
            }
            Ok(inode.size)
        })?;
        let (now, uptime) = (self.now(), self.store.pool().host.uptime());
        let (capacity, mut is_full) = (self.store.stripes.capacity()?, false);
        files.buffers.last_write = uptime;
        files.buffers.edit(ino, |buffer| {
            if buffer.dirty.is_empty() {
                buffer.since = uptime;
            }
            buffer.dirty.insert(offset, Piece::from(data));
            buffer.size = buffer.size.max(size).max(end);
            buffer.written = is_new.then_some(now).or(buffer.written);
            is_full = buffer.dirty.bytes >= capacity;
        });
        if is_full || files.is_crowded(capacity) {
            let _ = self.wake.try_send(());
        }
        Ok(())
    }

    /// Unmaps the end of a range step by step, until what is left suits one transaction. With
    /// `shrinks` the file gets shorter each time, so a crash leaves it cut and not full of holes.
    pub(super) fn shed_extents(&self, ino: Ino, range: Range<u64>, shrinks: bool) -> Result<()> {
        loop {
            let mut files = self.files.lock();
            let is_done = self.store.write(|txn| {
                let mut inode = self.inode(txn, ino)?;
                let Body::File(map) = &mut inode.body else {
                    return Ok(true);
                };
                let Some(cut) = extents::last_part(txn, ino, map, &range, EXTENTS_PER_STEP)? else {
                    return Ok(true);
                };
                extents::punch(txn, ino, map, &(cut..range.end))?;
                inode.size = if shrinks { cut } else { inode.size };
                txn.put(keys::inode(ino), &inode);
                files.buffers.edit(ino, |buffer| {
                    if shrinks {
                        buffer.remove(cut..u64::MAX);
                        buffer.size = cut;
                    }
                });
                Ok(false)
            })?;
            drop(files);
            if is_done {
                return Ok(());
            }
            self.limit_backlog()?;
        }
    }

    /// `fallocate`. Nothing is written and nothing set aside, since every write takes new space.
    pub(crate) fn allocate(
        &self,
        ino: Ino,
        offset: u64,
        length: u64,
        how: Allocation,
    ) -> Result<()> {
        let range = offset..end_of(offset, length)?;
        self.limit_backlog()?;
        if how.zeroes {
            self.check_writable(&self.files.lock())?;
            self.shed_extents(ino, range.clone(), false)?;
        }
        if how.needs_room {
            let stored = self.attributes(ino)?.stored_bytes;
            drop(self.reserve(length.saturating_sub(stored))?);
        }
        self.change(|files, txn| {
            let mut inode = self.inode(txn, ino)?;
            let size = files.attributes(ino, &inode).size;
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
            inode.changed = self.now();
            inode.modified = inode.changed;
            txn.put(keys::inode(ino), &inode);
            files.buffers.edit(ino, |buffer| {
                (buffer.size, buffer.written) = (size, None);
                if how.zeroes {
                    buffer.remove(range);
                }
            });
            Ok(())
        })
    }

    /// `copy_file_range`. Holes stay holes. Returns how many bytes it copied, which may be few: it
    /// stops where the source ends, even if that is sooner than when it began.
    pub(crate) fn copy(&self, from: (Ino, u64), to: (Ino, u64), length: u64) -> Result<u64> {
        let step = |done: u64| -> Result<(u64, u64)> {
            let (at, left) = (from.1 + done, length - done);
            match self.run_at(from.0, at, left, COPY_STEP_BYTES)? {
                Run::End => Ok((0, 0)),
                Run::Hole(bytes) => {
                    let hole = Allocation {
                        zeroes: true,
                        keeps_size: false,
                        needs_room: false,
                    };
                    self.allocate(to.0, to.1 + done, bytes, hole)
                        .map(|()| (bytes, 0))
                }
                Run::Data(bytes) => {
                    let bytes = self.read(from.0, at, bytes as usize)?;
                    let read = bytes.len() as u64;
                    self.write(to.0, to.1 + done, bytes.to_vec())
                        .map(|()| (read, read))
                }
            }
        };
        let (mut done, mut moved) = (0, 0);
        while done < length && moved < MAX_COPY_BYTES {
            match step(done) {
                Err(error) if done == 0 => return Err(error),
                Err(_) | Ok((0, _)) => break,
                Ok((covered, copied)) => (done, moved) = (done + covered, moved + copied),
            }
        }
        Ok(done)
    }
}
