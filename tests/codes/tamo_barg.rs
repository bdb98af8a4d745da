//! Tamo-Barg codes with two cells in a shard, and racks of unequal size.

use regenfs::code::Minimize;

use crate::harness::*;

/// (racks, disks, r, data racks), overhead, tolerance, and the shards sent for a whole rack by
/// traces and by plain decoding.
const ROWS: [([usize; 4], f64, usize, f64, f64); 7] = [
    ([4, 3, 2, 2], 3.00, 7, 3.0, 4.0),
    ([4, 4, 3, 2], 2.67, 9, 4.5, 6.0),
    ([4, 5, 4, 2], 2.50, 11, 6.0, 8.0),
    ([5, 3, 2, 3], 2.50, 7, 5.0, 6.0),
    ([6, 3, 2, 3], 3.00, 10, 4.0, 6.0),
    ([6, 3, 2, 4], 2.25, 7, 6.0, 8.0),
    ([4, 4, 2, 2], 4.00, 10, 3.0, 4.0),
];

fn spec([racks, disks, r, data_racks]: [usize; 4]) -> String {
    format!("tamo-barg:racks={racks},disks={disks},r={r},data-racks={data_racks}")
}

fn shards_sent(stripe: &Stripe, lost: &[usize], minimize: Minimize) -> f64 {
    stripe.rebuild(lost, minimize).sent as f64 / 2.0
}

#[test]
fn a_rack_gets_from_outside_only_what_it_lacks() {
    for (params @ [racks, disks, r, _], overhead, tolerance, traces, plain) in ROWS {
        let stripe = Stripe::random(&spec(params));
        let codec = &stripe.codec;
        assert_eq!(
            (stripe.overhead(), codec.tolerance(), codec.rack_size()),
            (overhead, tolerance, Some(disks))
        );
        for rack in 0..racks {
            for set in (1..=disks).flat_map(|size| subsets(disks, size)) {
                let lost: Vec<usize> = set.iter().map(|disk| rack * disks + disk).collect();
                let part = (lost.len() + r).saturating_sub(disks) as f64 / r as f64;
                let sent = shards_sent(&stripe, &lost, Minimize::Sent);
                // Of five racks, the one outside GF(256) meets the bound.
                let traces = if (racks, rack) == (5, 4) { 4.0 } else { traces };
                assert_eq!(sent, part * traces, "{params:?}: {lost:?}");
                if part == 0.0 || part == 1.0 {
                    assert_eq!(shards_sent(&stripe, &lost, Minimize::Read), part * plain);
                }
            }
        }
        let cost = codec.repair_cost();
        assert_eq!(
            (cost.read_per_rebuilt, cost.sent_per_rebuilt),
            (r as f64, 0.0)
        );
    }
}

#[test]
fn the_worked_vector_encodes_and_repairs() {
    // A symbol a1a0 has a0 in its first cell.
    let data = [0x02, 0x01, 0x04, 0x03, 0x06, 0x05, 0x08, 0x07];
    let stripe = Stripe::encode(&spec([4, 3, 2, 2]), 1, |number, _| data[number]);
    let symbol = |shard| format!("{:02x}{:02x}", stripe.byte(shard, 1), stripe.byte(shard, 0));
    assert_eq!(
        (0..12).map(symbol).collect::<Vec<_>>().join(" "),
        "0102 0304 b2ca 0506 0708 b638 439e 4396 4368 dce7 c458 dbdb"
    );
    let repair = stripe.rebuild(&[0, 1, 2], Minimize::Sent);
    let first: Vec<u8> = repair.pieces.values().map(|sent| sent[0][0]).collect();
    assert_eq!(first, [0x42, 0xed, 0xdb]);
}

#[test]
fn too_few_racks_for_traces_decode_plainly() {
    let stripe = Stripe::random(&spec([4, 3, 2, 2]));
    assert_eq!(stripe.rebuild_from(&[0, 1, 2], &[6, 7, 8, 9, 11]).sent, 8);
    assert_eq!(stripe.rebuild_from(&[0, 1], &[2, 6, 7, 8, 9, 11]).sent, 4);
    // A helper rack may itself lack a disk.
    assert_eq!(
        stripe.rebuild_from(&[0, 1, 2], &[3, 5, 7, 8, 9, 10]).sent,
        6
    );
}

