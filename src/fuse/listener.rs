//! Hears the machine's `sync`, which the kernel does not pass to a plain FUSE mount.
//!
//! A process of its own holds an empty `fuseblk` mount that is attached nowhere, and passes each
//! sync on to the daemon. It answers by itself if the daemon does not, and ends when the daemon
//! does. The mount and its device go with it, even if it is killed.

use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use fuser::{Config, INodeNo, ReplyEmpty, Request, Session, SessionACL};
use parking_lot::Mutex;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use serde::{Deserialize, Serialize};

use super::block::{TokenDevice, open_connection};
use super::errand::{self, Errand};
use crate::error::{Context, Error, Result, fail};

/// A daemon that is at work says so this often, and one that has not for longer is given up.
const HEARTBEAT: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 1024;
const EXIT_PATIENCE: Duration = Duration::from_secs(1);

/// Lines between the two. A sync is asked for, and answered, by its number.
const READY: &str = "ready";
const WORKING: &str = "working";

#[derive(Serialize, Deserialize)]
pub(super) struct Orders {
    pub name: String,
    /// The longest that a sync waits for a daemon that is at work.
    pub patience: Duration,
}

/// The daemon's end.
pub(super) struct Listener {
    /// `None` once it is told to stop.
    running: Mutex<Option<(Child, UnixStream)>>,
}

impl Listener {
    /// Returns once it listens, which it does while the calling thread lasts.
    /// `sync` is called, on another thread, for each that it hears.
    pub(super) fn start(
        orders: Orders,
        sync: impl Fn() + Send + Sync + 'static,
    ) -> Result<Arc<Listener>> {
        let errand = Errand::Listen(orders);
        let (child, mut line) = launch(&errand)?;
        let end = line
            .get_ref()
            .try_clone()
            .context(|| "cannot keep a socket")?;
        let listener = Arc::new(Listener {
            running: Mutex::new(Some((child, end))),
        });
        let own = listener.clone();
        super::spawn("sync", move || {
            loop {
                answer(&mut line, &sync);
                let mut failures = 0;
                line = loop {
                    match own.restart(&errand) {
                        Ok(Some(new)) => break new,
                        Ok(None) => return,
                        Err(error) if failures == 0 => {
                            log::warn!("`sync` does not reach this pool for now: {error}")
                        }
                        Err(_) => {}
                    }
                    failures += 1;
                    std::thread::sleep(HEARTBEAT * failures.min(60));
                };
            }
        })?;
        Ok(listener)
    }

    fn restart(&self, errand: &Errand) -> Result<Option<BufReader<UnixStream>>> {
        let mut running = self.running.lock();
        let Some((child, end)) = running.as_mut() else {
            return Ok(None);
        };
        let _ = child.wait();
        let (new, line) = launch(errand)?;
        (*child, *end) = (
            new,
            line.get_ref()
                .try_clone()
                .context(|| "cannot keep a socket")?,
        );
        log::warn!("the process that hears `sync` had ended, and a new one listens again");
        Ok(Some(line))
    }

    pub(super) fn stop(&self) {
        let Some((mut child, end)) = self.running.lock().take() else {
            return;
        };
        let _ = (end.shutdown(Shutdown::Both), child.kill());
        let deadline = Instant::now() + EXIT_PATIENCE;
        while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn launch(errand: &Errand) -> Result<(Child, BufReader<UnixStream>)> {
    let launch = || {
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = errand.command();
        command
            .stderr(OwnedFd::from(theirs.try_clone()?))
            .stdout(Stdio::null());
        io::Result::Ok((
            command.stdin(OwnedFd::from(theirs)).spawn()?,
            BufReader::new(ours),
        ))
    };
    let (mut child, mut line) = launch().context(|| "cannot start a process")?;
    let mut first = String::new();
    let _ = line.read_line(&mut first);
    if first.trim() == READY {
        return Ok((child, line));
    }
    let _ = child.wait();
    let reason = Some(first.trim()).filter(|it| !it.is_empty());
    Err(Error::Failed(
        reason.unwrap_or("its listener was killed").to_owned(),
    ))
}

/// Returns when the listener has gone.
fn answer(line: &mut BufReader<UnixStream>, sync: &(impl Fn() + Sync)) {
    let mut number = String::new();
    while line.read_line(&mut number).is_ok_and(|length| length > 0) {
        let mut socket = line.get_ref();
        std::thread::scope(|scope| {
            let (working, done) = crossbeam_channel::bounded::<()>(0);
            let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
                while done.recv_timeout(HEARTBEAT) == Err(RecvTimeoutError::Timeout) {
                    let _ = socket.write_all(format!("{WORKING}\n").as_bytes());
                }
            });
            sync();
            drop(working);
        });
        let _ = socket.write_all(std::mem::take(&mut number).as_bytes());
    }
}

