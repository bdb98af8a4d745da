//! Background work. Every job is a series of short steps from a saved position, and one worker
//! takes the next step of whichever job is most urgent.

pub(crate) mod audit;
mod compact;
mod convert;
mod evacuate;
mod heal;
mod members;
mod prune;
mod rebalance;
mod rebuild;
mod record;
mod recount;
mod schedule;
mod scrub;
mod step;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::error::{Result, fail};
use crate::fs::LostRanges;
use crate::meta::keys::{self, Key};
use crate::owners::Owners;
use crate::pool::PoolFile;
pub(crate) use schedule::Schedule;
use step::Step;

/// In order of urgency.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Rebuild,
    Remove,
    Scan,
    Prune,
    Compact,
    Convert,
    Rebalance,
    DryRun,
    Scrub,
}

impl Kind {
    /// Whether it changes files' records, which it cannot while a rollback is due.
    pub(crate) fn moves_extents(self) -> bool {
        matches!(self, Kind::Compact | Kind::Convert)
    }

    /// Where its position is saved. Scans and dry runs are not worth that.
    fn key(self) -> Option<Key<Progress>> {
        Some(keys::job(match self {
            Kind::Scan | Kind::DryRun => return None,
            Kind::Rebuild => 1,
            Kind::Remove => 2,
            Kind::Compact => 4,
            Kind::Convert => 5,
            Kind::Rebalance => 6,
            Kind::Scrub => 8,
            Kind::Prune => 9,
        }))
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&crate::text::name_of(self))
    }
}

/// Saved with the job, and so part of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Options {
    /// A user asked for the job, and it does more than it would by itself.
    pub is_requested: bool,
    /// For a scrub: disks that have a price are only listed.
    pub minimizes_sent: bool,
    /// For a dry run: only that each shard is there at its size.
    /// For a rebuild: shards on disks that are merely absent stay where they are.
    pub is_quick: bool,
}

impl Options {
    /// Whether a scrub leaves priced disks unread.
    pub(crate) fn spares_priced(self) -> bool {
        self.minimizes_sent || !self.is_requested
    }

    /// What serves both those who asked for `self` and those who ask for `new`.
    fn joined(self, new: Options) -> Options {
        Options {
            is_requested: self.is_requested || new.is_requested,
            is_quick: self.is_quick && new.is_quick,
            ..if new.is_requested { new } else { self }
        }
    }
}

/// Saved with the job too. A figure that only a report needs does not belong here.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counts {
    /// Shards that were missing or bad, on disks that are present.
    pub shards_found_bad: u64,
    pub shards_repaired: u64,
    pub bytes_rebuilt: u64,
    pub bytes_read: u64,
    pub bytes_sent: u64,
    /// Labels, journals, checkpoint runs and indexes that were found bad.
    pub metadata_faults: u64,
    /// Stripes that the job should have changed, or checked in full, and could not.
    pub stripes_skipped: u64,
}

/// What is saved of a job.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Progress {
    options: Options,
    is_paused: bool,
    /// The meaning of these three belongs to the job.
    phase: u32,
    position: u64,
    offset: u64,
    done_bytes: u64,
    total_bytes: u64,
    worked: Duration,
    counts: Counts,
}

trait Job: Send {
    /// Works for a while. Returns whether the job is finished.
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool>;
}

/// How a job stands, as `status` and `job list` show it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JobStatus {
    pub job: Kind,
    pub paused: bool,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
}

/// What a finished job did.
#[derive(Clone, Default)]
pub(crate) struct Outcome {
    pub counts: Counts,
    /// Found unreadable by a job that could not record it.
    pub lost: LostRanges,
}

/// Where those who wait for a job get its outcome, or why it ended without one.
pub(crate) type Ticket = Arc<Mutex<Option<Result<Outcome, String>>>>;

struct Entry {
    progress: Progress,
    /// `None` while the worker has it, and before it first does.
    job: Option<Box<dyn Job>>,
    /// Set when the job is paused, cancelled or begun anew, to end the step under way.
    interrupt: Arc<AtomicBool>,
    /// Changes when the job is begun anew.
    generation: u64,
    /// An offline command runs its own job, and leaves saved ones for the next mount.
    is_runnable: bool,
    lost: LostRanges,
    ticket: Ticket,
}

pub(crate) struct Jobs {
    owners: Arc<Owners>,
    file: PoolFile,
    entries: Mutex<BTreeMap<Kind, Entry>>,
    /// Signalled when a job is added, resumed or ended.
    changed: Condvar,
    /// Held while members are changed, so that each change sees the result of the last.
    pub membership: Mutex<()>,
    is_stopping: AtomicBool,
    /// When the rate limit will have caught up with what jobs have read.
    paid_until: Mutex<Duration>,
    unrepairable: Mutex<evacuate::Unrepairable>,
}

impl Jobs {
    /// Loads the saved jobs, which with `resumes` also go on.
    pub(crate) fn new(owners: Arc<Owners>, file: PoolFile, resumes: bool) -> Result<Jobs> {
        let mut entries = BTreeMap::new();
        for &kind in <Kind as clap::ValueEnum>::value_variants() {
            if let Some(key) = kind.key()
                && let Some(progress) = owners.store.read(|txn| txn.get(&key))?
            {
                entries.insert(kind, Entry::new(progress, resumes));
            }
        }
        Ok(Jobs {
            owners,
            file,
            entries: Mutex::new(entries),
            changed: Condvar::new(),
            membership: Mutex::default(),
            is_stopping: AtomicBool::new(false),
            paid_until: Mutex::default(),
            unrepairable: Mutex::default(),
        })
    }

