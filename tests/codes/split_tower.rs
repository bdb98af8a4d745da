//! Tamo-Barg codes with `helpers=D`.

use regenfs::code::Minimize;

use crate::harness::*;
use crate::reference::{inv, mul, pow, sum};

/// Racks, disks, r, data racks and helpers.
type Shape = [usize; 5];

fn spec([racks, disks, r, data_racks, helpers]: Shape) -> String {
    format!("tamo-barg:racks={racks},disks={disks},r={r},data-racks={data_racks},helpers={helpers}")
}

fn stripe(shape: Shape) -> Stripe {
    Stripe::random_with(&spec(shape), 3)
}

#[test]
fn a_rack_is_rebuilt_at_the_bound_of_theorem_3() {
    for (shape, cells, sent) in [
        ([4, 3, 2, 2, 3], 16, 3.0),
        ([5, 3, 2, 3, 4], 32, 4.0),
        ([6, 3, 2, 4, 5], 64, 5.0),
        ([6, 4, 3, 4, 5], 64, 7.5),
        ([8, 3, 2, 6, 7], 256, 7.0),
        ([6, 8, 6, 4, 5], 64, 15.0),
        ([6, 3, 2, 3, 5], 729, 10.0 / 3.0),
        ([8, 3, 2, 5, 7], 6561, 14.0 / 3.0),
    ] {
        let stripe = stripe(shape);
        assert_eq!(stripe.codec.cells_per_shard(), cells);
        for rack in stripe.codec.racks().iter().step_by(1 + cells / 1000) {
            let repair = stripe.rebuild(&rack.clone().collect::<Vec<_>>(), Minimize::Sent);
            assert_eq!(stripe.in_shards(repair.sent), sent, "{shape:?}: {rack:?}");
        }
    }
}

#[test]
fn any_helpers_meet_the_bound_of_corollary_4_for_any_part_of_a_rack() {
    for shape @ [racks, disks, r, data_racks, d] in [[5, 4, 3, 2, 3], [6, 3, 2, 2, 4]] {
        let (stripe, mut rng) = (stripe(shape), fastrand::Rng::with_seed(1));
        for (rack, helpers) in
            (0..racks).flat_map(|rack| subsets(racks, d).into_iter().map(move |it| (rack, it)))
        {
            for count in (1..=disks).filter(|_| !helpers.contains(&rack)) {
                let mut shards: Vec<usize> = stripe.codec.racks()[rack].clone().collect();
                rng.shuffle(&mut shards);
                let mut left = shards.split_off(count);
                for helper in &helpers {
                    left.extend(rng.choose_multiple(stripe.codec.racks()[*helper].clone(), r));
                }
                let lacking = (count + r).saturating_sub(disks);
                assert_eq!(
                    stripe.rebuild_from(&shards, &left).sent * (d - data_racks + 1),
                    d * lacking * stripe.codec.cells_per_shard(),
                    "{shape:?}: {shards:?} from {left:?}"
                );
            }
        }
    }
}

#[test]
fn several_racks_meet_the_bound_of_lemma_3() {
    let stripe = stripe([8, 3, 2, 4, 5]);
    for pair in subsets(8, 2) {
        // Whole racks, and racks that have one disk left.
        for (disks, sent) in [(3, 6.0), (2, 3.0)] {
            let lost: Vec<usize> = pair
                .iter()
                .flat_map(|rack| 3 * rack..3 * rack + disks)
                .collect();
            assert_eq!(
                stripe.in_shards(stripe.rebuild(&lost, Minimize::Sent).sent),
                sent
            );
        }
    }
}

#[test]
fn with_too_few_helpers_for_that_racks_take_turns_or_are_decoded() {
    // A decode sends 8, 10 and 8.
    for (shape, racks, sent) in [
        ([7, 3, 2, 4, 5], 2, 7.0),
        ([9, 3, 2, 5, 6], 3, 9.0),
        ([6, 3, 2, 4, 5], 2, 8.0),
    ] {
        let stripe = stripe(shape);
        let repair = stripe.rebuild(&(3..3 + 3 * racks).collect::<Vec<_>>(), Minimize::Sent);
        assert_eq!(stripe.in_shards(repair.sent), sent, "{shape:?}");
    }
}

