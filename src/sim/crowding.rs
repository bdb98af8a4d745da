//! Lives whose metadata is large beside the room that the drives have left.

use std::collections::BTreeMap;

use twox_hash::XxHash3_64;

use super::machine::AMPLE;
use super::rescue::{delete_snapshots, open_to_write, spare_snapshots};
use super::user::FILE;
use super::world::{Room, World};
use super::{STEPS, for_seeds};
use crate::daemon::Service;
use crate::daemon::protocol::{Reply, Request, SnapshotRequest, Work};
use crate::error::{Errno, Error, Result};
use crate::fs::{Caller, Capability};
use crate::jobs::{Kind, audit};
use crate::meta::{Ino, keys};
use crate::space::Amount;
use crate::stripe::Depth;

const MIB: u64 = 1 << 20;
const ATTRIBUTE: &[u8] = b"user.large";
const ATTRIBUTE_BYTES: usize = 100_000;

struct Root;

impl Caller for Root {
    fn uid(&self) -> Option<u32> {
        Some(0)
    }

    fn is_in_group(&self, _: u32) -> bool {
        true
    }

    fn has(&self, _: Capability) -> bool {
        true
    }
}

/// For each name, a hash of its bytes and of its attribute.
type Hashes = BTreeMap<Vec<u8>, [u64; 2]>;

/// A pool whose files each have a large attribute. It is opened as a command opens it.
struct Crowded {
    world: World,
    service: Option<Service>,
    files: usize,
    snapshots: BTreeMap<Vec<u8>, Hashes>,
}

impl Crowded {
    /// It has the snapshots "0" and "1", and every attribute has changed since each.
    fn new(seed: u64, files: usize) -> Crowded {
        let mut world = World::new(seed, Room::Shared);
        world.halt(false);
        let mut pool = Crowded {
            world,
            service: None,
            files,
            snapshots: BTreeMap::new(),
        };
        pool.restart();
        for _ in 0..2 {
            pool.change_files().unwrap();
            pool.take_snapshot().unwrap();
        }
        pool.change_files().unwrap();
        pool.restart();
        pool
    }

    fn service(&self) -> &Service {
        self.service.as_ref().unwrap()
    }

    fn ask(&self, request: SnapshotRequest) -> Result<Reply> {
        self.service()
            .handle(&Request::Snapshot(request), &mut |_| true)
    }

    fn halt(&mut self) {
        self.service = None;
        let cuts_power = self.world.random.bool();
        self.world.halt(cuts_power);
    }

    fn restart(&mut self) {
        self.halt();
        self.service = Some(open_to_write(&self.world.machine, self.world.pool_file()).unwrap());
    }

    fn hashes(&self, path: &[u8]) -> Hashes {
        let (owners, mut hashes) = (&self.service().owners, Hashes::new());
        let top = owners.tree.resolve(path).unwrap();
        let walked = owners.tree.walk(top, |_, _, entry| {
            let bytes = owners.fs.read(entry.ino, 0, MIB as usize)?;
            let attribute = match owners.fs.get_attribute(entry.ino, ATTRIBUTE) {
                Err(Error::Posix(Errno::NODATA)) => Vec::new(),
                other => other?,
            };
            let both = [&bytes[..], &attribute].map(XxHash3_64::oneshot);
            hashes.insert(entry.name.clone(), both);
            Ok(true)
        });
        walked.map(|()| hashes).unwrap()
    }

    /// Also replaces one file by a new one.
    fn change_files(&mut self) -> Result<()> {
        let (random, owners) = (&mut self.world.random.fork(), &self.service().owners);
        let replaced = random.usize(..self.files);
        for number in 0..self.files {
            let (name, mut bytes) = (number.to_string().into_bytes(), vec![0; ATTRIBUTE_BYTES]);
            let mut found = owners.tree.resolve(&name).ok();
            if let Some(ino) = found.take_if(|_| number == replaced) {
                owners.fs.remove(Ino::ROOT, &name, false)?;
                owners.fs.forget(ino, 0);
            }
            let make = || owners.fs.make(Ino::ROOT, Some(&name), &FILE);
            let ino = found.map_or_else(|| make().map(|it| it.ino), Ok)?;
            random.fill(&mut bytes);
            (owners.fs).set_attribute(ino, ATTRIBUTE, Some(&bytes), None, &Root)?;
            (owners.fs).write(ino, random.u64(..20_000), bytes[..20_000].to_vec())?;
        }
        owners.commits.sync()
    }

