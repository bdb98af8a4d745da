//! A simulated machine: its clock, its disks, and the faults that strike their calls.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fastrand::Rng;
use parking_lot::Mutex;

use super::medium::{Medium, Node};
use super::store::{self, SimulatedStore};
use crate::disk::durable::{Durable, Files};
use crate::disk::s3::{Address, Holder, Objects};
use crate::disk::{Disk, Host, LABEL, Naming, SHARDS, Space, Unsynced, is_full};
use crate::space::Amount;

pub const AMPLE: Amount = Amount {
    bytes: 256 << 20,
    files: 1 << 20,
};
/// What a drive gives back, once, when metadata finds it full.
const BALLAST_BYTES: u64 = 12 << 20;
/// What no shard may take of a drive, or the next commit could find no room.
pub const METADATA_ROOM: Amount = Amount {
    bytes: (16 << 20) - (64 << 10),
    files: 20,
};

thread_local! {
    /// Called before a shard is read, so that a user can act in the middle of a job's step.
    pub static INTERLOPER: RefCell<Option<Box<dyn Fn()>>> = const { RefCell::new(None) };
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Errors,
    Full,
    FailedSyncs,
    MisdirectedWrites,
}

#[derive(Clone, Default)]
pub struct Bay {
    pub medium: Medium,
    pub is_away: bool,
    /// Strikes one in this many of the calls that it can.
    pub fault: Option<(Fault, u32)>,
    /// What others leave of the drive for the pool.
    pub size: Amount,
    pub has_spent_ballast: bool,
    /// The size has changed since the pool last asked for it.
    pub is_unmeasured: bool,
}

impl Bay {
    pub fn free(&self) -> Amount {
        self.size.less(self.medium.used())
    }

    pub fn resize(&mut self, size: Amount) {
        (self.size, self.is_unmeasured) = (size, true);
    }
}

pub struct Hardware {
    pub bays: BTreeMap<PathBuf, Bay>,
    pub uptime: Duration,
    /// The process dies before this many more calls that change a disk.
    pub dies_in: Option<u32>,
    pub is_dead: bool,
    pub calls: u64,
    pub random: Rng,
    /// The size of the next drive.
    pub new_size: Amount,
    /// What every shard must leave free.
    pub floor: Amount,
}

#[derive(Clone)]
pub struct Machine(pub Arc<Mutex<Hardware>>);

impl Machine {
    pub fn new(random: Rng, new_size: Amount) -> Machine {
        let hardware = Hardware {
            bays: BTreeMap::new(),
            uptime: Duration::ZERO,
            dies_in: None,
            is_dead: false,
            calls: 0,
            random,
            new_size,
            floor: METADATA_ROOM,
        };
        Machine(Arc::new(Mutex::new(hardware)))
    }

    fn disk_at(&self, path: &Path) -> SimulatedDisk {
        let mut hardware = self.0.lock();
        let size = hardware.new_size;
        hardware.bays.entry(path.to_owned()).or_insert_with(|| Bay {
            size,
            ..Bay::default()
        });
        let device = hardware.bays.keys().position(|other| other == path);
        SimulatedDisk {
            machine: self.clone(),
            path: path.to_owned(),
            device: device.unwrap() as u64,
            durable: Durable::default(),
        }
    }

    pub fn cut_power(&self) {
        let Hardware { bays, random, .. } = &mut *self.0.lock();
        for bay in bays.values_mut() {
            // A drive gives the room of a deleted file to another only once the deletion is durable.
            if bay.medium.deleted_bytes() > bay.free().bytes {
                bay.medium.sync_deletions();
            }
            bay.medium.cut_power(random);
        }
    }
}

impl Host for Machine {
    fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(1_800_000_000) + self.uptime()
    }

    fn uptime(&self) -> Duration {
        self.0.lock().uptime
    }

    fn sleep(&self, time: Duration) {
        self.0.lock().uptime += time;
    }

    fn disk(&self, path: &Path) -> Arc<dyn Disk> {
        Arc::new(self.disk_at(path))
    }

    fn objects(&self, address: &Address, _: Duration) -> Arc<dyn Objects> {
        let path = store::address(address.prefix.trim_end_matches('/'));
        Arc::new(SimulatedStore(self.disk_at(&path)))
    }

    /// Nobody, and so one that has ended.
    fn holder(&self) -> Holder {
        Holder::default()
    }

    fn has_threads(&self) -> bool {
        false
    }
}