    /// Starts a job. One of the same kind starts over, since there may be new work behind its
    /// position and what it has done is skipped cheaply. Only one that reads every byte goes on.
    /// It fails if the job cannot be recorded.
    pub(crate) fn start(&self, kind: Kind, options: Options) -> Result<Ticket> {
        let mut entries = self.entries.lock();
        let fresh = |options: Options| Progress {
            options,
            ..Progress::default()
        };
        let old = entries
            .get(&kind)
            .map_or_else(|| fresh(options), |entry| entry.progress.clone());
        let goes_on = match kind {
            Kind::Scrub => {
                (old.options.is_requested || !options.is_requested)
                    && (!old.options.spares_priced() || options.spares_priced())
            }
            Kind::DryRun => !old.options.is_quick,
            _ => false,
        };
        let mut progress = match (goes_on, options.is_requested) {
            (true, _) => old.clone(),
            (false, true) => fresh(old.options.joined(options)),
            (false, false) => Progress {
                counts: old.counts,
                ..fresh(old.options.joined(options))
            },
        };
        progress.is_paused = old.is_paused && !options.is_requested;
        self.save(kind, Some(&progress))?;
        let entry = entries
            .entry(kind)
            .or_insert_with(|| Entry::new(progress.clone(), true));
        (entry.progress, entry.is_runnable) = (progress, true);
        if !goes_on {
            entry.interrupt.store(true, Ordering::Relaxed);
            (entry.job, entry.generation) = (None, entry.generation + 1);
        }
        self.changed.notify_all();
        Ok(entry.ticket.clone())
    }

    pub(crate) fn has(&self, kind: Kind) -> bool {
        self.entries.lock().contains_key(&kind)
    }

    pub(crate) fn list(&self) -> Vec<JobStatus> {
        self.entries
            .lock()
            .iter()
            .map(|(kind, entry)| entry.progress.status(*kind))
            .collect()
    }

    /// Pauses or resumes one job, or all.
    pub(crate) fn set_paused(&self, kind: Option<Kind>, is_paused: bool) -> Result<()> {
        for (kind, entry) in chosen(&mut self.entries.lock(), kind)? {
            entry.progress.is_paused = is_paused;
            entry.interrupt.store(true, Ordering::Relaxed);
            let _ = self.save(kind, Some(&entry.progress));
        }
        self.changed.notify_all();
        Ok(())
    }

    /// Ends one job, or all, keeping what they have done. Returns which.
    pub(crate) fn cancel(&self, kind: Option<Kind>) -> Result<Vec<Kind>> {
        let mut entries = self.entries.lock();
        let kinds: Vec<Kind> = chosen(&mut entries, kind)?.map(|(kind, _)| kind).collect();
        for &kind in &kinds {
            self.end(&mut entries, kind, Err(format!("the {kind} was cancelled")));
        }
        Ok(kinds)
    }

    /// Waits a while for a job to end.
    pub(crate) fn wait(&self, ticket: &Ticket, most: Duration) -> Option<Result<Outcome, String>> {
        let mut entries = self.entries.lock();
        if ticket.lock().is_none() {
            if self.is_stopping() {
                return Some(Err(
                    "stopped before the job was done; it goes on at the next mount".to_owned(),
                ));
            }
            self.changed.wait_for(&mut entries, most);
        }
        ticket.lock().clone()
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    /// Ends the step under way, and takes no more.
    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.entries
            .lock()
            .values()
            .for_each(|entry| entry.interrupt.store(true, Ordering::Relaxed));
        self.changed.notify_all();
    }

    fn end(
        &self,
        entries: &mut BTreeMap<Kind, Entry>,
        kind: Kind,
        outcome: Result<Outcome, String>,
    ) {
        if let Some(entry) = entries.remove(&kind) {
            entry.interrupt.store(true, Ordering::Relaxed);
            *entry.ticket.lock() = Some(outcome);
            let _ = self.save(kind, None);
            self.changed.notify_all();
        }
    }

    /// A read-only pool cannot save at all.
    fn save(&self, kind: Kind, progress: Option<&Progress>) -> Result<()> {
        let Some(key) = kind.key() else {
            return Ok(());
        };
        self.owners.store.write(|txn| match progress {
            Some(progress) => txn.put(key.clone(), progress),
            None => txn.delete(key.clone()),
        })
    }
}

fn chosen(
    entries: &mut BTreeMap<Kind, Entry>,
    kind: Option<Kind>,
) -> Result<impl Iterator<Item = (Kind, &mut Entry)>> {
    if let Some(kind) = kind.filter(|kind| !entries.contains_key(kind)) {
        fail!("there is no {kind} job; `regenfs job list` shows those there are");
    }
    let all = entries.iter_mut().map(|(kind, entry)| (*kind, entry));
    Ok(all.filter(move |(other, _)| kind.is_none_or(|kind| kind == *other)))
}

impl Entry {
    fn new(progress: Progress, is_runnable: bool) -> Entry {
        Entry {
            progress,
            job: None,
            interrupt: Arc::default(),
            generation: fastrand::u32(..).into(),
            is_runnable,
            lost: LostRanges::new(),
            ticket: Ticket::default(),
        }
    }
}

impl Progress {
    fn status(&self, job: Kind) -> JobStatus {
        let total_bytes = self.total_bytes.max(self.done_bytes);
        let bytes_per_second =
            (self.done_bytes as f64 / self.worked.as_secs_f64().max(0.001)) as u64;
        JobStatus {
            job,
            paused: self.is_paused,
            done_bytes: self.done_bytes,
            total_bytes,
            bytes_per_second,
            seconds_left: (total_bytes - self.done_bytes).checked_div(bytes_per_second),
        }
    }

    fn next_phase(&mut self) {
        (self.phase, self.position, self.offset) = (self.phase + 1, 0, 0);
    }
}
