//! S3 servers, a proxy in front of them, and pools on either. Needs root.
//!
//! Starting a server moves the calling thread into a network namespace that has only loopback.
//! The threads and processes that it starts later are in there too.

pub mod ceph;
pub mod endpoint;
mod http;
pub mod proxy;
pub mod seaweed;

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::File;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::harness::{Pool, shell};

pub const KEY_ID: &str = "made-up-id";
pub const SECRET: &str = "made-up-secret";
pub const BUCKET: &str = "bucket";
/// A mount option, without which a read may never reach the store.
pub const UNCACHED: &str = "cache_size=0";

fn isolate() {
    thread_local!(static IS_ISOLATED: Cell<bool> = const { Cell::new(false) });
    if !IS_ISOLATED.replace(true) {
        // SAFETY: the thread goes on sharing its table of descriptors.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("a network namespace needs root");
        shell(Path::new("/"), "ip link set lo up");
    }
}

/// A process that is killed when this is dropped, or when the thread that started it ends.
pub struct Process(Child);

impl Process {
    /// Runs the words of `line` in `folder`, with no settings from our environment but `PATH`.
    /// What they print goes to the file `log` there.
    pub fn start(folder: &Path, line: impl IntoIterator<Item: AsRef<OsStr>>) -> Process {
        isolate();
        let mut options = File::options();
        let log = options.append(true).create(true).open(folder.join("log"));
        let log = log.unwrap();
        let child = Command::new("setpriv")
            .args(["--pdeathsig", "KILL"])
            .args(line)
            .current_dir(folder)
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", folder)
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn();
        Process(child.unwrap())
    }

    #[track_caller]
    pub fn assert_running(&mut self, folder: &Path) {
        if let Some(status) = self.0.try_wait().unwrap() {
            panic!("a server ended, {status}:\n{}", shell(folder, "tail log"));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// No pool yet. Its commands have the servers' keys, and `credentials` in its folder for profiles.
pub fn blank() -> Pool {
    let mut pool = Pool::blank();
    pool.wrapper = vec![
        "env".to_owned(),
        "--unset=AWS_PROFILE".to_owned(),
        "--unset=AWS_SESSION_TOKEN".to_owned(),
        "no_proxy=127.0.0.1".to_owned(),
        format!("AWS_ACCESS_KEY_ID={KEY_ID}"),
        format!("AWS_SECRET_ACCESS_KEY={SECRET}"),
        format!(
            "AWS_SHARED_CREDENTIALS_FILE={}",
            pool.path("credentials").display()
        ),
    ];
    pool
}

/// A pool on these addresses and directories, mounted without a cache.
pub fn mounted(disks: Vec<String>, arguments: &str) -> Pool {
    let mut pool = blank().on(disks, arguments);
    pool.mount(UNCACHED);
    pool
}

/// Empties the kernel's cache of the pool, and the daemon's memory.
#[track_caller]
pub fn remount(pool: &mut Pool) {
    pool.unmount();
    pool.mount(UNCACHED);
}

/// The pool as a host of this name finds it, which has only the addresses and the keys.
pub fn import(disks: &[String], host: &str) -> Pool {
    let mut pool = blank();
    let rename = format!("hostname {host} && exec \"$@\"");
    pool.wrapper
        .extend(["unshare", "--uts", "sh", "-c", &rename, "sh"].map(str::to_owned));
    let sizeless = |disk: &String| {
        let (place, parameters) = disk.split_once('?').unwrap();
        let kept = parameters.split('&').filter(|it| !it.starts_with("size="));
        format!("{place}?{}", kept.collect::<Vec<_>>().join("&"))
    };
    pool.disks = disks.iter().map(sizeless).collect();
    pool.ok(&format!(
        "import POOL {} --index index",
        pool.disks.join(" ")
    ));
    pool
}

/// `check` and a full scrub find nothing.
#[track_caller]
pub fn assert_sound(pool: &Pool) {
    assert_eq!(
        pool.json(0, "check POOL")["problems"],
        serde_json::json!([])
    );
    let scrub = pool.json(0, "scrub POOL");
    for figure in ["shards_found_bad", "metadata_faults", "damaged_file_count"] {
        assert_eq!(scrub[figure], 0, "{scrub}");
    }
}
