//! Gathers what `status` shows. It waits for no disk for more than a moment.

use std::collections::BTreeMap;
use std::path::Path;

use super::Service;
use super::protocol::{CodeUse, DiskStatus, Status, StoreStatus, UnusedPath};
use crate::error::{Error, Result};
use crate::fs::LostRanges;
use crate::health::Assessment;
use crate::meta::{keys, rollback};
use crate::pool::{Attendance, DiskId};
use crate::text;

impl Service {
    /// Tells the examiner what only the mount knows.
    pub(super) fn note_lost_pages(&self) {
        let refused = self
            .mount
            .get()
            .and_then(|mount| mount.check_nothing_refused().err());
        self.owners
            .examiner
            .note_lost_pages(refused.map(|error| error.to_string()));
    }

    pub(super) fn assess(&self, found_lost: LostRanges) -> Result<Assessment> {
        self.note_lost_pages();
        let mut assessment = self.owners.examiner.assess(found_lost)?;
        if let Some(stall) = rollback::stall(&self.owners.store) {
            assessment.add_trouble(stall.to_string());
        }
        Ok(assessment)
    }

    pub(super) fn status(&self) -> Result<Status> {
        let (store, pool) = (&self.owners.store, &self.owners.pool);
        if self.mode.is_daemon {
            pool.glance();
        }
        let capacity = self.owners.fs.capacity();
        let (tally, free) = (store.tally(), self.owners.ledger.free_bytes());
        let last_read = store
            .read(|txn| txn.get(&keys::last_read()))?
            .unwrap_or_default();
        let describe_store = |id: DiskId, path: &Path| {
            let (terms, metered) = (pool.terms(id)?, pool.metered(path));
            Some(StoreStatus {
                metered,
                egress: terms.egress.per_gigabyte(),
                cost: terms.egress.of(metered.bytes_fetched),
                fences: terms.fences,
                last_read: last_read
                    .iter()
                    .find(|it| it.0 == id)
                    .map(|it| it.1.seconds),
            })
        };
        let describe = |Attendance {
                            member,
                            path,
                            state,
                            is_offline,
                            errors,
                            problem,
                        }: Attendance| DiskStatus {
            id: member.id.to_string(),
            path: text::path(&path),
            domain: member
                .domain
                .map_or(member.id.to_string(), |name| text::plain(name.as_bytes())),
            state,
            offline: is_offline,
            role: format!("{:?}", member.role).to_lowercase(),
            problem,
            stored_bytes: tally.disks.get(&member.id).copied().unwrap_or(0),
            free_bytes: free.get(&member.id).copied(),
            errors,
            store: describe_store(member.id, &path),
        };
        let disks: Vec<DiskStatus> = pool.attendance().into_iter().map(describe).collect();
        let refusals = pool
            .refusals()
            .into_iter()
            .map(|(path, problem)| UnusedPath {
                path: text::path(&path),
                problem,
            });
        let is_explained = |unused: &UnusedPath| {
            disks.iter().any(|disk| {
                disk.path == unused.path && disk.problem.as_ref() == Some(&unused.problem)
            })
        };
        let mut codes: BTreeMap<String, u64> = BTreeMap::new();
        for ((code, _), bytes) in &tally.codes {
            *codes.entry(code.clone()).or_default() += bytes;
        }
        let mount = self.mount.get();
        let writable = match mount {
            None if store.loss().is_none() => pool.check_writable(),
            Some(mount) if mount.is_read_only() => {
                store.check_writable().and(Err(Error::ReadOnly(
                    "it is mounted so; use `mount -o remount,rw`, or mount it again".to_owned(),
                )))
            }
            _ => store.check_writable(),
        };
        let mut assessment = self.assess(LostRanges::new())?;
        let stall = rollback::stall(store);
        if stall.is_none() && mount.is_some() && self.should_begin() && pool.missing() == 0 {
            assessment.add_trouble(
                "the pool has not begun to take writes; if its drives are full, make room on them"
                    .to_owned(),
            );
        }
        if !self.mode.is_daemon
            && let Some(point) = super::mount_record::dead_mount(&self.file)
        {
            assessment.add_trouble(format!(
                "the daemon has died, and every call to {} fails; mount the pool again, or clear that with `regenfs unmount`",
                text::path(&point)
            ));
        }
        Ok(Status {
            name: text::plain(self.file.name().as_bytes()),
            id: pool.id.to_string(),
            assessment,
            mounted: mount.is_some_and(|mount| !mount.attachment.is_gone()),
            mountpoint: mount
                .and_then(|mount| mount.attachment.place())
                .map(|point| text::path(&point)),
            pid: mount.map(|_| std::process::id()),
            read_only: writable.err().or(stall).map(|error| error.to_string()),
            code: pool.state().code.clone(),
            codes: codes
                .into_iter()
                .map(|(code, bytes)| CodeUse { code, bytes })
                .collect(),
            features: pool.state().features.iter().cloned().collect(),
            compression: pool.state().compression.to_string(),
            compression_ratio: match tally.usage.live_bytes {
                stored if stored > 0 && tally.compressed > 0 => {
                    (100.0 * tally.uncompressed_bytes as f64 / stored as f64).round() / 100.0
                }
                _ => 1.0,
            },
            encrypted: store.access.is_encrypted(),
            usable_bytes: capacity.used_bytes + capacity.free_bytes,
            used_bytes: capacity.used_bytes,
            dead_bytes: tally.usage.dead_bytes,
            snapshot_count: store
                .read(|txn| Ok((!txn.access().is_locked()).then(|| txn.catalog().count())))?,
            snapshot_bytes: tally.usage.snapshot_bytes,
            last_scrub: store
                .read(|txn| txn.get(&keys::last_scrub()))?
                .map(|time| time.seconds),
            jobs: self.jobs.list(),
            helpers: self
                .owners
                .helpers
                .all()
                .iter()
                .map(|helper| helper.status())
                .collect(),
            unused_paths: refusals.filter(|unused| !is_explained(unused)).collect(),
            disks,
        })
    }
}
