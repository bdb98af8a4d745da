//! Turns damage into the paths of the files that it hits, in snapshots too.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};

use super::{Paths, Tree};
use crate::content::extents;
use crate::error::{Errno, Result};
use crate::meta::keys::Version;
use crate::meta::{Body, Extent, Ino, LOST_STRIPE, SnapshotId, versions};
use crate::stripe::StripeId;

/// For each damaged stripe, the sorted ranges that cannot be read.
pub(crate) type LostRanges = BTreeMap<StripeId, Vec<Range<u32>>>;

impl Tree {
    /// Shows `found` the path of every file that has bytes which cannot be read. Those of snapshots
    /// come last, and only until it says that it has seen enough.
    pub(crate) fn damaged_files(
        &self,
        lost: &LostRanges,
        mut found: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let is_partial = self.store.loss().is_some() || self.store.is_salvage_due()?;
        let (has_lost_ranges, is_any_salvaged, has_snapshots) = self.store.read(|txn| {
            let is_salvaged = txn
                .catalog()
                .within(..)
                .next()
                .is_some_and(|(_, it)| it.is_salvaged);
            Ok((
                txn.stripe(LOST_STRIPE)?.is_some(),
                is_salvaged,
                txn.catalog().count() > 0,
            ))
        })?;
        let mut present = BTreeSet::new();
        if !lost.is_empty() || is_partial || has_lost_ranges {
            self.walk(Ino::ROOT, |_, path, entry| {
                let is_file = entry.kind == libc::S_IFREG;
                if (is_file || is_partial) && self.is_damaged(entry.ino, lost, is_partial)? {
                    present.extend(has_snapshots.then_some(entry.ino));
                    let _ = found(path);
                }
                Ok(true)
            })?;
        } else if !is_any_salvaged {
            return Ok(());
        }
        let hit = self.damaged_in_snapshots(lost, present, is_partial || is_any_salvaged)?;
        let mut paths = Paths::new(self, hit.iter().map(|(ino, _)| *ino).collect());
        for (ino, ids) in hit {
            let snapshots: Vec<(SnapshotId, Vec<u8>)> = self.store.read(|txn| {
                let seeing = txn
                    .catalog()
                    .within(ids.clone())
                    .filter(|(_, it)| ino < it.next_ino);
                Ok(seeing.map(|(id, it)| (id, it.name.clone())).collect())
            })?;
            for (id, name) in snapshots {
                for path in paths.of(ino, Some(id))? {
                    let path = [b"/", self.directories.snapshot_dir(), b"/", &name, &path].concat();
                    if found(&path).is_break() {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }

    /// Each damaged file with a run of snapshots that see it alike. `present` are those that are
    /// damaged now, and so in all snapshots since their last change.
    fn damaged_in_snapshots(
        &self,
        lost: &LostRanges,
        present: BTreeSet<Ino>,
        doubts_records: bool,
    ) -> Result<Vec<(Ino, Range<SnapshotId>)>> {
        let mut unchanged_since: BTreeMap<Ino, SnapshotId> = present
            .into_iter()
            .map(|ino| (ino, SnapshotId(0)))
            .collect();
        let (mut hit, mut before): (_, Option<Version>) = (Vec::new(), None);
        for version in versions::of_inodes(&self.store) {
            let version = version?;
            let (ino, next) = (version.ino(), SnapshotId(version.snapshot.0 + 1));
            unchanged_since.entry(ino).and_modify(|since| *since = next);
            let oldest = self
                .store
                .read(|txn| Ok(versions::seen_by(txn, &version, before.as_ref()).last()))?;
            if let Some(oldest) = oldest
                && self.is_damaged(ino.at(Some(oldest)), lost, doubts_records)?
            {
                hit.push((ino, oldest..next));
            }
            before = Some(version);
        }
        hit.extend(
            unchanged_since
                .into_iter()
                .map(|(ino, since)| (ino, since..SnapshotId(u32::MAX))),
        );
        Ok(hit)
    }

    /// With `doubts_records`, also if some record of the inode is missing.
    fn is_damaged(&self, ino: Ino, lost: &LostRanges, doubts_records: bool) -> Result<bool> {
        let is_lost = |extent: &Extent| -> Result<bool> {
            let span = extent.in_stripe();
            let mut ranges = lost.get(&extent.stripe).into_iter().flatten();
            Ok(ranges
                .any(|range| (range.start as usize) < span.end && span.start < range.end as usize)
                || extent.stripe == LOST_STRIPE
                || (doubts_records
                    && self
                        .store
                        .read(|txn| txn.whole_stripe(extent.stripe))?
                        .is_none()))
        };
        let mut is_damaged = false;
        match self.each_extent(ino, |extent| {
            is_lost(&extent).map(|lost| is_damaged |= lost)
        }) {
            // Its snapshot was deleted meanwhile.
            Err(error) if error.errno() == Errno::STALE => Ok(false),
            walked => {
                Ok(walked.map(|()| is_damaged)?
                    || (doubts_records && !self.has_all_records(ino)?))
            }
        }
    }

    pub(crate) fn has_all_records(&self, ino: Ino) -> Result<bool> {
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
