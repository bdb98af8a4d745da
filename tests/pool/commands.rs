//! What the commands accept, refuse and print.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{MIB, Pool, files, wait_until};

#[test]
fn the_demo_heals_with_fewer_reads_than_reed_solomon_and_cleans_up() {
    let pool = Pool::blank();
    let text = pool.ok("demo scratch");
    let ratio = |code: &str| -> f64 {
        let line = text
            .lines()
            .rfind(|line| line.trim_start().starts_with(code))
            .unwrap();
        line.split_whitespace().last().unwrap().parse().unwrap()
    };
    assert!(ratio("clay") < 2.6 && ratio("rs") > 3.9, "{text}");
    assert!(files::below(&pool.path("scratch")).is_empty());
}

#[test]
fn an_interrupted_demo_cleans_up() {
    let pool = Pool::blank();
    let mut demo = pool
        .command("demo scratch")
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let is_mounted = || {
        fs::read_to_string("/proc/self/mounts")
            .unwrap()
            .contains(pool.path("scratch").to_str().unwrap())
    };
    wait_until("the demo has mounted", is_mounted);
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert_eq!(demo.wait().unwrap().code(), Some(1));
    assert!(!is_mounted() && files::below(&pool.path("scratch")).is_empty());
}

#[test]
fn create_refuses_bad_directories_and_changes_nothing() {
    let pool = Pool::new(2, "");
    for name in ["a", "b", "a/inner", "used"] {
        fs::create_dir(pool.path(name)).unwrap();
    }
    fs::write(pool.path("used/photo.jpg"), "precious").unwrap();
    std::os::unix::fs::symlink("b", pool.path("alias")).unwrap();
    let before = files::below(pool.folder.path());
    for (disks, code, reason) in [
        ("b used", 1, "photo.jpg"),
        ("b d0", 1, "holds a disk of pool"),
        ("b b/", 1, "same directory"),
        ("b alias", 1, "same directory"),
        ("a a/inner", 1, "is inside"),
        ("b no/such", 1, "is the drive mounted"),
        ("b", 2, "parity"),
        ("b c --code rs:n=6,k=4", 2, "disks"),
        ("b c --code caly:n=6,k=4", 2, "clay"),
    ] {
        pool.refuses(
            code,
            &format!("create new.toml {disks} --index index"),
            reason,
        );
    }
    pool.refuses(1, "create POOL b c --index index", "already exists");
    pool.refuses(2, "create ./a b c --index index", "a name first");
    pool.refuses(1, "create new.toml b c --index b/index", "inside the disk");
    assert_eq!(files::below(pool.folder.path()), before);
}

#[test]
fn create_picks_a_code_for_the_number_of_disks() {
    for (disks, arguments, code) in [
        (2, "", "rs:n=2,k=1"),
        (3, "", "rs:n=3,k=2"),
        (6, "", "clay:n=6,k=4"),
        (10, "", "clay:n=8,k=6"),
        (10, "--parity 3", "clay:n=9,k=6"),
        (13, "--parity 4", "clay:n=12,k=8"),
    ] {
        assert_eq!(
            Pool::new(disks, arguments).json(0, "status POOL")["code"],
            code
        );
    }
}

#[test]
fn status_has_its_fields_and_names_the_next_command() {
    let mut pool = Pool::mounted(6, "");
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    let status = pool.json(0, "status POOL");
    assert_eq!(
        (&status["health"], &status["mounted"]),
        (&"healthy".into(), &true.into())
    );
    assert_eq!(
        (&status["tolerance"], &status["tolerance_left"]),
        (&2.into(), &2.into())
    );
    assert_eq!(status["used_bytes"], 5 * MIB);
    for field in [
        "id",
        "path",
        "domain",
        "state",
        "read_errors",
        "write_errors",
        "checksum_errors",
    ] {
        assert!(!status["disks"][0][field].is_null(), "{field}");
    }
    pool.unmount();
    pool.take_away(&[4]);
    let status = pool.json(3, "status POOL");
    assert_eq!(
        (&status["disks"][4]["state"], &status["tolerance_left"]),
        (&"missing".into(), &1.into())
    );
    let text = pool.exits(3, "status POOL");
    let advice = text
        .lines()
        .last()
        .unwrap()
        .trim()
        .strip_prefix("regenfs ")
        .unwrap();
    pool.ok(&advice.replace("NEW_DIR", "fresh"));
    pool.ok("status POOL");
}

