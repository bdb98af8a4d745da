//! One step of a job: how long it may go on, how fast, and its walk over the stripes.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::record::Repair;
use super::{Counts, Jobs, Kind, Progress};
use crate::disk::{afford, afford_roomy};
use crate::error::Result;
use crate::fs::LostRanges;
use crate::owners::Owners;
use crate::stripe::{Depth, Encoding, StripeId, Traffic};

/// A job's position is saved this often...
const SLICE_TIME: Duration = Duration::from_secs(1);
/// ...and after this share of it, so that a crash repeats little of a short one...
const SLICES_PER_JOB: u64 = 40;
/// ...but not before this much, because each time costs a commit.
const MIN_SLICE_BYTES: u64 = 8 << 20;
/// On spinning disks a commit takes the heads away from their streams, so only time counts.
const SPINNING_SLICE_TIME: Duration = Duration::from_secs(5);
/// A walk lets the worker see to its upkeep at least this often.
const LONGEST_WALK: Duration = Duration::from_secs(30);
/// The memory that the stripes being worked on at once may take.
const WORKING_BYTES: usize = 320 << 20;
const WORKING_BYTES_FOR_LARGE_STRIPES: usize = 512 << 20;
/// At most this many are, and at most this share of all stripes, which a crash would repeat.
const MAX_AT_ONCE: usize = 12;
const SHARE_AT_ONCE: u64 = 12;
const NAP: Duration = Duration::from_millis(50);

pub(super) struct Step<'a> {
    pub jobs: &'a Jobs,
    pub owners: &'a Owners,
    /// The job, and the generation of it, whose progress this step may save.
    job: Option<(Kind, u64)>,
    interrupt: &'a AtomicBool,
    most_bytes: u64,
    slice_time: Duration,
    pub tally: Mutex<Tally>,
    /// Those that wait to be synced and recorded.
    pub repairs: Mutex<Vec<Repair>>,
    pub recording: Mutex<()>,
}

/// What the step has done since its progress was last saved.
#[derive(Default)]
pub(super) struct Tally {
    pub counts: Counts,
    pub done_bytes: u64,
    pub lost: LostRanges,
    pub started: Duration,
}

impl Counts {
    pub(super) fn add(&mut self, more: &Counts) {
        self.shards_found_bad += more.shards_found_bad;
        self.shards_repaired += more.shards_repaired;
        self.bytes_rebuilt += more.bytes_rebuilt;
        self.bytes_read += more.bytes_read;
        self.bytes_sent += more.bytes_sent;
        self.metadata_faults += more.metadata_faults;
        self.stripes_skipped += more.stripes_skipped;
    }
}

