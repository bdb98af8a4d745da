//! A filesystem's place among the kernel's mounts, be it a pool or one of its snapshots.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{Config, Filesystem, Session};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::errand::Errand;
use super::{MountOptions, block, check_usable, system, table};
use crate::error::{Context, Error, Result, fail};
use crate::meta::Ino;
use crate::text;

/// No method waits in the kernel for the mount itself.
#[derive(Clone)]
pub(crate) struct Attachment {
    /// Where it was mounted.
    pub point: PathBuf,
    pub(super) device: table::Device,
    stamp: String,
    pub(super) connection: Arc<OwnedFd>,
}

impl Attachment {
    /// Call it right after mounting.
    pub(super) fn find(point: &Path, connection: OwnedFd) -> Result<Attachment> {
        let (device, _) = table::identity(point, true)
            .context(|| format!("cannot find the mount on {}", text::path(point)))?;
        Ok(Attachment {
            point: point.to_owned(),
            device,
            stamp: device.stamp(),
            connection: Arc::new(connection),
        })
    }

    /// Answers the kernel on other threads, and calls `on_end` when those have ended.
    pub(super) fn serve(
        &self,
        session: Session<impl Filesystem>,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        let watched = self.clone();
        super::spawn("fuse", move || {
            if let Some(error) = session.run().err().filter(|_| !watched.is_gone()) {
                log::error!("the connection to the kernel failed: {error}");
            }
            on_end();
        })
    }

    /// Tells this mount, and its bind mounts, from every other, earlier or later.
    pub(crate) fn identity(&self) -> String {
        self.stamp.clone()
    }

    /// Whether it is gone from everywhere, bind mounts and other namespaces included.
    pub(crate) fn is_gone(&self) -> bool {
        let mut watched = [PollFd::new(&self.connection, PollFlags::empty())];
        poll(&mut watched, Some(&Timespec::default())).is_ok()
            && watched[0].revents().contains(PollFlags::ERR)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = table::Entry> {
        table::mounts()
            .into_iter()
            .filter(|it| it.device == self.device && !self.is_gone())
    }

    /// Where it is now. It may have been moved, or be left only in a bind mount or a container.
    pub(crate) fn place(&self) -> Option<PathBuf> {
        let entries = self
            .entries()
            .max_by_key(|it| (it.point == self.point, it.root == Path::new("/")));
        entries.map(|it| it.point)
    }

    /// The paths, from its root, of the folders that are mounted anywhere in this namespace.
    pub(crate) fn mounted_folders(&self) -> Vec<PathBuf> {
        self.entries().map(|it| it.root).collect()
    }

    /// The kernel does not open a working directory, so only `/proc` tells of these.
    pub(crate) fn working_directories(&self) -> Vec<Ino> {
        table::working_directories(self.device)
            .into_iter()
            .map(Ino)
            .collect()
    }

    /// Fails if the daemon would wait for itself on its way along a path.
    pub(crate) fn check_outside(&self, path: &Path) -> Result<()> {
        if table::leads_onto(path, self.device) {
            fail!(
                "{} is inside the pool itself; give a path outside it",
                text::path(path)
            );
        }
        Ok(())
    }

    /// With `is_lazy` it is detached even while it is in use.
    pub(crate) fn unmount(&self, is_lazy: bool) -> Result<()> {
        let point = self.point.clone().into();
        Errand::Unmount {
            point,
            device: self.device,
            is_lazy,
        }
        .run()
    }
}

/// Mounts with the type `fuse`, and returns the session with its connection to the kernel.
pub(super) fn connect<F: Filesystem>(
    requests: F,
    name: &str,
    point: &Path,
    options: &MountOptions,
    config: Config,
) -> Result<(Session<F>, OwnedFd)> {
    if options.need_own_call() {
        let kernel = block::open_connection()?;
        system::mount(name, point, "fuse", &kernel, options, "")?;
        let session = Session::from_fd(requests, kernel.into(), config.acl, config)
            .context(|| "the kernel does not answer")?;
        return duplicate(&session).map(|connection| (session, connection));
    }
    let session = Session::new(requests, point, &config).map_err(|error| {
        let advice = check_usable()
            .err()
            .map_or(String::new(), |problem| format!("; {problem}"));
        Error::Failed(format!(
            "cannot mount on {}: {}{advice}",
            text::path(point),
            error.to_string().trim()
        ))
    })?;
    duplicate(&session).map(|connection| (session, connection))
}

pub(super) fn duplicate(session: &impl AsFd) -> Result<OwnedFd> {
    session
        .as_fd()
        .try_clone_to_owned()
        .context(|| "cannot watch the mount")
}
