//! The holes that `fallocate` has set room aside for. They last until they are written, punched or
//! cut off, or the pool is unmounted.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use crate::meta::Ino;

/// This share more is set aside, for the records of pieces that come in any order. `df` leaves it
/// out of what is free, so that all which it shows can be preallocated.
const OVERHEAD_SHARE: u64 = 128;

#[derive(Default)]
pub(super) struct Preallocations {
    /// Each file's ranges, and their length.
    files: BTreeMap<Ino, (RangeSet<u64>, u64)>,
    bytes: u64,
}

/// The room that so many bytes take.
pub(super) fn cost_of(bytes: u64) -> u64 {
    bytes + bytes / OVERHEAD_SHARE
}

/// The most bytes that so much room can be set aside for.
pub(super) fn fitting(room: u64) -> u64 {
    room - room.div_ceil(OVERHEAD_SHARE + 1)
}

impl Preallocations {
    /// The part of the cost that is for records.
    pub(super) fn overhead_bytes(&self) -> u64 {
        self.cost() - self.bytes
    }

    pub(super) fn cost(&self) -> u64 {
        cost_of(self.bytes)
    }

    pub(super) fn bytes_of(&self, ino: Ino) -> u64 {
        self.files.get(&ino).map_or(0, |(_, bytes)| *bytes)
    }

    /// How much of a range has no room set aside.
    pub(super) fn lacking(&self, ino: Ino, range: &Range<u64>) -> u64 {
        let ranges = self
            .files
            .get(&ino)
            .into_iter()
            .flat_map(|(ranges, _)| ranges.overlapping(range));
        let covered: u64 = ranges
            .map(|it| it.end.min(range.end) - it.start.max(range.start))
            .sum();
        range.end - range.start - covered
    }

    pub(super) fn insert(&mut self, ino: Ino, range: Range<u64>) {
        let added = self.lacking(ino, &range);
        if added > 0 {
            let (ranges, bytes) = self.files.entry(ino).or_default();
            ranges.insert(range);
            (*bytes, self.bytes) = (*bytes + added, self.bytes + added);
        }
    }

    pub(super) fn remove(&mut self, ino: Ino, range: Range<u64>) {
        let removed = range.end - range.start - self.lacking(ino, &range);
        if let Some((ranges, bytes)) = self.files.get_mut(&ino).filter(|_| removed > 0) {
            ranges.remove(range);
            (*bytes, self.bytes) = (*bytes - removed, self.bytes - removed);
            if ranges.is_empty() {
                self.files.remove(&ino);
            }
        }
    }
}
