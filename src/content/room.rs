//! Finds room for writes, by waiting for deletions and by compacting if it must.

use std::sync::Arc;
use std::time::Duration;

use super::claim::Pick;
use super::{Commits, Compaction, Content, Repacker};
use crate::error::{Errno, Error, Result};
use crate::meta::Store;
use crate::pool::Pool;
use crate::space::{Capacity, Ledger};
use crate::stripe::{Garbage, Traffic};
use crate::sync::RwLock;

/// How a write waits for space that is just being freed.
pub(super) const PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSES: usize = 20;
/// How long it waits for a job to give back what it has borrowed.
const LOAN_PATIENCE: Duration = Duration::from_secs(30);

/// Says whether a file has lost its last name, and is about to give up its space.
pub(crate) type IsDeleting<'a> = &'a dyn Fn() -> bool;

pub(crate) struct Room {
    pool: Arc<Pool>,
    garbage: Arc<Garbage>,
    ledger: Arc<Ledger>,
    store: Arc<Store>,
    content: Arc<Content>,
    commits: Arc<Commits>,
    repacker: Arc<Repacker>,
    /// Shared by the jobs' copies that are under way, and exclusive for whoever finds no room beside them.
    loans: RwLock<()>,
}

impl Room {
    pub(crate) fn new(
        pool: Arc<Pool>,
        garbage: Arc<Garbage>,
        ledger: Arc<Ledger>,
        store: Arc<Store>,
        content: Arc<Content>,
        commits: Arc<Commits>,
        repacker: Arc<Repacker>,
    ) -> Room {
        Room {
            pool,
            garbage,
            ledger,
            store,
            content,
            commits,
            repacker,
            loans: RwLock::default(),
        }
    }

    pub(crate) fn capacity(&self) -> Capacity {
        // Under the lock, so that data which is moving into a stripe counts exactly once.
        self.content.with(|_| self.ledger.capacity())
    }

    /// Runs a job's `rewrite`, which holds two copies for a while. If that finds no room, it runs
    /// again alone, once what was replaced so far is freed.
    pub(crate) fn lend<T>(&self, mut rewrite: impl FnMut() -> Result<T>) -> Result<T> {
        let beside_others = self.loans.read();
        match rewrite() {
            Err(Error::NoSpace(_)) => drop(beside_others),
            other => return other,
        }
        let _alone = self.loans.write();
        self.commits.settle()?;
        rewrite()
    }

    /// Returns at a moment when `bytes` more would fit.
    pub(crate) fn find(&self, bytes: u64, is_deleting: IsDeleting) -> Result<()> {
        let fits = || {
            self.content
                .check_writable()
                .map(|()| bytes <= self.ledger.unpromised_bytes())
        };
        let (mut victims, mut pauses, mut no_loans) = (None, 0, None);
        while !fits()? {
            let is_deleting = is_deleting();
            // Stripes take less than was promised for them, and deletions count once committed.
            let _ = self.content.flush(Pick::Everything);
            self.commits.commit()?;
            self.ledger.measure();
            while !fits()? && self.store.collect_some()? {}
            if fits()? {
                break;
            }
            let may_fit = self.capacity().free_bytes >= bytes;
            if may_fit && no_loans.is_none() {
                no_loans = Some(self.loans.try_write_for(LOAN_PATIENCE));
                continue;
            }
            if pauses < MAX_PAUSES && (is_deleting || (may_fit && !self.garbage.is_empty())) {
                pauses += 1;
                self.pool.sleep(PAUSE);
                continue;
            }
            // Merging short stripes frees inodes, which `df` cannot foresee.
            if !may_fit && !self.ledger.is_short_of_inodes() {
                return Err(Errno::NOSPC.into());
            }
            if victims.is_none() {
                victims = Some(self.repacker.victims(Compaction::Desperate)?.into_iter());
            }
            let group = victims
                .as_mut()
                .and_then(Iterator::next)
                .ok_or(Errno::NOSPC)?;
            match self.repacker.repack(
                &group.stripes,
                Compaction::Desperate,
                &mut Traffic::default(),
            ) {
                Err(Error::NoSpace(_)) if pauses < MAX_PAUSES => pauses += 1,
                repacked => repacked?,
            }
        }
        Ok(())
    }
}
