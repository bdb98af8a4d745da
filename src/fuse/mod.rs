//! Connects a [`Filesystem`] to the kernel. The only folder that names fuser.

mod crew;
mod options;
mod requests;
mod shortcut;
mod system;
mod translate;

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;
use fuser::{INodeNo, Notifier, Session};

use crate::error::{Context, Error, Result};
use crate::fs::Filesystem;
use crate::pool::PoolFile;
use crate::text;
pub(crate) use options::MountOptions;
pub(crate) use system::{check_usable, clear_dead_mounts, pool_file_of, unmount};

const RESCUE_INTERVAL: Duration = Duration::from_millis(500);

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new()
        .name(name.to_owned())
        .spawn(body);
    thread.map(drop).context(|| "cannot start a thread")
}

/// A mounted filesystem that is being served.
pub(crate) struct Mount {
    pub point: PathBuf,
    fs: Arc<Filesystem>,
    crew: Arc<crew::Crew>,
    notifier: Notifier,
    options: MountOptions,
    is_read_only: AtomicBool,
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
        let crew = Arc::new(crew::Crew::default());
        let shortcut = Arc::new(shortcut::Shortcut::default());
        let requests = requests::Requests {
            fs: fs.clone(),
            pool_file: file.path.clone(),
            crew: crew.clone(),
            shortcut: shortcut.clone(),
            syncs_directories: options.syncs_directories(),
        };
        let session =
            Session::new(requests, point, &options.config(&file.name())).map_err(|error| {
                let advice = check_usable()
                    .err()
                    .map_or(String::new(), |problem| format!("; {problem}"));
                Error::Failed(format!(
                    "cannot mount on {}: {}{advice}",
                    text::path(point),
                    error.to_string().trim()
                ))
            })?;
        let device = session
            .as_fd()
            .try_clone_to_owned()
            .context(|| "cannot watch the mount")?;
        crew.device.get_or_init(|| device);
        let (notifier, (serving, ended)) =
            (session.notifier(), crossbeam_channel::bounded::<()>(0));
        spawn("fuse", move || {
            if let Err(error) = session.run() {
                log::error!("the connection to the kernel failed: {error}");
            }
            drop(serving);
        })?;
        let (served, watched) = (fs.clone(), crew.clone());
        spawn("rescue", move || {
            // The session does not end while one of its threads hangs in a disk.
            while ended.recv_timeout(RESCUE_INTERVAL) == Err(RecvTimeoutError::Timeout)
                && !watched.is_unmounted()
            {
                shortcut.rescue(&served);
            }
            on_end();
        })?;
        system::widen_readahead(point)
            .context(|| format!("{} does not answer", text::path(point)))?;
        Ok(Mount {
            point: point.to_owned(),
            fs,
            crew,
            notifier,
            options: options.clone(),
            is_read_only: options.is_read_only.into(),
        })
    }

    /// Whether it is gone from everywhere, bind mounts and other namespaces included.
    pub(crate) fn is_gone(&self) -> bool {
        self.crew.is_unmounted()
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.is_read_only.load(Ordering::Relaxed)
    }

    /// Only root can do this.
    pub(crate) fn try_make_writable(&self) {
        if self.is_read_only()
            && rustix::mount::mount_remount(&self.point, self.options.writable_flags(), "").is_ok()
        {
            log::info!("the pool takes writes again");
            self.is_read_only.store(false, Ordering::Relaxed);
        }
    }

    /// Has the kernel hand over the pages that were written through memory maps. `syncfs` would
    /// not wait for them, but dropping a file's cache does.
    pub(crate) fn flush_mapped_pages(&self) {
        for ino in self.fs.open_for_writing() {
            let _ = self.notifier.inval_inode(INodeNo(ino.0), 0, 0);
        }
    }
}
