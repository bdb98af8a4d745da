//! Gives the data in a stripe that cannot be repaired its parity back.
//!
//! A rebuilt shard must match its hash, so a stripe that has lost a range on too many disks stays
//! short of shards for good. Once no file or snapshot has that range any more, the rest is copied to
//! a new stripe, and the old one goes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::audit;
use super::step::Step;
use crate::error::{Error, Result};
use crate::meta::{Body, Owner, rollback};
use crate::stripe::{StripeId, Traffic};

/// The stripes are looked at this often, or less if that would take over a tenth of the time.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const REST_PER_LOOK: u32 = 10;
/// One search through all files serves so many stripes that have lost their list of owners.
const SEARCHED_AT_ONCE: usize = 64;

/// The stripes that a repair has left with more bad shards than their code tolerates. The scan
/// after each mount finds them again.
#[derive(Default)]
pub(super) struct Unrepairable {
    /// Each with how much of its data was held when it last could not be evacuated.
    stripes: BTreeMap<StripeId, Option<u64>>,
    look_at: Duration,
}

/// A stripe whose lost ranges nobody may have any more.
struct Candidate {
    /// Of its data.
    lost: Vec<Range<u32>>,
    owners: Vec<Owner>,
}

impl Step<'_> {
    /// A job has it tried anew. The repair after a read does not, as trying makes such reads.
    pub(super) fn note_unrepairable(&self, id: StripeId) {
        let stripes = &mut self.jobs.unrepairable.lock().stripes;
        let tried_at = stripes.entry(id).or_default();
        *tried_at = tried_at.filter(|_| !self.is_of_job());
    }

    /// Notices that files or snapshots have let go of lost ranges. Call it often.
    pub(super) fn evacuate_if_due(&self) -> Result<()> {
        let (pool, unrepairable) = (&self.owners.pool, &self.jobs.unrepairable);
        let (started, count) = (pool.uptime(), || unrepairable.lock().stripes.len());
        let before = count();
        if before == 0 || started < unrepairable.lock().look_at {
            return Ok(());
        }
        if self.evacuate(|| self.is_over())? {
            let now = pool.uptime();
            unrepairable.lock().look_at = now + LOOK_INTERVAL.max(REST_PER_LOOK * (now - started));
        }
        if count() < before {
            self.jobs.update_members(false)?;
        }
        Ok(())
    }

    /// Tries each stripe that has changed since it last was. Returns whether it got through them all.
    pub(super) fn evacuate(&self, must_yield: impl Fn() -> bool) -> Result<bool> {
        let owners = self.owners;
        if owners.store.access.is_locked()
            || rollback::is_pending(&owners.store)
            || owners.ledger.shards_without_disk()? > 0
        {
            return Ok(true);
        }
        let (noted, mut unlisted) = (
            self.jobs.unrepairable.lock().stripes.clone(),
            BTreeMap::new(),
        );
        for (id, tried_at) in noted {
            let Some(mut candidate) = self.candidate(id, tried_at)? else {
                continue;
            };
            match owners.repacker.owners(id) {
                Ok(listed) => {
                    candidate.owners = listed;
                    self.move_out(id, &candidate)?;
                }
                Err(_) => _ = unlisted.insert(id, candidate),
            }
            if unlisted.len() >= SEARCHED_AT_ONCE || must_yield() {
                self.search_and_move_out(std::mem::take(&mut unlisted))?;
            }
            if must_yield() {
                return Ok(false);
            }
        }
        self.search_and_move_out(unlisted).map(|()| true)
    }

    /// Judges by the stripe's record alone, and notes that it was tried.
    fn candidate(&self, id: StripeId, tried_at: Option<u64>) -> Result<Option<Candidate>> {
        let stripe = self.owners.store.read(|txn| txn.stripe(id))?;
        let is_hopeless = |it: &_| self.owners.stripes.spare(it).is_ok_and(|spare| spare < 0);
        let Some((stripe, encoding)) = stripe
            .as_ref()
            .and_then(|it| Some((it, it.encoding.as_ref().filter(|it| is_hopeless(it))?)))
        else {
            self.jobs.unrepairable.lock().stripes.remove(&id);
            return Ok(None);
        };
        let held = stripe.held_bytes();
        if tried_at == Some(held) {
            return Ok(None);
        }
        self.jobs.unrepairable.lock().stripes.insert(id, Some(held));
        let lost = self.owners.examiner.lost_in(encoding)?;
        let end = |at: u32| u64::from(at.min(stripe.data_bytes));
        let lost_bytes: u64 = lost.iter().map(|it| end(it.end) - end(it.start)).sum();
        let owners = Vec::new();
        Ok((held + lost_bytes <= stripe.data_bytes.into()).then_some(Candidate { lost, owners }))
    }

    /// For stripes whose list of owners was in a lost range.
    fn search_and_move_out(&self, mut unlisted: BTreeMap<StripeId, Candidate>) -> Result<()> {
        if unlisted.is_empty() {
            return Ok(());
        }
        for record in audit::inodes(self.owners) {
            let (ino, inode) = record?;
            if self.is_interrupted() {
                let untried = unlisted.into_keys().map(|id| (id, None));
                self.jobs.unrepairable.lock().stripes.extend(untried);
                return Ok(());
            } else if matches!(inode.body, Body::File(_)) {
                self.owners.tree.each_extent(ino, |extent| {
                    let (offset, length) = (extent.offset, extent.length);
                    if let Some(candidate) = unlisted.get_mut(&extent.stripe) {
                        candidate.owners.push(Owner {
                            ino,
                            offset,
                            length,
                        });
                    }
                    Ok(())
                })?;
            }
        }
        unlisted
            .iter()
            .try_for_each(|(id, candidate)| self.move_out(*id, candidate))
    }

    fn move_out(&self, id: StripeId, Candidate { lost, owners }: &Candidate) -> Result<()> {
        let (repacker, mut traffic) = (&self.owners.repacker, Traffic::default());
        match self
            .owners
            .room
            .lend(|| repacker.evacuate(id, owners, lost, &mut traffic))
        {
            Err(Error::NoSpace(reason)) => {
                log::warn!(
                    "the files in stripe {id}, which cannot be repaired, find no new one: {reason}"
                );
            }
            other => other?,
        }
        self.advance(0, traffic);
        self.owners.commits.limit_backlog()
    }
}