    fn take_snapshot(&mut self) -> Result<()> {
        let taken = self
            .service()
            .owners
            .store
            .read(|it| Ok(it.catalog().last_id()))?;
        let name = taken.map_or(0, |it| it.0).to_string().into_bytes();
        self.snapshots.insert(name.clone(), self.hashes(b""));
        self.ask(SnapshotRequest::Create { name: Some(name) })
            .map(drop)
    }

    /// An outsider leaves so much of each drive, whose ballast is gone.
    fn leave(&self, bytes: u64) {
        for bay in self.world.machine.0.lock().bays.values_mut() {
            let files = AMPLE.files;
            bay.has_spent_ballast = true;
            bay.resize(bay.medium.used().plus(Amount { bytes, files }));
        }
    }

    /// Orders a rollback, and dies before it has begun.
    fn order_rollback(&mut self, name: &[u8]) -> Result<Vec<u8>> {
        let snapshots = &self.service().owners.snapshots;
        let kept = snapshots.order_rollback(snapshots.id_of(name)?);
        self.service = None;
        self.world.halt(false);
        kept
    }

    fn is_rolling_back(&self) -> bool {
        let store = &self.service().owners.store;
        store
            .read(|it| Ok(it.catalog().rollback()))
            .unwrap()
            .is_some()
    }

    fn names(&self) -> Vec<Vec<u8>> {
        let store = &self.service().owners.store;
        let names = store.read(|txn| {
            let all = txn.catalog().within(..);
            Ok(all.map(|(_, it)| it.name.clone()).collect())
        });
        names.unwrap()
    }

    fn check_snapshots(&self) {
        for name in self.names() {
            let found = self.hashes(&[b".snapshots/", &name[..]].concat());
            assert!(found == self.snapshots[&name], "a snapshot has changed");
        }
    }

    fn problems(&self) -> String {
        match self.service().handle(&Request::Status, &mut |_| true) {
            Ok(Reply::Status(status)) => status.assessment.problems.join("\n"),
            other => panic!("status gave {other:?}"),
        }
    }

    /// Anything may fail, by a crash or for want of room. What is shown afterwards must be right.
    fn step(&mut self) {
        let mut random = self.world.random.fork();
        let (before, names) = (self.hashes(b""), self.names());
        let (deed, mut allowed) = (random.u8(..12), vec![before.clone()]);
        let room =
            [MIB / 4, MIB, 3 * MIB, 6 * MIB, 10 * MIB][random.usize(..5)] + random.u64(..MIB);
        log::debug!("deed {deed}, with {room} bytes for an outsider to leave");
        self.world
            .die_in((random.u8(..3) == 0).then(|| random.u32(..300)));
        let mut target = None;
        match (deed, random.choice(&names)) {
            (0 | 1, _) => self.leave(room),
            (2 | 3, _) => {
                self.leave(AMPLE.bytes);
                self.service().owners.ledger.measure();
                let _ = self.change_files();
                allowed.clear();
            }
            (4, _) | (5..=8, None) => drop(self.take_snapshot()),
            (5 | 6, Some(name)) => {
                target = Some(name);
                let _ = self.ask(SnapshotRequest::Rollback { name: name.clone() });
            }
            (7 | 8, Some(name)) => {
                target = Some(name);
                let _ = self.order_rollback(name);
                self.leave(room);
            }
            (9, Some(name)) => drop(delete_snapshots(self.service(), vec![name.clone()])),
            _ => {
                let job = random.choice([Kind::Compact, Kind::Rebalance, Kind::Scrub]);
                let request = super::operator::run(Work::Job(job.unwrap()));
                let _ = self.service().handle(&request, &mut |_| true);
                while !self.world.is_dead() && self.service().jobs.take_step() {}
                let _ = self.service().jobs.keep_up();
            }
        }
        self.halt();
        self.world.check_rescue();
        self.restart();
        let kept = self.names().into_iter().find(|it| !names.contains(it));
        if let Some((target, kept)) = target.zip(kept) {
            allowed = vec![self.snapshots[target].clone()];
            self.snapshots.insert(kept, before);
        }
        assert!(allowed.is_empty() || allowed.contains(&self.hashes(b"")));
        self.check_snapshots();
    }

