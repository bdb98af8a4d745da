//! Everything that touches a disk or the clock, behind traits that a simulator can stand in for.

mod allowance;
mod bay;
mod directory;
mod drive;
pub(crate) mod durable;
pub(crate) mod envelope;
mod host;
mod lock;
mod memory;
mod open_files;
mod pace;
mod patient;
mod remains;
pub(crate) mod s3;
mod transfer;
mod volume;

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

pub(crate) use allowance::{afford, afford_roomy};
pub(crate) use drive::{Drive, ErrorCounts, Lane, Pending};
pub(crate) use durable::{Naming, Unsynced};
pub(crate) use host::{Host, RealHost};
pub(crate) use memory::{Aligned, PAGE_BYTES, release_idle_memory, tune_allocator};
pub(crate) use pace::lower_priority;
pub(crate) use patient::{afford_descriptors, raise_descriptor_limit};
pub(crate) use remains::Remains;

/// The object that makes a directory a disk of a pool.
pub(crate) const LABEL: &str = "label";
/// The folder of file data. Everything else is metadata.
pub(crate) const SHARDS: &str = "shards";
pub(crate) const CHECKPOINT: &str = "checkpoint";
pub(crate) const JOURNAL: &str = "journal";
pub(crate) const LOCK: &str = "lock";
/// A file that only owns blocks. They are given up when something else has filled the drive,
/// so that the metadata of a deletion can still be written.
pub(crate) const BALLAST: &str = "ballast";
/// An object that is written only to see what happens, and deleted again.
pub(crate) const TRIAL: &str = "trial";
pub(crate) const MAX_LABEL_BYTES: usize = 4 << 20;
/// Ends the name of an object that a crash left half put.
pub(crate) const UNFINISHED: &str = ".new";

/// Whether a disk may have this name at its top.
pub(crate) fn is_own_name(name: &str) -> bool {
    [
        LABEL,
        SHARDS,
        CHECKPOINT,
        JOURNAL,
        LOCK,
        BALLAST,
        TRIAL,
        "lost+found",
    ]
    .contains(&name.trim_end_matches(UNFINISHED))
}

/// A store of named objects. Names are relative paths. Any call may block for ever.
pub(crate) trait Disk: Send + Sync {
    /// Gives an unused disk its first label, durably.
    fn claim(&self, label: &[u8]) -> io::Result<()>;

    /// Creates or replaces an object. On success it is durable; after a crash the name holds the
    /// old bytes or the new. Fails on a disk that has no label.
    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()>;

    /// Writes an object, and leaves it to share a later sync.
    fn stage(&self, name: &str, bytes: &[u8], naming: Naming) -> io::Result<Unsynced>;

    /// Makes objects durable that were staged on this disk. After a failure none counts as that.
    fn sync(&self, staged: Vec<Unsynced>) -> io::Result<()>;

    /// Durably writes behind the checksum that ends at `offset`, over any zeros that follow it.
    /// A crash may leave any part of the new bytes, and leaves the earlier ones alone.
    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Fills `into` from the medium, with no readahead. Returns less only at the object's end.
    /// Whole pages of [`Aligned`] memory are the fastest, here and in `put`.
    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize>;

    /// A whole object, refused if it is longer than `limit`.
    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        let size = self.size(name)?;
        if size > limit as u64 {
            return Err(too_large(name));
        }
        let mut bytes = vec![0; size as usize];
        let filled = self.read(name, 0, &mut bytes)?;
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// Makes sure that an object outlasts a power cut as it reads now. A `put` that failed, or whose
    /// process was killed, may have left it in place and not durable.
    fn settle(&self, name: &str) -> io::Result<()>;

    /// The label now found at the disk's address, which may no longer be this disk's.
    /// May be served from a cache, so that asking does not wake the disk.
    fn label(&self) -> io::Result<Vec<u8>>;

    fn size(&self, name: &str) -> io::Result<u64>;

    /// The names directly inside a folder; none if there is no such folder.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// Succeeds if the object is already gone. A crash may bring it back.
    fn delete(&self, name: &str) -> io::Result<()>;

    /// The same for several, with a call of `on_progress` after each step.
    fn delete_all(&self, names: &[String], on_progress: &dyn Fn()) -> io::Result<()> {
        names
            .iter()
            .try_for_each(|name| self.delete(name).map(|()| on_progress()))
    }

    fn space(&self) -> io::Result<Space>;

    /// Closes what is kept open for reads that have not come. Call it now and then.
    fn tidy(&self) {}

    /// Takes the disk for this process until it is dropped. Fails with `WouldBlock`, and a
    /// message that names the holder, if another has it; and with `ResourceBusy` if that has ended,
    /// and a write of its may still land.
    fn lock(&self) -> io::Result<()>;

    fn unlock(&self);
}

impl dyn Disk + '_ {
    /// Durably creates an object that nothing names yet.
    pub(crate) fn add(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        match self
            .stage(name, bytes, Naming::AtOnce)
            .and_then(|it| self.sync(vec![it]))
        {
            // That may spend the ballast.
            Err(error) if is_full(&error) && !name.starts_with(SHARDS) => self.put(name, bytes),
            added => added,
        }
    }
}

fn too_large(name: &str) -> io::Error {
    io::Error::other(format!("{name} is implausibly large"))
}

/// A disk that is full has not failed.
pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}

/// Nor has one for which this process lacks descriptors or memory.
pub(crate) fn is_our_want(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)
    )
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Space {
    pub free_bytes: u64,
    /// The most that there is, where the filesystem has no fixed number of inodes.
    pub free_files: u64,
    pub total_bytes: u64,
    /// Local disks draw on the same free space exactly if they have the same device.
    pub device: u64,
    /// The device names only the way to the drive, which may lead to others too.
    pub is_remote: bool,
    /// What is read is taken to cross a network.
    pub is_networked: bool,
}

/// What can be listed of one of the system's folders.
pub(crate) fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let listing = std::fs::read_dir(folder).into_iter().flatten();
    listing.flatten().map(|entry| entry.path())
}

/// With any parents that it lacks, all closed to other users.
pub(crate) fn make_private_folder(folder: &Path) -> io::Result<()> {
    std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
}
