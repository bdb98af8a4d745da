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
use serde::{Deserialize, Serialize};

use super::Service;
use super::protocol::{Reply, Request, Status};
use crate::error::{Context, Error, Result, fail};
use crate::jobs::JobStatus;
use crate::pool::PoolFile;
use crate::text;

const SOCKET: &str = "control";
const MAX_REQUEST_BYTES: u64 = 1 << 20;
const MAX_CLIENTS: usize = 64;
/// A client that neither speaks nor listens for this long is dropped.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);

/// A daemon that has stopped cannot exit while one of its threads hangs in a disk.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
enum Message {
    Progress(JobStatus),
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
    path: PathBuf,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// Shared by each request while it is served.
    serving: RwLock<()>,
    /// Clients that asked for an unmount, and are told how the stop went.
    unmounters: Mutex<Vec<UnixStream>>,
}

impl Server {
    /// The caller holds the pool's lock, so any socket that is there is stale.
    pub(crate) fn start(service: &Arc<Service>) -> Result<Server> {
        let folder = service.file.state_folder();
        let path = folder.join(SOCKET);
        let _ = std::fs::remove_file(&path);
        let listener = with_address(&folder, UnixListener::bind)
            .context(|| format!("cannot listen at {}", text::path(&path)))?;
        let shared = Arc::<Shared>::default();
        let (service, own) = (Arc::downgrade(service), shared.clone());
        let accept = move || {
            for stream in listener
                .incoming()
                .flatten()
                .filter(|_| Arc::strong_count(&own) < MAX_CLIENTS)
            {
                let (Some(service), shared) = (service.upgrade(), own.clone()) else {
                    return;
                };
                let _ = std::thread::Builder::new()
                    .name("client".to_owned())
                    .spawn(move || serve(&service, &shared, stream));
            }
        };
        std::thread::Builder::new()
            .name("control".to_owned())
            .spawn(accept)
            .context(|| "cannot start a thread")?;
        Ok(Server { path, shared })
    }

    /// Lets the requests under way finish, stops the service, and tells those who wait for that.
    pub(crate) fn stop(self, service: &Service) -> Result<()> {
        let _ = std::fs::remove_file(&self.path);
        // Never released: a late request must not reach a pool that is closed.
        std::mem::forget(self.shared.serving.try_write_for(CLIENT_TIMEOUT));
        let stopped = service.stop();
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
    let Some(_serving) = shared.serving.try_read() else {
        return Ok(());
    };
    let Ok(request) = serde_json::from_slice::<Request>(&line) else {
        let problem = "the daemon does not know this request; mount the pool again with this version of regenfs";
        return send(&stream, &outcome(Err(Error::Failed(problem.to_owned()))));
    };
    let result = service.handle(&request, &mut |status| {
        send(&stream, &Message::Progress(status)).is_ok()
    });
    if matches!(request, Request::Unmount) && result.is_ok() {
        shared.unmounters.lock().push(stream);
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

/// Asks the process that has the pool open. `None` if there is none.
pub(crate) fn ask(
    file: &PoolFile,
    request: &Request,
    progress: &mut dyn FnMut(JobStatus) -> bool,
) -> Result<Option<Reply>> {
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
    if send(&stream, request).is_err() {
        return Ok(None);
    }
    let mut lines = BufReader::new(&stream).lines().map_while(io::Result::ok);
    let mut has_answered = false;
    while let Some(line) = lines.next() {
        has_answered = true;
        match serde_json::from_str(&line) {
            Ok(Message::Progress(status)) => drop(progress(status)),
            Ok(Message::Reply(reply)) => {
                let _ = stream.set_read_timeout(Some(EXIT_TIMEOUT));
                lines.for_each(drop);
                return Ok(Some(reply));
            }
            Ok(Message::Failure {
                message,
                exit_code: 2,
            }) => return Err(Error::Usage(message)),
            Ok(Message::Failure {
                message,
                exit_code: 4,
            }) => return Err(Error::DataLost(message)),
            Ok(Message::Failure { message, .. }) => return Err(Error::Failed(message)),
            Err(_) => {
                fail!("the daemon is of another version; unmount with `umount`, and mount again")
            }
        }
    }
    // Silence means that it was already stopping, and never took the request up.
    if has_answered || matches!(request, Request::Sync | Request::Unmount) {
        fail!(
            "the daemon went away before it answered; see {}",
            text::path(&super::mount::log_path(file))
        );
    }
    Ok(None)
}
