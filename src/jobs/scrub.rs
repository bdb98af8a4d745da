//! The scrub, which verifies every block; the scan, which only looks that each shard is there;
//! and the dry run of either.

use super::heal::Healer;
use super::step::Step;
use super::{Job, Kind, Progress};
use crate::error::Result;
use crate::meta::keys;
use crate::stripe::{Depth, Encoding};

pub(super) struct Scrub(pub Kind);

impl Job for Scrub {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let store = &step.owners.store;
        let is_dry_run = self.0 == Kind::DryRun;
        let is_quick = self.0 == Kind::Scan || progress.options.is_quick;
        let depth = if is_quick {
            Depth::Size
        } else {
            Depth::Contents
        };
        if progress.phase == 0 {
            step.owners.pool.probe(|_, _| true);
            if store.loss().is_none() {
                if depth == Depth::Contents && !matches!(store.verify_index(), Ok(true)) {
                    step.tally.lock().counts.metadata_faults += 1;
                }
                step.check_metadata(depth, !is_dry_run);
            }
            progress.total_bytes = store.tally().disks.values().sum();
            progress.next_phase();
            return Ok(false);
        }
        let mut healer = Healer::new(step, depth, progress.options);
        healer.is_dry_run = is_dry_run;
        if !step.walk(
            progress,
            |it: &Encoding| Some(Healer::memory(it)),
            |id| healer.heal(id),
        )? {
            return Ok(false);
        }
        if !is_dry_run {
            step.jobs.update_members(false)?;
            store.collect_orphans()?;
        }
        if self.0 == Kind::Scrub {
            step.jobs.note_scrub()?;
        }
        Ok(true)
    }
}

impl super::Jobs {
    /// The next scrub is due an interval from now.
    pub(crate) fn note_scrub(&self) -> Result<()> {
        self.owners.store.write(|txn| {
            txn.put(keys::last_scrub(), &self.owners.pool.now().into());
            Ok(())
        })
    }
}
