//! Which code to recommend: the one whose rebuild keeps spinning disks least busy.

use super::repairs::{plan, runs};
use crate::code::{Cell, Codec, Minimize};
use crate::space::LARGE_SHARD_BYTES;
use crate::stripe::LARGE_STRIPE_BYTES;

/// What a disk could read in the time of one seek. With this figure, the estimate ranks the codes as
/// `cargo bench --bench peers -- families` does.
const SEEK_BYTES: f64 = 1.5e6;
/// The share of the usual code's time that another must stay under, since it locks older releases out.
const WORTHWHILE: f64 = 0.95;

/// The time that all disks take to read for one lost shard, as a multiple of reading one through.
fn disk_time(codec: &Codec) -> f64 {
    let cells = codec.cells_per_shard();
    let cell_bytes = (LARGE_SHARD_BYTES / cells).min(LARGE_STRIPE_BYTES / codec.data_cells().len());
    let seek_cells = SEEK_BYTES / cell_bytes as f64;
    let of_shard = |shard: usize| {
        let plan = plan(codec, &[shard], |it| it.minimize(Minimize::Read));
        let runs: Vec<&[Cell]> = runs(&plan).collect();
        // A head passes over a short gap rather than seek.
        let gap = |pair: &[&[Cell]]| match (pair[0][0], pair[1][0]) {
            (a, b) if a.shard == b.shard => {
                seek_cells.min((b.index - a.index - pair[0].len()) as f64)
            }
            _ => seek_cells,
        };
        seek_cells + plan.reads().len() as f64 + runs.windows(2).map(gap).sum::<f64>()
    };
    (0..codec.shards()).map(of_shard).sum::<f64>() / (codec.shards() * cells) as f64
}

/// Of the `usual` code and those of the `others` that have its width, space and tolerance, the best
/// and the reason.
pub(super) fn recommend<'a>(usual: &'a Codec, others: &'a [Codec]) -> (&'a Codec, String) {
    let shape = |it: &Codec| (it.shards(), it.overhead(), it.tolerance());
    let rivals = others.iter().filter(|it| shape(it) == shape(usual));
    let usual_time = disk_time(usual);
    let shares = rivals.map(|it| (it, disk_time(it) / usual_time));
    let best = shares.min_by(|a, b| a.1.total_cmp(&b.1));
    let (read, data) = (
        usual.repair_cost().read_per_rebuilt,
        usual.shards() - usual.tolerance(),
    );
    match best.filter(|it| it.1 < WORTHWHILE) {
        Some((best, share)) => (
            best,
            format!(
                "it takes no more space than Reed-Solomon, and on spinning disks a rebuild's reads take about {:.0}% \
             less time than with {}. Take that one for SSDs, or if older releases must open the pool",
                100.0 * (1.0 - share),
                usual.spec()
            ),
        ),
        None if read >= data as f64 => (
            usual,
            "at this size no code reads less without taking more space".to_owned(),
        ),
        None => (
            usual,
            format!(
                "it takes no more space than Reed-Solomon, and a rebuild reads {read:.2} bytes per byte where that reads {data}"
            ),
        ),
    }
}
