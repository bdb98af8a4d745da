//! How much of a stripe's room its live bytes take.
//!
//! A stripe's record counts live bytes as they were written. In a compressed stripe that says little
//! of their room: if a quarter is noise and the rest zeros, punching out the zeros frees nothing,
//! and deleting the noise nearly all. So such a stripe is *weighed* when its holders have changed.
//! Until then its last weight gives an estimate, and `df` counts only on what is free whichever
//! bytes have died.

use serde::{Deserialize, Serialize};

use super::margins::TAG_SHARE;

/// A stripe is not rewritten for less than this share of it, even in a full pool.
pub(crate) const LEAST_DEAD_SHARE: u64 = 200;

/// Some of a stripe's data, and the room that it takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Portion {
    pub data_bytes: u32,
    pub stored_bytes: u32,
}

impl Portion {
    /// The room of so much data like this, if this is any. Rounded up, so that parts add up to the whole.
    pub(crate) fn room_of(self, data_bytes: u64) -> Option<u64> {
        let scaled = data_bytes * u64::from(self.stored_bytes);
        (self.data_bytes > 0).then(|| scaled.div_ceil(self.data_bytes.into()))
    }
}

/// What weighing a compressed stripe found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Weight {
    pub files: Portion,
    /// What only snapshots have.
    pub snapshots: Portion,
}

/// A stripe's room, in bytes before parity.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Footprint {
    pub used_bytes: u64,
    /// The part of `used_bytes` that no file has.
    pub snapshot_bytes: u64,
    pub dead_bytes: u64,
    /// The part of `dead_bytes` that weighing may find to be in use.
    pub doubtful_bytes: u64,
    /// Whether weighing could change the figures by enough to matter.
    pub is_stale: bool,
}

impl Weight {
    /// The footprint of a stripe of `whole` size, of whose data files now have so much, and only
    /// snapshots so much more.
    pub(crate) fn footprint(self, whole: Portion, of_files: u64, of_snapshots: u64) -> Footprint {
        let held = (of_files + of_snapshots).min(whole.data_bytes.into());
        let sum = |field: fn(Portion) -> u32, it: Weight| {
            u64::from(field(it.files)) + u64::from(field(it.snapshots))
        };
        // Dead bytes come back to life only where a crash undoes a deletion.
        let known = match sum(|it| it.data_bytes, self) {
            weighed if weighed >= held && weighed > 0 => self,
            _ => Weight {
                files: whole,
                ..Weight::default()
            },
        };
        let Weight { files, snapshots } = known;
        let stored = u64::from(whole.stored_bytes);
        let before = sum(|it| it.stored_bytes, known).min(stored);
        let room = |bytes: u64, own: Portion, other: Portion| {
            own.room_of(bytes).or(other.room_of(bytes)).unwrap_or(0)
        };
        let file_bytes = room(of_files, files, snapshots).min(before);
        let used_bytes = (file_bytes + room(of_snapshots, snapshots, files)).min(before);
        let moved = of_files.abs_diff(files.data_bytes.into())
            + of_snapshots.abs_diff(snapshots.data_bytes.into());
        let is_exact = held == sum(|it| it.data_bytes, known) && of_files.min(of_snapshots) == 0;
        Footprint {
            used_bytes,
            snapshot_bytes: used_bytes - file_bytes,
            dead_bytes: stored - used_bytes,
            doubtful_bytes: before
                .min(uncompressed_room(held))
                .saturating_sub(used_bytes),
            is_stale: !is_exact && moved.min(before) > stored / LEAST_DEAD_SHARE,
        }
    }
}

impl Footprint {
    pub(crate) fn stored_bytes(self) -> u64 {
        self.used_bytes + self.dead_bytes
    }

    /// The most that a copy of the live bytes takes. With `expands`, they are so many, and their
    /// copy is compressed less or not at all.
    pub(crate) fn copy_bytes(self, expands: Option<u64>) -> u64 {
        expands.map_or(self.used_bytes + self.doubtful_bytes, uncompressed_room)
    }

    /// What a compaction is sure to free, if that is over this share of the stripe.
    pub(crate) fn gain(self, expands: Option<u64>, least_share: u64) -> Option<u64> {
        let gain = self.stored_bytes().checked_sub(self.copy_bytes(expands));
        gain.filter(|gain| *gain > self.stored_bytes() / least_share)
    }
}

fn uncompressed_room(data_bytes: u64) -> u64 {
    data_bytes + data_bytes / TAG_SHARE
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pages that each take any room, and are a file's (0), a snapshot's (1) or dead (2).
    #[test]
    fn no_more_is_sure_to_be_freed_than_is_dead_and_a_fresh_weight_is_exact() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let page = |_| ([1, 4096, random.u32(1..=4096)][random.usize(..3)], 0);
            let mut pages: Vec<(u32, u8)> = (0..64).map(page).collect();
            let portion = |pages: &[(u32, u8)], holder: u8| {
                let own = || pages.iter().filter(|it| it.1 == holder);
                Portion {
                    data_bytes: 4096 * own().count() as u32,
                    stored_bytes: own().map(|it| it.0).sum(),
                }
            };
            let (whole, mut weight) = (portion(&pages, 0), Weight::default());
            for _ in 0..200 {
                let holder = &mut pages[random.usize(..64)].1;
                *holder = if *holder == 2 { 2 } else { random.u8(..3) };
                let [files, snapshots, dead] = [0, 1, 2].map(|it| portion(&pages, it));
                let is_weighed = random.u8(..20) == 0;
                if is_weighed {
                    weight = Weight { files, snapshots };
                }
                let found =
                    weight.footprint(whole, files.data_bytes.into(), snapshots.data_bytes.into());
                assert_eq!(found.stored_bytes(), u64::from(whole.stored_bytes));
                assert!(found.dead_bytes - found.doubtful_bytes <= u64::from(dead.stored_bytes));
                if is_weighed {
                    assert_eq!(found.dead_bytes, u64::from(dead.stored_bytes));
                    assert_eq!(found.snapshot_bytes, u64::from(snapshots.stored_bytes));
                    assert!(found.doubtful_bytes == 0 && !found.is_stale);
                }
            }
        }
    }
}
