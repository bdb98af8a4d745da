//! Holds the pool to its word: that it can commit, and that it survives what `status` says.

use std::path::PathBuf;
use std::sync::Arc;

use super::album::read_snapshots;
use super::machine::{AMPLE, Bay, Fault, Machine};
use super::user::read_tree;
use super::world::{Room, World};
use crate::daemon::protocol::{Reply, Request};
use crate::daemon::{Mode, Service};
use crate::jobs::{Kind, Options, audit};
use crate::pool::DiskState;

impl World {
    /// A whole scrub or dry run, after which the pool has no excuse for damage on the disks it read.
    pub fn look_for_damage(&mut self) {
        let (service, kind) = (
            self.service(),
            if self.random.bool() {
                Kind::Scrub
            } else {
                Kind::DryRun
            },
        );
        if self.room != Room::Shared && self.random.bool() {
            let (victim, mut random) = (self.victim(), self.random.fork());
            log::debug!("the shards of {} rot", victim.display());
            self.bay(&victim, |bay| bay.medium.rot_shards(&mut random));
            self.unseen_damage.insert(victim);
        }
        log::debug!("a whole {kind} is made");
        let _ = service.jobs.cancel(Some(kind));
        service.owners.pool.probe(|_, _| true);
        let disks = service.owners.pool.attendance();
        let Ok(ticket) = service.jobs.start(
            kind,
            Options {
                is_requested: true,
                ..Options::default()
            },
        ) else {
            return;
        };
        while ticket.lock().is_none() && self.work() {}
        let is_done =
            matches!(*ticket.lock(), Some(Ok(_))) && service.owners.commits.commit().is_ok();
        self.save_health();
        if !is_done || self.is_dead() || service.owners.examiner.notes().has_bad_metadata {
            return;
        }
        for disk in disks.iter().filter(|disk| disk.state == DiskState::Online) {
            let fault = self.bay(&disk.path, |bay| bay.fault.map(|(fault, _)| fault));
            if !matches!(fault, Some(Fault::Errors | Fault::MisdirectedWrites)) {
                self.unseen_damage.remove(&disk.path);
            }
        }
    }

    pub fn inspect(&mut self) {
        let dies_in = self.machine.0.lock().dies_in.take();
        self.service()
            .owners
            .commits
            .commit()
            .unwrap_or_else(|error| panic!("no commit is possible: {error}"));
        let Ok(Reply::Status(status)) = self.ask(&Request::Status) else {
            panic!("status failed")
        };
        audit::check(&self.service().owners, &mut |problem| panic!("{problem}")).unwrap();
        self.die_in(dies_in);
        assert!(
            status.assessment.damaged_file_count == 0,
            "{:?}",
            status.assessment
        );

        let online = status
            .disks
            .iter()
            .filter(|disk| disk.state == DiskState::Online);
        let mut online: Vec<PathBuf> = online.map(|disk| disk.path.clone().into()).collect();
        self.random.shuffle(&mut online);
        // Damage that the pool knows of is best left among the disks that stay.
        online.sort_by_key(|path| {
            (
                !self.unseen_damage.contains(path),
                self.victims.contains(path),
            )
        });
        let left = &online[status.assessment.tolerance_left..];
        if left.iter().all(|path| !self.unseen_damage.contains(path))
            && status.assessment.tolerance_left > 0
        {
            self.check_survival(left);
        }
    }

    /// Opens a copy of these disks alone, without the index and after a power cut.
    fn check_survival(&mut self, disks: &[PathBuf]) {
        let copy = Machine::new(self.random.fork(), AMPLE);
        for path in disks {
            let bay = self.bay(path, |bay| Bay {
                fault: None,
                ..bay.clone()
            });
            copy.0.lock().bays.insert(path.clone(), bay);
        }
        copy.cut_power();
        let (mut file, index) = (
            self.pool_file(),
            tempfile::tempdir_in(self.folder.path()).unwrap(),
        );
        file.index = index.path().to_owned();
        let read = Service::open(Arc::new(copy), file, Mode::default())
            .and_then(|it| Ok((read_tree(&it.owners)?, read_snapshots(&it.owners)?)));
        let checked = read
            .map_err(|error| error.to_string())
            .and_then(|(tree, snapshots)| self.user.check_recovery(&tree, &snapshots));
        checked.unwrap_or_else(|problem| {
            panic!("status said that {disks:?} are enough, but {problem}")
        });
    }
}
