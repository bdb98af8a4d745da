//! Drops dead records from a checkpoint that has no room to be merged.
//!
//! A record that was changed or deleted stays in its run until a merge, and a merge needs room for
//! a second copy of all that is left. So on full disks, deleting would free nothing. But a run can
//! lose its last parts just by a lower count in the label. The live records of those parts become a
//! run of their own behind it, and the room that this frees takes the next parts.

use std::sync::atomic::Ordering;

use super::Store;
use super::changes::{self, Change};
use super::checkpoint::{self, Full};
use super::log::Rotation;
use crate::error::{Error, Result};
use crate::pool::{Pool, Run, State};
use crate::sync::MutexGuard;

/// Parts are rewritten only to gain this much, and this share of their size.
const LEAST_GAIN_BYTES: u64 = 32 << 10;
const LEAST_GAIN_SHARE: u64 = 32;
/// Finding the dead records reads the whole checkpoint, so unless someone asks for it, it waits until
/// that has grown by this much, and by this share of the room that is left.
const LEAST_GROWTH_BYTES: u64 = 256 << 10;
const LEAST_GROWTH_SHARE: u64 = 4;
/// Commits go on meanwhile, so there may always be more to drop.
const MAX_ROUNDS: usize = 3;

/// Which records of a part are dead.
struct Part {
    stored_bytes: u64,
    dead_bytes: u64,
    /// A bit for each record.
    dead: Vec<u64>,
}

impl Part {
    fn is_dead(&self, record: usize) -> bool {
        self.dead[record / 64] >> (record % 64) & 1 == 1
    }
}

/// Goes through the records of one run.
struct Cursor<'a> {
    pool: &'a Pool,
    run: &'a Run,
    /// Those that were read so far.
    parts: Vec<Part>,
    /// Of the last of them, with the place of the next one.
    records: Vec<Change>,
    at: usize,
}

impl Cursor<'_> {
    fn record(&self) -> Option<&Change> {
        self.records.get(self.at)
    }

    fn refill(&mut self) -> Result<()> {
        while self.record().is_none() && self.parts.len() < self.run.parts as usize {
            let stored = checkpoint::read_part(self.pool, self.run, self.parts.len() as u32)?;
            self.parts.push(Part {
                stored_bytes: checkpoint::stored_bytes(&stored),
                dead_bytes: 0,
                dead: vec![0; stored.len().div_ceil(64)],
            });
            (self.records, self.at) = (changes::from_stored(stored).collect(), 0);
        }
        Ok(())
    }

    fn advance(&mut self, is_dead: bool) -> Result<()> {
        if let Some(part) = self.parts.last_mut().filter(|_| is_dead) {
            let (key, value) = &self.records[self.at];
            part.dead_bytes += changes::size_of(key, value) as u64;
            part.dead[self.at / 64] |= 1 << (self.at % 64);
        }
        self.at += 1;
        self.refill()
    }
}

/// The parts of each run. A record is dead if a newer run has its key, or if it deletes a key that no
/// older run has. Leaving out any of those, in any order, changes no look-up.
fn find_dead(pool: &Pool, runs: &[Run]) -> Result<Vec<Vec<Part>>> {
    let start = |run| Cursor {
        pool,
        run,
        parts: Vec::new(),
        records: Vec::new(),
        at: 0,
    };
    let mut cursors: Vec<Cursor> = runs.iter().map(start).collect();
    cursors.iter_mut().try_for_each(Cursor::refill)?;
    while let Some(key) = cursors.iter().filter_map(|it| Some(&it.record()?.0)).min() {
        let has_key = |at: &usize| cursors[*at].record().is_some_and(|it| it.0 == *key);
        let holders: Vec<usize> = (0..cursors.len()).filter(has_key).collect();
        for at in &holders {
            let is_delete = cursors[*at].record().is_some_and(|it| it.1.is_none());
            let is_dead = Some(at) != holders.last() || (is_delete && holders.len() == 1);
            cursors[*at].advance(is_dead)?;
        }
    }
    Ok(cursors.into_iter().map(|cursor| cursor.parts).collect())
}

