//! Between the kernel's types and ours.

use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};

use crate::content::Seek;
use crate::error::{Error, Result};
use crate::fs::{Attributes, NewTime};
use crate::meta::{Entry, Ino};

pub(super) const BLOCK_BYTES: u32 = 4096;
/// What programs that ask are told to read and write at a time.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub(super) fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

/// The one place where an error is logged and turned into a number.
pub(super) fn errno(error: Error) -> fuser::Errno {
    if matches!(
        error,
        Error::Failed(_) | Error::DataLost(_) | Error::NoSpace(_)
    ) {
        log::error!("{error}");
    }
    fuser::Errno::from_i32(error.errno().raw_os_error())
}

pub(super) fn file_type(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub(super) fn file_attr(seen: &Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(seen.ino.0),
        size: seen.size,
        blocks: seen.stored_bytes.div_ceil(512),
        atime: seen.accessed.into(),
        mtime: seen.modified.into(),
        ctime: seen.changed.into(),
        crtime: seen.born.into(),
        kind: file_type(seen.mode),
        perm: (seen.mode & 0o7777) as u16,
        nlink: seen.links,
        uid: seen.uid,
        gid: seen.gid,
        rdev: seen.device,
        blksize: if seen.mode & libc::S_IFMT == libc::S_IFREG {
            PREFERRED_IO_BYTES
        } else {
            BLOCK_BYTES
        },
        flags: 0,
    }
}

/// Inode 0 tells the kernel to remember that a name does not exist.
pub(super) fn no_such_entry() -> FileAttr {
    file_attr(&Attributes::default())
}

/// An entry whose inode cannot be read is still listed, and fails when it is used. The kernel applies
/// any valid attributes to the live inode, however short their life, so it gets a size that is not.
pub(super) fn listed_attr(seen: Result<Attributes>, entry: &Entry) -> FileAttr {
    file_attr(&seen.unwrap_or_else(|_| Attributes {
        ino: entry.ino,
        mode: entry.kind,
        size: u64::MAX,
        ..Attributes::default()
    }))
}

pub(super) fn seek(whence: i32) -> Seek {
    match whence {
        libc::SEEK_DATA => Seek::Data,
        _ => Seek::Hole,
    }
}

pub(super) fn new_time(time: TimeOrNow) -> NewTime {
    match time {
        TimeOrNow::Now => NewTime::Now,
        TimeOrNow::SpecificTime(time) => NewTime::At(time.into()),
    }
}
