//! An open pool with its threads. A mount is one, and so is a command on a pool that is not
//! mounted, so every command is written once.

mod commands;
pub(crate) mod control;
mod estimate;
mod events;
mod export;
mod fit;
mod inspect;
mod membership;
pub(crate) mod mount;
pub(crate) mod mount_record;
pub(crate) mod protocol;
mod settings;
pub(crate) mod snapshot_mounts;
pub(crate) mod snapshot_schedule;
mod snapshots;
mod status;
mod supervisor;
mod swap;
mod unlabelled;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use crate::crypt::Access;
use crate::disk::Host;
use crate::error::{Context, Error, Result, fail};
use crate::fuse::Mount;
use crate::jobs::{Jobs, Schedule, audit};
use crate::meta::rollback;
use crate::owners::Owners;
use crate::pool::{Pool, PoolFile, Quorum, State};
use crate::stripe::helper::Helper;
use crate::text;
use snapshot_mounts::SnapshotMounts;

const TEND_INTERVAL: Duration = Duration::from_millis(100);
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
const INDEX_SAVE_INTERVAL: Duration = Duration::from_millis(500);
const IDLE_MEMORY_TIME: Duration = Duration::from_secs(10);
/// A pool that could not be made writable is tried again this often.
const BEGIN_RETRY: Duration = Duration::from_secs(5);
const MOUNT_PATIENCE: Duration = Duration::from_secs(5);
/// The owner may begin an epoch just while we take over, and so may another who takes over too.
const TAKEOVER_ATTEMPTS: usize = 8;
const TAKEOVER_PAUSE: Duration = Duration::from_millis(500);

/// What a thread does until the channel closes.
type Body = fn(&Service, &Receiver<()>);

#[derive(Clone, Copy, Default)]
pub(crate) struct Mode {
    pub may_write: bool,
    /// Waits for late disks, resumes saved jobs and starts scheduled ones.
    pub is_daemon: bool,
    /// An encrypted pool is not opened without its key.
    pub needs_key: bool,
    pub accepts_loss: bool,
    pub tracks_access: bool,
}

