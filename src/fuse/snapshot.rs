//! A snapshot on a read-only mount of its own.
//!
//! Backup programs skip a file only if it has the inode number that it had the night before. Below
//! `/.snapshots` the numbers must differ, or `cp` and `diff` would take a file for its own snapshot.
//! Another mount has another device number, and so can show the files' own.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fuser::*;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::attachment::{self, Attachment};
use super::replies::{self, ENTRY_BYTES, ENTRY_PLUS_BYTES, answer};
use super::translate::{file_attr, listed_attr, no_such_entry, seek};
use super::{MountOptions, system};
use crate::error::{Errno as Posix, Error, Result};
use crate::fs::{self, Listed};
use crate::meta::{Ino, SnapshotId};

/// Nothing in a snapshot changes.
const TTL: Duration = Duration::from_secs(60 * 60);
const THREADS: usize = 4;
const CAPABILITIES: [InitFlags; 6] = [
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_CACHE_SYMLINKS,
];

/// Serves the snapshot until it is unmounted. `options` are those of the pool's own mount.
pub(super) fn mount(
    fs: Arc<fs::Filesystem>,
    id: SnapshotId,
    source: &str,
    point: &Path,
    mut options: MountOptions,
) -> Result<Attachment> {
    options.is_read_only = true;
    let mut config = options.config(source);
    config.n_threads = Some(THREADS);
    let requests = Requests {
        fs,
        id,
        open: Mutex::default(),
    };
    let (session, connection) = attachment::connect(requests, source, point, &options, config)?;
    let attachment = Attachment::find(point, connection)?;
    attachment.serve(session, || {})?;
    system::widen_readahead(attachment.device);
    Ok(attachment)
}

struct Requests {
    fs: Arc<fs::Filesystem>,
    id: SnapshotId,
    /// How often each inode is open. An unmounting drops the releases that are still queued.
    open: Mutex<FxHashMap<Ino, usize>>,
}

/// What the kernel calls an inode of the snapshot. Its root is its own parent here.
fn number(ino: Ino) -> INodeNo {
    match ino {
        Ino::SNAPSHOTS => INodeNo::ROOT,
        _ => INodeNo(ino.plain().0),
    }
}

fn renumbered(attr: FileAttr) -> FileAttr {
    FileAttr {
        ino: number(Ino(attr.ino.0)),
        ..attr
    }
}

impl Requests {
    fn ino(&self, number: INodeNo) -> Ino {
        Ino(number.0).at(Some(self.id))
    }

    fn add_handle(&self, number: INodeNo, for_writing: bool) -> Result<()> {
        self.fs.open(self.ino(number), for_writing)?;
        *self.open.lock().entry(self.ino(number)).or_default() += 1;
        Ok(())
    }

    fn drop_handle(&self, number: INodeNo) {
        let (ino, mut open) = (self.ino(number), self.open.lock());
        if let Some(count) = open.remove(&ino) {
            open.extend((count > 1).then_some((ino, count - 1)));
            self.fs.release(ino);
        }
    }

    /// Keeps an NFS handle from leading into the snapshot that is mounted in this place tomorrow.
    fn generation(&self) -> Generation {
        Generation(self.id.0.into())
    }
}

impl Drop for Requests {
    fn drop(&mut self) {
        for (ino, count) in self.open.get_mut().drain() {
            (0..count).for_each(|_| self.fs.release(ino));
        }
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        replies::ask_for(&CAPABILITIES, config);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = match self.fs.lookup(self.ino(parent), name.as_bytes()) {
            Err(Error::Posix(Posix::NOENT)) => Ok(no_such_entry()),
            other => other.map(|seen| renumbered(file_attr(&seen))),
        };
        answer!(reply, found, attr => reply.entry(&TTL, &attr, self.generation()));
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.fs.attributes(self.ino(file)), seen => reply.attr(&TTL, &renumbered(file_attr(&seen))));
    }

    fn readlink(&self, _: &Request, link: INodeNo, reply: ReplyData) {
        answer!(reply, self.fs.read_link(self.ino(link)), target => reply.data(&target));
    }

    fn open(&self, _: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let for_writing = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        answer!(reply, self.add_handle(file, for_writing), () => reply.opened(FileHandle(0), flags));
    }

    fn opendir(&self, _: &Request, directory: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        answer!(reply, self.add_handle(directory, false), () => reply.opened(FileHandle(0), FopenFlags::empty()));
    }

    fn release(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.drop_handle(file);
        reply.ok();
    }

    fn releasedir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.drop_handle(directory);
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, self.fs.read(self.ino(file), offset, length as usize), bytes => reply.data(&bytes));
    }

    fn lseek(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        answer!(reply, self.fs.seek(self.ino(file), offset as u64, seek(whence)), found => reply.offset(found as i64));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        let listed = self.fs.list(
            self.ino(directory),
            after,
            reply.remaining_capacity() / ENTRY_BYTES,
        );
        replies::names(&self.fs, listed, number, reply);
    }

    fn readdirplus(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.fs.list(
            self.ino(directory),
            after,
            reply.remaining_capacity() / ENTRY_PLUS_BYTES,
        );
        let added = replies::fill(&self.fs, listed, |Listed { cookie, entry }| {
            let attr = renumbered(listed_attr(self.fs.attributes(entry.ino), entry));
            reply.add(
                attr.ino,
                *cookie,
                OsStr::from_bytes(&entry.name),
                &TTL,
                &attr,
                self.generation(),
            )
        });
        answer!(reply, added, () => reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        replies::capacity(&self.fs, reply);
    }

    fn getxattr(&self, _: &Request, file: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        replies::attribute_bytes(
            self.fs.get_attribute(self.ino(file), name.as_bytes()),
            room,
            reply,
        );
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        replies::attribute_names(&self.fs, request, self.ino(file), room, reply);
    }
}