/// The first part from which on a run is worth rewriting.
fn first_to_rewrite(parts: &[Part]) -> usize {
    let (mut first, mut stored, mut dead) = (parts.len(), 0, 0);
    for (at, part) in parts.iter().enumerate().rev() {
        (stored, dead) = (stored + part.stored_bytes, dead + part.dead_bytes);
        if dead >= LEAST_GAIN_BYTES.max(stored / LEAST_GAIN_SHARE) {
            (first, stored, dead) = (at, 0, 0);
        }
    }
    first
}

impl Store {
    /// Frees the room of the dead records that are committed, with as little as one part's to work in.
    pub(crate) fn trim_runs(&self) -> Result<()> {
        self.check_begun()?;
        self.log.rotate(&Rotation::PLAIN)?;
        let runs_in_use = self.log.runs_in_use.lock();
        // A later round drops the deletes whose records have gone, and has more room.
        let mut rounds = (0..MAX_ROUNDS).map(|_| self.trim_each(&runs_in_use));
        let trimmed = rounds.find(|it| !matches!(it, Ok(true))).transpose();
        let bytes = self.pool.state().checkpoint_bytes();
        self.log.trimmed_bytes.store(bytes, Ordering::Relaxed);
        self.note_loss(trimmed).map(drop)
    }

    /// The same, unless little was written since the last time.
    pub(super) fn trim_runs_if_grown(&self) -> Result<()> {
        let bytes = self.stored_bytes();
        let least = self.log.trimmed_bytes.fetch_min(bytes, Ordering::Relaxed);
        let growth = LEAST_GROWTH_BYTES.max(self.headroom() / LEAST_GROWTH_SHARE);
        if bytes >= least + growth {
            self.trim_runs()?;
        }
        Ok(())
    }

    /// Returns whether any run was worth it.
    fn trim_each(&self, runs_in_use: &MutexGuard<()>) -> Result<bool> {
        let runs = &self.pool.state().runs;
        let mut has_gained = false;
        for (run, parts) in runs.iter().zip(find_dead(&self.pool, runs)?) {
            let (first, mut end) = (first_to_rewrite(&parts), parts.len());
            while end > first {
                // The other half is for the commits that go on meanwhile.
                let (room, mut start) = (self.headroom() / 2, end - 1);
                let live = |part: &Part| part.stored_bytes - part.dead_bytes;
                let mut bytes = live(&parts[start]);
                while start > first && bytes + live(&parts[start - 1]) <= room {
                    (start, bytes) = (start - 1, bytes + live(&parts[start - 1]));
                }
                match self.rewrite_end(run, &parts[..end], start, runs_in_use) {
                    Ok(()) => (end, has_gained) = (start, true),
                    // Another run may need less.
                    Err(Error::NoSpace(_)) => break,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(has_gained)
    }

    /// Replaces the parts that a run has left, from `start` on, by a new run of their live records.
    fn rewrite_end(
        &self,
        run: &Run,
        parts: &[Part],
        start: usize,
        runs_in_use: &MutexGuard<()>,
    ) -> Result<()> {
        let pool = &self.pool;
        let live_in = |at: usize| match checkpoint::read_part(pool, run, at as u32) {
            Ok(stored) => changes::from_stored(stored)
                .enumerate()
                .filter_map(|(record, change)| (!parts[at].is_dead(record)).then_some(Ok(change)))
                .collect(),
            Err(error) => vec![Err(error)],
        };
        let live = (start..parts.len()).flat_map(live_in);
        let end = self.write_replacement(&mut Full::new(), live)?;
        let rest = Run {
            parts: start as u32,
            bytes: parts[..start].iter().map(|part| part.stored_bytes).sum(),
            ..run.clone()
        };
        let edit = |state: &mut State| {
            if let Some(at) = state.runs.iter().position(|it| it.id == run.id) {
                let both = [&rest, &end].into_iter().filter(|it| it.parts > 0);
                state.runs.splice(at..=at, both.cloned());
            }
        };
        self.log.replace_runs(&edit, runs_in_use)
    }
}
