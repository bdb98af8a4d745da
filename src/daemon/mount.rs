//! The life of a mount, from opening the pool to the last commit.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::control::{self, Server};
use super::protocol::{Reply, Request};
use super::{Mode, Service, mount_record, supervisor};
use crate::disk::RealHost;
use crate::error::{Context, Result, fail};
use crate::fuse::{self, Mount, MountOptions};
use crate::pool::{PoolFile, check_outside, resolved};
use crate::text;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// Stopping may wait for slow disks.
const STOP_TIME: Duration = Duration::from_secs(10 * 60);

#[derive(Clone, Copy, PartialEq)]
enum End {
    Disconnected,
    Signal,
    /// Only for a supervised daemon, which is started again.
    Outdated,
}

/// Where a daemon in the background writes its log.
pub(crate) fn log_path(file: &PoolFile) -> PathBuf {
    file.state_folder().join("daemon.log")
}

fn prepare(file: &mut PoolFile, point: &Path) -> Result<PathBuf> {
    mount_record::dead_mount(file);
    let point = resolved(&std::path::absolute(point).context(|| "the mount point is not a path")?);
    if let Some(status) = control::status(file)?
        && let Some(pid) = status.pid
    {
        // The service takes the place of a mount that was made by hand.
        if !supervisor::is_present() || status.mountpoint != Some(text::path(&point)) {
            let place = status
                .mountpoint
                .map_or("in a container or detached".to_owned(), |it| {
                    format!("on {it}")
                });
            fail!(
                "the pool is already mounted {place}, by process {pid}; `regenfs unmount {}` stops that",
                file.argument()
            );
        }
        // A mount that works is not given up for one that lacks the key.
        if status.encrypted
            && let Some(Reply::Keys(keyring)) = control::insist(file, &Request::ListKeys)?
        {
            file.key.settle(&keyring, &file.name())?;
        }
        control::insist(file, &Request::Unmount)?;
    }
    prepare_point(file, &point).map(|()| point)
}

/// Clears a dead mount from the directory, and fails if it cannot be a mount point of this pool.
pub(super) fn prepare_point(file: &PoolFile, point: &Path) -> Result<()> {
    if fuse::clear_dead_mounts_at(point)? > 0 {
        log::warn!("cleared a dead mount from {}", text::path(point));
    }
    if !point.is_dir() {
        fail!(
            "the mount point {} is not a directory; make it with `mkdir`",
            text::path(point)
        );
    }
    // A pool that stored its own parts in itself would wait for itself.
    check_outside(
        point,
        &[&file.disks[..], &[file.state_folder(), file.path.clone()]].concat(),
    )?;
    fuse::check_usable()
}

fn await_end(service: &Service, ends: &Receiver<End>) -> End {
    let (pool, mut seen) = (&service.owners.pool, (0, false, false));
    loop {
        match ends.recv_timeout(LOOK_INTERVAL) {
            Err(RecvTimeoutError::Timeout) => {}
            end => return end.unwrap_or(End::Disconnected),
        }
        let now = (
            pool.returns(),
            pool.has_majority(),
            pool.has_met_later_state(),
        );
        if std::mem::replace(&mut seen, now) != now
            && supervisor::is_present()
            && service.owners.store.is_outdated()
        {
            return End::Outdated;
        }
    }
}

/// Serves the pool until it is unmounted or a signal comes. `on_ready` is called once the
/// filesystem answers. Returns whether metadata was lost.
pub(crate) fn serve(
    mut file: PoolFile,
    point: &Path,
    mut options: MountOptions,
    on_ready: impl FnOnce(&Service),
) -> Result<bool> {
    crate::disk::tune_allocator();
    fuse::become_io_flusher();
    let point = prepare(&mut file, point)?;
    let mode = Mode {
        may_write: !options.is_read_only,
        is_daemon: true,
        needs_key: true,
        accepts_loss: options.accepts_loss,
        tracks_access: !options.ignores_access,
    };

    let service = Service::open(RealHost::shared(), file, mode)?;
    let mut signals =
        Signals::new([SIGTERM, SIGINT, SIGHUP]).context(|| "cannot listen for signals")?;
    let (end, ends) = crossbeam_channel::bounded(2);
    let signalled = end.clone();
    std::thread::spawn(move || {
        signals
            .forever()
            .for_each(|_| _ = signalled.try_send(End::Signal))
    });
    let service = service.run()?;
    let (store, file) = (&service.owners.store, &service.file);
    options.is_read_only |= store.check_writable().is_err();
    if point.read_dir().is_ok_and(|mut it| it.next().is_some()) {
        service.owners.examiner.warn_of_hidden_files(&point);
    }

    let earlier = mount_record::take(file);
    let started = Server::start(&service).and_then(|server| {
        let on_end = move || _ = end.try_send(End::Disconnected);
        Ok((
            server,
            Mount::start(service.owners.fs.clone(), file, &point, &options, on_end)?,
        ))
    });
    let (server, mount) = started.inspect_err(|_| drop(service.stop()))?;
    let mount = service.mount.get_or_init(|| mount);
    let record = |own: Option<String>| {
        mount_record::write(file, &[&earlier, own.as_slice()].concat());
    };
    record(Some(mount_record::live_line(mount.attachment.identity())));
    on_ready(&service);
    service.owners.examiner.warn_of_drives();
    supervisor::tell("READY=1");

    let end = await_end(&service, &ends);
    supervisor::tell("STOPPING=1");
    supervisor::ask_for_time(STOP_TIME);
    if end == End::Signal {
        log::info!("stopping on a signal");
    }
    let taken = mount.collect_mapped_pages();
    if end != End::Disconnected
        && let Err(error) = mount.attachment.unmount(true)
    {
        log::warn!("{error}");
    }
    service.snapshot_mounts.detach_all();
    service.jobs.stop();
    let left_dead = (end == End::Disconnected)
        .then(|| mount.left_dead())
        .flatten();
    if left_dead.is_none() {
        // A bind mount may be left, and dies with us.
        record(
            mount
                .attachment
                .place()
                .map(|_| mount.attachment.identity()),
        );
    }
    let stopped = server.stop(|| service.stop().and(taken));
    // A thread that hangs in a disk keeps the process, and the next daemon need not wait for that.
    supervisor::ask_for_time(LOOK_INTERVAL);
    stopped?;
    if end == End::Outdated {
        fail!(
            "disks have returned that hold more metadata; stopping, to be started again with them"
        );
    } else if let Some(point) = left_dead {
        fail!(
            "the kernel has cut the connection, as `umount -f` makes it do. All that it handed over is committed, \
             but {} is dead; mount the pool again",
            text::path(&point)
        );
    }
    Ok(store.loss().is_some())
}
