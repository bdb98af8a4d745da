//! The limits on a code's size, and the checks and proposals that families share.

use super::params::{Params, Refusal};

pub(in crate::code) const MAX_SHARDS: usize = 255;
pub(super) const MAX_CELLS_PER_SHARD: usize = 65_536;

/// Reads the usual `n` shards and `k` data shards, which must leave `min_parity` for parity.
pub(super) fn n_and_k(params: &Params, min_parity: usize) -> Result<(usize, usize), Refusal> {
    let (n, k) = (params.number("n")?, params.number("k")?);
    if n > MAX_SHARDS {
        Err(Refusal::new(format!("n can be at most {MAX_SHARDS}")).suggest("n", MAX_SHARDS))
    } else if k == 0 {
        Err(Refusal::new("k must be at least 1"))
    } else if n < k + min_parity {
        let refusal = Refusal::new(format!("n must exceed k by at least {min_parity}"));
        // The number of disks is usually a given, so keep it.
        Err(refusal.suggest("k", n.saturating_sub(min_parity).max(1)))
    } else {
        Ok((n, k))
    }
}

/// A narrow and a wide (n, k) with `parity` parity shards, on at most `disks` disks.
pub(super) fn usual_shapes(disks: usize, parity: usize) -> [(usize, usize); 2] {
    [(3 * parity).max(8), (4 * parity).max(14)].map(|n| (n.min(disks), n.min(disks) - parity))
}

/// What a family proposes that has no keys but `n` and `k`.
pub(super) fn propose_n_and_k(disks: usize, parity: usize) -> Vec<String> {
    let shapes = usual_shapes(disks, parity);
    shapes.map(|(n, k)| format!("n={n},k={k}")).into()
}

/// `base` to the power `exponent`, if a shard may have that many cells.
pub(super) fn cells_per_shard(base: usize, exponent: usize) -> Result<usize, Refusal> {
    let cells = u32::try_from(exponent)
        .ok()
        .and_then(|exponent| base.checked_pow(exponent));
    cells
        .filter(|&cells| cells <= MAX_CELLS_PER_SHARD)
        .ok_or_else(|| {
            Refusal::new(format!(
                "a shard would have {base}^{exponent} cells, and the limit is {MAX_CELLS_PER_SHARD}"
            ))
        })
}
