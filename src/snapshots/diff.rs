//! The paths that differ between two moments, found from the records that changed in between.
//!
//! There may be millions, so they are handed on in parts as they are found. Only whoever asked has
//! them all, and puts them in order.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::error::{Errno, Result, fail};
use crate::fs::{self, Listed, Paths, Tree};
use crate::meta::{Body, Entry, Extent, Ino, Inode, SnapshotId, Store, attributes, keys, versions};
use crate::text;

/// A part is handed on once its paths are this long.
const PART_BYTES: usize = 256 << 10;

/// A snapshot, or the present.
type Moment = Option<SnapshotId>;
type Path = Vec<u8>;
/// The inode and kind that one name leads to at each of the two moments.
type Pair = [Option<(Ino, u32)>; 2];

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Difference {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    pub changed: Vec<String>,
}

impl Difference {
    pub(crate) fn append(&mut self, part: Difference) {
        self.added.extend(part.added);
        self.removed.extend(part.removed);
        self.changed.extend(part.changed);
    }

    /// A path may have been found more than once.
    pub(crate) fn sort(&mut self) {
        for paths in [&mut self.added, &mut self.removed, &mut self.changed] {
            paths.sort_unstable();
            paths.dedup();
        }
    }
}

/// Takes a part, and says whether more are wanted.
type Sink<'a> = &'a mut dyn FnMut(Difference) -> bool;

struct Comparison<'a> {
    store: &'a Store,
    tree: &'a Tree,
    moments: [Moment; 2],
    part: Difference,
    part_bytes: usize,
    sink: Sink<'a>,
}

/// How far the comparison has come below one path, which leads to a directory at either moment or both.
struct Level {
    path_bytes: usize,
    directories: [Option<Ino>; 2],
    /// The moment whose directory is being listed, and the cookie from which that goes on.
    side: usize,
    after: u64,
    listed: std::vec::IntoIter<Listed>,
}

/// Returns the last part, which is the only one unless many paths differ.
pub(crate) fn diff(
    store: &Store,
    tree: &Tree,
    old: SnapshotId,
    new: Moment,
    sink: Sink,
) -> Result<Difference> {
    let mut comparison = Comparison {
        store,
        tree,
        moments: [Some(old), new],
        part: Difference::default(),
        part_bytes: 0,
        sink,
    };
    let (earlier, later) = new.map_or((old, None), |new| (old.min(new), Some(old.max(new))));
    let compared =
        versions::changed(store, earlier, later)?.try_for_each(|batch| comparison.run(batch?));
    let is_gone = |id: SnapshotId| store.read(|txn| Ok(txn.catalog().get(id).is_none()));
    if is_gone(old)? || new.map_or(Ok(false), is_gone)? {
        fail!("one of the snapshots was deleted meanwhile");
    }
    comparison.part.sort();
    compared.map(|()| comparison.part)
}

fn target(entry: &Entry, moment: Moment) -> (Ino, u32) {
    (moment.map_or(entry.ino, |_| entry.ino.plain()), entry.kind)
}

