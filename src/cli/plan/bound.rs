//! The cut-set bound: the least that any code of the same space and tolerance must send, even if
//! every disk that is left helps.

use std::ops::Range;

use crate::code::Codec;

/// In shards. A code with racks loses disks within at most one rack here, or one in each of two.
pub(super) fn least_sent(codec: &Codec, lost: &[usize]) -> f64 {
    let data_shards = codec.data_cells().len() as f64 / codec.cells_per_shard() as f64;
    if codec.racks().is_empty() {
        let helpers = codec.shards() - lost.len();
        let enough = codec.shards() - codec.tolerance();
        return helpers as f64 * least_share(data_shards, enough, lost.len(), helpers);
    }
    // Corollary 4 of the Tamo-Barg paper.
    let holds_data =
        |rack: &&Range<usize>| codec.data_cells().iter().any(|it| it.shard == rack.start);
    let data_racks = codec.racks().iter().filter(holds_data).count();
    let (helpers, r) = (
        (codec.racks().len() - 1) as f64,
        data_shards / data_racks as f64,
    );
    let lacking = |rack: &Range<usize>| {
        let left = rack.clone().filter(|shard| !lost.contains(shard)).count();
        (r - left as f64).max(0.0)
    };
    match codec.racks().iter().map(lacking).sum::<f64>() {
        0.0 => 0.0,
        lacking => helpers * lacking / (helpers - data_racks as f64 + 1.0),
    }
}

/// What each of the `helpers` must send, where any `enough` shards hold all `data_shards`.
///
/// A reader may meet those shards in groups that were each rebuilt together. A group tells it no more
/// than it stores, nor than it got from the helpers that the reader has not met.
fn least_share(data_shards: f64, enough: usize, lost: usize, helpers: usize) -> f64 {
    let narrowest_cut = |share: f64| {
        let mut cuts = vec![0.0];
        for met in 1..=enough {
            let ending_in = |group: usize| {
                let before = met - group;
                cuts[before] + (group as f64).min((helpers - before) as f64 * share)
            };
            cuts.push((1..=lost.min(met)).map(ending_in).fold(f64::MAX, f64::min));
        }
        cuts[enough]
    };
    let halve = |(low, high): (f64, f64), _| match low.midpoint(high) {
        middle if narrowest_cut(middle) >= data_shards => (low, middle),
        middle => (middle, high),
    };
    (0..60).fold((0.0, 1.0), halve).1
}
