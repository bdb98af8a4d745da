//! The local cache of what was read from stores.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::harness::{MIB, Pool, files};
use crate::stores::proxy::{Proxy, shard_bytes};
use crate::stores::seaweed::Seaweed;
use crate::stores::{self, UNCACHED, assert_sound};

const FILE_BYTES: usize = 24 * MIB;

fn folder(pool: &Pool) -> PathBuf {
    let id = pool.status()["id"].as_str().unwrap().to_owned();
    pool.path("index").join(id).join("cache")
}

fn entries(cache: &Path) -> impl Iterator<Item = PathBuf> {
    files::below(cache).into_iter().filter(|it| it.is_file())
}

fn cached_bytes(cache: &Path) -> usize {
    let sizes = entries(cache).map(|path| path.metadata().map_or(0, |it| it.blocks() * 512));
    sizes.sum::<u64>() as usize
}

fn spoil(cache: &Path) {
    assert!(cached_bytes(cache) > 0);
    for (number, path) in entries(cache).enumerate() {
        let file = files::open(&path, 0);
        let length = file.metadata().unwrap().len();
        match number % 3 {
            0 => file.write_all_at(b"spoilt", length / 2).unwrap(),
            1 => file
                .write_all_at(&files::bytes(9, length as usize), 0)
                .unwrap(),
            _ => file.set_len(length / 2).unwrap(),
        }
    }
}

/// Reads the file past the kernel's cache, and returns the bytes of shards that this fetched.
fn read(pool: &Pool, proxy: &Proxy) -> usize {
    let path = pool.mnt.join("file");
    let file = fs::File::open(&path).unwrap();
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    proxy.take();
    files::verify(&path, 1, FILE_BYTES);
    shard_bytes(&proxy.take()) as usize
}

#[test]
#[ignore = "needs root and SeaweedFS"]
fn the_cache_saves_reads_keeps_its_size_and_is_safe_to_harm() {
    let server = Seaweed::start();
    let proxy = Proxy::before(server.endpoint);
    let mut pool = stores::mounted(proxy.endpoint.disks("tank", 6), "");
    let cache = folder(&pool);
    files::write(&pool.mnt.join("file"), 1, FILE_BYTES);
    stores::remount(&mut pool);
    assert!(read(&pool, &proxy) >= FILE_BYTES);
    assert_eq!(cached_bytes(&cache), 0);

    pool.remount();
    assert!(read(&pool, &proxy) >= FILE_BYTES);
    pool.remount();
    assert_eq!(read(&pool, &proxy), 0);
    pool.ok("scrub POOL");
    assert!(shard_bytes(&proxy.take()) as usize >= FILE_BYTES * 3 / 2);

    for harm in [spoil, |cache: &Path| fs::remove_dir_all(cache).unwrap()] {
        pool.unmount();
        harm(&cache);
        pool.mount("");
        assert!(read(&pool, &proxy) > 0);
        pool.remount();
        harm(&cache);
        assert!(read(&pool, &proxy) > 0);
        pool.remount();
        read(&pool, &proxy);
        for disk in pool.json(0, "status POOL")["disks"].as_array().unwrap() {
            assert_eq!(disk["checksum_errors"], 0, "{disk}");
        }
    }

    pool.unmount();
    pool.set("cache_size = \"8M\"");
    pool.mount("");
    assert!(read(&pool, &proxy) >= FILE_BYTES - 8 * MIB);
    pool.unmount();
    let bytes = cached_bytes(&cache);
    assert!((1..=8 * MIB).contains(&bytes), "{bytes}");
    pool.mount(UNCACHED);
    assert_sound(&pool);
}
