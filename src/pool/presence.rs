//! Follows disks as they leave and return. Nothing is kept open of one that has left, so that its
//! drive can be unmounted.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::election::{self, Finding};
use super::label::{DiskId, Label, Member, PoolId, State};
use super::slot::{Slot, Standing, is_worth_a_request};
use super::{Pool, names_disk, offline};
use crate::disk::{Disk, Drive, ErrorCounts, LABEL, Lane, MAX_LABEL_BYTES, Pending, TRIAL};
use crate::text;

/// A faulted disk gets another chance after this long, and after twice as long each next time.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const MAX_RETRY_DOUBLINGS: u32 = 10;
/// A probe does not wait for a slow disk: the next one will look again.
const PROBE_PATIENCE: Duration = Duration::from_millis(500);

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
    /// It is missing because the user said so.
    pub is_offline: bool,
    pub errors: ErrorCounts,
    pub problem: Option<String>,
}

/// Reads the label, and measures the disk. That takes requests in a store, which must be fit to join for it.
fn look(drive: &Arc<Drive>, pool: PoolId, state: Arc<State>) -> Pending<Vec<u8>> {
    drive.submit(Lane::Read, move |disk, drive| {
        drive.bucket().inspect(|bucket| bucket.tidy());
        let label = disk.label()?;
        let is_fit = |it: Label| it.pool == pool && election::objection(&it, &state).is_none();
        if drive.bucket().is_none() || Label::from_bytes(&label).is_ok_and(is_fit) {
            let _ = drive.measure(disk);
        }
        Ok(label)
    })
}

/// Takes a drive into use, for a member if it is one.
pub(super) fn lock(drive: &Arc<Drive>, member: Option<&Member>) -> Pending<()> {
    if let Some((bucket, terms)) = drive.bucket().zip(member.and_then(|it| it.store)) {
        bucket.recall(terms);
    }
    drive.submit(Lane::Metadata, |disk, drive| {
        disk.lock()
            .and_then(|()| drive.measure(disk))
            .map(|()| drive.start_threads())
    })
}

