//! The worker: urgent repairs first, then one step of the most urgent job.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::heal::Healer;
use super::step::Step;
use super::{
    Entry, Job, Jobs, Kind, Outcome, Progress, compact, convert, prune, rebalance, rebuild, scrub,
};
use crate::error::Result;
use crate::fs::LostRanges;
use crate::meta::rollback;
use crate::stripe::Depth;
use crate::text;

const IDLE: Duration = Duration::from_millis(200);
/// How long the worker rests after its own upkeep failed.
const BACK_OFF: Duration = Duration::from_secs(10);
const INDEX_CHECK_INTERVAL: Duration = Duration::from_secs(60);

fn job_of(kind: Kind) -> Box<dyn Job> {
    match kind {
        Kind::Rebuild | Kind::Remove => Box::new(rebuild::Rebuild(kind)),
        Kind::Scan | Kind::DryRun | Kind::Scrub => Box::new(scrub::Scrub(kind)),
        Kind::Prune => Box::new(prune::Prune),
        Kind::Compact => Box::<compact::Compact>::default(),
        Kind::Convert => Box::<convert::Convert>::default(),
        Kind::Rebalance => Box::new(rebalance::Rebalance),
    }
}

impl Jobs {
    /// Runs until [`Jobs::stop`].
    pub(crate) fn work(&self) {
        let pool = &self.owners.pool;
        let (mut upkeep_at, mut index_check_at) = (Duration::ZERO, Duration::ZERO);
        while !self.is_stopping() {
            if pool.uptime() >= index_check_at {
                self.shrink_index();
                index_check_at = pool.uptime() + INDEX_CHECK_INTERVAL;
            }
            if pool.uptime() >= upkeep_at
                && let Err(error) = self.keep_up()
            {
                log::error!("{error}");
                upkeep_at = pool.uptime() + BACK_OFF;
            }
            if !self.take_step() {
                let mut entries = self.entries.lock();
                if !entries
                    .iter()
                    .any(|(kind, entry)| self.may_run(*kind, entry))
                {
                    self.changed.wait_for(&mut entries, IDLE);
                }
            }
        }
    }

    fn shrink_index(&self) {
        let store = &self.owners.store;
        if store.loss().is_none()
            && store.index_is_bloated()
            && let Err(error) = store.renew_index()
        {
            log::warn!("the index has grown, and cannot be rebuilt: {error}");
        }
    }

    /// What cannot wait for a job: a broken index, damage that a read met or whose files are gone,
    /// too many runs.
    pub(crate) fn keep_up(&self) -> Result<()> {
        let store = &self.owners.store;
        let is_broken = store.index_is_broken() && store.loss().is_none();
        let renewed = if is_broken {
            store.renew_index()
        } else {
            Ok(())
        };
        if !self.owners.content.can_change() {
            return renewed;
        }
        let step = Step::new(self, None, &self.is_stopping, u64::MAX);
        let healer = Healer::new(&step, Depth::Contents, Default::default());
        while !step.is_over()
            && let Some(id) = self.owners.suspects.take_due()
        {
            healer.heal(id).and(step.record_repairs())?;
        }
        let evacuated = step.evacuate_if_due();
        renewed.and(store.merge_runs(u64::MAX)).and(evacuated)
    }

    /// Whether the job waits for disks, since it would leave stripes weaker than it found them.
    pub(crate) fn lacks_disks(&self, kind: Kind) -> bool {
        kind == Kind::Convert
            && self
                .owners
                .ledger
                .shards_without_disk()
                .is_ok_and(|shards| shards > 0)
    }

    fn may_run(&self, kind: Kind, entry: &Entry) -> bool {
        entry.is_runnable
            && !entry.progress.is_paused
            && (kind == Kind::DryRun || self.owners.content.can_change())
            && !self.lacks_disks(kind)
            && !(kind.moves_extents() && rollback::is_pending(&self.owners.store))
    }

    pub(super) fn must_yield(&self, kind: Kind) -> bool {
        (self.owners.content.can_change() && self.owners.suspects.has_due())
            || self.lacks_disks(kind)
            || self
                .entries
                .lock()
                .range(..kind)
                .any(|(kind, entry)| self.may_run(*kind, entry))
    }

    /// Does nothing if the job was cancelled or begun anew meanwhile.
    pub(super) fn note_progress(
        &self,
        (kind, generation): (Kind, u64),
        progress: &Progress,
        mut lost: LostRanges,
    ) {
        if let Some(entry) = self
            .entries
            .lock()
            .get_mut(&kind)
            .filter(|entry| entry.generation == generation)
        {
            entry.progress = Progress {
                is_paused: entry.progress.is_paused,
                ..progress.clone()
            };
            entry.lost.append(&mut lost);
            let _ = self.save(kind, Some(&entry.progress));
        }
    }

    /// Returns whether there was a job to take a step of.
    pub(crate) fn take_step(&self) -> bool {
        let mut entries = self.entries.lock();
        let Some((&kind, entry)) = entries
            .iter_mut()
            .find(|(kind, entry)| self.may_run(**kind, entry))
        else {
            return false;
        };
        entry.interrupt.store(self.is_stopping(), Ordering::Relaxed);
        let is_starting = entry.job.is_none();
        let mut job = entry.job.take().unwrap_or_else(|| job_of(kind));
        let (mut progress, interrupt, generation) = (
            entry.progress.clone(),
            entry.interrupt.clone(),
            entry.generation,
        );
        drop(entries);

        if is_starting {
            self.owners.helpers.refresh();
        }
        let step = Step::new(
            self,
            Some((kind, generation)),
            &interrupt,
            progress.total_bytes,
        );
        let outcome = job.step(&step, &mut progress);
        step.save(&mut progress);

        let mut entries = self.entries.lock();
        if let Some(entry) = entries
            .get_mut(&kind)
            .filter(|entry| entry.generation == generation)
        {
            entry.job = Some(job);
            match outcome {
                Ok(false) => {}
                Ok(true) => {
                    let outcome = Outcome {
                        counts: entry.progress.counts.clone(),
                        lost: std::mem::take(&mut entry.lost),
                    };
                    announce(kind, &outcome);
                    self.end(&mut entries, kind, Ok(outcome));
                }
                // The pool has lost its majority. The job waits for it to come back.
                Err(_) if kind != Kind::DryRun && !self.owners.content.can_change() => {}
                Err(error) => {
                    log::warn!("the {kind} failed: {error}");
                    self.end(&mut entries, kind, Err(error.to_string()));
                }
            }
        }
        drop(entries);
        if self.owners.content.can_change()
            && let Err(error) = self.owners.commits.settle()
        {
            log::warn!("the {kind} cannot commit: {error}");
        }
        true
    }
}

fn announce(kind: Kind, Outcome { counts, .. }: &Outcome) {
    if counts.shards_repaired > 0 {
        let shards = text::count(counts.shards_repaired, "shard");
        log::info!(
            "the {kind} is done: it wrote {shards} and read {}",
            text::size(counts.bytes_read)
        );
    }
}
