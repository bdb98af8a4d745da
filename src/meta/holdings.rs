//! What deleting snapshots would free.

use std::collections::BTreeMap;

use rangemap::RangeMap;

use super::keys::Version;
use super::records::{SnapshotId, Stripe};
use super::{Store, references, versions};
use crate::error::Result;
use crate::stripe::StripeId;

/// For each group of snapshots, the bytes that no file and no other snapshot has. `group_of` puts
/// a snapshot into one or none. What goes with those that are deleted already counts for no group.
pub(crate) fn held_alone<G: Copy + Ord>(
    store: &Store,
    group_of: impl Fn(SnapshotId) -> Option<G>,
) -> Result<BTreeMap<G, u64>> {
    // Of the ranges that no file has: `None` where no one group has them alone.
    let mut claims: BTreeMap<StripeId, RangeMap<u64, Option<G>>> = BTreeMap::new();
    let (mut before, is_needed): (Option<Version>, _) = (None, store.usage().snapshot_bytes > 0);
    for version in is_needed
        .then(|| versions::with_extents(store))
        .into_iter()
        .flatten()
    {
        let version = version?;
        let (group, ranges) = store.read(|txn| {
            let mut groups = versions::seen_by(txn, &version, before.as_ref()).map(&group_of);
            let Some(first) = groups.next() else {
                return Ok((None, Vec::new()));
            };
            let mut ranges = Vec::new();
            for extent in versions::extents_of(txn, &version)? {
                let kept = references::only_in_versions(txn, &extent)?;
                ranges.extend(kept.into_iter().map(|range| (extent.stripe, range)));
            }
            Ok((first.filter(|_| groups.all(|other| other == first)), ranges))
        })?;
        for (stripe, range) in ranges {
            let claims = claims.entry(stripe).or_default();
            let rivals = claims.overlapping(&range).filter(|(_, it)| **it != group);
            let contested: Vec<_> = rivals
                .map(|(it, _)| it.start.max(range.start)..it.end.min(range.end))
                .collect();
            claims.insert(range, group);
            contested.into_iter().for_each(|it| claims.insert(it, None));
        }
        before = Some(version);
    }
    let (mut held, weights) = (BTreeMap::new(), store.weights());
    for (id, claims) in claims {
        let mut own: BTreeMap<G, u64> = BTreeMap::new();
        let claimed: u64 = claims.iter().map(|(it, _)| it.end - it.start).sum();
        for (range, group) in claims
            .into_iter()
            .filter_map(|(range, it)| Some((range, it?)))
        {
            *own.entry(group).or_default() += range.end - range.start;
        }
        if let Some(stripe) = store.read(|txn| txn.stripe(id))? {
            // The room of compressed bytes depends on which others are left, so it starts from
            // what the sweep of the deleted snapshots will leave.
            let room = |kept: u64| weights.footprint(&keeping(&stripe, kept)).used_bytes;
            for (group, bytes) in own {
                *held.entry(group).or_default() +=
                    room(claimed).saturating_sub(room(claimed - bytes));
            }
        }
    }
    Ok(held)
}

/// The stripe's record once snapshots have no more than so much of it that no file has.
fn keeping(stripe: &Stripe, bytes: u64) -> Stripe {
    let mut left = stripe.clone();
    if let Some(sharing) = &mut left.sharing {
        let freed = sharing.snapshot_bytes.saturating_sub(bytes);
        sharing.snapshot_bytes -= freed;
        left.live_bytes = left.live_bytes.saturating_sub(freed);
    }
    left
}
