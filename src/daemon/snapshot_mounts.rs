//! The snapshots that have a mount of their own, which keeps them from being deleted.

use std::collections::BTreeSet;
use std::path::Path;

use parking_lot::{Mutex, MutexGuard};

use super::{Service, mount, mount_record};
use crate::error::{Result, fail};
use crate::fuse::Attachment;
use crate::meta::SnapshotId;
use crate::pool::{check_outside, resolved};
use crate::text;

/// Each has threads of its own.
const MAX_MOUNTS: usize = 64;

#[derive(Clone)]
pub(super) struct Mounted {
    pub id: SnapshotId,
    name: String,
    pub attachment: Attachment,
}

#[derive(Default)]
pub(super) struct SnapshotMounts(Mutex<Vec<Mounted>>);

impl SnapshotMounts {
    /// Nobody tells us of an `umount`, so those that are gone are dropped here.
    fn lock(&self) -> MutexGuard<'_, Vec<Mounted>> {
        let mut mounts = self.0.lock();
        mounts.retain(|it| !it.attachment.is_gone());
        mounts
    }

    pub(super) fn all(&self) -> Vec<Mounted> {
        self.lock().clone()
    }

    /// Runs `delete` unless one of the snapshots is mounted. None gets mounted meanwhile.
    pub(super) fn unless_mounted(
        &self,
        ids: &BTreeSet<SnapshotId>,
        delete: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let mounts = self.lock();
        let Some(Mounted {
            name, attachment, ..
        }) = mounts.iter().find(|it| ids.contains(&it.id))
        else {
            return delete();
        };
        match attachment.place() {
            Some(point) => fail!(
                "the snapshot \"{name}\" is mounted, so nothing was deleted; run `{}` first",
                unmount_command(&text::path(&point))
            ),
            None => fail!(
                "the snapshot \"{name}\" is still mounted in a container, or was detached while in use, \
                 so nothing was deleted; end what uses it"
            ),
        }
    }

    /// Fails if a program works in one, or if its snapshot is among those that are `open`.
    pub(super) fn check_idle(&self, open: &BTreeSet<SnapshotId>) -> Result<()> {
        for Mounted {
            id,
            name,
            attachment,
        } in self.all()
        {
            if open.contains(&id) || !attachment.working_directories().is_empty() {
                let place = attachment.place().map_or("was detached".to_owned(), |it| {
                    format!("is on {}", text::path(&it))
                });
                fail!(
                    "the snapshot \"{name}\", which {place}, is busy; close what uses it, there or in the pool"
                );
            }
        }
        Ok(())
    }

    pub(super) fn unmount(&self, identity: &str) -> Result<()> {
        let mut own = self
            .all()
            .into_iter()
            .filter(|it| it.attachment.identity() == identity);
        own.try_for_each(|it| it.attachment.unmount(true))
    }

    /// For a daemon that stops. A bind mount of one is left to die, so that it never looks empty.
    pub(super) fn detach_all(&self) {
        for Mounted { attachment, .. } in self.all().iter().rev() {
            if attachment.place().as_ref() == Some(&attachment.point)
                && let Err(error) = attachment.unmount(true)
            {
                log::warn!("{error}");
            }
        }
    }
}

/// What ends a mount that this user has made.
pub(crate) fn unmount_command(point: &str) -> String {
    let program = match rustix::process::geteuid().is_root() {
        true => "umount",
        false => "fusermount3 -u",
    };
    format!("{program} {}", text::shell_word(point))
}

pub(super) fn mount(service: &Service, name: &[u8], point: &Path) -> Result<Attachment> {
    let Some(pool_mount) = service.mount.get().filter(|it| !it.attachment.is_gone()) else {
        fail!(
            "the pool's daemon serves its snapshots, and is not running; run `regenfs mount {} DIR` first",
            service.file.argument()
        );
    };
    let id = service.owners.snapshots.id_of(name)?;
    service.check_outside_mount(point)?;
    let point = resolved(point);
    mount::prepare_point(&service.file, &point)?;
    for member in &service.owners.pool.state().members {
        check_outside(&point, &[member.last_path.clone().into()])?;
    }

    let mut mounts = service.snapshot_mounts.lock();
    if mounts.len() >= MAX_MOUNTS {
        fail!("at most {MAX_MOUNTS} snapshots can be mounted at a time; unmount one first");
    } else if mounts
        .iter()
        .any(|it| it.attachment.place().as_ref() == Some(&point))
        || service.owners.snapshots.id_of(name)? != id
    {
        fail!("another command has used the snapshot or the directory meanwhile; try again");
    }
    let name = text::plain(name);
    let attachment = pool_mount.mount_snapshot(id, &name, &point)?;
    mounts.push(Mounted {
        id,
        name,
        attachment: attachment.clone(),
    });
    mount_record::write_snapshots(
        &service.file,
        mounts.iter().map(|it| it.attachment.identity()),
    );
    Ok(attachment)
}
