//! Turns each of the kernel's requests into a call on the filesystem, and decides nothing.
//! Locks are left to the kernel, which is right for a filesystem with one mount.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;

use super::crew::Crew;
use super::shortcut::{Read, Shortcut};
use super::system::POOL_FILE_ATTRIBUTE;
use super::translate::{BLOCK_BYTES, errno, file_attr, file_type, ino, new_time, no_such_entry};
use crate::error::{Errno as Posix, Error, Result};
use crate::fs::{
    self, Allocation, Attributes, Caller, Change, MAX_NAME_BYTES, NewNode, RenameMode, Seek,
};

/// Every change passes through the kernel, so what it has cached stays true.
const TTL: Duration = Duration::from_secs(60 * 60);
/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);
const HANDLE: FileHandle = FileHandle(0);
const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);
const MAX_WRITE_BYTES: u32 = 1 << 20;
/// The least that one entry takes in a reply, without and with its attributes.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;
/// The writeback cache is left off, because it would report a full pool only at close.
const CAPABILITIES: [InitFlags; 9] = [
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_ASYNC_DIO,
];

pub(super) struct Requests {
    pub fs: Arc<fs::Filesystem>,
    pub pool_file: PathBuf,
    pub crew: Arc<Crew>,
    pub shortcut: Arc<Shortcut>,
    pub syncs_directories: bool,
}

/// Answers with the error, or else as the last argument says.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

fn node(mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode {
        mode,
        umask,
        uid: owner.uid,
        gid: owner.gid,
        device: 0,
        target: b"",
    }
}

impl Requests {
    /// Follows a change to a directory.
    fn changed<T>(&self, result: Result<T>) -> Result<T> {
        result.and_then(|value| {
            if self.syncs_directories {
                self.fs.commit().map(|()| value)
            } else {
                Ok(value)
            }
        })
    }

    fn entry(&self, made: Result<Attributes>, reply: ReplyEntry) {
        answer!(reply, self.changed(made), seen => reply.entry(&TTL, &file_attr(&seen), GENERATION));
    }

    fn make_and_open(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        node: &NewNode,
        reply: ReplyCreate,
    ) {
        let made = self.changed(self.fs.make(ino(parent), name.map(OsStr::as_bytes), node));
        let opened = made.and_then(|seen| self.fs.open(seen.ino, true).map(|()| seen));
        answer!(reply, opened, seen => reply.created(&TTL, &file_attr(&seen), GENERATION, HANDLE, OPENED));
    }
}

