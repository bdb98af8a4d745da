//! One simulated life of a pool: a user, an operator, and faults, all from one seed.
//!
//! Faults other than power cuts and kills strike only the *victims*, which are never more than
//! the pool tolerates, until it has healed. So no loss is ever excusable.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::album::{Trees, read_snapshots};
use super::machine::{AMPLE, Bay, Fault, INTERLOPER, METADATA_ROOM, Machine};
use super::medium::Medium;
use super::model::{Model, Tree};
use super::operator::{by_id, replace};
use super::store;
use super::user::{NAMES, User, read_tree};
use crate::code::Codec;
use crate::crypt::{Keyring, MasterKey, Passphrase};
use crate::daemon::protocol::Work;
use crate::daemon::{Mode, Service};
use crate::disk::Host;
use crate::error::{Errno, Result};
use crate::health::Health;
use crate::jobs::{Counts, Kind, Options, Schedule, audit};
use crate::pool::{self, Choices, Compression, DiskState, NewDisk, PoolFile, Role, features};
use crate::space::Amount;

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
    (
        7,
        3,
        &[
            "rs:n=7,k=4",
            "msr:n=7,k=4",
            "less:n=7,k=4,cells=3",
            "clay:n=7,k=4",
        ],
    ),
];

/// What a job must leave beyond the metadata's room, for writes that were accepted.
const ROOM_FOR_PROMISES: Amount = Amount {
    bytes: 2 << 20,
    files: 3,
};

pub const PASSPHRASE: &str = "first";

pub fn passphrase(text: &str) -> Passphrase {
    Passphrase::new(text.as_bytes().to_vec().into()).unwrap()
}

pub fn is_encrypted(seed: u64) -> bool {
    matches!(seed % 11, 3 | 4 | 7..)
}

/// How much room the drives have, for a whole life.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Room {
    Ample,
    /// The pool fills their bytes or their inodes by itself.
    Scarce,
    /// Outsiders fill them. That costs new stripes shards, so no disk fails as well.
    Shared,
}

/// Which disks are in stores.
#[derive(Clone, Copy, PartialEq)]
pub enum Stores {
    None,
    EveryOther,
    All,
    /// Only those that join later.
    New,
}

impl Stores {
    pub fn path(self, folder: &Path, number: usize, is_new: bool) -> PathBuf {
        let name = format!("d{number:02}");
        match self {
            Stores::All => store::address(&name),
            Stores::EveryOther if number % 2 == 1 => store::address(&name),
            Stores::New if is_new => store::address(&name),
            _ => folder.join(name),
        }
    }
}

pub struct World {
    pub machine: Machine,
    pub random: Rng,
    pub user: Rc<User>,
    pub service: Option<Rc<Service>>,
    pub tolerance: usize,
    pub victims: BTreeSet<PathBuf>,
    /// Disks that may hold damage which the pool has had no occasion to see.
    pub unseen_damage: BTreeSet<PathBuf>,
    pub room: Room,
    pub stores: Stores,
    schedule: Schedule,
    pub codes: &'static [&'static str],
    /// What each disk held at some earlier time.
    old_copies: BTreeMap<PathBuf, Medium>,
    /// The files before a rollback that was ordered and after it, and whether it was acknowledged.
    pub rollback: Option<(Tree, Tree, bool)>,
    pub passphrase: &'static str,
    pub folder: tempfile::TempDir,
}

impl World {
    pub fn new(seed: u64, room: Room) -> World {
        World::with_stores(seed, room, Stores::None)
    }

