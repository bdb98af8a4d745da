//! What a scrub or a rebuild would read, and what that would cost. It reads no shard.

use std::collections::BTreeMap;

use super::protocol::Estimate;
use crate::error::Result;
use crate::jobs::{Kind, Options};
use crate::owners::Owners;
use crate::pool::DiskId;
use crate::stripe::StripeId;

pub(super) fn of(owners: &Owners, job: Kind, options: Options) -> Result<Estimate> {
    let pool = &owners.pool;
    let mut reads: BTreeMap<DiskId, u64> = BTreeMap::new();
    for record in owners.store.walk_stripes(StripeId(0)) {
        let Some(encoding) = record?.1.encoding else {
            continue;
        };
        let of_stripe: Vec<(DiskId, u64)> = if job == Kind::Rebuild {
            owners
                .stripes
                .reads_to_repair(&owners.stripes.pin(encoding)?)
        } else {
            let is_read = |disk: &DiskId| {
                pool.drive(*disk)
                    .is_some_and(|it| !(options.spares_priced() && it.is_priced()))
            };
            let disks = encoding.disks().filter(is_read);
            disks.map(|disk| (disk, encoding.file_bytes())).collect()
        };
        for (disk, bytes) in of_stripe {
            *reads.entry(disk).or_default() += bytes;
        }
    }
    let priced = || reads.iter().filter(|it| !pool.price(*it.0).is_free());
    Ok(Estimate {
        job,
        bytes_read: reads.values().sum(),
        priced_bytes: priced().map(|(_, bytes)| bytes).sum(),
        cost: priced().fold(0.0, |sum, (disk, bytes)| sum + pool.price(*disk).of(*bytes)),
    })
}
