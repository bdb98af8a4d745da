//! Someone who gives every command for disks and jobs, and makes mistakes in them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::world::{Room, World};
use crate::daemon::protocol::{DiskName, Reply, Request, Work};
use crate::daemon::{Mode, Service};
use crate::disk::Host;
use crate::error::Result;
use crate::jobs::{Kind, Options};
use crate::pool::{Attendance, Compression, DiskId, DiskState, Role};
use crate::space::Amount;

pub fn by_id(disk: &Attendance) -> DiskName {
    DiskName {
        word: disk.member.id.to_string(),
        path: PathBuf::new(),
    }
}

fn by_path(path: PathBuf) -> DiskName {
    DiskName {
        word: path.display().to_string(),
        path,
    }
}

pub fn replace(pairs: Vec<(DiskName, PathBuf)>) -> Work {
    Work::Replace {
        pairs,
        is_forced: false,
        accepts_loss: false,
    }
}

pub fn run(work: Work) -> Request {
    Request::Run {
        work,
        options: Options {
            is_requested: true,
            ..Options::default()
        },
        waits: false,
    }
}

fn convert(code: &str) -> Request {
    run(Work::Convert {
        code: code.to_owned(),
    })
}

impl World {
    pub fn ask(&self, request: &Request) -> Result<Reply> {
        log::debug!("the operator asks for {request:?}");
        self.service().handle(request, &mut |_| true)
    }

    /// The pool may refuse.
    pub fn order(&self, work: Work) {
        let _ = self.ask(&run(work));
    }

    pub fn fresh_path(&self) -> PathBuf {
        let number = self.machine.0.lock().bays.len();
        self.stores.path(self.folder.path(), number, true)
    }

    fn roles(&self) -> BTreeMap<DiskId, Role> {
        self.service()
            .owners
            .pool
            .state()
            .members
            .iter()
            .map(|it| (it.id, it.role))
            .collect()
    }

    /// Whatever the command, it changes the role of no disk that it does not name.
    pub fn operate(&mut self) {
        self.service().owners.pool.probe(|_, _| true);
        let (disks, mut before) = (self.service().owners.pool.attendance(), self.roles());
        let disk = &disks[self.random.usize(..disks.len())];
        if self.random.u8(..5) == 0 {
            let mistake = self.mistake(disk);
            assert!(self.ask(&mistake).is_err(), "{mistake:?} was accepted");
            return assert!(self.roles() == before, "{mistake:?} had an effect");
        }
        let name = if self.random.bool() {
            by_id(disk)
        } else {
            by_path(disk.path.clone())
        };
        let job = self
            .random
            .choice([Kind::Compact, Kind::Scrub, Kind::Rebalance, Kind::Rebuild])
            .unwrap();
        let size = self.machine.0.lock().new_size;
        let request = match self.random.u8(..12) {
            0 | 1 => {
                if self.room == Room::Scarce && self.random.bool() {
                    self.machine.0.lock().new_size = Amount {
                        bytes: self.random.u64(1 << 20..33 << 20),
                        ..size
                    };
                }
                run(replace(vec![(name, self.fresh_path())]))
            }
            2 | 3 => run(Work::Remove { disk: name }),
            4 => Request::AddDisk {
                path: self.fresh_path(),
                domain: None,
            },
            5 if self.random.bool() => run(Work::Compress {
                compression: Compression(self.random.u8(..3)),
                code: None,
            }),
            5 | 6 => convert(self.codes[self.random.usize(..self.codes.len())]),
            7 if self.random.bool() => Request::CancelJobs { job: Some(job) },
            7 => Request::PauseJobs {
                job: None,
                is_paused: self.random.bool(),
            },
            _ => run(Work::Job(job)),
        };
        let _ = self.ask(&request);
        self.machine.0.lock().new_size = size;
        before.remove(&disk.member.id);
        let after = self.roles();
        assert!(
            before.iter().all(|(id, role)| after.get(id) == Some(role)),
            "{request:?} acted on another disk"
        );
    }

    /// A command on a pool that is not mounted, which must leave every stripe where it is.
    pub fn repair_without_key(&mut self) {
        log::debug!("the pool is repaired without its key");
        let (mut file, mode) = (
            self.pool_file(),
            Mode {
                may_write: true,
                ..Mode::default()
            },
        );
        file.key.given = None;
        let Ok(service) = Service::open(Arc::new(self.machine.clone()), file, mode) else {
            return assert!(self.is_dead(), "a locked pool does not open");
        };
        let (job, before) = (
            self.random.choice([Kind::Scrub, Kind::Rebuild]).unwrap(),
            service.owners.store.tally(),
        );
        let _ = service.handle(&run(Work::Job(job)), &mut |_| true);
        while !self.is_dead() && service.jobs.take_step() {
            self.machine.sleep(Duration::from_secs(1));
            let _ = (service.owners.timer.tend(), service.owners.timer.tidy());
        }
        assert!(service.handle(&Request::Status, &mut |_| true).is_ok() || self.is_dead());
        let after = service.owners.store.tally();
        assert_eq!(
            (before.stripes, before.usage.live_bytes),
            (after.stripes, after.usage.live_bytes)
        );
        let _ = service.stop();
        if self.is_dead() {
            self.lose_index();
        }
    }

    fn mistake(&mut self, disk: &Attendance) -> Request {
        let (fresh, is_there) = (self.fresh_path(), disk.state != DiskState::Missing);
        let nowhere = by_path(self.folder.path().join("nowhere"));
        match self.random.u8(..7) {
            0 if is_there => Request::AddDisk {
                path: disk.path.clone(),
                domain: None,
            },
            1 if is_there => run(replace(vec![(by_id(disk), disk.path.clone())])),
            2 => run(replace(vec![
                (by_id(disk), fresh.clone()),
                (by_id(disk), self.folder.path().join("too")),
            ])),
            3 => run(replace(vec![(nowhere, fresh)])),
            4 => convert("rs:n=40,k=38"),
            5 => convert("rs:n=2,k=3"),
            _ => run(Work::Remove { disk: nowhere }),
        }
    }
}
