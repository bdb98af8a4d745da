//! Keeps the metadata itself healthy: its runs few, and its copies whole.

use super::changes::{self, Change, Source};
use super::checkpoint::Full;
use super::log::{EPOCH_BYTES, Rotation};
use super::{Store, checkpoint};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Run, State};
use crate::stripe::Depth;

/// Runs are left alone until there are this many.
const MERGE_AT_RUNS: usize = 4;
/// A run is merged with all newer ones unless it is more than this many times their size.
const MERGE_RATIO: u64 = 2;
/// Smaller runs count as this size, so that they do not pile up.
const SMALL_RUN_BYTES: u64 = 64 << 10;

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
    pub(super) fn note_loss<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(Error::DataLost(problem)) = &outcome
            && self.pool.missing() == 0
            && !self.pool.awaits_stores()
        {
            log::error!("metadata is lost, so the pool is now read-only: {problem}");
            *self.loss.lock() = Some(problem.clone());
        }
        outcome
    }

    /// Merges the newest runs, if enough are of similar size and they total at most `most_bytes`.
    /// Where the disks lack the room for that, it merges fewer, and drops dead records instead.
    pub(crate) fn merge_runs(&self, most_bytes: u64) -> Result<()> {
        let is_due = |runs: &[Run], start: &usize| runs.len() - start >= MERGE_AT_RUNS;
        let runs = &self.pool.state().runs;
        let Some(start) = Some(merge_start(runs)).filter(|it| is_due(runs, it)) else {
            return Ok(());
        };
        if Run::total_bytes(&runs[start..]) > self.room_to_merge()
            && Run::total_bytes(runs) <= most_bytes
        {
            self.trim_runs_if_grown()?;
        }
        let room = self.room_to_merge();
        self.merge_from(most_bytes, |runs| {
            (merge_start(runs)..runs.len())
                .find(|start| Run::total_bytes(&runs[*start..]) <= room)
                .filter(|start| is_due(runs, start))
        })
    }

    /// Drops the records that are dead, by folding the journal and all runs into one if that fits.
    pub(crate) fn squeeze(&self, most_bytes: u64) -> Result<()> {
        self.check_begun()?;
        self.log.rotate(&Rotation::PLAIN)?;
        if self.pool.state().checkpoint_bytes() > self.room_to_merge() {
            self.trim_runs()?;
        }
        let most_bytes = most_bytes.min(self.room_to_merge());
        match self.merge_from(most_bytes, |runs| (runs.len() > 1).then_some(0)) {
            Err(Error::NoSpace(_)) => Ok(()),
            merged => merged,
        }
    }

    /// What the journal and the checkpoint take of each disk that holds them.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.log.journal_bytes() + self.pool.state().checkpoint_bytes()
    }

    fn merge_from(
        &self,
        most_bytes: u64,
        start_of: impl Fn(&[Run]) -> Option<usize>,
    ) -> Result<()> {
        let (pool, runs_in_use) = (&self.pool, self.log.runs_in_use.lock());
        let state = pool.state();
        let is_small = |start: &usize| Run::total_bytes(&state.runs[*start..]) <= most_bytes;
        let Some(start) = start_of(&state.runs).filter(is_small) else {
            return Ok(());
        };
        let old = &state.runs[start..];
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
        let (mut full, should_fit) = (Full::new(), Run::total_bytes(old) <= self.headroom());
        let written = self.write_replacement(&mut full, merged);
        // They have less room than they said, and the next attempt must pick others.
        if should_fit {
            checkpoint::avoid_full(pool, &full);
        }
        let run = self.note_loss(written)?;
        let edit =
            |state: &mut State| drop(state.runs.splice(start..start + old.len(), [run.clone()]));
        self.log.replace_runs(&edit, &runs_in_use)
    }

    /// Writes a run that is to replace others, unless that leaves no room for the labels that name it.
    pub(super) fn write_replacement(
        &self,
        full: &mut Full,
        changes: impl Iterator<Item = Result<Change>>,
    ) -> Result<Run> {
        let state = self.pool.state();
        let disks = checkpoint::spread(&self.ledger, &state, state.tolerance + 2, &[]);
        let run = checkpoint::write(&self.pool, &self.ledger, disks, full, changes)?;
        let lacking = self.log.lacking(EPOCH_BYTES / 2);
        if run.parts > 0 && run.disks.iter().any(|disk| lacking.contains(disk)) {
            checkpoint::discard(&self.pool, &run);
            return Err(checkpoint::too_full());
        }
        Ok(run)
    }

    /// How many more disks the metadata is sure to survive the loss of.
    pub(crate) fn spare_copies(&self) -> usize {
        let (state, current) = (self.pool.state(), self.pool.up_to_date());
        let journal = Some(&state.journal).filter(|disks| !disks.is_empty());
        let holders = state.runs.iter().map(|run| &run.disks).chain(journal);
        let copies = holders.map(|disks| {
            disks
                .iter()
                .filter(|disk| self.pool.is_online(**disk))
                .count()
        });
        copies.fold(current.len(), usize::min).saturating_sub(1)
    }

    /// The fewest domains that any run is in, of those that have several copies in one.
    pub(crate) fn crowded_domains(&self) -> Option<usize> {
        let state = self.pool.state();
        let crowded = state.runs.iter().filter_map(|run| {
            let members = || {
                run.disks
                    .iter()
                    .copied()
                    .filter(|it| state.member(*it).is_some())
            };
            Some(state.count_domains(members())).filter(|domains| *domains < members().count())
        });
        crowded.min()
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
        self.check_copies_and(depth, repair, None)
    }

    /// Call it as soon as disks have joined. If the old ones were too full for the journal's run, only
    /// the new ones have it. The journal has gone since, which leaves its disks the room.
    pub(crate) fn complete_copies(&self) {
        let state = self.pool.state();
        let wanted = state
            .count_domains(state.active().map(|it| it.id))
            .min(state.tolerance + 1);
        let is_short = |run: &Run| {
            run.disks.len() <= state.tolerance
                || state.count_domains(run.disks.iter().copied()) < wanted
        };
        if state.runs.iter().any(is_short) {
            self.ledger.measure();
            if let Err(error) = self.check_copies(Depth::Size, true) {
                log::warn!("the metadata lacks copies, which `regenfs rebuild` makes: {error}");
            }
        }
    }

    /// As [`Store::check_copies`], and then a change to the state, in one epoch.
    pub(crate) fn repair_copies_and_reconfigure(&self, edit: &dyn Fn(&mut State)) -> Result<()> {
        self.check_begun()?;
        self.check_copies_and(Depth::Size, true, Some(edit))
            .map(drop)
    }

    /// The disks that should have a run. Those that seem too full are tried only if the run would
    /// otherwise not survive t losses: their ballast may make the room, but a failure faults them.
    fn holders_for(&self, state: &State, run: &Run) -> Vec<DiskId> {
        let spread = |state: &State| {
            checkpoint::spread(&self.ledger, state, state.tolerance + 2, &run.disks)
        };
        let (mut roomy, full) = (state.clone(), self.log.lacking(run.bytes + EPOCH_BYTES));
        roomy
            .members
            .retain(|it| run.disks.contains(&it.id) || !full.contains(&it.id));
        let mut holders = spread(&roomy);
        if holders.len() <= state.tolerance {
            let tight = spread(state)
                .into_iter()
                .filter(|it| roomy.member(*it).is_none());
            holders.extend(tight.take(state.tolerance + 2 - holders.len()));
        }
        holders
    }

    fn check_copies_and(
        &self,
        depth: Depth,
        repair: bool,
        more: Option<&dyn Fn(&mut State)>,
    ) -> Result<u64> {
        let (pool, runs_in_use) = (&self.pool, self.log.runs_in_use.lock());
        // A new epoch writes the labels and the journal anew, whatever they hold.
        let (damaged_labels, is_any_behind) = if more.is_some() {
            (0, false)
        } else {
            pool.check_labels()
        };
        let mut faults = damaged_labels + u64::from(more.is_none() && !self.log.journal_is_sound());
        // A disk that was away may be full of runs that are gone, which only an epoch deletes.
        if repair && is_any_behind && !self.log.lacking(self.stored_bytes()).is_empty() {
            self.log.replace_runs(&|_| {}, &runs_in_use)?;
            self.ledger.measure();
        }
        let state = pool.state();
        let mut runs = state.runs.clone();
        for run in &mut runs {
            let mut holders = Vec::new();
            for disk in self.holders_for(&state, run) {
                let is_new = !run.disks.contains(&disk);
                let bad = match repair || !is_new {
                    true => {
                        checkpoint::bad_parts(pool, run, disk, depth == Depth::Contents || is_new)
                    }
                    false => Vec::new(),
                };
                faults += u64::from(!bad.is_empty() && !is_new);
                let copy = |part: u32| {
                    self.note_loss(checkpoint::copy_part(pool, &self.ledger, run, part, disk))
                };
                match bad.into_iter().filter(|_| repair).try_for_each(copy) {
                    // One full disk must not keep the others from their copies. But a change to
                    // the state may drop old ones, and so must fail instead.
                    Err(Error::NoSpace(_)) if is_new && more.is_none() => {}
                    copied => holders.push(copied.map(|()| disk)?),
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
        if repair && (faults > 0 || is_any_behind || runs != state.runs || more.is_some()) {
            let edit = |state: &mut State| {
                state.runs[..runs.len()].clone_from_slice(&runs);
                more.inspect(|edit| edit(state));
            };
            self.log.replace_runs(&edit, &runs_in_use)?;
        }
        Ok(faults)
    }
}
