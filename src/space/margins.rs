//! What each kind of writer must leave free on a drive, so that those who matter more can go on.

use super::Amount;
use crate::pool::{State, features};

/// Large, so that a repair that reads part of a shard reads long runs.
pub(crate) const FULL_SHARD_BYTES: usize = 8 << 20;
/// On spinning disks. A shorter skip between the runs of a repair costs as much as reading it.
pub(crate) const LARGE_SHARD_BYTES: usize = 32 << 20;
/// The journal is folded into the checkpoint before it outgrows this.
pub(crate) const JOURNAL_BYTES: usize = 8 << 20;
/// For a label and a journal beside the old ones, a folder of shards, and the parts of a new run.
const METADATA_FILES: u64 = 24;
/// What stripes of promised data may take beyond the estimate, as the last are short.
const ROUNDING: Amount = Amount {
    bytes: 2 << 20,
    files: 3,
};

/// Deleting a file that a snapshot has adds records. Each drive keeps this share of the pool's
/// data free for those, which is enough to delete everything if files average 1 MiB.
const VERSIONS_SHARE: u64 = 2048;

/// Encryption adds a tag of 16 bytes to each frame of 4 KiB.
pub(super) const TAG_SHARE: u64 = 256;

/// What room is wanted for. Each leaves more free than the one before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// Data that was promised its room.
    Promised,
    /// As `Loan`, but where promises cannot be kept anyway it goes first, to make room for them.
    Rescue,
    /// A copy whose original goes after the next commit.
    Loan,
    /// Shards that a job adds to a disk for good.
    Surplus,
    /// A new promise.
    Acceptance,
}

impl Purpose {
    /// Always includes room for the journal, the run it becomes, and a merged copy of the checkpoint.
    pub(super) fn margin(self, state: &State, shard_bytes: usize, stored_bytes: u64) -> Amount {
        let runs = state.runs.iter().map(|run| Amount {
            bytes: run.bytes,
            files: run.parts.into(),
        });
        let metadata = runs.fold(
            Amount {
                bytes: 2 * JOURNAL_BYTES as u64,
                files: METADATA_FILES,
            },
            Amount::plus,
        );
        let shard_bytes = shard_bytes as u64;
        metadata.plus(match self {
            Purpose::Promised => Amount::default(),
            Purpose::Rescue | Purpose::Loan => ROUNDING,
            // One loan of a full shard, with its checksums, so that a full pool can compact.
            Purpose::Surplus => ROUNDING.plus(Amount {
                bytes: shard_bytes + shard_bytes / 16,
                files: 2,
            }),
            Purpose::Acceptance => Amount {
                bytes: 2 * shard_bytes
                    + u64::from(state.has(features::SNAPSHOTS)) * stored_bytes / VERSIONS_SHARE,
                files: ROUNDING.files + 3,
            },
        })
    }
}
