//! Gives directories a label of this pool, for the `disk` commands.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::label::{BadLabel, DiskId, Identity, Label, Member};
use super::presence::{Attendance, DiskState, lock};
use super::slot::Slot;
use super::{Pool, create, on_each};
use crate::disk::s3::Address;
use crate::disk::{Drive, Lane, Space};
use crate::error::{Context, Result, fail};
use crate::text;

impl Pool {
    /// Fails unless each path is an unused directory, apart from the others and from our disks.
    pub(crate) fn check_unused(&self, paths: &[PathBuf]) -> Result<()> {
        let state = self.state();
        let mut all: Vec<PathBuf> = self
            .attendance()
            .into_iter()
            .filter_map(|disk| (disk.state != DiskState::Missing).then_some(disk.path))
            .collect();
        if let Some(path) = paths.iter().find(|path| all.contains(path)) {
            fail!(
                "{} is already a disk of this pool; give an empty directory or an unused prefix",
                text::path(path)
            );
        }
        all.extend_from_slice(paths);
        super::paths::check_apart(&all)?;
        // A disk that was removed, or whose adoption was cut short, says itself that it is no member.
        let is_stray = |label: &Label| {
            label.pool == self.id
                && label
                    .state
                    .member(label.disk)
                    .or(state.member(label.disk))
                    .is_none()
        };
        let offline = self
            .attendance()
            .into_iter()
            .filter(|it| it.is_offline && paths.contains(&it.path));
        for Attendance { member, path, .. } in offline {
            if self.disk_at(&path) == Some(member.id) {
                fail!(
                    "{} still is disk {}, which is offline; take it back with `regenfs disk online`, or mount the new drive there",
                    text::path(&path),
                    member.id
                );
            }
        }
        for path in paths.iter().filter(|path| Address::is_meant(path)) {
            if let Some(id) = self.disk_at(path).filter(|id| self.drive(*id).is_some()) {
                fail!(
                    "{} is disk {id} of this pool by another address; to change that, edit the pool file and mount again",
                    text::path(path)
                );
            }
        }
        paths
            .iter()
            .try_for_each(|path| create::check_unused(&self.new_drive(path), is_stray))
    }

    /// Which of this pool's disks the label at a path names.
    fn disk_at(&self, path: &Path) -> Option<DiskId> {
        let label = self
            .new_drive(path)
            .submit(Lane::Read, |disk, _| disk.label());
        let found = Identity::of(&label.wait().ok()?)?;
        (found.pool == self.id).then_some(found.disk)
    }

    /// What a directory that passed [`Pool::check_unused`] has free, though it may not exist yet.
    pub(crate) fn measure_unused(&self, path: &Path) -> Result<Space> {
        let measure = |path: &Path| {
            self.new_drive(path)
                .submit(Lane::Metadata, |disk, _| disk.space())
                .wait()
        };
        let space = measure(path).or_else(|error| path.parent().map_or(Err(error), measure));
        space.context(|| format!("cannot use {}", text::path(path)))
    }

    /// Labels and locks a directory that passed [`Pool::check_unused`]. It is a member once a
    /// published state lists it.
    pub(crate) fn adopt(&self, path: &Path, domain: Option<String>) -> Result<Member> {
        let _probing = self.probing.lock();
        let state = self.state();
        let drive = self.new_drive(path);
        let member = create::new_member(&drive, domain, &state.members)?;
        let label = self.label_for(member.id, &state, &self.epochs.lock());
        create::claim(&drive, &label)?;
        // An adoption that failed has left it locked.
        let is_held = |slot: &&Slot| slot.holds.is_ok() && slot.drive.path() == path;
        let held = self
            .slots
            .read()
            .iter()
            .find(is_held)
            .map(|it| it.drive.clone());
        on_each(&held, |disk, _| {
            disk.unlock();
            Ok(())
        });
        lock(&drive, Some(&member))
            .wait()
            .context(|| format!("cannot lock {}", text::path(path)))?;
        let place = |drive: &Drive| drive.bucket().map(|it| it.address.place());
        let is_the_same = |other: &Drive| {
            other.path() == path || (drive.bucket().is_some() && place(other) == place(&drive))
        };
        let mut slots = self.slots.write();
        slots.retain(|slot| !is_the_same(&slot.drive));
        slots.push(Slot::new(drive, Ok(label), &state));
        Ok(member)
    }

    /// Stops looking at a path that holds no member.
    pub(crate) fn forget_path(&self, path: &Path) {
        let _probing = self.probing.lock();
        self.slots
            .write()
            .retain(|slot| slot.holds.is_ok() || slot.drive.path() != path);
    }

    /// The drive at a path of the pool file, if that has no label or a damaged one.
    pub(crate) fn unlabelled(&self, path: &Path) -> Option<Arc<Drive>> {
        self.refusals()
            .iter()
            .find(|(refused, _)| refused == path)?;
        let drive = self.new_drive(path);
        let is_unlabelled = match drive.submit(Lane::Read, |disk, _| disk.label()).wait() {
            Ok(bytes) => Label::from_bytes(&bytes) == Err(BadLabel::Damaged),
            Err(error) => error.kind() == ErrorKind::NotFound,
        };
        is_unlabelled.then_some(drive)
    }

    /// Gives a disk that has lost its label the pool's present one, and takes it back.
    pub(crate) fn relabel(&self, drive: &Arc<Drive>, id: DiskId) -> Result<()> {
        let progress = self.epochs.lock();
        let label = self.label_for(id, &self.state(), &progress);
        drop(progress);
        create::claim(drive, &label)?;
        self.take_back(id)
    }
}
