//! Frees what deleted snapshots held. Their records are its position, and it counts the bytes of
//! the keys that they list.

use super::step::Step;
use super::{Job, Progress};
use crate::error::Result;
use crate::meta::versions;
use crate::stripe::Traffic;

pub(super) struct Prune;

impl Job for Prune {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let owners = step.owners;
        if progress.phase == 0 {
            for id in owners
                .store
                .read(|txn| Ok(txn.catalog().deleted().clone()))?
            {
                for key in versions::listed(&owners.store, id) {
                    progress.total_bytes += key?.len() as u64;
                }
            }
            progress.next_phase();
        }
        while let Some(key_bytes) = owners.room.sweeper.sweep_some()? {
            step.advance(key_bytes, Traffic::default());
            owners.commits.limit_backlog()?;
            owners.store.keep_headroom(|| owners.commits.settle())?;
            if step.is_over() {
                return Ok(false);
            }
        }
        owners.room.drop_dead_records()?;
        // That leaves a large checkpoint alone.
        owners.store.restore_headroom().map(|()| true)
    }
}
