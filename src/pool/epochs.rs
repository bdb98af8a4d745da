//! Moves a pool from one state to the next, so that no epoch ever names two states.
//!
//! A number is first reserved on a majority, then its state is written, and last the labels
//! are told that it has settled, which also reserves the next number. Nothing may rely on a
//! state before [`Pool::publish`] returns.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::fencing::Tenure;
use super::label::{DiskId, Epoch, Label, State};
use super::{Medium, Pool};
use crate::disk::s3::{Bucket, is_taken};
use crate::disk::{Drive, LABEL, Lane};
use crate::error::{Error, Result, fail};

pub(super) struct Progress {
    pub reserved: u32,
    pub settled: Epoch,
    /// A number that this process has reserved on a majority, and not used.
    pub spare: Option<u32>,
    /// It has reserved some number.
    pub has_reserved: bool,
}

/// Whose majority a change needs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Quorum {
    /// That of the members before it, and of those after.
    Both,
    /// Only that of the members after it: the user has declared the absent disks dead.
    Forced,
}

impl Pool {
    /// Fails, now and for good, if another process has begun an epoch. The lock prevents that,
    /// except in stores, and on network mounts that do not pass locks on.
    pub(crate) fn check_sole_owner(&self) -> Result<()> {
        let reads = super::on_each(self.online().values(), |disk, _| disk.label());
        let tenure = self.tenure(self.epochs.lock().reserved);
        if reads.iter().flatten().any(|it| tenure.is_ended_by(it)) {
            self.is_superseded.store(true, Ordering::Relaxed);
        }
        self.check_not_superseded()
    }

    pub(crate) fn check_not_superseded(&self) -> Result<()> {
        match self.is_superseded.load(Ordering::Relaxed) {
            true => Err(Error::ReadOnly(
                "another host has opened it; unmount it here".to_owned(),
            )),
            false => Ok(()),
        }
    }

    /// Keeps every earlier owner of a pool with stores from acknowledging any more. Only after that
    /// is a journal sure to be whole. Returns whether that was still to be done.
    pub(crate) fn shut_out_others(&self) -> Result<bool> {
        if !self.state().has_stores() || self.epochs.lock().has_reserved {
            return Ok(false);
        }
        let epoch = self.reserve(Quorum::Both)?;
        self.epochs.lock().spare = Some(epoch.number);
        Ok(true)
    }

    pub(super) fn tenure(&self, reserved: u32) -> Tenure {
        Tenure::new(self.id, self.writer, &self.state(), reserved)
    }

    /// Call it between writing something and relying on it. It fails unless a majority shows that
    /// nobody had taken over by then, for whoever does so later finds what was written.
    pub(crate) fn confirm_ownership(&self) -> Result<()> {
        let state = self.state();
        if state.has_stores() {
            let tenure = self.tenure(self.epochs.lock().reserved);
            match tenure.witnesses(&state, &self.online()) {
                Some(witnesses) => require_majority(&state, &witnesses)?,
                None => self.is_superseded.store(true, Ordering::Relaxed),
            }
        }
        self.check_not_superseded()
    }

    /// Takes an epoch that no disk has seen or will see with another state.
    pub(crate) fn reserve(&self, quorum: Quorum) -> Result<Epoch> {
        self.check_sole_owner()?;
        let mut progress = self.epochs.lock();
        let state = self.state();
        if quorum == Quorum::Both {
            require_majority(&state, &self.online().into_keys().collect())?;
        }
        // A disk that has returned may know of a higher one.
        if let Some(number) = progress.spare.take().filter(|it| *it == progress.reserved) {
            return Ok(Epoch {
                number,
                tag: fastrand::u64(..),
            });
        }
        let Some(number) = progress.reserved.checked_add(1) else {
            fail!("the pool has used up its epoch numbers; copy its files to a new pool")
        };
        progress.reserved = number;
        let written = self.write_labels(&state, &progress, number - 1)?;
        if quorum == Quorum::Both {
            require_majority(&state, &written)?;
        }
        progress.has_reserved = true;
        Ok(Epoch {
            number,
            tag: fastrand::u64(..),
        })
    }

