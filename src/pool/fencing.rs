//! Tells from a label whether another process has taken the pool.
//!
//! No lock holds in a store, so there it is the labels that keep a second writer out. Each is
//! replaced only if it has not changed since it was judged here.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::label::{BadLabel, DiskId, Label, PoolId, State};
use crate::disk::s3::{Bucket, taken};
use crate::disk::{Drive, Lane};

/// What this process takes for its own.
#[derive(Clone, Copy)]
pub(super) struct Tenure {
    pool: PoolId,
    writer: u64,
    epoch: u32,
    reserved: u32,
    has_stores: bool,
}

impl Tenure {
    pub(super) fn new(pool: PoolId, writer: u64, state: &State, reserved: u32) -> Tenure {
        Tenure {
            pool,
            writer,
            epoch: state.epoch.number,
            reserved,
            has_stores: state.has_stores(),
        }
    }

    /// A label that has rotted, or gone back to an earlier one, ends nothing.
    pub(super) fn is_ended_by(&self, label: &[u8]) -> bool {
        match Label::from_bytes(label) {
            Ok(label) if label.pool != self.pool || label.writer == self.writer => false,
            Ok(label) if self.has_stores => {
                label.reserved > self.reserved || label.state.epoch.number > self.epoch
            }
            Ok(label) => label.settled.number > self.reserved,
            Err(problem) => matches!(problem, BadLabel::TooNew(_)),
        }
    }

    /// Keeps a store from changing under a label that is not ours to replace.
    pub(super) fn guard(self, bucket: &Bucket) {
        bucket.guard_with(move |label| {
            if self.is_ended_by(label) {
                Err(taken("another process has taken the pool"))
            } else if Label::from_bytes(label).is_ok_and(|it| it.pool != self.pool) {
                Err(io::Error::other("a disk of another pool is there"))
            } else {
                Ok(())
            }
        });
    }

    /// Voters whose labels are still ours, up to a majority. `None` if the tenure has ended.
    /// Directories are locked, and are not asked.
    pub(super) fn witnesses(
        self,
        state: &State,
        online: &BTreeMap<DiskId, Arc<Drive>>,
    ) -> Option<BTreeSet<DiskId>> {
        let voters = online
            .iter()
            .filter(|(id, _)| state.member(**id).is_some_and(|it| it.votes()));
        let (stores, directories): (Vec<_>, Vec<_>) =
            voters.partition(|it| it.1.bucket().is_some());
        let mut witnesses: BTreeSet<DiskId> = directories.into_iter().map(|(id, _)| *id).collect();
        let is_enough =
            |witnesses: &BTreeSet<DiskId>| state.has_majority(|id| witnesses.contains(&id));
        if is_enough(&witnesses) {
            return Some(witnesses);
        }
        // In the order of their coming, so that a slow store holds up no commit. Nor does it get
        // a backlog: it is not asked once this has returned.
        let ((sender, answers), waiting) = (crossbeam_channel::bounded(stores.len()), Arc::new(()));
        for (&id, drive) in stores {
            let (sender, waiter) = (sender.clone(), Arc::downgrade(&waiting));
            drive.submit(Lane::Metadata, move |disk, _| {
                if waiter.strong_count() > 0 {
                    let _ = sender.send((id, disk.label()?));
                }
                Ok(())
            });
        }
        drop(sender);
        while !is_enough(&witnesses)
            && let Ok((id, label)) = answers.recv()
        {
            if self.is_ended_by(&label) {
                return None;
            }
            let is_ours = Label::from_bytes(&label).is_ok_and(|it| it.writer == self.writer);
            witnesses.extend(is_ours.then_some(id));
        }
        Some(witnesses)
    }
}
