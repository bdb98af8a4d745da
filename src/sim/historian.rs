//! Someone who goes back to snapshots, and holds what is said of them against what happens.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::album::{Trees, are_alike, read_snapshots};
use super::model::{Model, Tree};
use super::user::{NAMES, read_tree};
use super::world::{Room, World};
use crate::daemon::protocol::{Reply, Request, SnapshotRequest};
use crate::daemon::{Mode, Service};
use crate::error::Errno;
use crate::jobs::audit;
use crate::meta::{Ino, keys};
use crate::owners::Owners;

/// Of a file, if there is one.
type Contents<'a> = Option<&'a Vec<u8>>;

/// The one snapshot that is not the user's. It gives a pool the feature.
pub const OPERATORS_SNAPSHOT: &str = "operator";

fn sweep(owners: &Owners) -> Option<u64> {
    let before = owners.room.sweeper.freed_bytes();
    while owners.room.sweeper.sweep_some().ok()?.is_some() {}
    Some(owners.room.sweeper.freed_bytes() - before)
}

impl World {
    fn some_snapshot(&mut self) -> Option<(String, Tree)> {
        let album = self.user.album.borrow();
        let sure: Vec<_> = album.snapshots.iter().filter(|(_, it)| it.1).collect();
        self.random
            .choice(sure)
            .map(|(name, it)| (name.clone(), it.0.clone()))
    }

    pub fn look_back(&mut self) {
        let name = OPERATORS_SNAPSHOT.as_bytes().to_vec();
        let request = match self.random.u8(..8) {
            0 => Request::Upgrade,
            1 => Request::Snapshot(SnapshotRequest::Create { name: Some(name) }),
            2 => Request::Snapshot(SnapshotRequest::Delete {
                names: vec![name],
                waits: false,
            }),
            3 | 4 => return self.compare(),
            5 => return self.predict(),
            _ => return self.roll_back(),
        };
        let _ = self.ask(&request);
    }

    fn compare(&mut self) {
        let Some((old_name, old)) = self.some_snapshot() else {
            return;
        };
        let other = self.some_snapshot().filter(|_| self.random.bool());
        let new = other
            .as_ref()
            .map_or_else(|| self.user.model.borrow().tree(), |it| it.1.clone());
        let request = SnapshotRequest::Diff {
            old: old_name.into(),
            new: other.map(|it| it.0.into()),
        };
        let found = match self.ask(&Request::Snapshot(request)) {
            _ if self.is_dead() => return,
            Err(error) if error.errno() == Errno::NOSPC && self.room == Room::Shared => return,
            Ok(Reply::Difference(found)) => found,
            other => panic!("diff gave {other:?}"),
        };
        let paths = |is_wanted: &dyn Fn(Contents, Contents) -> bool| -> Vec<String> {
            let is_wanted = |name: &&&str| {
                is_wanted(
                    old.get(**name).map(|it| &it.1),
                    new.get(**name).map(|it| &it.1),
                )
            };
            NAMES
                .iter()
                .filter(is_wanted)
                .map(|name| format!("/{name}"))
                .collect()
        };
        assert_eq!(
            found.added,
            paths(&|old, new| old.is_none() && new.is_some())
        );
        assert_eq!(
            found.removed,
            paths(&|old, new| old.is_some() && new.is_none())
        );
        let (differing, common) = (
            paths(&|old, new| old.zip(new).is_some_and(|(old, new)| old != new)),
            paths(&|old, new| old.is_some() && new.is_some()),
        );
        assert!(
            differing.iter().all(|it| found.changed.contains(it)),
            "{found:?}"
        );
        assert!(
            found.changed.iter().all(|it| common.contains(it)),
            "{found:?}"
        );
    }

