//! Copies shards from the fullest disks to the emptiest, until all have about the same free
//! space, and out of domains that hold more of a stripe than they need to.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::heal::Healer;
use super::step::Step;
use super::{Job, Progress};
use crate::disk::Space;
use crate::error::Result;
use crate::owners::Owners;
use crate::pool::DiskId;
use crate::space::{COMPACTION_BYTES, Layout};
use crate::stripe::{Damage, Depth, Pinned, StripeId, Traffic};

pub(super) struct Rebalance;

type Spaces = BTreeMap<DiskId, Space>;

impl Job for Rebalance {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let (owners, store) = (step.owners, &step.owners.store);
        let spaces = spaces(owners);
        if progress.phase == 0 {
            let free = || spaces.values().map(|space| space.free_bytes);
            let mean = free().sum::<u64>() / spaces.len().max(1) as u64;
            let stored = store.tally().disks;
            let excess = |(id, space): (&DiskId, &Space)| {
                mean.saturating_sub(space.free_bytes)
                    .min(*stored.get(id).unwrap_or(&0))
            };
            progress.total_bytes = spaces.iter().map(excess).sum();
            progress.next_phase();
            return Ok(false);
        }
        let (spaces, healer) = (
            Mutex::new(spaces),
            Healer::new(step, Depth::Size, progress.options),
        );
        let rebalance = |id: StripeId| {
            // A wounded stripe needs its free disks for the shards that it lacks.
            let Some(stripe) = store.pin(id)?.filter(|stripe| !stripe.is_wounded()) else {
                return Ok(());
            };
            let moves = moves(owners, &stripe, &mut spaces.lock());
            if moves.is_empty() {
                return Ok(());
            }
            let mut damage = Damage::known(&stripe, |disk| owners.pool.drive(disk).is_some());
            let mut traffic = Traffic::default();
            let moved = healer.restore(&stripe, &moves, &mut damage, &mut traffic)?;
            step.advance((moved * stripe.shard_bytes()) as u64, traffic);
            Ok(())
        };
        step.walk(progress, |it| Some(Healer::memory(it)), rebalance)
    }
}

/// Each active disk's space. Disks on one device each own an equal part of it, less their shards.
fn spaces(owners: &Owners) -> Spaces {
    let (stored, state, mut spaces) = (
        owners.store.tally().disks,
        owners.pool.state(),
        owners.pool.space(),
    );
    spaces.retain(|id, _| state.active().any(|member| member.id == *id));
    let stored = |id: &DiskId| stored.get(id).copied().unwrap_or(0);
    let own = |(id, space): (&DiskId, &Space)| {
        let sharing = || {
            spaces
                .iter()
                .filter(|(_, other)| other.device == space.device)
        };
        let mean = sharing().map(|(id, _)| stored(id)).sum::<u64>() / sharing().count() as u64;
        (
            *id,
            Space {
                free_bytes: (space.free_bytes + mean).saturating_sub(stored(id)),
                ..*space
            },
        )
    };
    spaces.iter().map(own).collect()
}

/// The shards worth moving, the one on the fullest disk first. Updates `spaces` to match.
fn moves(owners: &Owners, stripe: &Pinned, spaces: &mut Spaces) -> Vec<(usize, DiskId)> {
    let state = owners.pool.state();
    let layout = Layout::new(&state, &stripe.codec);
    let mut disks: Vec<Option<DiskId>> = stripe.shards.iter().map(|shard| shard.disk).collect();
    let held = disks
        .iter()
        .enumerate()
        .filter_map(|(shard, disk)| Some((spaces.get(&(*disk)?)?.free_bytes, shard, (*disk)?)));
    let mut held: Vec<(u64, usize, DiskId)> = held.collect();
    held.sort_unstable();
    let (bytes, mut moves) = (stripe.file_bytes(), Vec::new());
    for (free_bytes, shard, from) in held {
        let neighbours = disks
            .iter()
            .flatten()
            .filter(|disk| state.domain_of(**disk) == state.domain_of(from));
        let is_crowded = neighbours.count() > layout.per_domain;
        let mut trial = disks.clone();
        trial[shard] = None;
        // Not a disk that the stripe is leaving: it would hold two of its shards for a while.
        let mut others = spaces.clone();
        others.retain(|id, _| stripe.disks().all(|disk| disk != *id));
        layout.place(&others, bytes + COMPACTION_BYTES, &[], &mut trial);
        let Some(to) =
            trial[shard].filter(|to| is_crowded || spaces[to].free_bytes > free_bytes + 2 * bytes)
        else {
            continue;
        };
        spaces
            .entry(to)
            .and_modify(|space| space.free_bytes -= bytes);
        spaces
            .entry(from)
            .and_modify(|space| space.free_bytes += bytes);
        disks[shard] = Some(to);
        moves.push((shard, to));
    }
    moves
}
