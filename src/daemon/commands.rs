//! Carries out requests, whether they come through the socket or from this process.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use super::inspect::inspect;
use super::membership::being_removed;
use super::protocol::{Check, Interim, Reply, Report, Request, Work};
use super::{Service, estimate, settings, snapshot_mounts, snapshots};
use crate::disk::s3::Address;
use crate::error::{Error, Result, fail};
use crate::health::Health;
use crate::jobs::{Kind, Options, Outcome, Ticket, audit};
use crate::meta::{Ino, rollback};
use crate::pool::{features, resolved};
use crate::text;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
/// How often `unmount` looks whether the last copy of the mount has gone.
const UNMOUNT_LOOKS: usize = 25;
const MAX_PROBLEMS: usize = 1000;

/// Is shown what comes before the reply, and says whether to go on.
pub(crate) type Watcher<'a> = &'a mut dyn FnMut(Interim) -> bool;

impl Service {
    pub(crate) fn handle(&self, request: &Request, watcher: Watcher) -> Result<Reply> {
        if request.changes_pool() && !self.may_write() {
            fail!("the pool is mounted with `ro`; unmount it first");
        }
        if request.needs_key() {
            self.owners.store.access.key()?;
        }
        match request {
            Request::ListKeys => return settings::keyring(self).map(Reply::Keys),
            Request::SetKeys { old, new } => settings::set_keys(self, old, new)?,
            Request::Status => return Ok(Reply::Status(Box::new(self.status()?))),
            Request::Check => return self.check(watcher).map(Reply::Check),
            Request::Inspect { path } => {
                let _ = self.take_mapped_pages();
                return inspect(&self.owners, self.resolve(path)?, path).map(Reply::Inspection);
            }
            Request::Export { destination, path } => {
                return self.export(destination, path).map(Reply::Export);
            }
            Request::Estimate { job, options } => {
                self.owners.pool.probe(|_, _| true);
                return estimate::of(&self.owners, *job, *options).map(Reply::Estimate);
            }
            Request::ListJobs => return Ok(Reply::Jobs(self.jobs.list())),
            Request::Run {
                work,
                options,
                waits,
            } => return self.run_work(work, *options, *waits, watcher),
            Request::Snapshot(request) => return snapshots::handle(self, request, watcher),
            Request::Upgrade => {
                return settings::enable(self, features::REFLINKS).map(Reply::Upgraded);
            }
            Request::Sync => self.sync()?,
            Request::AwaitStop => {}
            Request::Unmount => self.unmount()?,
            Request::PauseJobs { job, is_paused } => {
                self.jobs
                    .set_paused(*job, *is_paused)
                    .and_then(|()| self.owners.commits.commit())?;
            }
            Request::CancelJobs { job } => self.cancel(*job)?,
            Request::SetOffline { disk, is_offline } => self.set_offline(disk, *is_offline)?,
            Request::Remount { options } => self.remount(options)?,
            Request::AddDisk { path, domain } => self.add_disk(path, domain.clone())?,
        }
        Ok(Reply::Done)
    }

    pub(super) fn sync(&self) -> Result<()> {
        let taken = self.take_mapped_pages();
        self.owners.commits.sync().and(taken)
    }

    /// Fails while any page that was written through a map is not stored.
    pub(super) fn take_mapped_pages(&self) -> Result<()> {
        self.mount.get().map_or(Ok(()), |mount| {
            mount
                .collect_mapped_pages()
                .and(mount.check_nothing_refused())
        })
    }

    /// Fails if a path that the user gave leads into the pool, or overlaps its mount point.
    pub(super) fn check_outside_mount(&self, path: &Path) -> Result<()> {
        let Some(mount) = self.mount.get().filter(|_| !Address::is_meant(path)) else {
            return Ok(());
        };
        mount.attachment.check_outside(path)?;
        for snapshot in self.snapshot_mounts.all() {
            if snapshot.attachment.check_outside(path).is_err() {
                fail!(
                    "{} is, or is in, the mount of a snapshot; give another path, or run `{}` first",
                    text::path(path),
                    snapshot_mounts::unmount_command(&text::path(&snapshot.attachment.point))
                );
            }
        }
        if mount.attachment.point.starts_with(resolved(path)) {
            fail!(
                "the pool is mounted inside {}; keep them apart",
                text::path(path)
            );
        }
        Ok(())
    }

