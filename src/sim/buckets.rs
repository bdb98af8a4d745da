//! Cases in stores that random lives seldom meet.

use std::time::Duration;

use super::machine::AMPLE;
use super::user::{FILE, read_tree};
use super::world::{Room, Stores, World};
use crate::daemon::protocol::Work;
use crate::error::Errno;
use crate::health::Health;
use crate::jobs::Kind;
use crate::meta::Ino;
use crate::owners::Owners;
use crate::stripe::Depth;

fn in_stores(seed: u64) -> World {
    World::with_stores(seed, Room::Ample, Stores::All)
}

#[test]
fn a_rotten_block_between_two_runs_of_a_repair_does_not_stop_it() {
    let mut world = (0..)
        .map(in_stores)
        .find(|it| it.codes.contains(&"msr:n=7,k=4"))
        .unwrap();
    world.order(Work::Convert {
        code: "msr:n=7,k=4,repair=1/5".to_owned(),
    });
    assert!(world.service().owners.pool.state().code.ends_with("1/5"));
    let (owners, mut bytes) = (world.service().owners.clone(), vec![0; 3 << 20]);
    fastrand::fill(&mut bytes);
    let ino = owners.fs.make(Ino::ROOT, Some(b"a"), &FILE).unwrap().ino;
    owners.fs.write(ino, 0, bytes.clone()).unwrap();
    owners.fs.sync().unwrap();
    let disks = owners.pool.attendance();
    for (lost, rotten) in (0..28).map(|round| (round % 7, (round + 1) % 7)) {
        let mut random = world.random.fork();
        world.bay(&disks[lost].path, |bay| bay.medium.lose_shards());
        world.bay(&disks[rotten].path, |bay| {
            bay.medium.rot_shards(&mut random)
        });
        for kind in [Kind::Rebuild, Kind::Scrub] {
            world.order(Work::Job(kind));
            while world.service().jobs.take_step() {}
        }
    }
    assert_eq!(world.dry_run().shards_found_bad, 0);
    assert!(owners.fs.read(ino, 0, bytes.len()).unwrap() == bytes);
}

#[test]
fn an_outage_of_all_stores_is_neither_a_loss_nor_damage() {
    for seed in 0..6 {
        let mut world = in_stores(seed);
        let owners = world.service().owners.clone();
        (0..20).for_each(|_| world.user.act(&owners));
        owners.commits.sync().unwrap();
        let set_away = |world: &World, is_away: bool| {
            let bays = &mut world.machine.0.lock().bays;
            bays.values_mut().for_each(|bay| bay.is_away = is_away);
        };
        set_away(&world, true);
        let _ = match seed % 2 {
            0 => owners.store.verify_index().map(drop),
            _ => owners.store.check_copies(Depth::Size, false).map(drop),
        };
        set_away(&world, false);
        (0..4).for_each(|_| world.tick(Duration::from_secs(10)));
        while world.work() {}
        (0..20).for_each(|_| world.user.act(&owners));
        let found = owners.examiner.assess(Default::default()).unwrap();
        assert_eq!(found.health, Health::Healthy, "{found:?}");
        assert!(
            owners
                .pool
                .attendance()
                .iter()
                .all(|it| it.errors.checksum_errors == 0)
        );
    }
}

#[test]
fn stores_that_are_full_before_their_size_refuse_writes_and_let_files_be_deleted() {
    for seed in 0..6 {
        let mut world = in_stores(seed);
        let set_quota = |world: &World, bytes: u64| {
            let bays = &mut world.machine.0.lock().bays;
            bays.values_mut().for_each(|bay| bay.size.bytes = bytes);
        };
        let write = |owners: &Owners, name: &str| {
            let mut bytes = vec![0; [200_000, 5000][seed as usize % 2]];
            fastrand::fill(&mut bytes);
            let ino = owners.fs.make(Ino::ROOT, Some(name.as_bytes()), &FILE)?.ino;
            owners
                .fs
                .write(ino, 0, bytes)
                .and_then(|()| owners.fs.sync())
        };
        set_quota(&world, 400_000);
        let owners = world.service().owners.clone();
        let refusal = (0..).find_map(|number| write(&owners, &number.to_string()).err());
        assert_eq!(refusal.unwrap().errno(), Errno::NOSPC);
        for (name, (ino, _)) in read_tree(&owners).unwrap() {
            owners.fs.remove(Ino::ROOT, name.as_bytes(), false).unwrap();
            owners.fs.forget(Ino(ino), 1);
        }
        owners.fs.sync().unwrap();
        set_quota(&world, AMPLE.bytes);
        (0..2).for_each(|_| world.tick(Duration::from_secs(600)));
        write(&owners, "again").unwrap();
    }
}
