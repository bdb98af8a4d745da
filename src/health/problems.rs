//! Puts into sentences what is wrong with a pool.

use std::collections::BTreeMap;

use super::{Assessment, Examiner};
use crate::content::held_by_snapshots;
use crate::disk::s3::Address;
use crate::error::Result;
use crate::fs::Directories;
use crate::meta::Ino;
use crate::pool::{DiskId, DiskState, Pool, Role};
use crate::space::{FULL_SHARD_BYTES, Ledger};
use crate::text::{self, count};

const SHARED_DRIVE: &str = "these share one device, and will be lost together";
const SHARED_ENDPOINT: &str = "these share one endpoint, and will be out of reach together";
const NO_FENCE: &str =
    "these have no conditional writes, so they hold shards but have no say in who writes";

/// A pool is nearly full with less than this share of its size free.
const NEARLY_FULL_SHARE: u64 = 20;

impl Examiner {
    /// What the disks and the stripes lack.
    pub(super) fn losses_in_words(&self, found: &Assessment) -> Result<Vec<String>> {
        let mut problems: Vec<String> = found
            .metadata_loss
            .iter()
            .map(|loss| format!("metadata is lost: {loss}"))
            .collect();
        if found.damaged_file_count > 0 {
            problems.push(format!(
                "{} cannot be read in full",
                count(found.damaged_file_count, "file")
            ));
        }
        for disk in self
            .pool
            .attendance()
            .iter()
            .filter(|disk| disk.state != DiskState::Online)
        {
            let (path, state) = (text::path(&disk.path), text::name_of(&disk.state));
            let reason = disk
                .problem
                .as_ref()
                .map_or(String::new(), |it| format!(": {it}"));
            problems.push(format!(
                "disk {} is {state} at {path}{reason}",
                disk.member.id
            ));
        }
        let (codec, active) = (
            self.pool.current_codec()?,
            self.pool.state().active().count(),
        );
        if active < codec.shards() {
            problems.push(format!(
                "{} needs {} disks, and the pool has {active}",
                codec.spec(),
                codec.shards()
            ));
        }
        if self.ledger.shards_without_disk()? > codec.tolerance() {
            problems.push(format!(
                "too few disks are there to store new data in {}",
                codec.spec()
            ));
        }
        if found.degraded_stripes > 0 {
            problems.push(format!(
                "a shard is absent or bad in {}",
                count(found.degraded_stripes, "stripe")
            ));
            for drive in self
                .ledger
                .full_disks()
                .into_iter()
                .filter_map(|disk| self.pool.drive(disk))
            {
                problems.push(format!(
                    "{} is too full to take a shard; make room on its drive",
                    text::path(drive.path())
                ));
            }
        }
        Ok(problems)
    }

    /// What else keeps the pool from being healthy.
    pub(super) fn troubles(&self) -> Vec<String> {
        let (failure, waiting) = (self.store.commit_failure(), self.content.waiting());
        let has_failed_index = self.store.index_is_broken();
        let known = self.known.lock();
        let waiting = waiting.map(|(files, reason)| {
            let names: String = known
                .waiting
                .values()
                .map(|name| format!(", such as {name}"))
                .take(1)
                .collect();
            format!(
                "what was written to {}{names} waits in memory: {reason}",
                count(files.len(), "file")
            )
        });
        let if_so = |is_so: bool, text: &str| is_so.then(|| text.to_owned());
        let troubles = [
            failure.map(|reason| format!("changes cannot be committed: {reason}")),
            waiting,
            known.lost_pages.clone(),
            if_so(
                has_failed_index,
                "the index has failed, and is not rebuilt yet; check that its drive is sound and has room",
            ),
            if_so(
                known.notes.has_bad_metadata,
                "a copy of the metadata was found bad; a scrub mends it",
            ),
            if_so(
                self.suspects.has_overflowed(),
                "more damage was met than could be noted; a scrub finds and mends it",
            ),
        ];
        troubles.into_iter().flatten().collect()
    }

