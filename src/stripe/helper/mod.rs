//! Helpers: processes next to remote disks that verify shards and run repair stages there, so
//! that verdicts and sums cross the network and not whole cells.
//!
//! A helper is only ever a short cut. Nothing that it says is believed without a hash, and
//! whatever it fails to do is done through the mounted directory.

mod client;
mod remote;
mod server;
mod wire;

pub(crate) use client::{Helper, HelperStatus};
pub(crate) use server::serve;
use wire::{Answer, Task};

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::Pinned;
use crate::pool::{DiskId, Pool};

/// A job waits this long for helpers that are starting, rather than begin without them.
const START_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Helpers(OnceLock<Vec<Arc<Helper>>>);

impl Helpers {
    pub(crate) fn all(&self) -> &[Arc<Helper>] {
        self.0.get().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn start(&self, commands: &[Vec<String>], pool: &Arc<Pool>) {
        let new = |command: &Vec<String>| Helper::new(command.clone(), pool.clone());
        self.0
            .get_or_init(|| commands.iter().map(new).collect())
            .iter()
            .for_each(Helper::tend);
    }

    /// Has the helpers look for their disks again, since some may be new.
    pub(crate) fn refresh(&self) {
        let calls: Vec<_> = self
            .all()
            .iter()
            .filter_map(|helper| helper.ask(&Task::Announce))
            .collect();
        calls
            .into_iter()
            .for_each(|call| drop(call.wait_for(START_PATIENCE)));
    }

    pub(super) fn reach(&self, disk: DiskId) -> bool {
        self.all().iter().any(|helper| helper.reaches(disk))
    }

    /// The number of the working helper that reaches a shard.
    fn helper_of(&self, stripe: &Pinned, shard: usize) -> Option<usize> {
        let disk = stripe.shards[shard].disk?;
        self.all().iter().position(|helper| helper.reaches(disk))
    }
}
