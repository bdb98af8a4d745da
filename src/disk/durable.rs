//! The order of writes and syncs that makes a file durable. Real directories and simulated ones
//! both go through here, so the simulator tests this and not a copy of it.

use std::any::Any;
use std::collections::{BTreeSet, HashSet};
use std::io::{self, ErrorKind};

use parking_lot::Mutex;

use super::UNFINISHED;

/// What a filesystem offers. Nothing is durable until it is synced: a file's bytes by `sync`,
/// and its name by `sync_folder`. The top folder's name is empty.
pub(crate) trait Files {
    type File: Send + 'static;

    /// Returns whether it had to be made.
    fn make_folder(&self, folder: &str) -> io::Result<bool>;
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    /// An empty file, in place of any that had the name if it `may_replace`.
    fn create(&self, name: &str, may_replace: bool) -> io::Result<Self::File>;
    fn open_to_change(&self, name: &str) -> io::Result<Self::File>;
    /// Gives an empty file its bytes.
    fn fill(&self, file: &mut Self::File, bytes: &[u8]) -> io::Result<()>;
    fn read_at(&self, file: &Self::File, offset: u64, into: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, file: &Self::File, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self, file: &Self::File) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
}

/// When a staged object gets its name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Naming {
    /// That spares a rename, but a crash may leave any part of it there. No record may have the name.
    AtOnce,
    WhenSynced,
}

/// An object that was written. It is empty if that is durable already.
pub(crate) struct Unsynced(Option<Draft>);

impl Unsynced {
    pub(super) fn none() -> Unsynced {
        Unsynced(None)
    }
}

struct Draft {
    name: String,
    /// Its name for now.
    path: String,
    /// It stays open, since an error in writing it back may not reach whoever opens it later.
    file: Box<dyn Any + Send>,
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
        let mut file = files.create(&unfinished, true)?;
        if let Err(error) = files
            .fill(&mut file, bytes)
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

    /// Puts it by `replace` instead if the name is taken, so that no batch holds two copies.
    pub(crate) fn stage(
        &self,
        files: &impl Files,
        name: &str,
        bytes: &[u8],
        naming: Naming,
        replace: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Unsynced> {
        self.make_unsynced_folder(files, parent_of(name))?;
        let Some((path, mut file)) = begin(files, name, naming)? else {
            return replace().map(|()| Unsynced::none());
        };
        files
            .fill(&mut file, bytes)
            .inspect_err(|_| drop(files.remove(&path)))?;
        Ok(Unsynced(Some(Draft {
            name: name.to_owned(),
            path,
            file: Box::new(file),
        })))
    }

    /// A journaling filesystem commits them all for the first, and has little to do for the others.
    pub(crate) fn sync<F: Files>(&self, files: &F, staged: Vec<Unsynced>) -> io::Result<()> {
        let drafts: Vec<Draft> = staged.into_iter().filter_map(|it| it.0).collect();
        let folders: BTreeSet<&str> = drafts.iter().map(|it| parent_of(&it.name)).collect();
        let sync_all = || {
            for draft in &drafts {
                files.sync(draft.file.downcast_ref().expect("this disk staged it"))?;
            }
            for draft in drafts.iter().filter(|it| it.path != it.name) {
                files.rename(&draft.path, &draft.name)?;
            }
            folders.iter().try_for_each(|folder| {
                self.make_folder(files, folder)?;
                files.sync_folder(folder)
            })
        };
        sync_all().inspect_err(|_| {
            self.settled
                .lock()
                .retain(|it| !folders.contains(it.as_str()));
            drafts.iter().for_each(|it| drop(files.remove(&it.path)));
        })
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
        let (file, mut last) = (files.open_to_change(name)?, [0; 8]);
        if files
            .read_at(&file, offset - last.len() as u64, &mut last)
            .is_err()
            || last == [0; 8]
        {
            return Err(io::Error::other(format!("{name} was changed from outside")));
        }
        files.write_at(&file, offset, bytes)?;
        files.sync(&file)
    }

    fn make_unsynced_folder(&self, files: &impl Files, folder: &str) -> io::Result<()> {
        if !folder.is_empty() {
            self.make_unsynced_folder(files, parent_of(folder))?;
            let mut durable = self.folders.lock();
            if files.make_folder(folder)? {
                durable.remove(folder);
            }
        }
        Ok(())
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

/// An empty file that is to get `name`, and its name for now. `None` if `name` is taken.
fn begin<F: Files>(files: &F, name: &str, naming: Naming) -> io::Result<Option<(String, F::File)>> {
    match naming {
        Naming::AtOnce => match files.create(name, false) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            created => Ok(Some((name.to_owned(), created?))),
        },
        Naming::WhenSynced => match files.open_to_change(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let path = format!("{name}{UNFINISHED}");
                files.create(&path, true).map(|file| Some((path, file)))
            }
            _ => Ok(None),
        },
    }
}

pub(crate) fn parent_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(parent, _)| parent)
}
