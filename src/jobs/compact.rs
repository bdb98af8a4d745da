//! Reclaims dead bytes and merges short stripes. When a user asks, it first puts scattered files
//! back in order. What is done no longer qualifies, so it needs no position among the stripes.

use super::step::Step;
use super::{Job, Progress};
use crate::content::{Compaction, Victims};
use crate::error::{Error, Result};
use crate::meta::{Body, Ino, keys};
use crate::stripe::Traffic;

const REORDERING: u32 = 0;
/// Each later phase is one search for victims. Under a steady load there are always more.
const LAST_SEARCH: u32 = 8;

#[derive(Default)]
pub(super) struct Compact {
    /// The emptiest last.
    victims: Vec<Victims>,
    dead_bytes_at_search: Option<u64>,
    /// How many stripes are yet to be weighed before it begins.
    unweighed: Option<usize>,
}

impl Job for Compact {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let is_done = self.compact(step, progress)?;
        if is_done && progress.options.is_requested {
            step.owners.commits.commit()?;
            step.owners.store.squeeze(u64::MAX)?;
            step.owners.ledger.measure();
        }
        Ok(is_done)
    }
}

impl Compact {
    /// Returns whether every stripe that was queued at the start has had its turn.
    fn weigh(&mut self, step: &Step) -> bool {
        let (store, weigher) = (&step.owners.store, &step.owners.repacker.weigher);
        let left = self
            .unweighed
            .get_or_insert_with(|| store.weights().queued() + 1);
        while *left > 0 {
            *left = if weigher.weigh_next() { *left - 1 } else { 0 };
            if *left == 0 {
                weigher.save();
            } else if step.is_over() {
                return false;
            }
        }
        true
    }

    /// Returns whether the stripes are done.
    fn compact(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let owners = step.owners;
        if !self.weigh(step) {
            return Ok(false);
        }
        let effort = if progress.options.is_requested {
            Compaction::Thorough
        } else {
            Compaction::Cheap
        };
        if progress.phase == REORDERING
            && effort == Compaction::Thorough
            && !reorder(step, progress)?
        {
            return Ok(false);
        }
        if self.victims.is_empty() {
            let dead_bytes = owners.store.usage().dead_bytes;
            let has_gained = self
                .dead_bytes_at_search
                .replace(dead_bytes)
                .is_none_or(|before| dead_bytes < before);
            if !has_gained || progress.phase >= LAST_SEARCH {
                return Ok(true);
            }
            if progress.phase != REORDERING {
                step.forget_skips(progress);
            }
            self.victims = owners.repacker.victims(effort)?;
            self.victims.reverse();
            progress.total_bytes =
                progress.done_bytes + self.victims.iter().map(|it| it.live_bytes).sum::<u64>();
            progress.next_phase();
            return Ok(self.victims.is_empty());
        }
        while let Some(group) = self.victims.pop() {
            let mut traffic = Traffic::default();
            match owners
                .room
                .lend(|| owners.repacker.repack(&group.stripes, effort, &mut traffic))
            {
                Err(Error::NoSpace(_)) => step.skip(group.stripes.len() as u64),
                other => other?,
            }
            step.advance(group.live_bytes, traffic);
            if step.is_over() || owners.ledger.unpromised_bytes() < 4 * group.live_bytes {
                break;
            }
        }
        Ok(false)
    }
}

/// Returns whether every file has had its turn.
fn reorder(step: &Step, progress: &mut Progress) -> Result<bool> {
    progress.total_bytes = step.owners.store.usage().live_bytes;
    for record in step
        .owners
        .store
        .walk(|ino| keys::inode(Ino(ino)), progress.position)
    {
        let (ino, inode) = record?;
        if ino != progress.position {
            (progress.position, progress.offset) = (ino, 0);
        }
        let is_in_pieces =
            matches!(inode.body, Body::File(map) if map.paged_until > 0 || map.tail.len() > 3);
        let reorder_at = |offset: u64| {
            let mut traffic = Traffic::default();
            let next = step.owners.repacker.reorder(Ino(ino), offset, &mut traffic);
            step.advance(traffic.bytes_read, traffic);
            let is_skipped = matches!(next, Err(Error::NoSpace(_)));
            step.skip(is_skipped.into());
            if is_skipped { Ok(None) } else { next }
        };
        while is_in_pieces && let Some(next) = reorder_at(progress.offset)? {
            progress.offset = next;
            if step.is_over() {
                return Ok(false);
            }
        }
        if step.is_over() {
            (progress.position, progress.offset) = (ino + 1, 0);
            return Ok(false);
        }
    }
    Ok(true)
}
