//! One simulated life of a pool: a user, an operator, and faults, all from one seed.
//!
//! Faults other than power cuts and kills strike only the *victims*, which are never more than
//! the pool tolerates, until it has healed. So no loss and no failed call is ever excusable.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::machine::{Bay, Fault, INTERLOPER, Machine};
use super::medium::Medium;
use super::model::Model;
use super::user::{User, read_tree};
use crate::code::Codec;
use crate::daemon::protocol::{DiskName, Request, Work};
use crate::daemon::{Mode, Service};
use crate::disk::Host;
use crate::health::Health;
use crate::jobs::{Kind, Options, Schedule, audit};
use crate::pool::{self, DiskState, NewDisk, PoolFile, Role};

/// Disks, their tolerance, and the codes that the pool may convert between.
const POOLS: [(usize, usize, &[&str]); 5] = [
    (3, 1, &["rs:n=3,k=2"]),
    (4, 1, &["rs:n=3,k=2", "clay:n=4,k=2"]),
    (6, 2, &["clay:n=6,k=4", "rs:n=5,k=3", "det:n=6,k=4,m=3"]),
    (
        8,
        2,
        &[
            "clay:n=6,k=4",
            "gsd:design=fano,delta=2,h=3",
            "gsrc:n=8,k=6,m=2,a=1",
        ],
    ),
    (7, 3, &["rs:n=7,k=4", "msr:n=7,k=4"]),
];

pub struct World {
    pub machine: Machine,
    pub random: Rng,
    pub user: Rc<User>,
    pub service: Option<Rc<Service>>,
    pub tolerance: usize,
    pub victims: BTreeSet<PathBuf>,
    schedule: Schedule,
    codes: &'static [&'static str],
    /// What each disk held at some earlier time.
    old_copies: BTreeMap<PathBuf, Medium>,
    folder: tempfile::TempDir,
}

impl World {
    pub fn new(seed: u64) -> World {
        fastrand::seed(seed);
        let mut random = Rng::with_seed(!seed);
        let (disks, tolerance, codes) = POOLS[random.usize(..POOLS.len())];
        let machine = Machine::new(random.fork());
        // Only the pool file and sled are real, and memory spares them a wait at each sync.
        let folder = tempfile::tempdir_in("/dev/shm")
            .or_else(|_| tempfile::tempdir())
            .unwrap();
        let disks: Vec<_> = (0..disks)
            .map(|at| NewDisk {
                path: folder.path().join(format!("d{at:02}")),
                domain: None,
            })
            .collect();
        let (host, codec): (Arc<dyn Host>, _) =
            (Arc::new(machine.clone()), Codec::parse(codes[0]).unwrap());
        pool::create(
            &host,
            &folder.path().join("pool.toml"),
            &disks,
            &codec,
            Some(folder.path().join("index")),
        )
        .unwrap();
        let user = User {
            model: RefCell::new(Model::of(BTreeMap::new())),
            random: RefCell::new(random.fork()),
            machine: machine.clone(),
        };
        let (victims, old_copies, schedule) = Default::default();
        let mut world = World {
            machine,
            random,
            user: Rc::new(user),
            service: None,
            tolerance,
            victims,
            schedule,
            codes,
            old_copies,
            folder,
        };
        world.boot();
        world
    }

    pub fn service(&self) -> Rc<Service> {
        self.service.clone().unwrap()
    }

    pub fn is_dead(&self) -> bool {
        self.machine.0.lock().is_dead
    }

    pub fn bay<T>(&self, path: &PathBuf, change: impl FnOnce(&mut Bay) -> T) -> T {
        change(self.machine.0.lock().bays.get_mut(path).unwrap())
    }

    pub fn die_in(&self, calls: Option<u32>) {
        self.machine.0.lock().dies_in = calls;
    }

    /// Ends the process at once, if it is not dead already.
    pub fn halt(&mut self, cuts_power: bool) {
        log::debug!("the process dies; power cut: {cuts_power}");
        self.service = None;
        if cuts_power {
            self.machine.cut_power();
        }
        self.die_in(None);
        self.machine.0.lock().is_dead = false;
    }

    pub fn lose_index(&self) {
        let _ = std::fs::remove_dir_all(self.folder.path().join("index"));
    }