impl Pool {
    pub(crate) fn attendance(&self) -> Vec<Attendance> {
        let refusals = self.refusals();
        let describe = |member: &Member| {
            let (last_path, is_offline) =
                (PathBuf::from(&member.last_path), self.is_offline(member.id));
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
                    let refusal = refusals
                        .iter()
                        .find(|(path, _)| names_disk(path, &last_path));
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
                is_offline,
                errors,
                problem: is_offline.then(|| offline::REASON.to_owned()).or(problem),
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

    /// Has the next probe look at every missing disk's path, however the last look went.
    pub(crate) fn end_rests(&self) {
        self.slots
            .write()
            .iter_mut()
            .for_each(|slot| slot.rests_until = Duration::ZERO);
    }

    /// Looks at the paths that `is_wanted` picks. Lets go of disks that have left, and takes back
    /// those that have returned.
    pub(crate) fn probe(&self, is_wanted: impl Fn(&Drive, Standing) -> bool) {
        let Some(_probing) = self.probing.try_lock_for(PROBE_PATIENCE) else {
            return;
        };
        self.close_unused_drives();
        let (started, state, mut reads) = (self.host.uptime(), self.state(), Vec::new());
        for (at, slot) in self.slots.write().iter_mut().enumerate() {
            let read = slot.slow_look.take();
            reads.extend(read.map(|read| (at, slot.drive.clone(), read, Duration::ZERO)));
        }
        for (at, slot) in self.slots.read().iter().enumerate() {
            let standing = slot.standing(started);
            // A late write must not land after the disk has rejoined.
            if is_wanted(&slot.drive, standing)
                && reads.iter().all(|read| read.0 != at)
                && (standing == Standing::Online || slot.drive.is_idle())
            {
                let read = look(&slot.drive, self.id, state.clone());
                reads.push((at, slot.drive.clone(), read, PROBE_PATIENCE));
            }
        }
        for (at, drive, look, patience) in reads {
            if let Some(read) = look.wait_while(|_| self.host.uptime() < started + patience) {
                let failure = read.as_ref().err().map(std::io::Error::kind);
                let finding = election::interpret(drive.path(), self.id, read);
                // Only a later release on another host can have relabelled a disk that we hold.
                if finding.is_err() && self.slots.read()[at].holds.is_ok() {
                    self.is_superseded.store(true, Ordering::Relaxed);
                }
                self.update_slot(at, &drive, finding.unwrap_or_else(|it| Err(it.to_string())));
                self.slots.write()[at].note_look(started, failure);
            } else if drive.bucket().is_some() {
                self.slots.write()[at].slow_look = Some(look);
            }
        }
        self.close_unused_drives();
    }

    /// Looks at all disks, and makes no request of a store that seems well, or that rests.
    pub(crate) fn glance(&self) {
        let knock = |drive: &Arc<Drive>| {
            drive.submit(Lane::Read, |_, drive| {
                drive.bucket().inspect(|bucket| bucket.knock());
                Ok(())
            })
        };
        let knocks: Vec<Pending<()>> = self.online_stores().values().map(knock).collect();
        let deadline = self.host.uptime() + PROBE_PATIENCE;
        for knock in knocks {
            knock.wait_while(|_| self.host.uptime() < deadline);
        }
        self.probe(|drive, standing| is_worth_a_request(drive, standing).unwrap_or(true));
    }

    /// A new drive has nothing open, and no lock, until its first call.
    pub(super) fn close_unused_drives(&self) {
        for slot in self.slots.write().iter_mut() {
            if slot.holds.is_err() && slot.drive.is_idle() && slot.slow_look.is_none() {
                slot.drive = self.new_drive(slot.drive.path());
            }
        }
    }

    /// The caller holds `probing`.
    pub(super) fn let_go(&self, id: DiskId, reason: String) {
        let Some(drive) = self.drive(id) else { return };
        self.remember_errors(id, drive.errors());
        if let Some(slot) = self.slots.write().iter_mut().find(|it| it.holds == Ok(id)) {
            (slot.holds, slot.was_remote) = (Err(reason), drive.space().0.is_remote);
            slot.slow_look = None;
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
                self.let_go(id, reason);
            }
            (Err(old_reason), finding) => {
                let is_later = finding
                    .as_ref()
                    .is_ok_and(|it| it.settled.number > self.state().epoch.number);
                let finding = finding.and_then(|label| self.admit(drive, label));
                let new = Slot::new(drive.clone(), finding, &self.state());
                let holds = new.holds.clone();
                let mut slots = self.slots.write();
                slots[at] = Slot {
                    failing_since: slots[at].failing_since,
                    was_remote: slots[at].was_remote,
                    ..new
                };
                drop(slots);
                match holds {
                    Ok(id) => {
                        self.remember_errors(id, ErrorCounts::default());
                        log::info!("disk {id} is back at {path}");
                        self.returns.fetch_add(1, Ordering::Release);
                    }
                    Err(reason) if is_later && reason != old_reason => {
                        self.has_met_later_state.store(true, Ordering::Relaxed)
                    }
                    Err(_) => {}
                }
            }
        }
    }

    fn admit(&self, drive: &Arc<Drive>, label: Label) -> Finding {
        if let Some(reason) = election::objection(&label, &self.state()) {
            return Err(reason);
        }
        if self.is_offline(label.disk) {
            return Err(offline::REASON.to_owned());
        }
        if let Some(original) = self.drive(label.disk) {
            let original = text::path(original.path());
            return Err(format!(
                "it is a clone of disk {} at {original}",
                label.disk
            ));
        }
        let deadline = self.host.uptime() + PROBE_PATIENCE;
        let locked = lock(drive, self.state().member(label.disk))
            .wait_while(|_| self.host.uptime() < deadline)
            .ok_or("it is slow to answer")?;
        locked.map_err(|error| format!("it cannot be locked: {error}"))?;
        let mut progress = self
            .epochs
            .try_lock_for(PROBE_PATIENCE)
            .ok_or("it is about to rejoin")?;
        progress.reserved = progress.reserved.max(label.reserved);
        drive
            .bucket()
            .inspect(|it| self.tenure(progress.reserved).guard(it));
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
                    .and_then(|()| disk.delete(TRIAL))
                    // This empties that cache, so the next probe finds out if the drive is gone.
                    .inspect_err(|_| drop(disk.read(LABEL, 0, &mut [0])))?;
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
        let reads = super::on_each(online.values(), |disk, _| disk.get(LABEL, MAX_LABEL_BYTES));
        let (mut damaged, mut any_behind) = (0, false);
        for (drive, read) in online.values().zip(reads) {
            let bytes = read.unwrap_or_default();
            match Label::from_bytes(&bytes)
                .ok()
                .filter(|label| label.to_bytes() == bytes)
            {
                Some(label) => any_behind |= label.state.epoch != state.epoch,
                None if drive.is_cut_off() => {}
                None => {
                    drive.count(|errors| errors.checksum_errors += 1);
                    damaged += 1;
                }
            }
        }
        (damaged, any_behind)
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
                (slot.drive, slot.slow_look) = (self.new_drive(slot.drive.path()), None);
            }
        }
    }

    pub(super) fn new_drive(&self, path: &Path) -> Arc<Drive> {
        Drive::new(&self.host, path, self.settings.disk_timeout)
    }
}
