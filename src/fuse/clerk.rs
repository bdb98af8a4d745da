//! An errand that makes one [visit](Visit) after another, which spares each the start of a process.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

use parking_lot::Mutex;

use super::errand::Errand;
use super::vestibule::Visit;

/// How long a clerk may take to let go of the mount, which is busy until then.
const LEAVING_PATIENCE: Duration = Duration::from_millis(200);

/// It ends when this end of its socket is closed.
struct Clerk(BufReader<UnixStream>);

#[derive(Default)]
pub(super) struct Clerks {
    idle: Mutex<Option<Clerk>>,
}

impl Clerks {
    /// Returns the files that were not reached. It gives up once `is_patient` says so, which it
    /// asks at each `interval`.
    pub(super) fn visit(
        &self,
        visit: &Visit,
        interval: Duration,
        is_patient: impl Fn() -> bool,
    ) -> Vec<u64> {
        let ask = |mut clerk: Clerk| {
            let left = clerk.ask(visit, interval, &is_patient)?;
            if clerk.line(LEAVING_PATIENCE, || false).is_ok() {
                *self.idle.lock() = Some(clerk);
            }
            Ok(left)
        };
        let idle = self
            .idle
            .lock()
            .take()
            .ok_or(io::ErrorKind::NotFound.into());
        let outcome = idle
            .and_then(ask)
            .or_else(|error: io::Error| match error.kind() {
                io::ErrorKind::WouldBlock => Err(error),
                _ => Clerk::start().and_then(ask),
            });
        outcome.unwrap_or_else(|_| visit.files.clone())
    }
}

impl Clerk {
    fn start() -> io::Result<Clerk> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = Errand::Clerk.command();
        command
            .stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs));
        let mut child = command.stderr(Stdio::null()).process_group(0).spawn()?;
        let _ = super::spawn("clerk", move || drop(child.wait()));
        Ok(Clerk(BufReader::new(ours)))
    }

    fn ask(
        &mut self,
        visit: &Visit,
        interval: Duration,
        is_patient: impl Fn() -> bool,
    ) -> io::Result<Vec<u64>> {
        self.0
            .get_ref()
            .write_all(format!("{}\n", serde_json::to_string(visit)?).as_bytes())?;
        Ok(serde_json::from_str(&self.line(interval, is_patient)?)?)
    }

    fn line(&mut self, interval: Duration, is_patient: impl Fn() -> bool) -> io::Result<String> {
        self.0.get_ref().set_read_timeout(Some(interval))?;
        let mut line = String::new();
        loop {
            match self.0.read_line(&mut line) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && is_patient() => {}
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                read => return read.map(|_| line),
            }
        }
    }
}

/// The clerk's own process. It answers each visit, and then says that it has let go.
pub(super) fn serve() -> io::Result<()> {
    let _ = rustix::thread::set_name(c"regenfs-clerk");
    for line in io::stdin().lines() {
        let (left, held) = serde_json::from_str::<Visit>(&line?)?.make();
        writeln!(io::stdout(), "{}", serde_json::to_string(&left)?)?;
        drop(held);
        writeln!(io::stdout())?;
    }
    Ok(())
}
