//! Makes one stripe whole: finds what is wrong with it, picks a disk for each shard that needs
//! one, restores those, and records what it could not.

use parking_lot::Mutex;

use super::Options;
use super::step::Step;
use crate::code::Minimize;
use crate::error::Result;
use crate::meta::Stripe;
use crate::pool::{DiskId, Role};
use crate::space::{COMPACTION_BYTES, Layout};
use crate::stripe::{Damage, Depth, Encoding, Pinned, StripeId, Traffic};

pub(super) struct Healer<'a> {
    step: &'a Step<'a>,
    depth: Depth,
    minimize: Minimize,
    pub is_dry_run: bool,
    /// Whether shards on absent disks are rebuilt elsewhere, and not left for the disk's return.
    pub relocates: bool,
    /// Whether progress is in bytes written, and not in bytes examined.
    pub counts_writes: bool,
    /// The disks that repairs under way will write to, once for each.
    writing_to: Mutex<Vec<DiskId>>,
}

impl<'a> Healer<'a> {
    pub(super) fn new(step: &'a Step<'a>, depth: Depth, options: Options) -> Healer<'a> {
        let minimize = if options.minimizes_sent {
            Minimize::Sent
        } else {
            Minimize::Read
        };
        Healer {
            step,
            depth,
            minimize,
            is_dry_run: false,
            relocates: false,
            counts_writes: false,
            writing_to: Mutex::default(),
        }
    }

    /// Whether a shard that is recorded on this disk belongs somewhere else.
    pub(super) fn is_homeless(&self, disk: Option<DiskId>) -> bool {
        let pool = &self.step.owners.pool;
        let is_active = |disk: DiskId| {
            pool.state()
                .member(disk)
                .is_some_and(|it| it.role == Role::Active)
        };
        !disk.is_some_and(|disk| is_active(disk) && (!self.relocates || pool.is_online(disk)))
    }

    /// The most that a repair holds in memory: its reads, and the shard that it makes.
    pub(super) fn memory(encoding: &Encoding) -> u64 {
        u64::from(encoding.bytes) + encoding.shard_bytes() as u64
    }

    pub(super) fn heal(&self, id: StripeId) -> Result<()> {
        let store = &self.step.owners.store;
        let Some(stripe) = store.pin(id)? else {
            return Ok(());
        };
        let mut traffic = Traffic::default();
        let mut findings = self
            .step
            .owners
            .stripes
            .examine(&stripe, self.depth, &mut traffic);
        self.step.tally.lock().counts.shards_found_bad += findings.faulty.len() as u64;
        let mut written = 0;
        if !self.is_dry_run {
            let targets = self.targets(&stripe, &findings.faulty);
            let restored = self.restore(&stripe, &targets, &mut findings.damage, &mut traffic);
            let mut writing_to = self.writing_to.lock();
            for (_, disk) in targets {
                writing_to
                    .iter()
                    .position(|other| *other == disk)
                    .map(|at| writing_to.swap_remove(at));
            }
            written = restored?;
        }
        let unreadable = findings.damage.unreadable(&stripe, &stripe.codec);
        if self.is_dry_run && !unreadable.is_empty() {
            self.step.tally.lock().lost.insert(id, unreadable);
        } else if !unreadable.is_empty() && !findings.faulty.is_empty() && !stripe.is_wounded() {
            log::error!("stripe {id} cannot be repaired; `regenfs status` lists the files");
        }
        let shards = if self.counts_writes {
            written
        } else {
            stripe.shards.len()
        };
        self.step
            .advance((shards * stripe.shard_bytes()) as u64, traffic);
        Ok(())
    }

    /// A new disk for each homeless shard that can have one, and its own for each faulty one.
    fn targets(&self, stripe: &Pinned, faulty: &[usize]) -> Vec<(usize, DiskId)> {
        let pool = &self.step.owners.pool;
        let former: Vec<Option<DiskId>> = stripe.shards.iter().map(|shard| shard.disk).collect();
        let mut disks: Vec<Option<DiskId>> = former
            .iter()
            .map(|it| it.filter(|_| !self.is_homeless(*it)))
            .collect();
        let mut writing_to = self.writing_to.lock();
        if disks.contains(&None) {
            // The margin is room that accepted writes may be counting on.
            let needed = stripe.file_bytes() + COMPACTION_BYTES / 2;
            // A disk that is already being written to looks fuller, so that all share the writes.
            let mut space = pool.space();
            for disk in writing_to.iter() {
                space.entry(*disk).and_modify(|space| {
                    let left = space.free_bytes.saturating_sub(stripe.file_bytes());
                    space.free_bytes = left.min(left / 4 + 8 * needed);
                });
            }
            Layout::new(&pool.state(), &stripe.codec).place(&space, needed, &former, &mut disks);
        }
        let target = |shard: usize| {
            let disk = disks[shard]
                .or(former[shard])
                .filter(|disk| pool.is_online(*disk))?;
            (Some(disk) != former[shard] || faulty.contains(&shard)).then_some((shard, disk))
        };
        let targets: Vec<(usize, DiskId)> = (0..disks.len()).filter_map(target).collect();
        writing_to.extend(targets.iter().map(|(_, disk)| *disk));
        targets
    }

    /// Writes the targets and updates the record. Returns how many were written.
    pub(super) fn restore(
        &self,
        stripe: &Pinned,
        targets: &[(usize, DiskId)],
        damage: &mut Damage,
        traffic: &mut Traffic,
    ) -> Result<usize> {
        let mut done = Vec::new();
        if !targets.is_empty() {
            done =
                self.step
                    .owners
                    .stripes
                    .restore(stripe, targets, self.minimize, damage, traffic);
        }
        let mut healed = Encoding::clone(stripe);
        for &(shard, disk) in &done {
            healed.shards[shard].disk = Some(disk);
            healed.shards[shard].bad_blocks.clear();
        }
        for (at, shard) in healed.shards.iter_mut().enumerate() {
            // What a failing disk did not deliver may still be on it.
            if shard
                .disk
                .is_some_and(|disk| self.step.owners.pool.is_online(disk))
            {
                shard.bad_blocks = damage.bad_blocks(at).to_vec();
            }
        }
        if healed != **stripe {
            self.step.owners.garbage.discard(healed.files());
            self.step.swap_encoding(stripe, healed)?;
        }
        let counts = &mut self.step.tally.lock().counts;
        counts.shards_repaired += done.len() as u64;
        counts.bytes_rebuilt += (done.len() * stripe.shard_bytes()) as u64;
        Ok(done.len())
    }
}

impl Step<'_> {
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
