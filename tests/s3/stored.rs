//! The pool that the first release with stores wrote must open, whole, for ever.

use crate::harness::{files, shell};
use crate::stores::seaweed::Seaweed;
use crate::stores::{self, UNCACHED};

#[test]
#[ignore = "needs root and SeaweedFS"]
fn the_stored_pool_opens_with_and_without_lost_disks() {
    let (server, folder) = (Seaweed::start(), tempfile::tempdir().unwrap());
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/s3/clay.tar.gz");
    shell(folder.path(), &format!("tar -xpzf '{archive}'"));
    let expected = files::tree(&folder.path().join("expected"));
    for object in shell(folder.path(), "find d? -type f").lines() {
        server.endpoint.upload(object, &folder.path().join(object));
    }
    let disks: Vec<String> = (0..6)
        .map(|at| server.endpoint.disk(&format!("d{at}")))
        .collect();
    for (present, options) in [(2..6, "ro"), (0..4, "ro"), (0..6, "rw")] {
        let mut pool = stores::import(&disks[present], "here");
        pool.mount(&format!("{UNCACHED},{options}"));
        files::assert_tree(&pool.mnt, &expected);
        let status = pool.status();
        assert_eq!(status["features"], serde_json::json!(["reflinks", "s3"]));
        let store = &status["disks"][0]["store"];
        assert!(store["egress"] == 0.09 && store["fences"] == true && store["last_read"].is_i64());
        if options == "rw" {
            pool.ok("check POOL");
            assert_eq!(pool.json(0, "scrub POOL --dry-run")["shards_found_bad"], 0);
        }
        pool.unmount();
    }
}