impl<'a> Step<'a> {
    pub(super) fn new(
        jobs: &'a Jobs,
        job: Option<(Kind, u64)>,
        interrupt: &'a AtomicBool,
        total_bytes: u64,
    ) -> Step<'a> {
        let tally = Mutex::new(Tally {
            started: jobs.owners.pool.uptime(),
            ..Tally::default()
        });
        let (most_bytes, slice_time) = match jobs.owners.pool.medium().spins {
            true => (u64::MAX, SPINNING_SLICE_TIME),
            false => (
                (total_bytes / SLICES_PER_JOB).max(MIN_SLICE_BYTES),
                SLICE_TIME,
            ),
        };
        Step {
            jobs,
            owners: &jobs.owners,
            job,
            interrupt,
            most_bytes,
            slice_time,
            tally,
            repairs: Mutex::default(),
            recording: Mutex::default(),
        }
    }

    fn now(&self) -> Duration {
        self.owners.pool.uptime()
    }

    /// Adds the tally to the progress, and hands that to the job's entry.
    pub(super) fn save(&self, progress: &mut Progress) {
        let fresh = Tally {
            started: self.now(),
            ..Tally::default()
        };
        let tally = std::mem::replace(&mut *self.tally.lock(), fresh);
        progress.worked += self.now() - tally.started;
        progress.done_bytes += tally.done_bytes;
        progress.counts.add(&tally.counts);
        self.job
            .inspect(|job| self.jobs.note_progress(*job, progress, tally.lost));
    }

    /// Whether it is time to save.
    pub(super) fn is_over(&self) -> bool {
        let tally = self.tally.lock();
        self.is_interrupted()
            || self.now() >= tally.started + self.slice_time
            || tally.done_bytes >= self.most_bytes
    }

    /// Whether it is a job's, and not the worker's upkeep.
    pub(super) fn is_of_job(&self) -> bool {
        self.job.is_some()
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupt.load(Ordering::Relaxed)
    }

    /// Counts work that was done, and rests for as long as the rate limit asks.
    pub(super) fn advance(&self, done_bytes: u64, traffic: Traffic) {
        let mut tally = self.tally.lock();
        tally.done_bytes += done_bytes;
        tally.counts.bytes_read += traffic.bytes_read;
        tally.counts.bytes_sent += traffic.bytes_sent;
        drop(tally);
        let pool = &self.owners.pool;
        let Some(rate) = pool.settings.job_rate else {
            return;
        };
        let due = {
            let mut paid_until = self.jobs.paid_until.lock();
            let cost = Duration::from_secs_f64(traffic.bytes_read as f64 / rate as f64);
            *paid_until = self.now().saturating_sub(SLICE_TIME).max(*paid_until) + cost;
            *paid_until
        };
        while self.now() < due && !self.interrupt.load(Ordering::Relaxed) {
            pool.sleep(NAP);
        }
    }

    pub(super) fn skip(&self, stripes: u64) {
        self.tally.lock().counts.stripes_skipped += stripes;
    }

    /// For a job that is about to try the same stripes again.
    pub(super) fn forget_skips(&self, progress: &mut Progress) {
        (
            self.tally.lock().counts.stripes_skipped,
            progress.counts.stripes_skipped,
        ) = (0, 0);
    }

    /// Checks the copies of the metadata. Trouble there must not keep the shards from repair.
    pub(super) fn check_metadata(&self, mut depth: Depth, repairs: bool) {
        let Owners {
            store,
            pool,
            examiner,
            ..
        } = self.owners;
        if examiner.notes().has_bad_metadata {
            depth = Depth::Contents;
        }
        let check = || store.check_copies(depth, repairs);
        // A disk that failed the first time is left out of the second.
        let checked = check()
            .or_else(|_| check())
            .inspect_err(|error| log::error!("the metadata cannot be repaired: {error}"));
        if checked.is_err() && pool.awaits_stores() {
            // That says nothing of the copies, and the stores' return starts a scan.
            return;
        }
        let is_sound = checked.as_ref().is_ok_and(|faults| repairs || *faults == 0);
        let has_seen_all = depth == Depth::Contents && pool.missing() == 0;
        examiner.note(|notes| {
            notes.has_bad_metadata = !is_sound || (notes.has_bad_metadata && !has_seen_all)
        });
        self.tally.lock().counts.metadata_faults += checked.unwrap_or(1);
    }

    /// A disk that was away still holds what was deleted meanwhile, in the room for what it missed.
    pub(super) fn make_room_for_repairs(&self) {
        let store = &self.owners.store;
        if store.tally().wounded > 0
            && let Err(error) = store.collect_orphans()
        {
            log::warn!("cannot delete shards that are no longer needed: {error}");
        }
    }

    /// The sum of `bytes` over all encodings, for a job's total.
    pub(super) fn total(&self, bytes: impl Fn(&Encoding) -> u64) -> Result<u64> {
        let stripes = self.owners.store.walk_stripes(StripeId(0));
        stripes
            .map(|record| Ok(record?.1.encoding.as_ref().map_or(0, &bytes)))
            .sum()
    }

    /// Gives the encodings from the saved position on to `work`, several at once, saving as it
    /// goes, until something more urgent comes up. `memory` says what one needs, or `None` to pass
    /// it by. Returns whether that was all.
    pub(super) fn walk(
        &self,
        progress: &mut Progress,
        memory: impl Fn(&Encoding) -> Option<u64>,
        work: impl Fn(StripeId) -> Result<()> + Sync,
    ) -> Result<bool> {
        let (walked, recorded) = (
            self.walk_unrecorded(progress, memory, work),
            self.record_repairs(),
        );
        recorded.and(walked)
    }

    fn walk_unrecorded(
        &self,
        progress: &mut Progress,
        memory: impl Fn(&Encoding) -> Option<u64>,
        work: impl Fn(StripeId) -> Result<()> + Sync,
    ) -> Result<bool> {
        let (store, deadline) = (&self.owners.store, self.now() + LONGEST_WALK);
        let least = if self.owners.pool.medium().spins {
            MAX_AT_ONCE
        } else {
            2
        };
        let at_once = ((store.tally().stripes / SHARE_AT_ONCE) as usize).clamp(least, MAX_AT_ONCE);
        let mut working_bytes = afford(WORKING_BYTES);
        if store.usage().large_stripes > 0 {
            working_bytes = working_bytes.max(afford_roomy(WORKING_BYTES_FOR_LARGE_STRIPES));
        }
        let (finished, results) = crossbeam_channel::bounded::<(StripeId, Result<()>)>(MAX_AT_ONCE);
        // The memory that each stripe under way holds.
        let mut running: BTreeMap<StripeId, u64> = BTreeMap::new();
        let finish_one = |running: &mut BTreeMap<StripeId, u64>| {
            let (id, result) = results.recv().expect("we hold a sender");
            running.remove(&id);
            result
        };
        std::thread::scope(|scope| {
            for record in store.walk_stripes(StripeId(progress.position)) {
                let (id, stripe) = record?;
                if let Some(needed) = stripe.encoding.as_ref().and_then(&memory) {
                    while running.len() >= at_once
                        || (!running.is_empty()
                            && running.values().sum::<u64>() + needed > working_bytes as u64)
                    {
                        finish_one(&mut running)?;
                    }
                    running.insert(id, needed);
                    let (finished, work) = (&finished, &work);
                    let task = move || drop(finished.send((id, work(id))));
                    if self.owners.pool.has_threads() {
                        scope.spawn(move || {
                            crate::disk::lower_priority();
                            task();
                        });
                    } else {
                        task();
                    }
                }
                if !self.is_over() {
                    continue;
                }
                let must_yield = self.interrupt.load(Ordering::Relaxed)
                    || self.now() >= deadline
                    || self.job.is_some_and(|(kind, _)| self.jobs.must_yield(kind));
                while !results.is_empty() || (must_yield && !running.is_empty()) {
                    finish_one(&mut running)?;
                }
                self.record_repairs()?;
                progress.position = running
                    .first_key_value()
                    .map_or(id.0 + 1, |(first, _)| first.0);
                if must_yield {
                    return Ok(false);
                }
                self.save(progress);
                self.owners.timer.commit_soon();
            }
            while !running.is_empty() {
                finish_one(&mut running)?;
            }
            Ok(true)
        })
    }
}
