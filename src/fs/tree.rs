//! Walks the tree of names, to turn paths into inodes and damage into paths.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::{Directories, directory};
use crate::content::extents::{self, LOST_STRIPE};
use crate::error::{Errno, Result};
use crate::meta::{Body, Entry, Extent, Ino, Store, keys};
use crate::stripe::StripeId;

const LIST_BATCH: usize = 256;
const EXTENT_BATCH: usize = 4096;

/// For each damaged stripe, the sorted ranges that cannot be read.
pub(crate) type LostRanges = BTreeMap<StripeId, Vec<Range<u32>>>;

pub(crate) struct Tree {
    store: Arc<Store>,
    directories: Directories,
}

impl Tree {
    pub(crate) fn new(store: Arc<Store>, directories: Directories) -> Tree {
        Tree { store, directories }
    }

    /// The inode at a path from the pool's root. Links are not followed.
    pub(crate) fn resolve(&self, path: &[u8]) -> Result<Ino> {
        let mut names = path
            .split(|byte| *byte == b'/')
            .filter(|name| !name.is_empty());
        names.try_fold(Ino::ROOT, |directory, name| {
            self.store
                .read(|txn| self.directories.resolve(txn, directory, name))
        })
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
            let listed = self
                .store
                .read(|txn| directory::entries(txn, directory, after, LIST_BATCH))?;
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
            let batch: Vec<Extent> =
                self.store
                    .read(|txn| match txn.get(&keys::inode(ino))?.map(|it| it.body) {
                        Some(Body::File(map)) => extents::within(txn, ino, &map, at..u64::MAX)
                            .take(EXTENT_BATCH)
                            .collect(),
                        _ => Ok(Vec::new()),
                    })?;
            batch.iter().copied().try_for_each(&mut visit)?;
            match batch.get(EXTENT_BATCH - 1) {
                Some(last) => at = last.end(),
                None => return Ok(()),
            }
        }
    }

    /// Whether some file has ranges whose records were lost, and that loss accepted.
    pub(crate) fn has_lost_records(&self) -> Result<bool> {
        self.store
            .read(|txn| Ok(txn.stripe(LOST_STRIPE)?.is_some()))
    }

    /// Shows `found` the path of every file that has bytes which cannot be read.
    pub(crate) fn damaged_files(
        &self,
        lost: &LostRanges,
        mut found: impl FnMut(&[u8]),
    ) -> Result<()> {
        let is_partial = self.store.loss().is_some();
        if lost.is_empty() && !is_partial && !self.has_lost_records()? {
            return Ok(());
        }
        let is_lost = |extent: &Extent| -> Result<bool> {
            let span = extent.in_stripe();
            let mut ranges = lost.get(&extent.stripe).into_iter().flatten();
            Ok(ranges
                .any(|range| (range.start as usize) < span.end && span.start < range.end as usize)
                || extent.stripe == LOST_STRIPE
                || (is_partial && self.store.read(|txn| txn.stripe(extent.stripe))?.is_none()))
        };
        self.walk(Ino::ROOT, |_, path, entry| {
            let mut is_damaged = false;
            if entry.kind == libc::S_IFREG {
                self.each_extent(entry.ino, |extent| {
                    is_lost(&extent).map(|lost| is_damaged |= lost)
                })?;
            }
            if is_damaged || (is_partial && !self.has_all_records(entry.ino)?) {
                found(path);
            }
            Ok(true)
        })
    }

    fn has_all_records(&self, ino: Ino) -> Result<bool> {
        self.store
            .read(|txn| match super::inode(txn, ino).map(|inode| inode.body) {
                Ok(Body::File(map)) => {
                    Ok(extents::mapped_bytes(txn, ino, &map)? == map.mapped_bytes)
                }
                Err(error) if error.errno() == Errno::STALE => Ok(false),
                other => other.map(|_| true),
            })
    }
}
