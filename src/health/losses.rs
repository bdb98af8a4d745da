//! What the records, the suspects and the absence of disks say of the stripes.

use crate::content::Frames;
use crate::error::{Error, Result};
use crate::fs::LostRanges;
use crate::meta::Store;
use crate::pool::Pool;
use crate::stripe::{Damage, Encoding, StripeId, Suspects, coalesce};

pub(super) struct Losses {
    pub ranges: LostRanges,
    pub degraded_stripes: u64,
    pub least_spare: usize,
}

impl Losses {
    pub(super) const NONE: Losses = Losses {
        ranges: LostRanges::new(),
        degraded_stripes: 0,
        least_spare: usize::MAX,
    };

    /// Scans the stripes only if the tally says that something is wrong.
    pub(super) fn known(pool: &Pool, store: &Store, suspects: &Suspects) -> Result<Losses> {
        let mut losses = Losses::NONE;
        let tally = store.tally();
        let is_all_recorded_well = tally.wounded == 0 && tally.is_within_reach(pool);
        for id in suspects.stripes() {
            let encoding = store
                .read(|txn| txn.stripe(id))?
                .and_then(|stripe| stripe.encoding);
            suspects.clear(id, encoding.as_ref(), &[]);
            if let Some(encoding) = encoding.filter(|_| is_all_recorded_well) {
                losses.add(pool, suspects, &encoding)?;
            }
        }
        if !is_all_recorded_well {
            for record in store.walk_stripes(StripeId(0)) {
                record?
                    .1
                    .encoding
                    .map_or(Ok(()), |it| losses.add(pool, suspects, &it))?;
            }
        }
        Ok(losses)
    }

    pub(super) fn add(
        &mut self,
        pool: &Pool,
        suspects: &Suspects,
        encoding: &Encoding,
    ) -> Result<()> {
        let codec = pool.codec(&encoding.code)?;
        let with_suspects = |damage: Damage| suspects.added_to(damage, encoding);
        let hit = with_suspects(Damage::known(encoding, |disk| pool.is_online(disk)))
            .shards()
            .count();
        self.degraded_stripes += u64::from(hit > 0 || !suspects.of(encoding).is_empty());
        self.least_spare = self.least_spare.min(codec.tolerance().saturating_sub(hit));
        if hit > codec.tolerance() {
            let damage = with_suspects(Damage::known(encoding, |disk| pool.is_readable(disk)));
            let ranges = damage.unreadable(encoding, &codec);
            self.ranges
                .extend((!ranges.is_empty()).then_some((encoding.stripe, ranges)));
        }
        Ok(())
    }
}

/// Turns lost ranges of stripes into those of their data. A frame is lost with any part of it.
pub(super) fn in_data(store: &Store, mut lost: LostRanges) -> Result<LostRanges> {
    for (id, ranges) in &mut lost {
        let frames = store.read(|txn| {
            txn.stripe(*id)?
                .map_or(Ok(None), |it| Frames::of(txn, *id, &it))
        });
        match frames {
            Ok(None) => {}
            Ok(Some(frames)) => {
                for range in ranges.iter_mut() {
                    let data = frames.data_in(range.start as usize..range.end as usize);
                    *range = data.start as u32..data.end as u32;
                }
                ranges.retain(|range| !range.is_empty());
                coalesce(ranges);
            }
            Err(Error::DataLost(_)) => *ranges = std::iter::once(0..u32::MAX).collect(),
            Err(error) => return Err(error),
        }
    }
    Ok(lost)
}