pub struct SimulatedDisk {
    pub machine: Machine,
    path: PathBuf,
    device: u64,
    durable: Durable,
}

impl SimulatedDisk {
    /// Makes one call, which is told of the fault that strikes it unless that is a plain error.
    pub fn call<T>(
        &self,
        changes: bool,
        call: impl FnOnce(&mut Medium, Option<Fault>, &mut Rng) -> io::Result<T>,
    ) -> io::Result<T> {
        let Hardware {
            bays,
            uptime,
            dies_in,
            is_dead,
            calls,
            random,
            ..
        } = &mut *self.machine.0.lock();
        (*calls, *uptime) = (*calls + 1, *uptime + Duration::from_micros(200));
        if let Some(left) = dies_in.as_mut().filter(|_| changes) {
            *is_dead |= *left == 0;
            *left = left.saturating_sub(1);
        }
        let bay = bays.get_mut(&self.path).unwrap();
        let fault = bay
            .fault
            .filter(|(_, one_in)| random.u32(..one_in) == 0)
            .map(|(fault, _)| fault);
        if *is_dead || fault == Some(Fault::Errors) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        if bay.is_away {
            return Err(ErrorKind::NotFound.into());
        }
        call(&mut bay.medium, fault, random)
    }

    pub fn let_others_in(&self, name: &str) {
        if name.starts_with(SHARDS)
            && let Some(interlope) = INTERLOPER.take()
        {
            interlope();
            INTERLOPER.set(Some(interlope));
        }
    }

    pub fn bay<T>(&self, change: impl FnOnce(&mut Bay) -> T) -> T {
        change(self.machine.0.lock().bays.get_mut(&self.path).unwrap())
    }

    /// Only a writer that the ledger did not hold back can fail this.
    fn check_floor(&self) {
        let floor = self.machine.0.lock().floor;
        let (free, is_unmeasured) = self.bay(|bay| (bay.free(), bay.is_unmeasured));
        assert!(
            is_unmeasured || floor.less(free) == Amount::default(),
            "a shard has left {free:?} of {}, and others count on {floor:?}",
            self.path.display()
        );
    }
}

fn unless(fault: Option<Fault>, kind: Fault, errno: i32) -> io::Result<()> {
    if fault == Some(kind) {
        Err(io::Error::from_raw_os_error(errno))
    } else {
        Ok(())
    }
}

impl Files for SimulatedDisk {
    type File = usize;

    fn make_folder(&self, folder: &str) -> io::Result<bool> {
        self.call(false, |medium, _, _| {
            let is_new = medium.node(folder).is_none();
            if is_new {
                medium.edit(vec![(folder.to_owned(), Some(Node::Folder))]);
            }
            Ok(is_new)
        })
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.call(true, |medium, fault, _| {
            unless(fault, Fault::FailedSyncs, libc::EIO).map(|()| medium.sync_folder(folder))
        })
    }

    fn create(&self, name: &str, may_replace: bool) -> io::Result<usize> {
        if !may_replace && self.open_to_change(name).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let is_full = self.bay(|bay| bay.free().files == 0);
        self.call(true, |medium, fault, _| {
            unless(
                is_full.then_some(Fault::Full).or(fault),
                Fault::Full,
                libc::ENOSPC,
            )
            .map(|()| medium.create(name))
        })
    }

    fn open_to_change(&self, name: &str) -> io::Result<usize> {
        self.call(false, |medium, _, _| medium.file(name))
    }

    fn fill(&self, file: &mut usize, bytes: &[u8]) -> io::Result<()> {
        self.write_at(file, 0, bytes)
    }

    fn read_at(&self, file: &usize, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.call(false, |medium, _, _| {
            let bytes = medium
                .bytes(*file)
                .get(offset as usize..offset as usize + into.len());
            bytes
                .map(|it| into.copy_from_slice(it))
                .ok_or(ErrorKind::UnexpectedEof.into())
        })
    }