    /// Makes `next` the pool's state. After a failure some disks may hold it all the same, so
    /// the old state's journal must not be used again.
    pub(crate) fn publish(&self, epoch: Epoch, mut next: State, quorum: Quorum) -> Result<()> {
        let mut progress = self.epochs.lock();
        let previous = self.state();
        next.account_for_stores()?;
        next.enter(epoch);
        for member in &mut next.members {
            member.errors = self.errors_of(member);
            if let Some(drive) = self.drive(member.id) {
                member.last_path = drive.path().to_string_lossy().into_owned();
                member.store = drive.bucket().map(Bucket::terms);
            }
        }
        self.label_for(DiskId(u32::MAX), &next, &progress)
            .check_readable()?;
        let write = |progress: &Progress| {
            let written = self.write_labels(&next, progress, epoch.number)?;
            if quorum == Quorum::Both {
                require_majority(&previous, &written)?;
            }
            require_majority(&next, &written)
        };
        write(&progress)?;
        let spare = progress
            .reserved
            .checked_add(1)
            .filter(|_| !next.journal.is_empty());
        progress.reserved = spare.unwrap_or(progress.reserved);
        write(&Progress {
            settled: epoch,
            ..*progress
        })
        .inspect_err(|_| {
            // Some disks may now take it for settled, and must not look diverged when they return.
            Arc::make_mut(&mut self.state.write()).history.push(epoch);
        })?;
        (progress.settled, progress.spare) = (epoch, spare);
        self.settled.store(epoch.number, Ordering::Release);
        *self.state.write() = Arc::new(next);
        self.release_former_members(&previous);
        self.medium.get_or_init(|| Medium::of(self));
        Ok(())
    }

    /// Whether every disk of the pool and of its file has the present state, durably. No other state
    /// can be elected then, so nothing needs the files that only another names.
    pub(crate) fn is_unanimous(&self) -> bool {
        let _writing = self.epochs.lock();
        let (state, online) = (self.state(), self.online());
        let read = || {
            super::on_each(online.values(), |disk, _| {
                disk.settle(LABEL).and_then(|()| disk.label())
            })
        };
        let is_current = |bytes: &[u8]| {
            Label::from_bytes(bytes).is_ok_and(|label| label.state.epoch == state.epoch)
        };
        online.len() == self.slots.read().len()
            && state.members.iter().all(|it| online.contains_key(&it.id))
            && read().iter().all(|it| it.as_deref().is_ok_and(is_current))
    }

    pub(super) fn label_for(&self, disk: DiskId, state: &State, progress: &Progress) -> Label {
        Label {
            pool: self.id,
            disk,
            reserved: progress.reserved,
            settled: progress.settled,
            state: state.clone(),
            writer: self.writer,
        }
    }

    /// Returns the disks that now hold the state. The others are faulted. It fails where another
    /// process has reserved a higher number than `held`.
    fn write_labels(
        &self,
        state: &State,
        progress: &Progress,
        held: u32,
    ) -> Result<BTreeSet<DiskId>> {
        let tenure = Tenure::new(self.id, self.writer, state, held);
        let start = |(id, drive): (DiskId, Arc<Drive>)| {
            let label = self.label_for(id, state, progress).to_bytes();
            let put = drive.submit(Lane::Metadata, move |disk, drive| match drive.bucket() {
                Some(bucket) => {
                    tenure.guard(bucket);
                    bucket.replace_label(&label)
                }
                None => drive.time_put(|| disk.put(LABEL, &label)),
            });
            (id, drive, put)
        };
        let puts: Vec<_> = self.online().into_iter().map(start).collect();
        let done = puts.into_iter().filter_map(|(id, drive, put)| {
            match put.wait() {
                Ok(()) => return Some(id),
                Err(error) if drive.bucket().is_some() && is_taken(&error) => {
                    self.is_superseded.store(true, Ordering::Relaxed);
                }
                Err(error) => drive.write_failed(&error),
            }
            None
        });
        let done: BTreeSet<DiskId> = done.collect();
        for slot in self.slots.write().iter_mut() {
            if slot.holds.as_ref().is_ok_and(|id| done.contains(id)) {
                slot.epoch = state.epoch.number;
            }
        }
        self.check_not_superseded().map(|()| done)
    }
}

fn require_majority(state: &State, present: &BTreeSet<DiskId>) -> Result<()> {
    if state.has_majority(|id| present.contains(&id)) {
        return Ok(());
    }
    let reason = "no majority of its disks can be written; see `regenfs status`";
    Err(Error::ReadOnly(reason.to_owned()))
}
