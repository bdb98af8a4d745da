//! A deterministic simulator. The real pool runs on one thread, on simulated disks and a
//! simulated clock, and a model checks every read and every recovery.

mod album;
mod buckets;
mod crowding;
pub mod fuzz;
mod historian;
mod inspector;
mod limits;
pub mod locks;
mod machine;
mod medium;
mod model;
mod operator;
mod races;
mod rescue;
mod secrets;
mod sharing;
mod store;
mod takeover;
mod user;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::daemon::protocol::Work;
use crate::jobs::Kind;
use crate::meta::Ino;
use crate::stripe::StripeId;
use machine::Fault;
use world::{Room, Stores, World};

const STEPS: usize = 120;

/// An inspection commits, which hides what a crash does to changes that are not. So only one life
/// in this many has one after every step.
const INSPECTED_LIVES: u64 = 5;

fn live(seed: u64) -> World {
    let room = [Room::Ample, Room::Scarce, Room::Ample, Room::Shared][seed as usize % 4];
    live_in(World::new(seed, room), seed)
}

fn live_in(mut world: World, seed: u64) -> World {
    for _ in 0..STEPS {
        world.step();
        if seed.is_multiple_of(INSPECTED_LIVES) {
            world.inspect();
        }
    }
    world.finish();
    world
}

/// Runs each seed, on all cores, and says how to replay the first that fails.
fn for_seeds(test: &str, usual: Range<u64>, run: impl Fn(u64) + Sync) {
    let _ = env_logger::Builder::new()
        .filter_level(log::LevelFilter::Off)
        .parse_env("REGENFS_LOG")
        .is_test(true)
        .try_init();
    let seeds =
        std::env::var("REGENFS_SEEDS").map_or(usual, |seeds| match seeds.split_once("..") {
            Some((first, end)) => first.parse().unwrap()..end.parse().unwrap(),
            None => seeds.parse().map(|seed: u64| seed..seed + 1).unwrap(),
        });
    let (next, failed) = (AtomicU64::new(seeds.start), AtomicU64::new(seeds.end));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed))
            .filter(|it| *it < failed.load(Ordering::Relaxed))
        {
            if catch_unwind(AssertUnwindSafe(|| run(seed))).is_err() {
                failed.fetch_min(seed, Ordering::Relaxed);
            }
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    let seed = failed.into_inner();
    assert!(
        seed == seeds.end,
        "seed {seed} failed. Replay it with:\nREGENFS_SEEDS={seed} REGENFS_LOG=regenfs=debug cargo test --lib {test}"
    );
}

/// A pool with some files in it, all synced.
fn settled(seed: u64) -> World {
    let world = World::new(seed, Room::Ample);
    (0..40).for_each(|_| world.user.act(&world.service().owners));
    world.service().owners.commits.sync().unwrap();
    world.user.model.borrow_mut().acknowledge(None);
    world
}

#[test]
fn power_may_fail_at_any_write_and_disks_in_any_way() {
    for_seeds("power_may_fail_at_any", 0..300, |seed| live(seed).empty());
}

/// This life asks what a deletion would free in compressed stripes while an earlier one is not swept.
#[test]
fn what_a_deletion_frees_is_foretold_beside_one_that_is_under_way() {
    for_seeds("is_foretold_beside", 634..635, |seed| live(seed).empty());
}

#[test]
fn stores_cannot_append_and_lose_replies_and_fail_as_disks_do() {
    for_seeds("stores_cannot_append", 0..60, |seed| {
        let stores = [Stores::All, Stores::EveryOther, Stores::All, Stores::New][seed as usize % 4];
        live_in(World::with_stores(seed, Room::Ample, stores), seed).empty();
    });
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed: u64| {
        let world = live(seed);
        let tree = user::read_tree(&world.service().owners).unwrap();
        let hardware = world.machine.0.lock();
        (hardware.calls, hardware.uptime, tree)
    };
    for_seeds("a_seed_replays", 0..4, |seed| {
        assert!(trace(seed) == trace(seed))
    });
}

