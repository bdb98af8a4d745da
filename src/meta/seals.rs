//! A hash of each page of the index, kept in memory, against which a page is checked whenever it
//! comes from sled. They are made only from pages that are known to be true.
//!
//! At a stop they are saved, with the log's position. While the log is still there, the next start
//! needs no comparison: a page that sled has lost, damaged or rolled back fails its check.

use std::path::Path;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::changes::Stored;
use crate::disk::envelope::Envelope;
use crate::pool::Position;

const FILE: &str = "seals";
const ENVELOPE: Envelope = Envelope {
    magic: b"regenSLS",
    salt: 0,
};

/// Covers the keys that the page answers for as well, so that no page passes for one that is gone.
pub(super) fn seal(first: &[u8], last: &[u8], records: &[u8]) -> u64 {
    [first, last, records]
        .into_iter()
        .fold(0, XxHash3_64::oneshot_with_seed)
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedSeals {
    pub position: Position,
    pub seals: FxHashSet<u64>,
    /// The records that are in no page.
    pub resident: Stored,
}

impl SavedSeals {
    pub(super) fn load(folder: &Path, position: Position) -> Option<SavedSeals> {
        let (saved, _): (SavedSeals, usize) = ENVELOPE
            .open(&std::fs::read(folder.join(FILE)).ok()?)
            .ok()?;
        (saved.position == position).then_some(saved)
    }

    /// If that fails, or a power cut tears it, the next start compares everything.
    pub(super) fn save(&self, folder: &Path) {
        let _ = std::fs::write(folder.join(FILE), ENVELOPE.seal(self));
    }
}
