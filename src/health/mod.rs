//! The one verdict on a pool, which `status`, exit codes, metrics and events all show. It comes from
//! what is known, and waits for no disk.
//!
//! What was found wrong stays known until it is mended.

mod losses;
mod memory;
mod problems;

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::content::Content;
use crate::disk::ErrorCounts;
use crate::error::Result;
use crate::fs::{LostRanges, Tree};
use crate::meta::{Ino, LOST_STRIPE, Store};
use crate::pool::{DiskId, Pool};
use crate::space::{Layout, Ledger};
use crate::stripe::{Encoding, Suspects};
use crate::text;
use losses::Losses;
use memory::Memory;
pub(crate) use memory::Notes;
pub(crate) use problems::{drive_warnings, is_about_drives};

/// So many of the files that wait for room are named.
const MAX_NAMED_FILES: usize = 10;
/// The list of damaged files stops here. Their count does too, but only for those in snapshots.
const MAX_LISTED_FILES: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Healthy,
    /// Some redundancy is gone or some change cannot be made durable, and nothing is lost.
    Degraded,
    Damaged,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Assessment {
    pub health: Health,
    /// That of the weakest code in use.
    pub tolerance: usize,
    /// How many more disks may be lost, whichever they are.
    pub tolerance_left: usize,
    /// How many whole domains a healthy pool may lose.
    pub domain_tolerance: usize,
    pub degraded_stripes: u64,
    pub damaged_files: Vec<String>,
    pub damaged_file_count: u64,
    /// What metadata is lost, if any is.
    pub metadata_loss: Option<String>,
    /// All that is wrong, and what deserves a warning though the pool is healthy, in sentences.
    #[serde(default)]
    pub problems: Vec<String>,
}

impl Assessment {
    /// Adds a problem that only a command can see.
    pub(crate) fn add_trouble(&mut self, trouble: String) {
        self.health = self.health.max(Health::Degraded);
        self.problems.insert(0, trouble);
    }
}

/// What the verdict depends on. Reaching that may take a scan, which is worth it only if this changes.
#[derive(PartialEq)]
pub(crate) struct Symptoms {
    absent: Vec<(DiskId, bool)>,
    counts: [u64; 5],
    /// Deleting the files and snapshots that are hit changes health too.
    holdings: Option<(u64, u64, usize)>,
    troubles: Vec<String>,
    has_lost_metadata: bool,
}

#[derive(Default)]
struct Known {
    notes: Notes,
    /// Says which file lacks pages that the kernel had.
    lost_pages: Option<String>,
    /// Says that the mount point was not empty.
    hidden_files: Option<String>,
    /// Says why the last scheduled snapshot was not taken.
    missed_snapshot: Option<String>,
    /// The files that wait for room, each with its path or else its number.
    waiting: BTreeMap<Ino, String>,
    /// The warnings that the log has had.
    drive_warnings: Vec<String>,
    /// The notes, the errors and the suspects' version as they were last saved.
    saved: (Notes, Vec<(DiskId, ErrorCounts)>, u64),
}

pub(crate) struct Examiner {
    pool: Arc<Pool>,
    ledger: Arc<Ledger>,
    suspects: Arc<Suspects>,
    store: Arc<Store>,
    content: Arc<Content>,
    tree: Arc<Tree>,
    path: PathBuf,
    known: Mutex<Known>,
    /// Held while the file is written, which `status` must not wait for.
    saving: Mutex<()>,
}

impl Examiner {
    /// Recalls what was saved in the pool's state folder.
    pub(crate) fn open(
        pool: Arc<Pool>,
        ledger: Arc<Ledger>,
        suspects: Arc<Suspects>,
        store: Arc<Store>,
        content: Arc<Content>,
        tree: Arc<Tree>,
        folder: &Path,
    ) -> Examiner {
        let path = folder.join("health");
        let memory = Memory::load(&path);
        memory
            .errors
            .iter()
            .for_each(|(disk, counts)| pool.remember_errors(*disk, *counts));
        suspects.restore(memory.suspects);
        let known = Known {
            notes: memory.notes,
            saved: (memory.notes, memory.errors, suspects.version()),
            ..Known::default()
        };
        Examiner {
            pool,
            ledger,
            suspects,
            store,
            content,
            tree,
            path,
            known: Mutex::new(known),
            saving: Mutex::default(),
        }
    }

