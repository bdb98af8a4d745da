//! Lives that are aimed at reflinks and snapshots.

use std::time::Duration;

use super::user::FILE;
use super::world::{Room, World};
use super::{album, for_seeds, settled, user};
use crate::content::Compaction;
use crate::daemon::protocol::{Request, SnapshotRequest};
use crate::daemon::snapshot_schedule::keep_schedule;
use crate::error::Errno;
use crate::jobs::audit;
use crate::meta::{Ino, Snapshot, SnapshotId, Txn, catalog, history, rollback};
use crate::owners::Owners;
use crate::pool::features;
use crate::snapshots::{MAX_SNAPSHOTS, Naming};
use crate::stripe::{StripeId, Traffic};

fn take(owners: &Owners, name: &str) -> SnapshotId {
    owners
        .snapshots
        .take(Naming::Given(name.as_bytes()))
        .unwrap();
    owners.snapshots.id_of(name.as_bytes()).unwrap()
}

#[test]
fn compaction_drops_dead_bytes_and_keeps_shared_ones_shared() {
    for_seeds("keeps_shared_ones", 0..40, |seed| {
        let world = settled(7 * seed + 2);
        let owners = &world.service().owners;
        for _ in 0..4 {
            (0..40).for_each(|_| world.user.act(owners));
            owners.commits.sync().unwrap();
            let before = owners.store.tally();
            let all: Vec<StripeId> = owners
                .store
                .walk_stripes(StripeId(0))
                .map(|it| it.unwrap().0)
                .collect();
            owners
                .repacker
                .repack(&all, Compaction::Thorough, &mut Traffic::default())
                .unwrap();
            let after = owners.store.tally();
            assert_eq!(
                (
                    after.uncompressed_bytes,
                    after.usage.dead_bytes,
                    after.usage.inline_bytes
                ),
                (before.uncompressed_bytes, 0, 0)
            );
            assert!(
                all.iter()
                    .all(|id| owners.store.read(|txn| txn.stripe(*id)).unwrap().is_none())
            );
            audit::check(owners, &mut |problem| panic!("{problem}")).unwrap();
            let (tree, snapshots) = (
                user::read_tree(owners).unwrap(),
                album::read_snapshots(owners).unwrap(),
            );
            assert!(album::are_alike(&tree, &world.user.model.borrow().tree()));
            world.user.check_recovery(&tree, &snapshots).unwrap();
        }
    });
}

/// The simulator's rollbacks are too small to be committed in parts by themselves.
#[test]
fn a_rollback_may_be_cut_short_after_any_record() {
    for_seeds("cut_short_after_any", 0..60, |seed| {
        let mut world = settled(7 * (seed % 6) + 2);
        let owners = world.service().owners.clone();
        let target = user::read_tree(&owners).unwrap();
        let id = take(&owners, "operator");
        (0..60).for_each(|_| world.user.act(&owners));
        world.rollback = Some((world.user.model.borrow().tree(), target.clone(), true));
        owners.snapshots.order_rollback(id).unwrap();
        let left = std::cell::Cell::new(seed);
        let rest = || {
            left.get()
                .checked_sub(1)
                .map(|it| left.set(it))
                .ok_or(Errno::INTR.into())
        };
        let _ = rollback::finish(&owners.store, rest, || Ok(false));
        owners.commits.commit().unwrap();
        assert!(user::read_tree(&owners).unwrap() == target);
        drop(owners);
        world.halt(true);
        world.boot();
        world.empty();
    });
}

#[test]
fn a_hold_or_its_end_that_was_acknowledged_survives_and_none_lacks_its_feature() {
    for_seeds("none_lacks_its_feature", 0..40, |seed| {
        let mut world = settled(7 * (seed % 11) + 2);
        let id = take(&world.service().owners, "operator");
        let mut is_held = false;
        for _ in 0..3 {
            let names = vec![b"operator".to_vec()];
            let request = match is_held {
                true => SnapshotRequest::Release { names },
                false => SnapshotRequest::Hold { names },
            };
            let calls = world.random.u32(..if is_held { 8 } else { 200 });
            world.die_in(Some(calls));
            let reply = world
                .service()
                .handle(&Request::Snapshot(request), &mut |_| true);
            let is_acknowledged = reply.is_ok() && !world.is_dead();
            world.halt(true);
            world.lose_index();
            world.boot();
            let owners = &world.service().owners;
            let found = owners
                .store
                .read(|txn| Ok(txn.catalog().is_held(id)))
                .unwrap();
            assert!(!is_acknowledged || found != is_held);
            assert!(!found || owners.pool.state().has(features::HOLDS));
            assert!(!found || owners.snapshots.delete(&[id].into()).is_err());
            is_held = found;
        }
    });
}

