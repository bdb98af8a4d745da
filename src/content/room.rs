//! Finds room for writes, by waiting for deletions and by compacting if it must.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::claim::Pick;
use super::{Commits, Compaction, Content, Reader, Repacker, Sweeper, preallocation};
use crate::error::{Errno, Error, Result};
use crate::meta::Store;
use crate::pool::Pool;
use crate::space::{Capacity, Ledger, Usage};
use crate::stripe::Traffic;
use crate::sync::RwLock;
use crate::text;

/// How a write waits for space that is just being freed.
pub(super) const PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSES: usize = 20;
/// How often it looks for stripes to compact.
const MAX_SEARCHES: usize = 8;
/// How long it waits for a job to give back what it has borrowed.
const LOAN_PATIENCE: Duration = Duration::from_secs(30);
/// Margins that could not be restored are left alone for this long.
const RESTORE_RETRY: Duration = Duration::from_secs(2);
/// Less metadata is not worth squeezing, and more would keep a writer waiting.
const SQUEEZED_BYTES: Range<u64> = 256 << 10..256 << 20;
/// Beside this many times as much free space, nobody misses what one copy of the metadata takes.
const NOTICEABLE_SHARE: u64 = 64;

/// `df` leaves out this much of the dead bytes, since the commits that free them add to the journal.
const COMPACTION_SLACK_BYTES: u64 = 1 << 20;

/// The margins are looked at each time the records have grown by this much for snapshots.
const PRESERVED_BYTES_PER_LOOK: u64 = 1 << 20;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
/// Snapshots are named as a cause of a full pool if they hold this much, and this share of its data.
const LEAST_BLAMED_BYTES: u64 = 4 << 20;
const LEAST_BLAMED_SHARE: u64 = 100;

/// An uptime in milliseconds, before which something that was in vain is not tried again.
#[derive(Default)]
struct NotBefore(AtomicU64);

impl NotBefore {
    fn is_due(&self, pool: &Pool) -> bool {
        pool.uptime().as_millis() as u64 >= self.0.load(Ordering::Relaxed)
    }

    fn put_off(&self, pool: &Pool, time: Duration) {
        self.0
            .store((pool.uptime() + time).as_millis() as u64, Ordering::Relaxed);
    }
}

/// Says whether a file has lost its last name, and is about to give up its space.
pub(crate) type IsDeleting<'a> = &'a dyn Fn() -> bool;

/// What to say of the snapshots when the pool is full. Nothing, unless they hold enough to be a
/// cause, since their owner would delete them in vain.
pub(crate) fn held_by_snapshots(usage: Usage) -> Option<String> {
    let least = LEAST_BLAMED_BYTES.max(usage.live_bytes / LEAST_BLAMED_SHARE);
    (usage.snapshot_bytes >= least).then(|| {
        format!(
            "snapshots hold {} that no file has any more; `regenfs snapshot list` shows which",
            text::size(usage.snapshot_bytes)
        )
    })
}

pub(crate) struct Room {
    pool: Arc<Pool>,
    reader: Arc<Reader>,
    ledger: Arc<Ledger>,
    store: Arc<Store>,
    content: Arc<Content>,
    commits: Arc<Commits>,
    repacker: Arc<Repacker>,
    /// Shared by the jobs' copies that are under way, and exclusive for whoever finds no room beside them.
    loans: RwLock<()>,
    next_restore: NotBefore,
    stripes_at_restore: AtomicU64,
    next_squeeze: NotBefore,
    pub sweeper: Sweeper,
    /// The store's count of preserved bytes when the margins were last seen whole.
    preserved_with_room: AtomicU64,
    next_complaint: NotBefore,
}

impl Room {
    pub(crate) fn new(
        pool: Arc<Pool>,
        reader: Arc<Reader>,
        ledger: Arc<Ledger>,
        store: Arc<Store>,
        content: Arc<Content>,
        commits: Arc<Commits>,
        repacker: Arc<Repacker>,
    ) -> Room {
        Room {
            sweeper: Sweeper::new(content.clone()),
            preserved_with_room: AtomicU64::new(0),
            next_complaint: NotBefore::default(),
            pool,
            reader,
            ledger,
            store,
            content,
            commits,
            repacker,
            loans: RwLock::default(),
            next_restore: NotBefore::default(),
            stripes_at_restore: AtomicU64::new(0),
            next_squeeze: NotBefore::default(),
        }
    }

