//! The way of a change: into memory, into the log, into the index.

use std::sync::Arc;
use std::time::Duration;

use super::changes;
use super::index::Reach;
use super::log::Rotation;
use super::{Backlog, Store, Txn, View};
use crate::error::{Errno, Error, Result};
use crate::stripe::Pinned;
use crate::sync::{Mutex, MutexGuard};

/// What a change costs in memory beyond its key and value.
const CHANGE_OVERHEAD_BYTES: usize = 96;
/// Changes that call for no commit are dropped rather than kept beyond this.
const MAX_LAZY_BYTES: usize = 4 << 20;
/// Changes are refused while this many cannot be put into the index.
const MAX_UNAPPLIED: usize = 200_000;
/// Commits leave up to this much for later, so that a small `fsync` does not wait for the index.
const MAX_DEFERRED_BYTES: usize = 1 << 20;
const INDEX_PATIENCE: Duration = Duration::from_millis(50);
/// The most metadata that a clean stop merges. Larger merges wait for the next mount.
const MAX_CLOSING_MERGE_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    /// The change calls for a commit.
    Commit,
    /// It may be refused or lost, and must not wake the disks.
    None,
}

impl Store {
    /// Applies all the changes that `change` makes, or on an error none. They are visible at
    /// once and durable after the next commit, so any shards they name must be durable already.
    pub(crate) fn write<T>(&self, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.write_with(&Mutex::new(()), Urgency::Commit, |(), txn| change(txn))
    }

