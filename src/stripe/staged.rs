//! Restored shards that are written and not yet durable, so that many can share one sync.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::disk::{Drive, Lane, Pending, Unsynced, is_full};
use crate::pool::DiskId;

pub(crate) struct Staged {
    pub shard: usize,
    pub disk: DiskId,
    /// Only this can sync it, even if its disk has left and returned since.
    pub(super) drive: Arc<Drive>,
    pub(super) file: Option<Unsynced>,
}

type Batch = (Arc<Drive>, Vec<Unsynced>);

impl Staged {
    /// Makes them durable, on all their disks at once. Returns the disks on which that failed.
    pub(crate) fn sync<'a>(shards: impl Iterator<Item = &'a mut Staged>) -> Vec<DiskId> {
        let mut drives: BTreeMap<(DiskId, *const Drive), Batch> = BTreeMap::new();
        for Staged {
            disk, drive, file, ..
        } in shards
        {
            let (_, files) = drives
                .entry((*disk, Arc::as_ptr(drive)))
                .or_insert_with(|| (drive.clone(), Vec::new()));
            files.extend(file.take());
        }
        let start = |((id, _), (drive, files)): ((DiskId, _), Batch)| {
            let sync = drive.submit(Lane::Write, move |disk, drive| {
                let _turn = drive.turn_to_write();
                disk.sync(files)
                    .inspect_err(|error| note_failure(drive, error))
            });
            (id, sync)
        };
        let syncs: Vec<(DiskId, Pending<()>)> = drives.into_iter().map(start).collect();
        syncs
            .into_iter()
            .filter_map(|(disk, sync)| sync.wait().err().map(|_| disk))
            .collect()
    }
}

/// A disk that fails a write, other than by being full, is faulted.
pub(super) fn note_failure(drive: &Drive, error: &std::io::Error) {
    if !is_full(error) {
        drive.write_failed(error);
    }
}
