//! A pool in a temporary directory, driven through the real binary and real mounts.

pub mod files;
pub mod lab;
pub mod users;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const MIB: usize = 1 << 20;
pub const BINARY: &str = env!("CARGO_BIN_EXE_regenfs");
/// Arguments of `create` for a pool that is compressed and encrypted, and finds its key by itself.
pub const SEALED: &str = "--compress zstd --encrypt --key-file key";

pub struct Pool {
    pub disks: Vec<String>,
    pub mnt: PathBuf,
    /// Of the daemon, while there is one.
    pub pid: Option<i32>,
    /// Commands run inside this cgroup.
    pub cgroup: Option<PathBuf>,
    /// Words that go before the binary, such as `env` and its settings.
    pub wrapper: Vec<String>,
    pub binary: PathBuf,
    pub folder: tempfile::TempDir,
}

pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !is_so() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Runs a shell script in a directory, and returns what it printed.
#[track_caller]
pub fn shell(folder: &Path, script: &str) -> String {
    let output = Command::new("bash")
        .args(["-euo", "pipefail", "-c", script])
        .current_dir(folder)
        .output()
        .unwrap();
    assert!(output.status.success(), "{script}\n{}", printed(&output));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

pub fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

pub fn flip_byte(path: &Path, offset: u64) {
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// A number that a long run may raise.
pub fn scale(variable: &str, usual: usize) -> usize {
    std::env::var(variable).map_or(usual, |value| value.parse().unwrap())
}

impl Pool {
    /// Only the directory, with a mount point in it.
    pub fn blank() -> Pool {
        Pool::inside(&std::env::temp_dir())
    }

    pub fn inside(parent: &Path) -> Pool {
        let folder = tempfile::Builder::new()
            .prefix("regenfs-test-")
            .tempdir_in(parent)
            .unwrap();
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let mnt = folder.path().canonicalize().unwrap().join("mnt");
        fs::create_dir(&mnt).unwrap();
        Pool {
            disks: Vec::new(),
            mnt,
            pid: None,
            cgroup: None,
            wrapper: Vec::new(),
            binary: BINARY.into(),
            folder,
        }
    }

    /// Disks `d0`, `d1`... and further arguments of `create`.
    pub fn new(disks: usize, arguments: &str) -> Pool {
        Pool::blank().on(
            (0..disks).map(|disk| format!("d{disk}")).collect(),
            arguments,
        )
    }

    pub fn on(mut self, disks: Vec<String>, arguments: &str) -> Pool {
        let is_sealed = arguments.contains(SEALED);
        if is_sealed {
            fs::write(self.path("key"), "open sesame\n").unwrap();
        }
        self.ok(&format!(
            "create POOL {} --index index {arguments}",
            disks.join(" ")
        ));
        if is_sealed {
            self.set(
                "key_command = [\"cat\", \"KEY\"]"
                    .replace("KEY", self.path("key").to_str().unwrap())
                    .as_str(),
            );
        }
        self.disks = disks;
        self
    }

    pub fn mounted(disks: usize, arguments: &str) -> Pool {
        let mut pool = Pool::new(disks, arguments);
        pool.mount("");
        pool
    }

    /// Adds a line to the pool file.
    pub fn set(&self, line: &str) {
        let path = self.path("tank.toml");
        fs::write(&path, fs::read_to_string(&path).unwrap() + line + "\n").unwrap();
    }

    /// Has the pool's commands take their time from a file. Needs libfaketime.
    pub fn fake_clock(&mut self, time: &str) {
        let library = shell("/".as_ref(), "ls /usr/lib/*/faketime/libfaketimeMT.so.1");
        self.wrapper = Vec::from([
            "env".to_owned(),
            format!("LD_PRELOAD={}", library.trim()),
            format!("FAKETIME_TIMESTAMP_FILE={}", self.path("clock").display()),
            "FAKETIME_NO_CACHE=1".to_owned(),
            "DONT_FAKE_MONOTONIC=1".to_owned(),
            "NO_FAKE_STAT=1".to_owned(),
        ]);
        self.set_clock(time);
    }

    /// Without an `@` before the time, the clock stands still.
    pub fn set_clock(&self, time: &str) {
        fs::write(self.path("clock.new"), time).unwrap();
        fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.mnt.with_file_name(name)
    }

    pub fn disk(&self, disk: usize) -> PathBuf {
        self.mnt.parent().unwrap().join(&self.disks[disk])
    }

    /// The words of a command line, in which `POOL` stands for the pool file.
    pub fn command(&self, line: &str) -> Command {
        let mut words: Vec<&OsStr> = Vec::new();
        if let Some(cgroup) = &self.cgroup {
            words.extend(
                ["sh", "-c", "echo $$ > \"$0\"/cgroup.procs && exec \"$@\""].map(OsStr::new),
            );
            words.push(cgroup.as_os_str());
        }
        words.extend(self.wrapper.iter().map(OsStr::new));
        words.push(self.binary.as_os_str());
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .args(line.replace("POOL", "tank.toml").split_whitespace())
            .current_dir(self.folder.path());
        command
    }

    /// Checks the exit code, and returns standard output and then standard error.
    #[track_caller]
    pub fn exits(&self, code: i32, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert_eq!(
            output.status.code(),
            Some(code),
            "regenfs {line}\n{}",
            printed(&output)
        );
        printed(&output)
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.exits(0, line)
    }

    #[track_caller]
    pub fn refuses(&self, code: i32, line: &str, reason: &str) {
        let message = self.exits(code, line);
        assert!(
            message.contains(reason),
            "regenfs {line} should say {reason:?}:\n{message}"
        );
    }

    #[track_caller]
    pub fn json(&self, code: i32, line: &str) -> Value {
        let output = self.command(line).arg("--json").output().unwrap();
        assert_eq!(
            output.status.code(),
            Some(code),
            "regenfs {line}\n{}",
            printed(&output)
        );
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Whatever the pool's health.
    #[track_caller]
    pub fn status(&self) -> Value {
        let output = self.command("status POOL --json").output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", printed(&output)))
    }

    /// Call it after mounting in some other way than `mount`.
    #[track_caller]
    pub fn find_daemon(&mut self) {
        self.pid = self.status()["pid"].as_i64().map(|pid| pid as i32);
    }

    #[track_caller]
    pub fn mount(&mut self, options: &str) -> String {
        self.mount_exits(0, options)
    }

    #[track_caller]
    pub fn mount_exits(&mut self, code: i32, options: &str) -> String {
        let output = self
            .command(&format!("mount POOL mnt -o disk_wait=0s,{options}"))
            .output()
            .unwrap();
        if matches!(output.status.code(), Some(0 | 4)) {
            self.find_daemon();
        }
        assert_eq!(output.status.code(), Some(code), "{}", printed(&output));
        printed(&output)
    }

    #[track_caller]
    pub fn unmount(&mut self) {
        self.ok("unmount POOL");
        self.pid = None;
    }

    #[track_caller]
    pub fn remount(&mut self) {
        self.unmount();
        self.mount("");
    }

    /// Returns once the daemon has gone.
    pub fn signal(&mut self, signal: Signal) {
        let pid = self.pid.take().unwrap();
        kill_process(Pid::from_raw(pid).unwrap(), signal).unwrap();
        wait_until("the daemon has gone", || !is_alive(pid));
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
    }

    #[track_caller]
    pub fn assert_read_only(&self) {
        let error = fs::write(self.mnt.join("refused"), "").unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EROFS));
    }

    pub fn wait_for_health(&self, health: &str) {
        wait_until(&format!("the pool is {health} and idle"), || {
            let status = self.status();
            status["health"] == health && status["jobs"].as_array().unwrap().is_empty()
        });
    }

    /// Leaves an empty directory behind, as a drive that is not mounted does.
    pub fn take_away(&self, disks: &[usize]) {
        for disk in disks.iter().map(|disk| self.disk(*disk)) {
            fs::rename(&disk, disk.with_extension("away")).unwrap();
            fs::create_dir(&disk).unwrap();
        }
    }

    /// Fails if anything was written to the empty directory meanwhile.
    pub fn bring_back(&self, disks: &[usize]) {
        for disk in disks.iter().map(|disk| self.disk(*disk)) {
            fs::rename(disk.with_extension("away"), &disk).unwrap();
        }
    }

    pub fn destroy(&self, disks: &[usize]) {
        for disk in disks.iter().map(|disk| self.disk(*disk)) {
            // A daemon may be adding to it.
            wait_until("the disk is empty", || fs::remove_dir_all(&disk).is_ok());
            fs::create_dir(&disk).unwrap();
        }
    }

    /// Destroys the disks, and rebuilds them in place.
    #[track_caller]
    pub fn replace(&self, disks: &[usize], arguments: &str) -> Value {
        self.destroy(disks);
        let pairs: String = disks
            .iter()
            .map(|disk| format!(" {0} {0}", self.disks[*disk]))
            .collect();
        self.json(0, &format!("disk replace POOL{pairs} {arguments}"))
    }

    /// Spoils every shard of a disk, and has a scrub repair each.
    pub fn rot_and_scrub(&self, disk: usize) {
        self.shards(disk)
            .iter()
            .for_each(|shard| flip_byte(shard, 500));
        assert_eq!(
            self.json(0, "scrub POOL")["shards_repaired"],
            self.shards(disk).len()
        );
    }

    /// The files in one folder of a disk, or below it, in order.
    pub fn files_on(&self, disk: usize, folder: &str) -> Vec<PathBuf> {
        files::below(&self.disk(disk).join(folder))
            .into_iter()
            .filter(|path| path.is_file())
            .collect()
    }

    pub fn shards(&self, disk: usize) -> Vec<PathBuf> {
        self.files_on(disk, "shards")
    }

    /// The disks that have something in this folder.
    pub fn holders(&self, folder: &str) -> Vec<usize> {
        (0..self.disks.len())
            .filter(|disk| !self.files_on(*disk, folder).is_empty())
            .collect()
    }

    /// What the disks' own filesystems have allocated, but for the ballast, which never changes.
    pub fn stored_bytes(&self) -> u64 {
        let all = (0..self.disks.len()).flat_map(|disk| files::below(&self.disk(disk)));
        all.filter(|path| !path.ends_with("ballast"))
            .map(|path| path.metadata().map_or(0, |it| it.blocks() * 512))
            .sum()
    }

    /// The bytes of all shard files.
    pub fn shard_bytes(&self) -> u64 {
        let all = (0..self.disks.len()).flat_map(|disk| self.shards(disk));
        all.map(|path| path.metadata().map_or(0, |it| it.len()))
            .sum()
    }

    /// A number of `status`.
    pub fn figure(&self, name: &str) -> usize {
        self.status()[name].as_u64().unwrap() as usize
    }

    /// The daemon's highest resident memory so far.
    pub fn peak_memory_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid.unwrap())).unwrap();
        let line = status
            .lines()
            .find(|line| line.starts_with("VmHWM"))
            .unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<u64>()
            .unwrap()
            * 1024
    }

    pub fn log(&self) -> String {
        let logs = files::below(&self.path("index"))
            .into_iter()
            .filter(|path| path.ends_with("daemon.log"));
        logs.map(|path| fs::read_to_string(path).unwrap_or_default())
            .collect()
    }
}

/// A process whose threads have all ended has closed its files, even if nobody has reaped it.
pub fn is_alive(pid: i32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    !(status.is_empty() || status.contains("State:\tZ") && status.contains("Threads:\t1\n"))
}

impl Drop for Pool {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
        if self.pid.is_some_and(is_alive) {
            self.kill();
        }
        // Without its index a pool would go by its name, and clear the dead mounts of other tests.
        let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
        let own = self.folder.path().file_name().unwrap().to_string_lossy();
        if String::from_utf8_lossy(&mounts).contains(&*own) {
            let _ = self.command("unmount POOL").output();
        }
        if rustix::mount::unmount(&self.mnt, rustix::mount::UnmountFlags::DETACH).is_err() {
            let _ = Command::new("fusermount3")
                .arg("-uzq")
                .arg(&self.mnt)
                .output();
        }
    }
}
