//! The calls on an open file.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use super::{Filesystem, inode, xattr};
use crate::content::{Allocation, Origin, Run, Seek, extents};
use crate::disk::Lane;
use crate::error::{Error, Result};
use crate::meta::{Body, Ino, Inode, SnapshotId, Txn, history, keys};
use crate::space::Capacity;

const COPY_STEP_BYTES: u64 = 1 << 20;
/// One call copies no more data than this, so that the caller can be interrupted.
const MAX_COPY_BYTES: u64 = 256 << 20;
/// A pool with less room than this takes no new names or attributes either.
const RECORD_ROOM_BYTES: u64 = 4096;

fn before_write(txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Result<()> {
    let before = inode.attribute_bytes;
    xattr::drop_capabilities(txn, ino, inode)?;
    if inode.attribute_bytes != before {
        txn.put(keys::inode(ino), inode)?;
    }
    Ok(())
}

impl Filesystem {
    pub(crate) fn open(&self, ino: Ino, for_writing: bool) -> Result<()> {
        if for_writing {
            self.content.check_writable()?;
        }
        let is_partial = self.store.loss().is_some()
            || (!self.content.is_started() && self.store.is_salvage_due()?);
        // Held first, so that a file which is found is not destroyed meanwhile.
        self.lifetimes.open(ino);
        self.note_opened(ino);
        let is_salvaged = |txn: &Txn| {
            let snapshot = txn.snapshot_of(ino).and_then(|id| txn.catalog().get(id));
            snapshot.is_some_and(|it| it.is_salvaged)
        };
        let found = self.store.read(|txn| match inode(txn, ino)?.body {
            _ if for_writing => txn.check_present(ino),
            // Extents that were lost must not pass for holes.
            Body::File(map)
                if (is_partial || is_salvaged(txn))
                    && extents::mapped_bytes(txn, ino, &map)? != map.mapped_bytes =>
            {
                Err(Error::DataLost(format!(
                    "records of inode {} are lost",
                    ino.0
                )))
            }
            _ => Ok(()),
        });
        found.inspect_err(|_| self.release(ino))
    }

    pub(crate) fn release(&self, ino: Ino) {
        self.note_closed(ino);
        self.lifetimes.release(ino);
    }

    /// All that opening a directory takes. Opening a file includes it.
    pub(crate) fn note_opened(&self, ino: Ino) {
        self.snapshot_readers.open(ino, self.pool.uptime());
    }

    pub(crate) fn note_closed(&self, ino: Ino) {
        self.snapshot_readers.close(ino, self.pool.uptime());
    }

    /// Those that have a file or directory open.
    pub(crate) fn snapshots_open_now(&self) -> BTreeSet<SnapshotId> {
        self.snapshot_readers.open_now()
    }

    /// The same, with those that had one a few seconds ago.
    pub(crate) fn snapshots_open_lately(&self) -> BTreeSet<SnapshotId> {
        self.snapshot_readers.open_lately(self.pool.uptime())
    }

    /// Keeps the inode, even without a name, until it is forgotten as often.
    pub(crate) fn remember(&self, ino: Ino) {
        self.lifetimes.remember(ino);
    }

    /// Returns whether nobody holds the inode now.
    pub(crate) fn forget(&self, ino: Ino, count: u64) -> bool {
        self.lifetimes.forget(ino, count)
    }

    /// Returns less than `length` only at the end of the file.
    pub(crate) fn read(&self, ino: Ino, offset: u64, length: usize) -> Result<Bytes> {
        self.read_on(Lane::Read, ino, offset, length)
    }

    pub(crate) fn read_on(
        &self,
        lane: Lane,
        ino: Ino,
        offset: u64,
        length: usize,
    ) -> Result<Bytes> {
        let read = self.reader.read(lane, ino, offset, length)?;
        if self.is_access_due(read.accessed, read.last_change) {
            self.note_access(ino);
        }
        Ok(read.bytes)
    }

    /// Accepts all of `data` or none. Its space is reserved, so flushing it will not run out.
    pub(crate) fn write(&self, ino: Ino, offset: u64, data: Vec<u8>) -> Result<()> {
        self.writer
            .write(ino, offset, data, Origin::Call(before_write), &|| {
                self.lifetimes.is_deleting()
            })
    }

    /// The same for bytes that were written earlier, through a map. It leaves the times alone.
    pub(crate) fn write_back(&self, ino: Ino, offset: u64, data: Vec<u8>) -> Result<()> {
        self.writer.write(ino, offset, data, Origin::Map, &|| {
            self.lifetimes.is_deleting()
        })
    }

    /// Gives the file the times of a write.
    pub(crate) fn touch(&self, ino: Ino) -> Result<()> {
        self.writer.touch(ino)
    }

    pub(crate) fn allocate(
        &self,
        ino: Ino,
        offset: u64,
        length: u64,
        how: Allocation,
    ) -> Result<()> {
        self.make_room_for_versions(|_| Ok(ino))?;
        self.writer
            .allocate(ino, offset, length, how, &|| self.lifetimes.is_deleting())
    }

    /// `SEEK_DATA` and `SEEK_HOLE`, exact to the byte.
    pub(crate) fn seek(&self, ino: Ino, offset: u64, what: Seek) -> Result<u64> {
        self.content.seek(ino, offset, what)
    }

    /// Whether a range has no hole in it.
    pub(crate) fn is_data(&self, ino: Ino, range: Range<u64>) -> Result<bool> {
        let length = range.end - range.start;
        Ok(
            matches!(self.content.run_at(ino, range.start, length, length)?, Run::Data(bytes) if bytes == length),
        )
    }

    /// `copy_file_range`. Holes stay holes, and data is shared where it can be. Returns how many
    /// bytes it copied, which may be few: it stops where the source ends, even if that is sooner than when it began.
    pub(crate) fn copy(&self, from: (Ino, u64), to: (Ino, u64), length: u64) -> Result<u64> {
        let mut links = self.linker.is_allowed();
        let mut step = |done: u64| -> Result<(u64, u64)> {
            let (at, left) = (from.1 + done, length - done);
            // A full pool may still have room set aside for the bytes themselves.
            if links
                && self.make_room_for_records().is_ok()
                && let Some(bytes) =
                    self.linker
                        .link((from.0, at), (to.0, to.1 + done), left, before_write)?
            {
                self.note_access(from.0);
                return Ok((bytes, COPY_STEP_BYTES));
            }
            links = false;
            match self.content.run_at(from.0, at, left, COPY_STEP_BYTES)? {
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

    /// `fsync`: makes this file's data, and every change to names and attributes, durable.
    pub(crate) fn sync_file(&self, ino: Ino) -> Result<()> {
        self.commits.sync_file(ino)
    }

    /// `fsync` of a directory.
    pub(crate) fn commit(&self) -> Result<()> {
        self.commits.commit()
    }

    /// Makes everything written so far durable.
    pub(crate) fn sync(&self) -> Result<()> {
        self.commits.sync()
    }

    pub(crate) fn capacity(&self) -> Capacity {
        self.room.capacity()
    }

    /// Call it before a change to an inode that adds no record, unless a snapshot has that inode.
    pub(super) fn make_room_for_versions(&self, ino: impl Fn(&Txn) -> Result<Ino>) -> Result<()> {
        self.commits.limit_backlog()?;
        let adds = |txn: &Txn| {
            Ok(txn.catalog().count() > 0 && history::is_unchanged_since_snapshot(txn, ino(txn)?)?)
        };
        match self.store.read(adds) {
            Ok(true) => self.room.admit_versions(),
            // The change itself meets the same error.
            Ok(false) | Err(_) => Ok(()),
        }
    }

    /// Call it before a change that adds to the records.
    pub(super) fn make_room_for_records(&self) -> Result<()> {
        self.commits.limit_backlog()?;
        self.room
            .find(RECORD_ROOM_BYTES, &|| self.lifetimes.is_deleting())
    }
}
