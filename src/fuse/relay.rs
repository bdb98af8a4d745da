//! Mounts a pool as `fuseblk`, for which the kernel waits until we have answered its unmounting.
//!
//! fuser answers that request by itself and at once. So it is given a socket in place of the
//! connection, and the messages are passed on here, where that one can be held back.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::MountOptions;
use super::block::{TokenDevice, open_connection};
use crate::error::{Context, Result};

/// A message on a socket needs memory in one piece, which the kernel may not find for more.
pub(super) const MAX_TRANSFER_BYTES: u32 = 128 << 10;
const MESSAGE_BYTES: usize = MAX_TRANSFER_BYTES as usize + (16 << 10);
/// A request starts with its length and then its kind.
const KIND: std::ops::Range<usize> = 4..8;
const DESTROY: [u8; 4] = 38u32.to_ne_bytes();

/// Returns the connection, and the socket that stands for it. `umount` waits for `on_unmount`.
pub(super) fn mount(
    name: &str,
    point: &Path,
    options: &MountOptions,
    on_unmount: impl FnOnce() + Send + 'static,
) -> Result<(OwnedFd, OwnedFd)> {
    let (device, kernel) = (TokenDevice::new(name)?, Arc::new(open_connection()?));
    let (ours, theirs) = net::socketpair(
        AddressFamily::UNIX,
        SocketType::SEQPACKET,
        SocketFlags::CLOEXEC,
        None,
    )
    .context(|| "cannot make a socket")?;
    for end in [&ours, &theirs] {
        let _ = net::sockopt::set_socket_send_buffer_size_force(end, 16 * MESSAGE_BYTES);
    }
    let connection = kernel.try_clone().context(|| "cannot watch the mount")?;
    let limit = format!(",max_read={MAX_TRANSFER_BYTES}");
    super::system::mount(&device.path, point, "fuseblk", &kernel, options, &limit)?;

    let socket = Arc::new(File::from(ours));
    let (from, to) = (socket.clone(), kernel.clone());
    super::spawn("replies", move || pass_replies(&from, &to))?;
    super::spawn("requests", move || {
        pass_requests(&kernel, &socket, on_unmount)
    })?;
    Ok((connection.into(), theirs))
}

fn pass_replies(mut socket: &File, mut kernel: &File) {
    let mut message = vec![0; MESSAGE_BYTES];
    while let Some(length) = receive(&mut socket, &mut message) {
        // The kernel refuses the answer to a request that it has given up.
        let _ = kernel.write(&message[..length]);
    }
}

fn pass_requests(
    mut kernel: &File,
    socket: &Arc<File>,
    on_unmount: impl FnOnce() + Send + 'static,
) {
    let (mut message, mut on_unmount) = (vec![0; MESSAGE_BYTES], Some(on_unmount));
    while let Some(length) = receive(&mut kernel, &mut message) {
        let request = &message[..length];
        match on_unmount.take_if(|_| request.get(KIND) == Some(&DESTROY)) {
            // On another thread, since pages that are still queued must get past it.
            Some(on_unmount) => {
                let (request, socket) = (request.to_vec(), socket.clone());
                let _ = super::spawn("unmount", move || {
                    on_unmount();
                    send(&socket, &request);
                });
            }
            None => send(socket, request),
        }
    }
    let _ = net::shutdown(socket, net::Shutdown::Both);
}

/// `None` at the end.
fn receive(from: &mut &File, message: &mut [u8]) -> Option<usize> {
    loop {
        match from
            .read(message)
            .map_err(|error| Errno::from_io_error(&error))
        {
            Err(Some(Errno::INTR | Errno::NOENT | Errno::AGAIN)) => {}
            read => return read.ok().filter(|length| *length > 0),
        }
    }
}

fn send(socket: &File, message: &[u8]) {
    while let Err(Errno::INTR | Errno::NOBUFS | Errno::NOMEM) = rustix::io::write(socket, message) {
        std::thread::yield_now();
    }
}
