//! What a pool's disks are like. It is found out once, from the first labels that are written.

use std::collections::BTreeSet;

use super::Pool;
use crate::disk::Space;

/// Large shards need a wider margin, which a disk must have to spare.
const ROOM_FOR_LARGE_SHARDS: u64 = 1 << 30;

#[derive(Clone, Copy, Default)]
pub(crate) struct Medium {
    /// Seeks and syncs are dear.
    pub spins: bool,
    pub has_large_shards: bool,
}

impl Medium {
    pub(super) fn of(pool: &Pool) -> Medium {
        let drives = pool.online();
        let spaces: Vec<Space> = drives.values().map(|drive| drive.space().0).collect();
        // Disks that share a drive, or are behind a network, may be slow for other reasons.
        let local: BTreeSet<u64> = spaces
            .iter()
            .filter(|it| !it.is_remote && !it.is_networked)
            .map(|it| it.device)
            .collect();
        let slow = drives
            .values()
            .filter(|drive| drive.seems_to_spin())
            .count();
        let spins = pool
            .settings
            .spinning_disks
            .unwrap_or(local.len() == drives.len() && 2 * slow >= drives.len());
        Medium {
            spins,
            has_large_shards: spins
                && spaces
                    .iter()
                    .all(|it| it.free_bytes >= ROOM_FOR_LARGE_SHARDS),
        }
    }
}
