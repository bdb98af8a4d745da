//! Running totals over the stripe records, so that `status` and `statfs` need no scan.

mod weights;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::records::Stripe;
use crate::pool::{Compression, DiskId, Pool, State};
use crate::space::{FULL_SHARD_BYTES, Footprint, LEAST_DEAD_SHARE, Layout, Usage};
use weights::Weights;

/// Roughly what the records of inline data cost beyond the data.
const INLINE_RECORD_BYTES: u64 = 128;

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub usage: Usage,
    /// What the live bytes were as they were written.
    pub uncompressed_bytes: u64,
    /// The stripes that were written while compression was on.
    pub compressed: u64,
    /// Those that have shards.
    pub stripes: u64,
    /// Stripes with a shard that is unwritten or known to be bad.
    pub wounded: u64,
    pub bad_blocks: u64,
    /// The bytes of shards on each disk that has any.
    pub disks: BTreeMap<DiskId, u64>,
    /// How many shards those are.
    pub files: BTreeMap<DiskId, u64>,
    /// The bytes of stripes, by code and by the most shards that they have in one domain.
    pub codes: BTreeMap<(String, usize), u64>,
    /// Shared by the copies of a tally.
    weights: Arc<Weights>,
}

impl Tally {
    /// Whether every disk that holds shards is online.
    pub(crate) fn is_within_reach(&self, pool: &Pool) -> bool {
        self.disks.keys().all(|disk| pool.is_online(*disk))
    }

    pub(super) fn add(&mut self, state: &State, stripe: &Stripe) {
        self.apply(state, stripe, u64::saturating_add);
    }

    pub(super) fn remove(&mut self, state: &State, stripe: &Stripe) {
        self.apply(state, stripe, u64::saturating_sub);
    }

    /// The totals that depend on the stripe's weight.
    fn apply_room(&mut self, stripe: &Stripe, combine: fn(u64, u64) -> u64) -> Footprint {
        let change = |total: &mut u64, by: u64| *total = combine(*total, by);
        let (usage, room) = (&mut self.usage, self.weights.footprint(stripe));
        change(&mut usage.live_bytes, room.used_bytes);
        change(&mut usage.snapshot_bytes, room.snapshot_bytes);
        if stripe.encoding.is_some() {
            // The share that is not worth a copy also pays for the copy's rounding and records.
            let unspent = |gain: u64| gain - room.stored_bytes() / LEAST_DEAD_SHARE;
            let gain = |expands| room.gain(expands, LEAST_DEAD_SHARE).map_or(0, unspent);
            change(&mut usage.dead_bytes, room.dead_bytes);
            change(&mut usage.doubtful_bytes, room.doubtful_bytes);
            change(&mut usage.reclaimable_bytes, gain(None));
            if let Some(total) = usage
                .reclaimable_at_level
                .get_mut(usize::from(stripe.compression().0))
            {
                change(
                    total,
                    gain(None).saturating_sub(gain(stripe.expanding_bytes(Compression::default()))),
                );
            }
        }
        room
    }

    fn apply(&mut self, state: &State, stripe: &Stripe, combine: fn(u64, u64) -> u64) {
        let change = |total: &mut u64, by: u64| *total = combine(*total, by);
        let is_stale = self.apply_room(stripe, combine).is_stale;
        self.weights.note_change(stripe, is_stale);
        change(&mut self.uncompressed_bytes, stripe.held_bytes());
        change(&mut self.compressed, stripe.compression().is_on().into());
        let Some(encoding) = &stripe.encoding else {
            return change(
                &mut self.usage.inline_bytes,
                u64::from(stripe.data_bytes) + INLINE_RECORD_BYTES,
            );
        };
        change(&mut self.stripes, 1);
        change(
            &mut self.usage.large_stripes,
            (encoding.shard_bytes() > FULL_SHARD_BYTES).into(),
        );
        change(&mut self.wounded, encoding.is_wounded().into());
        let bad = encoding.shards.iter().flat_map(|shard| &shard.bad_blocks);
        change(
            &mut self.bad_blocks,
            bad.map(|blocks| blocks.len() as u64).sum(),
        );
        for disk in encoding.disks() {
            change(self.disks.entry(disk).or_default(), encoding.file_bytes());
            change(self.files.entry(disk).or_default(), 1);
        }
        let kind = (
            encoding.code.clone(),
            Layout::crowding(state, encoding.disks()),
        );
        change(self.codes.entry(kind).or_default(), encoding.bytes.into());
        self.disks.retain(|_, bytes| *bytes > 0);
        self.files.retain(|_, count| *count > 0);
        self.codes.retain(|_, bytes| *bytes > 0);
    }
}
