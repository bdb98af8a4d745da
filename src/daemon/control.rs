//! The control socket: one JSON line in, then lines of progress and one of outcome.
//! It lies in the pool's state folder, which is closed to other users.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::{Deserialize, Serialize};

use super::Service;
use super::commands::Watcher;
use super::protocol::{Interim, Reply, Request, Status};
use crate::disk::{RealHost, Remains};
use crate::error::{Context, Error, Result, fail};
use crate::jobs::JobStatus;
use crate::pool::{Pool, PoolFile};
use crate::snapshots::Difference;
use crate::text;

const SOCKET: &str = "control";
/// Enough for the names of as many snapshots as fit on a command line.
const MAX_REQUEST_BYTES: u64 = 8 << 20;
const MAX_CLIENTS: usize = 64;
const SOCKET_CHECK_INTERVAL: Timespec = Timespec {
    tv_sec: 1,
    tv_nsec: 0,
};
/// A client that neither speaks nor listens for this long is dropped.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);

/// A daemon that has stopped cannot exit while one of its threads hangs in a disk.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// How often a client that hears nothing looks whether the daemon has ended.
const LIFE_CHECK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
enum Message {
    Progress(JobStatus),
    Paths(Difference),
    Reply(Reply),
    Failure { message: String, exit_code: u8 },
}

