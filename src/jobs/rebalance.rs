//! Copies shards from the fullest disks to the emptiest, until all have about the same free
//! space, and out of domains that hold more of a stripe than they need to.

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

/// The shards worth moving, the one on the fullest disk first. Updates `spaces` to match.
fn moves(owners: &Owners, stripe: &Pinned, spaces: &mut FreeBytes) -> Vec<(usize, DiskId)> {
    let state = owners.pool.state();
    let layout = Layout::new(&state, &stripe.codec);
    let mut disks: Vec<Option<DiskId>> = stripe.shards.iter().map(|shard| shard.disk).collect();
    let held = disks
        .iter()
        .enumerate()
        .filter_map(|(shard, disk)| Some((*spaces.get(&(*disk)?)?, shard, (*disk)?)));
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
        layout.place(&others, bytes, &[], &mut trial);
        let Some(to) = trial[shard].filter(|to| is_crowded || spaces[to] > free_bytes + 2 * bytes)
        else {
            continue;
        };
        spaces.entry(to).and_modify(|free| *free -= bytes);
        spaces.entry(from).and_modify(|free| *free += bytes);
        disks[shard] = Some(to);
        moves.push((shard, to));
    }
    moves
}
