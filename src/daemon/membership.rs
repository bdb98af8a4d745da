//! Changes to a pool's disks and code. Each is checked in full before anything is written, and
//! leaves the moving of shards to a job.

use std::path::{Path, PathBuf};

use super::Service;
use super::protocol::DiskName;
use crate::error::{Error, Result, fail};
use crate::pool::{Attendance, DiskId, DiskState, MAX_DISKS, Member, Quorum, Role, State};
use crate::space::Layout;
use crate::text;

impl Service {
    pub(super) fn add_disk(&self, path: &Path, domain: Option<String>) -> Result<()> {
        let _alone = self.jobs.membership.lock();
        self.owners.pool.probe(|_, _| true);
        self.owners.content.check_changeable()?;
        if domain.is_none() && self.owners.pool.current_codec()?.rack_size().is_some() {
            return Err(Error::Usage(
                "this pool's code works in racks; name the disk's with --domain".to_owned(),
            ));
        }
        let members = self.adopt(vec![(path.to_owned(), domain, None)])?;
        self.reconfigure(Quorum::Both, false, &|state| {
            state.members.extend_from_slice(&members)
        })
    }

    /// The pool file comes first, so that a crash never leaves a member that nobody looks for.
    fn adopt(&self, disks: Vec<(PathBuf, Option<String>, Option<DiskId>)>) -> Result<Vec<Member>> {
        let pool = &self.owners.pool;
        if pool.state().members.len() + disks.len() > MAX_DISKS {
            fail!("a pool has at most {MAX_DISKS} disks");
        }
        let paths: Vec<PathBuf> = disks.iter().map(|disk| disk.0.clone()).collect();
        paths
            .iter()
            .try_for_each(|path| self.check_outside_mount(path))?;
        for own in [&self.file.path, &self.file.index] {
            super::mount::check_outside(own, &paths)?;
        }
        pool.check_unused(&paths)?;
        self.file.edit_disks(&paths, &[])?;
        let adopt = |(path, domain, replaces): (PathBuf, _, _)| {
            Ok(Member {
                replaces,
                ..pool.adopt(&path, domain)?
            })
        };
        disks.into_iter().map(adopt).collect()
    }

    pub(super) fn replace_disks(
        &self,
        pairs: &[(DiskName, PathBuf)],
        is_forced: bool,
        accepts_loss: bool,
    ) -> Result<()> {
        let _alone = self.jobs.membership.lock();
        let (store, pool) = (&self.owners.store, &self.owners.pool);
        let disks = pool.attendance();
        let mut adoptions: Vec<(PathBuf, Option<String>, Option<DiskId>)> = Vec::new();
        for (old, new) in pairs {
            // The same command, run again after an interruption, goes on with the rebuild.
            let is_old = |id: DiskId| {
                disks
                    .iter()
                    .any(|disk| disk.member.id == id && is_named(disk, old))
            };
            if disks.iter().any(|it| {
                it.state == DiskState::Online
                    && it.path == *new
                    && it.member.replaces.is_some_and(is_old)
            }) {
                continue;
            }
            let member = &self.find_disk(&disks, old)?.member;
            if adoptions.iter().any(|it| it.2 == Some(member.id)) {
                return Err(Error::Usage(format!(
                    "disk {} is named twice; give it one new disk",
                    member.id
                )));
            }
            adoptions.push((new.clone(), member.domain.clone(), Some(member.id)));
        }
        if let Some(loss) = store.loss().filter(|_| !accepts_loss) {
            return Err(Error::DataLost(format!(
                "metadata is lost: {loss}. Bring the missing disks back, \
                 or add --accept-loss to go on with what is left"
            )));
        }
        let quorum = if pool.has_majority() {
            Quorum::Both
        } else {
            Quorum::Forced
        };
        if quorum == Quorum::Forced && !is_forced {
            fail!(
                "{} of {} disks are absent, so they may be in use elsewhere, with newer data than these. \
                 If they are gone for good, add --force: it declares them dead, and what was written to them elsewhere is given up",
                pool.missing(),
                pool.state().active().count()
            );
        }
        let absent = disks
            .iter()
            .filter(|it| quorum == Quorum::Forced && it.state != DiskState::Online);
        let dead: Vec<DiskId> = absent.map(|disk| disk.member.id).collect();
        let members = self.adopt(adoptions)?;
        self.reconfigure(quorum, accepts_loss, &|state| {
            for old in members.iter().filter_map(|member| member.replaces) {
                if state
                    .member(old)
                    .is_some_and(|member| member.role != Role::Dead)
                {
                    state.set_role(old, Some(Role::Leaving));
                }
            }
            dead.iter()
                .for_each(|id| state.set_role(*id, Some(Role::Dead)));
            state.members.extend_from_slice(&members);
        })
    }

