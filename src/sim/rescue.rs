//! Holds a full pool to its word: that it can delete snapshots and take disks, whatever its state.

use std::sync::Arc;

use fastrand::Rng;

use super::machine::{AMPLE, Bay, Machine};
use super::user::read_tree;
use super::world::World;
use crate::daemon::protocol::{Request, SnapshotRequest};
use crate::daemon::{Mode, Service};
use crate::error::Result;
use crate::jobs::audit;
use crate::pool::PoolFile;

/// As a command opens a pool that is not mounted.
pub fn open_to_write(machine: &Machine, file: PoolFile) -> Result<Service> {
    let mode = Mode {
        may_write: true,
        ..Mode::default()
    };
    Service::open(Arc::new(machine.clone()), file, mode)
}

/// The names of the snapshots that no rollback needs.
pub fn spare_snapshots(service: &Service) -> Vec<Vec<u8>> {
    let names = service.owners.store.read(|txn| {
        let catalog = txn.catalog();
        let latest = catalog.rollback().and(catalog.latest()).map(|it| it.0);
        let spare = catalog
            .within(..)
            .filter(|(id, _)| ![catalog.rollback(), latest].contains(&Some(*id)));
        Ok(spare.map(|(_, it)| it.name.clone()).collect())
    });
    names.unwrap()
}

/// Returns once what they held is free.
pub fn delete_snapshots(service: &Service, names: Vec<Vec<u8>>) -> Result<()> {
    let (waits, owners) = (false, &service.owners);
    let request = Request::Snapshot(SnapshotRequest::Delete { names, waits });
    service.handle(&request, &mut |_| true)?;
    while service.jobs.take_step() {}
    owners.commits.settle()?;
    match owners.store.read(|it| Ok(it.catalog().deleted().len()))? {
        0 => Ok(()),
        left => crate::error::fail!("{left} deleted snapshots keep their room"),
    }
}

impl World {
    /// Tries that on a copy of the disks as they are, so that the life goes on undisturbed.
    pub fn check_rescue(&self) {
        let (seed, hardware) = (fastrand::get_seed(), self.machine.0.lock());
        let mut random = Rng::with_seed(hardware.calls);
        let copy = Machine::new(random.fork(), AMPLE);
        let mend = |bay: &Bay| Bay {
            fault: None,
            is_unmeasured: true,
            ..bay.clone()
        };
        let bays = hardware.bays.iter();
        copy.0.lock().bays = bays.map(|(path, bay)| (path.clone(), mend(bay))).collect();
        drop(hardware);
        if random.bool() {
            copy.cut_power();
        }
        // A simulated drive's device is its place among the paths, so new ones must come last.
        let mut folder = tempfile::Builder::new();
        let folder = folder.prefix("z").tempdir_in(self.folder.path()).unwrap();
        let mut file = self.pool_file();
        let path = folder.path().join("pool.toml");
        std::fs::copy(&file.path, &path).unwrap();
        (file.path, file.index) = (path, folder.path().join("index"));

        let service = open_to_write(&copy, file).expect("a full pool does not open");
        let (owners, tree) = (&service.owners, read_tree(&service.owners).unwrap());
        // Where an outsider has left no room for the first epoch, only a new disk helps.
        if random.bool() && (owners.store.has_begun() || !self.has_spent_all_ballast()) {
            delete_snapshots(&service, spare_snapshots(&service))
                .unwrap_or_else(|error| panic!("a full pool deletes no snapshot: {error}"));
        }
        let mut new_disks = 0..owners.pool.state().tolerance + 2;
        let mut add_disk = || {
            let number = new_disks.next().expect("new disks bring no room");
            let (path, domain) = (folder.path().join(number.to_string()), None);
            service
                .handle(&Request::AddDisk { path, domain }, &mut |_| true)
                .unwrap_or_else(|error| panic!("a full pool takes no disk: {error}"));
        };
        add_disk();
        while owners.content.check_writable().is_err() {
            add_disk();
        }
        assert!(read_tree(owners).unwrap() == tree, "the files have changed");
        audit::check(owners, &mut |problem| panic!("after a rescue, {problem}")).unwrap();
        fastrand::seed(seed);
    }

    fn has_spent_all_ballast(&self) -> bool {
        let hardware = self.machine.0.lock();
        let spent = hardware.bays.values().filter(|it| it.has_spent_ballast);
        2 * spent.count() >= hardware.bays.len()
    }
}