    /// Changes the caller's own state at the same moment. `change` touches that only when nothing
    /// can fail any more.
    pub(crate) fn write_with<S, T>(
        &self,
        state: &Mutex<S>,
        urgency: Urgency,
        mut change: impl FnMut(&mut S, &mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.check_begun()?;
        self.without_waiting(|reach| {
            let state = &mut *state.lock();
            self.transact(reach, urgency, |txn| change(state, txn))
        })
    }

    fn transact<T>(
        &self,
        reach: &Reach,
        urgency: Urgency,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        let view = &mut *self.view.lock();
        if urgency == Urgency::None && view.backlog.bytes >= MAX_LAZY_BYTES {
            return Err(Errno::AGAIN.into());
        }
        if view.index.is_broken() && view.unapplied.len() > MAX_UNAPPLIED {
            let problem = "the index cannot be written; make room on its drive";
            return Err(Error::NoSpace(problem.to_owned()));
        }
        let mut txn = Txn::new(view, reach);
        let outcome = change(&mut txn)?;
        if reach.has_missed() {
            return Err(Errno::AGAIN.into());
        }
        // Nothing may fail from here on, since `change` has touched the caller's own state.
        txn.settle_stripes();
        let Txn {
            changes,
            stripes,
            notices,
            preserved_bytes,
            ..
        } = txn;

        let mut retired: Vec<Pinned> = Vec::new();
        for (before, now) in stripes.values() {
            let now = now.as_ref().and_then(|stripe| stripe.encoding.as_ref());
            if let Some(old) = before
                .as_ref()
                .and_then(|it| it.encoding.as_ref())
                .filter(|it| Some(*it) != now)
            {
                match self.garbage.pin(old.clone()) {
                    Ok(pinned) => retired.push(pinned),
                    Err(error) => log::warn!("{error}; its shards are left for the next scan"),
                }
            }
        }
        notices
            .into_iter()
            .for_each(|notice| view.catalog.note(notice));
        view.preserved_bytes += preserved_bytes;
        let state = self.pool.state();
        for (before, now) in stripes.values() {
            before
                .iter()
                .for_each(|stripe| view.tally.remove(&state, stripe));
            now.iter().for_each(|stripe| view.tally.add(&state, stripe));
        }
        retired
            .iter()
            .for_each(|old| self.garbage.discard(old.files(), old.file_bytes()));
        if !stripes.is_empty() {
            self.ledger.note_usage(view.tally.usage);
        }
        view.backlog.freed_bytes += retired.iter().map(|old| u64::from(old.bytes)).sum::<u64>();
        view.retired.extend(retired);
        if urgency == Urgency::Commit && !changes.is_empty() {
            let now = self.pool.uptime();
            view.backlog.times = Some((view.backlog.times.map_or(now, |(first, _)| first), now));
        }
        for (key, value) in changes {
            let size = changes::size_of(&key, &value) + CHANGE_OVERHEAD_BYTES;
            let replaced = view
                .open
                .get(&key)
                .map_or(0, |old| changes::size_of(&key, old) + CHANGE_OVERHEAD_BYTES);
            view.backlog.bytes = (view.backlog.bytes + size).saturating_sub(replaced);
            view.open.insert(key, value);
        }
        Ok(outcome)
    }

    /// Makes every change so far durable. `until_frozen` is dropped as soon as it is settled
    /// which changes those are. After a failure they are still there for the next attempt.
    pub(crate) fn commit(&self, until_frozen: impl Sized) -> Result<()> {
        let is_far_ahead = |view: &View| view.is_renewing && view.unapplied.len() > MAX_UNAPPLIED;
        if is_far_ahead(&self.view.lock()) {
            drop(self.log.runs_in_use.lock());
        }
        let committing = self.committing.lock();
        let mut view = self.view.lock();
        if view.backlog.times.is_none() {
            return Ok(());
        }
        let backlog = std::mem::take(&mut view.backlog);
        let retired = std::mem::take(&mut view.retired);
        view.committing = Arc::new(std::mem::take(&mut view.open));
        let changes = view.committing.clone();
        drop((view, until_frozen));

        let logged = self.check_whole().and_then(|()| self.log.append(&changes));
        let mut view = self.view.lock();
        view.committing = Arc::default();
        view.commit_failure = logged.as_ref().err().map(Error::to_string);
        let position = match logged {
            Ok(position) => position,
            Err(error) => {
                let newer = std::mem::replace(&mut view.open, Arc::unwrap_or_clone(changes));
                view.open.extend(newer);
                view.backlog = Backlog {
                    bytes: backlog.bytes + view.backlog.bytes,
                    ..backlog
                };
                view.retired.extend(retired);
                return Err(error);
            }
        };
        if let Some(touched) = &mut view.touched {
            changes.keys().for_each(|key| touched.insert(key));
        }
        if view.unapplied.is_empty() {
            view.unapplied = changes;
        } else {
            Arc::make_mut(&mut view.unapplied).extend(Arc::unwrap_or_clone(changes));
        }
        view.unapplied_bytes += backlog.bytes;
        view.committed_sequence = position.sequence;
        let is_due = view.unapplied_bytes > MAX_DEFERRED_BYTES;
        drop((view, retired));
        if is_due {
            self.apply(&committing);
        }
        Ok(())
    }

    /// Brings the index up to date, unless a long commit is under way. Call it often.
    pub(crate) fn tend_index(&self) {
        if let Some(committing) = self.committing.try_lock_for(INDEX_PATIENCE) {
            self.apply(&committing);
        }
    }

    /// Writes the index to its drive, so that a crash seldom costs a new one. Call it now and then.
    pub(crate) fn save_index(&self) {
        let index = self.index();
        if !index.is_broken() {
            let _ = index.flush();
        }
    }

    /// The commits stand whatever becomes of the index.
    pub(super) fn apply(&self, _committing: &MutexGuard<()>) {
        let view = self.view.lock();
        let (index, unapplied, sequence) = (
            view.index.clone(),
            view.unapplied.clone(),
            view.committed_sequence,
        );
        let is_renewing = view.is_renewing;
        drop(view);
        if unapplied.is_empty() || is_renewing || index.is_broken() {
            return;
        }
        match index
            .apply(&unapplied)
            .and_then(|()| index.acknowledge(sequence))
        {
            Ok(()) => self.view.lock().clear_unapplied(),
            Err(error) => log::error!("{error}"),
        }
    }

    /// Commits what is left and closes the journal, so that the checkpoint alone is the truth.
    pub(crate) fn stop(&self) -> Result<()> {
        if !self.has_begun() {
            return Ok(());
        }
        {
            let view = &mut *self.view.lock();
            if !view.open.is_empty() {
                view.backlog.times.get_or_insert_default();
            }
        }
        self.commit(())?;
        let tidy = || {
            self.check_whole()?;
            self.collect()?;
            self.merge_runs(MAX_CLOSING_MERGE_BYTES)?;
            self.log.rotate(&Rotation {
                opens_journal: false,
                ..Rotation::PLAIN
            })
        };
        if let Err(error) = tidy() {
            log::warn!("all is committed, but the journal stays open: {error}");
        }
        self.has_begun
            .store(false, std::sync::atomic::Ordering::Release);
        Ok(())
    }

    /// Look-ups fail from then on.
    pub(crate) fn close(&self) {
        let committing = self.committing.lock();
        self.apply(&committing);
        let index = self.index();
        let is_exact = index.flush().is_ok()
            && !index.is_broken()
            && self.loss().is_none()
            && self.view.lock().unapplied.is_empty();
        if is_exact
            && self.pool.state().checkpoint_bytes() >= super::recovery::SLOW_TO_COMPARE_BYTES
        {
            index.save_seals(self.log.position());
        }
        index.close();
    }
}
