//! Talks to the service manager that has started the daemon, if one has.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

const SOCKET: &str = "NOTIFY_SOCKET";
const BOOT_PATIENCE: Duration = Duration::from_secs(5 * 60);

pub(super) fn is_present() -> bool {
    std::env::var_os(SOCKET).is_some()
}

/// Sends one assignment of sd_notify(3).
pub(super) fn tell(message: &str) {
    let Some(name) = std::env::var_os(SOCKET) else {
        return;
    };
    let send = || -> io::Result<usize> {
        let address = match name.as_bytes() {
            [b'@', rest @ ..] => SocketAddr::from_abstract_name(rest)?,
            _ => SocketAddr::from_pathname(&name)?,
        };
        UnixDatagram::unbound()?.send_to_addr(format!("{message}\n").as_bytes(), &address)
    };
    if let Err(error) = send() {
        log::warn!("cannot reach the service manager: {error}");
    }
}

/// Asks for this long from now to finish stopping, where the unit gives less.
pub(super) fn ask_for_time(time: Duration) {
    tell(&format!("EXTEND_TIMEOUT_USEC={}", time.as_micros()));
}

/// Returns once systemd has booted the machine. A pool is mounted before there is a network.
pub(super) fn await_boot() {
    let is_booting = || {
        let state = Command::new("systemctl")
            .arg("is-system-running")
            .env_remove(SOCKET)
            .output();
        state.is_ok_and(|it| matches!(it.stdout.trim_ascii(), b"initializing" | b"starting"))
    };
    let deadline = Instant::now() + BOOT_PATIENCE;
    while Path::new("/run/systemd/system").exists() && is_booting() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_secs(1));
    }
}
