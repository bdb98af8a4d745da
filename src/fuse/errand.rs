//! Runs whatever must wait for our own mount in another process.
//!
//! The kernel waits for some answers even through SIGKILL, and gives up only when the last holder
//! of the connection has gone. A thread of the daemon that waited so would keep the daemon, its
//! locks and all its callers for good. An errand is freed when the daemon dies.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};

use rustix::mount::{MountFlags, UnmountFlags};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};

use super::table::{self, Device};
use super::{clerk, eviction, listener, system};
use crate::error::{Context, Errno, Error, Result, fail};
use crate::text;

const FLAG: &str = "--errand";
/// Unlike the arguments, the environment is closed to other users.
const VARIABLE: &str = "REGENFS_ERRAND";

#[derive(Serialize, Deserialize)]
pub(super) enum Errand {
    Clerk,
    Evict(Vec<u64>),
    EvictRange {
        ino: u64,
        range: Range<u64>,
    },
    Unmount {
        point: OsString,
        device: Device,
        is_lazy: bool,
    },
    Remount {
        point: OsString,
        device: Device,
        flags: u32,
    },
    /// Calls `syncfs` on the mount that is its standard input.
    Sync,
    Listen(listener::Orders),
    /// Becomes another program, which may be stored in the pool.
    Execute(Vec<String>),
}

impl Errand {
    pub(super) fn command(&self) -> Command {
        // This very program, even if an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        let errand = serde_json::to_string(self).expect("errands always serialize");
        command.arg0("regenfs").arg(FLAG).env(VARIABLE, errand);
        command.current_dir("/").stdin(Stdio::null());
        command
    }

    pub(super) fn run(&self) -> Result<()> {
        wait_for(&mut self.command())
    }

    fn carry_out(self) -> Result<()> {
        match self {
            Errand::Clerk => clerk::serve().context(|| "the clerk stops"),
            Errand::Evict(files) => {
                eviction::carry_out(files.into_iter().map(|ino| (ino, 0..u64::MAX)))
                    .context(|| "cannot drop pages")
            }
            Errand::EvictRange { ino, range } => {
                eviction::carry_out([(ino, range)]).context(|| "cannot drop pages")
            }
            Errand::Unmount {
                point,
                device,
                is_lazy,
            } => {
                let flags = if is_lazy {
                    UnmountFlags::DETACH
                } else {
                    UnmountFlags::empty()
                };
                system::unmount(&own_mount(point.into(), device)?, flags)
            }
            Errand::Remount {
                point,
                device,
                flags,
            } => {
                let point = own_mount(point.into(), device)?;
                match rustix::mount::mount_remount(point, MountFlags::from_bits_retain(flags), "") {
                    Err(Errno::BUSY) => {
                        fail!("the pool is busy; close the files that are open for writing")
                    }
                    Err(Errno::PERM) => fail!(
                        "only root's mounts can be remounted; unmount the pool, and mount it again"
                    ),
                    done => done.context(|| "cannot remount"),
                }
            }
            Errand::Sync => std::fs::File::open("/proc/self/fd/0")
                .and_then(|root| Ok(rustix::fs::syncfs(root)?))
                .context(|| "cannot sync"),
            Errand::Listen(orders) => listener::listen(&orders),
            Errand::Execute(words) => {
                let error = Command::new(&words[0])
                    .args(&words[1..])
                    .env_remove(VARIABLE)
                    .exec();
                Err(error).context(|| format!("cannot run {:?}", words[0]))
            }
        }
    }
}

/// The mount may have been moved, covered or replaced. It may be replaced as soon as the daemon
/// dies, so from here on the errand dies with it.
fn own_mount(point: PathBuf, device: Device) -> Result<PathBuf> {
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
    let others = table::mounts()
        .into_iter()
        .rev()
        .filter(|it| it.device == device);
    let is_ours =
        |point: &PathBuf| table::identity(point, false).is_ok_and(|(found, _)| found == device);
    match [point.clone()]
        .into_iter()
        .chain(others.map(|it| it.point))
        .find(is_ours)
    {
        Some(point) => Ok(point),
        None => fail!(
            "the pool is no longer on {}: it is covered, detached or in a container. \
             Unmount what covers it, or end what uses it",
            text::path(&point)
        ),
    }
}

pub(super) fn wait_for(errand: &mut Command) -> Result<()> {
    // In a group of its own, so that a second Ctrl-C does not cut a clean stop short.
    let output = errand
        .process_group(0)
        .output()
        .context(|| "cannot start a process")?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        "" => fail!("a process of the daemon's ended early ({})", output.status),
        problem => Err(Error::Failed(problem.to_owned())),
    }
}

/// A command for a program that the user has named.
pub(crate) fn outside_command(words: &[String]) -> Command {
    let mut command = Errand::Execute(words.to_vec()).command();
    command.current_dir(".");
    command
}

/// `None` unless this process was started as an errand.
pub(crate) fn run_errand() -> Option<ExitCode> {
    std::env::args_os().nth(1).filter(|word| word == FLAG)?;
    let errand: Errand = serde_json::from_str(&std::env::var(VARIABLE).ok()?).ok()?;
    Some(match errand.carry_out() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    })
}
