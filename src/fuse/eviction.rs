//! The last resort for a file that no errand can open: has the kernel drop its pages, which writes
//! the dirty ones back.
//!
//! That takes a connection, and waits for the daemon. So the errand gets one of its own, which
//! keeps none of the daemon's requests, and fails the rest itself should the daemon die.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, poll};

use super::block::open_connection;
use super::errand::{self, Errand};
use crate::error::{Context, Result};

/// `FUSE_DEV_IOC_CLONE`
const CLONE: u32 = rustix::ioctl::opcode::read::<u32>(229, 0) as u32;
/// `FUSE_NOTIFY_INVAL_INODE`
const INVALIDATE: i32 = 2;
/// More than any request takes.
const REQUEST_BYTES: usize = 2 << 20;
const NUMBER_IN_REQUEST: std::ops::Range<usize> = 8..16;

pub(super) fn evict(connection: &OwnedFd, files: Vec<u64>) -> Result<()> {
    let (clone, original) = (open_connection()?, connection.as_raw_fd() as u32);
    // SAFETY: this request reads one number, which outlives the call.
    if unsafe { libc::ioctl(clone.as_raw_fd(), CLONE as _, &raw const original) } < 0 {
        return Err(io::Error::last_os_error()).context(|| "cannot share the connection");
    }
    errand::wait_for(Errand::Evict(files).command().stdin(clone))
}

/// The errand's own process. Its standard input is the connection, and the daemon reads its output.
pub(super) fn carry_out(files: &[u64]) -> io::Result<()> {
    let mut kernel = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let watched = kernel.try_clone()?;
    std::thread::Builder::new().spawn(move || fail_requests_once_orphaned(watched))?;
    for ino in files {
        // From offset 0 to the end. A file that the kernel no longer has needs nothing.
        let body = [*ino, 0, 0].map(u64::to_ne_bytes);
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
