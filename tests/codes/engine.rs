//! What holds for plans whatever the family.

use std::sync::Arc;

use regenfs::code::{Cell, Codec, Cost, Minimize, Plan, Request};

use crate::harness::*;

#[test]
fn cells_may_have_any_length() {
    for spec in ["rs:n=11,k=5", "clay:n=6,k=4"] {
        for bytes in [0, 1, 15, 64, 16_383, 16_385, 100_003] {
            let repair = Stripe::random_with(spec, bytes).rebuild(&[1, 4], Minimize::Read);
            assert!(repair.shards_touched() >= 4);
        }
    }
}

#[test]
fn helper_stages_run_on_cells_longer_than_their_room() {
    let stripe = Stripe::random_with("rs:n=5,k=4", (4 << 20) + 70);
    let loss = Loss {
        domains: Some(vec![0, 1, 1, 2, 2]),
        ..stripe.loss_of(&[0])
    };
    assert_eq!(stripe.repair(&loss).unwrap().sent, 2);
}

#[test]
fn equal_requests_share_one_plan() {
    fn shareable<T: Send + Sync>(value: T) -> T {
        value
    }
    let Stripe { codec, .. } = Stripe::random("clay:n=4,k=2");
    let codec = shareable(codec);
    let shard = |shard| (0..4).map(move |index| Cell { shard, index });
    let plan = |request: Request| -> Arc<Plan> { codec.plan(&request).unwrap() };
    let first = plan(Request::new(shard(1)).lost_shards([3]));
    let reordered = Request::new(shard(1).rev().chain(shard(1))).lost_cells(shard(3));
    let second = plan(
        reordered
            .lost_shards([1])
            .rotation(77)
            .domains(vec![9, 4, 6, 0]),
    );
    assert!(Arc::ptr_eq(&first, &second));
    assert!(!Arc::ptr_eq(&first, &plan(Request::new(shard(1)))));
}

#[test]
fn wanting_nothing_reads_nothing() {
    let loss = Loss {
        shards: vec![0, 1, 2, 3],
        ..Loss::default()
    };
    assert_eq!(
        Stripe::random("clay:n=6,k=4").repair(&loss).unwrap().reads,
        []
    );
}

#[test]
fn minimizing_sent_reads_more_at_home() {
    let stripe = Stripe::random("clay:n=6,k=4");
    let cost = |minimize| {
        let loss = Loss {
            minimize,
            domains: Some(vec![0, 0, 0, 0, 0, 1]),
            ..stripe.loss_of(&[0])
        };
        stripe.repair(&loss).unwrap().per_rebuilt()
    };
    assert_eq!(cost(Minimize::Read), (2.5, 0.5));
    assert_eq!(cost(Minimize::Sent).1, 0.0);
}

#[test]
fn the_cheapest_disks_are_used_wherever_they_lie() {
    let stripe = Stripe::random("rs:n=9,k=6");
    for (hosts, read, sent) in [
        (
            [Cost::HELPED, Cost::HELPED, Cost::LOCAL],
            [3, 4, 5, 6, 7, 8],
            1,
        ),
        (
            [Cost::LOCAL, Cost::REMOTE, Cost::LOCAL],
            [1, 2, 3, 6, 7, 8],
            0,
        ),
        (
            [Cost::REMOTE, Cost::LOCAL, Cost::HELPED],
            [3, 4, 5, 6, 7, 8],
            1,
        ),
    ] {
        let loss = Loss {
            domains: Some((0..9).map(|shard| shard / 3).collect()),
            costs: Some((0..9).map(|shard| hosts[shard / 3]).collect()),
            ..stripe.loss_of(&[0])
        };
        let repair = stripe.repair(&loss).unwrap();
        assert_eq!((repair.reads, repair.sent), (stripe.cells_of(read), sent));
    }
}

#[test]
#[should_panic(expected = "buffers differ in length")]
fn buffers_of_unequal_length_are_refused() {
    let codec = Codec::parse("rs:n=3,k=2").unwrap();
    codec
        .encoder()
        .run(&[&[0; 100], &[0; 99]], &mut [&mut [0; 100]]);
}