    pub fn with_stores(seed: u64, room: Room, stores: Stores) -> World {
        fastrand::seed(seed);
        let mut random = Rng::with_seed(!seed);
        let (disks, tolerance, codes) = POOLS[random.usize(..POOLS.len())];
        let size = match room {
            Room::Scarce if random.bool() => Amount {
                files: random.u64(40..52),
                ..AMPLE
            },
            Room::Scarce => Amount {
                bytes: (32 << 20) + random.u64(100_000..700_000),
                ..AMPLE
            },
            _ => AMPLE,
        };
        let machine = Machine::new(random.fork(), size);
        // Only the pool file and sled are real, and memory spares them a wait at each sync.
        let folder = tempfile::tempdir_in("/dev/shm")
            .or_else(|_| tempfile::tempdir())
            .unwrap();
        let disks: Vec<_> = (0..disks)
            .map(|at| NewDisk {
                path: stores.path(folder.path(), at, false),
                domain: None,
            })
            .collect();
        let (host, codec): (Arc<dyn Host>, _) =
            (Arc::new(machine.clone()), Codec::parse(codes[0]).unwrap());
        let master = MasterKey::of_seed(seed);
        let mut keyring = Keyring::new(&master, seed.into());
        keyring
            .add_passphrase(&master, &passphrase(PASSPHRASE), 0)
            .unwrap();
        let compression = Compression((seed % 11 >= 5).into());
        keyring.allow_compression(&master, compression.is_on());
        let choices = Choices {
            features: &[features::REFLINKS, features::SNAPSHOTS][..(seed as usize % 7).min(2)],
            compression,
            keyring: Some(keyring).filter(|_| is_encrypted(seed)),
        };
        let (path, index) = (folder.path().join("pool.toml"), folder.path().join("index"));
        pool::create(&host, &path, &disks, &codec, choices, Some(index)).unwrap();
        let user = User::new(machine.clone(), random.fork(), &NAMES, room);
        let (victims, unseen_damage, old_copies, schedule) = Default::default();
        let mut world = World {
            machine,
            random,
            user: Rc::new(user),
            service: None,
            tolerance,
            victims,
            unseen_damage,
            room,
            stores,
            schedule,
            codes,
            old_copies,
            rollback: None,
            passphrase: PASSPHRASE,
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

    /// What only a dry run has seen goes with it.
    pub fn lose_index(&mut self) {
        self.unseen_damage.extend(self.victims.clone());
        let _ = std::fs::remove_dir_all(self.folder.path().join("index"));
    }

    pub fn pool_file(&self) -> PoolFile {
        let mut file = PoolFile::load(&self.folder.path().join("pool.toml")).unwrap();
        (file.settings.disk_wait, file.settings.rebuild_after) =
            (Duration::ZERO, Duration::from_secs(20));
        // Its hits would hide faults, and depend on the real machine's free space.
        file.settings.cache_size = 0;
        file.key.given = file.is_encrypted.then(|| passphrase(self.passphrase));
        file
    }

    /// Opens the pool, audits it and reads it all.
    pub fn recover(&self) -> Result<(Tree, Trees, Service)> {
        let mode = Mode {
            may_write: true,
            is_daemon: true,
            tracks_access: true,
            ..Mode::default()
        };
        let service = Service::open(Arc::new(self.machine.clone()), self.pool_file(), mode)?;
        service.owners.store.check_writable()?;
        audit::check(&service.owners, &mut |problem| {
            panic!("after recovery, {problem}")
        })?;
        Ok((
            read_tree(&service.owners)?,
            read_snapshots(&service.owners)?,
            service,
        ))
    }

    /// Opens the pool and checks what it shows, unless the process dies on the way.
    pub fn boot(&mut self) {
        let opened = self.recover();
        if self.is_dead() {
            return;
        }
        let (tree, snapshots, service) =
            opened.unwrap_or_else(|error| panic!("recovery failed: {error}"));
        self.note_rollback(&snapshots);
        self.user
            .check_recovery(&tree, &snapshots)
            .unwrap_or_else(|problem| panic!("after recovery, {problem}"));
        self.user.model.replace(Model::of(tree));
        self.user.album.borrow_mut().settle(&snapshots);
        (self.service, self.schedule) = (Some(Rc::new(service)), Schedule::default());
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
            if self.pool_file().is_encrypted && self.random.u8(..4) == 0 {
                self.repair_without_key();
            }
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

    /// An outsider fills some drives, to the brim or to near one of the margins, or leaves them.
    fn intrude(&mut self) {
        let (random, kind) = (&mut self.random.fork(), self.random.u8(..6));
        log::debug!("an outsider of kind {kind} comes");
        let spares_some = random.bool();
        for bay in self.machine.0.lock().bays.values_mut() {
            let (bytes, files) = match kind {
                _ if spares_some && random.bool() => continue,
                0 => {
                    bay.has_spent_ballast = false;
                    bay.resize(AMPLE);
                    continue;
                }
                _ if bay.has_spent_ballast => continue,
                1 => (0, AMPLE.files),
                2 => (AMPLE.bytes, random.u64(12..34)),
                _ => (
                    ([16, 18, 26, 32][random.usize(..4)] << 20) + random.u64(..600_000),
                    AMPLE.files,
                ),
            };
            bay.resize(bay.medium.used().plus(Amount { bytes, files }));
        }
    }

    fn harm(&mut self) {
        if self.room == Room::Shared {
            return self.intrude();
        }
        let (path, mut random) = (self.victim(), self.random.fork());
        let (choice, old) = (random.u8(..12), self.old_copies.get(&path).cloned());
        log::debug!("harm {choice} comes to {}", path.display());
        self.unseen_damage
            .extend((choice > 3).then(|| path.clone()));
        let faults = [
            Fault::Errors,
            Fault::Full,
            Fault::FailedSyncs,
            Fault::MisdirectedWrites,
        ];
        self.bay(&path, |bay| match choice {
            0..=3 => bay.is_away = !bay.is_away,
            4..=6 => {
                bay.fault = Some((faults[random.usize(..4)], [1, 5, 40][random.usize(..3)]));
            }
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
        let _ = service.owners.timer.tidy();
        self.save_health();
        let _ = self
            .schedule
            .watch(&service.jobs)
            .and_then(|()| self.schedule.start_due_jobs(&service.jobs));
        let _ = service.jobs.keep_up();
    }

    /// That file is real, so a dead process must be kept from it.
    pub fn save_health(&self) {
        if !self.is_dead() {
            self.service().owners.examiner.save();
        }
    }

    /// Takes a step of the most urgent job, with the user cutting in now and then.
    pub fn work(&mut self) -> bool {
        let (service, user, random) = (
            self.service(),
            self.user.clone(),
            RefCell::new(self.random.fork()),
        );
        let owners = service.owners.clone();
        // With nothing of the user's left to flush, every shard is the job's.
        if self.room != Room::Ample && self.random.bool() && owners.commits.commit().is_ok() {
            self.machine.0.lock().floor = METADATA_ROOM.plus(ROOM_FOR_PROMISES);
            let has_worked = service.jobs.take_step();
            self.machine.0.lock().floor = METADATA_ROOM;
            return has_worked;
        }
        // A writer without room would compact, and on this one thread wait for itself.
        let repacks = service.jobs.has(Kind::Compact) || service.jobs.has(Kind::Convert);
        let may_cut_in = self.room == Room::Ample || !repacks;
        INTERLOPER.set(Some(Box::new(move || {
            if may_cut_in && random.borrow_mut().u8(..8) == 0 && !user.machine.0.lock().is_dead {
                user.act(&owners);
            }
        })));
        let has_worked = service.jobs.take_step();
        INTERLOPER.set(None);
        has_worked
    }

    pub fn step(&mut self) {
        match self.random.u8(..106) {
            0..=59 => self.user.act(&self.service().owners),
            60..=67 => {
                let time = Duration::from_millis([100, 700, 5000, 40_000][self.random.usize(..4)]);
                self.tick(time);
            }
            68..=69 => self.look_for_damage(),
            70..=77 => (0..self.random.u8(1..6)).for_each(|_| _ = self.work()),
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
            98 => drop(self.stop()),
            100.. => self.look_back(),
            _ => self.service = None,
        }
        self.restart();
    }

    /// A clean stop. Returns whether all is durable then.
    pub fn stop(&mut self) -> bool {
        let stopped = self.service().stop();
        self.service = None;
        if self.is_dead() {
            // With what the stop has saved there of the disks that it found dead.
            self.lose_index();
        }
        let lacks_room = self.room == Room::Shared
            && stopped.as_ref().is_err_and(|it| it.errno() == Errno::NOSPC);
        if self.is_dead() || lacks_room {
            return false;
        }
        stopped.unwrap_or_else(|error| panic!("a clean stop failed: {error}"));
        self.user.model.borrow_mut().acknowledge(None);
        true
    }

    /// Ends all faults, replaces the disks that do not come back, and demands full health.
    pub fn heal(&mut self) {
        log::debug!("healing");
        self.die_in(None);
        let size = self.make_all_well();
        let service = self.service();
        // A disk that has lost its journal is faulted by the next commit, and needs time to rejoin.
        service
            .jobs
            .note_scrub(false)
            .and_then(|()| service.owners.commits.commit())
            .unwrap();
        (0..3).for_each(|_| self.tick(Duration::from_secs(3600)));
        let pool = &service.owners.pool;
        // Nothing else looks at the label of a store that seems well.
        pool.probe(|drive, _| drive.bucket().is_some());
        for disk in pool
            .attendance()
            .iter()
            .filter(|it| it.state != DiskState::Online && it.member.role == Role::Active)
        {
            self.order(replace(vec![(by_id(disk), self.fresh_path())]));
        }
        // A scrub that was under way has passed some of the damage by.
        service.jobs.cancel(None).unwrap();
        for kind in [Kind::Rebuild, Kind::Scrub] {
            self.order(Work::Job(kind));
            while self.work() {}
        }
        let counts = self.dry_run();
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
        // As the commands do before they return.
        self.save_health();
        service.owners.commits.commit().unwrap();
        self.victims.clear();
        self.unseen_damage.clear();
        if self.room == Room::Scarce {
            self.machine.0.lock().new_size = size;
            for bay in self.machine.0.lock().bays.values_mut() {
                bay.resize(size.plus(bay.medium.used()));
            }
        }
    }

    pub fn dry_run(&mut self) -> Counts {
        let ticket = self.service().jobs.start(Kind::DryRun, Options::default());
        while self.work() {}
        ticket.unwrap().lock().clone().unwrap().unwrap().counts
    }

    /// Ends all faults, and gives every drive ample room. Returns the size that new ones had.
    fn make_all_well(&self) -> Amount {
        let hardware = &mut *self.machine.0.lock();
        for bay in hardware.bays.values_mut() {
            (bay.fault, bay.is_away, bay.has_spent_ballast) = (None, false, false);
            bay.resize(AMPLE);
        }
        std::mem::replace(&mut hardware.new_size, AMPLE)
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