    /// Writes only if something has changed. Call it often.
    pub(crate) fn save(&self) {
        let _saving = self.saving.lock();
        let errors = self
            .pool
            .attendance()
            .into_iter()
            .map(|disk| (disk.member.id, disk.errors));
        let errors = errors
            .filter(|(_, counts)| *counts != ErrorCounts::default())
            .collect();
        let now = (self.notes(), errors, self.suspects.version());
        if self.known.lock().saved == now {
            return;
        }
        let memory = Memory {
            notes: now.0,
            errors: now.1.clone(),
            suspects: self.suspects.list(),
        };
        match memory.save(&self.path) {
            Ok(()) => self.known.lock().saved = now,
            Err(error) => log::debug!("cannot save {}: {error}", text::path(&self.path)),
        }
    }

    pub(crate) fn notes(&self) -> Notes {
        self.known.lock().notes
    }

    pub(crate) fn note(&self, edit: impl FnOnce(&mut Notes)) {
        edit(&mut self.known.lock().notes);
    }

    pub(crate) fn note_lost_pages(&self, problem: Option<String>) {
        self.known.lock().lost_pages = problem;
    }

    pub(crate) fn note_schedule(&self, problem: Option<String>) {
        self.known.lock().missed_snapshot = problem;
    }

    pub(crate) fn warn_of_hidden_files(&self, point: &Path) {
        let warning = format!(
            "{} was not empty, and the pool hides what is there; a program may have written to it while the pool was not mounted",
            text::path(point)
        );
        log::warn!("{warning}");
        self.known.lock().hidden_files = Some(warning);
    }

    /// Logs each file that has begun to wait for room. It may have to walk the whole tree.
    pub(crate) fn name_waiting_files(&self) -> Result<()> {
        let (mut files, reason) = self.content.waiting().unwrap_or_default();
        files.truncate(MAX_NAMED_FILES);
        let mut known = self.known.lock();
        known.waiting.retain(|ino, _| files.contains(ino));
        files.retain(|ino| !known.waiting.contains_key(ino));
        drop(known);
        if files.is_empty() {
            return Ok(());
        }
        // The log of an encrypted pool has no names.
        let paths = match self.store.access.is_encrypted() {
            true => BTreeMap::new(),
            false => self.tree.paths_of(&files)?,
        };
        for ino in files {
            let name = paths
                .get(&ino)
                .map_or_else(|| format!("inode {}", ino.0), |it| text::plain(it));
            log::error!("what was written to {name} waits in memory: {reason}");
            self.known.lock().waiting.insert(ino, name);
        }
        Ok(())
    }

    pub(crate) fn symptoms(&self, health: Health) -> Symptoms {
        let (pool, tally) = (&self.pool, self.store.tally());
        let absent = tally.disks.keys().filter(|disk| !pool.is_online(**disk));
        Symptoms {
            absent: absent
                .map(|disk| (*disk, pool.is_readable(*disk)))
                .collect(),
            counts: [
                pool.missing() as u64,
                self.store.spare_copies() as u64,
                tally.wounded,
                tally.bad_blocks,
                self.suspects.version(),
            ],
            holdings: (health == Health::Damaged || !self.suspects.stripes().is_empty()).then(
                || {
                    let snapshots = self.store.read(|txn| Ok(txn.catalog().count()));
                    (
                        tally.usage.live_bytes,
                        tally.usage.snapshot_bytes,
                        snapshots.unwrap_or(0),
                    )
                },
            ),
            troubles: self.troubles(),
            has_lost_metadata: self.store.loss().is_some(),
        }
    }

    pub(crate) fn lost_ranges(&self) -> Result<LostRanges> {
        losses::in_data(
            &self.store,
            Losses::known(&self.pool, &self.store, &self.suspects)?.ranges,
        )
    }

