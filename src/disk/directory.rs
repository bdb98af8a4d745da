//! A disk that is a directory, with one file per object.
//!
//! Every call goes through a descriptor of the directory, so a drive that is unmounted under
//! us never turns into writes to the empty mount point.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{self as sys, Advice, AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::durable::{Durable, Files};
use super::open_files::OpenFiles;
use super::volume::Volume;
use super::{
    BALLAST, Disk, LABEL, MAX_LABEL_BYTES, Naming, SHARDS, Space, Unsynced, bay, is_full,
    is_our_want, lock, transfer,
};

const BALLAST_BYTES: u64 = 12 << 20;
/// A drive with less than this left explains any failure to write.
const FULL_BYTES: u64 = 64 << 10;

pub(super) struct DirectoryDisk {
    path: PathBuf,
    root: OnceLock<File>,
    lock: OnceLock<File>,
    volume: OnceLock<Volume>,
    durable: Durable,
    open_files: OpenFiles,
}

impl DirectoryDisk {
    pub(super) fn new(path: &Path) -> DirectoryDisk {
        DirectoryDisk {
            path: path.to_owned(),
            root: OnceLock::new(),
            lock: OnceLock::new(),
            volume: OnceLock::new(),
            durable: Durable::default(),
            open_files: OpenFiles::default(),
        }
    }

    fn root(&self) -> io::Result<&File> {
        if let Some(root) = self.root.get() {
            return Ok(root);
        }
        let root = open_at(sys::CWD, &self.path, OFlags::DIRECTORY)?;
        Ok(self.root.get_or_init(|| root))
    }

    fn root_to_change(&self) -> io::Result<&File> {
        self.root()
            .and_then(|root| lock::mark_thread(root).map(|()| root))
    }

    fn open_to_write(&self, name: &str, flags: OFlags) -> io::Result<File> {
        self.root_to_change()?;
        self.open(name, flags | OFlags::WRONLY)
    }

    fn read_label(&self) -> io::Result<Vec<u8>> {
        // A drive that was mounted again, or a copy, has our label but is not what we write to.
        let (ours, there) = (self.root()?.metadata()?, self.path.metadata()?);
        let flags = OFlags::RDONLY | OFlags::NONBLOCK;
        let file = open_at(sys::CWD, &self.path.join(LABEL), flags)?;
        if bay::is_unlisted(there.dev()) {
            // The cache would go on answering for it.
            let _ = sys::fadvise(&file, 0, None, Advice::DontNeed);
        }
        let mut bytes = Vec::new();
        file.take(MAX_LABEL_BYTES as u64).read_to_end(&mut bytes)?;
        if (ours.dev(), ours.ino()) != (there.dev(), there.ino()) {
            return Err(io::Error::other("another directory has taken its place"));
        }
        Ok(bytes)
    }

    fn open(&self, name: &str, flags: OFlags) -> io::Result<File> {
        open_at(self.root()?, Path::new(name), flags | OFlags::NOFOLLOW)
    }

    fn take_ballast(&self) -> io::Result<()> {
        let file = self.open_to_write(BALLAST, OFlags::CREATE)?;
        if file.metadata()?.blocks() * 512 < BALLAST_BYTES
            && self.space()?.free_bytes > 4 * BALLAST_BYTES
        {
            match sys::fallocate(&file, sys::FallocateFlags::KEEP_SIZE, 0, BALLAST_BYTES) {
                Err(Errno::OPNOTSUPP) if file.metadata()?.len() < BALLAST_BYTES => {
                    (&file).write_all(&vec![0; BALLAST_BYTES as usize])?;
                }
                taken => taken?,
            }
        }
        Ok(())
    }

    /// sshfs gives EIO or EPERM for a full drive. Ask before the write's own bytes are freed.
    fn explain<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        let is_drive_full =
            |it: Space| it.is_remote && (it.free_bytes < FULL_BYTES || it.free_files == 0);
        outcome.map_err(|error| match self.space().is_ok_and(is_drive_full) {
            true => ErrorKind::StorageFull.into(),
            false => error,
        })
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let file = self.durable.put(self, name, bytes)?;
        // sshfs ignores the sync of a folder. On a journaling filesystem behind it, a sync of the
        // renamed file commits its name as well.
        if sys::fstatfs(&file)?.f_type == libc::FUSE_SUPER_MAGIC {
            file.sync_all()?;
        }
        if name != LABEL {
            let _ = sys::fadvise(&file, 0, None, Advice::DontNeed);
        }
        Ok(())
    }
}

impl Files for DirectoryDisk {
    type File = File;

    fn make_folder(&self, folder: &str) -> io::Result<bool> {
        match sys::mkdirat(self.root_to_change()?, folder, Mode::RWXU) {
            Err(Errno::EXIST) => Ok(false),
            made => self.explain(made.map(|()| true).map_err(io::Error::from)),
        }
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        match sys::fsync(self.open(
            if folder.is_empty() { "." } else { folder },
            OFlags::DIRECTORY,
        )?) {
            // Network filesystems whose renames are synchronous have no such call.
            Err(Errno::INVAL) => Ok(()),
            synced => Ok(synced?),
        }
    }

