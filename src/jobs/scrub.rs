//! The scrub, which verifies every block; the scan, which only looks that each shard is there;
//! and the dry run of either.

use super::heal::Healer;
use super::step::Step;
use super::{Job, Kind, Progress};
use crate::error::Result;
use crate::meta::{Time, keys};
use crate::stripe::{Depth, Encoding};

pub(super) struct Scrub(pub Kind);

impl Job for Scrub {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let store = &step.owners.store;
        let is_dry_run = self.0 == Kind::DryRun;
        let is_quick = self.0 == Kind::Scan || progress.options.is_quick;
        let spares_priced = self.0 == Kind::Scrub && progress.options.spares_priced();
        let depth = if is_quick {
            Depth::Size
        } else {
            Depth::Contents
        };
        if progress.phase == 0 {
            step.owners.pool.probe(|_, _| true);
            if store.loss().is_none() {
                if depth == Depth::Contents || store.index_awaits_comparison() {
                    // An unmount soon after the mount does not wait for it.
                    let must_yield = || is_quick && step.is_interrupted();
                    match store.verify_index_unless(&must_yield) {
                        Ok(true) => {}
                        Err(_) if must_yield() => return Ok(false),
                        _ => step.tally.lock().counts.metadata_faults += 1,
                    }
                }
                step.check_metadata(depth, !is_dry_run);
            }
            if !is_dry_run {
                step.make_room_for_repairs();
            }
            progress.total_bytes = store.tally().disks.values().sum();
            progress.next_phase();
            return Ok(false);
        }
        let mut healer = Healer::new(step, depth, progress.options);
        healer.spares_priced = spares_priced;
        (healer.is_dry_run, healer.counts_unchecked) = (is_dry_run, true);
        if !step.walk(
            progress,
            |it: &Encoding| Some(Healer::memory(it)),
            |id| healer.heal(id),
        )? {
            return Ok(false);
        }
        if !is_dry_run {
            if !step.evacuate(|| step.is_interrupted())? {
                return Ok(false);
            }
            step.jobs.update_members(false)?;
            store.collect_orphans()?;
        }
        if self.0 != Kind::Scrub {
            return Ok(true);
        }
        let unchecked = progress.counts.stripes_skipped + step.tally.lock().counts.stripes_skipped;
        if unchecked > 0 || step.owners.pool.missing() > 0 {
            log::warn!("the scrub missed a disk, and is repeated when that is back or replaced");
            step.jobs.give_up_scrub(true);
        } else {
            step.jobs.note_scrub(spares_priced)?;
        }
        Ok(true)
    }
}

impl super::Jobs {
    /// Everything was checked, and the next scrub is due an interval from now.
    pub(crate) fn note_scrub(&self, spared_priced: bool) -> Result<()> {
        let (pool, state) = (&self.owners.pool, self.owners.pool.state());
        let (now, mut unread) = (Time::from(pool.now()), pool.priced());
        unread.retain(|_| spared_priced);
        self.owners.store.write(|txn| {
            if state.has_stores() {
                let mut times = txn.get(&keys::last_read())?.unwrap_or_default();
                times.retain(|(disk, _)| unread.contains(disk));
                let stores = state.members.iter().filter(|it| it.store.is_some());
                let read = stores.filter(|it| !unread.contains(&it.id));
                times.extend(read.map(|it| (it.id, now)));
                txn.put(keys::last_read(), &times)?;
            }
            txn.put(keys::last_scrub(), &now)
        })?;
        if unread.is_empty() {
            self.owners.suspects.clear_overflow();
        }
        self.owners
            .examiner
            .note(|notes| (notes.scrub_given_up, notes.scrub_missed_disk) = (None, false));
        Ok(())
    }

    /// The scrub does not count as done, but the schedule does not start it again at once.
    pub(crate) fn give_up_scrub(&self, has_missed_disk: bool) {
        let now = Some(self.owners.pool.now());
        self.owners
            .examiner
            .note(|notes| (notes.scrub_given_up, notes.scrub_missed_disk) = (now, has_missed_disk));
    }
}
