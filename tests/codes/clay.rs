//! Clay.

use regenfs::code::{Cell, Minimize};

use crate::harness::*;

fn stripe(n: usize, k: usize) -> Stripe {
    Stripe::random(&format!("clay:n={n},k={k}"))
}

#[test]
fn one_shard_is_rebuilt_at_the_cut_set_bound() {
    let rows = [
        (6, 4, 8, 2.5),
        (8, 6, 16, 3.5),
        (9, 6, 27, 2.67),
        (12, 8, 64, 2.75),
        (14, 10, 256, 3.25),
        (3, 1, 4, 1.0),
        (5, 3, 8, 2.0),
        (7, 4, 27, 2.0),
    ];
    for (n, k, cells, cost) in rows {
        let stripe = stripe(n, k);
        assert_eq!(stripe.codec.cells_per_shard(), cells);
        assert_eq!(stripe.codec.overhead(), n as f64 / k as f64);
        for shard in 0..n {
            for minimize in [Minimize::Read, Minimize::Sent] {
                assert_eq!(
                    stripe.rebuild(&[shard], minimize).per_rebuilt(),
                    (cost, cost),
                    "{n},{k}: {shard}"
                );
            }
        }
        let reported = stripe.codec.repair_cost();
        assert!((reported.read_per_rebuilt - cost).abs() < 0.005);
        assert_eq!(reported.sent_per_rebuilt, reported.read_per_rebuilt);
    }
}

#[test]
fn repair_reads_long_runs() {
    for (n, k) in [(6, 4), (8, 6), (9, 6), (12, 8)] {
        let stripe = stripe(n, k);
        let (mut cells, mut runs) = (0, 0);
        for shard in 0..n {
            let repair = stripe.rebuild(&[shard], Minimize::Read);
            cells += repair.reads.len();
            runs += repair.runs();
        }
        let mean_bytes = (8 << 20) / stripe.codec.cells_per_shard() * cells / runs;
        assert!(mean_bytes >= 256 << 10, "{n},{k}: {mean_bytes}");
    }
}

#[test]
fn with_two_shards_out_a_repair_reads_less_than_a_decode() {
    // Shards read for both of one column, for both of two, and for one while the other is away.
    for (n, k, expected) in [(9, 6, [4.67, 5.11, 4.33]), (12, 8, [5.0, 5.75, 4.5])] {
        let stripe = stripe(n, k);
        let read = |wanted: &[usize], out: &[usize]| {
            let loss = Loss {
                shards: out.to_vec(),
                ..stripe.loss_of(wanted)
            };
            (100.0 * stripe.in_shards(stripe.repair(&loss).unwrap().reads.len())).round() / 100.0
        };
        for pair in subsets(n, 2) {
            let columns = usize::from(pair[0] / (n - k) != pair[1] / (n - k));
            assert_eq!(read(&pair, &pair), expected[columns], "{n}: {pair:?}");
            assert_eq!(read(&pair[..1], &pair), expected[2], "{n}: {pair:?}");
            assert_eq!(read(&pair[1..], &pair), expected[2], "{n}: {pair:?}");
        }
    }
}

#[test]
fn no_loss_reads_more_than_a_decode_and_shortened_codes_gain_too() {
    for (n, k) in [(6, 4), (7, 4), (8, 5), (9, 6), (10, 6)] {
        let stripe = stripe(n, k);
        for lost in (2..=n - k).flat_map(|count| subsets(n, count)) {
            let read = stripe.in_shards(stripe.rebuild(&lost, Minimize::Read).reads.len());
            let gains = lost.len() == 2 && n - k > 2;
            assert!(
                read < k as f64 || (!gains && read == k as f64),
                "{n}: {lost:?}: {read}"
            );
        }
    }
}

#[test]
fn a_degraded_read_of_one_cell_reads_about_one_plane() {
    let stripe = stripe(12, 8);
    for cell in stripe.cells_of([0, 5, 11]) {
        let loss = Loss {
            wanted: vec![cell],
            shards: vec![cell.shard],
            ..Loss::default()
        };
        let reads = stripe.repair(&loss).unwrap().reads.len();
        assert!(reads <= 2 * 8 + 1, "{cell:?}: {reads}");
    }
}

#[test]
fn a_repair_around_a_bad_cell_reads_under_half_of_a_decode() {
    let stripe = stripe(12, 8);
    let usual = stripe.rebuild(&[0], Minimize::Read).reads;
    for &bad in usual.iter().step_by(7) {
        let repair = stripe
            .repair(&Loss {
                cells: vec![bad],
                ..stripe.loss_of(&[0])
            })
            .unwrap();
        assert!(
            repair.reads.len() < 8 * 64 / 2,
            "{bad:?}: {}",
            repair.reads.len()
        );
    }
}

#[test]
fn thousands_of_cells_per_shard_are_solved_or_refused() {
    let stripe = Stripe::random_with("clay:n=21,k=18", 3);
    assert_eq!(stripe.codec.cells_per_shard(), 2187);
    let cells = (0..40)
        .map(|i| Cell {
            shard: 2 + i % 17,
            index: i * 53,
        })
        .collect();
    assert!(
        stripe
            .repair(&Loss {
                cells,
                ..stripe.loss_of(&[1, 20])
            })
            .is_ok()
    );
    assert!(stripe.repair(&stripe.loss_of(&[0, 4, 9, 20])).is_err());
}

#[test]
fn survives_its_tolerance() {
    for (n, k) in [
        (3, 1),
        (4, 2),
        (5, 3),
        (6, 4),
        (7, 4),
        (7, 2),
        (8, 6),
        (9, 6),
        (12, 8),
    ] {
        assert_survives_its_tolerance(&format!("clay:n={n},k={k}"));
    }
}

#[test]
fn a_wide_shortened_code_survives_its_tolerance() {
    assert_survives_its_tolerance("clay:n=14,k=10");
}

#[test]
fn solves_exactly_the_solvable() {
    for (spec, cases) in [
        ("clay:n=4,k=2", 500),
        ("clay:n=6,k=4", 500),
        ("clay:n=7,k=4", 150),
        ("clay:n=9,k=6", 100),
    ] {
        assert_solves_exactly_the_solvable(spec, cases);
    }
}

#[test]
fn encoding_is_pinned() {
    assert_golden("clay:n=6,k=4", 0xd369_253d_d18f_c9b1);
    assert_golden("clay:n=7,k=4", 0x62fa_1b48_03dc_b0a4);
    assert_golden("clay:n=8,k=6", 0x5e6b_a30e_3898_9876);
    assert_golden("clay:n=9,k=6", 0x1a71_ff82_9cb9_0e58);
    assert_golden("clay:n=12,k=8", 0x601d_856b_b3c8_ad05);
    assert_golden("clay:n=14,k=10", 0xd7c2_5461_692a_466b);
}