pub(crate) struct Service {
    pub file: PoolFile,
    pub owners: Arc<Owners>,
    pub jobs: Jobs,
    mode: Mode,
    /// As the mode says, unless a remount has allowed it since.
    may_write: AtomicBool,
    mount: OnceLock<Mount>,
    snapshot_mounts: SnapshotMounts,
    /// Dropped to tell the threads to end.
    running: Mutex<Option<Sender<()>>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Service {
    /// Opens the pool, and makes it writable if the mode and the disks allow. Starts no thread.
    pub(crate) fn open(host: Arc<dyn Host>, mut file: PoolFile, mode: Mode) -> Result<Service> {
        let patience = if mode.is_daemon {
            file.settings.disk_wait
        } else {
            Duration::ZERO
        };
        let (pool, access) = take_pool(&host, &file, mode, patience)?;
        file.key.given = None;
        let owners = Arc::new(Owners::open(
            pool.clone(),
            access,
            &file.state_folder(),
            mode.tracks_access,
            mode.is_daemon,
        )?);
        let service = Service {
            jobs: Jobs::new(owners.clone(), file.clone(), mode.is_daemon)?,
            file,
            owners,
            mode,
            may_write: mode.may_write.into(),
            mount: OnceLock::new(),
            snapshot_mounts: SnapshotMounts::default(),
            running: Mutex::default(),
            threads: Mutex::default(),
        };
        if mode.is_daemon {
            for (path, reason) in pool.refusals() {
                log::warn!("not using {}: {reason}", text::path(&path));
            }
        }
        if service.should_begin() {
            match service.reconfigure(Quorum::Both, mode.accepts_loss, &|_| {}) {
                Err(error @ Error::ReadOnly(_)) => log::warn!("{error}"),
                other => other?,
            }
        }
        service.survey();
        Ok(service)
    }

    fn survey(&self) {
        if self.owners.content.can_change() {
            self.owners.ledger.survey();
        }
    }

    /// The kernel shows a mount a moment before we hold it, and a command may come in between.
    fn await_mount(&self) {
        let deadline = self.owners.pool.uptime() + MOUNT_PATIENCE;
        while self.mode.is_daemon
            && self.mount.get().is_none()
            && self.owners.pool.uptime() < deadline
        {
            self.owners.pool.sleep(TEND_INTERVAL);
        }
    }

    fn may_write(&self) -> bool {
        self.may_write.load(Ordering::Relaxed)
    }

    /// For a pool that may have been opened for reading. Fails unless it takes writes now.
    fn begin_writing(&self) -> Result<()> {
        let was_allowed = self.may_write.swap(true, Ordering::Relaxed);
        if self.should_begin() {
            self.reconfigure(Quorum::Both, false, &|_| {})?;
            self.survey();
        }
        self.owners
            .store
            .check_writable()
            .inspect_err(|_| self.may_write.store(was_allowed, Ordering::Relaxed))
    }

    fn should_begin(&self) -> bool {
        let store = &self.owners.store;
        let is_whole = store.loss().is_none() || self.mode.accepts_loss;
        self.may_write()
            && !self.owners.content.is_started()
            && is_whole
            && self.owners.pool.has_majority()
            && !(store.has_begun() && rollback::stall(store).is_some())
    }

    fn note_new_disks(&self) {
        self.survey();
        if let Err(error) = self.owners.pool.keep_lease() {
            log::warn!("{error}");
        }
        self.owners.examiner.warn_of_drives();
    }

    /// Begins an epoch with a changed state. The first also readies the filesystem for writes.
    fn reconfigure(
        &self,
        quorum: Quorum,
        accepts_loss: bool,
        edit: &dyn Fn(&mut State),
    ) -> Result<()> {
        let store = &self.owners.store;
        let (is_first, was_clean) = (
            !self.owners.content.is_started(),
            self.owners.pool.state().journal.is_empty(),
        );
        let edit = &|state: &mut State| {
            settings::undo_forged_compression(&store.access, state);
            edit(state);
        };
        let (loss, before) = (
            store.loss().filter(|_| accepts_loss),
            self.owners.pool.state(),
        );
        if let Some(loss) = &loss {
            log::warn!("accepting the loss of metadata: {loss}");
            self.owners.content.suspend();
            store.accept_loss(quorum, edit)?;
        } else {
            store.reconfigure(quorum, edit)?;
        }
        if (self.owners.pool.state().active()).any(|it| before.member(it.id).is_none()) {
            store.complete_copies();
        }
        if !is_first && loss.is_none() {
            return Ok(());
        }
        match self
            .owners
            .fs
            .start(was_clean, || audit::salvage(&self.owners))
        {
            // The epoch stands, and may be the very one that brings more room.
            Err(error) if rollback::stall(store).is_some() => log::warn!("{error}"),
            started => started?,
        }
        Ok(())
    }

    /// Starts the threads that commit, run jobs and watch the disks.
    pub(crate) fn run(self) -> Result<Arc<Service>> {
        self.owners
            .helpers
            .start(&self.file.helpers, &self.owners.pool);
        let service = Arc::new(self);
        let (running, stopped) = crossbeam_channel::bounded(0);
        *service.running.lock() = Some(running);
        let bodies: [(&str, Body); 6] = [
            ("seal", Service::seal),
            ("commit", Service::tend),
            ("tidy", Service::tidy),
            ("watch", Service::watch),
            ("snapshots", snapshot_schedule::follow_schedule),
            ("jobs", |it, _| it.jobs.work()),
        ];
        for (name, body) in bodies {
            let (own, stopped) = (service.clone(), stopped.clone());
            let thread = std::thread::Builder::new()
                .name(name.to_owned())
                .spawn(move || body(&own, &stopped));
            service
                .threads
                .lock()
                .push(thread.context(|| "cannot start a thread")?);
        }
        Ok(service)
    }

    fn tend(&self, stopped: &Receiver<()>) {
        let mut complaint = Complaint::default();
        loop {
            self.owners.reader.ahead.expire(self.owners.pool.uptime());
            let pause = if complaint.note(self.owners.timer.tend()) {
                3 * TEND_INTERVAL
            } else {
                TEND_INTERVAL
            };
            crossbeam_channel::select! {
                recv(stopped) -> _ => return,
                recv(self.owners.content.woken) -> _ => {}
                default(pause) => {}
            }
        }
    }

    /// A failure leaves the data in its buffer, where the timer meets it.
    fn seal(&self, stopped: &Receiver<()>) {
        let content = &self.owners.content;
        loop {
            crossbeam_channel::select! {
                recv(stopped) -> _ => return,
                recv(content.help_wanted) -> _ => while content.can_change() && matches!(content.help_to_seal(), Ok(true)) {},
            }
        }
    }

    fn tidy(&self, stopped: &Receiver<()>) {
        let (mut complaint, mut save_at) = (Complaint::default(), Duration::ZERO);
        while stopped.recv_timeout(TEND_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            if self.owners.pool.uptime() >= save_at {
                self.owners.store.save_index();
                save_at = self.owners.pool.uptime() + INDEX_SAVE_INTERVAL;
            }
            self.mount
                .get()
                .inspect(|mount| mount.retry_refused_pages());
            let tidied = self.owners.timer.tidy();
            complaint.note(self.owners.examiner.name_waiting_files().and(tidied));
        }
    }

    fn watch(&self, stopped: &Receiver<()>) {
        let (mut schedule, mut complaint) = (Schedule::default(), Complaint::default());
        let (pool, mut begin_at) = (&self.owners.pool, BEGIN_RETRY);
        let mut release_at = IDLE_MEMORY_TIME;
        let mut events = events::Events::new(&self.file.on_event);
        let mut turn = || {
            self.owners.helpers.all().iter().for_each(Helper::tend);
            if pool.uptime() >= release_at {
                release_at = pool.uptime() + IDLE_MEMORY_TIME;
                crate::disk::release_idle_memory();
            }
            self.owners.examiner.save();
            schedule.watch(&self.jobs)?;
            if !self.mode.is_daemon {
                return Ok(());
            }
            if pool.returns() > 0 {
                self.note_new_disks();
            }
            if self.should_begin()
                && pool.uptime() >= begin_at
                && let Some(_alone) = self.jobs.membership.try_lock()
            {
                begin_at = pool.uptime() + BEGIN_RETRY;
                self.reconfigure(Quorum::Both, false, &|_| {})?;
            }
            if let Some(mount) = self
                .mount
                .get()
                .filter(|_| self.owners.store.check_writable().is_ok())
            {
                mount.try_make_writable();
            }
            schedule.start_due_jobs(&self.jobs).and(events.look(self))
        };
        loop {
            complaint.note(turn());
            if stopped.recv_timeout(WATCH_INTERVAL) != Err(RecvTimeoutError::Timeout) {
                return;
            }
        }
    }

    /// Ends the threads and makes everything durable.
    pub(crate) fn stop(&self) -> Result<()> {
        self.jobs.stop();
        self.owners
            .helpers
            .all()
            .iter()
            .for_each(|helper| helper.stop());
        *self.running.lock() = None;
        for thread in std::mem::take(&mut *self.threads.lock()) {
            let _ = thread.join();
        }

        let given_up = self
            .mount
            .get()
            .map_or(Ok(()), Mount::give_up_refused_pages);
        let stopped = self.owners.fs.stop().map_err(|error| {
            let _ = self.owners.examiner.name_waiting_files();
            match self.owners.content.waiting() {
                _ if self.owners.store.commit_failure().is_some() => Error::Failed(format!(
                    "every change since the last commit is lost: {error}"
                )),
                Some((files, _)) => Error::NoSpace(format!(
                    "what was last written to {} is lost, and the log names the first: {error}",
                    text::count(files.len(), "file")
                )),
                None => error,
            }
        });
        self.mount.get().inspect(|mount| mount.close());
        self.owners.examiner.save();
        self.owners.repacker.weigher.save();
        self.owners.store.close();
        self.owners.pool.release();
        match (stopped, given_up) {
            (Err(first), Err(second)) => fail!("{first}; also {second}"),
            (stopped, given_up) => stopped.and(given_up),
        }
    }
}

/// Opens the pool and unlocks it. If it is to be written, earlier owners are shut out as well.
fn take_pool(
    host: &Arc<dyn Host>,
    file: &PoolFile,
    mode: Mode,
    patience: Duration,
) -> Result<(Arc<Pool>, Access)> {
    for _ in 0..TAKEOVER_ATTEMPTS {
        let pool = Arc::new(Pool::open(host.clone(), file, patience)?);
        pool.keep_lease()?;
        let access = file.access(pool.state().keyring.as_ref(), mode.needs_key)?;
        if mode.may_write && pool.has_majority() {
            // Where that fails for want of disks, the first epoch says so.
            let _ = pool.shut_out_others();
        }
        if pool.check_not_superseded().is_ok() {
            return Ok((pool, access));
        }
        drop(pool);
        host.sleep(TAKEOVER_PAUSE.mul_f32(fastrand::f32()));
    }
    fail!("another process keeps writing to the pool; stop that first")
}

/// Logs a failure that repeats only once.
#[derive(Default)]
struct Complaint(Option<String>);

impl Complaint {
    /// Returns whether it was a failure.
    fn note(&mut self, outcome: Result<()>) -> bool {
        let message = outcome.err().map(|error| error.to_string());
        if let Some(new) = message.as_ref().filter(|_| message != self.0) {
            log::error!("{new}");
        }
        self.0 = message;
        self.0.is_some()
    }
}

/// Makes a panic on any thread end the process at once. Going on could commit half a change,
/// and a thread that died quietly would leave the mount hanging.
pub(crate) fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !crate::meta::panic_is_contained() {
            report(panic);
            log::error!(
                "regenfs stops because of this bug; all that was synced is safe. Please report it"
            );
            std::process::exit(1);
        }
    }));
}

#[cfg(test)]
mod tests {
    /// Runs itself again, since it ends the process.
    #[test]
    fn a_panic_on_any_thread_ends_the_process_loudly() {
        if std::env::var_os("REGENFS_TEST_PANICS").is_some() {
            super::exit_on_panic();
            let _ = std::thread::spawn(|| panic!("on purpose")).join();
            std::process::exit(0);
        }
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let output = again
            .args(["a_panic_on_any_thread", "--nocapture"])
            .env("REGENFS_TEST_PANICS", "1")
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains("on purpose"));
    }
}