    /// `path` starts at the pool's root, or else leads through its mount point.
    pub(super) fn resolve(&self, path: &[u8]) -> Result<Ino> {
        let point = self
            .mount
            .get()
            .map(|mount| mount.attachment.point.as_os_str().as_bytes());
        let inside = point
            .and_then(|point| path.strip_prefix(point))
            .filter(|rest| rest.starts_with(b"/"));
        inside
            .and_then(|inside| self.owners.tree.resolve(inside).ok())
            .map_or_else(|| self.owners.tree.resolve(path), Ok)
            .map_err(|error| {
                Error::Failed(format!(
                    "cannot find {} in the pool: {error}; give a path from its root",
                    text::plain(path)
                ))
            })
    }

    fn unmount(&self) -> Result<()> {
        let Some(mount) = self.mount.get() else {
            fail!("the pool is not mounted")
        };
        // Older kernels drop the pages that are still queued. The stop tells of any that were lost.
        if let Err(error) = self.sync() {
            let pool = &self.owners.pool;
            let is_waiting = self.owners.content.waiting().is_some() || mount.has_waiting_pages();
            if pool.check_writable().is_ok() && is_waiting {
                fail!(
                    "the pool stays mounted, since data that was written waits for room: {error}. \
                     `regenfs status` names the file, and `umount` gives its data up"
                );
            }
            let is_stuck =
                pool.check_writable().is_err() || self.owners.store.commit_failure().is_some();
            if is_stuck && pool.awaits_stores() {
                fail!(
                    "the pool stays mounted, since its last changes wait for its stores: {error}. \
                     They are committed when those are back, and `umount` gives them up"
                );
            }
        }
        // They go only as the daemon stops, so that a refusal leaves them in place.
        self.snapshot_mounts
            .check_idle(&self.owners.fs.snapshots_open_now())?;
        mount.attachment.unmount(false)?;
        for _ in 0..UNMOUNT_LOOKS {
            if mount.attachment.is_gone() {
                return Ok(());
            }
            std::thread::sleep(PROGRESS_INTERVAL);
        }
        self.sync()?;
        fail!(
            "all is committed, but the daemon stays while a bind mount or a container has the pool; \
               unmount those too (`findmnt -t fuse.regenfs,fuseblk.regenfs` shows some)"
        )
    }

    fn remount(&self, words: &[String]) -> Result<()> {
        let Some(mount) = self.mount.get() else {
            fail!("the pool is not mounted")
        };
        let _alone = self.jobs.membership.lock();
        let options = mount.options().remounted(words, &self.file.settings)?;
        if options.is_read_only {
            // Before as well, since the kernel would drop the pages that the pool refuses.
            self.sync()?;
        } else {
            self.begin_writing()?;
        }
        mount.remount(options).and_then(|()| self.sync())
    }

    fn cancel(&self, job: Option<Kind>) -> Result<()> {
        // A removal that has failed is no job any more, and its disk is still leaving.
        let is_stranded = job == Some(Kind::Remove)
            && !self.jobs.has(Kind::Remove)
            && !being_removed(&self.owners.pool.state()).is_empty();
        let cancelled = if is_stranded {
            vec![Kind::Remove]
        } else {
            self.jobs.cancel(job)?
        };
        if cancelled.contains(&Kind::Remove) {
            self.keep_leaving_disks()?;
        }
        if cancelled.contains(&Kind::Scrub) {
            self.jobs.give_up_scrub(false);
        }
        self.owners.commits.commit()
    }

