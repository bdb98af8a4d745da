//! Deletes the shard files that no record names.

use super::{Store, Txn, keys};
use crate::error::Result;
use crate::stripe::{Discarded, ShardFile};

const DELETE_BATCH: usize = 256;
/// The most orphans that one scan deletes. The next scan finds the rest.
const MAX_ORPHANS: usize = 1 << 19;

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Named,
    Unneeded,
    /// It is pinned, or only an index that has failed could say.
    Undecided,
}

impl Store {
    /// A shard that is being written is pinned, and so is one whose record was dropped by a
    /// change that is not durable yet. Both are asked under the lock that such a change takes.
    fn fates(&self, files: &[ShardFile]) -> Result<Vec<Fate>> {
        let trusts_index = !self.index_is_broken();
        let fate = |txn: &Txn, file: &ShardFile| {
            if !trusts_index && !txn.is_recent(&keys::stripe(file.stripe)) {
                return Ok(Fate::Undecided);
            }
            Ok(
                match txn.stripe(file.stripe)?.and_then(|stripe| stripe.encoding) {
                    Some(encoding) if file.is_named_by(&encoding) => Fate::Named,
                    _ if self.garbage.is_pinned(file) => Fate::Undecided,
                    _ => Fate::Unneeded,
                },
            )
        };
        let fates = files.iter().map(|file| self.read(|txn| fate(txn, file)));
        fates.collect()
    }

    /// Whether some shards wait to be deleted.
    pub(crate) fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }

    /// Deletes the shards that commits have dropped, and those of writes that came to nothing.
    pub(crate) fn collect(&self) -> Result<()> {
        while self.collect_some()? {}
        Ok(())
    }

    /// The same for a batch of them. Returns whether there may be more.
    pub(crate) fn collect_some(&self) -> Result<bool> {
        self.check_begun()?;
        self.pool.check_not_superseded()?;
        let _deleting = self.garbage.turn_to_delete();
        // Those that cannot be decided would otherwise fill every batch.
        let most = if self.index_is_broken() {
            usize::MAX
        } else {
            DELETE_BATCH
        };
        let taken = self.garbage.take(most);
        let fates = match self.fates(&taken.iter().map(|(file, _)| *file).collect::<Vec<_>>()) {
            Ok(fates) => fates,
            Err(error) => {
                self.garbage.put_back(taken);
                return Err(error);
            }
        };
        let (mut unneeded, mut undecided): (Vec<Discarded>, Vec<Discarded>) = Default::default();
        for (file, fate) in taken.into_iter().zip(&fates) {
            match fate {
                Fate::Named => {}
                Fate::Unneeded => unneeded.push(file),
                Fate::Undecided => undecided.push(file),
            }
        }
        self.garbage.put_back(undecided);
        // A later owner may have put one back, on a store whose label does not show that yet.
        if !unneeded.is_empty()
            && let Err(error) = self.pool.confirm_ownership()
        {
            self.garbage.put_back(unneeded);
            return Err(error);
        }
        self.garbage
            .delete(&unneeded.iter().map(|(file, _)| *file).collect::<Vec<_>>());
        Ok(fates.iter().any(|fate| *fate != Fate::Undecided))
    }

    /// Finds shards that a crash left behind, or that were dropped while their disk was away.
    /// Only the index says that they are orphans, so it is checked against the log first.
    pub(crate) fn collect_orphans(&self) -> Result<()> {
        self.check_begun()?;
        let mut orphans = Vec::new();
        self.garbage.list_files(|mut files| {
            files.retain(|file| !self.garbage.is_pinned(file));
            let judged = files.iter().zip(self.fates(&files)?);
            orphans.extend(
                judged
                    .filter(|(_, fate)| *fate == Fate::Unneeded)
                    .map(|(file, _)| *file),
            );
            orphans.truncate(MAX_ORPHANS);
            Ok(())
        })?;
        if orphans.is_empty() {
            return Ok(());
        }
        // They could be another owner's new shards.
        self.pool.check_sole_owner()?;
        self.pool.confirm_ownership()?;
        self.verify_index()?;
        self.garbage.discard(orphans, 0);
        self.collect()
    }
}
