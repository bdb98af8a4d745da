//! Keeps the metadata itself healthy: its runs few, its copies whole, and the index true.

use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::changes::{self, Source};
use super::log::Rotation;
use super::{Store, checkpoint, recovery};
use crate::error::{Error, Result};
use crate::pool::{Run, State};
use crate::stripe::Depth;

/// Runs are left alone until there are this many.
const MERGE_AT_RUNS: usize = 4;
/// A run is merged with all newer ones unless it is more than this many times their size.
const MERGE_RATIO: u64 = 2;
/// Smaller runs count as this size, so that they do not pile up.
const SMALL_RUN_BYTES: u64 = 64 << 10;

/// A set of keys in fixed memory, which may claim a few that were never added.
pub(super) struct KeyFilter(Vec<u64>);

impl KeyFilter {
    const WORDS: usize = 1 << 18;

    fn place(key: &[u8]) -> (usize, u64) {
        let hash = XxHash3_64::oneshot(key) as usize;
        (hash / 64 % KeyFilter::WORDS, 1 << (hash % 64))
    }

    pub(super) fn insert(&mut self, key: &[u8]) {
        let (word, bit) = KeyFilter::place(key);
        self.0[word] |= bit;
    }

    fn contains(&self, key: &[u8]) -> bool {
        let (word, bit) = KeyFilter::place(key);
        self.0[word] & bit != 0
    }
}

/// The first of the newest runs that are of similar size.
fn merge_start(runs: &[Run]) -> usize {
    let (mut start, mut bytes) = (runs.len(), SMALL_RUN_BYTES);
    while start > 0 && (start == runs.len() || runs[start - 1].bytes <= MERGE_RATIO * bytes) {
        start -= 1;
        bytes += runs[start].bytes;
    }
    start
}

