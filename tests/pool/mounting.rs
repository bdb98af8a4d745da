//! Which mount is the pool's, how its daemon ends, and what it takes from whoever starts it.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::{BINARY, MIB, Pool, files, printed, shell, wait_until};

/// Starts a daemon as a service manager does, and returns once it says that it is ready.
fn supervise(pool: &mut Pool) -> Child {
    let name = pool
        .folder
        .path()
        .file_name()
        .unwrap()
        .to_str()
        .unwrap()
        .to_owned();
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let mut command = pool.command("mount --foreground POOL mnt -o disk_wait=0s");
    let daemon = command
        .env("NOTIFY_SOCKET", format!("@{name}"))
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    pool.pid = Some(daemon.id() as i32);
    let mut message = [0; 1000];
    while !message.starts_with(b"READY=1") {
        socket.recv(&mut message).unwrap();
    }
    daemon
}

#[track_caller]
fn assert_fails(daemon: Child, reason: &str) {
    let pid = daemon.id() as i32;
    crate::harness::wait_until("the daemon has gone", || !crate::harness::is_alive(pid));
    let output = daemon.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{}", printed(&output));
    assert!(printed(&output).contains(reason), "{}", printed(&output));
}

#[test]
fn the_service_takes_the_place_of_a_mount_that_was_made_by_hand() {
    let mut pool = Pool::mounted(3, "");
    fs::write(pool.mnt.join("file"), "kept").unwrap();
    let mut daemon = supervise(&mut pool);
    assert_eq!(pool.status()["pid"], daemon.id());
    assert_eq!(fs::read(pool.mnt.join("file")).unwrap(), b"kept");
    pool.unmount();
    assert!(daemon.wait().unwrap().success());
}

#[test]
fn a_service_that_started_on_too_few_disks_asks_to_be_started_again_with_the_rest() {
    let mut pool = Pool::new(3, "");
    pool.take_away(&[0]);
    pool.mount("");
    files::write(&pool.mnt.join("file"), 1, MIB);
    pool.unmount();
    pool.bring_back(&[0]);
    pool.take_away(&[1, 2]);
    let daemon = supervise(&mut pool);
    pool.bring_back(&[1, 2]);
    assert_fails(daemon, "disks have returned");
    pool.mount("");
    files::verify(&pool.mnt.join("file"), 1, MIB);
}

#[test]
fn the_daemon_keeps_no_file_of_its_callers() {
    let mut pool = Pool::new(3, "");
    shell(
        pool.folder.path(),
        &format!("flock job.lock {BINARY} mount tank.toml mnt"),
    );
    pool.find_daemon();
    shell(pool.folder.path(), "flock --nonblock job.lock true");
}

#[test]
fn status_fails_over_a_dead_mount_and_warns_of_hidden_files() {
    let mut pool = Pool::mounted(3, "");
    pool.kill();
    pool.refuses(3, "status POOL", "the daemon has died");
    pool.unmount();
    assert!(!pool.ok("status POOL").contains("died"));
    fs::write(pool.mnt.join("stray"), "").unwrap();
    assert!(pool.mount("").contains("was not empty"));
    assert!(pool.ok("status POOL").contains("was not empty"));
}

#[test]
fn unmount_clears_every_dead_mount_of_its_pool_and_none_of_a_namesake() {
    let is_dead = |point: &Path| rustix::fs::statvfs(point).is_err();
    let (unused, mut stopped, mut killed) =
        (Pool::new(3, ""), Pool::mounted(3, ""), Pool::mounted(3, ""));
    stopped.unmount();
    killed.kill();
    let elsewhere = killed.path("elsewhere");
    fs::create_dir(&elsewhere).unwrap();
    killed.ok("mount POOL elsewhere");
    killed.find_daemon();
    killed.kill();
    for namesake in [unused, stopped] {
        namesake.refuses(1, "unmount POOL", "not mounted");
    }
    assert!(is_dead(&killed.mnt) && is_dead(&elsewhere));
    killed.unmount();
    assert!(!is_dead(&killed.mnt) && !is_dead(&elsewhere));
}

#[test]
fn a_later_mount_that_gets_the_device_of_a_dead_one_is_not_taken_for_it() {
    let [mut first, mut second] = [(); 2].map(|()| Pool::new(3, ""));
    let device = |pool: &Pool| pool.mnt.metadata().unwrap().dev();
    // The kernel gives out the lowest free number, but other tests take some too.
    wait_until("a device is given out again", || {
        first.mount("");
        let earlier = device(&first);
        first.kill();
        shell(first.folder.path(), "fusermount3 -uz mnt || umount -l mnt");
        second.mount("");
        device(&second) == earlier || {
            second.unmount();
            false
        }
    });
    second.kill();
    first.ok("status POOL");
    first.ok("sync POOL");
    first.refuses(1, "unmount POOL", "not mounted");
    assert!(second.ok("unmount POOL").contains("had died"));
}

#[test]
fn a_dead_mount_is_cleared_by_name_once_the_index_is_lost() {
    let mut pool = Pool::new(3, "");
    // A name of its own, or it would clear the dead mounts of other tests.
    let file = format!("lost-{}.toml", std::process::id());
    fs::copy(pool.path("tank.toml"), pool.path(&file)).unwrap();
    pool.ok(&format!("mount {file} mnt"));
    pool.find_daemon();
    pool.kill();
    fs::remove_dir_all(pool.path("index")).unwrap();
    assert!(pool.ok(&format!("unmount {file}")).contains("had died"));
    rustix::fs::statvfs(&pool.mnt).unwrap();
}

#[test]
fn nested_paths_are_named_inner_first() {
    let pool = Pool::new(3, "");
    fs::create_dir(pool.path("d0/inner")).unwrap();
    let (top, disk) = (
        pool.path("").display().to_string(),
        pool.disk(0).display().to_string(),
    );
    pool.refuses(
        1,
        "mount POOL d0/inner",
        &format!("{disk}/inner is inside {disk};"),
    );
    pool.refuses(
        1,
        "mount POOL .",
        &format!("{disk} is inside {};", top.trim_end_matches('/')),
    );
    pool.refuses(
        1,
        "disk add POOL index/new",
        &format!("{top}index/new is inside {top}index;"),
    );
}

#[test]
#[ignore = "needs root"]
fn an_aborted_connection_is_a_failure_and_loses_nothing() {
    let mut pool = Pool::new(3, "");
    let daemon = supervise(&mut pool);
    shell(
        pool.folder.path(),
        "mkdir mnt/folder bound; echo kept >mnt/file; mount --bind mnt/folder bound; umount -if bound",
    );
    assert_fails(daemon, "cut the connection");
    pool.refuses(3, "status POOL", "the daemon has died");
    pool.mount("");
    assert_eq!(fs::read(pool.mnt.join("file")).unwrap(), b"kept\n");
}

#[test]
#[ignore = "needs root"]
fn the_daemon_follows_its_mount_and_leaves_a_stranger_alone() {
    let mut pool = Pool::mounted(3, "");
    shell(
        pool.folder.path(),
        "mkdir bound; mount --bind mnt bound; umount -i mnt; mount -t tmpfs other mnt; echo precious >mnt/file",
    );
    let place = pool.status()["mountpoint"].clone();
    pool.signal(Signal::TERM);
    assert_eq!(place, pool.path("bound").to_str().unwrap());
    assert_eq!(
        shell(pool.folder.path(), "cat mnt/file; ls bound"),
        "precious\n"
    );
}