#[test]
fn several_racks_take_the_cheaper_of_traces_and_one_decode() {
    let stripe = Stripe::random(&spec([6, 3, 2, 3]));
    assert_eq!(shards_sent(&stripe, &[0, 1, 4, 5], Minimize::Sent), 4.0);
    assert_eq!(
        shards_sent(&stripe, &[0, 1, 2, 3, 4, 5], Minimize::Sent),
        6.0
    );
}

#[test]
fn the_shapes_that_two_cells_serve_poorly_send_what_the_manual_says() {
    for (params, sent) in [
        ([6, 4, 3, 4], 10.5),
        ([8, 3, 2, 6], 11.0),
        ([8, 3, 2, 5], 9.0),
        ([4, 3, 2, 3], 6.0),
    ] {
        let rack: Vec<usize> = (0..params[1]).collect();
        assert_eq!(
            shards_sent(&Stripe::random(&spec(params)), &rack, Minimize::Sent),
            sent
        );
    }
}

#[test]
fn a_remote_rack_sends_one_shard_for_one_of_its_disks() {
    for (params @ [racks, disks, ..], ..) in ROWS {
        let stripe = Stripe::random(&spec(params));
        for shard in 0..racks * disks {
            assert_eq!(stripe.rebuild_from_afar(&[shard]).sent, 2, "{params:?}");
        }
    }
}

#[test]
fn racks_of_unequal_size_follow_construction_a() {
    for more in ["", ",helpers=3"] {
        let spec = format!("tamo-barg:racks=4,disks=4+4+3+3,r=2,data-racks=2{more}");
        let stripe = Stripe::random_with(&spec, 3);
        let codec = &stripe.codec;
        assert_eq!(codec.racks(), [0..4, 4..8, 8..11, 11..14]);
        assert_eq!((codec.tolerance(), codec.rack_size()), (8, None));
        for rack in codec.racks() {
            let repair = stripe.rebuild(&rack.clone().collect::<Vec<_>>(), Minimize::Sent);
            assert_eq!(stripe.in_shards(repair.sent), 3.0);
        }
        // What survives a loss survives any part of it.
        assert_rebuilds(&stripe, &subsets(14, 8));
        assert!(!stripe.survives(&[5, 6, 7, 8, 9, 10, 11, 12, 13], &[]));
        assert_solves_exactly_the_solvable(&spec, 60);
    }
    assert_survives_its_tolerance("tamo-barg:disks=3+5+3,r=2,data-racks=3");
    assert_golden(
        "tamo-barg:racks=4,disks=4+4+3+3,r=2,data-racks=2",
        0x9812_fb48_37ec_d83d,
    );
}

#[test]
fn a_bad_cell_is_repaired_in_its_rack() {
    let stripe = Stripe::random(&spec([4, 3, 2, 2]));
    for cell in stripe.all_cells() {
        let repair = stripe
            .repair(&Loss {
                wanted: vec![cell],
                ..Loss::default()
            })
            .unwrap();
        assert_eq!((repair.reads.len(), repair.sent), (2, 0));
    }
}

#[test]
fn survives_its_tolerance() {
    let extremes = [
        [2, 3, 1, 1],
        [3, 3, 2, 3],
        [85, 3, 2, 80],
        [63, 4, 3, 60],
        [51, 5, 4, 49],
    ];
    for params in ROWS.map(|row| row.0).into_iter().chain(extremes) {
        assert_survives_its_tolerance(&spec(params));
    }
}

#[test]
fn solves_exactly_the_solvable() {
    for (params, ..) in ROWS {
        assert_solves_exactly_the_solvable(&spec(params), 200);
    }
}

#[test]
fn encoding_is_pinned() {
    assert_golden(
        "tamo-barg:racks=4,disks=3,r=2,data-racks=2",
        0x4ea2_b5e5_e15d_0d16,
    );
    assert_golden(
        "tamo-barg:racks=4,disks=4,r=3,data-racks=2",
        0xd79a_9f9f_be39_deb1,
    );
    assert_golden(
        "tamo-barg:racks=4,disks=5,r=4,data-racks=2",
        0xeb77_489b_c831_c1f5,
    );
    assert_golden(
        "tamo-barg:racks=6,disks=3,r=2,data-racks=4",
        0x4b42_c543_84aa_ff79,
    );
    assert_golden(
        "tamo-barg:racks=20,disks=5,r=3,data-racks=17",
        0xdf67_5786_dda0_3acb,
    );
}
