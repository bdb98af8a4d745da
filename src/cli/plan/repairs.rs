//! What a code's repairs cost, counted in their plans.

use std::ops::Range;
use std::sync::Arc;

use serde::Serialize;

use super::bound::least_sent;
use crate::code::{Cell, Codec, Cost, Minimize, Plan, Request};

/// The most cells that the stripes of one row have together, so that it takes about a second.
const CELLS_PER_ROW: usize = 200_000;
/// The row for one disk has more. Codes that exceed even this repair all their shards alike.
const CELLS_FOR_ONE_DISK: usize = 1 << 23;

/// Means over the ways to lose so many disks.
#[derive(Serialize)]
pub(super) struct Repair {
    pub loss: &'static str,
    /// For racks of unequal size, the largest.
    pub lost: usize,
    pub read_per_rebuilt: f64,
    pub sent_per_rebuilt: f64,
    /// Where every domain is another host, even that of the lost disks.
    pub sent_to_daemon_per_rebuilt: f64,
    /// Separate reads for one stripe.
    pub runs: f64,
    pub bound: f64,
    /// Whether only some of the ways were planned.
    pub sampled: bool,
}

/// For one disk, two disks and a rack, as far as the code survives those.
pub(super) fn all(codec: &Codec) -> Vec<Repair> {
    let shards = 0..codec.shards();
    let pairs = shards.clone().flat_map(|b| (0..b).map(move |a| vec![a, b]));
    let racks = codec.racks().iter().cloned().map(Range::collect);
    let rows: [(&str, Vec<Vec<usize>>); 3] = [
        ("one disk", shards.map(|shard| vec![shard]).collect()),
        ("two disks", pairs.collect()),
        ("a rack", racks.collect()),
    ];
    let row = |(loss, ways): (&'static str, Vec<Vec<usize>>)| {
        let lost = ways.iter().map(Vec::len).max()?;
        (lost <= codec.tolerance()).then(|| mean(codec, loss, lost, ways))
    };
    rows.into_iter().filter_map(row).collect()
}

/// The plan for these shards, which must be within the tolerance.
pub(super) fn plan(codec: &Codec, lost: &[usize], how: impl Fn(Request) -> Request) -> Arc<Plan> {
    let cells =
        |&shard: &usize| (0..codec.cells_per_shard()).map(move |index| Cell { shard, index });
    let request = how(Request::new(lost.iter().flat_map(cells)));
    codec.plan(&request).expect("a code survives its tolerance")
}

pub(super) fn runs(plan: &Plan) -> impl Iterator<Item = &[Cell]> {
    plan.reads()
        .chunk_by(|a, b| a.shard == b.shard && a.index + 1 == b.index)
}

fn mean(codec: &Codec, loss: &'static str, lost: usize, mut ways: Vec<Vec<usize>>) -> Repair {
    let budget = if lost == 1 {
        CELLS_FOR_ONE_DISK
    } else {
        CELLS_PER_ROW
    };
    let most = (budget / (codec.shards() * codec.cells_per_shard())).max(1);
    let sampled = ways.len() > most;
    if sampled {
        fastrand::Rng::with_seed(1).shuffle(&mut ways);
        ways.truncate(most);
    }
    let (mut read, mut sent, mut sent_to_daemon, mut separate, mut bound) = (0, 0, 0, 0, 0.0);
    for way in &ways {
        let reading = plan(codec, way, |it| it.minimize(Minimize::Read));
        let between = plan(codec, way, |it| it.minimize(Minimize::Sent)).cells_sent();
        read += reading.reads().len();
        separate += runs(&reading).count();
        sent += between;
        sent_to_daemon += match codec.racks() {
            [] => between,
            _ => plan(codec, way, |it| {
                it.costs(vec![Cost::HELPED; codec.shards()])
            })
            .cells_sent(),
        };
        bound += least_sent(codec, way);
    }
    let shards = ways.iter().map(Vec::len).sum::<usize>() as f64;
    let per_rebuilt = |cells: usize| cells as f64 / (shards * codec.cells_per_shard() as f64);
    Repair {
        loss,
        lost,
        read_per_rebuilt: per_rebuilt(read),
        sent_per_rebuilt: per_rebuilt(sent),
        sent_to_daemon_per_rebuilt: per_rebuilt(sent_to_daemon),
        runs: separate as f64 / ways.len() as f64,
        // Rounded down, so that no error of arithmetic puts it above a plan that meets it.
        bound: (bound / shards * 1e9 + 1e-3).floor() / 1e9,
        sampled,
    }
}
