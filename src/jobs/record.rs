//! Puts what a job has found and restored into the records. Restored shards wait for that in a
//! batch, which shares one sync on each disk.

use super::step::Step;
use crate::disk::afford_descriptors;
use crate::error::Result;
use crate::meta::Stripe;
use crate::pool::State;
use crate::space::Layout;
use crate::stripe::{Encoding, Findings, Pinned, Shard, Staged};

const MAX_WAITING_SHARDS: usize = 32;

pub(super) struct Repair {
    pub stripe: Pinned,
    pub findings: Findings,
    pub staged: Vec<Staged>,
}

impl Repair {
    /// Moves are planned as a set, so one may count on another, which has failed, to leave its domain.
    fn drop_moves_that_crowd(&mut self, state: &State) {
        let disk_after = |(at, shard): (usize, &Shard)| {
            let staged = self.staged.iter().find(|it| it.shard == at);
            staged.map(|it| it.disk).or(shard.disk)
        };
        let after = self.stripe.shards.iter().enumerate().filter_map(disk_after);
        let allowed = Layout::new(state, &self.stripe.codec)
            .per_domain
            .max(Layout::crowding(state, self.stripe.disks()));
        if Layout::crowding(state, after) > allowed {
            let damage = &self.findings.damage;
            self.staged
                .retain(|it| !damage.bad_blocks(it.shard).is_empty());
        }
    }
}

impl Step<'_> {
    pub(super) fn record_soon(&self, repair: Repair) -> Result<()> {
        if repair.staged.is_empty() {
            return self.record(repair);
        }
        let mut repairs = self.repairs.lock();
        repairs.push(repair);
        let is_full = repairs.iter().map(|it| it.staged.len()).sum::<usize>()
            >= afford_descriptors(MAX_WAITING_SHARDS);
        drop(repairs);
        if is_full {
            self.record_repairs()
        } else {
            Ok(())
        }
    }

    /// Call it before a position is saved that lies behind them.
    pub(super) fn record_repairs(&self) -> Result<()> {
        let _recording = self.recording.lock();
        let mut repairs = std::mem::take(&mut *self.repairs.lock());
        let failed = Staged::sync(repairs.iter_mut().flat_map(|it| &mut it.staged));
        let record = |mut repair: Repair| {
            let wanted = repair.staged.len();
            repair.staged.retain(|it| !failed.contains(&it.disk));
            repair.drop_moves_that_crowd(&self.owners.pool.state());
            self.skip((repair.staged.len() < wanted).into());
            self.record(repair)
        };
        repairs.into_iter().map(record).fold(Ok(()), Result::and)
    }

    /// Its staged shards are durable.
    fn record(
        &self,
        Repair {
            stripe,
            mut findings,
            staged,
        }: Repair,
    ) -> Result<()> {
        let mut healed = Encoding::clone(&stripe);
        for &Staged { shard, disk, .. } in &staged {
            healed.shards[shard].disk = Some(disk);
            healed.shards[shard].bad_blocks.clear();
            findings.damage.heal(shard);
        }
        // Of the others, only their disks may have been away.
        for &shard in &findings.verified {
            healed.shards[shard].bad_blocks = findings.damage.bad_blocks(shard).to_vec();
        }
        let record = || {
            self.swap_encoding(&stripe, healed.clone())?;
            // Its suspects are about to be dropped, and until then a kill would forget the damage.
            let is_bad = healed
                .shards
                .iter()
                .any(|shard| !shard.bad_blocks.is_empty());
            if is_bad {
                self.owners.commits.commit()
            } else {
                Ok(())
            }
        };
        if healed != *stripe {
            record().inspect_err(|_| self.remember(&stripe, &findings, &[]))?;
        }
        self.remember(&healed, &findings, &staged);
        if findings.damage.shards().count() > stripe.codec.tolerance() {
            self.note_unrepairable(stripe.stripe);
        }
        if !findings.faulty.is_empty()
            && !stripe.is_wounded()
            && !findings
                .damage
                .unreadable(&stripe, &stripe.codec)
                .is_empty()
        {
            log::error!(
                "stripe {} cannot be repaired; `regenfs status` shows what is lost",
                stripe.stripe
            );
        }
        let counts = &mut self.tally.lock().counts;
        counts.shards_repaired += staged.len() as u64;
        counts.bytes_rebuilt += (staged.len() * stripe.shard_bytes()) as u64;
        Ok(())
    }

    /// Leaves as suspects the faulty shards that are neither mended nor in the record.
    pub(super) fn remember(&self, recorded: &Encoding, findings: &Findings, mended: &[Staged]) {
        let suspects = &self.owners.suspects;
        let mut settled: Vec<usize> = mended.iter().map(|it| it.shard).collect();
        for &shard in &findings.verified {
            let blocks = findings.damage.bad_blocks(shard);
            let is_recorded = !blocks.is_empty() && recorded.shards[shard].bad_blocks == blocks;
            if findings.faulty.contains(&shard) && !is_recorded && !settled.contains(&shard) {
                suspects.note(recorded, shard, blocks, false);
            } else {
                settled.push(shard);
            }
        }
        suspects.clear(recorded.stripe, Some(recorded), &settled);
    }

    /// Changes a stripe's encoding, unless it is no longer the one that the job read.
    pub(super) fn swap_encoding(&self, old: &Pinned, new: Encoding) -> Result<()> {
        self.owners
            .store
            .write(|txn| match txn.stripe(old.stripe)? {
                Some(stripe) if stripe.encoding.as_ref() == Some(old) => txn.put_stripe(
                    old.stripe,
                    Stripe {
                        encoding: Some(new.clone()),
                        ..stripe
                    },
                ),
                _ => Ok(()),
            })
    }
}