    /// What the user should know, though all data is as safe as the code makes it.
    pub(super) fn warnings(&self) -> Vec<String> {
        let (stored, mut warnings) = (self.store.tally().disks, Vec::new());
        for disk in self
            .pool
            .attendance()
            .iter()
            .filter(|disk| disk.member.role == Role::Leaving)
        {
            if let Some(bytes) = stored.get(&disk.member.id) {
                let (path, bytes) = (text::path(&disk.path), text::size(*bytes));
                warnings.push(format!(
                    "{path} is leaving the pool, which still needs {bytes} of it; `regenfs rebuild` moves that where there is room"
                ));
            }
        }
        if self.notes().scrub_missed_disk {
            warnings.push("the last scrub missed a disk, and so does not count as done".to_owned());
        }
        warnings.extend(self.known.lock().hidden_files.clone());
        warnings.extend(self.known.lock().missed_snapshot.clone());
        let of_snapshots = self.snapshot_warnings().unwrap_or_default();
        [
            warnings,
            of_snapshots,
            drive_warnings(&self.pool, &self.ledger),
        ]
        .concat()
    }

    fn snapshot_warnings(&self) -> Result<Vec<String>> {
        let (room, held) = (
            self.ledger.capacity(),
            held_by_snapshots(self.store.usage()),
        );
        let is_full =
            room.free_bytes < (room.used_bytes / NEARLY_FULL_SHARE).max(FULL_SHARD_BYTES as u64);
        let directories = Directories::new(self.pool.clone());
        self.store.read(|txn| {
            let (catalog, name) = (txn.catalog(), directories.snapshot_dir());
            let salvaged = catalog.within(..).take_while(|(_, it)| it.is_salvaged).last();
            let is_hidden = catalog.count() > 0 && directories.find(txn, Ino::ROOT, name)?.is_some();
            // Deleted ones give up their room by themselves.
            let held = held.as_ref().filter(|_| is_full && catalog.count() > 0);
            let warnings = [
                held.map(|held| format!("the pool is nearly full, and {held}")),
                is_hidden.then(|| format!(
                    "the pool's own /{} hides the snapshots; rename it, or set snapshot_dir in the pool file",
                    text::plain(name)
                )),
                salvaged.map(|(_, it)| format!(
                    "metadata was lost after the snapshot {} was taken, so files in it and in older ones may be absent or of another age",
                    text::plain(&it.name)
                )),
                catalog.rollback().map(|_| {
                    "a rollback was cut short, and is finished when the pool next takes writes".to_owned()
                }),
            ];
            Ok(warnings.into_iter().flatten().collect())
        })
    }

    /// Logs each group of disks that was not there at the last call.
    pub(crate) fn warn_of_drives(&self) {
        let now = drive_warnings(&self.pool, &self.ledger);
        let before = std::mem::replace(&mut self.known.lock().drive_warnings, now.clone());
        now.iter()
            .filter(|it| !before.contains(it))
            .for_each(|warning| log::warn!("{warning}"));
    }
}

/// Whether a problem is one that [`drive_warnings`] gives.
pub(crate) fn is_about_drives(problem: &str) -> bool {
    [SHARED_DRIVE, SHARED_ENDPOINT, NO_FENCE]
        .iter()
        .any(|it| problem.starts_with(it))
}

/// A warning for each drive or endpoint that holds several disks, and one for stores that cannot fence.
pub(crate) fn drive_warnings(pool: &Pool, ledger: &Ledger) -> Vec<String> {
    let describe = |what: &str, mut names: Vec<String>| {
        names.sort_unstable();
        format!("{what}: {}", names.join(", "))
    };
    let path = |disk: &DiskId| pool.drive(*disk).map(|drive| text::path(drive.path()));
    let drives = ledger.shared_drives().into_iter();
    let mut warnings: Vec<String> = drives
        .map(|disks| describe(SHARED_DRIVE, disks.iter().filter_map(path).collect()))
        .collect();
    let (mut endpoints, mut unfenced) = (BTreeMap::<_, Vec<String>>::new(), Vec::new());
    for disk in pool
        .attendance()
        .iter()
        .filter(|it| it.member.role == Role::Active)
    {
        if let Some(address) = Address::of(&disk.path) {
            endpoints
                .entry(address.server())
                .or_default()
                .push(address.short());
            unfenced.extend((!disk.member.votes()).then(|| address.short()));
        }
    }
    endpoints.retain(|_, names| names.len() > 1);
    warnings.extend(
        endpoints
            .into_values()
            .map(|it| describe(SHARED_ENDPOINT, it)),
    );
    warnings.extend((!unfenced.is_empty()).then(|| describe(NO_FENCE, unfenced)));
    warnings
}