#[test]
fn racks_have_from_2_to_17_disks() {
    for disks in 2..=17 {
        let r = disks - 1 - disks / 6;
        let stripe = stripe([4, disks, r, 2, 3]);
        let rack: Vec<usize> = (disks..2 * disks).collect();
        let sent = stripe.rebuild(&rack, Minimize::Sent).sent;
        assert_eq!(stripe.in_shards(sent), 1.5 * r as f64);
        assert_eq!(stripe.in_shards(stripe.rebuild_from_afar(&[1]).sent), 1.0);
        // Other sizes have only part of a fibre.
        let is_full = ![7, 9, 10, 11, 13, 14].contains(&disks);
        assert_eq!(
            stripe.codec.tolerance() == 3 * disks - r,
            is_full,
            "{disks}"
        );
        assert_survives_samples(&stripe, 12);
    }
}

/// As `docs/format.md` has it, for racks of three with r = 2.
#[test]
fn each_plane_is_a_tamo_barg_code() {
    let stripe = stripe([5, 3, 2, 2, 4]);
    let fibre = |x: u8| {
        (1..=255)
            .filter(|&it| pow(it, 3) == pow(x, 3))
            .collect::<Vec<u8>>()
    };
    let fibres: Vec<Vec<u8>> = (1..=255)
        .map(fibre)
        .zip(1..=255)
        .filter(|it| it.0[0] == it.1)
        .map(|it| it.0)
        .collect();
    for plane in 0..243 {
        let of_rack = |rack: usize| {
            let x = &fibres[3 * rack + plane / 3usize.pow(rack as u32) % 3];
            let value = |disk: usize| stripe.byte(3 * rack + disk, plane);
            let slope = mul(value(0) ^ value(1), inv(x[0] ^ x[1]));
            let constant = value(0) ^ mul(slope, x[0]);
            assert_eq!(value(2), constant ^ mul(slope, x[2]));
            (pow(x[0], 3), [constant, slope])
        };
        let racks: Vec<(u8, [u8; 2])> = (0..5).map(of_rack).collect();
        for (t, e) in (0..3).flat_map(|t| [(t, 0), (t, 1)]) {
            assert_eq!(sum(racks.iter().map(|(y, c)| mul(pow(*y, t), c[e]))), 0);
        }
    }
}

#[test]
fn survives_its_tolerance() {
    assert_survives_its_tolerance(&spec([4, 3, 2, 2, 3]));
    assert_survives_its_tolerance(&spec([4, 2, 1, 1, 3]));
    for shape in [
        [6, 3, 2, 4, 5],
        [6, 4, 3, 4, 5],
        [8, 3, 2, 6, 7],
        [8, 3, 2, 4, 5],
        [6, 3, 2, 3, 5],
    ] {
        assert_survives_samples(&stripe(shape), 24);
    }
}

#[test]
fn solves_exactly_the_solvable() {
    for shape in [[4, 3, 2, 2, 3], [4, 4, 2, 2, 3], [5, 2, 1, 2, 3]] {
        assert_solves_exactly_the_solvable(&spec(shape), 100);
    }
}

#[test]
fn encoding_is_pinned() {
    assert_golden(&spec([6, 3, 2, 4, 5]), 0xbe9d_6ab5_203c_030d);
    assert_golden(&spec([5, 4, 3, 2, 4]), 0x158f_ac26_a5d6_86b1);
    assert_golden(
        "tamo-barg:racks=4,disks=6+5+6+4,r=3,data-racks=2,helpers=3",
        0xffb7_ddc2_4b2c_c0d6,
    );
    assert_golden(&spec([4, 11, 9, 2, 3]), 0x2531_7ae2_1678_b408);
    assert_golden(&spec([4, 17, 15, 2, 3]), 0x04c3_afc9_45ec_1c91);
}