    fn write_at(&self, file: &usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut bytes, free) = (bytes.to_vec(), self.bay(|bay| bay.free().bytes as usize));
        self.call(true, |medium, fault, random| {
            let room = free + medium.bytes(*file).len() - offset as usize;
            let fault = (bytes.len() > room).then_some(Fault::Full).or(fault);
            match fault {
                Some(Fault::Full) => bytes.truncate(random.usize(..=bytes.len()).min(room)),
                Some(Fault::MisdirectedWrites) => {
                    medium.scribble(random, &bytes, Some(0));
                    bytes.fill(0);
                }
                _ => {}
            }
            medium.write(*file, offset as usize, &bytes);
            unless(fault, Fault::Full, libc::ENOSPC)
        })
    }

    fn sync(&self, file: &usize) -> io::Result<()> {
        self.call(true, |medium, fault, _| {
            medium.sync(*file, fault != Some(Fault::FailedSyncs));
            unless(fault, Fault::FailedSyncs, libc::EIO)
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(true, |medium, _, _| {
            let file = Node::File(medium.file(from)?);
            medium.edit(vec![(from.to_owned(), None), (to.to_owned(), Some(file))]);
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(true, |medium, _, _| {
            medium.edit(vec![(name.to_owned(), None)]);
            Ok(())
        })
    }
}

impl Disk for SimulatedDisk {
    fn claim(&self, label: &[u8]) -> io::Result<()> {
        self.durable.put(self, LABEL, label).map(drop)
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.size(LABEL)?;
        let put = || self.durable.put(self, name, bytes).map(drop);
        let spend_ballast = |bay: &mut Bay| {
            let is_needed = !bay.has_spent_ballast && bay.free().bytes < bytes.len() as u64;
            bay.size.bytes += if is_needed { BALLAST_BYTES } else { 0 };
            bay.has_spent_ballast |= is_needed;
            is_needed
        };
        match put() {
            done if name.starts_with(SHARDS) => done.map(|()| self.check_floor()),
            Err(error) if is_full(&error) && self.bay(spend_ballast) => put(),
            done => done,
        }
    }

    fn stage(&self, name: &str, bytes: &[u8], naming: Naming) -> io::Result<Unsynced> {
        self.size(LABEL)?;
        let staged = self
            .durable
            .stage(self, name, bytes, naming, || self.put(name, bytes))?;
        name.starts_with(SHARDS).then(|| self.check_floor());
        Ok(staged)
    }

    fn sync(&self, staged: Vec<Unsynced>) -> io::Result<()> {
        self.durable.sync(self, staged)
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.durable.append(self, name, offset, bytes)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        self.let_others_in(name);
        self.call(false, |medium, _, _| {
            let rest = medium
                .bytes(medium.file(name)?)
                .get(offset as usize..)
                .unwrap_or_default();
            let length = rest.len().min(into.len());
            into[..length].copy_from_slice(&rest[..length]);
            Ok(length)
        })
    }

    fn settle(&self, name: &str) -> io::Result<()> {
        self.durable.settle(self, name)
    }

    fn label(&self) -> io::Result<Vec<u8>> {
        self.call(false, |medium, _, _| {
            Ok(medium.bytes(medium.file(LABEL)?).to_vec())
        })
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        self.call(false, |medium, _, _| {
            Ok(medium.bytes(medium.file(name)?).len() as u64)
        })
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.call(false, |medium, _, _| {
            Ok(medium.list(if folder == "." { "" } else { folder }))
        })
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }

    fn space(&self) -> io::Result<Space> {
        self.call(false, |_, _, _| Ok(()))?;
        Ok(self.bay(|bay| {
            bay.is_unmeasured = false;
            Space {
                free_bytes: bay.free().bytes,
                free_files: bay.free().files,
                total_bytes: AMPLE.bytes,
                device: self.device,
                is_remote: false,
                is_networked: false,
            }
        }))
    }

    fn lock(&self) -> io::Result<()> {
        self.call(false, |_, _, _| Ok(()))
    }

    fn unlock(&self) {}
}
