//! The filesystem's records. The truth is the log on the pool's disks; the index answers
//! look-ups; and changes gather in memory until they are committed together.
//!
//! Locks are taken in this order: those of `content`, the turn to delete, `Log::runs_in_use`,
//! `Store::committing`, the log's tail, `Store::view`, and then the pool's.

pub(crate) mod attributes;
mod cache;
pub(crate) mod catalog;
mod changes;
mod checkpoint;
mod collect;
mod commit;
mod database;
mod headroom;
pub(crate) mod history;
pub(crate) mod holdings;
mod index;
mod journal;
pub(crate) mod keys;
mod log;
mod page;
mod records;
pub(crate) mod recount;
mod recovery;
pub(crate) mod references;
mod renewal;
pub(crate) mod rollback;
mod seals;
mod secrecy;
mod spans;
mod tally;
mod trailing;
mod trim;
mod txn;
mod upkeep;
pub(crate) mod versions;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::de::DeserializeOwned;

use self::log::{Log, Rotation};
use crate::crypt::Access;
use crate::error::{Error, Result};
use crate::pool::{Pool, Quorum, State};
use crate::space::{Ledger, Usage};
use crate::stripe::{Garbage, Pinned, StripeId};
use crate::sync::Mutex;
use catalog::Catalog;
use changes::{Change, Changes};
pub(crate) use commit::Urgency;
pub(crate) use database::panic_is_contained;
use index::{Index, Reach};
use keys::Key;
pub(crate) use records::*;
pub(crate) use tally::Tally;
pub(crate) use txn::Txn;

/// Records that are read under one hold of the lock during a long scan.
const SCAN_BATCH: usize = 256;
/// A transaction that misses this often is so large that it reads the drive under the lock.
const MAX_MISSES: usize = 16;

pub(crate) struct Store {
    pool: Arc<Pool>,
    ledger: Arc<Ledger>,
    garbage: Arc<Garbage>,
    pub access: Access,
    log: Log,
    folder: PathBuf,
    view: Mutex<View>,
    /// Held for the whole of a commit.
    committing: Mutex<()>,
    /// Set once this process has begun an epoch. Nothing on the disks changes before that.
    has_begun: AtomicBool,
    /// The journal was read before earlier owners were shut out.
    may_have_missed_commits: AtomicBool,
    /// What acknowledged metadata is lost. Nothing changes until the user accepts it.
    loss: Mutex<Option<String>>,
}

/// The records as they stand: three layers of changes, newest first, over the index.
struct View {
    access: Access,
    open: Changes,
    committing: Arc<Changes>,
    /// Durable, but not yet in the index.
    unapplied: Arc<Changes>,
    unapplied_bytes: usize,
    /// The number of the last transaction among those.
    committed_sequence: u64,
    index: Arc<Index>,
    backlog: Backlog,
    /// Encodings that open changes have dropped. Their shards stay until those are durable.
    retired: Vec<Pinned>,
    tally: Tally,
    catalog: Catalog,
    /// About how much was added to the records for snapshots since the store was opened.
    preserved_bytes: u64,
    /// Keys that commits have changed while the index is being verified.
    touched: Option<renewal::KeyFilter>,
    /// While a new index is being built, nothing is applied.
    is_renewing: bool,
    /// Why the last commit failed, unless one has succeeded since.
    commit_failure: Option<String>,
}

impl View {
    fn clear_unapplied(&mut self) {
        (self.unapplied, self.unapplied_bytes) = (Arc::default(), 0);
    }
}

/// What waits to be committed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backlog {
    pub bytes: usize,
    /// The bytes of stripes whose shards the commit will free.
    pub freed_bytes: u64,
    /// When the first and the last change were made that call for a commit.
    pub times: Option<(Duration, Duration)>,
}

impl Store {
    /// Recovers the records, changing nothing on the pool's disks.
    pub(crate) fn open(
        pool: Arc<Pool>,
        ledger: Arc<Ledger>,
        garbage: Arc<Garbage>,
        access: Access,
        folder: &Path,
        may_compare_later: bool,
    ) -> Result<Store> {
        let (log, loss) = Log::recover(pool.clone(), ledger.clone());
        let (index, loss) = recovery::open_index(folder, &log, loss, may_compare_later)?;
        let view = View {
            access: access.clone(),
            open: Changes::new(),
            committing: Arc::default(),
            unapplied: Arc::default(),
            unapplied_bytes: 0,
            committed_sequence: 0,
            index: Arc::new(index),
            backlog: Backlog::default(),
            retired: Vec::new(),
            tally: Tally::default(),
            catalog: Catalog::default(),
            preserved_bytes: 0,
            touched: None,
            is_renewing: false,
            commit_failure: None,
        };
        let store = Store {
            pool,
            ledger,
            garbage,
            access,
            log,
            folder: folder.to_owned(),
            view: Mutex::new(view),
            committing: Mutex::default(),
            has_begun: AtomicBool::new(false),
            may_have_missed_commits: AtomicBool::new(false),
            loss: Mutex::new(loss),
        };
        store.recount().or_else(|_| store.rebuild_index())?;
        Ok(store)
    }