    /// Demands that the pool takes writes, shows these files, and is consistent.
    fn check_finished(&self, expected: &Hashes) {
        let owners = &self.service().owners;
        owners.content.check_writable().unwrap();
        assert!(!self.is_rolling_back() && self.hashes(b"") == *expected);
        audit::check(owners, &mut |problem| panic!("{problem}")).unwrap();
    }
}

#[test]
fn a_pool_that_is_full_of_records_can_always_delete_and_take_a_disk() {
    for_seeds("full_of_records", 0..3, |seed| {
        let mut pool = Crowded::new(seed, 16);
        (0..14).for_each(|_| pool.step());
        let files = pool.hashes(b"");
        pool.leave(AMPLE.bytes);
        pool.restart();
        pool.check_finished(&files);
        pool.check_snapshots();
    });
}

#[test]
fn a_pool_that_is_full_of_data_can_always_delete_and_take_a_disk() {
    for_seeds("full_of_data", 0..2, |seed| {
        let mut world = World::new(seed, [Room::Scarce, Room::Shared][seed as usize % 2]);
        for _ in 0..STEPS {
            world.step();
            world.check_rescue();
        }
    });
}

#[test]
fn a_rollback_whose_records_would_not_fit_is_refused() {
    let pool = Crowded::new(0, 60);
    let (files, name) = (pool.hashes(b""), b"0".to_vec());
    delete_snapshots(pool.service(), vec![b"1".to_vec()]).unwrap();
    pool.service().owners.store.squeeze(u64::MAX).unwrap();
    pool.leave(10 * MIB);
    let refusal = pool.ask(SnapshotRequest::Rollback { name }).unwrap_err();
    assert!(
        refusal.to_string().contains("this rollback needs"),
        "{refusal}"
    );
    pool.check_finished(&files);
    assert_eq!(pool.names(), [b"0"]);
}

#[test]
fn a_stalled_rollback_keeps_its_snapshots_and_ends_when_another_is_deleted() {
    let mut pool = Crowded::new(0, 40);
    pool.service().owners.store.squeeze(u64::MAX).unwrap();
    let files = pool.hashes(b"");
    let kept = pool.order_rollback(b"0").unwrap();
    pool.snapshots.insert(kept.clone(), files);
    pool.leave(6 * MIB);
    pool.restart();
    assert!(pool.is_rolling_back() && pool.hashes(b"") == pool.snapshots[&b"0"[..]]);
    assert!(pool.problems().contains("delete other snapshots"));
    let refusal = pool.change_files().unwrap_err();
    assert_eq!(refusal.errno(), Errno::ROFS);
    let compaction = Request::Run {
        work: Work::Job(Kind::Compact),
        options: Default::default(),
        waits: false,
    };
    for request in [
        compaction,
        Request::Snapshot(SnapshotRequest::Create { name: None }),
    ] {
        let refusal = pool.service().handle(&request, &mut |_| true).unwrap_err();
        assert!(
            refusal.to_string().contains("no room to finish"),
            "{refusal}"
        );
    }
    for needed in [b"0".to_vec(), kept] {
        let refusal = delete_snapshots(pool.service(), vec![b"1".to_vec(), needed]).unwrap_err();
        assert!(refusal.to_string().contains("needed by a rollback"));
    }
    delete_snapshots(pool.service(), vec![b"1".to_vec()]).unwrap();
    pool.restart();
    pool.check_finished(&pool.snapshots[&b"0"[..]]);
    pool.check_snapshots();
}

#[test]
fn a_stalled_rollback_ends_when_the_disks_are_replaced() {
    let mut pool = Crowded::new(0, 16);
    pool.order_rollback(b"0").unwrap();
    pool.leave(MIB / 2);
    pool.restart();
    assert!(pool.is_rolling_back());
    for disk in pool.service().owners.pool.attendance() {
        let pair = (super::operator::by_id(&disk), pool.world.fresh_path());
        let request = super::operator::run(super::operator::replace(vec![pair]));
        pool.service().handle(&request, &mut |_| true).unwrap();
        while pool.service().jobs.take_step() {}
        assert!(pool.service().owners.pool.drive(disk.member.id).is_none());
    }
    pool.check_finished(&pool.snapshots[&b"0"[..]]);
}

