//! Connects a [`Filesystem`] to the kernel. The only folder that names fuser.

mod attachment;
mod block;
mod cache;
mod caller;
mod clerk;
mod crew;
mod errand;
mod eviction;
mod invalidation;
mod listener;
mod options;
mod refused;
mod relay;
mod replies;
mod requests;
mod served;
mod shortcut;
mod snapshot;
mod system;
mod table;
mod translate;
mod utab;
mod vestibule;
mod writeback;

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;
use fuser::Session;
use parking_lot::Mutex;

use crate::error::{Context, Error, Result};
use crate::fs::Filesystem;
use crate::meta::SnapshotId;
use crate::pool::PoolFile;
pub(crate) use attachment::Attachment;
use errand::Errand;
pub(crate) use errand::{outside_command, run_errand};
use invalidation::Invalidator;
use listener::Listener;
pub(crate) use options::MountOptions;
use requests::Requests;
use served::Served;
pub(crate) use system::{
    abort, become_io_flusher, check_usable, clear_dead_mounts_at, clear_dead_mounts_of, dead_mount,
    is_dead, is_mounted_at, pool_file_of, unmount,
};
pub(crate) use table::unescape;
use writeback::Writeback;

/// The log target whose debug lines have every name that the kernel asks for.
pub(crate) const REQUEST_LOG: &str = "fuser::request";
const RESCUE_INTERVAL: Duration = Duration::from_millis(500);
/// How long an unmounting waits for pages that the kernel has queued.
const QUEUE_PATIENCE: Duration = Duration::from_secs(30);
/// `umount -f` may take this long from cutting the connection to taking the mount away.
const FORCED_UNMOUNT_TIME: Duration = Duration::from_millis(700);

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new()
        .name(name.to_owned())
        .spawn(body);
    thread.map(drop).context(|| "cannot start a thread")
}

/// A mounted filesystem that is being served. No method waits in the kernel for the mount itself.
pub(crate) struct Mount {
    pub attachment: Attachment,
    served: Arc<Served>,
    writeback: Arc<Writeback>,
    listener: Option<Arc<Listener>>,
    name: String,
    options: Mutex<MountOptions>,
    /// It was mounted read-only for want of disks, and nobody has remounted it since.
    awaits_writes: AtomicBool,
}

impl Mount {
    /// Returns once the filesystem answers. `on_end` is called when it has been unmounted.
    pub(crate) fn start(
        fs: Arc<Filesystem>,
        file: &PoolFile,
        point: &Path,
        options: &MountOptions,
        on_end: impl FnOnce() + Send + 'static,
    ) -> Result<Mount> {
        let served = Arc::new(Served {
            fs,
            cache: cache::KernelCache::default(),
            notifier: OnceLock::new(),
            is_synchronous: options.is_synchronous,
            changing: Default::default(),
        });
        let writeback = Writeback::start(served.clone())?;
        let invalidator = Arc::new(Invalidator::start(served.clone())?);
        let requests = Requests::new(
            served.clone(),
            writeback.clone(),
            invalidator.clone(),
            file,
            options,
        );
        let (crew, shortcut) = (requests.crew.clone(), requests.shortcut.clone());
        let name = options::source_name(&file.name());
        let (session, connection) = connect(requests, &name, point, options)?;
        let attachment = Attachment::find(point, connection)?;
        served.notifier.get_or_init(|| session.notifier());
        let source = attachment::duplicate(&session)?;
        crew.device.get_or_init(|| source);

        let (serving, ended) = crossbeam_channel::bounded::<()>(0);
        attachment.serve(session, move || drop(serving))?;
        let (rescued, watched) = (served.clone(), attachment.clone());
        spawn("rescue", move || {
            // The session does not end while one of its threads hangs in a disk.
            while ended.recv_timeout(RESCUE_INTERVAL) == Err(RecvTimeoutError::Timeout)
                && !watched.is_gone()
            {
                shortcut.rescue(&rescued);
            }
            on_end();
        })?;
        invalidator
            .connection
            .get_or_init(|| attachment.connection.clone());
        writeback.attach(attachment.device, attachment.connection.clone());
        system::widen_readahead(attachment.device);
        if !options.is_block_device {
            utab::add(&name, point);
        }
        Ok(Mount {
            attachment,
            listener: listen_for_sync(file, options, &writeback),
            served,
            writeback,
            name: file.name(),
            options: Mutex::new(options.clone()),
            awaits_writes: options.is_read_only.into(),
        })
    }

    /// Mounts one of the pool's snapshots beside it. The mount table calls that `POOL@NAME`.
    pub(crate) fn mount_snapshot(
        &self,
        id: SnapshotId,
        name: &str,
        point: &Path,
    ) -> Result<Attachment> {
        let source = options::source_name(&format!("{}@{name}", self.name)).replace('"', "_");
        snapshot::mount(self.served.fs.clone(), id, &source, point, self.options())
    }