    pub(crate) fn loss(&self) -> Option<String> {
        self.loss.lock().clone()
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.has_begun.load(Ordering::Acquire)
    }

    /// Begins an epoch whose state `edit` has changed. The first one makes the store writable.
    pub(crate) fn reconfigure(&self, quorum: Quorum, edit: &dyn Fn(&mut State)) -> Result<()> {
        self.check_whole()?;
        self.check_ready_to_begin(quorum)?;
        self.log.rotate(&Rotation {
            edit,
            quorum,
            ..Rotation::PLAIN
        })?;
        self.has_begun.store(true, Ordering::Release);
        let _committing = self.committing.lock();
        let _ = self.index().acknowledge(self.log.position().sequence);
        Ok(())
    }

    /// As [`Store::reconfigure`], giving up for good whatever metadata cannot be read now.
    pub(crate) fn accept_loss(&self, quorum: Quorum, edit: &dyn Fn(&mut State)) -> Result<()> {
        self.check_ready_to_begin(quorum)?;
        let marker = Changes::from([(keys::salvage_due().bytes, Some(txn::encode(&())))]);
        self.log.accept_loss(
            &marker,
            &Rotation {
                edit,
                quorum,
                ..Rotation::PLAIN
            },
        )?;
        self.rebuild_index()?;
        *self.loss.lock() = None;
        self.has_begun.store(true, Ordering::Release);
        Ok(())
    }

    fn check_ready_to_begin(&self, quorum: Quorum) -> Result<()> {
        if !self.has_begun() && quorum == Quorum::Both && self.pool.shut_out_others()? {
            self.may_have_missed_commits.store(true, Ordering::Relaxed);
        }
        self.check_recovery_is_current()
    }

    /// The first epoch deletes the old journal, so no disk that has come back since we read it may
    /// know more than we do, and no earlier owner may have added to it.
    fn check_recovery_is_current(&self) -> Result<()> {
        let is_in_doubt =
            self.pool.returns() > 0 || self.may_have_missed_commits.load(Ordering::Relaxed);
        if self.has_begun() || !is_in_doubt {
            return Ok(());
        }
        let (again, loss) = Log::recover(self.pool.clone(), self.ledger.clone());
        if self.loss().or(loss).is_none() && again.position() == self.log.position() {
            return Ok(());
        }
        Err(Error::ReadOnly(
            "disks have returned that may hold more metadata; mount it again".to_owned(),
        ))
    }

    /// Whether disks have turned up since the records were read, with which they would be others.
    pub(crate) fn is_outdated(&self) -> bool {
        let is_behind = || self.pool.has_majority() && self.check_recovery_is_current().is_err();
        !self.has_begun() && (self.pool.has_met_later_state() || is_behind())
    }

    fn check_whole(&self) -> Result<()> {
        match &*self.loss.lock() {
            Some(loss) => Err(Error::ReadOnly(format!("metadata is lost: {loss}"))),
            None => Ok(()),
        }
    }

    /// Whether a loss was accepted, and what it broke is yet to be marked.
    pub(crate) fn is_salvage_due(&self) -> Result<bool> {
        self.read(|txn| Ok(txn.get(&keys::salvage_due())?.is_some()))
    }

    /// Whether records may change.
    pub(crate) fn check_begun(&self) -> Result<()> {
        self.check_whole()?;
        if !self.has_begun() {
            self.pool.check_writable()?;
            return Err(Error::ReadOnly(
                "it was opened with `ro`, or its disks have taken no write since; see `regenfs status`"
                    .to_owned(),
            ));
        }
        Ok(())
    }

