//! The commands and features of any pool, on stores.

use std::fs;

use crate::harness::{MIB, Pool, SEALED, files, wait_until};
use crate::load::write_and_sync;
use crate::stores::seaweed::Seaweed;
use crate::stores::{self, UNCACHED, assert_sound};

#[test]
#[ignore = "needs root and SeaweedFS"]
fn a_pool_moves_to_a_store_and_back_disk_by_disk() {
    let server = Seaweed::start();
    let (store, remote) = (server.endpoint, server.endpoint.disks("tank", 4));
    let mut pool = stores::mounted(["d0", "d1", "d2"].map(str::to_owned).into(), "");
    let tree = files::fill(&pool, 8 * MIB);
    assert!(!pool.status()["features"].to_string().contains("\"s3\""));
    for (at, disk) in remote[..3].iter().enumerate() {
        pool.ok(&format!("disk replace POOL d{at} {disk}"));
        fs::remove_dir_all(pool.disk(at)).unwrap();
    }
    assert!(pool.status()["features"].to_string().contains("\"s3\""));
    pool.ok(&format!("disk add POOL {}", remote[3]));
    pool.ok(&format!("disk remove POOL {}", remote[0]));
    assert_eq!(store.objects("tank/0/shards/"), []);
    pool.ok(&format!("disk offline POOL {}", remote[1]));
    pool.exits(3, "status POOL");
    pool.ok(&format!("disk online POOL {}", remote[1]));
    pool.wait_for_health("healthy");
    pool.unmount();

    let mut other = stores::import(&remote[1..], "other");
    other.mount(UNCACHED);
    files::assert_tree(&other.mnt, &tree);
    other.unmount();

    for (at, disk) in remote[1..].iter().enumerate() {
        pool.ok(&format!("disk replace POOL {disk} back{at}"));
    }
    drop(server);
    pool.mount("");
    files::assert_tree(&pool.mnt, &tree);
    assert_sound(&pool);
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn a_compressed_and_encrypted_pool_keeps_a_snapshot_and_changes_its_code() {
    let server = Seaweed::start();
    let mut pool = stores::blank().on(server.endpoint.disks("tank", 6), SEALED);
    pool.mount("");
    let (path, text) = (pool.mnt.join("telling-name"), files::text(1, 8 * MIB));
    write_and_sync(&path, &text).unwrap();
    pool.ok("snapshot create POOL before");
    write_and_sync(&path, b"telling contents").unwrap();
    assert!(server.endpoint.bytes("tank/") < text.len() as u64);
    for object in server.endpoint.objects("tank/0/") {
        let stored = server.endpoint.get(&object.key);
        assert!(!stored.windows(7).any(|it| it == b"telling"), "{object:?}");
    }
    pool.kill();

    fs::remove_dir_all(pool.path("index")).unwrap();
    pool.mount("");
    assert_eq!(fs::read(&path).unwrap(), b"telling contents");
    pool.ok("convert POOL --code rs:n=6,k=4");
    assert!(fs::read(pool.mnt.join(".snapshots/before/telling-name")).unwrap() == text);
    pool.unmount();
    pool.ok("snapshot rollback POOL before");
    pool.mount(UNCACHED);
    assert!(fs::read(&path).unwrap() == text);
    assert_sound(&pool);
}

const DISK_BYTES: u64 = 96 * MIB as u64;
const PIECE_BYTES: usize = 4 * MIB;

/// Writes files until one does not fit, and returns how many did.
fn fill(pool: &Pool) -> u64 {
    for seed in 0..3 * DISK_BYTES / PIECE_BYTES as u64 {
        let path = pool.mnt.join(seed.to_string());
        if let Err(error) = fs::write(&path, files::bytes(seed, PIECE_BYTES)) {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
            pool.ok("sync POOL");
            return seed;
        }
    }
    panic!("the pool took more than its disks hold");
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn a_full_pool_keeps_to_its_size_and_gets_space_back_even_after_a_kill() {
    let server = Seaweed::start();
    let disks = server.endpoint.disks("tank", 3).into_iter();
    let mut pool = stores::mounted(disks.map(|it| it.replace("10G", "96M")).collect(), "");
    let (free, mut counts) = (files::free_bytes(&pool.mnt), Vec::new());
    for is_killed in [false, true] {
        let count = fill(&pool);
        counts.push(count);
        for disk in 0..3 {
            assert!(server.endpoint.bytes(&format!("tank/{disk}/")) <= DISK_BYTES);
        }
        if is_killed {
            pool.kill();
            pool.mount(UNCACHED);
        }
        assert!(files::free_bytes(&pool.mnt) < free / 5);
        let last = pool.mnt.join((count - 1).to_string());
        assert!(fs::read(last).unwrap() == files::bytes(count - 1, PIECE_BYTES));
        files::below(&pool.mnt)
            .iter()
            .for_each(|path| fs::remove_file(path).unwrap());
        fs::File::open(&pool.mnt).unwrap().sync_all().unwrap();
        if is_killed {
            pool.kill();
            pool.mount(UNCACHED);
        }
        wait_until("the space is back", || {
            files::free_bytes(&pool.mnt) > free / 10 * 9
                && server.endpoint.bytes("tank/") < DISK_BYTES / 8
        });
    }
    println!("{counts:?} files of 4 MiB, where df promised {free} bytes");
    assert!(
        counts
            .iter()
            .all(|count| count * PIECE_BYTES as u64 > free / 10 * 8)
    );
    assert_sound(&pool);
}
