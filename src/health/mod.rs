//! How the pool stands, from its records and the disks that are present. It does no disk I/O.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::fs::{LostRanges, Tree};
use crate::meta::Store;
use crate::pool::Pool;
use crate::space::Layout;
use crate::stripe::{Damage, StripeId};
use crate::text;

/// The list of damaged files stops here. Their count does not.
const MAX_LISTED_FILES: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Healthy,
    /// Some redundancy is gone, and no data.
    Degraded,
    Damaged,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Assessment {
    pub health: Health,
    /// That of the weakest code in use.
    pub tolerance: usize,
    /// How many more disks may be lost, whichever they are.
    pub tolerance_left: usize,
    /// How many whole domains a healthy pool may lose.
    pub domain_tolerance: usize,
    pub degraded_stripes: u64,
    pub damaged_files: Vec<String>,
    pub damaged_file_count: u64,
    /// What metadata is lost, if any is.
    pub metadata_loss: Option<String>,
}

/// What the records and the absence of disks say of the stripes.
pub(crate) struct Losses {
    pub ranges: LostRanges,
    degraded_stripes: u64,
    least_spare: usize,
}

pub(crate) struct Examiner {
    pool: Arc<Pool>,
    store: Arc<Store>,
    tree: Arc<Tree>,
}

impl Examiner {
    pub(crate) fn new(pool: Arc<Pool>, store: Arc<Store>, tree: Arc<Tree>) -> Examiner {
        Examiner { pool, store, tree }
    }

    /// Scans the stripes only if something is wrong.
    pub(crate) fn known_losses(&self) -> Result<Losses> {
        let (store, pool) = (&self.store, &self.pool);
        let (tally, online) = (store.tally(), pool.online());
        let mut losses = Losses {
            ranges: LostRanges::new(),
            degraded_stripes: 0,
            least_spare: usize::MAX,
        };
        if tally.wounded == 0 && tally.disks.keys().all(|disk| online.contains_key(disk)) {
            return Ok(losses);
        }
        for record in store.walk_stripes(StripeId(0)) {
            let (id, Some(encoding)) = record.map(|(id, stripe)| (id, stripe.encoding))? else {
                continue;
            };
            let codec = pool.codec(&encoding.code)?;
            let hit = Damage::known(&encoding, |disk| online.contains_key(&disk))
                .shards()
                .count();
            losses.degraded_stripes += u64::from(hit > 0);
            losses.least_spare = losses
                .least_spare
                .min(codec.tolerance().saturating_sub(hit));
            if hit > codec.tolerance() {
                let ranges = Damage::known(&encoding, |disk| pool.is_readable(disk))
                    .unreadable(&encoding, &codec);
                losses
                    .ranges
                    .extend((!ranges.is_empty()).then_some((id, ranges)));
            }
        }
        Ok(losses)
    }

    /// `found_lost` adds what a dry run found, which is in no record.
    pub(crate) fn assess(&self, found_lost: LostRanges) -> Result<Assessment> {
        let (store, pool) = (&self.store, &self.pool);
        let (state, tally, codec) = (pool.state(), store.tally(), pool.current_codec()?);
        let mut tolerance = codec.tolerance();
        let mut domain_tolerance = tolerance / Layout::new(&state, &codec).per_domain;
        for (code, crowding) in tally.codes.keys() {
            let own = pool.codec(code)?.tolerance();
            (tolerance, domain_tolerance) =
                (tolerance.min(own), domain_tolerance.min(own / crowding));
        }
        let missing = pool.missing() + codec.shards().saturating_sub(state.active().count());
        let Losses {
            mut ranges,
            degraded_stripes,
            least_spare,
        } = self.known_losses()?;
        let tolerance_left = tolerance
            .min(codec.tolerance().saturating_sub(missing))
            .min(least_spare);
        ranges.extend(found_lost);
        let (mut damaged_files, mut damaged_file_count) = (Vec::new(), 0);
        self.tree.damaged_files(&ranges, |path| {
            damaged_file_count += 1;
            if damaged_files.len() < MAX_LISTED_FILES {
                damaged_files.push(text::plain(path));
            }
        })?;
        damaged_files.sort_unstable();
        let metadata_loss = store.loss();
        let health = if damaged_file_count > 0 || metadata_loss.is_some() {
            Health::Damaged
        } else if degraded_stripes > 0 || missing > 0 {
            Health::Degraded
        } else {
            Health::Healthy
        };
        Ok(Assessment {
            health,
            tolerance,
            tolerance_left,
            domain_tolerance,
            degraded_stripes,
            damaged_files,
            damaged_file_count,
            metadata_loss,
        })
    }
}