/// Reaches the socket through a descriptor of its folder, since an address holds only 107 bytes.
fn with_address<T>(folder: &Path, call: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let folder = File::open(folder)?;
    call(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into())
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

fn outcome(result: Result<Reply>) -> Message {
    result.map_or_else(
        |error| Message::Failure {
            message: error.to_string(),
            exit_code: error.exit_code(),
        },
        Message::Reply,
    )
}

pub(crate) struct Server {
    shared: Arc<Shared>,
}

struct Shared {
    folder: PathBuf,
    /// Whether the socket should be there.
    is_listening: Mutex<bool>,
    /// Shared by each request while it is served.
    serving: RwLock<()>,
    /// Clients that are to be told how the stop went.
    unmounters: Mutex<Vec<UnixStream>>,
}

impl Shared {
    /// The caller holds the pool's lock, so any socket that is there is stale.
    fn bind(&self) -> io::Result<UnixListener> {
        crate::disk::make_private_folder(&self.folder)?;
        let _ = std::fs::remove_file(self.folder.join(SOCKET));
        with_address(&self.folder, UnixListener::bind)
    }

    /// Makes the socket anew whenever something has cleaned its folder.
    fn next_client(&self, listener: &mut UnixListener) -> Option<UnixStream> {
        let mut watched = [PollFd::new(listener, PollFlags::IN)];
        if poll(&mut watched, Some(&SOCKET_CHECK_INTERVAL)).is_ok_and(|ready| ready > 0) {
            return listener.accept().ok().map(|(stream, _)| stream);
        }
        let is_listening = self.is_listening.lock();
        if *is_listening && !self.folder.join(SOCKET).exists() {
            *listener = self.bind().ok()?;
            log::warn!("the control socket was removed, and is made anew");
        }
        None
    }
}

impl Server {
    pub(crate) fn start(service: &Arc<Service>) -> Result<Server> {
        let shared = Arc::new(Shared {
            folder: service.file.state_folder(),
            is_listening: Mutex::new(true),
            serving: RwLock::default(),
            unmounters: Mutex::default(),
        });
        let mut listener = shared
            .bind()
            .context(|| format!("cannot listen in {}", text::path(&shared.folder)))?;
        let (service, own) = (Arc::downgrade(service), shared.clone());
        let accept = move || {
            loop {
                let client = own.next_client(&mut listener);
                let (Some(service), shared) = (service.upgrade(), own.clone()) else {
                    return;
                };
                if let Some(stream) = client.filter(|_| Arc::strong_count(&own) < MAX_CLIENTS) {
                    let _ = std::thread::Builder::new()
                        .name("client".to_owned())
                        .spawn(move || serve(&service, &shared, stream));
                }
            }
        };
        std::thread::Builder::new()
            .name("control".to_owned())
            .spawn(accept)
            .context(|| "cannot start a thread")?;
        Ok(Server { shared })
    }

    /// Lets the requests under way finish, calls `stop`, and tells those who wait for that.
    pub(crate) fn stop(self, stop: impl FnOnce() -> Result<()>) -> Result<()> {
        *self.shared.is_listening.lock() = false;
        let _ = std::fs::remove_file(self.shared.folder.join(SOCKET));
        // Never released: a late request must not reach a pool that is closed.
        std::mem::forget(self.shared.serving.try_write_for(CLIENT_TIMEOUT));
        let stopped = stop();
        for client in self.shared.unmounters.lock().drain(..) {
            let result = stopped
                .as_ref()
                .map(|()| Reply::Done)
                .map_err(|error| Error::Failed(error.to_string()));
            let _ = send(&client, &outcome(result));
            // Left open, so that the client sees it close when the process has gone.
            std::mem::forget(client);
        }
        stopped
    }
}

fn serve(service: &Service, shared: &Shared, stream: UnixStream) -> io::Result<()> {
    stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let mut line = Vec::new();
    BufReader::new((&stream).take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line)?;
    service.await_mount();
    let Some(_serving) = shared.serving.try_read() else {
        return Ok(());
    };
    let Ok(request) = serde_json::from_slice::<Request>(&line) else {
        let problem = "the daemon does not know this request; mount the pool again with this version of regenfs";
        return send(&stream, &outcome(Err(Error::Failed(problem.to_owned()))));
    };
    let result = service.handle(&request, &mut |interim| {
        let message = match interim {
            Interim::Job(status) => Message::Progress(status),
            Interim::Paths(part) => Message::Paths(part),
        };
        send(&stream, &message).is_ok()
    });
    if matches!(request, Request::Unmount | Request::AwaitStop) && result.is_ok() {
        if matches!(request, Request::AwaitStop) {
            send(&stream, &outcome(result))?;
        }
        let mut unmounters = shared.unmounters.lock();
        // Writing nothing fails only if the client has gone.
        unmounters.retain(|client| rustix::io::write(client, &[]).is_ok());
        unmounters.push(stream);
        return Ok(());
    }
    send(&stream, &outcome(result))
}

/// `None` if no process has the pool open.
pub(crate) fn status(file: &PoolFile) -> Result<Option<Box<Status>>> {
    Ok(match ask(file, &Request::Status, &mut |_| true)? {
        Some(Reply::Status(status)) => Some(status),
        _ => None,
    })
}

/// Asks the process that has the pool open. `None` if none answers.
pub(crate) fn ask(file: &PoolFile, request: &Request, progress: Watcher) -> Result<Option<Reply>> {
    let Some(mut call) = Call::make(file, request)? else {
        return Ok(None);
    };
    // Silence means that it was already stopping, and never took the request up.
    match call.last_reply(progress)? {
        None if matches!(request, Request::Sync | Request::Unmount) => Err(call.abandoned()),
        reply => Ok(reply),
    }
}

/// As [`ask`], but `None` only if no process has the pool open at all.
pub(crate) fn insist(file: &PoolFile, request: &Request) -> Result<Option<Reply>> {
    if let Some(reply) = ask(file, request, &mut |_| true)? {
        return Ok(Some(reply));
    }
    // This waits long enough for a daemon to make its socket anew.
    let Some(holder) = Pool::holder(&RealHost::shared(), file) else {
        return Ok(None);
    };
    match ask(file, request, &mut |_| true)? {
        None => fail!(
            "the pool is in use by {holder}, which does not answer in {}; \
             try again, with the pool file that it was mounted with",
            text::path(&file.state_folder())
        ),
        reply => Ok(reply),
    }
}

/// They keep the socket open, and never answer.
fn leads_to_remains(stream: &UnixStream) -> bool {
    // Not through rustix, whose type has no room for the 0 of a process that is out of sight.
    let (mut peer, mut length) = (
        libc::ucred {
            pid: 0,
            uid: 0,
            gid: 0,
        },
        size_of::<libc::ucred>() as libc::socklen_t,
    );
    // SAFETY: it writes at most `length` bytes of plain numbers.
    unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut length,
        )
    };
    Remains::of(peer.pid as u32).is_some()
}

