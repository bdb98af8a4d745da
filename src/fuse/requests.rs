//! Turns each of the kernel's requests into a call on the filesystem, and decides nothing.
//! Locks are left to the kernel, which is right for a filesystem with one mount.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;

use super::cache::{Cached, Handle};
use super::caller::Process;
use super::crew::Crew;
use super::invalidation::Invalidator;
use super::replies::{self, ENTRY_BYTES, ENTRY_PLUS_BYTES, answer};
use super::served::{Read, Served};
use super::shortcut::{self, Shortcut};
use super::system::POOL_FILE_ATTRIBUTE;
use super::translate::{errno, file_attr, ino, listed_attr, new_time, no_such_entry, seek};
use super::vestibule::{self, VESTIBULE};
use super::writeback::Writeback;
use super::{MountOptions, relay};
use crate::content::Allocation;
use crate::error::{Errno as Posix, Error, Result};
use crate::fs::{self, Attributes, Change, NewNode, Rename, RenameMode};
use crate::meta::Ino;
use crate::pool::PoolFile;

/// Every change passes through the kernel, so what it has cached stays true. Only the coming and
/// going of snapshots does not.
const TTL: Duration = Duration::from_secs(60 * 60);
/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);
/// The handle of a root whose listing has the directory of snapshots.
const FULL_ROOT: FileHandle = FileHandle(1);
const MAX_WRITE_BYTES: u32 = 1 << 20;
/// The writeback cache is left off, because it would report a full pool only at close. So is
/// asynchronous direct I/O, after which the kernel keeps pages that were read during the write.
const CAPABILITIES: [InitFlags; 8] = [
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_CACHE_SYMLINKS,
];

pub(super) struct Requests {
    fs: Arc<fs::Filesystem>,
    pub served: Arc<Served>,
    writeback: Arc<Writeback>,
    invalidator: Arc<Invalidator>,
    pub crew: Arc<Crew>,
    pub shortcut: Arc<Shortcut>,
    pool_file: PathBuf,
    syncs_directories: bool,
    /// How long the kernel may trust a name.
    name_ttl: Duration,
    max_write_bytes: u32,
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

fn open_flags(handle: Handle, keeps_cache: bool) -> FopenFlags {
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, keeps_cache);
    // Older kernels wait for mapped pages only in a flush, and drop the rest when unmounting.
    flags.set(FopenFlags::FOPEN_NOFLUSH, !handle.maps());
    flags
}

impl Requests {
    pub(super) fn new(
        served: Arc<Served>,
        writeback: Arc<Writeback>,
        invalidator: Arc<Invalidator>,
        file: &PoolFile,
        options: &MountOptions,
    ) -> Requests {
        let syncs_directories = options.syncs_directories();
        Requests {
            fs: served.fs.clone(),
            served,
            writeback,
            invalidator,
            crew: Arc::default(),
            shortcut: Arc::default(),
            pool_file: file.path.clone(),
            syncs_directories,
            // A call whose commit fails has changed the name, and the kernel believes otherwise.
            name_ttl: if syncs_directories {
                Duration::ZERO
            } else {
                TTL
            },
            max_write_bytes: match options.is_block_device {
                true => relay::MAX_TRANSFER_BYTES,
                false => MAX_WRITE_BYTES,
            },
        }
    }

    /// For each entry that it is told of, the kernel holds the inode once more.
    fn handed_over(&self, seen: Attributes) -> FileAttr {
        self.fs.remember(seen.ino);
        file_attr(&self.served.with_cache(seen))
    }

    fn ttl_of(&self, parent: Ino, name: &[u8]) -> Duration {
        if self.fs.is_volatile(parent, name) {
            Duration::ZERO
        } else {
            self.name_ttl
        }
    }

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

    fn list(
        &self,
        directory: INodeNo,
        handle: FileHandle,
        after: u64,
        most: usize,
    ) -> Result<Vec<fs::Listed>> {
        match handle {
            FULL_ROOT => self.fs.list_root_in_full(after, most),
            _ => self.fs.list(ino(directory), after, most),
        }
    }

