//! Walks the tree of names, and a file's extents, without holding a lock for long.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Directories, Listed, directory};
use crate::content::extents;
use crate::error::Result;
use crate::meta::{Entry, Extent, Ino, Store};

const LIST_BATCH: usize = 256;
const EXTENT_BATCH: usize = 4096;

pub(crate) struct Tree {
    pub(super) store: Arc<Store>,
    pub(super) directories: Directories,
}

impl Tree {
    pub(crate) fn new(store: Arc<Store>, directories: Directories) -> Tree {
        Tree { store, directories }
    }

    /// The inode at a path from the pool's root. Links are not followed.
    pub(crate) fn resolve(&self, path: &[u8]) -> Result<Ino> {
        self.resolve_from(Ino::ROOT, path)
    }

    pub(crate) fn resolve_from(&self, top: Ino, path: &[u8]) -> Result<Ino> {
        let mut names = path
            .split(|byte| *byte == b'/')
            .filter(|name| !name.is_empty());
        names.try_fold(top, |directory, name| {
            self.store
                .read(|txn| self.directories.resolve(txn, directory, name))
        })
    }

    pub(crate) fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
        self.store
            .read(|txn| self.directories.find(txn, directory, name))
    }

    /// Some entries behind the one whose cookie is `after`, without `.` and `..`. None at the end.
    pub(crate) fn list(&self, directory: Ino, after: u64) -> Result<Vec<Listed>> {
        directory::entries(&self.store, directory, after, LIST_BATCH)
    }

    /// Shows `visit` every entry below a directory, with its parent and its path from there.
    /// It goes into a subdirectory if `visit` says so. Memory grows only with the depth.
    pub(crate) fn walk(
        &self,
        top: Ino,
        mut visit: impl FnMut(Ino, &[u8], &Entry) -> Result<bool>,
    ) -> Result<()> {
        let mut path: Vec<u8> = Vec::new();
        let mut stack = vec![(top, 0, 0)];
        // Records that were partly lost can make a directory its own ancestor.
        let mut ancestors = BTreeSet::from([top]);
        'directories: while let Some((directory, after, path_length)) = stack.pop() {
            let listed = self.list(directory, after)?;
            for it in &listed {
                path.truncate(path_length);
                path.push(b'/');
                path.extend(&it.entry.name);
                if visit(directory, &path, &it.entry)?
                    && it.entry.kind == libc::S_IFDIR
                    && ancestors.insert(it.entry.ino)
                {
                    stack.extend([
                        (directory, it.cookie, path_length),
                        (it.entry.ino, 0, path.len()),
                    ]);
                    continue 'directories;
                }
            }
            match listed.last().filter(|_| listed.len() >= LIST_BATCH) {
                Some(last) => stack.push((directory, last.cookie, path_length)),
                None => drop(ancestors.remove(&directory)),
            }
        }
        Ok(())
    }

    /// A path of each of these files that has one. It may have to walk the whole tree.
    pub(crate) fn paths_of(&self, files: &[Ino]) -> Result<BTreeMap<Ino, Vec<u8>>> {
        let mut paths = BTreeMap::new();
        self.walk(Ino::ROOT, |_, path, entry| {
            if files.contains(&entry.ino) {
                paths.insert(entry.ino, path.to_vec());
            }
            Ok(paths.len() < files.len())
        })?;
        Ok(paths)
    }

    /// Shows `visit` a file's extents in order, without holding a lock meanwhile.
    pub(crate) fn each_extent(
        &self,
        ino: Ino,
        mut visit: impl FnMut(Extent) -> Result<()>,
    ) -> Result<()> {
        let mut at = 0;
        loop {
            let batch = self
                .store
                .read(|txn| extents::of_file(txn, ino, at..u64::MAX, EXTENT_BATCH))?;
            batch.iter().copied().try_for_each(&mut visit)?;
            match batch.get(EXTENT_BATCH - 1) {
                Some(last) => at = last.end(),
                None => return Ok(()),
            }
        }
    }
}