/// A request that was sent.
pub(crate) struct Call<'a> {
    file: &'a PoolFile,
    stream: BufReader<UnixStream>,
}

impl<'a> Call<'a> {
    fn make(file: &'a PoolFile, request: &Request) -> Result<Option<Call<'a>>> {
        let stream = match with_address(&file.state_folder(), UnixStream::connect) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::ConnectionRefused
                ) =>
            {
                return Ok(None);
            }
            other => other.context(|| {
                format!(
                    "cannot reach {} (is the pool another user's?)",
                    text::path(&file.state_folder())
                )
            })?,
        };
        let _ = stream.set_read_timeout(Some(LIFE_CHECK_INTERVAL));
        let is_sent = !leads_to_remains(&stream) && send(&stream, request).is_ok();
        Ok(is_sent.then(|| Call {
            file,
            stream: BufReader::new(stream),
        }))
    }

    /// Asks to be told how the daemon's stop goes. `None` if it is too old to tell.
    pub(crate) fn await_stop(file: &'a PoolFile) -> Option<Call<'a>> {
        let mut call = Call::make(file, &Request::AwaitStop).ok()??;
        call.reply(&mut |_| true).ok()?.map(|_| call)
    }

    pub(crate) fn stopped(mut self) -> Result<()> {
        self.last_reply(&mut |_| true)?
            .map(drop)
            .ok_or_else(|| self.abandoned())
    }

    fn abandoned(&self) -> Error {
        let log = text::path(&super::mount::log_path(self.file));
        Error::Failed(format!(
            "the daemon went away before it answered; see {log}"
        ))
    }

    /// Also waits for the other end to close, which after a stop is when the daemon has gone.
    fn last_reply(&mut self, progress: Watcher) -> Result<Option<Reply>> {
        let reply = self.reply(progress);
        let _ = self.stream.get_ref().set_read_timeout(Some(EXIT_TIMEOUT));
        let _ = io::copy(&mut self.stream, &mut io::sink());
        reply
    }

    fn next_line(&mut self) -> Option<Vec<u8>> {
        let mut line = Vec::new();
        loop {
            match self.stream.read_until(b'\n', &mut line) {
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock
                        && !leads_to_remains(self.stream.get_ref()) => {}
                _ => return line.ends_with(b"\n").then_some(line),
            }
        }
    }

    /// `None` if it said nothing at all.
    fn reply(&mut self, progress: Watcher) -> Result<Option<Reply>> {
        let mut has_answered = false;
        while let Some(line) = self.next_line() {
            has_answered = true;
            match serde_json::from_slice(&line) {
                Ok(Message::Progress(status)) => drop(progress(Interim::Job(status))),
                Ok(Message::Paths(part)) => drop(progress(Interim::Paths(part))),
                Ok(Message::Reply(reply)) => return Ok(Some(reply)),
                Ok(Message::Failure { message, exit_code }) => {
                    return Err(match exit_code {
                        2 => Error::Usage(message),
                        4 => Error::DataLost(message),
                        _ => Error::Failed(message),
                    });
                }
                Err(_) => fail!(
                    "the daemon is of another version; unmount with `umount`, and mount again"
                ),
            }
        }
        if has_answered {
            Err(self.abandoned())
        } else {
            Ok(None)
        }
    }
}
