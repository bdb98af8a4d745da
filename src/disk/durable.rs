//! The order of writes and syncs that makes a file durable. Real directories and simulated ones
//! both go through here, so the simulator tests this and not a copy of it.

use std::collections::HashSet;
use std::io;

use parking_lot::Mutex;

use super::UNFINISHED;

/// What a filesystem offers. Nothing is durable until it is synced: a file's bytes by `sync`,
/// and its name by `sync_folder`. The top folder's name is empty.
pub(crate) trait Files {
    type File;

    /// Returns whether it had to be made.
    fn make_folder(&self, folder: &str) -> io::Result<bool>;
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    /// An empty file, in place of any that had the name.
    fn create(&self, name: &str) -> io::Result<Self::File>;
    /// An existing file, and its length.
    fn open_to_append(&self, name: &str) -> io::Result<(Self::File, u64)>;
    /// Adds to the file's end.
    fn write(&self, file: &mut Self::File, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self, file: &Self::File) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
}

#[derive(Default)]
pub(crate) struct Durable {
    /// Folders whose names this process has synced. A killed one may have made others and not.
    folders: Mutex<HashSet<String>>,
    /// Folders in which no name is left from a `put` that did not end well.
    settled: Mutex<HashSet<String>>,
}

impl Durable {
    /// Returns the file, still open.
    pub(crate) fn put<F: Files>(&self, files: &F, name: &str, bytes: &[u8]) -> io::Result<F::File> {
        self.make_folder(files, parent_of(name))?;
        let unfinished = format!("{name}{UNFINISHED}");
        let mut file = files.create(&unfinished)?;
        if let Err(error) = files
            .write(&mut file, bytes)
            .and_then(|()| files.sync(&file))
        {
            let _ = files.remove(&unfinished);
            return Err(error);
        }
        files.rename(&unfinished, name)?;
        let synced = files.sync_folder(parent_of(name));
        synced
            .map(|()| file)
            .inspect_err(|_| _ = self.settled.lock().remove(parent_of(name)))
    }

    pub(crate) fn settle(&self, files: &impl Files, name: &str) -> io::Result<()> {
        let (folder, mut settled) = (parent_of(name), self.settled.lock());
        if !settled.contains(folder) {
            self.make_folder(files, folder)?;
            files.sync_folder(folder)?;
            settled.insert(folder.to_owned());
        }
        Ok(())
    }

    pub(crate) fn append(
        &self,
        files: &impl Files,
        name: &str,
        offset: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        let (mut file, length) = files.open_to_append(name)?;
        if length != offset {
            return Err(io::Error::other(format!("{name} was changed from outside")));
        }
        files.write(&mut file, bytes)?;
        files.sync(&file)
    }

    fn make_folder(&self, files: &impl Files, folder: &str) -> io::Result<()> {
        if folder.is_empty() {
            return Ok(());
        }
        self.make_folder(files, parent_of(folder))?;
        // Held throughout, so that nobody fills a folder whose name is not yet durable.
        let mut durable = self.folders.lock();
        if files.make_folder(folder)? {
            durable.remove(folder);
        }
        if !durable.contains(folder) {
            files.sync_folder(parent_of(folder))?;
            durable.insert(folder.to_owned());
        }
        Ok(())
    }
}

pub(crate) fn parent_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(parent, _)| parent)
}
