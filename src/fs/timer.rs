//! Decides when buffered data is flushed and changes are committed, if nobody asks.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Filesystem;
use super::claim::Pick;
use crate::error::Result;
use crate::meta::Backlog;

/// A commit follows once writes have paused for this long.
const QUIET: Duration = Duration::from_millis(500);
/// It starts at this age at the latest, so that nothing waits more than five seconds.
const MAX_AGE: Duration = Duration::from_secs(4);
const EAGER_BACKLOG_BYTES: usize = 4 << 20;
/// A commit that frees this much does not wait, or overwrites would pile up old shards.
const EAGER_FREED_BYTES: u64 = 64 << 20;
/// Journaled data is packed into a stripe when there is this much, or the first after a pause.
const PACK_INLINE_BYTES: [u64; 2] = [256 << 10, 4 << 20];

impl Filesystem {
    /// Has the next turn of [`Filesystem::tend`] commit, and does not wait for it.
    pub(crate) fn commit_soon(&self) {
        self.is_commit_wanted.store(true, Ordering::Relaxed);
        let _ = self.wake.try_send(());
    }

    /// Does what the passing of time calls for. Call it often, and when `woken` says so.
    pub(crate) fn tend(&self) -> Result<()> {
        let now = self.store.pool().host.uptime();
        self.readahead.expire(now);
        self.refresh_room();
        if !self.can_change() {
            self.store.tend_index();
            return Ok(());
        }
        let backlog = self.store.backlog();
        let written = {
            let buffers = &self.files.lock().buffers;
            let dirty = buffers
                .iter()
                .filter(|(_, buffer)| !buffer.dirty.is_empty());
            dirty
                .map(|(_, buffer)| buffer.since)
                .min()
                .map(|first| (first, buffers.last_write))
        };
        let times = || written.into_iter().chain(backlog.times);
        let is_quiet = times().all(|(_, last)| now >= last + QUIET);
        let is_old = |(first, _): (Duration, Duration)| now >= first + MAX_AGE;
        let pick = if written.is_some_and(|times| is_quiet || is_old(times)) {
            Pick::Everything
        } else {
            Pick::Due
        };
        let flushed = self.flush(pick);
        let is_commit_due = self.is_commit_wanted.swap(false, Ordering::Relaxed)
            || times().any(|times| is_quiet || is_old(times));
        let Backlog {
            bytes, freed_bytes, ..
        } = self.store.backlog();
        if is_commit_due || bytes > EAGER_BACKLOG_BYTES || freed_bytes >= EAGER_FREED_BYTES {
            self.commit()?;
        }
        self.store.tend_index();
        self.store.collect()?;
        flushed?;
        if times().next().is_some()
            && self.store.usage().inline_bytes >= PACK_INLINE_BYTES[usize::from(!is_quiet)]
        {
            self.pack_inline()?;
        }
        Ok(())
    }
}
