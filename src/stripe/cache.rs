//! Keeps blocks that were read from stores in sparse local files, one for each shard.
//!
//! Nothing here is synced or trusted. Blocks are kept with their salted checksums and verified at
//! each use, so a hole, rot or a file that is gone is only a miss.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::disk::{PAGE_BYTES, entries};

/// A file counts as at least this, which bounds their number.
const MIN_FILE_BYTES: u64 = 64 << 10;
/// What is left to the index, which is on the same drive.
const SPARED_BYTES: u64 = 1 << 30;

pub(super) struct Cache {
    folder: PathBuf,
    most_bytes: u64,
    /// Read from the folder when it is first needed.
    contents: Mutex<Option<Contents>>,
}

#[derive(Default)]
struct Contents {
    /// By the shard's salt: when it was last used, and the bytes that it takes.
    files: HashMap<u64, (u64, u64)>,
    by_use: BTreeMap<u64, u64>,
    bytes: u64,
}

impl Contents {
    fn remove(&mut self, salt: u64) -> Option<u64> {
        let (used, bytes) = self.files.remove(&salt)?;
        self.by_use.remove(&used);
        self.bytes -= bytes;
        Some(bytes)
    }

    fn note_use(&mut self, salt: u64, bytes: u64) {
        self.remove(salt);
        let now = self.by_use.last_key_value().map_or(0, |it| it.0 + 1);
        let bytes = bytes.max(MIN_FILE_BYTES);
        self.files.insert(salt, (now, bytes));
        self.by_use.insert(now, salt);
        self.bytes += bytes;
    }
}

impl Cache {
    /// `None` if nothing may be kept.
    pub(super) fn open(folder: PathBuf, most_bytes: u64) -> Option<Arc<Cache>> {
        if most_bytes < MIN_FILE_BYTES {
            let _ = fs::remove_dir_all(folder);
            return None;
        }
        Some(Arc::new(Cache {
            folder,
            most_bytes,
            contents: Mutex::default(),
        }))
    }

    fn path(&self, salt: u64) -> PathBuf {
        self.folder.join(format!("{salt:016x}"))
    }

    fn survey(&self) -> Contents {
        let describe = |path: PathBuf| {
            let salt = u64::from_str_radix(path.file_name()?.to_str()?, 16).ok()?;
            let seen = path.metadata().ok()?;
            Some((seen.mtime(), salt, seen.blocks() * 512))
        };
        let mut found: Vec<(i64, u64, u64)> = entries(&self.folder).filter_map(describe).collect();
        found.sort_unstable();
        let mut contents = Contents::default();
        for (_, salt, bytes) in found {
            contents.note_use(salt, bytes);
        }
        self.trim(&mut contents, 0);
        contents
    }

    fn contents(&self) -> parking_lot::MappedMutexGuard<'_, Contents> {
        MutexGuard::map(self.contents.lock(), |it| {
            it.get_or_insert_with(|| self.survey())
        })
    }

    /// Makes room for so much more.
    fn trim(&self, contents: &mut Contents, bytes: u64) {
        while contents.bytes + bytes > self.most_bytes
            && let Some((_, &oldest)) = contents.by_use.first_key_value()
        {
            contents.remove(oldest);
            let _ = fs::remove_file(self.path(oldest));
        }
    }

    /// Returns whether `into` was filled, with whatever.
    pub(super) fn read(&self, salt: u64, offset: usize, into: &mut [u8]) -> bool {
        let mut contents = self.contents();
        let Some(bytes) = contents.remove(salt) else {
            return false;
        };
        contents.note_use(salt, bytes);
        drop(contents);
        File::open(self.path(salt))
            .and_then(|file| file.read_exact_at(into, offset as u64))
            .is_ok()
    }

    pub(super) fn keep(&self, salt: u64, offset: usize, blocks: &[u8]) {
        let at_most = ((blocks.len() + 2 * PAGE_BYTES) as u64).max(MIN_FILE_BYTES);
        if at_most <= self.most_bytes
            && let Err(error) = self.write(salt, offset, blocks, at_most)
        {
            log::debug!("cannot write to the cache: {error}");
        }
    }

    fn write(&self, salt: u64, offset: usize, blocks: &[u8], at_most: u64) -> io::Result<()> {
        crate::disk::make_private_folder(&self.folder)?;
        let drive = rustix::fs::statvfs(&self.folder)?;
        let mut contents = self.contents();
        let lacking = SPARED_BYTES.saturating_sub(drive.f_bavail.saturating_mul(drive.f_frsize));
        if lacking > 0 {
            let excess = self.most_bytes.saturating_sub(contents.bytes) + lacking;
            self.trim(&mut contents, excess);
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.trim(&mut contents, at_most);
        let before = contents.remove(salt).unwrap_or(0);
        contents.note_use(salt, before + at_most);
        // Opened under the lock, so that no file is there uncounted.
        let mut options = File::options();
        let file = options
            .write(true)
            .create(true)
            .mode(0o600)
            .open(self.path(salt))?;
        drop(contents);
        file.write_all_at(blocks, offset as u64)?;
        let mut contents = self.contents();
        let seen = file.metadata()?;
        if seen.nlink() > 0 {
            contents.note_use(salt, seen.blocks() * 512);
            self.trim(&mut contents, 0);
        }
        Ok(())
    }
}
