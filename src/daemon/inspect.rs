//! Where one file's bytes are, and how safe.

use std::collections::BTreeMap;

use super::protocol::{Inspection, StripeStatus};
use crate::error::Result;
use crate::meta::Ino;
use crate::owners::Owners;
use crate::stripe::StripeId;
use crate::text;

pub(super) fn inspect(owners: &Owners, ino: Ino, path: &[u8]) -> Result<Inspection> {
    let (fs, store) = (&owners.fs, &owners.store);
    if store.has_begun() {
        owners.commits.sync_file(ino)?;
    }
    let (mut extents, mut bytes_in) = (0, BTreeMap::<StripeId, u64>::new());
    owners.tree.each_extent(ino, |extent| {
        extents += 1;
        *bytes_in.entry(extent.stripe).or_default() += u64::from(extent.length);
        Ok(())
    })?;
    let (mut stripes, mut journaled_bytes) = (Vec::new(), 0);
    for (id, bytes) in bytes_in {
        let Some(stripe) = store.pin(id)? else {
            journaled_bytes += bytes;
            continue;
        };
        stripes.push(StripeStatus {
            id: id.to_string(),
            code: stripe.code.clone(),
            bytes,
            tolerance_left: owners.stripes.spare(&stripe)?.max(0) as usize,
            disks: stripe
                .shards
                .iter()
                .map(|shard| shard.disk.map(|disk| disk.to_string()))
                .collect(),
        });
    }
    let of_metadata = owners
        .pool
        .state()
        .tolerance
        .saturating_sub(owners.pool.missing())
        .min(store.spare_copies());
    Ok(Inspection {
        path: text::plain(path),
        inode: ino.0,
        size: fs.attributes(ino)?.size,
        extents,
        journaled_bytes,
        tolerance_left: stripes
            .iter()
            .map(|stripe| stripe.tolerance_left)
            .fold(of_metadata, usize::min),
        stripes,
    })
}