    /// Opens the pool and checks what it shows, unless the process dies on the way.
    pub fn boot(&mut self) {
        let mut file = PoolFile::load(&self.folder.path().join("pool.toml")).unwrap();
        (file.settings.disk_wait, file.settings.rebuild_after) =
            (Duration::ZERO, Duration::from_secs(20));
        let mode = Mode {
            may_write: true,
            is_daemon: true,
            ..Mode::default()
        };
        let opened =
            Service::open(Arc::new(self.machine.clone()), file, mode).and_then(|service| {
                service.owners.store.check_writable()?;
                audit::check(&service.owners, &mut |problem| {
                    panic!("after recovery, {problem}")
                })?;
                Ok((read_tree(&service.owners)?, service))
            });
        if self.is_dead() {
            return;
        }
        let (tree, service) = opened.unwrap_or_else(|error| panic!("recovery failed: {error}"));
        let mut model = self.user.model.borrow_mut();
        model
            .check_recovery(&tree)
            .unwrap_or_else(|problem| panic!("after recovery, {problem}"));
        (*model, self.service, self.schedule) =
            (Model::of(tree), Some(Rc::new(service)), Schedule::default());
    }

    /// Recovers, through any number of further crashes and faults.
    pub fn restart(&mut self) {
        while self.service.is_none() || self.is_dead() {
            let cuts_power = self.random.u8(..4) > 0;
            self.halt(cuts_power);
            if self.random.u8(..3) == 0 {
                self.lose_index();
            }
            (0..self.random.u8(..4)).for_each(|_| self.harm());
            let calls = self.random.u32(..150);
            let dies_again = self.random.u8(..4) == 0;
            self.die_in(dies_again.then_some(calls));
            self.boot();
        }
    }

    /// One of the victims, or a new one while the pool can afford that.
    pub fn victim(&mut self) -> PathBuf {
        let paths: Vec<PathBuf> = self.machine.0.lock().bays.keys().cloned().collect();
        if self.victims.len() < self.tolerance {
            self.victims.extend(self.random.choice(paths));
        }
        self.random.choice(&self.victims).unwrap().clone()
    }

    fn harm(&mut self) {
        let (path, mut random) = (self.victim(), self.random.fork());
        let (choice, old) = (random.u8(..12), self.old_copies.get(&path).cloned());
        log::debug!("harm {choice} comes to {}", path.display());
        let faults = [
            Fault::Errors,
            Fault::Full,
            Fault::FailedSyncs,
            Fault::MisdirectedWrites,
        ];
        self.bay(&path, |bay| match choice {
            0..=3 => bay.is_away = !bay.is_away,
            4..=6 => bay.fault = Some((faults[random.usize(..4)], [1, 5, 40][random.usize(..3)])),
            7 => (bay.fault, bay.is_away) = (None, false),
            8 => bay.medium = old.unwrap_or_else(|| bay.medium.clone()),
            _ => (0..4).for_each(|byte| bay.medium.scribble(&mut random, &[byte * 77], None)),
        });
    }

    /// What the daemon's threads do as time passes. They log their errors and go on.
    pub fn tick(&mut self, time: Duration) {
        let service = self.service();
        self.machine.sleep(time);
        let _ = service.owners.timer.tend();
        let _ = self
            .schedule
            .watch(&service.jobs)
            .and_then(|()| self.schedule.start_due_jobs(&service.jobs));
        let _ = service.jobs.keep_up();
    }

    /// Takes a step of the most urgent job, with the user cutting in now and then.
    pub fn work(&mut self) -> bool {
        let (service, user, random) = (
            self.service(),
            self.user.clone(),
            RefCell::new(self.random.fork()),
        );
        let owners = service.owners.clone();
        INTERLOPER.set(Some(Box::new(move || {
            if random.borrow_mut().u8(..8) == 0 && !user.machine.0.lock().is_dead {
                user.act(&owners);
            }
        })));
        let has_worked = service.jobs.take_step();
        INTERLOPER.set(None);
        has_worked
    }

    /// The pool may refuse.
    pub fn order(&self, work: Work) {
        log::debug!("the operator orders {work:?}");
        let options = Options {
            is_requested: true,
            ..Options::default()
        };
        let _ = self.service().handle(
            &Request::Run {
                work,
                options,
                waits: false,
            },
            &mut |_| true,
        );
    }

    fn fresh_path(&self) -> PathBuf {
        self.folder
            .path()
            .join(format!("d{:02}", self.machine.0.lock().bays.len()))
    }

