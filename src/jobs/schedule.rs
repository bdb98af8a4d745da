//! Watches the disks, and starts the jobs that nobody has to ask for.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use super::{Jobs, Kind, Options};
use crate::content::MIN_DEAD_BYTES;
use crate::disk::Drive;
use crate::error::Result;
use crate::meta::keys;
use crate::owners::Owners;
use crate::pool::{DiskId, Standing, is_worth_a_request};

/// Labels are read from the cache, so this wakes no disk.
const PROBE_INTERVAL: Duration = Duration::from_secs(30);
/// A scrub or a prune that failed is tried again after this long.
const JOB_RETRY: Duration = Duration::from_secs(60 * 60);
/// Stripes that lack a shard though no disk is away get a scan after this, then twice as long each time.
const FIRST_WOUND_RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Schedule {
    probed_at: Duration,
    drives_fingerprint: u64,
    errors: BTreeMap<std::path::PathBuf, u64>,
    /// Each absent disk, and since when.
    absent: BTreeMap<DiskId, Duration>,
    /// The absent disks for which a rebuild has been started.
    given_up: BTreeSet<DiskId>,
    returns: u64,
    scanned_at: Option<Duration>,
    /// How many scans have left stripes wounded.
    vain_scans: u32,
    scrubbed_at: Option<Duration>,
    /// When a prune was last seen under way.
    pruned_at: Option<Duration>,
    /// The fewest dead bytes since compaction last ran. It could do nothing about those.
    stubborn_bytes: u64,
}

impl Schedule {
    /// Notices disks that have left or returned. Call it about once a second.
    pub(crate) fn watch(&mut self, jobs: &Jobs) -> Result<()> {
        let pool = &jobs.owners.pool;
        let now = pool.uptime();
        let fingerprint = pool.drives_fingerprint();
        let has_changed =
            std::mem::replace(&mut self.drives_fingerprint, fingerprint) != fingerprint;
        if has_changed {
            pool.end_rests();
        }
        let is_routine = has_changed || now >= self.probed_at + PROBE_INTERVAL;
        if is_routine {
            self.probed_at = now;
        }
        let seen = std::mem::take(&mut self.errors);
        let errors = |drive: &Drive| drive.errors().read_errors;
        self.errors = pool
            .online()
            .values()
            .map(|it| (it.path().to_owned(), errors(it)))
            .collect();
        pool.probe(|drive, standing| {
            is_worth_a_request(drive, standing).unwrap_or_else(|| match standing {
                Standing::Online => is_routine || seen.get(drive.path()) != Some(&errors(drive)),
                Standing::Awaited => true,
                Standing::Resting => false,
            })
        });
        // Something else may be filling the drives.
        pool.tend_idle_drives();

        let state = pool.state();
        let returns = pool.returns();
        if std::mem::replace(&mut self.returns, returns) != returns {
            // It has missed some shards, and holds others that were deleted since.
            self.scanned_at = None;
            // Compaction may have been waiting for it.
            self.stubborn_bytes = 0;
        }
        self.absent
            .retain(|disk, _| state.member(*disk).is_some() && !pool.is_online(*disk));
        self.given_up.retain(|disk| self.absent.contains_key(disk));
        for member in state
            .members
            .iter()
            .filter(|member| !pool.is_online(member.id))
        {
            self.absent.entry(member.id).or_insert(now);
        }
        if jobs.owners.content.can_change() {
            jobs.owners.store.keep_journal_complete()?;
            jobs.reinstate_returned()?;
        }
        Ok(())
    }

    pub(crate) fn start_due_jobs(&mut self, jobs: &Jobs) -> Result<()> {
        if !jobs.owners.content.can_change() {
            return Ok(());
        }
        let (store, pool) = (&jobs.owners.store, &jobs.owners.pool);
        let (now, settings) = (pool.uptime(), &pool.settings);
        let start = |kind: Kind| jobs.start(kind, Options::default());
        let is_past = |since: Option<Duration>, interval: Duration| {
            since.is_none_or(|it| now >= it + interval)
        };

        let mut scan_interval = settings.scan_interval;
        let is_wounded = store.tally().wounded > 0 && pool.missing() == 0;
        if is_wounded {
            scan_interval = scan_interval.min(FIRST_WOUND_RETRY * (1 << self.vain_scans.min(20)));
        } else {
            self.vain_scans = 0;
        }
        if !jobs.has(Kind::Scan) && is_past(self.scanned_at, scan_interval) {
            self.vain_scans += u32::from(is_wounded);
            self.scanned_at = Some(now);
            self.given_up.clear();
            start(Kind::Scan)?;
        }
        if is_scrub_due(&jobs.owners)?
            && !jobs.has(Kind::Scrub)
            && is_past(self.scrubbed_at, JOB_RETRY.min(settings.scrub_interval))
        {
            self.scrubbed_at = Some(now);
            start(Kind::Scrub)?;
        }

        if store.read(|txn| Ok(txn.catalog().deleted().is_empty()))? {
            self.pruned_at = None;
        } else if jobs.has(Kind::Prune) || is_past(self.pruned_at, JOB_RETRY) {
            self.pruned_at = Some(now);
            if !jobs.has(Kind::Prune) {
                start(Kind::Prune)?;
            }
        }

        let state = pool.state();
        let is_overdue = |disk: &DiskId| {
            self.absent
                .get(disk)
                .is_some_and(|it| now >= *it + settings.rebuild_after)
        };
        let overdue: BTreeSet<DiskId> = state
            .active()
            .map(|member| member.id)
            .filter(is_overdue)
            .collect();
        if !overdue.is_subset(&self.given_up) {
            self.given_up = overdue;
            if state.active().count() > jobs.owners.pool.current_codec()?.shards() {
                start(Kind::Rebuild)?;
            }
        }

        let usage = store.usage();
        self.stubborn_bytes = self.stubborn_bytes.min(usage.dead_bytes);
        if jobs.has(Kind::Compact) {
            self.stubborn_bytes = usage.dead_bytes;
        } else if usage.dead_bytes >= self.stubborn_bytes + MIN_DEAD_BYTES {
            let room = jobs.owners.ledger.unpromised_bytes();
            if usage.dead_bytes >= usage.live_bytes / 4 || usage.dead_bytes >= room {
                self.stubborn_bytes = usage.dead_bytes;
                start(Kind::Compact)?;
            }
        }
        Ok(())
    }
}

fn is_scrub_due(owners: &Owners) -> Result<bool> {
    let (pool, notes) = (&owners.pool, owners.examiner.notes());
    let is_all_there = || pool.missing() == 0 && owners.store.tally().is_within_reach(pool);
    let last_done: Option<SystemTime> = owners
        .store
        .read(|txn| txn.get(&keys::last_scrub()))?
        .map(Into::into);
    // A time far in the future means that the clock was wrong, then or now.
    let age = |time: SystemTime| {
        pool.now()
            .duration_since(time)
            .unwrap_or_else(|it| it.duration())
    };
    let mut ends = last_done.into_iter().chain(notes.scrub_given_up);
    Ok(ends.all(|end| age(end) >= pool.settings.scrub_interval)
        || (notes.scrub_missed_disk && is_all_there()))
}