    /// Says which file lacks pages that were written through a map, if any does.
    pub(crate) fn check_nothing_refused(&self) -> Result<()> {
        self.served.check_nothing_refused()
    }

    /// Where it still is though the connection has ended, which only an abort brings about.
    pub(crate) fn left_dead(&self) -> Option<PathBuf> {
        dead_mount(&self.name, &self.attachment.identity())?;
        std::thread::sleep(FORCED_UNMOUNT_TIME);
        dead_mount(&self.name, &self.attachment.identity())
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.attachment
            .entries()
            .next()
            .map_or_else(|| self.options().is_read_only, |it| it.is_read_only)
    }

    pub(crate) fn options(&self) -> MountOptions {
        self.options.lock().clone()
    }

    /// Only root can do this.
    pub(crate) fn remount(&self, options: MountOptions) -> Result<()> {
        let errand = Errand::Remount {
            point: self.attachment.point.clone().into(),
            device: self.attachment.device,
            flags: options.flags().bits(),
        };
        errand.run()?;
        self.awaits_writes.store(false, Ordering::Relaxed);
        *self.options.lock() = options;
        Ok(())
    }

    /// Call it while the pool takes writes.
    pub(crate) fn try_make_writable(&self) {
        if self.awaits_writes.load(Ordering::Relaxed) && rustix::process::geteuid().is_root() {
            let mut options = self.options();
            options.is_read_only = false;
            if self.remount(options).is_ok() {
                log::info!("the pool takes writes again");
            }
        }
    }

    /// Has the kernel hand over the pages that were written through maps, and stores those that fit.
    pub(crate) fn collect_mapped_pages(&self) -> Result<()> {
        let taken = if self.attachment.is_gone() {
            Ok(())
        } else {
            self.writeback.take_all()
        };
        self.served.store_all_kept();
        taken
    }

    /// Call it before the last commit. Fails if pages that were written through maps are lost.
    pub(crate) fn give_up_refused_pages(&self) -> Result<()> {
        self.served.give_up_refused()
    }

    pub(crate) fn has_waiting_pages(&self) -> bool {
        self.served.cache.kept_bytes() > 0
    }

    /// Stores the pages that wait for room, if there is some now. Call it often.
    pub(crate) fn retry_refused_pages(&self) {
        let kept_bytes = self.served.cache.kept_bytes();
        if kept_bytes > 0 && self.served.fs.capacity().free_bytes > kept_bytes {
            self.served.store_all_kept();
        }
    }

    /// Call it after the last commit.
    pub(crate) fn close(&self) {
        self.listener.iter().for_each(|listener| listener.stop());
        if !table::mounts()
            .iter()
            .any(|it| it.point == self.attachment.point && it.pool_name().is_some())
        {
            utab::remove(&self.attachment.point);
        }
    }
}

/// Mounts, and returns the session with its connection to the kernel.
fn connect(
    requests: Requests,
    name: &str,
    point: &Path,
    options: &MountOptions,
) -> Result<(Session<Requests>, OwnedFd)> {
    let config = options.config(name);
    if options.is_block_device {
        let served = requests.served.clone();
        let (connection, socket) =
            relay::mount(name, point, options, move || commit_last(&served))?;
        let session = Session::from_fd(requests, socket, config.acl, config);
        return Ok((
            session.context(|| "the kernel does not answer")?,
            connection,
        ));
    }
    attachment::connect(requests, name, point, options, config)
}

/// No file is open any more, but the last pages and releases may still be queued.
fn commit_last(served: &Served) {
    let deadline = Instant::now() + QUEUE_PATIENCE;
    while !served.cache.files(cache::Cached::may_be_dirty).is_empty() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    served
        .fs
        .sync()
        .unwrap_or_else(|error| log::error!("{error}"));
}

/// Says in the log if `sync` will not reach the pool.
fn listen_for_sync(
    file: &PoolFile,
    options: &MountOptions,
    writeback: &Arc<Writeback>,
) -> Option<Arc<Listener>> {
    let orders = listener::Orders {
        name: options::source_name(&file.name()),
        // Enough for a commit to give up one disk that hangs, and go on without it.
        patience: 2 * file.settings.disk_timeout,
    };
    let writeback = writeback.clone();
    let sync = move || {
        writeback
            .sync()
            .unwrap_or_else(|error| log::error!("`sync` failed: {error}"))
    };
    let started = if !rustix::process::geteuid().is_root() {
        Err(Error::Failed("only root's mounts can hear it".to_owned()))
    } else if options.is_block_device {
        listener::check_heard(orders).map(|()| None)
    } else {
        Listener::start(orders, sync).map(Some)
    };
    started.unwrap_or_else(|reason| {
        log::info!(
            "`sync` does not reach this pool ({reason}); use `regenfs sync {}`",
            file.argument()
        );
        None
    })
}