#[test]
fn power_fails_between_label_updates_and_other_disks_are_absent_next_time() {
    for_seeds("between_label_updates", 0..100, |seed| {
        let mut world = settled(seed % 5);
        world.halt(true);
        world.die_in(Some(seed as u32 * 2));
        world.boot();
        world.halt(true);
        world.random.seed(seed);
        (0..9).for_each(|_| drop(world.victim()));
        world
            .victims
            .iter()
            .for_each(|path| world.bay(path, |bay| bay.is_away = true));
        world.boot();
        world.finish();
    });
}

#[test]
fn power_fails_during_recovery_again_and_again() {
    for_seeds("during_recovery", 0..5, |seed| {
        let mut world = settled(seed);
        for calls in (0..200).step_by(7) {
            world.halt(true);
            world.die_in(Some(calls));
            world.boot();
        }
        world.halt(true);
        world.boot();
        world.finish();
    });
}

#[test]
fn a_failed_sync_is_never_retried_and_called_success() {
    for_seeds("a_failed_sync", 0..20, |seed| {
        let mut world = settled(seed);
        let victim = world.victim();
        world.bay(&victim, |bay| bay.fault = Some((Fault::FailedSyncs, 2)));
        for _ in 0..8 {
            (0..8).for_each(|_| world.user.act(&world.service().owners));
            world.tick(Duration::from_secs(3600));
        }
        // A quick scan reads no byte, so it would not notice one that was taken for written.
        world.bay(&victim, |bay| bay.fault = None);
        (0..3).for_each(|_| world.tick(Duration::from_secs(3600)));
        world.halt(true);
        world.boot();
        assert_eq!(world.dry_run().shards_found_bad, 0);
    });
}

/// A rebuild reads no shard that has its size, so it would pass a torn one by.
#[test]
fn power_fails_during_a_repair_and_a_rebuild_alone_heals() {
    for_seeds("during_a_repair", 0..400, |seed| {
        let mut world = settled(seed % 3);
        world.random.seed(seed);
        let victim = world.victim();
        world.bay(&victim, |bay| bay.medium.lose_shards());
        world.order(Work::Job(Kind::Rebuild));
        world.die_in(Some(seed as u32 % 16));
        while !world.is_dead() && world.service().jobs.take_step() {}
        world.halt(true);
        world.boot();
        world.service().jobs.cancel(None).unwrap();
        world.order(Work::Job(Kind::Rebuild));
        while world.service().jobs.take_step() {}
        assert_eq!(world.dry_run().shards_found_bad, 0);
    });
}

#[test]
fn a_file_that_changes_while_a_job_moves_its_stripe_keeps_the_change() {
    for_seeds("while_a_job_moves", 0..20, |seed| {
        let mut world = settled(seed);
        for kind in [Kind::Compact, Kind::Scrub, Kind::Compact, Kind::Compact] {
            (0..15).for_each(|_| world.user.act(&world.service().owners));
            world.order(Work::Job(kind));
            while world.work() {}
            for (name, (_, bytes)) in user::read_tree(&world.service().owners).unwrap() {
                assert!(*world.user.model.borrow().contents(&name).unwrap() == bytes);
            }
        }
    });
}

#[test]
fn data_that_replaces_a_stripe_with_a_senseless_record_is_not_dropped() {
    let mut world = World::new(0, Room::Ample);
    let owners = world.service().owners.clone();
    let file = owners
        .fs
        .make(Ino::ROOT, Some(b"a"), &user::FILE)
        .unwrap()
        .ino;
    let overwrite = |byte: u8| {
        owners.fs.write(file, 0, vec![byte; 200_000]).unwrap();
        owners.fs.sync_file(file).unwrap();
    };
    overwrite(1);
    let stripes: Vec<_> = owners.store.walk_stripes(StripeId(0)).flatten().collect();
    for (id, mut stripe) in stripes {
        stripe.encoding.as_mut().unwrap().cells_per_shard += 1;
        owners
            .store
            .write(|txn| txn.put_stripe(id, stripe.clone()))
            .unwrap();
    }
    overwrite(2);
    drop(owners);
    world.halt(true);
    assert!(world.recover().unwrap().0["a"].1 == [2; 200_000]);
}
