//! A pool's disks: which are there, which state they agree on, and whether it may be written.

mod adoption;
mod compression;
mod create;
mod election;
mod epochs;
pub(crate) mod features;
mod fencing;
mod file;
mod label;
mod lease;
mod medium;
mod offline;
mod paths;
mod presence;
mod retention;
mod settings;
mod slot;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, RwLock};

use crate::code::Codec;
use crate::disk::s3::{Address, Bucket, Metered, Price, Terms};
use crate::disk::{Drive, ErrorCounts, Host, Lane, Pending};
use crate::error::{Error, Result, fail};
use crate::text;
pub(crate) use compression::Compression;
pub(crate) use create::{Choices, MAX_DISKS, NewDisk, check_domain, create, default_code, import};
use election::Finding;
pub(crate) use epochs::Quorum;
pub(crate) use file::PoolFile;
pub(crate) use label::{DiskId, Epoch, Identity, Member, PoolId, Position, Role, Run, State};
pub(crate) use lease::Leasing;
use medium::Medium;
pub(crate) use paths::{
    absolute, check_outside, disk_path, locate, names_disk, pool_files, resolved,
};
pub(crate) use presence::{Attendance, DiskState};
pub(crate) use retention::Retention;
pub(crate) use settings::Settings;
use slot::Slot;
pub(crate) use slot::{Standing, is_worth_a_request};

/// How long to wait for a lock whose holder may be just about to exit.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Each look at a store takes several requests.
const STORE_RETRY_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Pool {
    pub id: PoolId,
    host: Arc<dyn Host>,
    pub settings: Settings,
    codecs: Mutex<HashMap<String, Arc<Codec>>>,
    state: RwLock<Arc<State>>,
    slots: RwLock<Vec<Slot>>,
    /// Held while labels are written.
    epochs: Mutex<epochs::Progress>,
    /// Held while paths are probed or adopted.
    probing: Mutex<()>,
    /// The number of the last epoch that has settled.
    settled: AtomicU32,
    /// What is known of disks' errors beyond the state and the drives that are there.
    past_errors: Mutex<BTreeMap<DiskId, ErrorCounts>>,
    medium: OnceLock<Medium>,
    offline: Mutex<offline::Offline>,
    is_superseded: AtomicBool,
    /// A disk has turned up that knows of later epochs than the state has.
    has_met_later_state: AtomicBool,
    returns: Arc<AtomicU64>,
    /// Names this opening of the pool in labels and leases.
    writer: u64,
    tenancy: lease::Tenancy,
}

impl Pool {
    /// Finds and locks the pool's disks, waiting up to `patience` for any that are late.
    /// Changes nothing on them but their locks.
    pub(crate) fn open(host: Arc<dyn Host>, file: &PoolFile, patience: Duration) -> Result<Pool> {
        let (started, mut file) = (host.uptime(), file.clone());
        loop {
            let is_early = host.uptime() < started + LOCK_PATIENCE;
            let attempt = Pool::try_open(&host, &file, is_early);
            // Whoever held the lock until now may have added a disk.
            if let Ok(now) = PoolFile::load(&file.path)
                && now.id == file.id
                && now.disks != file.disks
            {
                file.disks = now.disks;
                continue;
            }
            let waited = host.uptime() - started;
            let attempt = match attempt {
                Ok(Ok(pool)) if !pool.lacks_late_disks() || waited >= patience => {
                    match pool.tenancy.take(&pool, file.leasing) {
                        Ok(()) => return Ok(pool),
                        Err(holder) => Ok(Err(holder)),
                    }
                }
                other => other,
            };
            match attempt {
                Ok(Err(holder)) if !is_early => fail!(
                    "the pool is in use by {holder}; stop that first, or use the same pool file"
                ),
                Err(error) if waited >= patience => return Err(error),
                _ if file.has_stores() => host.sleep(STORE_RETRY_PAUSE),
                _ => host.sleep(RETRY_PAUSE),
            }
        }
    }