#[test]
fn a_mount_point_stands_for_its_pool() {
    let pool = Pool::mounted(3, "");
    assert_eq!(pool.json(0, "status ./mnt")["name"], "tank");
    pool.ok("unmount mnt/");
    assert_eq!(pool.status()["mounted"], false);
}

#[test]
fn a_second_daemon_is_refused_with_the_name_of_the_first() {
    let pool = Pool::mounted(3, "");
    let holder = format!("process {}", pool.pid.unwrap());
    fs::create_dir(pool.path("other")).unwrap();
    pool.refuses(1, "mount POOL other", &holder);
    pool.refuses(1, "import twin.toml d0 d1 d2 --index elsewhere", &holder);
}

#[test]
fn a_busy_mount_stays_and_a_signal_commits_it() {
    let mut pool = Pool::mounted(3, "");
    fs::write(pool.mnt.join("unsynced"), files::bytes(1, MIB)).unwrap();
    let open = fs::File::open(pool.mnt.join("unsynced")).unwrap();
    pool.refuses(1, "unmount POOL", "busy");
    pool.signal(Signal::TERM);
    drop(open);
    pool.mount("");
    assert!(fs::read(pool.mnt.join("unsynced")).unwrap() == files::bytes(1, MIB));
}

#[test]
fn mistakes_in_options_and_the_pool_file_name_the_cause() {
    let pool = Pool::new(2, "");
    pool.refuses(2, "mount POOL mnt -o noatme", "noatime");
    pool.refuses(2, "mount POOL mnt -o scan_interval=often", "30d");
    pool.refuses(1, "mount POOL nowhere", "mkdir");
    pool.refuses(1, "mount POOL d0", "same directory");
    pool.refuses(1, "mount POOL d0/checkpoint", "inside");
    pool.refuses(1, "status other.toml", "regenfs import");
    pool.refuses(1, "unmount POOL", "not mounted");
    pool.refuses(1, "status ./mnt", "no pool is mounted on");
    pool.refuses(2, "plan --disks 6 --disk-size 12", "12TB");
    let source = fs::read_to_string(pool.path("tank.toml")).unwrap();
    fs::write(
        pool.path("tank.toml"),
        format!("scrub_intervall = \"1d\"\n{source}"),
    )
    .unwrap();
    pool.refuses(
        1,
        "status POOL",
        "line 1: unknown key \"scrub_intervall\"; did you mean scrub_interval",
    );
}

#[test]
fn a_pool_file_may_be_saved_by_any_editor_and_keeps_its_comments() {
    let pool = Pool::new(2, "");
    let source = fs::read_to_string(pool.path("tank.toml")).unwrap();
    let relative = source.replace(
        &format!("{}/d1", pool.mnt.parent().unwrap().display()),
        "./d1/",
    );
    let typed =
        format!("\u{feff}# mine\nscan_interval = \"30 days\"\njob_rate = \"100M\"\n{relative}")
            .replace('\n', "\r\n");
    let wide: Vec<u8> = typed.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [typed.into_bytes(), wide] {
        fs::write(pool.path("tank.toml"), bytes).unwrap();
        pool.ok("status POOL");
    }
    pool.ok("disk add POOL d2");
    assert!(
        fs::read_to_string(pool.path("tank.toml"))
            .unwrap()
            .starts_with("# mine")
    );
    assert_eq!(pool.json(0, "status POOL")["disks"][2]["state"], "online");
}

#[test]
fn backing_files_and_the_index_are_closed_to_other_users() {
    let pool = Pool::mounted(3, "");
    files::write(&pool.mnt.join("secret"), 1, MIB);
    let state = fs::read_dir(pool.path("index"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    for path in files::below(&pool.disk(0)).into_iter().chain(state) {
        assert_eq!(
            path.metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{path:?}"
        );
    }
}

#[test]
fn a_read_only_mount_changes_nothing_on_the_disks() {
    let mut pool = Pool::mounted(3, "");
    let expected = files::fill(&pool, MIB);
    pool.kill();
    let disks = |pool: &Pool| {
        let mut trees = [0, 1, 2].map(|disk| files::tree(&pool.disk(disk)));
        trees
            .iter_mut()
            .for_each(|tree| tree.retain(|path, _| !path.ends_with("lock")));
        trees
    };
    let before = disks(&pool);
    pool.mount("ro");
    files::assert_tree(&pool.mnt, &expected);
    pool.assert_read_only();
    pool.refuses(1, "compact POOL", "`ro`");
    pool.unmount();
    assert_eq!(disks(&pool), before);
}
