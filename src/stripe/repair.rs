//! Examines a stripe's shards, and puts lost ones back.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::blocks::{BLOCK_BYTES, ShardReader, Verdict};
use super::fetch::Fetch;
use super::image::{Draft, Image};
use super::{Damage, Pinned, Staged, Stripes, Traffic};
use crate::code::{Cell, Minimize};
use crate::disk::{Aligned, Lane, Naming, Pending, Unsynced, afford};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Role};
use crate::space::Claim;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Depth {
    /// Only that each shard is there at its size.
    Size,
    /// Every byte.
    Contents,
}

/// What an examination found.
pub(crate) struct Findings {
    pub damage: Damage,
    /// Shards whose file is wrong, if only in its header or its length. Those on absent disks
    /// are not among them.
    pub faulty: Vec<usize>,
    /// Shards of which every byte was checked. One that is sound is durable too.
    pub verified: Vec<usize>,
    /// Whether some shard's disk was absent, or did not answer.
    pub is_partial: bool,
}

impl Findings {
    /// What is known before any shard is looked at.
    pub(crate) fn of(damage: Damage) -> Findings {
        Findings {
            damage,
            faulty: Vec::new(),
            verified: Vec::new(),
            is_partial: false,
        }
    }
}

impl Stripes {
    pub(crate) fn examine(
        &self,
        stripe: &Pinned,
        depth: Depth,
        spares_priced: bool,
        traffic: &mut Traffic,
    ) -> Findings {
        let is_present = |disk: DiskId| self.pool.drive(disk).is_some();
        let mut findings = Findings::of(Damage::of_absent(stripe, is_present));
        findings.is_partial = !stripe.disks().all(is_present);
        if depth == Depth::Contents {
            findings.verified = self.helpers.verify(stripe, traffic);
        }
        let suspects = self.suspects.of(stripe);
        let start = |shard: usize| {
            let is_suspect = !stripe.shards[shard].bad_blocks.is_empty()
                || suspects.iter().any(|it| it.0 == shard);
            let is_spared = spares_priced && !self.pool.price(stripe.shards[shard].disk?).is_free();
            let depth = match (is_suspect, is_spared) {
                (true, _) => Depth::Contents,
                (false, true) => Depth::Size,
                (false, false) => depth,
            };
            Some((shard, depth, self.start_check(stripe, shard, depth)?))
        };
        let shards = (0..stripe.shards.len()).filter(|shard| !findings.verified.contains(shard));
        for (shard, depth, check) in shards.filter_map(start).collect::<Vec<_>>() {
            let Ok(verdict) = check.wait() else {
                findings.damage.lose(shard);
                findings.is_partial = true;
                continue;
            };
            traffic.bytes_read += verdict.bytes_read;
            findings.damage.add(shard, &verdict.bad_blocks);
            findings
                .faulty
                .extend((!verdict.is_sound()).then_some(shard));
            let is_online = stripe.shards[shard]
                .disk
                .is_some_and(|disk| self.pool.is_online(disk));
            let is_certain = !verdict.is_sound() || (depth == Depth::Contents && is_online);
            findings.verified.extend(is_certain.then_some(shard));
        }
        findings
    }

    fn start_check(&self, stripe: &Pinned, shard: usize, depth: Depth) -> Option<Pending<Verdict>> {
        let drive = self.pool.drive(stripe.shards[shard].disk?)?;
        let pool = self.pool.id;
        Some(ShardReader::start(
            &drive,
            Lane::Background,
            &stripe.encoding,
            shard,
            None,
            move |reader| {
                let verdict = if depth == Depth::Size && reader.has_size() {
                    Verdict::default()
                } else {
                    reader.verify(pool)
                };
                if verdict.is_sound() {
                    reader.settle();
                }
                verdict
            },
        ))
    }

    /// The bytes that restoring its absent and bad shards would read from each disk. It reads none.
    pub(crate) fn reads_to_repair(&self, stripe: &Pinned) -> Vec<(DiskId, u64)> {
        let mut fetch = Fetch::new(self, stripe, Lane::Background);
        let damage = Damage::known(stripe, |disk| self.pool.is_online(disk));
        fetch.damage = self.suspects.added_to(damage, stripe);
        let look = |shard: usize| {
            let drive = self.pool.drive(stripe.shards[shard].disk?)?;
            let (lane, encoding) = (Lane::Background, &stripe.encoding);
            let look = ShardReader::start(&drive, lane, encoding, shard, None, |it| it.has_size());
            Some((shard, look))
        };
        for (shard, look) in (0..stripe.shards.len())
            .filter_map(look)
            .collect::<Vec<_>>()
        {
            if !look.wait().unwrap_or(false) {
                fetch.damage.lose(shard);
            }
        }
        let state = self.pool.state();
        let is_due = |shard: &usize| {
            let member = stripe.shards[*shard].disk.and_then(|it| state.member(it));
            !fetch.damage.bad_blocks(*shard).is_empty()
                || member.is_none_or(|it| it.role != Role::Active)
        };
        let due = (0..stripe.shards.len()).filter(is_due);
        let wanted: Vec<Cell> = due.flat_map(|shard| stripe.cells_of(shard)).collect();
        let plan = fetch.plan(&wanted, &(0..stripe.cell_bytes as usize));
        let read = |cell: Cell| Some((stripe.shards[cell.shard].disk?, stripe.cell_bytes.into()));
        plan.into_iter()
            .flat_map(|it| it.1)
            .filter_map(read)
            .collect()
    }

