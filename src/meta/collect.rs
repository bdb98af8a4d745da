//! Deletes the shard files that no record names.

use super::{Store, Txn};
use crate::error::Result;
use crate::stripe::ShardFile;

const DELETE_BATCH: usize = 1024;
/// The most orphans that one scan deletes. The next scan finds the rest.
const MAX_ORPHANS: usize = 1 << 19;

impl Store {
    /// A shard that is being written is pinned, and so is one whose record was dropped by a
    /// change that is not durable yet. Both are asked under the lock that such a change takes.
    fn unneeded(&self, txn: &Txn, files: &[ShardFile]) -> Result<Vec<ShardFile>> {
        let mut unneeded = Vec::new();
        for &file in files {
            let encoding = txn.stripe(file.stripe)?.and_then(|stripe| stripe.encoding);
            if encoding.is_some_and(|encoding| file.is_named_by(&encoding)) {
                continue;
            }
            match self.garbage.is_pinned(&file) {
                true => self.garbage.discard([file]),
                false => unneeded.push(file),
            }
        }
        Ok(unneeded)
    }

    /// Deletes the shards that commits have dropped, and those of writes that came to nothing.
    pub(crate) fn collect(&self) -> Result<()> {
        loop {
            self.check_begun()?;
            if self.index().is_broken() {
                return Ok(());
            }
            let _deleting = self.garbage.turn_to_delete();
            let files = self.garbage.take(DELETE_BATCH);
            if files.is_empty() {
                return Ok(());
            }
            self.garbage
                .delete(&self.read(|txn| self.unneeded(txn, &files))?);
        }
    }

    /// Finds shards that a crash left behind, or that were dropped while their disk was away.
    /// Only the index says that they are orphans, so it is checked against the log first.
    pub(crate) fn collect_orphans(&self) -> Result<()> {
        self.check_begun()?;
        let mut orphans = Vec::new();
        self.garbage.list_files(|mut files| {
            files.retain(|file| !self.garbage.is_pinned(file));
            for batch in files.chunks(DELETE_BATCH) {
                orphans.extend(self.read(|txn| self.unneeded(txn, batch))?);
            }
            orphans.truncate(MAX_ORPHANS);
            Ok(())
        })?;
        if orphans.is_empty() {
            return Ok(());
        }
        // They could be another owner's new shards.
        self.pool.check_sole_owner()?;
        self.verify_index()?;
        self.garbage.discard(orphans);
        self.collect()
    }
}
