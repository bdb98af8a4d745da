//! Nothing is written that is too large to be read back.

use serde_bytes::ByteBuf;

use super::settled;
use crate::daemon::protocol::Request;
use crate::meta::keys::{self, Key};
use crate::pool::Quorum;

fn key() -> Key<ByteBuf> {
    keys::job(100)
}

#[test]
fn a_record_that_is_too_large_is_refused_alone() {
    let mut world = settled(0);
    let owners = world.service().owners.clone();
    let put = |bytes: usize| {
        let value = ByteBuf::from(vec![7; bytes]);
        owners.store.write(|txn| txn.put(key(), &value))
    };
    put(13 << 20).unwrap();
    let refusal = put(17 << 20).unwrap_err().to_string();
    assert!(refusal.contains("one record"), "{refusal}");
    owners.commits.commit().unwrap();
    drop(owners);
    world.halt(true);
    world.boot();
    let found = world.service().owners.store.read(|txn| txn.get(&key()));
    assert_eq!(found.unwrap().unwrap().len(), 13 << 20);
}

/// Release 0.1.0 had no such limit, and then took the part that it had written for lost.
#[test]
fn a_larger_record_that_is_stored_already_is_read_and_merged() {
    let mut world = settled(0);
    let (store, value) = (world.service().owners.store.clone(), vec![7; 17 << 20]);
    let stored = postcard::to_extend(serde_bytes::Bytes::new(&value), vec![1]).unwrap();
    let written = store.write(|txn| {
        txn.put(key(), &ByteBuf::new())?;
        txn.tamper(&key(), |it| it.clone_from(&stored));
        Ok(())
    });
    written.and_then(|()| store.commit(())).unwrap();
    drop(store);
    for _ in 0..2 {
        world.halt(true);
        world.lose_index();
        world.boot();
        let store = &world.service().owners.store;
        assert!(store.read(|txn| txn.get(&key())).unwrap().unwrap() == value);
        store.squeeze(u64::MAX).unwrap();
    }
}

#[test]
fn a_label_that_could_not_be_read_is_not_written() {
    let mut world = settled(0);
    let request = Request::AddDisk {
        path: world.fresh_path(),
        domain: Some("x".repeat(5 << 20)),
    };
    let refusal = world.ask(&request).unwrap_err().to_string();
    assert!(refusal.contains("give a shorter one"), "{refusal}");
    let store = world.service().owners.store.clone();
    let too_long = store.reconfigure(Quorum::Both, &|it| {
        it.members[0].domain = Some("x".repeat(5 << 20))
    });
    let implausible = store.reconfigure(Quorum::Both, &|it| it.tolerance = 0);
    assert!(too_long.is_err() && implausible.is_err());
    drop(store);
    world.halt(true);
    world.boot();
}

#[test]
fn a_pool_file_that_could_not_be_read_is_not_written() {
    let world = settled(0);
    let path = world.pool_file().path;
    let mut source = std::fs::read_to_string(&path).unwrap();
    source += &"#".repeat((1 << 20) - source.len());
    std::fs::write(&path, &source).unwrap();
    let request = Request::AddDisk {
        path: world.fresh_path(),
        domain: None,
    };
    let refusal = world.ask(&request).unwrap_err().to_string();
    assert!(refusal.contains("would be over 1 MiB"), "{refusal}");
    assert!(std::fs::read_to_string(&path).unwrap() == source);
}