struct Ear(Sender<ReplyEmpty>);

impl fuser::Filesystem for Ear {
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        // A reply that is dropped is sent as an error.
        let _ = self.0.try_send(reply);
    }
}

/// The listener's own process. Its standard input is the socket.
pub(super) fn listen(orders: &Orders) -> Result<()> {
    // Ctrl-Z is meant for the daemon, and must not stop us too.
    let _ = (
        rustix::process::setsid(),
        rustix::thread::set_name(c"regenfs-sync"),
    );
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
    let socket = io::stdin()
        .as_fd()
        .try_clone_to_owned()
        .map(UnixStream::from)
        .context(|| "no socket")?;
    let (heard, syncs) = crossbeam_channel::bounded(MAX_WAITING);
    let root = mount_nowhere(&orders.name, Ear(heard))?;
    probe(&root, &syncs)?;
    let (said, answers) = crossbeam_channel::bounded(MAX_WAITING);
    super::spawn("daemon", move || {
        let lines = io::stdin().lines().map_while(io::Result::ok);
        lines.for_each(|line| drop(said.try_send(line)));
        // Not by unmounting, which would wait for this very process.
        std::process::exit(0);
    })?;
    // A daemon that reads nothing must not block us.
    let say = |line: &str| {
        rustix::net::send(
            &socket,
            format!("{line}\n").as_bytes(),
            rustix::net::SendFlags::DONTWAIT,
        )
    };
    let _ = say(READY);
    for (number, first) in syncs.iter().enumerate() {
        let batch: Vec<ReplyEmpty> = [first].into_iter().chain(syncs.try_iter()).collect();
        let (number, deadline) = (number.to_string(), Instant::now() + orders.patience);
        if say(&number).is_ok() {
            let next = || {
                answers
                    .recv_deadline(deadline.min(Instant::now() + SILENCE))
                    .ok()
            };
            std::iter::from_fn(next).find(|line| *line == number);
        }
        batch.into_iter().for_each(ReplyEmpty::ok);
    }
    Ok(())
}

/// The descriptor is never closed before the process ends.
fn mount_nowhere(name: &str, ear: Ear) -> Result<std::mem::ManuallyDrop<OwnedFd>> {
    let (device, connection) = (
        TokenDevice::new(&format!("sync:{name}"))?,
        open_connection()?,
    );
    let mount = || {
        let context = mount::fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC)?;
        for (key, value) in [
            ("source", device.path.as_str()),
            ("fd", &connection.as_raw_fd().to_string()),
            ("rootmode", "40000"),
            ("user_id", "0"),
            ("group_id", "0"),
        ] {
            mount::fsconfig_set_string(&context, key, value)?;
        }
        mount::fsconfig_set_flag(&context, "allow_other")?;
        mount::fsconfig_create(&context)?;
        mount::fsmount(
            &context,
            FsMountFlags::FSMOUNT_CLOEXEC,
            MountAttrFlags::empty(),
        )
    };
    let root = std::mem::ManuallyDrop::new(mount().context(|| "no fuseblk mount can be made")?);
    let session = Session::from_fd(ear, connection.into(), SessionACL::All, Config::default())
        .context(|| "the kernel does not answer")?;
    super::spawn("fuse", move || drop(session.run()))?;
    Ok(root)
}

/// Fails if a sync of the mount is not heard.
fn probe(root: &OwnedFd, syncs: &Receiver<ReplyEmpty>) -> Result<()> {
    let mut command = Errand::Sync.command();
    command.stdin(root.try_clone().context(|| "cannot pass the mount on")?);
    let (ended, end) = crossbeam_channel::bounded(1);
    super::spawn("probe", move || {
        drop(ended.send(errand::wait_for(&mut command)))
    })?;
    let mut is_heard = false;
    loop {
        crossbeam_channel::select! {
            recv(syncs) -> reply => is_heard |= reply.map(ReplyEmpty::ok).is_ok(),
            recv(end) -> outcome => break outcome.unwrap_or(Ok(()))?,
        }
    }
    if !is_heard {
        fail!("this kernel passes it to no FUSE filesystem");
    }
    Ok(())
}

/// Fails unless this kernel passes syncs to `fuseblk` mounts.
pub(super) fn check_heard(orders: Orders) -> Result<()> {
    Listener::start(orders, || {}).map(|listener| listener.stop())
}
