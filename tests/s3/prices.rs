//! Requests and bytes are counted, and not spent where that can be avoided.

use std::fs;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::{MIB, Pool, files, scale, wait_until};
use crate::load::write_and_sync;
use crate::stores::endpoint::Endpoint;
use crate::stores::proxy::{Proxy, Request, shard_bytes};
use crate::stores::seaweed::Seaweed;
use crate::stores::{self, UNCACHED};

const PRICE: f64 = 0.09;
const FILE_BYTES: usize = 16 * MIB;

/// Six disks, of which the first are directories and the rest have a price.
fn mixed(endpoint: Endpoint, directories: usize) -> Pool {
    let disk = |at| match at < directories {
        true => format!("d{at}"),
        false => format!("{}&egress={PRICE}", endpoint.disk(&format!("tank/{at}"))),
    };
    let pool = stores::mounted((0..6).map(disk).collect(), "");
    files::write(&pool.mnt.join("file"), 1, FILE_BYTES);
    pool.ok("sync POOL");
    pool
}

/// This field of `store`, for each disk that has one.
fn of_stores(pool: &Pool, field: &str) -> Vec<Value> {
    let status = pool.status();
    let stores = status["disks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| &it["store"]);
    stores
        .filter(|it| it.is_object())
        .map(|it| it[field].clone())
        .collect()
}

/// Returns the requests so far, once a second has passed without any.
fn settle(pool: &Pool, proxy: &Proxy) -> Vec<Request> {
    pool.wait_for_health("healthy");
    let mut requests = proxy.take();
    wait_until("the pool is quiet", || {
        let before = requests.len();
        std::thread::sleep(Duration::from_secs(1));
        requests.extend(proxy.take());
        requests.len() == before
    });
    requests
}

#[track_caller]
fn assert_no_shard_read(requests: &[Request]) {
    assert_eq!(shard_bytes(requests), 0, "{requests:?}");
}

#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!(
        (found - expected).abs() <= 0.02 * expected,
        "{found} is not {expected}"
    );
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn status_counts_what_the_proxy_counts_and_an_idle_pool_is_quiet() {
    let server = Seaweed::start();
    let proxy = Proxy::before(server.endpoint);
    let mut pool = mixed(proxy.endpoint, 0);
    pool.unmount();
    proxy.take();
    pool.mount(UNCACHED);
    files::verify(&pool.mnt.join("file"), 1, FILE_BYTES);
    files::write(&pool.mnt.join("more"), 2, FILE_BYTES);
    pool.ok("sync POOL");
    let requests = settle(&pool, &proxy);

    let started = Instant::now();
    assert!(pool.status()["features"].to_string().contains("\"s3\""));
    assert_eq!(of_stores(&pool, "egress"), [PRICE; 6]);
    let total = |field| {
        of_stores(&pool, field)
            .iter()
            .map(|it| it.as_f64().unwrap())
            .sum()
    };
    let sum = |bytes: fn(&Request) -> u64| requests.iter().map(bytes).sum::<u64>() as f64;
    assert_near(total("cost"), sum(|it| it.bytes_fetched) / 1e9 * PRICE);
    let metrics = pool.ok("status POOL --prometheus");
    for (field, metric, counted) in [
        ("requests", "requests", requests.len() as f64),
        ("bytes_fetched", "fetched_bytes", sum(|it| it.bytes_fetched)),
        ("bytes_sent", "sent_bytes", sum(|it| it.bytes_sent)),
    ] {
        let name = format!("regenfs_disk_{metric}_total{{");
        let lines = metrics.lines().filter(|line| line.starts_with(&name));
        let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        assert_near(total(field), counted);
        assert_near(values.sum(), counted);
    }

    while started.elapsed().as_secs() < scale("REGENFS_IDLE_SECONDS", 8) as u64 {
        pool.ok("status POOL");
        std::thread::sleep(Duration::from_millis(500));
    }
    let (requests, minutes) = (proxy.take(), started.elapsed().as_secs() / 60);
    assert!(requests.len() as u64 <= 1 + minutes, "{requests:#?}");
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn only_a_full_scrub_reads_priced_disks_while_free_ones_suffice() {
    let server = Seaweed::start();
    let proxy = Proxy::before(server.endpoint);
    let mut pool = mixed(proxy.endpoint, 4);
    let shards = || ["4", "5"].map(|disk| server.endpoint.objects(&format!("tank/{disk}/shards/")));
    let priced_bytes = shards().iter().flatten().map(|it| it.bytes).sum::<u64>() as f64;
    assert!(priced_bytes >= FILE_BYTES as f64 / 2.0);
    stores::remount(&mut pool);
    proxy.take();
    files::verify(&pool.mnt.join("file"), 1, FILE_BYTES);
    assert_no_shard_read(&settle(&pool, &proxy));

    let last_scrub = pool.status()["last_scrub"].clone();
    let estimate = pool.json(0, "scrub POOL --cost");
    let figure = |name: &str| estimate[name].as_f64().unwrap();
    assert_near(figure("bytes_read"), 3.0 * priced_bytes);
    assert_near(figure("priced_bytes"), priced_bytes);
    assert_near(figure("cost"), priced_bytes / 1e9 * PRICE);
    assert_eq!(pool.status()["last_scrub"], last_scrub);
    assert_no_shard_read(&proxy.take());

    pool.ok("scrub POOL --skip-priced");
    assert_no_shard_read(&proxy.take());
    assert!(pool.status()["last_scrub"].is_u64());
    assert_eq!(of_stores(&pool, "last_read"), [Value::Null, Value::Null]);
    pool.ok("scrub POOL");
    assert_near(shard_bytes(&proxy.take()) as f64, priced_bytes);
    let last_read = of_stores(&pool, "last_read");
    assert!(last_read.iter().all(Value::is_u64), "{last_read:?}");

    // Four directories are enough to restore a priced shard, though not by the fewest bytes.
    let before = shards();
    server.endpoint.delete(&before[0][0].key);
    assert_eq!(
        pool.json(0, "scrub POOL --skip-priced")["shards_repaired"],
        1
    );
    assert_no_shard_read(&proxy.take());

    pool.unmount();
    pool.mount(&format!("{UNCACHED},scrub_interval=2s"));
    let next_scrub = || {
        let last = pool.status()["last_scrub"].as_u64();
        wait_until("a timed scrub is done", || {
            pool.status()["last_scrub"].as_u64() > last
        });
    };
    next_scrub();
    server.endpoint.delete(&before[1][0].key);
    next_scrub();
    wait_until("the shard is back", || shards()[1].len() == before[1].len());
    assert_no_shard_read(&proxy.take());
    assert_eq!(of_stores(&pool, "last_read"), last_read);
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn a_rebuild_costs_what_it_said_and_three_directories_take_the_journal() {
    let server = Seaweed::start();
    let proxy = Proxy::before(server.endpoint);
    let mut pool = mixed(proxy.endpoint, 3);
    files::write(&pool.mnt.join("small"), 2, 100);
    assert_eq!(pool.holders("journal"), [0, 1, 2]);
    let objects = server.endpoint.objects("tank/");
    assert!(
        !objects.iter().any(|it| it.key.contains("/journal/")),
        "{objects:#?}"
    );

    pool.unmount();
    let lost = pool.shards(0);
    lost.iter()
        .for_each(|shard| fs::remove_file(shard).unwrap());
    proxy.take();
    let output = pool.command("rebuild POOL --cost --json").output().unwrap();
    let estimate: Value = serde_json::from_slice(&output.stdout).unwrap();
    let figure = |name: &str| estimate[name].as_f64().unwrap();
    for request in proxy.take() {
        let is_read = ["GET", "HEAD"].contains(&request.method.as_str());
        assert!(is_read || request.path.ends_with("/lock"), "{request:?}");
        assert_no_shard_read(&[request]);
    }
    assert!(
        pool.shards(0).is_empty() && figure("priced_bytes") > 0.0,
        "{estimate}"
    );

    let rebuild = pool.json(0, "rebuild POOL");
    assert_eq!(pool.shards(0), lost);
    assert_near(
        figure("bytes_read"),
        rebuild["bytes_read"].as_f64().unwrap(),
    );
    assert_near(figure("priced_bytes"), shard_bytes(&proxy.take()) as f64);
    assert_near(figure("cost"), figure("priced_bytes") / 1e9 * PRICE);
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn with_a_majority_of_directories_a_small_fsync_makes_no_request() {
    let server = Seaweed::start();
    let proxy = Proxy::before(server.endpoint);
    let pool = mixed(proxy.endpoint, 4);
    settle(&pool, &proxy);
    let is_free = |number: &usize| {
        write_and_sync(&pool.mnt.join(number.to_string()), b"small").unwrap();
        proxy.take().is_empty()
    };
    // The daemon's timers may make requests of their own meanwhile.
    let count = (0..20).filter(is_free).count();
    assert!(count >= 16, "only {count} of 20 made none");
}
