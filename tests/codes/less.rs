//! LESS.

use regenfs::code::{Codec, Minimize};

use crate::harness::*;
use crate::reference::{Span, mul, pow, sum};

/// (n, k, α), and the mean read and runs for one shard.
const ROWS: [([usize; 3], f64, usize); 4] = [
    ([6, 4, 2], 3.0, 5),
    ([9, 6, 3], 3.56, 8),
    ([12, 8, 4], 3.88, 11),
    ([14, 10, 4], 4.64, 13),
];

fn spec([n, k, cells]: [usize; 3]) -> String {
    format!("less:n={n},k={k},cells={cells}")
}

/// The paper's checks, as the weight in each of one cell.
fn weights([n, k, cells]: [usize; 3], p: u8, shard: usize, index: usize) -> Vec<u8> {
    let point = pow(p, shard * cells + index);
    let weight = |z, t| u8::from(index == z || shard % (cells + 1) == z) * pow(point, t);
    (0..cells)
        .flat_map(|z| (0..n - k).map(move |t| weight(z, t)))
        .collect()
}

/// The lowest primitive element with which the cells of any n − k shards are independent.
fn generator(params @ [n, k, cells]: [usize; 3]) -> Option<u8> {
    let losses = subsets(n, n - k);
    let is_mds = |p: u8| {
        let of_shard = |shard| (0..cells).map(|it| weights(params, p, shard, it)).collect();
        let columns: Vec<Vec<Vec<u8>>> = (0..n).map(of_shard).collect();
        losses.iter().all(|lost| {
            let mut span = Span::default();
            lost.iter()
                .flat_map(|&shard| &columns[shard])
                .all(|it| span.add(it))
        })
    };
    let is_primitive = |p: u8| [15, 51, 85].iter().all(|&order| pow(p, order) != 1);
    (2..=255).find(|&p| is_primitive(p) && is_mds(p))
}

#[test]
fn one_shard_is_rebuilt_from_one_run_of_each_helper() {
    for (params @ [n, k, _], read, runs) in ROWS {
        let stripe = Stripe::random(&spec(params));
        assert_eq!(stripe.codec.overhead(), n as f64 / k as f64);
        for shard in 0..n {
            let repair = stripe.rebuild(&[shard], Minimize::Read);
            assert_eq!((repair.runs(), repair.shards_touched()), (runs, runs));
        }
        assert!((stripe.codec.repair_cost().read_per_rebuilt - read).abs() < 0.0051);
    }
}

#[test]
fn with_fewer_cells_than_parities_a_repair_spares_whole_disks() {
    let stripe = Stripe::random(&spec([12, 8, 2]));
    for shard in 0..12 {
        let repair = stripe.rebuild(&[shard], Minimize::Read);
        assert_eq!((repair.runs(), repair.reads.len()), (9, 12));
    }
}

/// An MDS code stays so with fewer shards, so the generator changes only where it is tried here.
#[test]
fn every_spec_has_the_lowest_generator_that_makes_it_mds() {
    for (r, cells) in (2..=6).flat_map(|r| (2..=r.min(4)).map(move |cells| (r, cells))) {
        let params = |n: usize| [n, n - r, cells];
        let used = |n: usize| {
            Codec::parse(&spec(params(n))).ok()?;
            let stripe = Stripe::random(&spec(params(n)));
            let cells = stripe.all_cells();
            let holds = |p: u8| {
                // The second check of the first codeword.
                let weight = |shard, index| weights(params(n), p, shard, index)[1];
                let terms = cells
                    .iter()
                    .map(|it| (weight(it.shard, it.index), stripe.cell(*it)));
                let terms: Vec<(u8, &[u8])> = terms.collect();
                (0..8).all(|at| sum(terms.iter().map(|it| mul(it.0, it.1[at]))) == 0)
            };
            Some(
                (2..=255)
                    .find(|&p| holds(p))
                    .expect("it has the paper's checks"),
            )
        };
        let all: Vec<(usize, Option<u8>)> = (r + 1..=255 / cells).map(|n| (n, used(n))).collect();
        for same in all.chunk_by(|a, b| a.1 == b.1) {
            let last = same[0].1.and(same.last());
            for &(n, p) in [&same[0]].into_iter().chain(last) {
                assert_eq!(p, generator(params(n)), "{:?}", params(n));
            }
        }
    }
}

#[test]
fn survives_its_tolerance() {
    let others = [
        [3, 1, 2],
        [12, 8, 2],
        [13, 8, 4],
        [12, 6, 3],
        [44, 41, 2],
        [127, 125, 2],
    ];
    for params in ROWS.map(|row| row.0).into_iter().chain(others) {
        assert_survives_its_tolerance(&spec(params));
    }
}

#[test]
fn solves_exactly_the_solvable() {
    for (params, ..) in ROWS {
        assert_solves_exactly_the_solvable(&spec(params), 300);
    }
}

#[test]
fn encoding_is_pinned() {
    assert_golden("less:n=6,k=4,cells=2", 0x1729_78a3_ca34_6ced);
    assert_golden("less:n=9,k=6,cells=3", 0x11af_210f_e036_e121);
    assert_golden("less:n=14,k=10,cells=4", 0xde64_b672_9ee2_7ef1);
}