fn attribute_bytes(bytes: Result<Vec<u8>>, room: u32, reply: ReplyXattr) {
    answer!(reply, bytes, bytes => match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        for capability in CAPABILITIES {
            if config.add_capabilities(capability).is_err() {
                log::debug!("the kernel lacks {capability:?}");
            }
        }
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.crew.turn(request.pid());
        let found = match self.fs.lookup(ino(parent), name.as_bytes()) {
            Err(Error::Posix(Posix::NOENT)) => Ok(no_such_entry()),
            other => other.map(|seen| file_attr(&seen)),
        };
        answer!(reply, found, attr => reply.entry(&TTL, &attr, GENERATION));
    }

    /// Takes no turn: one request holds many of these, and resting would hold up the others.
    fn forget(&self, _: &Request, file: INodeNo, _: u64) {
        self.fs.forget(ino(file));
    }

    fn getattr(&self, request: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.fs.attributes(ino(file)), seen => reply.attr(&TTL, &file_attr(&seen)));
    }

    fn setattr(
        &self,
        request: &Request,
        file: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.crew.turn(request.pid());
        // Before a write, and for `chown(-1, -1)`, the kernel asks for this by changing nothing.
        let is_empty =
            mode.or(uid).or(gid).is_none() && size.is_none() && accessed.or(modified).is_none();
        let (accessed, modified) = (accessed.map(new_time), modified.map(new_time));
        let change = Change {
            mode,
            uid,
            gid,
            size,
            accessed,
            modified,
            drops_privileges: drops_privileges || is_empty,
        };
        answer!(reply, self.fs.set_attributes(ino(file), &change), seen => reply.attr(&TTL, &file_attr(&seen)));
    }

    fn readlink(&self, request: &Request, link: INodeNo, reply: ReplyData) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.fs.read_link(ino(link)), target => reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.crew.turn(request.pid());
        let node = NewNode {
            device,
            ..node(mode, umask, owner)
        };
        self.entry(
            self.fs.make(ino(parent), Some(name.as_bytes()), &node),
            reply,
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.crew.turn(request.pid());
        let node = node(libc::S_IFDIR | mode & 0o7777, umask, owner);
        self.entry(
            self.fs.make(ino(parent), Some(name.as_bytes()), &node),
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.crew.turn(request.pid());
        let node = NewNode {
            target: target.as_os_str().as_bytes(),
            ..node(libc::S_IFLNK | 0o777, 0, owner)
        };
        self.entry(
            self.fs.make(ino(parent), Some(name.as_bytes()), &node),
            reply,
        );
    }

    fn link(
        &self,
        request: &Request,
        file: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let _turn = self.crew.turn(request.pid());
        self.entry(self.fs.link(ino(file), ino(parent), name.as_bytes()), reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.crew.turn(request.pid());
        self.make_and_open(parent, Some(name), &node(mode, umask, owner), reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.crew.turn(request.pid());
        self.make_and_open(parent, None, &node(mode, umask, owner), reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.changed(self.fs.remove(ino(parent), name.as_bytes(), false)), () => reply.ok());
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.changed(self.fs.remove(ino(parent), name.as_bytes(), true)), () => reply.ok());
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(request.pid());
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let renamed = self.fs.rename(
            (ino(parent), name.as_bytes()),
            (ino(new_parent), new_name.as_bytes()),
            mode,
        );
        answer!(reply, self.changed(renamed), () => reply.ok());
    }

    fn open(&self, request: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.crew.turn(request.pid());
        let for_writing = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
        answer!(reply, self.fs.open(ino(file), for_writing), () => reply.opened(HANDLE, OPENED));
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.crew.turn(request.pid());
        reply.ok();
    }

    fn release(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(request.pid());
        self.fs.release(ino(file));
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = Read {
            ino: ino(file),
            offset,
            length: length as usize,
        };
        let turn = self.crew.turn_to_read(request.pid(), length);
        if turn.is_in_run {
            self.shortcut.answer(&self.fs, read, reply)
        } else {
            read.answer(&self.fs, reply)
        }
    }

    fn write(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.crew.turn(request.pid());
        let drops_privileges = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let mut written = self
            .fs
            .write(ino(file), offset, data.to_vec(), drops_privileges);
        // The kernel follows other synchronous writes with an fsync, but not asynchronous direct ones.
        if open_flags.0 & libc::O_DIRECT != 0 && open_flags.0 & libc::O_DSYNC != 0 {
            written = written.and_then(|()| self.fs.sync_file(ino(file)));
        }
        answer!(reply, written, () => reply.written(data.len() as u32));
    }

    fn fsync(&self, request: &Request, file: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.fs.sync_file(ino(file)), () => reply.ok());
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.fs.commit(), () => reply.ok());
    }

    fn readdir(
        &self,
        request: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.fs.list(ino(directory), after, reply.remaining_capacity() / ENTRY_BYTES), listed => {
            for fs::Listed { cookie, entry } in listed {
                if reply.add(INodeNo(entry.ino.0), cookie, file_type(entry.kind), OsStr::from_bytes(&entry.name)) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.fs.list(ino(directory), after, reply.remaining_capacity() / ENTRY_PLUS_BYTES), listed => {
            for fs::Listed { cookie, entry } in listed {
                // An entry whose inode cannot be read is still listed, and fails when it is used.
                let (ttl, attr) = match self.fs.attributes(entry.ino) {
                    Ok(seen) => (TTL, file_attr(&seen)),
                    Err(_) => (Duration::ZERO, file_attr(&Attributes { ino: entry.ino, mode: entry.kind, ..Default::default() })),
                };
                if reply.add(attr.ino, cookie, OsStr::from_bytes(&entry.name), &ttl, &attr, GENERATION) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.crew.turn(request.pid());
        let capacity = self.fs.capacity();
        let (used, free) = (
            capacity.used_bytes.div_ceil(BLOCK_BYTES.into()),
            capacity.free_bytes / u64::from(BLOCK_BYTES),
        );
        // As on btrfs, zero inodes says that there is no fixed number.
        reply.statfs(
            used + free,
            free,
            free,
            0,
            0,
            BLOCK_BYTES,
            MAX_NAME_BYTES as u32,
            BLOCK_BYTES,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(request.pid());
        let must_exist = (flags & (libc::XATTR_CREATE | libc::XATTR_REPLACE) != 0)
            .then_some(flags & libc::XATTR_REPLACE != 0);
        answer!(reply, self.fs.set_attribute(ino(file), name.as_bytes(), Some(value), must_exist, request), () => reply.ok());
    }

    fn removexattr(&self, request: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.fs.set_attribute(ino(file), name.as_bytes(), None, Some(true), request), () => reply.ok());
    }

    fn getxattr(
        &self,
        request: &Request,
        file: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let _turn = self.crew.turn(request.pid());
        let value = match file == INodeNo::ROOT && name == POOL_FILE_ATTRIBUTE {
            true => Ok(self.pool_file.as_os_str().as_bytes().to_vec()),
            false => self.fs.get_attribute(ino(file), name.as_bytes()),
        };
        attribute_bytes(value, room, reply);
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.crew.turn(request.pid());
        let names = self.fs.list_attributes(ino(file), request.is_root());
        let terminated = |names: Vec<Vec<u8>>| {
            names
                .into_iter()
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        };
        attribute_bytes(names.map(terminated), room, reply);
    }

    fn fallocate(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(request.pid());
        let (zeroes, needs_room) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => (true, false),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let how = Allocation {
            zeroes,
            needs_room,
            keeps_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
        };
        answer!(reply, self.fs.allocate(ino(file), offset, length, how), () => reply.ok());
    }

    fn lseek(
        &self,
        request: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _turn = self.crew.turn(request.pid());
        let what = if whence == libc::SEEK_DATA {
            Seek::Data
        } else {
            Seek::Hole
        };
        answer!(reply, self.fs.seek(ino(file), offset as u64, what), found => reply.offset(found as i64));
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.crew.turn(request.pid());
        // The answer is a 32-bit count.
        let copied = self.fs.copy(
            (ino(from), from_offset),
            (ino(to), to_offset),
            length.min(1 << 31),
        );
        answer!(reply, copied, bytes => reply.written(bytes as u32));
    }
}
