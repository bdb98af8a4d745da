//! Encodes every stripe anew in the pool's present code. Extents are not touched.

use super::step::Step;
use super::{Job, Progress};
use crate::content::Compaction;
use crate::disk::Lane;
use crate::error::{Error, Result, fail};
use crate::stripe::{Encoding, StripeId, Traffic};
use crate::text;

/// A stripe that would be larger than this in the new code is split instead.
const MAX_ENCODED_BYTES: u64 = 128 << 20;

pub(super) struct Convert;

impl Job for Convert {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let stripes = &step.owners.stripes;
        let is_due = |encoding: &Encoding| !stripes.is_current(encoding).unwrap_or(true);
        if progress.phase == 0 {
            step.owners.repacker.await_stripes();
            progress.total_bytes = step.total(|it| if is_due(it) { it.bytes.into() } else { 0 })?;
            progress.next_phase();
            return Ok(false);
        }
        let memory = |it: &Encoding| {
            is_due(it).then(|| u64::from(it.bytes) + stripes.encoded_bytes(it.bytes).unwrap_or(0))
        };
        if !step.walk(progress, memory, |id| convert(step, id))? {
            return Ok(false);
        }
        step.jobs.update_members(false)?;
        match step.total(|it| is_due(it).into())? {
            0 => Ok(true),
            left => fail!(
                "{} kept the old code, being damaged or having no safe place; \
                 see `regenfs status`, then run `regenfs convert` again",
                text::count(left, "stripe")
            ),
        }
    }
}

fn convert(step: &Step, id: StripeId) -> Result<()> {
    let (owners, stripes) = (step.owners, &step.owners.stripes);
    let Some(old) = owners.store.pin(id)? else {
        return Ok(());
    };
    let (bytes, encoded) = (u64::from(old.bytes), stripes.encoded_bytes(old.bytes)?);
    let mut traffic = Traffic::default();
    if stripes.room()? < 8 * bytes {
        // Room is short, so the old shards of the stripes before this one must go first.
        step.owners.commits.settle()?;
    }
    let grows = encoded > old.file_bytes() * old.shards.len() as u64;
    let outcome = if grows && owners.fs.capacity().free_bytes < bytes {
        Err(Error::NoSpace("the pool is full".to_owned()))
    } else if encoded > MAX_ENCODED_BYTES {
        owners
            .repacker
            .repack(&[id], Compaction::Thorough, &mut traffic)
    } else {
        let spare = stripes.spare(&old)?.max(0) as usize;
        let data = stripes.read(&old, 0..old.bytes as usize, Lane::Background, &mut traffic);
        let new = data.and_then(|data| stripes.write(id, &[&data], spare));
        new.and_then(|new| step.swap_encoding(&old, Encoding::clone(&new)))
    };
    match outcome {
        Err(Error::DataLost(_) | Error::NoSpace(_)) => {
            step.tally.lock().counts.stripes_skipped += 1
        }
        other => other?,
    }
    step.advance(bytes, traffic);
    Ok(())
}
