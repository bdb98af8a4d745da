//! A pool on Ceph.

use crate::harness::{MIB, files, scale, wait_until};
use crate::load::Load;
use crate::stores::ceph::Ceph;
use crate::stores::{self, UNCACHED, assert_sound};

#[test]
#[ignore = "needs root and Ceph"]
fn a_pool_on_ceph_outlives_an_osd_and_has_one_writer() {
    let mut ceph = Ceph::start();
    let pool = stores::mounted(ceph.endpoint.disks("tank", 6), "");
    for disk in pool.status()["disks"].as_array().unwrap() {
        assert_eq!(disk["store"]["fences"], true, "{disk}");
    }
    files::write(&pool.mnt.join("large"), 1, 12 * MIB);

    let mut load = Load::default();
    let outcome = load.during(&pool.mnt, |progress| {
        progress.wait_for_syncs(2);
        ceph.osds.pop();
        wait_until("Ceph misses the OSD", || ceph.osds_up() == 2);
        progress.wait_for_syncs(4);
    });
    outcome.unwrap();
    assert_eq!(pool.status()["health"], "healthy");

    let mut other = stores::import(&pool.disks, "other");
    other.refuses(1, "mount POOL mnt", "in use by process");
    other.mount(&format!("{UNCACHED} --force"));
    load.step(&pool.mnt).unwrap_err();
    files::verify(&other.mnt.join("large"), 1, 12 * MIB);
    load.verify(&other.mnt);
    load.step(&other.mnt).unwrap();
    assert_sound(&other);

    // Ceph often answers the loser of a conditional write with 500.
    crate::writers::race(ceph.endpoint, scale("REGENFS_CEPH_RACES", 1));
}