    fn run_work(
        &self,
        work: &Work,
        mut options: Options,
        waits: bool,
        watcher: Watcher,
    ) -> Result<Reply> {
        let started = self.owners.pool.uptime();
        self.owners.pool.probe(|_, _| true);
        if matches!(work, Work::Job(Kind::Scrub)) && self.owners.pool.priced().is_empty() {
            options.minimizes_sent = false;
        }
        if work.moves_extents() {
            rollback::check_not_stalled(&self.owners.store)?;
        }
        let mut replaced = None;
        let kind = match work {
            Work::Replace {
                pairs,
                is_forced,
                accepts_loss,
            } => {
                replaced = Some(self.replace_disks(pairs, *is_forced, *accepts_loss)?);
                options.is_quick = true;
                Kind::Rebuild
            }
            Work::Remove { disk } => self.remove_disk(disk).map(|()| Kind::Remove)?,
            Work::Convert { code } => self.change_code(code).map(|()| Kind::Convert)?,
            Work::Compress { compression, code } => {
                settings::check_compression(self, *compression)?;
                code.iter().try_for_each(|code| self.change_code(code))?;
                settings::set_compression(self, *compression).map(|()| Kind::Convert)?
            }
            Work::Job(kind @ (Kind::Scan | Kind::Scrub | Kind::Rebuild))
                if self.owners.content.check_changeable().is_err() =>
            {
                log::warn!("the pool cannot be changed, so this only looks; see `regenfs status`");
                options.is_quick = *kind != Kind::Scrub;
                Kind::DryRun
            }
            Work::Job(Kind::DryRun) => Kind::DryRun,
            Work::Job(kind) => self.owners.content.check_changeable().map(|()| *kind)?,
        };
        if kind != Kind::DryRun {
            // What is still buffered is part of what the user wants dealt with.
            let _ = self.sync();
        }
        if kind == Kind::DryRun && !waits && !self.mode.is_daemon {
            fail!("a job that only looks is not kept for the next mount; leave out --no-wait");
        }
        let ticket = self.jobs.start(kind, options)?;
        if !waits {
            return self.owners.commits.commit().map(|()| Reply::Done);
        }
        let outcome = self.await_job(kind, &ticket, watcher);
        let Outcome { counts, lost } = outcome.map_err(|error| match self.owners.store.loss() {
            Some(_) => Error::DataLost(error.to_string()),
            None => error,
        })?;
        let found = self.assess(lost)?;
        if let Some(old) = replaced.filter(|_| found.health != Health::Damaged) {
            self.check_replaced(&old, &found)?;
        }
        let code_now = self.owners.pool.state().code.clone();
        if let Work::Convert { code }
        | Work::Compress {
            code: Some(code), ..
        } = work
            && self.owners.pool.codec(code)?.spec() != code_now
        {
            fail!("another command has converted the pool to {code_now} meanwhile");
        }
        let compression_now = self.owners.pool.state().compression;
        if matches!(work, Work::Compress { compression, .. } if *compression != compression_now) {
            fail!("another command has set the compression to {compression_now} meanwhile");
        }
        let is_in_doubt = match kind {
            Kind::DryRun => {
                counts.shards_found_bad + counts.metadata_faults + counts.stripes_skipped > 0
            }
            Kind::Scrub | Kind::Scan => counts.stripes_skipped > 0,
            _ => false,
        };
        Ok(Reply::Report(Report {
            job: kind,
            health: found.health.max(if is_in_doubt {
                Health::Degraded
            } else {
                Health::Healthy
            }),
            counts,
            damaged_files: found.damaged_files,
            damaged_file_count: found.damaged_file_count,
            seconds: (self.owners.pool.uptime() - started).as_secs_f64(),
        }))
    }

    /// Returns once the job is done, and what it did is durable.
    pub(super) fn await_job(
        &self,
        kind: Kind,
        ticket: &Ticket,
        watcher: Watcher,
    ) -> Result<Outcome> {
        let outcome = loop {
            if let Some(outcome) = self.jobs.wait(ticket, PROGRESS_INTERVAL) {
                break outcome.map_err(Error::Failed)?;
            }
            if kind != Kind::DryRun {
                self.owners.content.check_changeable()?;
            }
            if self.jobs.lacks_disks(kind) {
                fail!(
                    "a disk is missing; the {kind} goes on in the mounted pool when that is back or replaced"
                );
            }
            if self
                .jobs
                .list()
                .into_iter()
                .any(|status| status.job == kind && !watcher(Interim::Job(status)))
            {
                fail!(
                    "interrupted; run the command again, or mount the pool, and the {kind} goes on"
                );
            }
        };
        // Or a crash would forget what was found, and call bad what was mended.
        self.owners.examiner.save();
        if kind != Kind::DryRun {
            self.owners.commits.settle()?;
        }
        Ok(outcome)
    }

    /// The metadata against itself and the index, and then against the shard files.
    fn check(&self, watcher: Watcher) -> Result<Check> {
        let store = &self.owners.store;
        let mut problems: Vec<String> = store.loss().into_iter().collect();
        if problems.is_empty() && !store.verify_index()? {
            problems.push("the index differed from the disks, and was rebuilt".to_owned());
        }
        audit::check(&self.owners, &mut |problem| {
            problems.extend((problems.len() < MAX_PROBLEMS).then_some(problem))
        })?;
        let options = Options {
            is_requested: true,
            is_quick: true,
            ..Options::default()
        };
        let Reply::Report(mut report) =
            self.run_work(&Work::Job(Kind::DryRun), options, true, watcher)?
        else {
            unreachable!("a job that is waited for ends in a report")
        };
        if !problems.is_empty() {
            report.health = report.health.max(Health::Degraded);
        }
        Ok(Check { report, problems })
    }
}
