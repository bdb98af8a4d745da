//! Pools whose code has racks, with more domains than a stripe needs.

use std::collections::BTreeMap;

use crate::harness::{MIB, Pool, files};

const CODE: &str = "--code tamo-barg:racks=4,disks=3,r=2,data-racks=2,helpers=3";
const STRIPES: u64 = 10;

/// Each three disks are a domain.
fn filled(disks: usize) -> Pool {
    let pool = Pool::mounted(disks, CODE);
    for seed in 0..STRIPES {
        files::write(&pool.mnt.join(seed.to_string()), seed, MIB);
        pool.ok("sync POOL");
    }
    pool
}

fn assert_whole_with_each_rack_in_one_domain(mut pool: Pool, disks: &[usize]) {
    assert_eq!(pool.json(0, "scrub POOL --dry-run")["health"], "healthy");
    pool.unmount();
    let mut domains = BTreeMap::<_, Vec<usize>>::new();
    for &disk in disks {
        for shard in pool.shards(disk) {
            let number: usize = shard
                .extension()
                .unwrap()
                .to_str()
                .unwrap()
                .parse()
                .unwrap();
            let rack = (shard.file_stem().unwrap().to_owned(), number / 3);
            domains.entry(rack).or_default().push(disk / 3);
        }
    }
    assert!(
        domains.len() >= 4 && domains.values().all(|it| *it == [it[0]; 3]),
        "{domains:?}"
    );
    pool.mount("disk_wait=0s");
    (0..STRIPES).for_each(|seed| files::verify(&pool.mnt.join(seed.to_string()), seed, MIB));
}

#[test]
fn a_shard_with_no_place_in_its_domain_takes_its_rack_to_a_spare_one() {
    let others: Vec<usize> = (1..15).collect();
    let pool = filled(15);
    assert!(!pool.shards(0).is_empty());
    pool.ok("disk remove POOL d0");
    assert_whole_with_each_rack_in_one_domain(pool, &others);

    let mut pool = filled(15);
    pool.unmount();
    pool.take_away(&[0]);
    pool.mount("disk_wait=0s");
    pool.ok("rebuild POOL");
    assert_whole_with_each_rack_in_one_domain(pool, &others);
}

#[test]
fn rebalance_moves_whole_racks_to_new_domains() {
    let mut pool = filled(12);
    for disk in 12..18 {
        pool.disks.push(format!("d{disk}"));
        pool.ok(&format!("disk add POOL d{disk} --domain new{}", disk / 3));
    }
    pool.ok("rebalance POOL");
    assert!((12..18).all(|disk| pool.shards(disk).len() >= 3));
    assert_whole_with_each_rack_in_one_domain(pool, &Vec::from_iter(0..18));
}
