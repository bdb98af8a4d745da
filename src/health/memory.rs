//! What is known of a pool's health and is not on its disks, or not yet. It is kept beside the
//! index, so that it outlasts a kill, and a command that may change nothing. Like the index, it is
//! no part of the format.

use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::disk::ErrorCounts;
use crate::pool::DiskId;
use crate::stripe::SuspectList;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notes {
    /// Some copy of the metadata was found bad, and has not been mended.
    pub has_bad_metadata: bool,
    /// When a scrub last ended without having checked everything.
    pub scrub_given_up: Option<SystemTime>,
    /// That was because a disk was away, and not because it was cancelled.
    pub scrub_missed_disk: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Memory {
    pub notes: Notes,
    pub errors: Vec<(DiskId, ErrorCounts)>,
    pub suspects: SuspectList,
}

impl Memory {
    pub(super) fn load(path: &Path) -> Memory {
        serde_json::from_slice(&std::fs::read(path).unwrap_or_default()).unwrap_or_default()
    }

    pub(super) fn save(&self, path: &Path) -> std::io::Result<()> {
        let new = path.with_added_extension("new");
        let file = std::fs::File::create(&new)?;
        std::io::Write::write_all(&mut &file, &serde_json::to_vec(self)?)?;
        file.sync_data().and_then(|()| std::fs::rename(new, path))?;
        std::fs::File::open(path.with_file_name("."))?.sync_all()
    }
}