    /// The ranges of one stripe's data that cannot be read.
    pub(crate) fn lost_in(&self, encoding: &Encoding) -> Result<Vec<Range<u32>>> {
        let mut losses = Losses::NONE;
        losses.add(&self.pool, &self.suspects, encoding)?;
        let mut lost = losses::in_data(&self.store, losses.ranges)?;
        Ok(lost.remove(&encoding.stripe).unwrap_or_default())
    }

    /// Their paths, and how many there are.
    fn damaged_files(&self, lost: LostRanges) -> Result<(Vec<String>, u64)> {
        let (mut paths, mut count) = (Vec::new(), 0);
        self.tree
            .damaged_files(&losses::in_data(&self.store, lost)?, |path| {
                count += 1;
                if paths.len() >= MAX_LISTED_FILES {
                    return ControlFlow::Break(());
                }
                paths.push(text::plain(path));
                ControlFlow::Continue(())
            })?;
        paths.sort_unstable();
        Ok((paths, count))
    }

    /// What can be said of lost data without the key.
    fn unnamed_damage(&self, lost: &LostRanges) -> Result<Option<String>> {
        let is_any_lost = || {
            Result::<bool>::Ok(
                !lost.is_empty() || self.store.read(|txn| txn.stripe(LOST_STRIPE))?.is_some(),
            )
        };
        let problem = "some data cannot be read; `regenfs check`, which takes the key, names the files that have it";
        Ok((self.store.access.is_locked() && is_any_lost()?).then(|| problem.to_owned()))
    }

    /// `found_lost` adds what a dry run found, which may be more than is remembered.
    pub(crate) fn assess(&self, found_lost: LostRanges) -> Result<Assessment> {
        let (store, pool) = (&self.store, &self.pool);
        let (state, tally, codec) = (pool.state(), store.tally(), pool.current_codec()?);
        let mut tolerance = codec.tolerance();
        let mut domain_tolerance = tolerance / Layout::new(&state, &codec).per_domain;
        for (code, crowding) in tally.codes.keys() {
            let own = pool.codec(code)?.tolerance();
            (tolerance, domain_tolerance) =
                (tolerance.min(own), domain_tolerance.min(own / crowding));
        }
        let missing = pool.missing() + codec.shards().saturating_sub(state.active().count());
        let Losses {
            mut ranges,
            degraded_stripes,
            least_spare,
        } = Losses::known(pool, store, &self.suspects)?;
        let of_data = tolerance
            .min(codec.tolerance().saturating_sub(missing))
            .min(least_spare);
        let bad_copies = usize::from(self.notes().has_bad_metadata);
        let tolerance_left = of_data.min(store.spare_copies().saturating_sub(bad_copies));
        ranges.extend(found_lost);
        let unnamed = self.unnamed_damage(&ranges)?;
        let (damaged_files, damaged_file_count) = match store.access.is_locked() {
            true => (Vec::new(), 0),
            false => self.damaged_files(ranges)?,
        };
        let (metadata_loss, mut troubles) = (store.loss(), self.troubles());
        if store.spare_copies() < of_data {
            troubles.push(
                "the metadata lacks copies, since a disk was away or full when it was written; `regenfs rebuild` makes them once there is room".to_owned(),
            );
        }
        if let Some(domains) = store.crowded_domains().filter(|it| *it <= domain_tolerance) {
            domain_tolerance = domains - 1;
            troubles.push(
                "the metadata is in too few domains, since the others were away or full; \
                 `regenfs rebuild` spreads it once they have room"
                    .to_owned(),
            );
        }
        let health = if damaged_file_count > 0 || metadata_loss.is_some() || unnamed.is_some() {
            Health::Damaged
        } else if degraded_stripes > 0 || missing > 0 || !troubles.is_empty() {
            Health::Degraded
        } else {
            Health::Healthy
        };
        let mut found = Assessment {
            health,
            tolerance,
            tolerance_left,
            domain_tolerance,
            degraded_stripes,
            damaged_files,
            damaged_file_count,
            metadata_loss,
            problems: Vec::new(),
        };
        found.problems = [
            Vec::from_iter(unnamed),
            self.losses_in_words(&found)?,
            troubles,
            self.warnings(),
        ]
        .concat();
        Ok(found)
    }
}