    fn create(&self, name: &str, may_replace: bool) -> io::Result<File> {
        self.open_files.forget(name);
        let if_there = if may_replace {
            OFlags::TRUNC
        } else {
            OFlags::EXCL
        };
        match self.open_to_write(name, OFlags::CREATE | if_there) {
            // sshfs does not say why it failed.
            Err(error) if !may_replace && !is_our_want(&error) && self.size(name).is_ok() => {
                Err(ErrorKind::AlreadyExists.into())
            }
            opened => self.explain(opened),
        }
    }

    fn open_to_change(&self, name: &str) -> io::Result<File> {
        self.root_to_change()?;
        self.open(name, OFlags::RDWR)
    }

    fn fill(&self, file: &mut File, bytes: &[u8]) -> io::Result<()> {
        self.explain(transfer::write(file, bytes))
    }

    fn read_at(&self, file: &File, offset: u64, into: &mut [u8]) -> io::Result<()> {
        file.read_exact_at(into, offset)
    }

    fn write_at(&self, file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.explain(file.write_all_at(bytes, offset))
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        self.explain(file.sync_data())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        sys::renameat(self.root_to_change()?, from, self.root()?, to)?;
        self.open_files.forget(to);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.open_files.forget(name);
        match sys::unlinkat(self.root_to_change()?, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            removed => Ok(removed?),
        }
    }
}

impl Disk for DirectoryDisk {
    fn claim(&self, label: &[u8]) -> io::Result<()> {
        self.replace(LABEL, label)
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.size(LABEL)?;
        match self.replace(name, bytes) {
            Err(error) if is_full(&error) && !name.starts_with(SHARDS) => {
                self.delete(BALLAST)?;
                // Freed blocks can be used only once that is on the medium.
                self.sync_folder("")?;
                self.replace(name, bytes)
            }
            Ok(()) if name == LABEL => {
                let _ = self.take_ballast();
                Ok(())
            }
            other => other,
        }
    }

    fn stage(&self, name: &str, bytes: &[u8], naming: Naming) -> io::Result<Unsynced> {
        self.size(LABEL)?;
        self.durable
            .stage(self, name, bytes, naming, || self.put(name, bytes))
    }

    fn sync(&self, staged: Vec<Unsynced>) -> io::Result<()> {
        self.durable.sync(self, staged)
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.durable.append(self, name, offset, bytes)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        if !name.starts_with(SHARDS) || !transfer::is_short(offset, into) {
            // A scrub starts so, and must see the file that has the name now.
            self.open_files.forget(name);
        } else if let Some(file) = self.open_files.get(name) {
            return transfer::read_again(&file, offset, into)
                .inspect_err(|_| self.open_files.forget(name));
        }
        let file = self.open(name, OFlags::RDONLY)?;
        let (count, may_read_again) = transfer::read(&file, offset, into)?;
        if may_read_again && name.starts_with(SHARDS) {
            self.open_files.keep(name, file);
        }
        Ok(count)
    }

    fn settle(&self, name: &str) -> io::Result<()> {
        self.durable.settle(self, name)
    }

    fn label(&self) -> io::Result<Vec<u8>> {
        self.read_label().map_err(|error| {
            let reason =
                (error.kind() == ErrorKind::NotFound).then(|| bay::why_unlabelled(&self.path));
            reason
                .flatten()
                .map_or(error, |it| io::Error::new(ErrorKind::NotFound, it))
        })
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        Ok(sys::statat(self.root()?, name, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let folder = match self.open(folder, OFlags::DIRECTORY) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other?,
        };
        let mut names = Vec::new();
        for entry in sys::Dir::new(folder)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                names.push(name);
            }
        }
        Ok(names)
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }

    fn space(&self) -> io::Result<Space> {
        let root = self.root()?;
        let figures = sys::fstatvfs(root)?;
        let volume = match self.volume.get() {
            Some(volume) => *volume,
            None => Volume::of(root).map(|volume| *self.volume.get_or_init(|| volume))?,
        };
        Ok(Space {
            free_bytes: figures.f_bavail.saturating_mul(figures.f_frsize),
            free_files: if figures.f_files == 0 {
                u64::MAX
            } else {
                figures.f_ffree
            },
            total_bytes: figures.f_blocks.saturating_mul(figures.f_frsize),
            device: volume.device,
            is_remote: volume.is_remote,
            is_networked: volume.is_networked,
        })
    }

    fn tidy(&self) {
        self.open_files.sweep();
    }

    fn lock(&self) -> io::Result<()> {
        if self.lock.get().is_none() {
            let _ = self.lock.set(lock::take(self.root()?)?);
        }
        Ok(())
    }

    fn unlock(&self) {
        let _ = self
            .lock
            .get()
            .map(|file| sys::flock(file, FlockOperation::Unlock));
    }
}

/// Opens without touching the access time where we may, so that a read causes no write.
pub(super) fn open_at(
    folder: impl std::os::fd::AsFd,
    name: &Path,
    flags: OFlags,
) -> io::Result<File> {
    let open = |flags| {
        sys::openat(
            &folder,
            name,
            flags | OFlags::CLOEXEC,
            Mode::RUSR | Mode::WUSR,
        )
    };
    match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => Ok(open(flags)?.into()),
        other => Ok(other?.into()),
    }
}
