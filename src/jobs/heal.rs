//! Makes one stripe whole: finds what is wrong with it, picks a disk for each shard that needs
//! one, and restores those.

use parking_lot::Mutex;

use super::Options;
use super::record::Repair;
use super::step::Step;
use crate::code::Minimize;
use crate::error::Result;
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
    /// Whether disks that have a price are only listed, unless something there is suspect.
    pub spares_priced: bool,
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
            spares_priced: false,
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
        let findings =
            (owners.stripes).examine(&stripe, self.depth, self.spares_priced, &mut traffic);
        self.step.tally.lock().counts.shards_found_bad += findings.faulty.len() as u64;
        self.step
            .skip(u64::from(self.counts_unchecked && findings.is_partial));
        if !findings.faulty.is_empty() {
            log::debug!("stripe {id} has bad shards: {:?}", findings.faulty);
        }
        let mut written = 0;
        if self.is_dry_run {
            self.step.remember(&stripe, &findings, &[]);
            let unreadable = findings.damage.unreadable(&stripe, &stripe.codec);
            self.step
                .tally
                .lock()
                .lost
                .extend((!unreadable.is_empty()).then_some((id, unreadable)));
        } else {
            let claims = self.claim(&stripe, &findings.faulty);
            let targets: Vec<DiskId> = claims.iter().map(|(_, claim)| claim.disk()).collect();
            let restored = self.restore(&stripe, claims, findings, &mut traffic);
            let mut writing_to = self.writing_to.lock();
            for disk in targets {
                writing_to
                    .iter()
                    .position(|other| *other == disk)
                    .map(|at| writing_to.swap_remove(at));
            }
            written = restored?;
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
        let state = self.step.owners.pool.state();
        let layout = Layout::new(&state, &stripe.codec);
        layout.place(&free, bytes, &former, &mut disks);
        layout.rehouse_racks(&free, bytes, &mut disks);
        let moved = (0..disks.len()).filter(|shard| disks[*shard] != former[*shard]);
        moved
            .filter_map(|shard| Some((shard, disks[shard]?)))
            .collect()
    }

    /// Writes the shards that have claims, and has the step record that. Returns how many were written.
    pub(super) fn restore(
        &self,
        stripe: &Pinned,
        claims: Vec<(usize, Claim)>,
        findings: Findings,
        traffic: &mut Traffic,
    ) -> Result<usize> {
        let mut staged = Vec::new();
        if !claims.is_empty() {
            staged = self.step.owners.stripes.restore(
                stripe,
                claims,
                self.minimize,
                &findings.damage,
                traffic,
            );
        }
        let written = staged.len();
        self.step
            .record_soon(Repair {
                stripe: stripe.clone(),
                findings,
                staged,
            })
            .map(|()| written)
    }
}