    /// What `df` shows. All that is free can be preallocated, which takes just as much off it.
    pub(crate) fn capacity(&self) -> Capacity {
        let slack = self
            .store
            .usage()
            .reclaimable_bytes
            .min(COMPACTION_SLACK_BYTES);
        // Under the lock, so that data which is moving into a stripe counts exactly once.
        self.content.with(|unsealed| {
            let all = self.ledger.capacity();
            Capacity {
                used_bytes: all
                    .used_bytes
                    .saturating_sub(unsealed.preallocations.overhead_bytes()),
                free_bytes: preallocation::fitting(all.free_bytes.saturating_sub(slack)),
            }
        })
    }

    /// How much more could be promised, after deletions and compaction.
    fn obtainable_bytes(&self) -> u64 {
        self.content.with(|_| self.ledger.capacity().free_bytes)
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
        self.reader.ahead.forget();
        self.commits.settle()?;
        rewrite()
    }

    /// Call it before a write into room that was set aside. Each synced piece of such a file takes a
    /// short stripe or a record, which must be packed while there is still room for that.
    pub(super) fn restore_margins(&self, is_deleting: IsDeleting) {
        // A few more short stripes would leave no inode for the one that merges them.
        let is_due = || self.next_restore.is_due(&self.pool) || self.has_spent_a_scarce_inode();
        if self.ledger.is_overdrawn() && is_due() {
            let _ = self.find(0, is_deleting);
            if self.ledger.is_overdrawn() {
                self.next_restore.put_off(&self.pool, RESTORE_RETRY);
            }
            self.stripes_at_restore
                .store(self.store.tally().stripes, Ordering::Relaxed);
        }
    }

    fn has_spent_a_scarce_inode(&self) -> bool {
        self.store.tally().stripes != self.stripes_at_restore.load(Ordering::Relaxed)
            && self.ledger.is_short_of_inodes()
    }

    /// Drops dead records, which small synced writes leave many of. Returns whether that freed room.
    fn squeeze_metadata(&self) -> Result<bool> {
        let (started, before) = (self.pool.uptime(), self.store.stored_bytes());
        if !SQUEEZED_BYTES.contains(&before) || !self.next_squeeze.is_due(&self.pool) {
            return Ok(false);
        }
        if self.repacker.pack_inline().is_ok() {
            self.commits.commit()?;
        }
        self.store.squeeze(SQUEEZED_BYTES.end)?;
        self.ledger.measure();
        let has_gained = self.store.stored_bytes() + SQUEEZED_BYTES.start <= before;
        if !has_gained {
            self.next_squeeze
                .put_off(&self.pool, 10 * (self.pool.uptime() - started));
        }
        Ok(has_gained)
    }

    /// Call it when many records have died at once, so that `df` does not count them as full.
    pub(crate) fn drop_dead_records(&self) -> Result<()> {
        self.commits.settle()?;
        self.ledger.measure();
        if self.capacity().free_bytes < NOTICEABLE_SHARE * self.store.stored_bytes() {
            self.next_squeeze.put_off(&self.pool, Duration::ZERO);
            self.squeeze_metadata()?;
        }
        Ok(())
    }

    /// Call it before a change that needs no room but for what a snapshot must keep of it. It is
    /// refused only when going on would leave no room to delete snapshots.
    pub(crate) fn admit_versions(&self) -> Result<()> {
        let preserved = self.store.preserved_bytes();
        if preserved < self.preserved_with_room.load(Ordering::Relaxed) + PRESERVED_BYTES_PER_LOOK {
            return Ok(());
        }
        self.commits.settle()?;
        self.ledger.measure();
        // A whole byte, since nothing fits anywhere.
        if self.ledger.is_exhausted()
            && self.find(1, &|| false).is_err()
            && self.ledger.is_exhausted()
        {
            return Err(Error::NoSpace(
                "the pool is too full to keep what more of its files were in a snapshot; \
                 delete a snapshot, or a file that is newer than all of them"
                    .to_owned(),
            ));
        }
        self.preserved_with_room.store(preserved, Ordering::Relaxed);
        Ok(())
    }

