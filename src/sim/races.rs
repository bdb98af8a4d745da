//! Users, the timer, a sweep and a compaction on threads of their own, which `shuttle` interleaves from a
//! seed at every lock of sealing, committing and repacking.

use std::time::Duration;

use fastrand::Rng;
use shuttle::scheduler::{PctScheduler, RandomScheduler, Scheduler};

use super::for_seeds;
use super::machine::METADATA_ROOM;
use super::user::{FILE, NAMES, User, read_tree};
use super::world::{Room, World};
use crate::content::Compaction;
use crate::disk::Host;
use crate::fs::{Rename, RenameMode};
use crate::meta::Ino;
use crate::owners::Owners;
use crate::stripe::Traffic;

const DEEDS: usize = 30;
const ROUNDS: usize = 8;
/// Far more than a run takes. Threads that wait for each other for good use them up.
const MAX_STEPS: usize = 3_000_000;

fn compact(owners: &Owners) -> crate::error::Result<()> {
    for group in owners.repacker.victims(Compaction::Thorough)? {
        owners.repacker.repack(
            &group.stripes,
            Compaction::Thorough,
            &mut Traffic::default(),
        )?;
    }
    owners.repacker.await_stripes();
    owners.commits.settle()
}

fn race(seed: u64) {
    let mut world = World::new(seed, Room::Ample);
    let (owners, machine) = (world.service().owners.clone(), world.machine.clone());
    let user = |names: &'static [&'static str]| {
        User::new(
            machine.clone(),
            Rng::with_seed(world.random.u64(..)),
            names,
            Room::Ample,
        )
    };
    let mut users = [&NAMES[..3], &NAMES[3..]].map(user);
    world.die_in(
        seed.is_multiple_of(3)
            .then(|| world.random.clone().u32(..1500)),
    );
    let repeat = |work: &dyn Fn() -> crate::error::Result<()>| {
        for _ in 0..ROUNDS {
            machine.sleep(Duration::from_secs(2));
            let outcome = work();
            assert!(outcome.is_ok() || machine.0.lock().is_dead, "{outcome:?}");
        }
    };
    super::locks::interleaved(|| {
        shuttle::thread::scope(|scope| {
            for user in &mut users {
                let (owners, machine) = (&owners, &machine);
                let deeds = (0..DEEDS).take_while(|_| !machine.0.lock().is_dead);
                scope.spawn(move || {
                    let user = user;
                    deeds.for_each(|_| user.act(owners));
                });
            }
            scope.spawn(|| repeat(&|| owners.timer.tend()));
            scope.spawn(|| repeat(&|| owners.timer.tidy()));
            scope.spawn(|| repeat(&|| owners.room.sweeper.sweep_some().map(drop)));
            scope.spawn(|| repeat(&|| compact(&owners)));
        });
    });
    if !world.is_dead()
        && seed.is_multiple_of(2)
        && owners.commits.sync().is_ok()
        && !world.is_dead()
    {
        users
            .iter()
            .for_each(|user| user.model.borrow_mut().acknowledge(None));
    }
    drop(owners);
    world.halt(true);
    let (tree, snapshots, _) = world.recover().unwrap();
    users
        .iter()
        .for_each(|user| user.check_recovery(&tree, &snapshots).unwrap());
}

fn explore(race: fn(u64), seed: u64, scheduler: impl Scheduler + 'static) {
    let mut config = shuttle::Config::new();
    config.stack_size = 2 << 20;
    config.max_steps = shuttle::MaxSteps::FailAfter(MAX_STEPS);
    config.failure_persistence = shuttle::FailurePersistence::None;
    shuttle::Runner::new(scheduler, config).run(move || race(seed));
}

#[test]
fn sealing_committing_and_repacking_hold_in_any_order() {
    for_seeds("hold_in_any_order", 0..60, |seed| {
        explore(race, seed, RandomScheduler::new_from_seed(seed, 1));
        // This one lets a thread stall for long at a few points, once its first run has counted them.
        explore(race, seed, PctScheduler::new_from_seed(seed, 20, 3));
    });
}

/// Pages of a map may arrive while a rename stores its file, and then the drives are filled.
fn replace_a_file_that_is_written(seed: u64) {
    let mut world = World::new(11 * seed, Room::Ample);
    let owners = world.service().owners.clone();
    let fs = &owners.fs;
    let [_, new] = [b"old", b"new"].map(|name| fs.make(Ino::ROOT, Some(name), &FILE).unwrap().ino);
    fs.write(new, 0, vec![1; 3 << 20]).unwrap();
    let rename = Rename {
        from: (Ino::ROOT, b"new"),
        to: (Ino::ROOT, b"old"),
        mode: RenameMode::Replace,
        whiteout: None,
    };
    super::locks::interleaved(|| {
        shuttle::thread::scope(|scope| {
            scope.spawn(|| {
                // Each of these lets the rename go on by a step or so.
                (0..4 * seed).for_each(|_| drop(fs.attributes(new)));
                fs.write_back(new, 3 << 20, vec![2; 17 << 20]).unwrap()
            });
            fs.rename(rename).unwrap();
        });
    });
    for bay in world.machine.0.lock().bays.values_mut() {
        bay.resize(bay.medium.used().plus(METADATA_ROOM));
    }
    owners.ledger.measure();
    owners.commits.commit().unwrap();
    assert!(owners.store.usage().inline_bytes <= 2 << 20);
    drop(owners);
    world.halt(true);
    world.lose_index();
    let (_, _, service) = world.recover().unwrap();
    assert!(read_tree(&service.owners).unwrap()["old"].1[..3 << 20] == [1; 3 << 20]);
}

#[test]
fn a_rename_never_makes_a_record_of_more_than_the_journal_takes() {
    for_seeds("never_makes_a_record", 0..12, |seed| {
        explore(
            replace_a_file_that_is_written,
            seed,
            RandomScheduler::new_from_seed(seed, 1),
        );
    });
}