    fn entry(&self, made: Result<Attributes>, reply: ReplyEntry) {
        answer!(reply, self.changed(made), seen => reply.entry(&self.name_ttl, &self.handed_over(seen), GENERATION));
    }

    fn make_and_open(
        &self,
        parent: INodeNo,
        name: Option<&OsStr>,
        node: &NewNode,
        handle: Handle,
        reply: ReplyCreate,
    ) {
        let made = self.changed(self.fs.make(ino(parent), name.map(OsStr::as_bytes), node));
        let opened = made.and_then(|seen| self.served.open(seen.ino, handle).map(|_| seen));
        answer!(reply, opened, seen => {
            let attr = self.handed_over(seen);
            reply.created(&self.name_ttl, &attr, GENERATION, handle.into(), open_flags(handle, true));
        });
    }
}

fn attributes(seen: Result<Attributes>, reply: ReplyAttr) {
    answer!(reply, seen, seen => {
        let ttl = if seen.ino == Ino::SNAPSHOTS { Duration::ZERO } else { TTL };
        reply.attr(&ttl, &file_attr(&seen));
    });
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        replies::ask_for(&CAPABILITIES, config);
        let _ = config.set_max_write(self.max_write_bytes);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.crew.turn(request.pid());
        let vestibule = &self.writeback.vestibule;
        if name == vestibule.name.as_str() {
            return reply.entry(&TTL, &file_attr(&vestibule::attributes()), GENERATION);
        } else if ino(parent) == VESTIBULE {
            return answer!(reply, vestibule.lookup(&self.fs, request.pid(), name), seen => {
                reply.entry(&Duration::ZERO, &file_attr(&self.served.with_cache(seen)), GENERATION)
            });
        }
        let found = match self.fs.lookup(ino(parent), name.as_bytes()) {
            Err(Error::Posix(Posix::NOENT)) => Ok(no_such_entry()),
            other => other.map(|seen| self.handed_over(seen)),
        };
        answer!(reply, found, attr => reply.entry(&self.ttl_of(ino(parent), name.as_bytes()), &attr, GENERATION));
    }

    /// Takes no turn: one request holds many of these, and resting would hold up the others.
    fn forget(&self, _: &Request, file: INodeNo, count: u64) {
        self.served.forget(ino(file), count);
    }

    fn getattr(&self, request: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.crew.turn(request.pid());
        let seen = match ino(file) {
            VESTIBULE => Ok(vestibule::attributes()),
            file => self
                .fs
                .attributes(file)
                .map(|seen| self.served.with_cache(seen)),
        };
        attributes(seen, reply);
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
        let (file, served) = (ino(file), self.served.clone());
        let caller = Process::of(request, size.map(|_| !drops_privileges));
        if mode.or(uid).or(gid).is_none() && size.is_none() && accessed.or(modified).is_none() {
            return attributes(served.set_no_attribute(file, &caller), reply);
        }
        let (accessed, modified) = (accessed.map(new_time), modified.map(new_time));
        let invalidator = self.invalidator.clone();
        let set = move || {
            let change = Change {
                mode,
                uid,
                gid,
                size,
                accessed,
                modified,
                drops_privileges_of: drops_privileges.then_some(&caller),
            };
            match (served.set_attributes(file, &change), size) {
                (Err(error), Some(size)) => {
                    invalidator.fail(file, size..u64::MAX, error, |it| reply.error(it))
                }
                (set, _) => attributes(set, reply),
            }
        };
        // During a truncation the kernel writes nothing back.
        let sets_time = modified.is_some() && size.is_none();
        if sets_time && self.served.cache.look(file, Cached::may_be_dirty) {
            self.writeback.after_pages(file, Box::new(set));
        } else {
            set();
        }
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
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.crew.turn(request.pid());
        self.make_and_open(
            parent,
            Some(name),
            &node(mode, umask, owner),
            Handle::for_flags(flags),
            reply,
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.crew.turn(request.pid());
        self.make_and_open(
            parent,
            None,
            &node(mode, umask, owner),
            Handle::for_flags(flags),
            reply,
        );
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
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(request.pid());
        let mode = match flags.bits() & !whiteout_owner.map_or(0, |_| libc::RENAME_WHITEOUT) {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let whiteout = whiteout_owner.map(|owner| node(libc::S_IFCHR, 0, owner));
        let renamed = self.fs.rename(Rename {
            from: (ino(parent), name.as_bytes()),
            to: (ino(new_parent), new_name.as_bytes()),
            mode,
            whiteout: whiteout.as_ref(),
        });
        if parent != new_parent {
            self.served.note_moved(ino(new_parent), new_name.as_bytes());
            self.served.note_moved(ino(parent), name.as_bytes());
        }
        answer!(reply, self.changed(renamed), () => reply.ok());
    }

    fn open(&self, request: &Request, file: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.crew.turn(request.pid());
        let mut handle = Handle::for_flags(flags.0);
        let vestibule = &self.writeback.vestibule;
        if !handle.writes() && vestibule.is_visiting(request.pid(), ino(file)) {
            handle = Handle::ERRAND;
        }
        answer!(reply, self.served.open(ino(file), handle), keeps_cache => reply.opened(handle.into(), open_flags(handle, keeps_cache)));
    }

    /// The kernel then stops asking, and still waits for the file's pages.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let (_turn, handle) = (self.crew.turn(request.pid()), Handle::from(handle));
        self.served.release(ino(file), handle);
        if handle == Handle::ERRAND {
            self.writeback
                .note_errand_released(ino(file), request.unique().0);
        } else if handle.maps() {
            self.writeback.note_closed(ino(file));
        }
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
        direct_reader: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read = Read {
            ino: ino(file),
            offset,
            length: length as usize,
            fills_cache: direct_reader.is_none(),
        };
        let turn = self.crew.turn_to_read(request.pid(), length);
        if turn.is_in_run {
            self.shortcut.answer(&self.served, read, reply)
        } else {
            shortcut::answer_queued(&self.served, read, reply)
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
        let (file, length) = (ino(file), data.len() as u32);
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let taken = self.writeback.take(file, offset, data, request.unique().0);
            return answer!(reply, taken, () => reply.written(length));
        }
        let caller = Process::of(request, Some(false));
        let is_unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        match self
            .served
            .write(file, offset, data, is_unprivileged.then_some(&caller))
        {
            Ok(()) => reply.written(length),
            Err(error) if open_flags.0 & libc::O_DIRECT != 0 => reply.error(errno(error)),
            Err(error) => {
                self.invalidator
                    .fail(file, offset..offset + u64::from(length), error, |it| {
                        reply.error(it)
                    })
            }
        }
    }

    fn fsync(
        &self,
        request: &Request,
        file: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.crew.turn(request.pid());
        // One commit follows all the errand's files.
        if Handle::from(handle) == Handle::ERRAND {
            return reply.ok();
        }
        answer!(reply, self.served.sync_file(ino(file)), () => reply.ok());
    }

    /// On a thread of its own, since it makes further requests.
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let writeback = self.writeback.clone();
        let _ = super::spawn(
            "syncfs",
            move || answer!(reply, writeback.sync(), () => reply.ok()),
        );
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.crew.turn(request.pid());
        answer!(reply, self.fs.commit(), () => reply.ok());
    }

    /// The kernel drops a listing when it changes the directory, but not when it moves it.
    fn opendir(
        &self,
        request: &Request,
        directory: INodeNo,
        open_flags: OpenFlags,
        reply: ReplyOpen,
    ) {
        let (_turn, mut flags) = (self.crew.turn(request.pid()), FopenFlags::empty());
        // To turn an NFS handle into a path, the kernel looks for each directory in its parent's
        // listing. Only it opens one with no flag at all: programs have O_DIRECTORY or O_LARGEFILE.
        if directory == INodeNo::ROOT && open_flags.0 == 0 {
            return reply.opened(FULL_ROOT, FopenFlags::FOPEN_KEEP_CACHE);
        }
        let is_steady = !self.syncs_directories && ino(directory) != Ino::SNAPSHOTS;
        flags.set(FopenFlags::FOPEN_CACHE_DIR, is_steady);
        flags.set(
            FopenFlags::FOPEN_KEEP_CACHE,
            self.served.take_freshness(ino(directory)),
        );
        self.fs.note_opened(ino(directory));
        reply.opened(FileHandle(0), flags);
    }

    fn releasedir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.fs.note_closed(ino(directory));
        reply.ok();
    }

    fn readdir(
        &self,
        request: &Request,
        directory: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        let _turn = self.crew.turn(request.pid());
        let listed = self.list(
            directory,
            handle,
            after,
            reply.remaining_capacity() / ENTRY_BYTES,
        );
        replies::names(&self.fs, listed, |ino| INodeNo(ino.0), reply);
    }

    fn readdirplus(
        &self,
        request: &Request,
        directory: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.crew.turn(request.pid());
        let listed = self.list(
            directory,
            handle,
            after,
            reply.remaining_capacity() / ENTRY_PLUS_BYTES,
        );
        let added = replies::fill(&self.fs, listed, |fs::Listed { cookie, entry }| {
            let attr = listed_attr(
                self.fs
                    .attributes(entry.ino)
                    .map(|seen| self.served.with_cache(seen)),
                entry,
            );
            let ttl = self.ttl_of(ino(directory), &entry.name);
            let is_full = reply.add(
                attr.ino,
                *cookie,
                OsStr::from_bytes(&entry.name),
                &ttl,
                &attr,
                GENERATION,
            );
            if !is_full && !matches!(&entry.name[..], b"." | b"..") {
                self.fs.remember(entry.ino);
            }
            is_full
        });
        answer!(reply, added, () => reply.ok());
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.crew.turn(request.pid());
        replies::capacity(&self.fs, reply);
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
        let set = self.fs.set_attribute(
            ino(file),
            name.as_bytes(),
            Some(value),
            must_exist,
            &Process::of(request, None),
        );
        answer!(reply, self.served.changed(ino(file), set), () => reply.ok());
    }

    fn removexattr(&self, request: &Request, file: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.crew.turn(request.pid());
        let set = self.fs.set_attribute(
            ino(file),
            name.as_bytes(),
            None,
            Some(true),
            &Process::of(request, None),
        );
        answer!(reply, self.served.changed(ino(file), set), () => reply.ok());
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
        replies::attribute_bytes(value, room, reply);
    }

    fn listxattr(&self, request: &Request, file: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.crew.turn(request.pid());
        replies::attribute_names(&self.fs, request, ino(file), room, reply);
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
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let how = Allocation {
            zeroes,
            needs_room,
            keeps_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
        };
        let caller = Process::of(request, None);
        match self
            .served
            .allocate(ino(file), offset, length, how, &caller)
        {
            Err(error) if zeroes => {
                self.invalidator
                    .fail(ino(file), offset..offset + length, error, |it| {
                        reply.error(it)
                    })
            }
            allocated => answer!(reply, allocated, () => reply.ok()),
        }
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
        answer!(reply, self.served.seek(ino(file), offset as u64, seek(whence)), found => reply.offset(found as i64));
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
        let (from, to) = ((ino(from), from_offset), (ino(to), to_offset));
        let copied = self
            .served
            .copy(from, to, length, &Process::of(request, None));
        match copied {
            Ok(bytes) => reply.written(bytes as u32),
            Err(error) => {
                self.invalidator
                    .fail(to.0, to.1..to.1.saturating_add(length), error, |it| {
                        reply.error(it)
                    })
            }
        }
    }
}
