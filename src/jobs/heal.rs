//! Makes one stripe whole: finds what is wrong with it, picks a disk for each shard that needs
//! one, restores those, and records what it could not.

use parking_lot::Mutex;

use super::Options;
use super::step::Step;
use crate::code::Minimize;
use crate::error::Result;
use crate::meta::Stripe;
use crate::pool::{DiskId, Role};
use crate::space::{Claim, FreeBytes, Layout, Purpose};
use crate::stripe::{Depth, Encoding, Findings, Pinned, StripeId, Traffic};

pub(super) struct Healer<'a> {
    step: &'a Step<'a>,
    depth: Depth,
    minimize: Minimize,
    pub is_dry_run: bool,
    /// Whether shards on absent disks are rebuilt elsewhere, and not left for the disk's return.
    pub relocates: bool,
    /// Whether progress is in bytes written, and not in bytes examined.
    pub counts_writes: bool,
    /// Whether a stripe counts as skipped if some shard of it could not be looked at.
    pub counts_unchecked: bool,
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
            counts_unchecked: false,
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
        let owners = self.step.owners;
        let Some(stripe) = owners.store.pin(id)? else {
            return Ok(());
        };
        let mut traffic = Traffic::default();
        let mut findings = owners.stripes.examine(&stripe, self.depth, &mut traffic);
        self.step.tally.lock().counts.shards_found_bad += findings.faulty.len() as u64;
        self.step
            .skip(u64::from(self.counts_unchecked && findings.is_partial));
        if !findings.faulty.is_empty() {
            log::debug!("stripe {id} has bad shards: {:?}", findings.faulty);
        }
        let mut written = 0;
        if self.is_dry_run {
            self.remember(&stripe, &findings, &[]);
        } else {
            let claims = self.claim(&stripe, &findings.faulty);
            let targets: Vec<DiskId> = claims.iter().map(|(_, claim)| claim.disk()).collect();
            let restored = self.restore(&stripe, claims, &mut findings, &mut traffic);
            let mut writing_to = self.writing_to.lock();
            for disk in targets {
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

    /// Room on a new disk for each homeless shard that can have one, and on its own for each faulty one.
    fn claim(&self, stripe: &Pinned, faulty: &[usize]) -> Vec<(usize, Claim)> {
        let (ledger, bytes) = (&self.step.owners.ledger, stripe.file_bytes());
        let mut writing_to = self.writing_to.lock();
        let mut claims = Vec::new();
        if stripe
            .shards
            .iter()
            .any(|shard| self.is_homeless(shard.disk))
        {
            claims = ledger.claim_shards(Purpose::Surplus, bytes, |free| {
                self.new_homes(stripe, free.clone(), &writing_to)
            });
        }
        let staying = faulty
            .iter()
            .filter(|shard| claims.iter().all(|(moved, _)| moved != *shard));
        let staying: Vec<(usize, DiskId)> = staying
            .filter_map(|shard| Some((*shard, stripe.shards[*shard].disk?)))
            .collect();
        if !staying.is_empty() {
            claims.extend(ledger.claim_shards(Purpose::Loan, bytes, |_| staying.clone()));
        }
        writing_to.extend(claims.iter().map(|(_, claim)| claim.disk()));
        claims
    }

    fn new_homes(
        &self,
        stripe: &Pinned,
        mut free: FreeBytes,
        writing_to: &[DiskId],
    ) -> Vec<(usize, DiskId)> {
        let bytes = stripe.file_bytes();
        let former: Vec<Option<DiskId>> = stripe.shards.iter().map(|shard| shard.disk).collect();
        let mut disks: Vec<Option<DiskId>> = former
            .iter()
            .map(|it| it.filter(|_| !self.is_homeless(*it)))
            .collect();
        // A disk that is already being written to looks fuller, so that all share the writes.
        for disk in writing_to {
            free.entry(*disk)
                .and_modify(|left| *left = (*left).min(*left / 4 + 8 * bytes));
        }
        Layout::new(&self.step.owners.pool.state(), &stripe.codec)
            .place(&free, bytes, &former, &mut disks);
        let moved = (0..disks.len()).filter(|shard| disks[*shard] != former[*shard]);
        moved
            .filter_map(|shard| Some((shard, disks[shard]?)))
            .collect()
    }

    /// Writes the shards that have claims, and updates the record. Returns how many were written.
    pub(super) fn restore(
        &self,
        stripe: &Pinned,
        claims: Vec<(usize, Claim)>,
        findings: &mut Findings,
        traffic: &mut Traffic,
    ) -> Result<usize> {
        let owners = self.step.owners;
        let mut done = Vec::new();
        if !claims.is_empty() {
            done = owners.stripes.restore(
                stripe,
                claims,
                self.minimize,
                &mut findings.damage,
                traffic,
            );
        }
        let mut healed = Encoding::clone(stripe);
        for &(shard, disk) in &done {
            healed.shards[shard].disk = Some(disk);
            healed.shards[shard].bad_blocks.clear();
        }
        // Of the others, only their disks may have been away.
        for &shard in &findings.verified {
            healed.shards[shard].bad_blocks = findings.damage.bad_blocks(shard).to_vec();
        }
        let record = || {
            self.step.swap_encoding(stripe, healed.clone())?;
            // Its suspects are about to be dropped, and until then a kill would forget the damage.
            let is_bad = healed
                .shards
                .iter()
                .any(|shard| !shard.bad_blocks.is_empty());
            if is_bad {
                owners.commits.commit()
            } else {
                Ok(())
            }
        };
        if healed != **stripe {
            record().inspect_err(|_| self.remember(stripe, findings, &[]))?;
        }
        self.remember(&healed, findings, &done);
        let counts = &mut self.step.tally.lock().counts;
        counts.shards_repaired += done.len() as u64;
        counts.bytes_rebuilt += (done.len() * stripe.shard_bytes()) as u64;
        Ok(done.len())
    }

    /// Leaves as suspects the faulty shards that are neither mended nor in the record.
    fn remember(&self, recorded: &Encoding, findings: &Findings, mended: &[(usize, DiskId)]) {
        let suspects = &self.step.owners.suspects;
        let mut settled: Vec<usize> = mended.iter().map(|(shard, _)| *shard).collect();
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