    /// Deleting some snapshots frees just what was foretold, and one alone what `list` says.
    fn predict(&mut self) {
        let owners = self.service().owners.clone();
        if owners.commits.flush_all().is_err() {
            return;
        }
        let names: BTreeSet<String> = (0..2)
            .filter_map(|_| Some(self.some_snapshot()?.0))
            .collect();
        let ids = names
            .iter()
            .map(|name| owners.snapshots.id_of(name.as_bytes()).unwrap());
        let ids = ids.collect();
        // Before the sweep, since what is deleted already must not count.
        let (predicted, listed) = (
            owners.snapshots.freed_by_deleting(&ids).unwrap(),
            owners.snapshots.list().unwrap(),
        );
        let stripes = owners
            .store
            .walk_stripes(crate::meta::LOST_STRIPE)
            .flatten();
        let rounding = stripes.filter(|(_, it)| it.is_framed()).count() as u64;
        let Some(before) = sweep(&owners).map(|_| owners.store.usage()) else {
            return;
        };
        if self.user.delete_snapshots(&owners, &names).is_ok()
            && let Some(freed) = sweep(&owners)
        {
            let after = owners.store.usage();
            // A compressed or encrypted stripe's share is rounded.
            let is_near = |bytes: u64| bytes.abs_diff(freed) <= rounding;
            assert!(
                is_near(predicted),
                "{predicted} bytes were foretold, and {freed} freed"
            );
            assert_eq!(before.live_bytes - after.live_bytes, freed);
            assert_eq!(before.snapshot_bytes - after.snapshot_bytes, freed);
            let alone: u64 = listed
                .iter()
                .filter(|it| names.contains(&it.name))
                .map(|it| it.unique_bytes)
                .sum();
            assert!(is_near(alone) || (names.len() > 1 && alone < freed));
        }
    }

    fn roll_back(&mut self) {
        let Some((name, target)) = self.some_snapshot() else {
            return;
        };
        if !self.stop() {
            return;
        }
        let open = |world: &World, may_write: bool| {
            let mode = Mode {
                may_write,
                ..Mode::default()
            };
            Service::open(Arc::new(world.machine.clone()), world.pool_file(), mode)
        };
        log::debug!("the pool is rolled back to {name}");
        let Ok(service) = open(self, true) else {
            return assert!(self.is_dead());
        };
        self.rollback = Some((self.user.model.borrow().tree(), target, false));
        if self.random.bool() {
            self.die_in(Some(self.random.clone().u32(..30)));
        }
        let request = Request::Snapshot(SnapshotRequest::Rollback { name: name.into() });
        match service.handle(&request, &mut |_| true) {
            _ if self.is_dead() => {}
            Err(error) if error.errno() == Errno::NOSPC && self.room == Room::Shared => {}
            outcome => {
                outcome.unwrap();
                self.rollback.iter_mut().for_each(|it| it.2 = true);
            }
        }
        drop(service);
        // Even a pool that cannot finish it shows one state or the other.
        self.halt(true);
        let reader = open(self, false).unwrap();
        let tree = read_tree(&reader.owners).unwrap();
        let (before, target, _) = self.rollback.as_ref().unwrap();
        assert!(are_alike(&tree, before) || are_alike(&tree, target));
    }

    /// A rollback has happened in full, with the files from before kept, or not at all.
    pub fn note_rollback(&mut self, snapshots: &Trees) {
        let Some((before, target, is_done)) = self.rollback.take() else {
            return;
        };
        let album = &mut self.user.album.borrow_mut().snapshots;
        let is_new =
            |name: &&String| name.starts_with("before-rollback") && !album.contains_key(*name);
        match snapshots.keys().find(is_new) {
            Some(name) => {
                album.insert(name.clone(), (before, true));
                self.user.model.replace(Model::of(target));
            }
            None => assert!(!is_done, "the rollback is lost"),
        }
    }

    /// Deletes every snapshot and file, after which no stripe and no record of either may be left.
    pub fn empty(&self) {
        let owners = &self.service().owners;
        let names = read_snapshots(owners).unwrap().into_keys();
        let ids = names.map(|name| owners.snapshots.id_of(name.as_bytes()).unwrap());
        for (name, (ino, _)) in read_tree(owners).unwrap() {
            owners.fs.remove(Ino::ROOT, name.as_bytes(), false).unwrap();
            owners.fs.forget(Ino(ino), 0);
        }
        owners.snapshots.delete(&ids.collect()).unwrap();
        sweep(owners).unwrap();
        audit::check(owners, &mut |problem| panic!("in an empty pool, {problem}")).unwrap();
        assert_eq!(
            owners.store.walk_stripes(crate::meta::LOST_STRIPE).count(),
            0
        );
        assert_eq!(
            owners
                .store
                .walk_from(keys::extent_page(Ino(0), 0).onward())
                .count(),
            0
        );
        assert_eq!(
            crate::meta::versions::with_extents(&owners.store).count(),
            0
        );
        assert!(
            owners
                .store
                .read(|txn| Ok(txn.catalog().all_ids().is_empty()))
                .unwrap()
        );
    }
}