#[test]
fn deleting_snapshots_frees_their_records_without_room_for_a_merge() {
    for_seeds("without_room_for_a_merge", 0..6, |seed| {
        let mut pool = Crowded::new(seed, 40);
        pool.service().owners.store.squeeze(u64::MAX).unwrap();
        let (files, before) = (pool.hashes(b""), pool.service().owners.store.stored_bytes());
        pool.leave(3 * MIB / 2);
        // All but the first are cut short, and then a prune begins again.
        pool.world.die_in((seed > 0).then_some(seed as u32 * 70));
        let _ = delete_snapshots(pool.service(), pool.names());
        pool.restart();
        delete_snapshots(pool.service(), spare_snapshots(pool.service())).unwrap();
        let after = pool.service().owners.store.stored_bytes();
        assert!(after < before * 2 / 5, "{after} of {before} bytes are left");
        pool.halt();
        pool.world.lose_index();
        pool.restart();
        pool.check_finished(&files);
    });
}

#[test]
fn the_journal_leaves_the_room_that_the_next_start_needs() {
    let mut pool = Crowded::new(0, 1);
    pool.leave(3 * MIB);
    let store = pool.service().owners.store.clone();
    for number in 0..20 {
        let value = vec![number; ATTRIBUTE_BYTES];
        let set = |txn: &mut crate::meta::Txn| txn.put(keys::job(100 + number), &value);
        store.write(set).and_then(|()| store.commit(())).unwrap();
    }
    drop(store);
    pool.restart();
    pool.service().owners.content.check_writable().unwrap();
}

#[test]
fn a_commit_that_finds_the_drives_full_faults_none_and_takes_no_room() {
    let pool = Crowded::new(0, 1);
    pool.leave(2 * MIB);
    let (owners, value) = (&pool.service().owners, vec![1u8; MIB as usize]);
    let set =
        |txn: &mut crate::meta::Txn| (100..109).try_for_each(|it| txn.put(keys::job(it), &value));
    owners.store.write(set).unwrap();
    let refusal = owners.store.commit(()).unwrap_err().to_string();
    assert!(refusal.contains("disk add"), "{refusal}");
    owners.ledger.measure();
    assert_eq!(owners.pool.missing(), 0);
    assert!(
        owners
            .ledger
            .free_bytes()
            .values()
            .all(|it| *it > 3 * MIB / 2)
    );
    pool.leave(AMPLE.bytes);
    owners.ledger.measure();
    owners.store.commit(()).unwrap();
}

#[test]
fn what_a_rollback_adds_is_foretold() {
    for_seeds("adds_is_foretold", 0..6, |seed| {
        let mut pool = Crowded::new(seed, 8);
        // In every other life the records are small, and have many extents.
        for _ in 0..seed % 2 {
            pool.take_snapshot().unwrap();
            let owners = &pool.service().owners;
            for at in 0..2000u64 {
                let ino = owners.tree.resolve((at % 8).to_string().as_bytes());
                owners
                    .fs
                    .write(ino.unwrap(), 100 * at, vec![1; 10])
                    .unwrap();
            }
            owners.commits.sync().unwrap();
        }
        let owners = &pool.service().owners;
        let id = owners
            .snapshots
            .id_of([b"0", b"2"][seed as usize % 2])
            .unwrap();
        let checkpoint_bytes = || {
            owners
                .store
                .reconfigure(crate::pool::Quorum::Both, &|_| {})
                .unwrap();
            owners.pool.state().checkpoint_bytes()
        };
        let (before, foretold) = (
            checkpoint_bytes(),
            crate::meta::rollback::growth(&owners.store, id).unwrap(),
        );
        owners.snapshots.roll_back(id).unwrap();
        let added = checkpoint_bytes() - before;
        println!("{foretold} bytes were foretold, and {added} added");
        let most = [added + added / 10, 4 * added][seed as usize % 2];
        assert!((added..=most).contains(&foretold));
    });
}