    /// Returns at a moment when `bytes` more would fit.
    pub(crate) fn find(&self, bytes: u64, is_deleting: IsDeleting) -> Result<()> {
        self.search(bytes, is_deleting).inspect_err(|error| {
            let usage = self.store.usage();
            if error.errno() == Errno::NOSPC
                && self.next_complaint.is_due(&self.pool)
                && let Some(held) = held_by_snapshots(usage)
                && self.obtainable_bytes() + usage.snapshot_bytes >= bytes
            {
                self.next_complaint.put_off(&self.pool, COMPLAINT_INTERVAL);
                log::error!("no space is left: {held}");
            }
        })
    }

    /// Frees some of what deleted snapshots hold. Returns whether there was any.
    fn sweep(&self, bytes: u64) -> Result<bool> {
        let (enough, mut has_swept) = (self.sweeper.freed_bytes() + bytes, false);
        while self.sweeper.freed_bytes() <= enough && self.sweeper.sweep_some()?.is_some() {
            self.commits.limit_backlog()?;
            self.store.keep_headroom(|| self.commits.settle())?;
            has_swept = true;
        }
        Ok(has_swept)
    }

    /// Weighs compressed stripes until enough of their room is known to be dead. Returns whether it is.
    fn weigh(&self, bytes: u64) -> bool {
        let is_enough = || self.obtainable_bytes() >= bytes;
        for _ in 0..=self.store.weights().queued() {
            if !self.repacker.weigher.weigh_next() || is_enough() {
                break;
            }
        }
        is_enough()
    }

    fn search(&self, bytes: u64, is_deleting: IsDeleting) -> Result<()> {
        let fits = || {
            self.content
                .check_writable()
                .map(|()| self.ledger.has_room_for(bytes))
        };
        let (mut pauses, mut no_loans, mut has_squeezed) = (0, None, false);
        let (mut victims, mut reclaimable_at_search, mut searches) = (VecDeque::new(), None, 0);
        while !fits()? {
            let is_deleting = is_deleting();
            // Stripes take less than was promised for them, and deletions count once committed.
            let _ = self.content.flush(Pick::Everything);
            self.commits.commit()?;
            self.ledger.measure();
            if self.store.has_garbage() {
                self.reader.ahead.forget();
            }
            while !fits()? && self.store.collect_some()? {}
            if fits()? {
                break;
            }
            let may_fit = self.obtainable_bytes() >= bytes || self.weigh(bytes);
            if !may_fit && self.sweep(bytes)? {
                continue;
            }
            if may_fit && no_loans.is_none() {
                no_loans = Some(self.loans.try_write_for(LOAN_PATIENCE));
                continue;
            }
            if !std::mem::replace(&mut has_squeezed, true) && self.squeeze_metadata()? {
                continue;
            }
            if pauses < MAX_PAUSES && (is_deleting || (may_fit && self.store.has_garbage())) {
                // Other writers may be waiting for the same deletions.
                (pauses, no_loans) = (pauses + 1, None);
                self.pool.sleep(PAUSE);
                continue;
            }
            // `df` cannot foresee how well a lower level compresses, nor that merging short stripes
            // frees inodes.
            let unsure = self
                .store
                .usage()
                .unsure_bytes(self.pool.state().compression);
            if !may_fit
                && self.obtainable_bytes() + unsure < bytes
                && !self.ledger.is_short_of_inodes()
            {
                return Err(Errno::NOSPC.into());
            }
            // More stripes may have been weighed since the last search.
            let reclaimable = self.store.usage().reclaimable_bytes;
            if victims.is_empty()
                && reclaimable_at_search.is_none_or(|it| reclaimable != it)
                && searches < MAX_SEARCHES
            {
                victims = self.repacker.victims(Compaction::Desperate)?.into();
                (reclaimable_at_search, searches) = (Some(reclaimable), searches + 1);
            }
            let group = victims.pop_front().ok_or(Errno::NOSPC)?;
            // Moving extents leaves dead records.
            has_squeezed &= !victims.is_empty();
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
