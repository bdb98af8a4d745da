//! Decides when buffered data is flushed and changes are committed, if nobody asks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::claim::Pick;
use super::{Commits, Content, Repacker};
use crate::disk::afford;
use crate::error::{Error, Result};
use crate::meta::{Backlog, Store};
use crate::pool::Pool;
use crate::space::Ledger;

/// A commit follows once writes have paused for this long.
const QUIET: Duration = Duration::from_millis(500);
/// It starts at this age at the latest, so that nothing waits more than five seconds.
const MAX_AGE: Duration = Duration::from_secs(4);
const EAGER_BACKLOG_BYTES: usize = 4 << 20;
/// A commit that frees this much does not wait, or overwrites would pile up old shards.
const EAGER_FREED_BYTES: u64 = 64 << 20;
/// Journaled data is packed into a stripe when there is this much, or the first after a pause.
const PACK_INLINE_BYTES: [u64; 2] = [256 << 10, 4 << 20];

pub(crate) struct Timer {
    pool: Arc<Pool>,
    store: Arc<Store>,
    content: Arc<Content>,
    commits: Arc<Commits>,
    repacker: Arc<Repacker>,
    ledger: Arc<Ledger>,
    is_commit_wanted: AtomicBool,
    is_packing_wanted: AtomicBool,
}

impl Timer {
    pub(crate) fn new(
        pool: Arc<Pool>,
        store: Arc<Store>,
        content: Arc<Content>,
        commits: Arc<Commits>,
        repacker: Arc<Repacker>,
        ledger: Arc<Ledger>,
    ) -> Timer {
        Timer {
            pool,
            store,
            content,
            commits,
            repacker,
            ledger,
            is_commit_wanted: AtomicBool::new(false),
            is_packing_wanted: AtomicBool::new(false),
        }
    }

    /// Has the next turn of [`Timer::tend`] commit, and does not wait for it.
    pub(crate) fn commit_soon(&self) {
        self.is_commit_wanted.store(true, Ordering::Relaxed);
        self.content.wake_timer();
    }

    /// Does what the passing of time calls for. Call it often, and when `woken` says so.
    pub(crate) fn tend(&self) -> Result<()> {
        let now = self.pool.uptime();
        self.ledger.capacity();
        if !self.content.can_change() {
            self.store.tend_index();
            return Ok(());
        }
        let backlog = self.store.backlog();
        let written = self.content.with(|unsealed| {
            let buffers = &unsealed.buffers;
            let dirty = buffers
                .iter()
                .filter(|(_, buffer)| !buffer.dirty.is_empty());
            dirty
                .map(|(_, buffer)| buffer.since)
                .min()
                .map(|first| (first, buffers.last_write))
        });
        let times = || written.into_iter().chain(backlog.times);
        let is_quiet = times().all(|(_, last)| now >= last + QUIET);
        let is_old = |(first, _): (Duration, Duration)| now >= first + MAX_AGE;
        let pick = if written.is_some_and(|times| is_quiet || is_old(times)) {
            Pick::Everything
        } else {
            Pick::Due
        };
        let flushed = self.content.flush(pick);
        let is_commit_due = self.is_commit_wanted.swap(false, Ordering::Relaxed)
            || times().any(|times| is_quiet || is_old(times));
        let Backlog {
            bytes, freed_bytes, ..
        } = self.store.backlog();
        if is_commit_due || bytes > afford(EAGER_BACKLOG_BYTES) || freed_bytes >= EAGER_FREED_BYTES
        {
            self.commits.commit()?;
        }
        self.store.tend_index();
        if times().next().is_some()
            && self.store.usage().inline_bytes >= PACK_INLINE_BYTES[usize::from(!is_quiet)]
        {
            self.is_packing_wanted.store(true, Ordering::Relaxed);
        }
        flushed
    }

    /// Does the clean-up, which may take long. Call it often, on another thread than [`Timer::tend`].
    pub(crate) fn tidy(&self) -> Result<()> {
        if !self.content.can_change() {
            return Ok(());
        }
        if self.content.waiting().is_some() {
            // Whatever has filled the drives may have made room again.
            self.ledger.measure();
        }
        loop {
            if self.is_packing_wanted.swap(false, Ordering::Relaxed)
                && self.store.usage().inline_bytes >= PACK_INLINE_BYTES[0]
            {
                match self.repacker.pack_inline() {
                    Err(Error::NoSpace(_)) => {}
                    packed => packed?,
                }
            }
            if !self.store.collect_some()? {
                self.repacker.weigher.tend();
                return Ok(());
            }
        }
    }
}
