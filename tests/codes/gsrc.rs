//! Generalized simple regenerating codes.

use std::collections::BTreeSet;

use regenfs::code::{Cell, Codec, Minimize};

use crate::harness::*;
use crate::reference::{mul, pow, sum};

/// (n, k, m, a), overhead, tolerance and shards touched.
const ROWS: [([usize; 4], f64, usize, usize); 6] = [
    ([6, 5, 2, 1], 1.80, 2, 4),
    ([8, 6, 2, 1], 2.00, 3, 4),
    ([9, 8, 2, 2], 2.25, 3, 5),
    ([12, 10, 3, 1], 1.60, 3, 6),
    ([18, 16, 2, 1], 1.69, 3, 4),
    ([18, 16, 4, 2], 1.69, 4, 9),
];

fn spec([n, k, m, a]: [usize; 4]) -> String {
    format!("gsrc:n={n},k={k},m={m},a={a}")
}

#[test]
fn one_shard_takes_m_shards_worth_from_its_neighbours() {
    for (params, overhead, tolerance, touched) in ROWS {
        let (stripe, m) = (Stripe::random(&spec(params)), params[2] as f64);
        assert_eq!(
            (stripe.overhead(), stripe.codec.tolerance()),
            (overhead, tolerance)
        );
        for shard in 0..params[0] {
            for minimize in [Minimize::Read, Minimize::Sent] {
                let repair = stripe.rebuild(&[shard], minimize);
                assert_eq!(
                    (repair.per_rebuilt(), repair.shards_touched()),
                    ((m, m), touched)
                );
            }
        }
    }
}

#[test]
fn one_cell_takes_m_cells() {
    for (params, ..) in ROWS {
        let stripe = Stripe::random(&spec(params));
        for cell in stripe.all_cells() {
            let loss = Loss {
                wanted: vec![cell],
                ..Loss::default()
            };
            assert_eq!(stripe.repair(&loss).unwrap().reads.len(), params[2]);
        }
    }
}

#[test]
fn figure_1_has_its_cells_and_its_repair_of_24() {
    let stripe = Stripe::random(&spec([18, 16, 4, 2]));
    let x = |shard: usize, t| stripe.byte(shard % 18, t);
    for j in 0..18 {
        assert_eq!(
            x(j, 4),
            x(j + 17, 0) ^ x(j + 16, 1) ^ x(j + 15, 2) ^ x(j + 14, 3)
        );
        assert_eq!(x(j, 5), sum((0..4).map(|t| mul(1 << t, x(j + 16 - t, t)))));
    }
    for (t, row) in (0..4).flat_map(|t| [(t, 0), (t, 1)]) {
        assert_eq!(sum((0..18).map(|j| mul(pow(2, row * j), x(j, t)))), 0);
    }

    let listed = [
        [(1, 4), (17, 1), (16, 2), (15, 3)],
        [(2, 4), (1, 0), (17, 2), (16, 3)],
        [(3, 4), (2, 0), (1, 1), (17, 3)],
        [(4, 4), (3, 0), (2, 1), (1, 2)],
        [(17, 0), (16, 1), (15, 2), (14, 3)],
        [(16, 0), (15, 1), (14, 2), (13, 3)],
    ];
    let listed: BTreeSet<Cell> = listed
        .concat()
        .into_iter()
        .map(|(shard, index)| Cell { shard, index })
        .collect();
    assert!(
        stripe
            .rebuild(&[0], Minimize::Read)
            .reads
            .iter()
            .eq(&listed)
    );
    assert!(stripe.survives(&[0, 1, 2, 3], &[]));
    assert!(!stripe.survives(&[0, 1, 2, 16, 17], &[]));
}

#[test]
fn any_five_cells_decode() {
    let stripe = Stripe::random_with(&spec([8, 6, 2, 1]), 4);
    let (all, patterns) = (stripe.all_cells(), subsets(24, 5));
    assert_eq!(patterns.len(), 42_504);
    for pattern in patterns {
        let cells: Vec<Cell> = pattern.iter().map(|&i| all[i]).collect();
        assert!(stripe.survives(&[], &cells), "{cells:?}");
    }
}

#[test]
fn six_cells_decode_unless_they_fill_two_columns() {
    let stripe = Stripe::random_with(&spec([8, 6, 2, 1]), 4);
    let (mut rng, mut failures) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let mut cells = rng.choose_multiple(stripe.all_cells(), 6);
        if !stripe.survives(&[], &cells) {
            cells.sort_by_key(|cell| cell.index);
            assert!(
                cells
                    .chunk_by(|a, b| a.index == b.index)
                    .all(|it| it.len() == 3),
                "{cells:?}"
            );
            failures += 1;
        }
    }
    // Corollary 3 allows one in 801.
    assert!((1..50).contains(&failures), "{failures}");
}

#[test]
fn four_shards_decode_beyond_the_tolerance_given_two_gaps() {
    let stripe = Stripe::random(&spec([18, 16, 2, 1]));
    let mut patterns = subsets(18, 4);
    patterns.retain(|lost| {
        (0..4)
            .filter(|&i| (lost[(i + 1) % 4] + 17 - lost[i]) % 18 >= 2)
            .count()
            >= 2
    });
    assert_eq!(patterns.len(), 2916);
    assert!(patterns.iter().all(|lost| stripe.survives(lost, &[])));
    assert!(!stripe.survives(&[0, 1, 16, 17], &[]));
}

#[test]
fn groups_that_are_not_mds_are_refused() {
    for (a, widest) in [(4, 21), (5, 5), (6, 4)] {
        assert!(Codec::parse(&spec([255, 254, widest, a])).is_ok());
        assert!(Codec::parse(&spec([255, 254, widest + 1, a])).is_err());
    }
    assert!(Codec::parse(&spec([255, 254, 63, 3])).is_ok());
}

#[test]
fn survives_its_tolerance() {
    let extremes = [
        [3, 2, 1, 1],
        [9, 8, 2, 3],
        [13, 12, 3, 3],
        [13, 11, 3, 2],
        [106, 105, 21, 4],
        [37, 36, 4, 6],
        [255, 240, 14, 3],
    ];
    for params in ROWS.map(|row| row.0).into_iter().chain(extremes) {
        assert_survives_its_tolerance(&spec(params));
    }
}

#[test]
fn solves_exactly_the_solvable() {
    for params in [[8, 6, 2, 1], [9, 8, 2, 2], [18, 16, 4, 2]] {
        assert_solves_exactly_the_solvable(&spec(params), 300);
    }
}

#[test]
fn encoding_is_pinned() {
    assert_golden("gsrc:n=8,k=6,m=2,a=1", 0xf131_a519_9d81_e7cd);
    assert_golden("gsrc:n=18,k=16,m=4,a=2", 0xbc03_fc74_4b1f_d381);
    assert_golden("gsrc:n=13,k=12,m=3,a=3", 0xb088_835a_8eef_3bd1);
}