    /// Writes each of the shards to the disk claimed for it, copying what is sound and decoding
    /// the rest, jointly where that is possible. Returns those that were written.
    pub(crate) fn restore(
        &self,
        stripe: &Pinned,
        claims: Vec<(usize, Claim)>,
        minimize: Minimize,
        damage: &Damage,
        traffic: &mut Traffic,
    ) -> Vec<Staged> {
        let state = self.pool.state();
        let targets: &[(usize, DiskId)] = &claims
            .iter()
            .map(|(shard, claim)| (*shard, claim.disk()))
            .collect::<Vec<_>>();
        let mut claims: BTreeMap<usize, Claim> = claims.into_iter().collect();
        let domain = |(shard, it): (usize, &super::encoding::Shard)| {
            let target = targets
                .iter()
                .find(|(target, _)| *target == shard)
                .map(|(_, disk)| *disk);
            target
                .or(it.disk)
                .map_or(state.members.len() + shard, |disk| state.domain_of(disk))
        };
        let mut fetch = Fetch::new(self, stripe, Lane::Background);
        fetch.minimize = minimize;
        fetch.domains = Some(stripe.shards.iter().enumerate().map(domain).collect());
        fetch.damage = damage.clone();

        let mut images = self.rebuild(stripe, targets, &mut fetch);
        if images.is_err() && targets.len() > 1 {
            // A code with local repair may still give some of them.
            let singly = targets
                .chunks(1)
                .filter_map(|one| self.rebuild(stripe, one, &mut fetch).ok());
            images = Ok(singly.flatten().collect());
        }
        let start = |(shard, disk, image): (usize, DiskId, Arc<Image>)| {
            let claim = claims.remove(&shard)?;
            let staged = Staged {
                shard,
                disk,
                drive: claim.drive(),
                file: None,
            };
            // The record may name it already, and a scan would take a torn file for sound.
            let naming = Naming::WhenSynced;
            let write = self.start_write(stripe, shard, claim, &image, naming, |_, file| Ok(file));
            Some((staged, write))
        };
        drop(self.garbage.turn_to_delete());
        let writes: Vec<(Staged, Pending<Unsynced>)> =
            images.into_iter().flatten().filter_map(start).collect();
        let written = |(staged, write): (Staged, Pending<Unsynced>)| {
            Some(Staged {
                file: Some(write.wait().ok()?),
                ..staged
            })
        };
        let done: Vec<Staged> = writes.into_iter().filter_map(written).collect();
        *traffic += fetch.traffic;
        // On one machine, a shard that was only copied counts as sent if it changed its domain.
        for &Staged { shard, disk, .. } in done.iter().filter(|_| fetch.costs().is_none()) {
            let source = stripe.shards[shard]
                .disk
                .filter(|_| fetch.damage.bad_blocks(shard).is_empty());
            if source.is_some_and(|source| state.domain_of(source) != state.domain_of(disk)) {
                traffic.bytes_sent += stripe.shard_bytes() as u64;
            }
        }
        done
    }

    fn rebuild(
        &self,
        stripe: &Pinned,
        targets: &[(usize, DiskId)],
        fetch: &mut Fetch,
    ) -> Result<Vec<(usize, DiskId, Arc<Image>)>> {
        let cell_bytes = stripe.cell_bytes as usize;
        let mut targets = targets.to_vec();
        targets.sort_unstable();
        let wanted: Vec<Cell> = targets
            .iter()
            .flat_map(|(shard, _)| stripe.cells_of(*shard))
            .collect();
        let mut suspects = Vec::new();
        for may_use_helpers in [true, false] {
            let mut shards: Vec<Aligned> = targets
                .iter()
                .map(|_| Aligned::stale(stripe.shard_bytes()))
                .collect();
            let mut cells: Vec<&mut [u8]> = shards
                .iter_mut()
                .flat_map(|it| it.chunks_mut(cell_bytes))
                .collect();
            let helpers = may_use_helpers
                .then(|| self.helpers.decode(stripe, fetch, &wanted, &mut cells))
                .flatten();
            if helpers.is_none() {
                // All at once, unless a machine with more memory has written it.
                let slices = (stripe.bytes as usize).div_ceil(afford(super::LARGE_STRIPE_BYTES));
                let width = cell_bytes
                    .div_ceil(slices.max(1))
                    .next_multiple_of(BLOCK_BYTES);
                for start in (0..cell_bytes).step_by(width) {
                    let columns = start..cell_bytes.min(start + width);
                    let mut parts: Vec<&mut [u8]> = cells
                        .iter_mut()
                        .map(|cell| &mut cell[columns.clone()])
                        .collect();
                    fetch.cells(&wanted, columns, &mut parts)?;
                }
            }
            let check = |(&(shard, disk), bytes): (&(usize, DiskId), Aligned)| {
                let mut draft = Draft::new(self.pool.id, stripe, shard);
                draft.fill(0, &bytes);
                let image = draft.finish();
                (image.hash == stripe.shards[shard].hash).then(|| (shard, disk, Arc::new(image)))
            };
            match (targets.iter().zip(shards).map(check).collect(), helpers) {
                (Some(images), _) => {
                    suspects
                        .into_iter()
                        .for_each(|helper: usize| self.helpers.all()[helper].distrust());
                    return Ok(images);
                }
                (None, Some(helpers)) => suspects = helpers,
                (None, None) => break,
            }
        }
        let problem = format!(
            "a shard of stripe {} rebuilt to other bytes than were written",
            stripe.stripe
        );
        log::error!("{problem}, so it is not used; test this machine's memory");
        Err(Error::Failed(problem))
    }
}
