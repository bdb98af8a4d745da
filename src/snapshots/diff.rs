//! The paths that differ between two moments, found from the records that changed in between.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::error::{Errno, Result, fail};
use crate::fs::{self, Paths, Tree};
use crate::meta::{Body, Entry, Extent, Ino, Inode, SnapshotId, Store, attributes, keys, versions};
use crate::text;

/// A snapshot, or the present.
type Moment = Option<SnapshotId>;
type Path = Vec<u8>;
/// What one name leads to at each of the two moments.
type Pair = [Option<(Ino, u32)>; 2];

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Difference {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    pub changed: Vec<String>,
}

struct Comparison<'a> {
    store: &'a Store,
    tree: &'a Tree,
    moments: [Moment; 2],
    /// The paths that only the first moment has, and those that only the second.
    alone: [BTreeSet<Path>; 2],
    changed: BTreeSet<Path>,
}

pub(crate) fn diff(store: &Store, tree: &Tree, old: SnapshotId, new: Moment) -> Result<Difference> {
    let mut comparison = Comparison {
        store,
        tree,
        moments: [Some(old), new],
        alone: Default::default(),
        changed: BTreeSet::new(),
    };
    let (earlier, later) = new.map_or((old, None), |new| (old.min(new), Some(old.max(new))));
    let compared = comparison.run(versions::changed(store, earlier, later)?);
    let is_gone = |id: SnapshotId| store.read(|txn| Ok(txn.catalog().get(id).is_none()));
    if is_gone(old)? || new.map_or(Ok(false), is_gone)? {
        fail!("one of the snapshots was deleted meanwhile");
    }
    compared?;
    let shown = |paths: &BTreeSet<Path>| {
        let whole = |path: &Path| text::plain(if path.is_empty() { b"/" } else { path });
        paths.iter().map(whole).collect()
    };
    Ok(Difference {
        added: shown(&comparison.alone[1]),
        removed: shown(&comparison.alone[0]),
        changed: shown(&comparison.changed),
    })
}

fn note(pairs: &mut BTreeMap<Vec<u8>, Pair>, side: usize, entry: &Entry, moment: Moment) {
    let ino = moment.map_or(entry.ino, |_| entry.ino.plain());
    pairs.entry(entry.name.clone()).or_default()[side] = Some((ino, entry.kind));
}

impl Comparison<'_> {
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
            self.changed.extend(kept_paths(ino)?);
        }
        let entries: Vec<(Ino, u64)> = changed.entries.into_iter().collect();
        for records in entries.chunk_by(|a, b| a.0 == b.0) {
            let Some(path) = kept_paths(records[0].0)?.pop() else {
                continue;
            };
            for &(directory, hash) in records {
                let mut pairs = BTreeMap::new();
                for (side, moment) in moments.into_iter().enumerate() {
                    let found = self
                        .store
                        .read(|txn| txn.get(&keys::entries(directory.at(moment), hash)))?;
                    found
                        .iter()
                        .flatten()
                        .for_each(|entry| note(&mut pairs, side, entry, moment));
                }
                self.compare(path.clone(), pairs)?;
            }
        }
        Ok(())
    }

    /// Compares some names of a directory, and all that lies below those which lead elsewhere now.
    fn compare(&mut self, directory: Path, pairs: BTreeMap<Vec<u8>, Pair>) -> Result<()> {
        let mut waiting = vec![(directory, pairs)];
        while let Some((directory, pairs)) = waiting.pop() {
            for (name, pair) in pairs.into_iter().filter(|(_, [old, new])| old != new) {
                let path = [&directory[..], b"/", &name].concat();
                match pair {
                    [Some((old, old_kind)), Some((new, new_kind))] if old_kind == new_kind => {
                        self.changed
                            .extend(self.differ([old, new])?.then(|| path.clone()));
                    }
                    _ => (0..2)
                        .for_each(|side| self.alone[side].extend(pair[side].map(|_| path.clone()))),
                }
                let mut below = BTreeMap::new();
                for (side, moment) in self.moments.into_iter().enumerate() {
                    if let Some((ino, libc::S_IFDIR)) = pair[side] {
                        self.tree.walk(ino.at(moment), |_, _, entry| {
                            note(&mut below, side, entry, moment);
                            Ok(false)
                        })?;
                    }
                }
                waiting.extend((!below.is_empty()).then_some((path, below)));
            }
        }
        Ok(())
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
            (first, second) => Ok(first? != second? || self.extents(old)? != self.extents(new)?),
        }
    }

    /// However they are cut into records.
    fn extents(&self, ino: Ino) -> Result<Vec<Extent>> {
        let mut extents: Vec<Extent> = Vec::new();
        self.tree.each_extent(ino, |extent| {
            if !extents.last_mut().is_some_and(|last| last.absorb(&extent)) {
                extents.push(extent);
            }
            Ok(())
        })?;
        Ok(extents)
    }
}
