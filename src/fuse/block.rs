//! A token block device. The kernel tells a FUSE filesystem of `sync` and of its unmounting only
//! if it is of the type `fuseblk`, which must stand on one.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config,
};
use rustix::fs::MemfdFlags;

use super::table::Device;
use crate::error::{Context, Result};

const BYTES: u64 = 4096;
/// Others may take a free device before we do.
const ATTEMPTS: usize = 100;
const POOL_PREFIX: &str = "regenfs:";
/// The most that a file in memory may be called, less the prefix.
const MAX_NAME_BYTES: usize = 200;

/// A loop device over a page of memory. The kernel removes it when its last user has gone,
/// however that ends.
pub(super) struct TokenDevice {
    pub path: String,
    _held: File,
}

impl TokenDevice {
    /// `losetup` shows the name.
    pub(super) fn new(name: &str) -> Result<TokenDevice> {
        let name = format!(
            "{POOL_PREFIX}{}",
            &name[..name.floor_char_boundary(MAX_NAME_BYTES)]
        );
        let attach = || {
            let page = File::from(rustix::fs::memfd_create(&name, MemfdFlags::CLOEXEC)?);
            page.set_len(BYTES)?;
            let is_taken = |it: &io::Result<TokenDevice>| {
                it.as_ref()
                    .is_err_and(|it| it.kind() == io::ErrorKind::ResourceBusy)
            };
            let mut attempts = (0..ATTEMPTS).map(|_| TokenDevice::over(&page));
            attempts
                .find(|it| !is_taken(it))
                .unwrap_or(Err(io::ErrorKind::ResourceBusy.into()))
        };
        attach().context(|| "no loop device can be had")
    }

    fn over(page: &File) -> io::Result<TokenDevice> {
        let checked = |code: i32| {
            if code < 0 {
                Err(io::Error::last_os_error())
            } else {
                Ok(code)
            }
        };
        let control = open("/dev/loop-control")?;
        // SAFETY: this request takes no argument.
        let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
        let path = format!("/dev/loop{number}");
        let device = open(&path)?;
        // SAFETY: the structure holds only numbers, for which zero means the default.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        (config.fd, config.info.lo_flags) = (page.as_raw_fd() as u32, LO_FLAGS_AUTOCLEAR as u32);
        // SAFETY: this request reads one such structure, which outlives the call.
        checked(unsafe {
            libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config)
        })?;
        Ok(TokenDevice {
            path,
            _held: device,
        })
    }
}

fn open(path: &str) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

pub(super) fn open_connection() -> Result<File> {
    open("/dev/fuse").context(|| "cannot open /dev/fuse")
}

/// The name that a device was made with.
pub(super) fn pool_name(device: Device) -> Option<String> {
    let file =
        std::fs::read_to_string(format!("/sys/dev/block/{device}/loop/backing_file")).ok()?;
    let (_, name) = file.split_once(POOL_PREFIX)?;
    name.split_whitespace().next().map(str::to_owned)
}
