//! Chooses the cell size, and for short stripes the code, from a stripe's length.

use super::blocks::BLOCK_BYTES;
use crate::code::Codec;
use crate::disk::afford;
use crate::space::FULL_SHARD_BYTES;

/// Wide codes get smaller shards, because a whole stripe is in memory while it is encoded.
const MAX_STRIPE_BYTES: usize = 64 << 20;
const MAX_ENCODED_BYTES: usize = 96 << 20;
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

/// `share` gives the part of some memory that may be used.
fn full_cell_bytes(codec: &Codec, share: fn(usize) -> usize) -> usize {
    let shard_bytes = FULL_SHARD_BYTES.min(share(MAX_ENCODED_BYTES) / codec.shards());
    let most = (shard_bytes / codec.cells_per_shard())
        .min(share(MAX_STRIPE_BYTES) / codec.data_cells().len());
    (most - most % alignment(most)).max(CELL_ALIGNMENT)
}

/// It does not depend on the memory, so that a stripe has the same code on every machine.
fn shortest_cell_bytes(codec: &Codec) -> usize {
    BLOCK_BYTES.min(full_cell_bytes(codec, |all| all) / 2)
}

pub(crate) fn capacity(codec: &Codec) -> usize {
    let least = shortest_cell_bytes(codec).next_multiple_of(CELL_ALIGNMENT);
    full_cell_bytes(codec, afford).max(least) * codec.data_cells().len()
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
