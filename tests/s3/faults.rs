//! Stores that are slow, fail now and then, or are down.

use std::fs;
use std::time::Duration;

use crate::harness::{MIB, Pool, files, scale, wait_until};
use crate::load::Load;
use crate::stores::proxy::{FAULTS, Proxy, Rules, shard_bytes};
use crate::stores::seaweed::Seaweed;
use crate::stores::{self, UNCACHED, assert_sound};

fn states(pool: &Pool) -> Vec<String> {
    let status = pool.status();
    let state = |path: &String| {
        let prefix = path.split('?').next().unwrap();
        let mut disks = status["disks"].as_array().unwrap().iter();
        let disk = disks.find(|disk| {
            disk["path"]
                .as_str()
                .is_some_and(|it| it.starts_with(prefix))
        });
        let disk = disk.unwrap_or_else(|| panic!("no {prefix} in {status}"));
        disk["state"].as_str().unwrap().to_owned()
    };
    pool.disks.iter().map(state).collect()
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn delays_throttling_resets_and_lost_replies_lose_nothing() {
    let server = Seaweed::start();
    let proxy = Proxy::before(server.endpoint);
    proxy.set(Rules {
        delay: Duration::from_millis(30),
        fails_one_in: Some(20),
        ..Rules::default()
    });
    let mut pool = stores::mounted(proxy.endpoint.disks("tank", 6), "");
    let (tree, root, mut load) = (
        files::fill(&pool, 20 * MIB),
        pool.mnt.clone(),
        Load::default(),
    );
    stores::remount(&mut pool);
    files::assert_tree(&root, &tree);
    for _ in 0..scale("REGENFS_FAULTY_ROUNDS", 1) {
        (0..12).for_each(|_| load.step(&root).unwrap());
        assert_eq!(states(&pool), ["online"; 6]);
        pool.kill();
        pool.mount(UNCACHED);
        load.verify(&root);
    }
    assert_sound(&pool);
    pool.unmount();

    let requests = proxy.take();
    for fault in FAULTS {
        let count = requests.iter().filter(|it| it.fault == Some(fault)).count();
        println!("{fault:?}: {count} of {} requests", requests.len());
        assert!(count > 0);
    }
    let mut direct = stores::import(&server.endpoint.disks("tank", 6), "other");
    direct.mount(UNCACHED);
    load.verify(&direct.mnt);
    assert_sound(&direct);
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn a_pool_on_six_servers_survives_two_and_rebuilds_one_cheaply() {
    let mut servers: [Seaweed; 6] = Seaweed::several();
    let proxies = servers.each_ref().map(|it| Proxy::before(it.endpoint));
    let disk = |at: usize| proxies[at].endpoint.disk(&format!("disk{at}"));
    let mut pool = stores::mounted((0..6).map(disk).collect(), "");
    assert_eq!(pool.status()["problems"], serde_json::json!([]));
    let tree = files::fill(&pool, 64 * MIB);
    pool.unmount();

    proxies.iter().for_each(|proxy| drop(proxy.take()));
    let (old, new) = (disk(2), proxies[2].endpoint.disk("new"));
    let lost = servers[2].endpoint.objects("disk2/");
    lost.iter()
        .for_each(|it| servers[2].endpoint.delete(&it.key));
    pool.ok(&format!("disk replace POOL {old} {new}"));
    pool.disks[2] = new;
    let requests: Vec<_> = proxies.iter().flat_map(Proxy::take).collect();
    let fetched: u64 = requests.iter().map(|it| it.bytes_fetched).sum();
    let rebuilt = servers[2].endpoint.bytes("new/shards/");
    let ratio = fetched as f64 / rebuilt as f64;
    println!(
        "{ratio:.3} bytes fetched for each of {rebuilt} rebuilt, {:.3} of shards, in {} requests",
        shard_bytes(&requests) as f64 / rebuilt as f64,
        requests.len()
    );
    assert!(rebuilt >= 16 * MIB as u64 && ratio <= 2.6);

    servers[0].kill();
    servers[4].kill();
    fs::remove_dir_all(pool.path("index")).unwrap();
    pool.mount(UNCACHED);
    files::assert_tree(&pool.mnt, &tree);
    let expected = ["missing", "online", "online", "online", "missing", "online"];
    assert_eq!(states(&pool), expected);
    servers[0].resume();
    servers[4].resume();
    pool.wait_for_health("healthy");
    assert_sound(&pool);
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn a_store_that_goes_down_is_missing_and_rejoins_by_itself() {
    let [steady, mut shaky] = Seaweed::several();
    let disks = [
        steady.endpoint.disks("tank", 5),
        vec![shaky.endpoint.disk("shaky")],
    ];
    let mut pool = stores::blank().on(disks.concat(), "");
    pool.mount(&format!("{UNCACHED},disk_timeout=5s"));
    let mut load = Load::default();
    let outcome = load.during(&pool.mnt, |progress| {
        progress.wait_for_syncs(2);
        shaky.kill();
        wait_until("the disk is missing", || states(&pool)[5] == "missing");
        progress.wait_for_syncs(4);
    });
    outcome.unwrap();
    pool.exits(3, "status POOL");
    shaky.resume();
    pool.wait_for_health("healthy");
    assert_eq!(states(&pool), ["online"; 6]);
    stores::remount(&mut pool);
    load.verify(&pool.mnt);
    assert_sound(&pool);
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn changes_outlast_an_outage_of_the_only_server_and_keep_the_pool_mounted() {
    let mut server = Seaweed::start();
    let mut pool = stores::mounted(server.endpoint.disks("tank", 3), "");
    pool.wait_for_health("healthy");
    server.kill();
    std::fs::write(pool.mnt.join("late"), "kept").unwrap();
    pool.refuses(1, "unmount POOL", "stays mounted");
    assert!(!pool.exits(3, "status POOL").contains("--force"));
    server.resume();
    pool.wait_for_health("healthy");
    stores::remount(&mut pool);
    assert_eq!(std::fs::read(pool.mnt.join("late")).unwrap(), b"kept");

    server.endpoint.delete("tank/1/label");
    pool.ok("disk replace POOL s3://bucket/tank/1 s3://bucket/tank/1");
    let alias = pool.disks[1].replace("127.0.0.1", "localhost");
    pool.refuses(1, &format!("disk add POOL {alias}"), "by another address");
    stores::assert_sound(&pool);
}
