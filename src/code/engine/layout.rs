//! Shards and cells: how many a code has, and how one is named.

use std::ops::Range;

/// The unit that a code works on: one of the equal parts of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    /// The shard, counted from 0.
    pub shard: usize,
    /// The position within the shard, counted from 0.
    pub index: usize,
}

/// The shape of a code.
pub(in crate::code) struct Layout {
    /// Canonical: one spelling for each code, which parses back to it.
    pub spec: String,
    pub shards: usize,
    pub cells_per_shard: usize,
    /// At least 1.
    pub tolerance: usize,
    /// The shards of each rack, if the code has racks.
    pub racks: Vec<Range<usize>>,
}

impl Layout {
    /// Every cell of `shards`, in order.
    pub fn cells_of(&self, shards: Range<usize>) -> impl Iterator<Item = Cell> + use<> {
        let cells = self.cells_per_shard;
        shards.flat_map(move |shard| (0..cells).map(move |index| Cell { shard, index }))
    }

    /// So many intact shards always determine the rest.
    pub fn shards_to_decode(&self) -> usize {
        self.shards - self.tolerance
    }
}
