//! Finds the paths of inodes, as they are now or in a snapshot.
//!
//! An inode's own hint leads to its name at once. One that has none, or several names, costs a
//! search through all names, which then serves every other.

use std::collections::{BTreeMap, BTreeSet};

use super::Tree;
use super::directory::BUCKET_SHIFT;
use crate::error::{Errno, Result};
use crate::meta::{Body, Entry, Ino, Inode, Place, SnapshotId, keys, versions};

/// The paths of directories are forgotten whenever there are this many.
const MAX_KNOWN_DIRECTORIES: usize = 1024;

pub(crate) struct Paths<'a> {
    tree: &'a Tree,
    /// The files that may be asked for. Any directory may.
    wanted: BTreeSet<Ino>,
    /// Wherever those have had a name, in order, once there was a search.
    searched: Option<Vec<(Ino, Place)>>,
    directories: BTreeMap<Ino, Option<Vec<u8>>>,
}

impl<'a> Paths<'a> {
    pub(crate) fn new(tree: &'a Tree, wanted: BTreeSet<Ino>) -> Paths<'a> {
        Paths {
            tree,
            wanted,
            searched: None,
            directories: BTreeMap::new(),
        }
    }

    /// Each starts with a slash, but the root's is empty. None if the inode or the snapshot is gone.
    pub(crate) fn of(&mut self, ino: Ino, snapshot: Option<SnapshotId>) -> Result<Vec<Vec<u8>>> {
        match self.find(ino, snapshot) {
            Err(error) if error.errno() == Errno::STALE => Ok(Vec::new()),
            found => found,
        }
    }

    fn find(&mut self, ino: Ino, snapshot: Option<SnapshotId>) -> Result<Vec<Vec<u8>>> {
        if ino == Ino::ROOT {
            return Ok(vec![Vec::new()]);
        }
        let mut paths = Vec::new();
        for (directory, name) in self.names(ino, snapshot)? {
            let above = self.of_directory(directory, snapshot)?;
            paths.extend(above.map(|above| [&above[..], b"/", &name].concat()));
        }
        Ok(paths)
    }

    fn of_directory(&mut self, ino: Ino, snapshot: Option<SnapshotId>) -> Result<Option<Vec<u8>>> {
        if self.directories.len() >= MAX_KNOWN_DIRECTORIES {
            self.directories.clear();
        }
        let (mut below, mut at) = (Vec::new(), ino);
        let mut path = loop {
            if at == Ino::ROOT {
                break Some(Vec::new());
            } else if let Some(known) = self.directories.get(&at.at(snapshot)) {
                break known.clone();
            }
            // Noted first, since records that were partly lost can make a directory its own ancestor.
            self.directories.insert(at.at(snapshot), None);
            let Some((parent, name)) = self.names(at, snapshot)?.pop() else {
                break None;
            };
            below.push((std::mem::replace(&mut at, parent), name));
        };
        for (directory, name) in below.into_iter().rev() {
            path = path.map(|above| [&above[..], b"/", &name].concat());
            self.directories
                .insert(directory.at(snapshot), path.clone());
        }
        Ok(path)
    }

    /// Each with its directory.
    fn names(&mut self, ino: Ino, snapshot: Option<SnapshotId>) -> Result<Vec<(Ino, Vec<u8>)>> {
        let Inode {
            links, body, place, ..
        } = self
            .tree
            .store
            .read(|txn| super::inode(txn, ino.at(snapshot)))?;
        let count = if matches!(body, Body::Directory { .. }) {
            links.min(1)
        } else {
            links
        };
        let hinted = self.names_at(ino, snapshot, place)?;
        if hinted.len() >= count as usize {
            return Ok(hinted);
        }
        if self.searched.is_none() {
            self.searched = Some(self.search()?);
        }
        let all = self.searched.as_deref().unwrap_or_default();
        let own = all[all.partition_point(|it| it.0 < ino)..]
            .iter()
            .take_while(|it| it.0 == ino);
        self.names_at(ino, snapshot, own.map(|it| it.1))
    }

    fn names_at(
        &self,
        ino: Ino,
        snapshot: Option<SnapshotId>,
        places: impl IntoIterator<Item = Place>,
    ) -> Result<Vec<(Ino, Vec<u8>)>> {
        let mut names = Vec::new();
        for Place { directory, bucket } in places {
            let (seen, first) = (directory.at(snapshot), u64::from(bucket) << BUCKET_SHIFT);
            let entries: Vec<Entry> = self.tree.store.read(|txn| {
                let mut found = Vec::new();
                for record in txn.scan_with_gaps(keys::entries(seen, first)) {
                    let (hash, entries) = record?;
                    if keys::number(&hash) >> BUCKET_SHIFT != u64::from(bucket) {
                        break;
                    }
                    found.extend(entries.into_iter().flatten());
                }
                Ok(found)
            })?;
            let own = entries.into_iter().filter(|entry| entry.ino == ino);
            names.extend(own.map(|entry| (directory, entry.name)));
        }
        Ok(names)
    }

    fn search(&self) -> Result<Vec<(Ino, Place)>> {
        let mut places = BTreeSet::new();
        let mut note = |directory: Ino, hash: u64, entry: &Entry| {
            if entry.kind == libc::S_IFDIR || self.wanted.contains(&entry.ino) {
                let bucket = (hash >> BUCKET_SHIFT) as u32;
                places.insert((entry.ino, Place { directory, bucket }));
            }
        };
        for record in self.tree.store.walk_from(keys::entries(Ino(0), 0).onward()) {
            let (key, entries) = record?;
            let (directory, hash) = (
                Ino(keys::number(&key)),
                key.get(8..).map_or(0, keys::number),
            );
            entries
                .iter()
                .for_each(|entry| note(directory, hash, entry));
        }
        versions::each_entry(&self.tree.store, note)?;
        Ok(places.into_iter().collect())
    }
}