    fn operate(&mut self) {
        let disks = self.service().owners.pool.attendance();
        let disk = &disks[self.random.usize(..disks.len())];
        let name = DiskName {
            word: disk.member.id.to_string(),
            path: PathBuf::new(),
        };
        let work = match self.random.u8(..9) {
            0 => Work::Replace {
                pairs: vec![(name, self.fresh_path())],
                is_forced: false,
                accepts_loss: false,
            },
            1 => Work::Remove { disk: name },
            2 => {
                return drop(self.service().handle(
                    &Request::AddDisk {
                        path: self.fresh_path(),
                        domain: None,
                    },
                    &mut |_| true,
                ));
            }
            3 | 4 => Work::Convert {
                code: self.codes[self.random.usize(..self.codes.len())].to_owned(),
            },
            other => Work::Job(
                [Kind::Compact, Kind::Scrub, Kind::Rebalance, Kind::Rebuild][other as usize - 5],
            ),
        };
        self.order(work);
    }

    pub fn step(&mut self) {
        match self.random.u8(..100) {
            0..=59 => self.user.act(&self.service().owners),
            60..=67 => {
                let time = Duration::from_millis([100, 700, 5000, 40_000][self.random.usize(..4)]);
                self.tick(time);
            }
            68..=77 => (0..self.random.u8(1..6)).for_each(|_| _ = self.work()),
            78..=82 => self.operate(),
            83..=88 => self.harm(),
            89..=90 => {
                self.old_copies = self
                    .machine
                    .0
                    .lock()
                    .bays
                    .iter()
                    .map(|(path, bay)| (path.clone(), bay.medium.clone()))
                    .collect()
            }
            91..=96 => {
                let most = [6, 40, 200][self.random.usize(..3)];
                let calls = self.random.u32(..most);
                self.die_in(Some(calls));
            }
            97 => self.heal(),
            98 => {
                let stopped = self.service().stop();
                if !self.is_dead() {
                    stopped.unwrap_or_else(|error| panic!("a clean stop failed: {error}"));
                    self.user.model.borrow_mut().acknowledge(None);
                }
                self.service = None;
            }
            _ => self.service = None,
        }
        self.restart();
    }

    /// Ends all faults, replaces the disks that do not come back, and demands full health.
    pub fn heal(&mut self) {
        log::debug!("healing");
        self.die_in(None);
        self.machine
            .0
            .lock()
            .bays
            .values_mut()
            .for_each(|bay| (bay.fault, bay.is_away) = (None, false));
        let service = self.service();
        // A disk that has lost its journal is faulted by the next commit, and needs time to rejoin.
        service
            .jobs
            .note_scrub()
            .and_then(|()| service.owners.commits.commit())
            .unwrap();
        (0..3).for_each(|_| self.tick(Duration::from_secs(3600)));
        let pool = &service.owners.pool;
        for disk in pool
            .attendance()
            .iter()
            .filter(|it| it.state != DiskState::Online && it.member.role == Role::Active)
        {
            let name = DiskName {
                word: disk.member.id.to_string(),
                path: PathBuf::new(),
            };
            self.order(Work::Replace {
                pairs: vec![(name, self.fresh_path())],
                is_forced: false,
                accepts_loss: false,
            });
        }
        // A scrub that was under way has passed some of the damage by.
        service.jobs.cancel(None).unwrap();
        for kind in [Kind::Rebuild, Kind::Scrub] {
            self.order(Work::Job(kind));
            while self.work() {}
        }
        let ticket = service.jobs.start(Kind::DryRun, Options::default());
        while self.work() {}
        let counts = ticket.lock().clone().unwrap().unwrap().counts;
        assert_eq!(
            (counts.shards_found_bad, counts.metadata_faults),
            (0, 0),
            "a scrub left damage behind"
        );
        let found = service.owners.examiner.assess(BTreeMap::new()).unwrap();
        assert!(
            found.health == Health::Healthy && found.tolerance_left >= self.tolerance,
            "it did not heal: {found:?}"
        );
        service.owners.commits.commit().unwrap();
        self.victims.clear();
    }

    /// Heals, and shows it by losing the power, the index and as many disks as the pool tolerates.
    pub fn finish(&mut self) {
        self.heal();
        self.halt(true);
        self.lose_index();
        while self.victims.len() < self.tolerance {
            self.victim();
        }
        self.victims
            .iter()
            .for_each(|path| self.bay(path, |bay| bay.is_away = true));
        self.boot();
    }
}
