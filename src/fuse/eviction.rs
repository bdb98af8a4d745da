//! Has the kernel drop pages of a file, which writes the dirty ones back. It is the last resort for
//! a file that no errand can open, and the only way to take back a write that was refused.
//!
//! That takes a connection, and waits for the daemon. So the errand gets one of its own, which
//! keeps none of the daemon's requests, and fails the rest itself should the daemon die.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};

use super::block::open_connection;
use super::cache::{page_bytes, page_start};
use super::errand::{self, Errand};
use crate::error::{Context, Result, fail};
use crate::meta::Ino;

/// `FUSE_DEV_IOC_CLONE`
const CLONE: u32 = rustix::ioctl::opcode::read::<u32>(229, 0) as u32;
/// `FUSE_NOTIFY_INVAL_INODE`
const INVALIDATE: i32 = 2;
/// More than any request takes.
const REQUEST_BYTES: usize = 2 << 20;
const NUMBER_IN_REQUEST: Range<usize> = 8..16;
const LOOK_INTERVAL: Duration = Duration::from_micros(250);
/// An errand that sleeps in the kernel for this long is taken to wait for a locked page.
const BLOCKED_TIME: Duration = Duration::from_millis(20);

fn share(connection: &OwnedFd) -> Result<File> {
    let (clone, original) = (open_connection()?, connection.as_raw_fd() as u32);
    // SAFETY: this request reads one number, which outlives the call.
    if unsafe { libc::ioctl(clone.as_raw_fd(), CLONE as _, &raw const original) } < 0 {
        return Err(io::Error::last_os_error()).context(|| "cannot share the connection");
    }
    Ok(clone)
}

/// Returns once these files have no page left.
pub(super) fn evict(connection: &OwnedFd, files: Vec<u64>) -> Result<()> {
    errand::wait_for(Errand::Evict(files).command().stdin(share(connection)?))
}

/// An errand that is dropping the pages of one range, from the first to the last. Keep it until it
/// has ended, or it takes the daemon for dead.
pub(super) struct Eviction {
    errand: Child,
    patience: Duration,
}

impl Eviction {
    pub(super) fn start(connection: &OwnedFd, ino: Ino, range: Range<u64>) -> Result<Eviction> {
        // If there is just one page, no other is left behind the one that the errand waits for.
        let is_one_page = range.end - page_start(range.start) <= page_bytes();
        let mut command = Errand::EvictRange { ino: ino.0, range }.command();
        command.stdin(share(connection)?).stdout(Stdio::piped());
        Ok(Eviction {
            errand: command
                .process_group(0)
                .spawn()
                .context(|| "cannot start a process")?,
            patience: if is_one_page {
                2 * LOOK_INTERVAL
            } else {
                BLOCKED_TIME
            },
        })
    }

    /// Returns whether it has ended. It may not before the failed call is answered: a write keeps
    /// its last page locked if that was not cached before. The kernel never shows such a page.
    pub(super) fn wait_unless_blocked(&mut self) -> Result<bool> {
        // Until it says that it begins, it may sleep for other reasons.
        let _ = self.errand.stdout.as_mut().map(|pipe| pipe.read(&mut [0]));
        let (state, mut last_awake) =
            (format!("/proc/{}/status", self.errand.id()), Instant::now());
        loop {
            std::thread::sleep(LOOK_INTERVAL);
            match self.errand.try_wait() {
                Ok(Some(status)) if status.success() => return Ok(true),
                Ok(Some(status)) => fail!("a process of the daemon's ended early ({status})"),
                _ if std::fs::read_to_string(&state).is_ok_and(|it| it.contains("State:\tR")) => {
                    last_awake = Instant::now()
                }
                _ if last_awake.elapsed() >= self.patience => return Ok(false),
                _ => {}
            }
        }
    }

    pub(super) fn has_ended(&mut self) -> bool {
        !matches!(self.errand.try_wait(), Ok(None))
    }
}

/// The errand's own process. Its standard input is the connection, and the daemon reads its output.
pub(super) fn carry_out(ranges: impl IntoIterator<Item = (u64, Range<u64>)>) -> io::Result<()> {
    let mut kernel = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let watched = kernel.try_clone()?;
    std::thread::Builder::new().spawn(move || fail_requests_once_orphaned(watched))?;
    writeln!(io::stdout())?;
    for (ino, range) in ranges {
        // The kernel takes a length that is negative as a signed number for all up to the end.
        let body = [ino, range.start, range.end - range.start].map(u64::to_ne_bytes);
        // A file that the kernel no longer has needs nothing.
        let _ = kernel.write(&message(INVALIDATE, &[0; 8], body.as_flattened()));
    }
    Ok(())
}

fn fail_requests_once_orphaned(mut kernel: File) -> io::Result<()> {
    let output = io::stdout();
    while poll(&mut [PollFd::new(&output, PollFlags::empty())], None).is_err() {}
    let mut request = vec![0; REQUEST_BYTES];
    while kernel.read(&mut request)? > 0 {
        let _ = kernel.write(&message(-libc::ENOTCONN, &request[NUMBER_IN_REQUEST], &[]));
    }
    Ok(())
}

fn message(code: i32, request_number: &[u8], body: &[u8]) -> Vec<u8> {
    let length = 16 + body.len() as u32;
    [
        &length.to_ne_bytes(),
        &code.to_ne_bytes(),
        request_number,
        body,
    ]
    .concat()
}
