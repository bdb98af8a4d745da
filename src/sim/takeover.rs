//! Two processes and one pool in stores. One stands still at any of its requests, while the other
//! takes the pool.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use super::for_seeds;
use super::machine::Machine;
use super::store::{MEANWHILE, PAUSE_IN};
use super::user::{FILE, read_tree};
use super::world::{Room, Stores, World};
use crate::content::Compaction;
use crate::daemon::{Mode, Service};
use crate::error::Result;
use crate::jobs::{Kind, Options, audit};
use crate::meta::Ino;
use crate::owners::Owners;
use crate::pool::PoolFile;
use crate::stripe::{StripeId, Traffic};

type Files = Rc<RefCell<BTreeMap<String, Vec<u8>>>>;

struct Process {
    name: &'static str,
    machine: Machine,
    file: PoolFile,
    acknowledged: Files,
}

fn repack_all(owners: &Owners) -> Result<()> {
    let stripes = owners.store.walk_stripes(StripeId(0));
    let all: Vec<StripeId> = stripes.map(|it| Ok(it?.0)).collect::<Result<_>>()?;
    (owners.repacker).repack(&all, Compaction::Thorough, &mut Traffic::default())?;
    owners.commits.commit()
}

impl Process {
    fn open(&self) -> Result<Service> {
        let mut file = self.file.clone();
        file.index.set_file_name(self.name);
        let mode = Mode {
            may_write: true,
            ..Mode::default()
        };
        Service::open(Arc::new(self.machine.clone()), file, mode)
    }

    /// Commits, frees shards, begins epochs and looks for orphans. Returns the number of its failures.
    fn work(&self, service: &Service, rounds: std::ops::Range<u8>) -> usize {
        let (fs, store) = (&service.owners.fs, &service.owners.store);
        let write = |name: &str, bytes: &[u8]| {
            let ino = fs.make(Ino::ROOT, Some(name.as_bytes()), &FILE)?.ino;
            fs.write(ino, 0, bytes.to_vec()).and_then(|()| fs.sync())
        };
        let round = |round: u8| {
            let name = format!("{}{round}", self.name);
            let mut bytes = vec![0; [100, 150_000][usize::from(round % 2)]];
            fastrand::fill(&mut bytes);
            let written = write(&name, &bytes);
            if written.is_ok() {
                self.acknowledged.borrow_mut().insert(name.clone(), bytes);
            }
            let _ = match round % 3 {
                0 => store.squeeze(u64::MAX),
                1 => repack_all(&service.owners),
                _ => store.collect_orphans(),
            };
            let _ = store.collect();
            written
        };
        rounds.map(round).filter(Result::is_err).count()
    }

    fn check(&self) {
        let service = self.open().unwrap();
        service.owners.store.check_writable().unwrap();
        audit::check(&service.owners, &mut |problem| panic!("{problem}")).unwrap();
        let tree = read_tree(&service.owners).unwrap();
        for (name, bytes) in &*self.acknowledged.borrow() {
            assert!(
                tree.get(name).is_some_and(|it| it.1 == *bytes),
                "{name} is lost"
            );
        }
        let ticket = service
            .jobs
            .start(Kind::DryRun, Options::default())
            .unwrap();
        while service.jobs.take_step() {}
        assert_eq!(
            ticket
                .lock()
                .clone()
                .unwrap()
                .unwrap()
                .counts
                .shards_found_bad,
            0
        );
    }
}

/// Each has an index of its own.
fn three_processes(seed: u64) -> (World, [Rc<Process>; 3]) {
    let (mut world, acknowledged) = (
        World::with_stores(seed, Room::Ample, Stores::All),
        Files::default(),
    );
    assert!(world.stop());
    let processes = ["old", "new", "last"].map(|name| {
        Rc::new(Process {
            name,
            machine: world.machine.clone(),
            file: world.pool_file(),
            acknowledged: acknowledged.clone(),
        })
    });
    (world, processes)
}

#[test]
fn what_the_owner_commits_in_the_middle_of_a_takeover_is_kept() {
    for_seeds("in_the_middle_of_a_takeover", 0..60, |seed| {
        let (mut world, [old, new, last]) = three_processes(seed);
        let first = old.open().unwrap();
        let round = world.random.u8(..6);
        MEANWHILE.set(Some(Box::new(move || {
            _ = old.work(&first, round..round + 1)
        })));
        PAUSE_IN.set(Some(world.random.u32(..70)));
        let second = new.open().unwrap();
        PAUSE_IN.set(None);
        assert_eq!(new.work(&second, 0..2), 0);
        drop((second, MEANWHILE.take()));
        last.check();
    });
}

#[test]
fn an_old_owner_deletes_nothing_from_a_store_that_missed_the_takeover() {
    for_seeds("missed_the_takeover", 0..10, |seed| {
        let (world, [old, new, last]) = three_processes(seed);
        let first = old.open().unwrap();
        old.work(&first, 3..4);
        repack_all(&first.owners).unwrap();
        assert!(first.owners.store.has_garbage());
        let away = &old.file.disks[0];
        world.bay(away, |bay| bay.is_away = true);
        drop(new.open().unwrap());
        world.bay(away, |bay| bay.is_away = false);
        let used = || world.bay(away, |bay| bay.medium.used());
        let before = used();
        assert!(first.owners.store.collect().is_err() && used() == before);
        drop(first);
        last.check();
    });
}

#[test]
fn a_process_that_wakes_after_a_takeover_acknowledges_nothing_and_harms_nothing() {
    for_seeds("wakes_after_a_takeover", 0..120, |seed| {
        let (mut world, [old, new, last]) = three_processes(seed);
        let successor: Rc<RefCell<Option<Service>>> = Rc::default();
        let (taker, place) = (new.clone(), successor.clone());
        MEANWHILE.set(Some(Box::new(move || {
            let service = taker.open().unwrap();
            assert_eq!(taker.work(&service, 0..(seed % 5) as u8), 0);
            place.replace(Some(service));
        })));
        PAUSE_IN.set(Some(world.random.u32(..700)));
        let first = old.open();
        let mut rounds = 0..u8::MAX;
        while let Ok(service) = &first
            && PAUSE_IN.get().is_some()
        {
            let round = rounds.next().unwrap();
            old.work(service, round..round + 1);
        }
        // One that was paused while it opened the pool may take that in its turn.
        let services = [(&old, first.ok()), (&new, successor.take())];
        let failures = services
            .each_ref()
            .map(|(process, service)| service.as_ref().map_or(4, |it| process.work(it, 200..204)));
        let was_at_work = rounds.start > 1;
        assert!(
            failures == [4, 0] || (failures == [0, 4] && !was_at_work),
            "{failures:?}"
        );
        for (_, service) in services {
            let _ = service.map(|it| it.stop());
        }
        last.check();
    });
}
