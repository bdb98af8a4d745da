//! Keeps the index true and small while the pool is open, by building a new one when it is not.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use twox_hash::XxHash3_64;

use super::index::Index;
use super::log::Snapshot;
use super::{Store, recovery};
use crate::error::{Errno, Result};

/// A set of keys in fixed memory, which may claim a few that were never added.
pub(super) struct KeyFilter(Vec<u64>);

impl KeyFilter {
    const WORDS: usize = 1 << 18;

    fn place(key: &[u8]) -> (usize, u64) {
        let hash = XxHash3_64::oneshot(key) as usize;
        (hash / 64 % KeyFilter::WORDS, 1 << (hash % 64))
    }

    pub(super) fn insert(&mut self, key: &[u8]) {
        let (word, bit) = KeyFilter::place(key);
        self.0[word] |= bit;
    }

    fn contains(&self, key: &[u8]) -> bool {
        let (word, bit) = KeyFilter::place(key);
        self.0[word] & bit != 0
    }
}

impl Store {
    /// Compares the index with the log, while commits go on, and rebuilds it on any difference.
    /// Returns whether it was right.
    pub(crate) fn verify_index(&self) -> Result<bool> {
        self.verify_index_unless(&|| false)
    }

    /// The same, but it fails with EINTR soon after it `must_yield`.
    pub(crate) fn verify_index_unless(&self, must_yield: &dyn Fn() -> bool) -> Result<bool> {
        if self.index_is_broken() {
            return self.renew_index().map(|()| false);
        }
        let runs_in_use = self.log.runs_in_use.lock();
        let committing = self.committing.lock();
        self.apply(&committing);
        let (truth, index) = (self.log.snapshot(&runs_in_use), self.index());
        self.view.lock().touched = Some(KeyFilter(vec![0; KeyFilter::WORDS]));
        drop(committing);
        let has_changed = |key: &[u8]| {
            self.view
                .lock()
                .touched
                .as_ref()
                .is_some_and(|it| it.contains(key))
        };
        let records = truth.records().map(|record| match must_yield() {
            true => Err(Errno::INTR.into()),
            false => record,
        });
        let is_right = self.note_loss(recovery::matches(&index, records, drop, has_changed));
        self.view.lock().touched = None;
        index
            .awaits_comparison
            .fetch_and(is_right.is_err(), Ordering::Relaxed);
        drop((truth, index));
        drop(runs_in_use);
        if !is_right? {
            log::warn!("the index does not match the disks; rebuilding it");
            // One that failed has given no wrong answer. One that merely differs may have.
            let has_failed = self.index_is_broken();
            self.index().condemn();
            let replaced = if has_failed {
                self.renew_index()
            } else {
                self.rebuild_index()
            };
            return replaced.map(|()| false);
        }
        Ok(true)
    }

    pub(crate) fn index_awaits_comparison(&self) -> bool {
        self.index().awaits_comparison.load(Ordering::Relaxed)
    }

    pub(crate) fn index_is_broken(&self) -> bool {
        self.index().is_broken()
    }

    /// Whether the index takes far more room than its records need. That looks at its files.
    pub(crate) fn index_is_bloated(&self) -> bool {
        self.index()
            .is_bloated(self.pool.state().checkpoint_bytes())
    }

    /// Replaces an index that may give wrong answers. Everything waits meanwhile.
    pub(super) fn rebuild_index(&self) -> Result<()> {
        let runs_in_use = self.log.runs_in_use.lock();
        let _committing = self.committing.lock();
        let truth = self.log.snapshot(&runs_in_use);
        let mut view = self.view.lock();
        // Closed, so that it stays silent even if no new one can be built.
        view.index.close();
        view.index = self.build_index(&view.index, &truth)?;
        view.clear_unapplied();
        recovery::remove_others(&view.index);
        drop(view);
        self.recount()
    }

    /// Replaces one that has failed or grown. It serves reads until then, and commits go on.
    pub(crate) fn renew_index(&self) -> Result<()> {
        let runs_in_use = self.log.runs_in_use.lock();
        let committing = self.committing.lock();
        let (truth, old) = (self.log.snapshot(&runs_in_use), self.index());
        // What is committed from now on stays unapplied, and so reaches the new one.
        self.view.lock().is_renewing = true;
        drop(committing);
        let built = self.build_index(&old, &truth);
        let mut view = self.view.lock();
        view.is_renewing = false;
        let index = built?;
        view.index = index.clone();
        drop((view, old));
        recovery::remove_others(&index);
        Ok(())
    }

    /// For a look-up that this index has failed. Returns whether another has taken its place.
    pub(super) fn replace_failed(&self, index: &Arc<Index>) -> bool {
        let is_current = || Arc::ptr_eq(index, &self.index());
        if index.is_broken() && self.loss().is_none() {
            index.replacing.call_once(|| {
                // Whoever is replacing it already holds this.
                drop(self.log.runs_in_use.lock());
                if is_current() {
                    log::warn!("the index does not match the disks; rebuilding it");
                    self.renew_index()
                        .unwrap_or_else(|error| log::error!("{error}"));
                }
            });
        }
        !is_current()
    }

    fn build_index(&self, old: &Index, truth: &Snapshot) -> Result<Arc<Index>> {
        self.note_loss(recovery::rebuild(&self.folder, Some(old.folder()), truth))
            .map(Arc::new)
    }
}
