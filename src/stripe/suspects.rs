//! Damage that was met, and that no record holds: a read cannot wait to record it, and a dry run
//! or a read-only pool may not. It stays here until its shard is mended, recorded or found sound.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::encoding::{Encoding, EncodingId, StripeId};
use super::{Damage, coalesce};
use crate::pool::DiskId;

/// Beyond this, it is only known that there is more.
const MAX_STRIPES: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Suspect {
    encoding: EncodingId,
    shard: usize,
    disk: DiskId,
    /// None if only the file's header or length is wrong.
    blocks: Vec<Range<u32>>,
}

impl Suspect {
    fn is_in(&self, encoding: &Encoding) -> bool {
        let disk = encoding.shards.get(self.shard).and_then(|shard| shard.disk);
        (encoding.id, disk) == (self.encoding, Some(self.disk))
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SuspectList {
    stripes: BTreeMap<StripeId, Vec<Suspect>>,
    /// Stripes to be repaired at once. After a new start, the next job that repairs sees to them.
    #[serde(skip)]
    due: BTreeSet<StripeId>,
    pub has_overflowed: bool,
}

#[derive(Default)]
pub(crate) struct Suspects {
    /// With a number that changes whenever the list does.
    list: Mutex<(SuspectList, u64)>,
}

impl Suspects {
    fn edit<T>(&self, edit: impl FnOnce(&mut SuspectList) -> T) -> T {
        let (list, version) = &mut *self.list.lock();
        *version += 1;
        edit(list)
    }

    pub(crate) fn version(&self) -> u64 {
        self.list.lock().1
    }

    pub(crate) fn list(&self) -> SuspectList {
        self.list.lock().0.clone()
    }

    pub(crate) fn restore(&self, saved: SuspectList) {
        self.edit(|list| *list = saved);
    }

    pub(crate) fn note(
        &self,
        encoding: &Encoding,
        shard: usize,
        blocks: &[Range<u32>],
        is_due: bool,
    ) {
        let Some(disk) = encoding.shards[shard].disk else {
            return;
        };
        self.edit(|list| {
            if list.stripes.len() >= MAX_STRIPES && !list.stripes.contains_key(&encoding.stripe) {
                list.has_overflowed = true;
                return;
            }
            let suspects = list.stripes.entry(encoding.stripe).or_default();
            let same = suspects.extract_if(.., |it| it.shard == shard && it.is_in(encoding));
            let mut blocks: Vec<Range<u32>> = same
                .flat_map(|it| it.blocks)
                .chain(blocks.iter().cloned())
                .collect();
            coalesce(&mut blocks);
            suspects.push(Suspect {
                encoding: encoding.id,
                shard,
                disk,
                blocks,
            });
            list.due.extend(is_due.then_some(encoding.stripe));
        });
    }

    /// Drops what is known of these shards, and of files that the stripe no longer has.
    /// `None` is a stripe that is gone.
    pub(crate) fn clear(&self, stripe: StripeId, now: Option<&Encoding>, shards: &[usize]) {
        let stays =
            |it: &Suspect| now.is_some_and(|now| it.is_in(now)) && !shards.contains(&it.shard);
        if self
            .list
            .lock()
            .0
            .stripes
            .get(&stripe)
            .is_none_or(|suspects| suspects.iter().all(stays))
        {
            return;
        }
        self.edit(|list| {
            let mut suspects = list.stripes.remove(&stripe).unwrap_or_default();
            suspects.retain(stays);
            match suspects.is_empty() {
                true => drop(list.due.remove(&stripe)),
                false => drop(list.stripes.insert(stripe, suspects)),
            }
        });
    }

    /// A full scrub has looked at everything that there was no room for.
    pub(crate) fn clear_overflow(&self) {
        self.edit(|list| list.has_overflowed = false);
    }

    pub(crate) fn has_overflowed(&self) -> bool {
        self.list.lock().0.has_overflowed
    }

    pub(crate) fn stripes(&self) -> Vec<StripeId> {
        self.list.lock().0.stripes.keys().copied().collect()
    }

    /// Each suspect shard of an encoding, with its bad blocks.
    pub(crate) fn of(&self, encoding: &Encoding) -> Vec<(usize, Vec<Range<u32>>)> {
        let list = self.list.lock();
        let suspects = list.0.stripes.get(&encoding.stripe).into_iter().flatten();
        suspects
            .filter(|it| it.is_in(encoding))
            .map(|it| (it.shard, it.blocks.clone()))
            .collect()
    }

    pub(crate) fn added_to(&self, mut damage: Damage, encoding: &Encoding) -> Damage {
        self.of(encoding)
            .iter()
            .for_each(|(shard, blocks)| damage.add(*shard, blocks));
        damage
    }

    pub(crate) fn has_due(&self) -> bool {
        !self.list.lock().0.due.is_empty()
    }

    pub(crate) fn take_due(&self) -> Option<StripeId> {
        self.list.lock().0.due.pop_first()
    }
}
