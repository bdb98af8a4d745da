//! Changes to a pool's disks and code. Each is checked in full before anything is written, and
//! leaves the moving of shards to a job.

use std::path::{Path, PathBuf};

use super::protocol::DiskName;
use super::{Service, fit, swap, unlabelled};
use crate::error::{Error, Result, fail};
use crate::health::Assessment;
use crate::pool::{
    Attendance, DiskId, DiskState, MAX_DISKS, Member, Quorum, Role, State, check_domain,
    check_outside, names_disk,
};
use crate::space::Layout;
use crate::stripe::Depth;
use crate::text;

impl Service {
    pub(super) fn add_disk(&self, path: &Path, domain: Option<String>) -> Result<()> {
        let _alone = self.jobs.membership.lock();
        self.owners.pool.probe(|_, _| true);
        let (store, pool) = (&self.owners.store, &self.owners.pool);
        // A pool that is too full to start must still take a disk.
        if store.loss().is_some() || !pool.has_majority() {
            self.owners.content.check_changeable()?;
        }
        check_domain(domain.as_deref())?;
        if domain.is_none() && !self.owners.pool.current_codec()?.racks().is_empty() {
            return Err(Error::Usage(
                "this pool's code works in racks; name the disk's with --domain".to_owned(),
            ));
        }
        let spare_copies = store.spare_copies();
        let members = self.adopt(vec![(path.to_owned(), domain, None)])?;
        let joined = self.reconfigure(Quorum::Both, false, &|state| {
            state.members.extend_from_slice(&members)
        });
        if let Err(error) = joined {
            if members
                .iter()
                .any(|it| pool.state().member(it.id).is_none())
            {
                return Err(error);
            }
            log::warn!("the disk has joined, but {error}");
        }
        self.note_new_disks();
        if store.spare_copies() < spare_copies.min(pool.state().tolerance) {
            fail!(
                "the disk has joined, but the metadata has fewer copies than before, since the other \
                 drives are full; make room on them or add more disks, and run `regenfs rebuild`"
            );
        }
        Ok(())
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
            check_outside(own, &paths)?;
        }
        pool.check_unused(&paths)?;
        let replacing = disks
            .iter()
            .filter_map(|(path, _, old)| Some(((*old)?, path.clone())));
        fit::check_replacements(&self.owners, &replacing.collect::<Vec<_>>())?;
        self.file.edit_disks(&paths, &[])?;
        let adopt = |(path, domain, replaces): (PathBuf, _, _)| {
            Ok(Member {
                replaces,
                ..pool.adopt(&path, domain)?
            })
        };
        disks.into_iter().map(adopt).collect()
    }

    /// Where the new disk of a pair is the old one without its label. Returns the other pairs.
    fn restore_labels<'a>(
        &self,
        pairs: &'a [(DiskName, PathBuf)],
        is_forced: bool,
    ) -> Result<Vec<&'a (DiskName, PathBuf)>> {
        let (pool, mut others) = (&self.owners.pool, Vec::new());
        let disks = pool.attendance();
        for pair @ (old, new) in pairs {
            let found = match self.find_disk(&disks, old) {
                Ok(disk) => unlabelled::recognize(&self.owners, disk, new)?
                    .map(|drive| (disk.member.id, drive)),
                Err(_) => None,
            };
            let Some((id, drive)) = found else {
                others.push(pair);
                continue;
            };
            if !pool.has_majority() && !is_forced {
                fail!(
                    "{} is disk {id} without its label. With no majority present, the other disks' labels may be \
                     out of date; if the pool was never used without them, add --force",
                    text::path(new)
                );
            }
            pool.relabel(&drive, id)?;
            log::warn!(
                "{} has its label back, and keeps its shards; `regenfs scrub` verifies them",
                text::path(new)
            );
        }
        if others.len() < pairs.len() && self.owners.store.loss().is_some() {
            fail!("the labels are back; mount the pool again, so that all its metadata is read");
        }
        Ok(others)
    }

    pub(super) fn set_offline(&self, name: &DiskName, is_offline: bool) -> Result<()> {
        let _alone = self.jobs.membership.lock();
        let pool = &self.owners.pool;
        pool.probe(|_, _| true);
        let disks = pool.attendance();
        let named = || disks.iter().filter(|it| is_named(it, name));
        // One that is being replaced may share its path with the new disk.
        let disk = named().max_by_key(|it| {
            if is_offline {
                it.state != DiskState::Missing
            } else {
                it.is_offline
            }
        });
        let id = disk
            .map_or_else(|| self.find_disk(&disks, name), Ok)?
            .member
            .id;
        if !is_offline {
            return pool.take_back(id);
        }
        // So that what was written before has its shard there, and the full tolerance once it is back.
        let _ = self.sync();
        swap::take_offline(&self.owners, id)
    }

    /// Returns the old disks.
    pub(super) fn replace_disks(
        &self,
        pairs: &[(DiskName, PathBuf)],
        is_forced: bool,
        accepts_loss: bool,
    ) -> Result<Vec<DiskId>> {
        let _alone = self.jobs.membership.lock();
        let (store, pool) = (&self.owners.store, &self.owners.pool);
        let pairs = self.restore_labels(pairs, is_forced)?;
        let disks = pool.attendance();
        let mut adoptions: Vec<(PathBuf, Option<String>, Option<DiskId>)> = Vec::new();
        let mut replaced: Vec<DiskId> = Vec::new();
        for (old, new) in pairs {
            // The same command, run again after an interruption, goes on with the rebuild.
            let is_old = |id: DiskId| {
                disks
                    .iter()
                    .any(|disk| disk.member.id == id && is_named(disk, old))
            };
            let at_new = disks
                .iter()
                .find(|it| it.state == DiskState::Online && it.path == *new);
            if let Some(old) = at_new
                .and_then(|it| it.member.replaces)
                .filter(|id| is_old(*id))
            {
                replaced.push(old);
                continue;
            }
            let member = &self.find_disk(&disks, old)?.member;
            if adoptions.iter().any(|it| it.2 == Some(member.id)) {
                return Err(Error::Usage(format!(
                    "disk {} is named twice; give it one new disk",
                    member.id
                )));
            }
            replaced.push(member.id);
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
        // So that what is still buffered counts when the new disks are measured against the old.
        let _ = self.sync();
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
        })?;
        self.note_new_disks();
        Ok(replaced)
    }

    /// Fails unless the old disks can be pulled, and the new ones hold all that they should.
    pub(super) fn check_replaced(&self, old: &[DiskId], found: &Assessment) -> Result<()> {
        let tally = self.owners.store.tally();
        if let Some((id, bytes)) = old.iter().find_map(|id| tally.disks.get_key_value(id)) {
            fail!(
                "{} of disk {id} found no new place, so keep that disk; \
                 see `regenfs status`, make room or add a disk, and run `regenfs rebuild`",
                text::size(*bytes)
            );
        }
        if found.degraded_stripes > 0
            && self.owners.ledger.shards_without_disk()? == 0
            && tally.is_within_reach(&self.owners.pool)
        {
            fail!(
                "a shard found no place in {}; see `regenfs status`, make room or add a disk, and run `regenfs rebuild`",
                text::count(found.degraded_stripes, "stripe")
            );
        }
        Ok(())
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
        if named().next().is_none()
            && self
                .owners
                .pool
                .refusals()
                .iter()
                .any(|(path, _)| names_disk(&name.path, path))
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
        fit::check(&self.owners, &next, &format!("without disk {id}"))?;
        self.reconfigure(Quorum::Both, false, &|state| {
            state.members.clone_from(&next.members)
        })
    }

    /// Undoes a removal that was cancelled. The shards that were moved stay where they are now.
    pub(super) fn keep_leaving_disks(&self) -> Result<()> {
        let _alone = self.jobs.membership.lock();
        self.reconfigure(Quorum::Both, false, &|state| {
            being_removed(state)
                .into_iter()
                .for_each(|id| state.set_role(id, Some(Role::Active)));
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
        fit::check(&self.owners, &next, &format!("with {}", next.code))?;
        // The metadata gets its further copies before any stripe depends on them.
        self.reconfigure(Quorum::Both, false, &|state| {
            state.tolerance = state.tolerance.max(codec.tolerance())
        })?;
        store.check_copies(Depth::Size, true)?;
        if store.spare_copies() < codec.tolerance() {
            fail!(
                "the drives have no room for the further copies of the metadata that {} needs, so the \
                 code stays as it is; make room on them, or add a disk",
                next.code
            );
        }
        self.reconfigure(Quorum::Both, false, &|state| {
            state.code.clone_from(&next.code);
            state.features.extend(codec.features());
        })
    }
}

/// The disks that are leaving with no other in their place.
pub(super) fn being_removed(state: &State) -> Vec<DiskId> {
    let is_replaced = |id: DiskId| state.members.iter().any(|it| it.replaces == Some(id));
    let removed = state
        .members
        .iter()
        .filter(|it| it.role == Role::Leaving && !is_replaced(it.id));
    removed.map(|member| member.id).collect()
}

fn is_named(disk: &Attendance, name: &DiskName) -> bool {
    disk.member.id.to_string() == name.word.to_lowercase() || names_disk(&name.path, &disk.path)
}
