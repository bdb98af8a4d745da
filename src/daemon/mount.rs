//! The life of a mount, from opening the pool to the last commit.

use std::path::{Path, PathBuf};

use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::control::{self, Server};

use super::{Mode, Service};
use crate::disk::RealHost;
use crate::error::{Context, Result, fail};
use crate::fuse::{self, Mount, MountOptions};
use crate::pool::{PoolFile, resolved};
use crate::text;

/// Where a daemon in the background writes its log.
pub(crate) fn log_path(file: &PoolFile) -> PathBuf {
    file.state_folder().join("daemon.log")
}

/// Holds the mount's identity until the daemon stops.
fn mount_record(file: &PoolFile) -> PathBuf {
    file.state_folder().join("mount")
}

/// Where a daemon of this pool died and left its mount, if one did.
pub(crate) fn dead_mount(file: &PoolFile) -> Option<PathBuf> {
    fuse::dead_mount(
        &file.name(),
        &std::fs::read_to_string(mount_record(file)).ok()?,
    )
}

/// A pool that stored its own parts in itself would wait for itself.
pub(super) fn check_outside(path: &Path, others: &[PathBuf]) -> Result<()> {
    let real = resolved(path);
    let overlaps = |other: PathBuf| real.starts_with(&other) || other.starts_with(&real);
    match others.iter().find(|other| overlaps(resolved(other))) {
        Some(other) => fail!(
            "{} is inside {}, or the same, or around it; keep them apart",
            text::path(path),
            text::path(other)
        ),
        None => Ok(()),
    }
}

fn prepare(file: &PoolFile, point: &Path) -> Result<PathBuf> {
    if let Some(status) = control::status(file)?
        && let (Some(point), Some(pid)) = (status.mountpoint, status.pid)
    {
        fail!("the pool is already mounted on {point}, by process {pid}");
    }
    let point = resolved(&std::path::absolute(point).context(|| "the mount point is not a path")?);
    if fuse::clear_dead_mounts(&file.name(), Some(&point))? > 0 {
        log::warn!("cleared a dead mount from {}", text::path(&point));
    }
    if !point.is_dir() {
        fail!(
            "the mount point {} is not a directory; make it with `mkdir`",
            text::path(&point)
        );
    }
    check_outside(
        &point,
        &[&file.disks[..], &[file.state_folder(), file.path.clone()]].concat(),
    )?;
    fuse::check_usable().map(|()| point)
}

/// Serves the pool until it is unmounted or a signal comes. `on_ready` is called once the
/// filesystem answers. Returns whether metadata was lost.
pub(crate) fn serve(
    file: PoolFile,
    point: &Path,
    mut options: MountOptions,
    on_ready: impl FnOnce(&Service),
) -> Result<bool> {
    crate::disk::tune_allocator();
    fuse::become_io_flusher();
    let point = prepare(&file, point)?;
    let mode = Mode {
        may_write: !options.is_read_only,
        is_daemon: true,
        accepts_loss: options.accepts_loss,
        tracks_access: !options.ignores_access,
    };

    let service = Service::open(RealHost::shared(), file, mode)?;
    let mut signals =
        Signals::new([SIGTERM, SIGINT, SIGHUP]).context(|| "cannot listen for signals")?;
    let service = service.run()?;
    let store = &service.owners.store;
    options.is_read_only |= store.check_writable().is_err();

    let unmounted = signals.handle();
    let started = Server::start(&service).and_then(|server| {
        Ok((
            server,
            Mount::start(
                service.owners.fs.clone(),
                &service.file,
                &point,
                &options,
                move || unmounted.close(),
            )?,
        ))
    });
    let (server, mount) = started.inspect_err(|_| drop(service.stop()))?;
    let mount = service.mount.get_or_init(|| mount);
    let _ = std::fs::write(mount_record(&service.file), mount.identity());
    on_ready(&service);
    service.owners.examiner.warn_of_shared_drives();
    let _ = sd_notify::notify(&[NotifyState::Ready]);

    let signal = signals.forever().next();
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    if signal.is_some() {
        log::info!("stopping on a signal");
    }
    let taken = mount.take_mapped_pages();
    if signal.is_some()
        && let Err(error) = mount.unmount(true)
    {
        log::warn!("{error}");
    }
    service.jobs.stop();
    let _ = std::fs::remove_file(mount_record(&service.file));
    server.stop(|| service.stop().and(taken))?;
    Ok(store.loss().is_some())
}
