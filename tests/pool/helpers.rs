//! Helpers, run on this machine. `tests/hosts.sh` puts a network between.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use crate::harness::{BINARY, MIB, Pool, files, flip_byte, printed, wait_until};

/// A pool with a large file, and a helper for each disk. `filter` gets the output of disk 1's.
fn helped(filter: &str) -> Pool {
    let mut pool = Pool::mounted(6, "--code msr:n=6,k=4");
    (0..3).for_each(|seed| files::write(&pool.mnt.join(seed.to_string()), seed, 8 * MIB));
    pool.unmount();
    let mut source = format!(
        "disk_timeout = \"5s\"\n{}",
        fs::read_to_string(pool.path("tank.toml")).unwrap()
    );
    for disk in 0..6 {
        let script = format!(
            "{BINARY} helper {} {}",
            pool.disk(disk).display(),
            if disk == 1 { filter } else { "" }
        );
        source += &format!("[[helper]]\ncommand = {}\n", json!(["bash", "-c", script]));
    }
    fs::write(pool.path("tank.toml"), source).unwrap();
    pool
}

fn verify_without_helpers(mut pool: Pool) {
    let source = fs::read_to_string(pool.path("tank.toml")).unwrap();
    fs::write(
        pool.path("tank.toml"),
        source.split("[[helper]]").next().unwrap(),
    )
    .unwrap();
    pool.ok("scrub POOL --dry-run");
    pool.take_away(&[2, 3]);
    pool.mount("");
    (0..3).for_each(|seed| files::verify(&pool.mnt.join(seed.to_string()), seed, 8 * MIB));
}

#[test]
fn a_rebuild_through_helpers_sends_less_than_it_reads() {
    let pool = helped("");
    let report = pool.replace(&[0], "");
    let per_byte =
        |field: &str| report[field].as_f64().unwrap() / report["bytes_rebuilt"].as_f64().unwrap();
    assert!(
        per_byte("bytes_sent") == 2.5 && per_byte("bytes_read") >= 5.0,
        "{report}"
    );
    verify_without_helpers(pool);
}

#[test]
fn only_what_comes_from_other_hosts_counts_as_sent_and_that_is_kept_low() {
    let racks = "tamo-barg:racks=3,disks=3,r=2,data-racks=2";
    // Hosts have three disks each, and the first is the daemon's.
    for (code, lost, sent) in [
        ("rs:n=9,k=6", 4, 1.0),
        ("rs:n=9,k=3", 4, 0.0),
        (racks, 0, 0.0),
        (racks, 4, 1.0),
    ] {
        let mut pool = Pool::mounted(9, &format!("--code {code}"));
        files::write(&pool.mnt.join("file"), 1, 6 * MIB);
        pool.unmount();
        let mut source = fs::read_to_string(pool.path("tank.toml")).unwrap();
        for host in [[3, 4, 5], [6, 7, 8]] {
            let [a, b, c] = host.map(|disk| pool.disk(disk));
            source += &format!(
                "[[helper]]\ncommand = {}\n",
                json!([BINARY, "helper", a, b, c])
            );
        }
        fs::write(pool.path("tank.toml"), source).unwrap();
        let report = pool.replace(&[lost], "");
        let bytes = |field: &str| report[field].as_f64().unwrap();
        assert_eq!(
            bytes("bytes_sent") / bytes("bytes_rebuilt"),
            sent,
            "{code}: {lost}"
        );
    }
}

#[test]
fn a_scrub_through_helpers_still_finds_rot() {
    let pool = helped("");
    flip_byte(&pool.shards(1)[0], 70_000);
    assert_eq!(pool.json(0, "scrub POOL")["shards_repaired"], 1);
    verify_without_helpers(pool);
}

#[test]
fn a_helper_that_fails_in_any_way_costs_no_data_and_is_mentioned_once() {
    let pass = "dd bs=100k count=5 status=none";
    for (filter, problem) in [
        (format!("| {{ {pass}; kill -KILL -- -$$; }}"), "has ended"),
        (format!("| {{ {pass}; sleep 600; }}"), "does not answer"),
        (
            format!(
                "| {{ {pass}; dd bs=1 count=8 of=/dev/null status=none; printf 12345678; cat; }}"
            ),
            "was wrong",
        ),
        (
            "| { printf 'regenfs helper 9'; cat >/dev/null; }".to_owned(),
            "one version",
        ),
    ] {
        let pool = helped(&filter);
        pool.destroy(&[0]);
        let said = pool.ok("disk replace POOL d0 d0");
        let about_it: Vec<&str> = said
            .lines()
            .filter(|line| line.contains("without the helper") && line.contains("/d1 "))
            .collect();
        assert!(
            about_it.len() == 1 && about_it[0].contains(problem),
            "{filter}: {said}"
        );
        verify_without_helpers(pool);
    }
}

#[test]
fn status_shows_helpers_and_one_that_is_down_is_started_again() {
    let mut pool = helped("");
    let late = format!(
        "[[helper]]\ncommand = {}\n",
        json!([pool.path("late"), "helper", pool.disk(0)])
    );
    fs::File::options()
        .append(true)
        .open(pool.path("tank.toml"))
        .unwrap()
        .write_all(late.as_bytes())
        .unwrap();
    pool.mount("");
    assert_eq!(pool.status()["helpers"][6]["state"], "down");
    assert!(pool.ok("status POOL").contains("cannot be started"));
    std::os::unix::fs::symlink(BINARY, pool.path("late")).unwrap();
    wait_until("it runs", || {
        pool.status()["helpers"][6]["state"] == "running"
    });
    let status = pool.status();
    assert_eq!(
        status["helpers"][6]["disks"],
        json!([status["disks"][0]["id"]])
    );
}

#[test]
fn a_helper_refuses_what_is_not_a_task_at_once_and_changes_nothing() {
    let pool = Pool::new(2, "");
    let before = files::tree(&pool.disk(0));
    for (input, problem) in [
        (&b"GET / HTTP/1.1\r\n\r\n"[..], "the other side says"),
        (b"regenfs helper 1\xff\xff\xff\xff\0\0\0\0", "too large"),
        (b"regenfs helper 1\x02\0\0\0\0\0\0\0\x01\x63", "malformed"),
    ] {
        let mut helper = pool
            .command("helper d0")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // Held open, so that it is not the end of the input that stops it.
        let mut pipe = helper.stdin.take().unwrap();
        pipe.write_all(input).unwrap();
        let output = helper.wait_with_output().unwrap();
        assert!(
            output.status.code() == Some(1) && printed(&output).contains(problem),
            "{}",
            printed(&output)
        );
    }
    assert_eq!(files::tree(&pool.disk(0)), before);
}
