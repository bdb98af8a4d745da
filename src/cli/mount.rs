//! `mount`, `sync` and `unmount`. Unless it stays in the foreground, `mount` starts this program
//! again as the daemon, which shares its standard error until the filesystem answers.

use std::fs::OpenOptions;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::args::Mount;
use super::output::say;
use crate::crypt::Passphrase;
use crate::daemon::protocol::Request;
use crate::daemon::{Service, control, mount, mount_record};
use crate::error::{Context, Result, fail};
use crate::fuse::MountOptions;
use crate::pool::{Leasing, PoolFile};
use crate::text;

const DATA_LOST: u8 = 4;
/// A log longer than this is set aside at the next mount.
const MAX_LOG_BYTES: u64 = 8 << 20;
/// A thread that hangs on a dead drive may keep a stopped daemon for ever.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);

pub(super) fn mount(args: &Mount, mut file: PoolFile) -> Result<u8> {
    let options = MountOptions::parse(&args.options, &mut file.settings)?;
    if !args.foreground && !args.detached {
        return start_daemon(args, file.key.given.as_ref());
    }
    if args.force {
        file.leasing = Leasing::Force;
    }
    let asked_read_only = options.is_read_only;
    let has_lost = mount::serve(file, &args.mountpoint, options, |service| {
        let code = report_condition(service, asked_read_only);
        if args.detached {
            detach(service, code);
        }
        log::info!(
            "mounted {} on {}",
            service.file.name(),
            text::path(&args.mountpoint)
        );
    })?;
    Ok(if has_lost { DATA_LOST } else { 0 })
}

/// The daemon writes one byte, the exit code, when it is ready. Otherwise it has said why not.
fn start_daemon(args: &Mount, passphrase: Option<&Passphrase>) -> Result<u8> {
    let program = std::env::current_exe().context(|| "cannot find this program")?;
    close_inherited_files_on_exec();
    let daemon = Command::new(program)
        .args(passphrase.map(|_| "--key-file=-"))
        .args(["mount", "--detached"])
        .args(args.force.then_some("--force"))
        .args([&format!("-o={}", args.options.join(",")), "--"])
        .args([&args.pool, &args.mountpoint])
        .env_remove("NOTIFY_SOCKET")
        .stdin(passphrase.map_or_else(Stdio::null, |_| Stdio::piped()))
        .stdout(Stdio::piped())
        .spawn();
    let mut daemon = daemon.context(|| "cannot start the daemon")?;
    // The key file may have been a pipe, which can be read only once.
    if let Some((mut input, passphrase)) = daemon.stdin.take().zip(passphrase) {
        let _ = input
            .write_all(passphrase.bytes())
            .and_then(|()| input.write_all(b"\r\n"));
    }
    let mut code = [0];
    if daemon
        .stdout
        .take()
        .is_some_and(|mut pipe| pipe.read_exact(&mut code).is_ok())
    {
        return Ok(code[0]);
    }
    match daemon.wait().context(|| "cannot wait for the daemon")? {
        status if status.code().is_some_and(|code| code > 0) => {
            Ok(status.code().unwrap_or(1) as u8)
        }
        status => fail!("the daemon ended before it mounted the pool ({status})"),
    }
}

/// The daemon would hold its caller's locks and pipes for as long as the pool is mounted.
fn close_inherited_files_on_exec() {
    let entries = std::fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .flatten();
    let numbers = entries.filter_map(|it| it.file_name().to_str()?.parse::<i32>().ok());
    for number in numbers.filter(|it| *it > libc::STDERR_FILENO) {
        // SAFETY: it takes plain numbers, and closes nothing in this process.
        unsafe { libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

/// Says what is wrong with the pool, and returns the exit code for that.
fn report_condition(service: &Service, asked_read_only: bool) -> u8 {
    let (store, pool) = (&service.owners.store, service.file.argument());
    if let Some(loss) = store.loss() {
        log::error!(
            "metadata is lost: {loss}. The pool is mounted read-only, and files may be absent or older than \
             they were. Bring the missing disks back and mount again, or see `regenfs status {pool}`"
        );
        return DATA_LOST;
    }
    match (
        service.owners.pool.check_writable(),
        service.owners.pool.missing(),
    ) {
        (Err(reason), _) if !asked_read_only => log::warn!("{reason}"),
        (_, 0) => {}
        (_, missing) => log::warn!(
            "{} missing; see `regenfs status {pool}`",
            text::count(missing, "disk")
        ),
    }
    0
}

/// Lets go of the terminal and of the `mount` that waits.
fn detach(service: &Service, code: u8) {
    let path = mount::log_path(&service.file);
    if path.metadata().is_ok_and(|it| it.len() > MAX_LOG_BYTES) {
        let _ = std::fs::rename(&path, path.with_added_extension("old"));
    }
    let open = |path: &std::path::Path| {
        OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path)
    };
    let log = open(&path).or_else(|_| open("/dev/null".as_ref()));
    let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
    let _ = log.as_ref().map(rustix::stdio::dup2_stderr);
    let _ = std::io::stdout()
        .write_all(&[code])
        .and_then(|()| std::io::stdout().flush());
    let _ = log.as_ref().map(rustix::stdio::dup2_stdout);
}

/// A pool that nobody has open has nothing that is not on its disks.
pub(super) fn sync(file: &PoolFile) -> Result<u8> {
    if control::insist(file, &Request::Sync)?.is_none()
        && let Some(point) = mount_record::dead_mount(file)
    {
        fail!(
            "the daemon of {} has died, and with it what was not yet durable; mount the pool again",
            text::path(&point)
        );
    }
    Ok(0)
}

/// The drives are busy until the daemon's last thread is gone.
pub(super) fn await_exit(daemon: Option<u32>, patience: Duration) {
    let is_running = |pid: u32| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        status.starts_with("Name:\tregenfs")
            && !(status.contains("State:\tZ") && status.contains("Threads:\t1\n"))
    };
    let started = Instant::now();
    while daemon.is_some_and(is_running) && started.elapsed() < patience {
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub(super) fn unmount(file: &PoolFile) -> Result<u8> {
    let daemon = control::status(file).ok().flatten().and_then(|it| it.pid);
    if control::insist(file, &Request::Unmount)?.is_some() {
        await_exit(daemon, EXIT_PATIENCE);
        return Ok(0);
    }
    if mount_record::clear_dead_mounts(file)? == 0 {
        fail!("{} is not mounted", file.argument());
    }
    say!("The daemon had died. Its mount is cleared, and all that was synced is safe.");
    Ok(0)
}