    /// Has the lease in the stores renewed while the pool is open. Call it again when disks have joined.
    pub(crate) fn keep_lease(self: &Arc<Pool>) -> Result<()> {
        self.tenancy.keep(self)
    }

    /// Who has the pool open, if someone still does after a short wait.
    pub(crate) fn holder(host: &Arc<dyn Host>, file: &PoolFile) -> Option<String> {
        let deadline = host.uptime() + LOCK_PATIENCE;
        loop {
            let holder = match Pool::try_open(host, file, false).ok()? {
                Ok(pool) => pool.tenancy.rival(&pool)?,
                Err(holder) => holder,
            };
            if host.uptime() >= deadline {
                return Some(holder);
            }
            host.sleep(RETRY_PAUSE);
        }
    }

    fn lacks_late_disks(&self) -> bool {
        self.state()
            .active()
            .any(|it| !self.is_online(it.id) && !self.is_offline(it.id))
    }

    /// The inner error names the holder of the lock. With `awaits_writes`, so does one that has
    /// ended with a write under way. Otherwise that write's disk is missing.
    fn try_open(
        host: &Arc<dyn Host>,
        file: &PoolFile,
        awaits_writes: bool,
    ) -> Result<Result<Pool, String>> {
        let paths: Vec<&Path> = file.disks.iter().map(PathBuf::as_path).collect();
        let timeout = file.settings.disk_timeout;
        let drives: Vec<_> = paths
            .iter()
            .map(|path| Drive::new(host, path, timeout))
            .collect();
        let read_labels = || -> Result<Vec<Finding>> {
            let reads = on_each(&drives, |disk, _| disk.label());
            let found = paths.iter().zip(reads);
            found
                .map(|(path, read)| election::interpret(path, file.id, read))
                .collect()
        };
        let unlocked = read_labels()?;
        let mut findings = unlocked.clone();
        let winner = election::elect(&paths, &mut findings)?;
        let reserved = findings.iter().flatten().map(|label| label.reserved).max();
        let offline = offline::Offline::load(file);
        for finding in &mut findings {
            if finding
                .as_ref()
                .is_ok_and(|it| offline.disks.contains(&it.disk))
            {
                *finding = Err(offline::REASON.to_owned());
            }
        }
        for (drive, finding) in drives
            .iter()
            .zip(&mut findings)
            .filter(|(_, it)| it.is_ok())
        {
            let member = finding
                .as_ref()
                .ok()
                .and_then(|it| winner.state.member(it.disk));
            match presence::lock(drive, member).wait() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Ok(Err(error.to_string()));
                }
                Err(error) if error.kind() == ErrorKind::ResourceBusy && awaits_writes => {
                    return Ok(Err("a process that is ending".to_owned()));
                }
                Err(error) => *finding = Err(format!("it cannot be locked: {error}")),
                Ok(()) => {}
            }
        }
        // Whoever held the lock a moment ago may have moved the pool on.
        let relabelled = |(old, new): (&Finding, Finding)| new.is_ok() && *old != new;
        if unlocked.iter().zip(read_labels()?).any(relabelled) {
            return Ok(Err("another process".to_owned()));
        }
        let (slots, writer) = (drives.into_iter().zip(findings), fastrand::u64(1..));
        let pool = Pool {
            id: file.id,
            host: host.clone(),
            settings: file.settings.clone(),
            slots: RwLock::new(
                slots
                    .map(|(it, found)| Slot::new(it, found, &winner.state))
                    .collect(),
            ),
            epochs: Mutex::new(epochs::Progress {
                reserved: reserved.unwrap_or(0).max(winner.reserved),
                settled: winner.settled,
                spare: None,
                has_reserved: false,
            }),
            state: RwLock::new(Arc::new(winner.state)),
            probing: Mutex::default(),
            codecs: Mutex::default(),
            settled: AtomicU32::new(winner.settled.number),
            past_errors: Mutex::default(),
            medium: OnceLock::new(),
            offline: Mutex::new(offline),
            is_superseded: AtomicBool::new(false),
            has_met_later_state: AtomicBool::new(false),
            returns: Arc::default(),
            writer,
            tenancy: lease::Tenancy::new(&**host, file, writer),
        };
        pool.close_unused_drives();
        Ok(Ok(pool))
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.state.read().clone()
    }

    pub(crate) fn codec(&self, spec: &str) -> Result<Arc<Codec>> {
        if let Some(codec) = self.codecs.lock().get(spec) {
            return Ok(codec.clone());
        }
        let unknown =
            |error| Error::Failed(format!("the pool uses a code that is unknown: {error}"));
        let codec = Arc::new(Codec::parse(spec).map_err(unknown)?);
        Ok(self
            .codecs
            .lock()
            .entry(spec.to_owned())
            .or_insert(codec)
            .clone())
    }

    /// The code of new stripes.
    pub(crate) fn current_codec(&self) -> Result<Arc<Codec>> {
        self.codec(&self.state().code)
    }

    pub(crate) fn now(&self) -> SystemTime {
        self.host.now()
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.host.uptime()
    }

    pub(crate) fn sleep(&self, time: Duration) {
        self.host.sleep(time);
    }

    pub(crate) fn has_threads(&self) -> bool {
        self.host.has_threads()
    }

    /// How many times a disk has come back, however short its absence.
    pub(crate) fn returns(&self) -> u64 {
        self.returns.load(Ordering::Acquire)
    }

    pub(crate) fn medium(&self) -> Medium {
        self.medium.get().copied().unwrap_or_default()
    }

    pub(crate) fn has_met_later_state(&self) -> bool {
        self.has_met_later_state.load(Ordering::Relaxed)
    }

    pub(crate) fn drives_fingerprint(&self) -> u64 {
        self.host.drives_fingerprint()
    }

    /// The drive of a disk that is present, even if faulted.
    pub(crate) fn drive(&self, id: DiskId) -> Option<Arc<Drive>> {
        let slots = self.slots.read();
        slots
            .iter()
            .find(|slot| slot.holds == Ok(id))
            .map(|slot| slot.drive.clone())
    }

    pub(crate) fn is_online(&self, id: DiskId) -> bool {
        self.drive(id).is_some_and(|drive| !drive.is_faulted())
    }

    /// A faulted disk is still read when nothing else will do.
    pub(crate) fn is_readable(&self, id: DiskId) -> bool {
        self.drive(id).is_some_and(|drive| !drive.is_hung())
    }

    /// Every disk that is there, even if faulted.
    pub(crate) fn present(&self) -> BTreeMap<DiskId, Arc<Drive>> {
        let slots = self.slots.read();
        slots
            .iter()
            .filter_map(|slot| Some((*slot.holds.as_ref().ok()?, slot.drive.clone())))
            .collect()
    }

    /// Every disk that is present and not faulted.
    pub(crate) fn online(&self) -> BTreeMap<DiskId, Arc<Drive>> {
        let mut drives = self.present();
        drives.retain(|_, drive| !drive.is_faulted());
        drives
    }

    fn online_stores(&self) -> BTreeMap<DiskId, Arc<Drive>> {
        let mut drives = self.online();
        drives.retain(|_, drive| drive.bucket().is_some());
        drives
    }

    /// Whether some store is away, and could still be written on its return. It asks them, since all
    /// may have gone at once, and unnoticed.
    pub(crate) fn awaits_stores(&self) -> bool {
        let (state, online) = (self.state(), self.online_stores());
        let is_away = |it: &Member| it.store.is_some() && !online.contains_key(&it.id);
        let fails = || {
            on_each(online.values(), |disk, _| disk.label())
                .iter()
                .any(Result::is_err)
        };
        self.check_not_superseded().is_ok() && (state.active().any(is_away) || fails())
    }

    /// What reading the disk costs, even if it is away.
    pub(crate) fn price(&self, id: DiskId) -> Price {
        self.terms(id).unwrap_or_default().egress
    }

    /// `None` for a directory.
    pub(crate) fn terms(&self, id: DiskId) -> Option<Terms> {
        let remembered = self.state.read().member(id)?.store?;
        let drive = self.drive(id);
        let bucket = drive.as_ref().and_then(|drive| drive.bucket());
        Some(bucket.map_or(remembered, Bucket::terms))
    }

    /// The disks that cost money to read.
    pub(crate) fn priced(&self) -> BTreeSet<DiskId> {
        let state = self.state();
        let stores = state.members.iter().filter(|it| it.store.is_some());
        let ids = stores.map(|member| member.id);
        ids.filter(|id| !self.price(*id).is_free()).collect()
    }

    /// What this process has asked of the store at a path.
    pub(crate) fn metered(&self, path: &Path) -> Metered {
        Address::of(path).map_or_else(Metered::default, |it| self.host.meter(&it).read())
    }

    /// How many active disks are missing or faulted.
    pub(crate) fn missing(&self) -> usize {
        self.state()
            .active()
            .filter(|member| !self.is_online(member.id))
            .count()
    }

    pub(crate) fn has_majority(&self) -> bool {
        self.check_not_superseded().is_ok() && self.state().has_majority(|id| self.is_online(id))
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_writable_without(None)
    }

    /// As if one more disk were missing.
    pub(crate) fn check_writable_without(&self, gone: Option<DiskId>) -> Result<()> {
        self.check_not_superseded()?;
        let state = self.state();
        let absent = state.active().map(|member| member.id);
        let absent: Vec<DiskId> = absent
            .filter(|id| Some(*id) == gone || !self.is_online(*id))
            .collect();
        let (disks, missing) = (state.active().count(), absent.len());
        let limit = if !state.has_majority(|id| !absent.contains(&id)) {
            match state.active().all(Member::votes) {
                true => "more than half must be present".to_owned(),
                false => {
                    "more than half of those with a say in who writes must be present".to_owned()
                }
            }
        } else if missing > state.tolerance {
            format!("it takes writes with at most {} missing", state.tolerance)
        } else {
            return Ok(());
        };
        Err(Error::ReadOnly(format!(
            "{missing} of {} missing, and {limit}; bring them back or use `regenfs disk replace`",
            text::count(disks, "disk")
        )))
    }

    /// Call it last. A process cannot end while a thread hangs in a disk, so it would keep the locks.
    pub(crate) fn release(&self) {
        self.tenancy.release(self);
        let drives: Vec<Arc<Drive>> = self
            .slots
            .read()
            .iter()
            .map(|slot| slot.drive.clone())
            .collect();
        if self.host.has_threads() && !drives.iter().all(|drive| drive.is_idle()) {
            let (deadline, releases) = (
                Instant::now() + LOCK_PATIENCE,
                drives.iter().map(|it| it.release()),
            );
            for done in releases.collect::<Vec<_>>() {
                let _ = done.recv_deadline(deadline);
            }
        }
    }

    /// Has the drives that are idle tidied and measured, and does not wait. The busy ones are measured after each write.
    pub(crate) fn tend_idle_drives(&self) {
        for drive in self.online().into_values().filter(|drive| drive.is_idle()) {
            drive.submit(Lane::Background, |disk, drive| {
                disk.tidy();
                drive.measure(disk)
            });
        }
    }

    pub(crate) fn measure_space(&self) {
        on_each(self.online().values(), |disk, drive| drive.measure(disk));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.tenancy.release(self);
    }
}

/// Makes one call on several drives at once, and returns their answers in order.
pub(crate) fn on_each<'a, T: Send + 'static>(
    drives: impl IntoIterator<Item = &'a Arc<Drive>>,
    call: impl Fn(&dyn crate::disk::Disk, &Drive) -> io::Result<T> + Clone + Send + 'static,
) -> Vec<io::Result<T>> {
    let calls = drives
        .into_iter()
        .map(|drive| drive.submit(Lane::Metadata, call.clone()));
    calls
        .collect::<Vec<_>>()
        .into_iter()
        .map(Pending::wait)
        .collect()
}