    fn find_disk<'a>(&self, disks: &'a [Attendance], name: &DiskName) -> Result<&'a Attendance> {
        let named = || disks.iter().filter(|disk| is_named(disk, name));
        let is_replaced = |disk: &Attendance| {
            disks
                .iter()
                .any(|it| it.member.replaces == Some(disk.member.id))
        };
        let mut found: Vec<&Attendance> = named().filter(|disk| !is_replaced(disk)).collect();
        let missing = || {
            disks
                .iter()
                .filter(|disk| disk.state == DiskState::Missing && !is_replaced(disk))
        };
        // After an import the missing disk's path may be one that the pool has never seen it at.
        if found.is_empty()
            && self
                .owners
                .pool
                .refusals()
                .iter()
                .any(|(path, _)| *path == name.path)
        {
            found = missing().collect();
        }
        if let [disk] = found[..] {
            return Ok(disk);
        }
        if let Some(disk) = named().next().filter(|_| found.is_empty()) {
            fail!(
                "disk {} is already being replaced; `regenfs rebuild` finishes that",
                disk.member.id
            );
        }
        let line = |disk: &Attendance| {
            format!(
                "\n  {}  {}  {}",
                disk.member.id,
                text::path(&disk.path),
                text::name_of(&disk.state)
            )
        };
        let known: String = disks.iter().map(line).collect();
        Err(Error::Usage(format!(
            "{:?} does not name one disk of the pool; give one of these ids:{known}",
            name.word
        )))
    }

    pub(super) fn remove_disk(&self, name: &DiskName) -> Result<()> {
        let _alone = self.jobs.membership.lock();
        self.owners.content.check_changeable()?;
        let (store, pool) = (&self.owners.store, &self.owners.pool);
        let disks = pool.attendance();
        let id = self.find_disk(&disks, name)?.member.id;
        let mut next = State::clone(&pool.state());
        if next
            .member(id)
            .is_some_and(|member| member.role != Role::Dead)
        {
            next.set_role(id, Some(Role::Leaving));
        }
        let _ = self.take_mapped_pages();
        self.owners.commits.sync()?;
        for code in store
            .tally()
            .codes
            .into_keys()
            .map(|(code, _)| code)
            .chain([next.code.clone()])
        {
            if let Some(misfit) = Layout::new(&next, &*self.owners.pool.codec(&code)?).misfit() {
                fail!(
                    "disk {id} cannot be removed: {misfit}; add a disk first, or `regenfs convert` to a narrower code"
                );
            }
        }
        self.check_fits(&next, &format!("without disk {id}"))?;
        self.reconfigure(Quorum::Both, false, &|state| {
            state.members.clone_from(&next.members)
        })
    }

    /// Undoes a removal that was cancelled. The shards that were moved stay where they are now.
    pub(super) fn keep_leaving_disks(&self) -> Result<()> {
        let _alone = self.jobs.membership.lock();
        self.reconfigure(Quorum::Both, false, &|state| {
            let replaced: Vec<DiskId> = state
                .members
                .iter()
                .filter_map(|member| member.replaces)
                .collect();
            for member in state
                .members
                .iter_mut()
                .filter(|it| it.role == Role::Leaving && !replaced.contains(&it.id))
            {
                member.role = Role::Active;
            }
        })
    }

    pub(super) fn change_code(&self, spec: &str) -> Result<()> {
        let _alone = self.jobs.membership.lock();
        let store = &self.owners.store;
        store.check_writable()?;
        let codec = self.owners.pool.codec(spec)?;
        let mut next = State::clone(&self.owners.pool.state());
        next.code = codec.spec().to_owned();
        if let Some(misfit) = Layout::new(&next, &codec).misfit() {
            fail!(
                "{misfit}; add disks first, or see `regenfs plan --disks {}`",
                next.active().count()
            );
        }
        if self.owners.pool.missing() > 0 {
            fail!(
                "a disk is missing, so new stripes would be incomplete; run `regenfs status` and repair the pool first"
            );
        }
        let _ = self.take_mapped_pages();
        self.owners.commits.sync()?;
        self.check_fits(&next, &format!("with {}", next.code))?;
        // The metadata gets its further copies before any stripe depends on them.
        self.reconfigure(Quorum::Both, false, &|state| {
            state.tolerance = state.tolerance.max(codec.tolerance())
        })?;
        store.check_copies(crate::stripe::Depth::Size, true)?;
        self.reconfigure(Quorum::Both, false, &|state| {
            state.code.clone_from(&next.code)
        })
    }

    /// Fails unless all stripes could be placed anew in a pool of this state.
    fn check_fits(&self, next: &State, change: &str) -> Result<()> {
        let store = &self.owners.store;
        self.owners.pool.measure_space();
        let (tally, mut space) = (store.tally(), self.owners.pool.space());
        for (id, space) in &mut space {
            space.free_bytes += tally.disks.get(id).unwrap_or(&0);
        }
        let room = Layout::new(next, &*self.owners.pool.codec(&next.code)?).room(&space);
        let needed: u64 = tally.codes.values().sum();
        if needed > room {
            let (needed, room, short) = (
                text::size(needed),
                text::size(room),
                text::size(needed - room),
            );
            fail!(
                "the pool holds {needed}, and {change} it would hold {room}; \
                 delete {short} and run `regenfs compact`, or add a disk"
            );
        }
        Ok(())
    }
}

fn is_named(disk: &Attendance, name: &DiskName) -> bool {
    disk.member.id.to_string() == name.word.to_lowercase() || disk.path == name.path
}