impl Comparison<'_> {
    fn note(&mut self, list: fn(&mut Difference) -> &mut Vec<String>, path: &[u8]) -> Result<()> {
        list(&mut self.part).push(text::plain(if path.is_empty() { b"/" } else { path }));
        self.part_bytes += path.len();
        if self.part_bytes >= PART_BYTES {
            self.part_bytes = 0;
            if !(self.sink)(std::mem::take(&mut self.part)) {
                fail!("the comparison was interrupted");
            }
        }
        Ok(())
    }

    fn run(&mut self, changed: versions::Changed) -> Result<()> {
        let mut differing = BTreeSet::new();
        for ino in changed.inodes {
            differing.extend(self.differ([ino; 2])?.then_some(ino));
        }
        let mut paths = Paths::new(self.tree, differing.clone());
        // What has moved is found from the name that it has lost or gained.
        let moments = self.moments;
        let mut kept_paths = |ino: Ino| -> Result<Vec<Path>> {
            let (mut kept, others) = (paths.of(ino, moments[0])?, paths.of(ino, moments[1])?);
            kept.retain(|path| others.contains(path));
            Ok(kept)
        };
        for ino in differing {
            for path in kept_paths(ino)? {
                self.note(|it| &mut it.changed, &path)?;
            }
        }
        let entries: Vec<(Ino, u64)> = changed.entries.into_iter().collect();
        for records in entries.chunk_by(|a, b| a.0 == b.0) {
            let Some(path) = kept_paths(records[0].0)?.pop() else {
                continue;
            };
            for &(directory, hash) in records {
                let mut pairs: BTreeMap<Vec<u8>, Pair> = BTreeMap::new();
                for (side, moment) in moments.into_iter().enumerate() {
                    let key = keys::entries(directory.at(moment), hash);
                    for entry in self.store.read(|txn| txn.get(&key))?.iter().flatten() {
                        pairs.entry(entry.name.clone()).or_default()[side] =
                            Some(target(entry, moment));
                    }
                }
                for (name, pair) in pairs {
                    self.compare_trees([&path[..], b"/", &name].concat(), pair)?;
                }
            }
        }
        Ok(())
    }

    /// Compares what a path leads to, and all that lies below. Memory grows only with the depth.
    fn compare_trees(&mut self, mut path: Path, pair: Pair) -> Result<()> {
        let mut levels = Vec::from_iter(self.compare(&path, pair)?);
        while let Some(level) = levels.last_mut() {
            let Some((name, pair)) = self.next_name(level)? else {
                levels.pop();
                continue;
            };
            path.truncate(level.path_bytes);
            path.push(b'/');
            path.extend(name);
            // Records that were partly lost can make a directory its own ancestor.
            let is_new =
                |below: &Level| levels.iter().all(|it| it.directories != below.directories);
            let below = self.compare(&path, pair)?.filter(is_new);
            levels.extend(below);
        }
        Ok(())
    }

    /// Returns what is left to compare below the path.
    fn compare(&mut self, path: &[u8], pair: Pair) -> Result<Option<Level>> {
        match pair {
            [old, new] if old == new => return Ok(None),
            [Some((old, old_kind)), Some((new, new_kind))] if old_kind == new_kind => {
                if self.differ([old, new])? {
                    self.note(|it| &mut it.changed, path)?;
                }
            }
            [old, new] => {
                old.map_or(Ok(()), |_| self.note(|it| &mut it.removed, path))?;
                new.map_or(Ok(()), |_| self.note(|it| &mut it.added, path))?;
            }
        }
        let directories = [0, 1].map(|side| match pair[side] {
            Some((ino, libc::S_IFDIR)) => Some(ino.at(self.moments[side])),
            _ => None,
        });
        Ok((directories != [None; 2]).then(|| Level {
            path_bytes: path.len(),
            directories,
            side: 0,
            after: 0,
            listed: Vec::new().into_iter(),
        }))
    }

    /// Gives the first directory's names, and then those that only the second has.
    fn next_name(&self, level: &mut Level) -> Result<Option<(Vec<u8>, Pair)>> {
        while let Some(&directory) = level.directories.get(level.side) {
            let Some(Listed { cookie, entry }) = level.listed.next() else {
                let listed =
                    directory.map_or(Ok(Vec::new()), |it| self.tree.list(it, level.after))?;
                if listed.is_empty() {
                    (level.side, level.after) = (level.side + 1, 0);
                }
                level.listed = listed.into_iter();
                continue;
            };
            level.after = cookie;
            let other = level.directories[1 - level.side];
            let twin = other.map_or(Ok(None), |it| self.tree.find(it, &entry.name))?;
            let [old, new] = self.moments;
            let pair = match (level.side, twin) {
                (0, twin) => [Some(target(&entry, old)), twin.map(|it| target(&it, new))],
                (_, None) => [None, Some(target(&entry, new))],
                (_, Some(_)) => continue,
            };
            return Ok(Some((entry.name, pair)));
        }
        Ok(None)
    }

    /// Whether a copy that keeps all it can would tell them apart. A directory's times and size
    /// only repeat what its names say.
    fn differ(&self, inos: [Ino; 2]) -> Result<bool> {
        let [old, new] = [0, 1].map(|side| inos[side].at(self.moments[side]));
        let summary = |ino: Ino| {
            self.store.read(|txn| {
                let Inode {
                    mode,
                    uid,
                    gid,
                    size,
                    modified,
                    body,
                    ..
                } = fs::inode(txn, ino)?;
                let attributes = attributes::all(txn, ino)?;
                let own = match body {
                    Body::Directory { .. } => None,
                    Body::File(_) => Some((size, modified, None)),
                    other => Some((size, modified, Some(other))),
                };
                Ok((mode, uid, gid, attributes, own))
            })
        };
        match (summary(old), summary(new)) {
            (Err(error), _) | (_, Err(error)) if error.errno() == Errno::STALE => Ok(false),
            (first, second) => {
                Ok(first? != second? || self.hash_of_extents(old)? != self.hash_of_extents(new)?)
            }
        }
    }

    /// The same however they are cut into records. A file may have millions.
    fn hash_of_extents(&self, ino: Ino) -> Result<u64> {
        let (mut hasher, mut last) = (DefaultHasher::new(), None::<Extent>);
        let mut add =
            |it: Extent| (it.offset, it.length, it.stripe.0, it.stripe_offset).hash(&mut hasher);
        self.tree.each_extent(ino, |extent| {
            if !last.as_mut().is_some_and(|last| last.absorb(&extent)) {
                last.replace(extent).into_iter().for_each(&mut add);
            }
            Ok(())
        })?;
        last.into_iter().for_each(add);
        Ok(hasher.finish())
    }
}