    /// Whether files may change.
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_begun().and_then(|()| self.pool.check_writable())
    }

    pub(crate) fn read<T>(&self, mut look: impl FnMut(&Txn) -> Result<T>) -> Result<T> {
        self.read_with(&Mutex::new(()), |(), txn| look(txn))
    }

    /// Looks at the records and at the caller's own state as they are at one moment.
    pub(crate) fn read_with<S, T>(
        &self,
        state: &Mutex<S>,
        mut look: impl FnMut(&mut S, &Txn) -> Result<T>,
    ) -> Result<T> {
        self.without_waiting(|reach| look(&mut state.lock(), &Txn::new(&self.view.lock(), reach)))
    }

    /// Runs `attempt` until it misses no page, reading those from the drive while it holds no lock.
    fn without_waiting<T>(&self, mut attempt: impl FnMut(&Reach) -> Result<T>) -> Result<T> {
        for misses in 0..MAX_MISSES {
            let reach = Reach::default();
            let outcome = attempt(&reach);
            let Some(miss) = reach.missed.take() else {
                return outcome;
            };
            let index = self.index();
            if let Err(error) = index.load(miss, 1 << (2 * misses).min(6))
                && !self.replace_failed(&index)
            {
                return Err(error);
            }
        }
        attempt(&Reach::drive())
    }

    pub(crate) fn commit_failure(&self) -> Option<String> {
        self.view.lock().commit_failure.clone()
    }

    pub(crate) fn backlog(&self) -> Backlog {
        self.view.lock().backlog
    }

    pub(crate) fn tally(&self) -> Tally {
        self.view.lock().tally.clone()
    }

    /// The tally's live, dead and inline bytes, without the cost of the rest.
    pub(crate) fn usage(&self) -> Usage {
        self.view.lock().tally.usage
    }

    pub(crate) fn preserved_bytes(&self) -> u64 {
        self.view.lock().preserved_bytes
    }

    fn index(&self) -> Arc<Index> {
        self.view.lock().index.clone()
    }

    /// What a scan from this key gives, without holding the lock in between. A record that changes
    /// meanwhile is seen either way.
    pub(crate) fn walk_from<T: DeserializeOwned>(
        &self,
        first: Key<T>,
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> {
        self.in_batches(first, |txn, from| {
            txn.scan_with_gaps(from).take(SCAN_BATCH).collect()
        })
    }

    /// The whole keys from this one on, as they are stored even while a rollback is due.
    fn walk_stored_keys(&self, first: Key<()>) -> impl Iterator<Item = Result<Vec<u8>>> {
        let keys = self.in_batches(first, |txn, from| {
            let split = |(key, value): Change| (key[from.group..].to_vec(), value.map(|_| key));
            let stored = txn.stored_from(&from.bytes, from.group).take(SCAN_BATCH);
            stored.map(|change| change.map(split)).collect()
        });
        keys.map(|found| Ok(found?.1))
    }

    fn in_batches<K, T>(
        &self,
        first: Key<K>,
        batch_from: impl Fn(&Txn, Key<K>) -> Vec<Result<(Vec<u8>, Option<T>)>>,
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> {
        let mut next = Some(first);
        let batches = std::iter::from_fn(move || {
            let from = next.take()?;
            let batch = self.read(|txn| Ok(batch_from(txn, from.clone())));
            let batch = batch.unwrap_or_else(|error| vec![Err(error)]);
            if let Some(Ok((last, _))) = batch.get(SCAN_BATCH - 1) {
                next = Some(from.behind(last));
            }
            Some(batch)
        });
        let present = |(suffix, record): (Vec<u8>, Option<T>)| Some((suffix, record?));
        batches
            .flatten()
            .filter_map(move |it| it.map(present).transpose())
    }

    /// The same for a table whose keys end in a number.
    pub(crate) fn walk<T: DeserializeOwned>(
        &self,
        key: impl Fn(u64) -> Key<T>,
        first: u64,
    ) -> impl Iterator<Item = Result<(u64, T)>> {
        let numbered = |(suffix, record): (Vec<u8>, T)| (keys::number(&suffix), record);
        self.walk_from(key(first)).map(move |it| it.map(numbered))
    }

    pub(crate) fn walk_stripes(
        &self,
        first: StripeId,
    ) -> impl Iterator<Item = Result<(StripeId, Stripe)>> {
        let records = self.walk(|id| keys::stripe(StripeId(id)), first.0);
        records.map(|record| record.map(|(id, stripe)| (StripeId(id), stripe)))
    }

    /// The stripe's encoding as it is now, if it still has one.
    pub(crate) fn pin(&self, id: StripeId) -> Result<Option<Pinned>> {
        self.read(|txn| {
            txn.stripe(id)?
                .and_then(|it| it.encoding)
                .map(|it| self.garbage.pin(it))
                .transpose()
        })
    }

    fn recount(&self) -> Result<()> {
        let (state, mut view) = (self.pool.state(), self.view.lock());
        let mut tally = Tally::default();
        for record in Txn::new(&view, &Reach::drive()).scan(keys::stripe(StripeId(0))) {
            tally.add(&state, &record?.1);
        }
        self.ledger.note_usage(tally.usage);
        view.tally = tally;
        if !self.access.is_locked() {
            view.catalog = Catalog::load(&Txn::new(&view, &Reach::drive()))?;
        }
        Ok(())
    }
}
