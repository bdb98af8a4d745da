//! Gives every stripe the pool's present compression, and then its code. Only the first of those
//! touches extents.

use super::step::Step;
use super::{Job, Kind, Progress};
use crate::content::Compaction;
use crate::disk::{Lane, afford};
use crate::error::{Error, Result, fail};
use crate::owners::Owners;
use crate::space::Purpose;
use crate::stripe::{Encoding, StripeId, Traffic};
use crate::text;

/// A stripe that would be larger than this in the new code is split instead.
const MAX_ENCODED_BYTES: usize = 128 << 20;

const ENCODING: u32 = 1;
const COMPRESSING: u32 = 2;

#[derive(Default)]
pub(super) struct Convert {
    /// How often disks had returned when this pass began, if that was in this process.
    returns: Option<u64>,
}

impl Job for Convert {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let stripes = &step.owners.stripes;
        let is_due = |encoding: &Encoding| !stripes.is_current(encoding).unwrap_or(true);
        if progress.phase == 0 {
            step.owners.repacker.await_stripes();
            step.forget_skips(progress);
            (self.returns, progress.done_bytes) = (Some(step.owners.pool.returns()), 0);
            progress.total_bytes = left(step)?.1;
            (progress.phase, progress.position) = (COMPRESSING, 0);
            return Ok(false);
        }
        if progress.phase == COMPRESSING {
            if !compress(step, progress)? {
                return Ok(false);
            }
            (progress.phase, progress.position) = (ENCODING, 0);
        }
        let memory = |it: &Encoding| {
            is_due(it).then(|| u64::from(it.bytes) + stripes.encoded_bytes(it.bytes).unwrap_or(0))
        };
        if !step.walk(progress, memory, |id| convert(step, id))? {
            return Ok(false);
        }
        step.jobs.update_members(false)?;
        match left(step)?.0 {
            0 => {
                step.forget_skips(progress);
                Ok(true)
            }
            // They may have been left for want of a disk that is back, or will be.
            _ if self.returns != Some(step.owners.pool.returns())
                || step.jobs.lacks_disks(Kind::Convert) =>
            {
                progress.phase = 0;
                Ok(false)
            }
            left => fail!(
                "{} kept the old code or compression, for want of room, of a safe place or of sound shards; \
                 see `df` and `regenfs status`, then run the same command again",
                text::count(left, "stripe")
            ),
        }
    }
}

/// How many stripes are still to be converted, and their bytes.
fn left(step: &Step) -> Result<(u64, u64)> {
    let (owners, mut left) = (step.owners, (0, 0));
    for record in owners.store.walk_stripes(StripeId(0)) {
        let (_, stripe) = record?;
        match &stripe.encoding {
            Some(_) if owners.repacker.is_outdated(&stripe) => {
                left = (left.0 + 1, left.1 + stripe.used_bytes())
            }
            Some(it) if !owners.stripes.is_current(it).unwrap_or(true) => {
                left = (left.0 + 1, left.1 + u64::from(it.bytes))
            }
            _ => {}
        }
    }
    Ok(left)
}

/// Returns whether every stripe has had its turn.
fn compress(step: &Step, progress: &mut Progress) -> Result<bool> {
    let Owners {
        repacker,
        room,
        commits,
        ..
    } = step.owners;
    while !step.is_over() {
        let (group, mut traffic) = (
            repacker.outdated(StripeId(progress.position))?,
            Traffic::default(),
        );
        let Some(last) = group.stripes.last() else {
            return Ok(true);
        };
        match room.lend(|| repacker.repack(&group.stripes, Compaction::Thorough, &mut traffic)) {
            Err(Error::NoSpace(_)) => step.skip(group.stripes.len() as u64),
            other => other?,
        }
        commits.limit_backlog()?;
        step.advance(group.live_bytes, traffic);
        progress.position = last.0 + 1;
    }
    Ok(false)
}

fn convert(step: &Step, id: StripeId) -> Result<()> {
    let mut traffic = Traffic::default();
    let bytes = step.owners.store.pin(id)?.map_or(0, |old| old.bytes);
    match step
        .owners
        .room
        .lend(|| encode_anew(step, id, &mut traffic))
    {
        Err(Error::DataLost(_) | Error::NoSpace(_)) => step.skip(1),
        other => other?,
    }
    step.advance(bytes.into(), traffic);
    Ok(())
}

/// The new stripe has every shard, or the old one stays.
fn encode_anew(step: &Step, id: StripeId, traffic: &mut Traffic) -> Result<()> {
    let Owners {
        store,
        stripes,
        ledger,
        repacker,
        pool,
        ..
    } = step.owners;
    let Some(old) = store.pin(id)? else {
        return Ok(());
    };
    let encoded = stripes.encoded_bytes(old.bytes)?;
    let grows = encoded > old.file_bytes() * old.shards.len() as u64;
    if encoded > afford(MAX_ENCODED_BYTES) as u64 && old.bytes as usize > stripes.capacity()? {
        if grows && ledger.unpromised_bytes() < old.bytes.into() {
            return Err(Error::NoSpace("the pool is full".to_owned()));
        }
        return repacker.repack(&[id], Compaction::Thorough, traffic);
    }
    let purpose = if grows {
        Purpose::Surplus
    } else {
        Purpose::Loan
    };
    let data = stripes.read(&old, 0..old.bytes as usize, Lane::Background, traffic)?;
    let new = stripes.write(id, &[&data], pool.current_codec()?.shards(), purpose)?;
    step.swap_encoding(&old, Encoding::clone(&new))
}
