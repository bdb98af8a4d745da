//! Follows disks as they leave, return and join.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::election::{self, Finding};
use super::label::{DiskId, Label, Member, State};
use super::{Pool, create};
use crate::disk::{Drive, ErrorCounts, LABEL, Lane, Pending, Space, TRIAL};
use crate::error::{Context, Result, fail};
use crate::text;

/// A faulted disk gets another chance after this long, and after twice as long each next time.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const MAX_RETRY_DOUBLINGS: u32 = 10;
/// A probe does not wait for a slow disk: the next one will look again.
const PROBE_PATIENCE: Duration = Duration::from_millis(500);

/// One path of the pool file.
pub(super) struct Slot {
    pub drive: Arc<Drive>,
    /// The member at this path, or why there is none.
    pub holds: Result<DiskId, String>,
    /// The number of the epoch whose state its label holds.
    pub epoch: u32,
    retries: u32,
    retry_at: Option<Duration>,
}

impl Slot {
    pub(super) fn new(drive: Arc<Drive>, finding: Finding, state: &State) -> Slot {
        let epoch = finding.as_ref().map_or(0, |label| label.state.epoch.number);
        let holds = finding.map(|label| label.disk);
        if let Some(member) = holds.as_ref().ok().and_then(|id| state.member(*id)) {
            drive.count(|errors| *errors = member.errors);
        }
        Slot {
            drive,
            holds,
            epoch,
            retries: 0,
            retry_at: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DiskState {
    Online,
    Missing,
    Faulted,
}

/// How one member stands.
pub(crate) struct Attendance {
    pub member: Member,
    pub path: PathBuf,
    pub state: DiskState,
    pub errors: ErrorCounts,
    pub problem: Option<String>,
}

pub(super) fn lock(drive: &Arc<Drive>) -> Pending<()> {
    drive.start_threads();
    drive.submit(Lane::Metadata, |disk, drive| {
        disk.lock().and_then(|()| drive.measure(disk))
    })
}

impl Pool {
    pub(crate) fn attendance(&self) -> Vec<Attendance> {
        let refusals = self.refusals();
        let describe = |member: &Member| {
            let last_path = PathBuf::from(&member.last_path);
            let (path, state, errors, problem) = match self.drive(member.id) {
                Some(drive) => {
                    let fault = drive.fault_reason();
                    let state = if fault.is_some() {
                        DiskState::Faulted
                    } else {
                        DiskState::Online
                    };
                    (drive.path().to_owned(), state, drive.errors(), fault)
                }
                None => {
                    let refusal = refusals.iter().find(|(path, _)| *path == last_path);
                    (
                        last_path,
                        DiskState::Missing,
                        self.errors_of(member),
                        refusal.map(|it| it.1.clone()),
                    )
                }
            };
            Attendance {
                member: member.clone(),
                path,
                state,
                errors,
                problem,
            }
        };
        self.state().members.iter().map(describe).collect()
    }

    pub(super) fn errors_of(&self, member: &Member) -> ErrorCounts {
        let past = self.past_errors.lock().get(&member.id).copied();
        let present = self.drive(member.id).map(|drive| drive.errors());
        past.into_iter()
            .chain(present)
            .fold(member.errors, ErrorCounts::or_more)
    }

    /// Keeps counts that are in no label yet, whether or not their disk is there.
    pub(crate) fn remember_errors(&self, id: DiskId, counts: ErrorCounts) {
        let counts = *self
            .past_errors
            .lock()
            .entry(id)
            .and_modify(|it| *it = it.or_more(counts))
            .or_insert(counts);
        self.drive(id)
            .inspect(|drive| drive.count(|errors| *errors = errors.or_more(counts)));
    }

    /// The online disks whose labels lead to all that was committed.
    pub(crate) fn up_to_date(&self) -> Vec<DiskId> {
        let (slots, settled) = (self.slots.read(), self.settled.load(Ordering::Acquire));
        let current = slots
            .iter()
            .filter(|slot| slot.epoch >= settled && !slot.drive.is_faulted());
        current.filter_map(|slot| slot.holds.clone().ok()).collect()
    }

    /// The paths that hold no member, each with the reason.
    pub(crate) fn refusals(&self) -> Vec<(PathBuf, String)> {
        let refusal = |slot: &Slot| Some((slot.drive.path().to_owned(), slot.holds.clone().err()?));
        self.slots.read().iter().filter_map(refusal).collect()
    }

    /// Looks at the paths that `is_wanted` picks, by their drive and whether it is online.
    /// Lets go of disks that have left, and takes back those that have returned.
    pub(crate) fn probe(&self, is_wanted: impl Fn(&Drive, bool) -> bool) {
        let Some(_probing) = self.probing.try_lock_for(PROBE_PATIENCE) else {
            return;
        };
        let deadline = self.host.uptime() + PROBE_PATIENCE;
        let mut reads = Vec::new();
        for (at, slot) in self.slots.write().iter_mut().enumerate() {
            let is_online = !slot.drive.is_hung() && slot.holds.is_ok() && !slot.drive.is_faulted();
            // A late write must not land after the disk has rejoined.
            if !is_wanted(&slot.drive, is_online) || !(is_online || slot.drive.is_idle()) {
                continue;
            }
            if slot.holds.is_err() {
                slot.drive = self.new_drive(slot.drive.path());
            }
            let read = slot.drive.submit(Lane::Read, |disk, drive| {
                disk.label().inspect(|_| drop(drive.measure(disk)))
            });
            reads.push((at, slot.drive.clone(), read));
        }
        for (at, drive, read) in reads {
            if let Some(read) = read.wait_while(|_| self.host.uptime() < deadline) {
                let finding = election::interpret(drive.path(), self.id, read);
                // Only a later release on another host can have relabelled a disk that we hold.
                if finding.is_err() && self.slots.read()[at].holds.is_ok() {
                    self.is_superseded.store(true, Ordering::Relaxed);
                }
                self.update_slot(at, &drive, finding.unwrap_or_else(|it| Err(it.to_string())));
            }
        }
    }

    fn update_slot(&self, at: usize, drive: &Arc<Drive>, finding: Finding) {
        let path = text::path(drive.path());
        let held = self.slots.read()[at].holds.clone();
        match (held, finding) {
            (Ok(id), Ok(label)) if label.disk == id => self.retry_if_faulted(at),
            (Ok(id), other) => {
                let reason = other
                    .err()
                    .unwrap_or_else(|| "another disk is there".to_owned());
                log::warn!("disk {id} has left {path}: {reason}");
                self.remember_errors(id, drive.errors());
                self.slots.write()[at].holds = Err(reason);
            }
            (Err(_), finding) => {
                let finding = finding.and_then(|label| self.admit(drive, label));
                let slot = Slot::new(drive.clone(), finding, &self.state());
                let holds = slot.holds.clone();
                self.slots.write()[at] = slot;
                if let Ok(id) = holds {
                    self.remember_errors(id, ErrorCounts::default());
                    log::info!("disk {id} is back at {path}");
                    self.returns.fetch_add(1, Ordering::Release);
                }
            }
        }
    }

    fn admit(&self, drive: &Arc<Drive>, label: Label) -> Finding {
        if let Some(reason) = election::objection(&label, &self.state()) {
            return Err(reason);
        }
        if let Some(original) = self.drive(label.disk) {
            let original = text::path(original.path());
            return Err(format!(
                "it is a clone of disk {} at {original}",
                label.disk
            ));
        }
        let deadline = self.host.uptime() + PROBE_PATIENCE;
        let locked = lock(drive)
            .wait_while(|_| self.host.uptime() < deadline)
            .ok_or("it is slow to answer")?;
        locked.map_err(|error| format!("it cannot be locked: {error}"))?;
        let mut progress = self
            .epochs
            .try_lock_for(PROBE_PATIENCE)
            .ok_or("it is about to rejoin")?;
        progress.reserved = progress.reserved.max(label.reserved);
        Ok(label)
    }

    fn retry_if_faulted(&self, at: usize) {
        let now = self.host.uptime();
        let slot = &mut self.slots.write()[at];
        if !slot.drive.is_faulted() {
            return;
        }
        let pause = FIRST_RETRY * (1 << slot.retries.min(MAX_RETRY_DOUBLINGS));
        if now >= *slot.retry_at.get_or_insert(now + pause) && slot.drive.is_idle() {
            // Its label may have come from a cache. Only a durable write shows that it works.
            let returns = self.returns.clone();
            slot.drive.submit(Lane::Write, move |disk, drive| {
                disk.put(TRIAL, &[0; 4096])
                    .and_then(|()| disk.delete(TRIAL))?;
                log::info!("disk {} works again", text::path(drive.path()));
                drive.clear_fault();
                returns.fetch_add(1, Ordering::Release);
                Ok(())
            });
            (slot.retries, slot.retry_at) = (slot.retries + 1, None);
        }
    }

    /// Reads every online disk's label from the medium. Returns how many are damaged, and
    /// whether any is behind, as that of a disk which has just returned is.
    pub(crate) fn check_labels(&self) -> (u64, bool) {
        let _writing = self.epochs.lock();
        let (state, online) = (self.state(), self.online());
        let reads = super::on_each(online.values(), |disk, _| disk.get(LABEL, 4 << 20));
        let (mut damaged, mut any_behind) = (0, false);
        for (drive, read) in online.values().zip(reads) {
            let bytes = read.unwrap_or_default();
            match Label::from_bytes(&bytes)
                .ok()
                .filter(|label| label.to_bytes() == bytes)
            {
                Some(label) => any_behind |= label.state.epoch != state.epoch,
                None => {
                    drive.count(|errors| errors.checksum_errors += 1);
                    damaged += 1;
                }
            }
        }
        (damaged, any_behind)
    }

    /// Fails unless each path is an unused directory, apart from the others and from our disks.
    pub(crate) fn check_unused(&self, paths: &[PathBuf]) -> Result<()> {
        let state = self.state();
        let mut all: Vec<PathBuf> = self
            .attendance()
            .into_iter()
            .filter_map(|disk| (disk.state != DiskState::Missing).then_some(disk.path))
            .collect();
        if let Some(path) = paths.iter().find(|path| all.contains(path)) {
            fail!(
                "{} is already a disk of this pool; give an empty directory",
                text::path(path)
            );
        }
        all.extend_from_slice(paths);
        super::paths::check_apart(&all)?;
        // A disk that was removed, or whose adoption was cut short, says itself that it is no member.
        let is_stray = |label: &Label| {
            label.pool == self.id
                && label
                    .state
                    .member(label.disk)
                    .or(state.member(label.disk))
                    .is_none()
        };
        paths
            .iter()
            .try_for_each(|path| create::check_unused(&self.new_drive(path), is_stray))
    }

    /// What a directory that passed [`Pool::check_unused`] has free, though it may not exist yet.
    pub(crate) fn measure_unused(&self, path: &Path) -> Result<Space> {
        let measure = |path: &Path| {
            self.new_drive(path)
                .submit(Lane::Metadata, |disk, _| disk.space())
                .wait()
        };
        let space = measure(path).or_else(|error| path.parent().map_or(Err(error), measure));
        space.context(|| format!("cannot use {}", text::path(path)))
    }

    /// Labels and locks a directory that passed [`Pool::check_unused`]. It is a member once a
    /// published state lists it.
    pub(crate) fn adopt(&self, path: &Path, domain: Option<String>) -> Result<Member> {
        let _probing = self.probing.lock();
        let state = self.state();
        let member = create::new_member(path, domain, &state.members);
        let label = self.label_for(member.id, &state, &self.epochs.lock());
        let drive = self.new_drive(path);
        create::claim(&drive, &label)?;
        lock(&drive)
            .wait()
            .context(|| format!("cannot lock {}", text::path(path)))?;
        let mut slots = self.slots.write();
        slots.retain(|slot| slot.drive.path() != path);
        slots.push(Slot::new(drive, Ok(label), &state));
        Ok(member)
    }

    /// Stops looking at a path that holds no member.
    pub(crate) fn forget_path(&self, path: &Path) {
        let _probing = self.probing.lock();
        self.slots
            .write()
            .retain(|slot| slot.holds.is_ok() || slot.drive.path() != path);
    }

    /// Lets go of the disks that were members of `previous` and are so no longer.
    pub(super) fn release_former_members(&self, previous: &State) {
        let state = self.state();
        let is_live = |state: &State, id: DiskId| state.member(id).is_some();
        for slot in self.slots.write().iter_mut() {
            if let Ok(id) = slot.holds
                && is_live(previous, id)
                && !is_live(&state, id)
            {
                slot.holds = Err(format!("disk {id} is not a member of the pool any more"));
                slot.drive = self.new_drive(slot.drive.path());
            }
        }
    }

    fn new_drive(&self, path: &Path) -> Arc<Drive> {
        Drive::new(&self.host, path, self.settings.disk_timeout)
    }
}
