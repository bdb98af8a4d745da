//! Tamo-Barg codes with `tower=paper`.

use regenfs::code::{Cell, Minimize};

use crate::harness::*;
use crate::reference::mul;

const FOUR: &str = "tamo-barg:racks=4,disks=3,r=2,data-racks=2,tower=paper";
const UNEQUAL: &str = "tamo-barg:racks=4,disks=5+4+3+4,r=2,data-racks=2,tower=paper";
const FIVE: &str = "tamo-barg:racks=5,disks=3,r=2,data-racks=3,tower=paper";

fn stripe(spec: &str) -> Stripe {
    Stripe::random_with(spec, 3)
}

#[test]
fn every_rack_is_rebuilt_at_the_bound_of_corollary_3() {
    for (spec, cells, bound) in [(FOUR, 210, 3), (UNEQUAL, 210, 3), (FIVE, 2310, 4)] {
        let stripe = stripe(spec);
        assert_eq!(stripe.codec.cells_per_shard(), cells);
        for rack in stripe.codec.racks() {
            let repair = stripe.rebuild(&rack.clone().collect::<Vec<_>>(), Minimize::Sent);
            let sent: Vec<usize> = repair.pieces.values().map(Vec::len).collect();
            assert_eq!(sent, vec![cells; bound], "{spec}: {rack:?}");
        }
    }
}

/// Corollary 5 has 1.5, which only an even degree allows.
#[test]
fn part_of_a_rack_takes_half_of_its_degree_rounded_up() {
    let stripe = stripe(FOUR);
    for (rack, degree) in [2, 3, 5, 7usize].into_iter().enumerate() {
        for disks in subsets(3, 2) {
            let lost: Vec<usize> = disks.iter().map(|disk| 3 * rack + disk).collect();
            let sent = stripe.rebuild(&lost, Minimize::Sent).sent;
            assert_eq!(sent, 3 * 210 / degree * degree.div_ceil(2));
        }
        assert_eq!(stripe.rebuild_from_afar(&[3 * rack]).sent, 210);
    }
}

/// Any F(x) = Σ h·y^q·x^e of Construction B is a codeword. Here the h are all 1, and the field's
/// arithmetic is that of `docs/format.md`.
#[test]
fn shards_are_the_values_of_one_polynomial() {
    let moduli: [&[u8]; 4] = [
        &[0x20, 1],
        &[1, 1, 0],
        &[1, 0, 1, 0, 0],
        &[1, 1, 0, 0, 0, 0, 0],
    ];
    let value = |shard: usize| {
        let (modulus, place) = (moduli[shard / 3], [1, 2, 6, 30][shard / 3]);
        let (root, mut power, mut cells) =
            ([1, 0xd6, 0xd7][shard % 3], vec![0; modulus.len()], [0; 210]);
        power[0] = 1;
        for exponent in 0..5 {
            for (digit, entry) in power.iter().enumerate().filter(|_| exponent % 3 < 2) {
                cells[digit * place] ^= entry;
            }
            let top = power.pop().unwrap();
            power.insert(0, 0);
            power = power
                .iter()
                .zip(modulus)
                .map(|(a, b)| mul(root, a ^ mul(top, *b)))
                .collect();
        }
        cells
    };
    let stripe = Stripe::encode(FOUR, 1, |number, _| {
        value([0, 1, 3, 4][number / 210])[number % 210]
    });
    for Cell { shard, index } in stripe.all_cells() {
        assert_eq!(stripe.byte(shard, index), value(shard)[index]);
    }
}

#[test]
fn bad_cells_on_every_disk_are_repaired_within_their_racks() {
    for stripe in [FOUR, FIVE].map(stripe) {
        let bad = (0..stripe.codec.shards()).map(|shard| Cell {
            shard,
            index: 7 * shard,
        });
        let loss = Loss {
            wanted: bad.collect(),
            ..Loss::default()
        };
        assert_eq!(
            stripe.repair(&loss).unwrap().reads.len(),
            2 * loss.wanted.len()
        );
    }
}

/// Which of a rack's disks are lost matters little, so one loss of each shape stands for all.
#[test]
fn survives_its_tolerance() {
    let (four, mut rng) = (stripe(FOUR), fastrand::Rng::with_seed(1));
    let of_shape = |shape: usize| {
        let lost =
            |rack: usize| rng.choose_multiple(3 * rack..3 * rack + 3, shape >> (2 * rack) & 3);
        (0..4).flat_map(lost).collect::<Vec<usize>>()
    };
    let patterns: Vec<Vec<usize>> = (1..256).map(of_shape).filter(|it| it.len() <= 7).collect();
    assert_eq!(four.codec.tolerance(), 7);
    assert_rebuilds(&four, &patterns);
    assert_survives_samples(&stripe(UNEQUAL), 24);
    assert_survives_samples(&stripe(FIVE), 8);
}

#[test]
fn beyond_the_tolerance_four_racks_give_what_is_determined() {
    let stripe = stripe(FOUR);
    assert!(stripe.survives(&[1, 2, 3, 5, 6, 7, 10, 11], &[]));
    assert!(!stripe.survives(&[4, 5, 6, 7, 8, 9, 10, 11], &[]));
}

#[test]
fn encoding_is_pinned() {
    assert_golden(FOUR, 0xa050_30ee_826e_cc19);
    assert_golden(UNEQUAL, 0xbda5_c4f1_4cba_118f);
    assert_golden(FIVE, 0x58af_ad67_613d_2c04);
}