impl Store {
    /// Notes a loss that came to light after the pool was opened, which stops all changes.
    fn note_loss<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(Error::DataLost(problem)) = &outcome
            && self.pool.missing() == 0
        {
            log::error!("metadata is lost, so the pool is now read-only: {problem}");
            *self.loss.lock() = Some(problem.clone());
        }
        outcome
    }

    /// Merges the newest runs, if enough are of similar size and they total at most `most_bytes`.
    pub(crate) fn merge_runs(&self, most_bytes: u64) -> Result<()> {
        let (pool, runs_in_use) = (&self.pool, self.log.runs_in_use.lock());
        let state = pool.state();
        let start = merge_start(&state.runs);
        let old = &state.runs[start..];
        if old.len() < MERGE_AT_RUNS || old.iter().map(|run| run.bytes).sum::<u64>() > most_bytes {
            return Ok(());
        }
        self.check_begun()?;
        let merged = changes::merge(
            old.iter()
                .rev()
                .map(|run| checkpoint::read(pool, run))
                .collect(),
        );
        // A delete matters only while an older run may hold its key.
        let merged: Source = if start == 0 {
            Box::new(changes::live(merged))
        } else {
            Box::new(merged)
        };
        let disks = checkpoint::spread(pool, &state, state.tolerance + 2, &[]);
        let run = self.note_loss(checkpoint::write(pool, disks, merged))?;
        let edit =
            |state: &mut State| drop(state.runs.splice(start..start + old.len(), [run.clone()]));
        self.log.replace_runs(&edit, &runs_in_use)
    }

    /// Moves the journal if one of its disks has left, or if it can have more copies again.
    pub(crate) fn keep_journal_complete(&self) -> Result<()> {
        if self.check_begun().is_err()
            || self.log.journal_is_complete()
            || !self.pool.has_majority()
        {
            return Ok(());
        }
        self.log.rotate(&Rotation::PLAIN)
    }

    /// Checks the labels, the journal and the checkpoint, and with `repair` gives each all the
    /// sound copies it should have. Returns how many faults it found.
    pub(crate) fn check_copies(&self, depth: Depth, repair: bool) -> Result<u64> {
        let (pool, runs_in_use) = (&self.pool, self.log.runs_in_use.lock());
        let state = pool.state();
        let (damaged_labels, is_any_behind) = pool.check_labels();
        let mut faults = damaged_labels + u64::from(!self.log.journal_is_sound());
        let mut runs = state.runs.clone();
        for run in &mut runs {
            let mut holders = checkpoint::spread(pool, &state, state.tolerance + 2, &run.disks);
            for &disk in holders
                .iter()
                .filter(|disk| repair || run.disks.contains(disk))
            {
                let bad = checkpoint::bad_parts(
                    pool,
                    run,
                    disk,
                    depth == Depth::Contents || !run.disks.contains(&disk),
                );
                faults += u64::from(!bad.is_empty() && run.disks.contains(&disk));
                for part in bad.into_iter().filter(|_| repair) {
                    self.note_loss(checkpoint::copy_part(pool, run, part, disk))?;
                }
            }
            // While there are too few disks, the copies on absent ones still count.
            let absent = run
                .disks
                .iter()
                .filter(|disk| !holders.contains(disk) && state.member(**disk).is_some());
            let absent: Vec<_> = absent
                .take(state.tolerance + 2 - holders.len())
                .copied()
                .collect();
            holders.extend(absent);
            if holders.len() != run.disks.len()
                || holders.iter().any(|disk| !run.disks.contains(disk))
            {
                run.disks = holders;
            }
        }
        if repair && (faults > 0 || is_any_behind || runs != state.runs) {
            let edit = |state: &mut State| state.runs[..runs.len()].clone_from_slice(&runs);
            self.log.replace_runs(&edit, &runs_in_use)?;
        }
        Ok(faults)
    }

    /// Compares the index with the log, while commits go on, and rebuilds it on any difference.
    /// Returns whether it was right.
    pub(crate) fn verify_index(&self) -> Result<bool> {
        if self.index_is_broken() {
            return self.rebuild_index().map(|()| false);
        }
        let runs_in_use = self.log.runs_in_use.lock();
        let committing = self.committing.lock();
        self.apply(&committing);
        let (truth, index) = (self.log.snapshot(&runs_in_use), self.index());
        self.view.lock().touched = Some(KeyFilter(vec![0; KeyFilter::WORDS]));
        drop(committing);
        let has_changed = |key: &[u8]| {
            self.view
                .lock()
                .touched
                .as_ref()
                .is_some_and(|it| it.contains(key))
        };
        let is_right = self.note_loss(recovery::matches(&index, &truth, has_changed));
        self.view.lock().touched = None;
        drop((truth, index));
        drop(runs_in_use);
        if !is_right? {
            log::warn!("the index does not match the disks; rebuilding it");
            // One that failed has given no wrong answer. One that merely differs may have.
            let has_failed = self.index_is_broken();
            self.index().condemn();
            return self.replace_index(has_failed).map(|()| false);
        }
        Ok(true)
    }

    pub(crate) fn index_is_broken(&self) -> bool {
        self.index().is_broken()
    }

    /// Commits wait meanwhile. The old index serves reads until the new one is whole.
    pub(crate) fn rebuild_index(&self) -> Result<()> {
        self.replace_index(true)
    }

    fn replace_index(&self, may_serve: bool) -> Result<()> {
        let runs_in_use = self.log.runs_in_use.lock();
        let _committing = self.committing.lock();
        let (truth, old) = (self.log.snapshot(&runs_in_use), self.index());
        let held = (!may_serve).then(|| {
            // Closed, so that it stays silent even if no new one can be built.
            let view = self.view.lock();
            old.close();
            view
        });
        let index = Arc::new(self.note_loss(recovery::rebuild(
            &self.folder,
            Some(old.folder()),
            &truth,
        ))?);
        let mut view = held.unwrap_or_else(|| self.view.lock());
        view.index = index.clone();
        view.clear_unapplied();
        drop((view, old));
        recovery::remove_others(&index);
        self.recount()
    }
}
