//! Conformance suites and kills, on a pool with no local disk.

use std::time::Duration;

use crate::harness::{scale, shell};
use crate::load::Load;
use crate::stores::seaweed::Seaweed;
use crate::stores::{self, UNCACHED, assert_sound};

const SETTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

#[test]
#[ignore = "needs root, SeaweedFS and pjdfstest"]
fn pjdfstest_fails_nothing() {
    let server = Seaweed::start();
    let mut pool = stores::mounted(server.endpoint.disks("tank", 6), "");
    let output = shell(
        pool.folder.path(),
        &format!(
            "mkdir mnt/pj; pjdfstest -c {SETTINGS}/pjdfstest.toml -s \"$PWD\" -p \"$PWD/mnt/pj\""
        ),
    );
    let summary = output.lines().last().unwrap();
    println!("{summary}");
    assert!(summary.contains(" 0 failed"), "{output}");
    stores::remount(&mut pool);
    assert_sound(&pool);
}

#[test]
#[ignore = "needs root, SeaweedFS and fsx"]
fn fsx_passes_with_and_without_the_cache() {
    let server = Seaweed::start();
    let mut pool = stores::blank().on(server.endpoint.disks("tank", 6), "");
    let operations = scale("REGENFS_FSX_OPERATIONS", 300);
    for (seed, options) in [(1, UNCACHED), (2, "")] {
        pool.mount(options);
        let line = format!("fsx -N {operations} -S {seed} -f {SETTINGS}/fsx.toml -P . mnt/{seed}");
        assert!(shell(pool.folder.path(), &line).contains("A-OK"));
        pool.unmount();
    }
    assert_sound(&pool);
}

/// Each mount also shows that the lease of a dead process on this host is no obstacle.
#[test]
#[ignore = "needs root and SeaweedFS"]
fn all_that_was_synced_survives_kills_at_random_moments() {
    let server = Seaweed::start();
    let mut pool = stores::mounted(server.endpoint.disks("tank", 6), "");
    let (root, mut load) = (pool.mnt.clone(), Load::default());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..scale("REGENFS_KILLS", 5) {
        let _ = load.during(&root, |progress| {
            progress.wait_for_syncs(1);
            std::thread::sleep(Duration::from_millis(random.u64(..600)));
            pool.kill();
        });
        pool.mount(UNCACHED);
        load.verify(&root);
        pool.ok("check POOL");
    }
    assert_sound(&pool);
}
