//! Disks that the user has taken offline. To the pool they are missing, and nothing on the disks
//! says more: they are listed in a file beside the index.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::file::write_durably;
use super::{DiskId, LOCK_PATIENCE, Pool, PoolFile, RETRY_PAUSE};
use crate::error::{Result, fail};
use crate::text;

pub(super) const REASON: &str = "it was taken offline; `regenfs disk online` takes it back";

pub(super) struct Offline {
    path: PathBuf,
    pub disks: BTreeSet<DiskId>,
}

impl Offline {
    pub(super) fn load(file: &PoolFile) -> Offline {
        let path = file.state_folder().join("offline");
        let list = std::fs::read_to_string(&path).unwrap_or_default();
        let disks = list
            .lines()
            .filter_map(|id| u32::from_str_radix(id, 16).ok())
            .map(DiskId)
            .collect();
        Offline { path, disks }
    }
}

impl Pool {
    pub(crate) fn is_offline(&self, id: DiskId) -> bool {
        self.offline.lock().disks.contains(&id)
    }

    /// Call it from one thread at a time.
    fn set_offline(&self, id: DiskId, is_offline: bool) -> Result<()> {
        if self.is_offline(id) == is_offline {
            return Ok(());
        }
        let (state, offline) = (self.state(), self.offline.lock());
        let (path, mut disks) = (offline.path.clone(), offline.disks.clone());
        drop(offline);
        disks.retain(|it| *it != id && state.member(*it).is_some());
        disks.extend(is_offline.then_some(id));
        write_durably(
            &path,
            &disks.iter().map(|id| format!("{id}\n")).collect::<String>(),
        )?;
        self.offline.lock().disks = disks;
        Ok(())
    }

    /// Returns once nothing of the disk is open any more.
    pub(crate) fn take_offline(&self, id: DiskId) -> Result<()> {
        let probing = self.probing.lock();
        self.set_offline(id, true)?;
        let Some(drive) = self.drive(id) else {
            return Ok(());
        };
        self.let_go(id, REASON.to_owned());
        drop(probing);
        log::info!("disk {id} is offline");
        let deadline = self.uptime() + self.settings.disk_timeout + 3 * LOCK_PATIENCE;
        while Arc::strong_count(&drive) > 1 {
            if drive.is_hung() || self.uptime() > deadline {
                fail!(
                    "disk {id} is offline, but a call to it hangs, so {} cannot be unmounted until that is over",
                    text::path(drive.path())
                );
            }
            self.sleep(RETRY_PAUSE);
            self.probe(|_, _| false);
        }
        Ok(())
    }

    /// Fails if the disk is not found. It is no longer offline then, and rejoins when it is there.
    pub(crate) fn take_back(&self, id: DiskId) -> Result<()> {
        self.set_offline(id, false)?;
        self.end_rests();
        let started = self.uptime();
        while self.drive(id).is_none() {
            // A drive that is asleep takes a while.
            let is_waking = self
                .slots
                .read()
                .iter()
                .any(|it| it.holds.is_err() && !it.drive.is_idle());
            let patience = if is_waking {
                self.settings.disk_timeout
            } else {
                LOCK_PATIENCE
            };
            if self.uptime() > started + patience {
                let found = self.attendance().into_iter().find(|it| it.member.id == id);
                let reason = found
                    .and_then(|it| Some(format!(" at {}: {}", text::path(&it.path), it.problem?)));
                fail!(
                    "disk {id} rejoins by itself once it is there, but is not found{}",
                    reason.unwrap_or_default()
                );
            }
            self.sleep(RETRY_PAUSE);
            self.probe(|_, _| true);
        }
        Ok(())
    }
}