#[test]
fn a_salvage_gives_up_a_rollback_whose_snapshot_is_lost_and_frees_nothing() {
    let world = settled(2);
    let owners = &world.service().owners;
    let id = take(owners, "operator");
    (0..60).for_each(|_| world.user.act(owners));
    owners.snapshots.order_rollback(id).unwrap();
    owners
        .store
        .write(|txn| catalog::set_snapshot(txn, id, None))
        .unwrap();
    audit::salvage(owners).unwrap();
    owners.fs.finish_starting().unwrap();
    assert!(album::are_alike(
        &user::read_tree(owners).unwrap(),
        &world.user.model.borrow().tree()
    ));
    assert!(
        owners
            .snapshots
            .order_rollback(id)
            .unwrap_err()
            .to_string()
            .contains("metadata was lost")
    );
    world.empty();
}

/// Compaction goes by that, to know whether it may move extents from one record to another.
#[test]
fn a_rollback_of_one_page_gives_the_inode_a_version_too() {
    let world = World::new(2, Room::Ample);
    let (owners, fs) = (&world.service().owners, &world.service().owners.fs);
    let ino = fs.make(Ino::ROOT, Some(b"a"), &FILE).unwrap().ino;
    (0..9).for_each(|at| fs.write(ino, 100 * at, vec![1; 10]).unwrap());
    let id = take(owners, "a");
    fs.write_back(ino, 0, vec![2; 10]).unwrap();
    owners.snapshots.roll_back(id).unwrap();
    owners.snapshots.delete(&[id].into()).unwrap();
    while owners.room.sweeper.sweep_some().unwrap().is_some() {}
    assert!(
        owners
            .store
            .read(|txn| history::has_versions(txn, ino))
            .unwrap()
    );
}

#[test]
fn a_pool_takes_as_many_snapshots_as_it_says_and_refuses_more() {
    let world = settled(2);
    let owners = &world.service().owners;
    let first = take(owners, "first");
    let fill = |txn: &mut Txn| {
        let (catalog, model) = (txn.catalog(), txn.catalog().get(first).unwrap());
        (1..=(MAX_SNAPSHOTS - 1 - catalog.count()) as u32).try_for_each(|number| {
            let snapshot = Snapshot {
                name: number.to_string().into(),
                ..model.clone()
            };
            catalog::set_snapshot(txn, SnapshotId(first.0 + number), Some(snapshot))
        })
    };
    owners.store.write(fill).unwrap();
    owners.snapshots.take(Naming::Given(b"last")).unwrap();
    let refusal = owners.snapshots.take(Naming::Time).unwrap_err().to_string();
    assert!(refusal.contains("at most 65536"), "{refusal}");
    assert_eq!(owners.snapshots.list().unwrap().len(), MAX_SNAPSHOTS);
}

#[test]
fn the_schedule_takes_snapshots_and_deletes_only_its_own() {
    let mut world = World::new(0, Room::Ample);
    let path = world.pool_file().path;
    let settings =
        std::fs::read_to_string(&path).unwrap() + "keep_snapshots = { hourly = 3, daily = 2 }\n";
    std::fs::write(&path, settings).unwrap();
    world.halt(true);
    world.boot();
    let name = Some(b"@GMT-1999.01.01-00.00.00".to_vec());
    world
        .ask(&Request::Snapshot(SnapshotRequest::Create { name }))
        .unwrap();
    for _ in 0..3 * 24 * 2 {
        world.tick(Duration::from_secs(1800));
        keep_schedule(&world.service()).unwrap();
        while world.service().jobs.take_step() {}
    }
    let kept = world.service().owners.snapshots.list().unwrap();
    assert!(kept[0].name == "@GMT-1999.01.01-00.00.00" && !kept[0].scheduled);
    let hours: Vec<i64> = kept[1..].iter().map(|it| it.created / 3600).collect();
    let now = *hours.last().unwrap();
    let expected = std::collections::BTreeSet::from([
        now / 24 * 24 - 24,
        now / 24 * 24,
        now - 2,
        now - 1,
        now,
    ]);
    assert_eq!(hours, Vec::from_iter(expected));
}
