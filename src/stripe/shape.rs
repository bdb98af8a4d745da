//! Chooses the cell size, and for short stripes the code, from a stripe's length.

use super::blocks::BLOCK_BYTES;
use crate::code::Codec;
use crate::disk::{afford, afford_roomy};
use crate::pool::Pool;
use crate::space::{FULL_SHARD_BYTES, LARGE_SHARD_BYTES};

/// What the vector kernels work on at once.
const CELL_ALIGNMENT: usize = 64;

/// Cells end on block boundaries where that wastes little, so that a bad block hits one cell.
fn alignment(cell_bytes: usize) -> usize {
    if cell_bytes >= 8 * BLOCK_BYTES {
        BLOCK_BYTES
    } else {
        CELL_ALIGNMENT
    }
}

/// The most that a shard, a stripe, and all its shards together may take.
#[derive(Clone, Copy)]
struct Limits([usize; 3]);

/// Wide codes get smaller shards, because a whole stripe is in memory while it is encoded.
const USUAL: Limits = Limits([FULL_SHARD_BYTES, 64 << 20, 96 << 20]);
const LARGE: Limits = Limits([LARGE_SHARD_BYTES, LARGE_STRIPE_BYTES, 192 << 20]);
pub(crate) const LARGE_STRIPE_BYTES: usize = 128 << 20;

impl Limits {
    /// `share` gives the part of some memory that may be used.
    fn cell_bytes(self, codec: &Codec, share: fn(usize) -> usize) -> usize {
        let Limits([shard, stripe, encoded]) = self;
        let shard_bytes = shard.min(share(encoded) / codec.shards());
        let most =
            (shard_bytes / codec.cells_per_shard()).min(share(stripe) / codec.data_cells().len());
        (most - most % alignment(most)).max(CELL_ALIGNMENT)
    }
}

/// It depends on neither memory nor disks, so that a stripe has the same code on every machine.
fn shortest_cell_bytes(codec: &Codec) -> usize {
    BLOCK_BYTES.min(USUAL.cell_bytes(codec, |all| all) / 2)
}

pub(crate) fn capacity(pool: &Pool, codec: &Codec) -> usize {
    let least = shortest_cell_bytes(codec).next_multiple_of(CELL_ALIGNMENT);
    let large = pool
        .medium()
        .has_large_shards
        .then(|| LARGE.cell_bytes(codec, afford_roomy));
    USUAL
        .cell_bytes(codec, afford)
        .max(least)
        .max(large.unwrap_or(0))
        * codec.data_cells().len()
}

pub(super) fn cell_bytes(codec: &Codec, stripe_bytes: usize) -> usize {
    let least = stripe_bytes.div_ceil(codec.data_cells().len()).max(1);
    least.next_multiple_of(alignment(least))
}

/// The spec that stores a stripe of this length in a pool of this code: Reed-Solomon of the same
/// width and tolerance, if the stripe is too short to fill the code's cells.
pub(super) fn spec_for(codec: &Codec, stripe_bytes: usize) -> String {
    let n = codec.shards();
    if stripe_bytes >= shortest_cell_bytes(codec) * codec.data_cells().len() || n > 255 {
        return codec.spec().to_owned();
    }
    format!("rs:n={n},k={}", n - codec.tolerance())
}