/// What release 0.1.0 left when it ran out of room, and what a crash can leave.
#[test]
fn a_start_frees_the_room_of_a_run_that_was_never_finished() {
    let mut pool = Crowded::new(0, 16);
    pool.change_files().unwrap();
    let files = pool.hashes(b"");
    pool.halt();
    for bay in pool.world.machine.0.lock().bays.values_mut() {
        let part = vec![1; 4 * MIB as usize];
        bay.medium
            .set_object("checkpoint/0000000000000001.0", Some(&part));
    }
    pool.leave(0);
    pool.restart();
    pool.check_finished(&files);
}

#[test]
fn drives_with_no_room_to_fold_the_journal_take_a_disk_and_get_their_copies() {
    let mut pool = Crowded::new(0, 16);
    pool.change_files().unwrap();
    let files = pool.hashes(b"");
    pool.halt();
    pool.leave(MIB / 2);
    pool.restart();
    assert!(!pool.service().owners.store.has_begun());
    let (path, domain) = (pool.world.fresh_path(), None);
    let added = pool
        .service()
        .handle(&Request::AddDisk { path, domain }, &mut |_| true);
    added.unwrap();
    pool.check_finished(&files);
    assert!(pool.service().owners.store.spare_copies() >= pool.world.tolerance);
}

#[test]
fn a_full_disk_that_had_no_journal_keeps_no_other_from_its_copy() {
    for_seeds("keeps_no_other_from", 0..5, |seed| {
        let mut pool = Crowded::new(seed, 16);
        pool.change_files().unwrap();
        let owners = &pool.service().owners;
        let away = owners
            .pool
            .drive(owners.pool.state().journal[0])
            .unwrap()
            .path()
            .to_owned();
        pool.halt();
        pool.leave(MIB / 2);
        pool.world.bay(&away, |it| it.is_away = true);
        pool.restart();
        let before = pool.service().owners.store.spare_copies();
        let (path, domain) = (pool.world.fresh_path(), None);
        let added = pool
            .service()
            .handle(&Request::AddDisk { path, domain }, &mut |_| true);
        added.unwrap();
        assert!(pool.service().owners.store.spare_copies() >= before);
    });
}

#[test]
fn a_disk_that_returns_full_of_old_runs_gets_the_new_ones() {
    for_seeds("full_of_old_runs", 0..5, |seed| {
        let mut pool = Crowded::new(seed, 16);
        let owners = pool.service().owners.clone();
        owners.store.squeeze(u64::MAX).unwrap();
        let disk = owners.pool.state().runs[0].disks[0];
        let away = owners.pool.drive(disk).unwrap().path().to_owned();
        drop(owners);
        pool.halt();
        pool.world.bay(&away, |bay| {
            (bay.is_away, bay.has_spent_ballast) = (true, true);
            bay.resize(bay.medium.used().plus(Amount {
                bytes: MIB / 2,
                files: AMPLE.files,
            }));
        });
        pool.restart();
        delete_snapshots(pool.service(), pool.names()).unwrap();
        let owners = &pool.service().owners;
        owners.store.squeeze(u64::MAX).unwrap();
        pool.world.bay(&away, |bay| bay.is_away = false);
        owners.pool.probe(|_, _| true);
        owners.ledger.measure();
        owners.store.check_copies(Depth::Size, true).unwrap();
        assert!(owners.pool.is_online(disk));
        assert!(owners.store.spare_copies() >= pool.world.tolerance);
    });
}

/// Destroying them saves their attributes for the snapshot.
#[test]
fn files_that_were_open_when_deleted_do_not_keep_a_full_pool_from_starting() {
    let mut pool = Crowded::new(0, 40);
    pool.take_snapshot().unwrap();
    let owners = pool.service().owners.clone();
    for name in pool.hashes(b"").into_keys() {
        owners.fs.remove(Ino::ROOT, &name, false).unwrap();
    }
    owners.store.commit(()).unwrap();
    owners.store.squeeze(u64::MAX).unwrap();
    drop(owners);
    pool.leave(2 * MIB);
    pool.restart();
    delete_snapshots(pool.service(), pool.names()).unwrap();
    pool.restart();
    pool.check_finished(&Hashes::new());
    assert!(
        pool.service()
            .owners
            .store
            .walk(|it| keys::orphan(Ino(it)), 0)
            .next()
            .is_none()
    );
}
