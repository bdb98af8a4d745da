//! What regenfs says about stores, and what it must keep to itself.

use std::fs;
use std::time::Duration;

use crate::harness::{MIB, Pool, files};
use crate::stores::proxy::{Proxy, Rules};
use crate::stores::seaweed::Seaweed;
use crate::stores::{self, BUCKET, KEY_ID, SECRET, UNCACHED};

const WRONG_SECRET: &str = "made-up-mistake";

fn create(disks: &[String]) -> String {
    format!("create POOL {} --index index", disks.join(" "))
}

fn changed(disks: &[String], from: &str, to: &str) -> Vec<String> {
    disks.iter().map(|disk| disk.replace(from, to)).collect()
}

fn with(disks: &[String], parameter: &str) -> Vec<String> {
    changed(disks, "?", &format!("?{parameter}&"))
}

/// The profile `tank` has this secret.
fn write_credentials(pool: &Pool, secret: &str) {
    let text = format!("[tank]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {secret}\n");
    fs::write(pool.path("credentials"), text).unwrap();
}

/// A signed URL is as good as a key for as long as it lasts.
#[track_caller]
fn assert_no_secret(place: &str, bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    for secret in [SECRET, WRONG_SECRET, "Signature="] {
        let line = text.lines().find(|line| line.contains(secret));
        assert_eq!(line, None, "in {place}");
    }
}

#[test]
#[ignore = "needs root, SeaweedFS and openssl"]
fn each_mistake_is_named() {
    let (server, secure_url, authority) = Seaweed::with_tls();
    let proxy = Proxy::before(server.endpoint);
    let (mut pool, disks) = (stores::blank(), proxy.endpoint.disks("tank", 3));
    write_credentials(&pool, WRONG_SECRET);
    let refuses = |code, disks: &[String], reason: &str| {
        let message = pool.exits(code, &create(disks));
        assert!(message.contains(reason), "no {reason:?} in: {message}");
        assert_no_secret("a message", message.as_bytes());
        assert!(!pool.path("tank.toml").exists());
    };

    let keys = format!("s3://{KEY_ID}:{SECRET}@");
    refuses(2, &changed(&disks, "s3://", &keys), "");
    refuses(2, &with(&disks, &format!("secret_key={SECRET}")), "");
    let keys = format!("http://{KEY_ID}:{SECRET}@");
    refuses(2, &changed(&disks, "http://", &keys), "");
    refuses(2, &with(&disks, "colour=red"), "parameter");
    refuses(2, &with(&disks, "egress=dear"), "egress");
    refuses(2, &changed(&disks, "size=10G&", ""), "size");
    assert!(proxy.take().is_empty());

    refuses(1, &with(&disks, "profile=absent"), "no keys");
    refuses(1, &with(&disks, "profile=tank"), "refuses the keys");
    refuses(1, &changed(&disks, BUCKET, "absent"), "has no bucket");
    proxy.set(Rules {
        clock_lead: Duration::from_secs(3600),
        refuses_the_time: true,
        ..Rules::default()
    });
    refuses(1, &disks, "clock");
    let secure = changed(&disks, &proxy.endpoint.to_string(), &secure_url);
    refuses(1, &secure, "certificate");
    assert_eq!(server.endpoint.objects("tank/"), []);

    write_credentials(&pool, SECRET);
    let trusting = format!("profile=tank&region=us-east-1&ca={}", authority.display());
    let warning = pool.ok(&create(&with(&secure, &trusting)));
    assert!(warning.contains("share one endpoint"), "{warning}");
    pool.mount(UNCACHED);
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    stores::remount(&mut pool);
    files::verify(&pool.mnt.join("file"), 1, 5 * MIB);
    let problems = pool.status()["problems"].to_string();
    assert!(problems.contains("share one endpoint"), "{problems}");
    pool.unmount();

    write_credentials(&pool, WRONG_SECRET);
    pool.refuses(1, "mount POOL mnt -o disk_wait=0s", "refuses the keys");
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn a_store_without_conditional_writes_holds_shards_but_does_not_fence() {
    let server = Seaweed::start();
    let careless = Proxy::before(server.endpoint);
    careless.set(Rules {
        ignores_conditions: true,
        ..Rules::default()
    });
    let mut pool = stores::blank();
    let none = careless.endpoint.disks("none", 3);
    pool.refuses(1, &create(&none), "no conditional writes");
    assert_eq!(server.endpoint.objects("none/"), []);

    let disks = [
        server.endpoint.disks("strict", 1),
        careless.endpoint.disks("careless", 2),
    ]
    .concat();
    let warning = pool.ok(&create(&disks));
    assert!(warning.contains("no conditional writes"), "{warning}");
    pool.mount(UNCACHED);
    for disk in pool.status()["disks"].as_array().unwrap() {
        let is_strict = disk["path"].as_str().unwrap().contains("strict");
        assert_eq!(disk["store"]["fences"], is_strict, "{disk}");
    }
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    pool.ok("sync POOL");
    assert!(server.endpoint.bytes("careless/0/shards/") > 0);

    let mut other = stores::import(&disks, "other");
    other.refuses(1, "mount POOL mnt", "in use by process");
    other.mount(&format!("{UNCACHED} --force"));
    crate::load::write_and_sync(&pool.mnt.join("late"), b"late").unwrap_err();
    files::verify(&other.mnt.join("file"), 1, 5 * MIB);
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn no_secret_is_shown_or_stored_even_when_tracing_failures() {
    let server = Seaweed::start();
    let proxy = Proxy::before(server.endpoint);
    let mut pool = stores::blank();
    pool.wrapper.push("REGENFS_LOG=trace".to_owned());
    write_credentials(&pool, SECRET);
    let mut disks = proxy.endpoint.disks("tank", 3);
    disks[0] += "&profile=tank";
    let mut said = pool.ok(&create(&disks)) + &pool.mount("");
    proxy.set(Rules {
        fails_one_in: Some(4),
        ..Rules::default()
    });
    files::write(&pool.mnt.join("file"), 1, 5 * MIB);
    said += &pool.ok("scrub POOL");
    for (refuses_the_time, lines) in [
        (
            false,
            [
                "status POOL",
                "status POOL --json",
                "status POOL --prometheus",
                "unmount POOL",
            ],
        ),
        (
            true,
            [
                "status POOL",
                "status POOL --json",
                "status POOL --prometheus",
                "check POOL",
            ],
        ),
    ] {
        proxy.set(Rules {
            refuses_the_time,
            ..Rules::default()
        });
        for line in lines {
            said += &crate::harness::printed(&pool.command(line).output().unwrap());
        }
    }
    assert_no_secret("what was printed", said.as_bytes());
    assert!(!pool.log().is_empty());
    let local = files::below(&pool.path("index")).into_iter();
    for path in local
        .chain([pool.path("tank.toml")])
        .filter(|it| it.is_file())
    {
        assert_no_secret(path.to_str().unwrap(), &fs::read(&path).unwrap());
    }
    for object in server.endpoint.objects("tank/") {
        assert_no_secret(&object.key, &server.endpoint.get(&object.key));
    }
}
