//! The lock of a directory that is a disk.
//!
//! The [remains](Remains) of a daemon keep all its locks, though they can harm only the disks that
//! they hang in. So each thread that changes a disk is named after it, and the others are taken over.

use std::cell::Cell;
use std::ffi::CString;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self as sys, AtFlags, FlockOperation, OFlags};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::directory::open_at;
use super::{LOCK, Remains};

/// The first release's threads do not say which disk they change.
const UNMARKED_THREADS: [&str; 2] = ["disk-write", "disk-metadata"];

thread_local! {
    static IS_MARKED: Cell<bool> = const { Cell::new(false) };
}

fn mark_of(root: &File) -> io::Result<String> {
    let seen = root.metadata()?;
    let hash = XxHash3_64::oneshot_with_seed(seen.dev(), &seen.ino().to_le_bytes());
    Ok(format!("disk:{:08x}", hash as u32))
}

/// Call it before any change. A thread changes one disk only.
pub(super) fn mark_thread(root: &File) -> io::Result<()> {
    if !IS_MARKED.get() {
        rustix::thread::set_name(&CString::new(mark_of(root)?)?)?;
        IS_MARKED.set(true);
    }
    Ok(())
}

/// As [`super::Disk::lock`]. The lock lasts as long as the file.
pub(super) fn take(root: &File) -> io::Result<File> {
    let mut file = open(root)?;
    if !try_lock(&file)? {
        file = take_over(root, &file)?;
    }
    check_named(root, &file)?;
    mark_thread(root)?;
    let _ = file.write_all(format!("process {:<12}\n", std::process::id()).as_bytes());
    Ok(file)
}

fn open(root: &File) -> io::Result<File> {
    let open = |flags: OFlags| open_at(root, Path::new(LOCK), flags | OFlags::NOFOLLOW);
    // Asking to create it would wait for a frozen drive, even if it is there.
    open(OFlags::RDWR)
        .or_else(|_| mark_thread(root).and_then(|()| open(OFlags::RDWR | OFlags::CREATE)))
        // A disk that has turned read-only can still be locked and read.
        .or_else(|error| open(OFlags::RDONLY).or(Err(error)))
}

fn try_lock(file: &File) -> io::Result<bool> {
    match sys::flock(file, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::WOULDBLOCK) => Ok(false),
        locked => Ok(locked.map(|()| true)?),
    }
}

fn check_first(is_first: bool) -> io::Result<()> {
    is_first
        .then_some(())
        .ok_or_else(|| io::Error::new(ErrorKind::WouldBlock, "another process"))
}

/// A file that was taken over locks nothing.
fn check_named(root: &File, file: &File) -> io::Result<()> {
    let named = sys::statat(root, LOCK, AtFlags::SYMLINK_NOFOLLOW);
    let ino = file.metadata()?.ino();
    check_first(named.is_ok_and(|it| it.st_ino == ino))
}

/// Puts a new lock in the place of one that is held by remains.
fn take_over(root: &File, held: &File) -> io::Result<File> {
    let mut holder = String::new();
    let _ = held.take(80).read_to_string(&mut holder);
    let holder = crate::text::plain(holder.trim().as_bytes());
    let pid = holder
        .strip_prefix("process ")
        .and_then(|it| it.parse().ok());
    let Some(remains) = pid.and_then(Remains::of).filter(|it| it.has_locked(held)) else {
        return Err(io::Error::new(ErrorKind::WouldBlock, holder));
    };
    if remains.has_thread(&mark_of(root)?)
        || UNMARKED_THREADS.iter().any(|it| remains.has_thread(it))
    {
        let problem = format!(
            "{holder} has ended, but a write of its still hangs; the disk rejoins once that is over"
        );
        return Err(io::Error::new(ErrorKind::ResourceBusy, problem));
    }
    let turn = open_at(root, Path::new("."), OFlags::DIRECTORY)?;
    check_first(try_lock(&turn)?)?;
    check_named(root, held)?;
    mark_thread(root)?;
    sys::unlinkat(root, LOCK, AtFlags::empty())?;
    let file = open(root)?;
    check_first(try_lock(&file)?).map(|()| file)
}
