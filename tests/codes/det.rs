//! Determinant codes.

use regenfs::code::{Cell, Minimize};

use crate::harness::*;
use crate::reference::sum;

struct Row {
    params: [usize; 3],
    /// α, β and F.
    sizes: [usize; 3],
    overhead: f64,
    /// Cells from the busiest helper and in all, for 1, 2... lost shards.
    shares: &'static [(usize, usize)],
}

#[rustfmt::skip]
const ROWS: [Row; 6] = [
    Row { params: [8, 4, 2], sizes: [6, 3, 20], overhead: 2.40, shares: &[(3, 12), (5, 18), (6, 20), (6, 20)] },
    Row { params: [6, 4, 3], sizes: [4, 3, 15], overhead: 1.60, shares: &[(3, 12), (4, 15)] },
    Row { params: [6, 4, 1], sizes: [4, 1, 10], overhead: 2.40, shares: &[(1, 4), (2, 7)] },
    Row { params: [6, 4, 4], sizes: [1, 1, 4], overhead: 1.50, shares: &[(1, 4), (1, 4)] },
    Row { params: [8, 6, 3], sizes: [20, 10, 105], overhead: 1.52, shares: &[(10, 60), (16, 90)] },
    Row { params: [13, 10, 3], sizes: [120, 36, 990], overhead: 1.58, shares: &[(36, 360), (64, 612), (85, 780)] },
];

fn spec([n, k, m]: [usize; 3]) -> String {
    format!("det:n={n},k={k},m={m}")
}

#[test]
fn one_shard_takes_beta_cells_from_each_of_k() {
    for Row {
        params: params @ [n, k, m],
        sizes: [alpha, beta, data],
        overhead,
        ..
    } in ROWS
    {
        let stripe = Stripe::random(&spec(params));
        let codec = &stripe.codec;
        assert_eq!(
            (codec.cells_per_shard(), codec.data_cells().len()),
            (alpha, data)
        );
        assert_eq!((stripe.overhead(), codec.tolerance()), (overhead, n - k));
        for shard in 0..n {
            let repair = stripe.rebuild(&[shard], Minimize::Sent);
            assert_eq!(repair.per_rebuilt().1, m as f64);
            assert!(repair.pieces.values().all(|sent| sent.len() == beta));
            // A parity shard takes the data cells alone.
            let read = if shard < k { m * alpha } else { data };
            assert_eq!(stripe.rebuild(&[shard], Minimize::Read).reads.len(), read);
        }
    }
}

#[test]
fn several_shards_are_repaired_centrally() {
    for Row { params, shares, .. } in ROWS {
        let stripe = Stripe::random(&spec(params));
        for (count, &share) in (1..).zip(shares) {
            for (rotation, lost) in subsets(params[0], count).into_iter().enumerate() {
                let loss = Loss {
                    minimize: Minimize::Sent,
                    rotation,
                    ..stripe.loss_of(&lost)
                };
                let repair = stripe.repair(&loss).unwrap();
                let busiest = repair.pieces.values().map(Vec::len).max().unwrap();
                assert_eq!((busiest, repair.sent), share, "{params:?}: {lost:?}");
            }
        }
    }
}

#[test]
fn a_helper_sends_the_same_whoever_else_helps() {
    let stripe = Stripe::random(&spec([8, 4, 2]));
    for lost in 0..8 {
        let mut first_sent = vec![None; 8];
        for helpers in subsets(8, 4).iter().filter(|set| !set.contains(&lost)) {
            let repair = stripe.rebuild_from(&[lost], helpers);
            assert!(repair.pieces.keys().eq(helpers));
            for (helper, mut pieces) in repair.pieces {
                pieces.sort();
                assert_eq!(pieces.len(), 3);
                assert_eq!(*first_sent[helper].get_or_insert(pieces.clone()), pieces);
            }
        }
    }
}

#[test]
fn rotation_balances_the_helpers() {
    let stripe = Stripe::random(&spec([8, 4, 2]));
    let mut loads = [0; 4];
    for rotation in 100..104 {
        let repair = stripe
            .repair(&Loss {
                rotation,
                minimize: Minimize::Sent,
                ..stripe.loss_of(&[5, 6])
            })
            .unwrap();
        assert_eq!(repair.per_rebuilt().1, 1.5);
        repair
            .pieces
            .iter()
            .for_each(|(&helper, sent)| loads[helper] += sent.len());
    }
    assert_eq!(loads, [18; 4]);
}

#[test]
fn the_example_of_section_4_has_its_message_matrix() {
    let stripe = Stripe::random(&spec([8, 4, 2]));
    let columns = subsets(4, 2);
    let mut parities = Vec::new();
    for set in subsets(4, 3) {
        let cell = |&shard: &usize| {
            let is_rest =
                |column: &Vec<usize>| column.iter().eq(set.iter().filter(|&&y| y != shard));
            Cell {
                shard,
                index: columns.iter().position(is_rest).unwrap(),
            }
        };
        assert_eq!(sum(set.iter().map(|x| stripe.cell(cell(x))[0])), 0);
        parities.push(cell(&set[2]));
    }
    let mut data = stripe.cells_of(0..4);
    data.retain(|cell| !parities.contains(cell));
    assert_eq!(stripe.codec.data_cells(), data);
}

#[test]
fn more_shards_than_helpers_need_only_the_data() {
    let stripe = Stripe::random(&spec([9, 3, 2]));
    for lost in subsets(9, 5) {
        assert_eq!(stripe.rebuild(&lost, Minimize::Sent).sent, 8);
    }
}

#[test]
fn a_degraded_read_of_one_cell_reads_at_most_a_column() {
    let stripe = Stripe::random(&spec([8, 6, 3]));
    for cell in stripe.cells_of([0, 3]) {
        let loss = Loss {
            wanted: vec![cell],
            shards: vec![0, 3],
            ..Loss::default()
        };
        assert!(stripe.repair(&loss).unwrap().reads.len() <= 6);
    }
}

#[test]
fn survives_its_tolerance_in_every_mode() {
    let modes = (1..=5).map(|m| [9, 5, m]).chain([[2, 1, 1], [40, 36, 35]]);
    for params in ROWS.map(|row| row.params).into_iter().chain(modes) {
        assert_survives_its_tolerance(&spec(params));
    }
}

#[test]
fn solves_exactly_the_solvable() {
    for params in [[8, 4, 2], [6, 4, 3], [6, 4, 1], [8, 6, 3], [8, 3, 2]] {
        assert_solves_exactly_the_solvable(&spec(params), 300);
    }
}

#[test]
fn encoding_is_pinned() {
    assert_golden("det:n=6,k=4,m=1", 0xdb69_eac0_a522_ba1c);
    assert_golden("det:n=6,k=4,m=3", 0x2f05_1f50_e5be_8aab);
    assert_golden("det:n=8,k=4,m=2", 0x696a_7651_ef97_d6ed);
    assert_golden("det:n=13,k=10,m=3", 0x3b4f_f4be_80ad_5bb1);
}
