//! Copies shards from the fullest disks to the emptiest, until all have about the same free
//! space, and out of domains that hold more of a stripe than they need to.

use std::ops::Range;

use parking_lot::Mutex;

use super::heal::Healer;
use super::step::Step;
use super::{Job, Progress};
use crate::error::Result;
use crate::owners::Owners;
use crate::pool::DiskId;
use crate::space::{FreeBytes, Layout, Purpose};
use crate::stripe::{Damage, Depth, Findings, Pinned, StripeId, Traffic};

pub(super) struct Rebalance;

impl Job for Rebalance {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let (owners, store) = (step.owners, &step.owners.store);
        let spaces = spaces(owners);
        if progress.phase == 0 {
            let mean = spaces.values().sum::<u64>() / spaces.len().max(1) as u64;
            let stored = store.tally().disks;
            let excess = |(id, free): (&DiskId, &u64)| {
                mean.saturating_sub(*free)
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
            let Some(stripe) = store.pin(id)? else {
                return Ok(());
            };
            // A wounded stripe needs its free disks for the shards that it lacks.
            if stripe.is_wounded() {
                let would_move = !moves(owners, &stripe, &mut spaces.lock().clone()).is_empty();
                step.skip(would_move.into());
                return Ok(());
            }
            let moves = moves(owners, &stripe, &mut spaces.lock());
            if moves.is_empty() {
                return Ok(());
            }
            let claims = owners
                .ledger
                .claim_shards(Purpose::Surplus, stripe.file_bytes(), |_| moves.clone());
            let findings = Findings::of(Damage::known(&stripe, |disk| {
                owners.pool.drive(disk).is_some()
            }));
            let (mut traffic, wanted) = (Traffic::default(), claims.len());
            let moved = healer.restore(&stripe, claims, findings, &mut traffic)?;
            step.skip((moved < wanted).into());
            step.advance((moved * stripe.shard_bytes()) as u64, traffic);
            Ok(())
        };
        step.walk(progress, |it| Some(Healer::memory(it)), rebalance)
    }
}

/// What each active disk has free. Disks on one drive each own an equal part of it, less their shards.
fn spaces(owners: &Owners) -> FreeBytes {
    let (stored, state, mut spaces) = (
        owners.store.tally().disks,
        owners.pool.state(),
        owners.ledger.free_bytes(),
    );
    spaces.retain(|id, _| state.active().any(|member| member.id == *id));
    let stored = |id: &DiskId| stored.get(id).copied().unwrap_or(0);
    for mut sharing in owners.ledger.shared_drives() {
        sharing.retain(|id| spaces.contains_key(id));
        let mean = sharing.iter().map(stored).sum::<u64>() / sharing.len().max(1) as u64;
        for id in sharing {
            spaces
                .entry(id)
                .and_modify(|free| *free = (*free + mean).saturating_sub(stored(&id)));
        }
    }
    spaces
}

/// The shards worth moving: whole racks, then single ones, each from the fullest disk first. Updates
/// `spaces` to match.
fn moves(owners: &Owners, stripe: &Pinned, spaces: &mut FreeBytes) -> Vec<(usize, DiskId)> {
    let state = owners.pool.state();
    let layout = Layout::new(&state, &stripe.codec);
    let mut disks: Vec<Option<DiskId>> = stripe.shards.iter().map(|shard| shard.disk).collect();
    let least_free = |spaces: &FreeBytes, disks: &[DiskId]| {
        disks
            .iter()
            .map(|it| spaces.get(it).copied())
            .min()
            .flatten()
    };
    let singles = (0..disks.len()).map(|shard| shard..shard + 1);
    let groups = stripe.codec.racks().iter().cloned().chain(singles);
    let held = groups.filter_map(|shards| {
        let from: Vec<DiskId> = disks[shards.clone()]
            .iter()
            .copied()
            .collect::<Option<_>>()?;
        Some((least_free(spaces, &from)?, shards, from))
    });
    let mut held: Vec<(u64, Range<usize>, Vec<DiskId>)> = held.collect();
    held.sort_by_key(|(free_bytes, shards, _)| (shards.len() == 1, *free_bytes));
    let (bytes, mut moves) = (stripe.file_bytes(), Vec::new());
    for (free_bytes, shards, from) in held {
        if moves.iter().any(|(moved, _)| shards.contains(moved)) {
            continue;
        }
        let neighbours = disks
            .iter()
            .flatten()
            .filter(|disk| state.domain_of(**disk) == state.domain_of(from[0]));
        let is_crowded = neighbours.count() > layout.per_domain;
        // Not a disk that the stripe is leaving: it would hold two of its shards for a while.
        let mut others = spaces.clone();
        others.retain(|id, _| stripe.disks().all(|disk| disk != *id));
        let is_better =
            |to: &Vec<DiskId>| is_crowded || least_free(spaces, to) > Some(free_bytes + 2 * bytes);
        let to = layout
            .moved(&others, bytes, &disks, shards.clone())
            .filter(is_better);
        for ((shard, from), to) in shards.zip(from).zip(to.unwrap_or_default()) {
            spaces.entry(to).and_modify(|free| *free -= bytes);
            spaces.entry(from).and_modify(|free| *free += bytes);
            disks[shard] = Some(to);
            moves.push((shard, to));
        }
    }
    moves
}
