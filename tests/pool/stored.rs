//! Pools that released formats wrote must open, whole, for ever. `tests/stored/make.sh` made them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::harness::{MIB, Pool, files, shell};

/// `name` is the format or feature, and the code's family.
fn archive(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/stored/{name}.tar.gz"))
}

fn unpack(archive: &Path) -> Pool {
    let mut pool = Pool::blank();
    shell(
        pool.folder.path(),
        &format!("tar -xpzf '{}'", archive.display()),
    );
    let names = (0..).map(|disk| format!("d{disk}"));
    pool.disks = names.take_while(|name| pool.path(name).exists()).collect();
    pool
}

fn import(pool: &Pool) {
    pool.ok(&format!(
        "import POOL {} --index index",
        pool.disks.join(" ")
    ));
    if pool.path("key").exists() {
        pool.set("key_file = \"key\"");
    }
}

fn assert_whole(pool: &Pool) {
    files::assert_tree(&pool.mnt, &files::tree(&pool.path("expected")));
    if pool.path("snapshots").exists() {
        files::assert_tree(
            &pool.mnt.join(".snapshots"),
            &files::tree(&pool.path("snapshots")),
        );
    }
    let seen = pool.mnt.join("empty").metadata().unwrap();
    assert_eq!(
        (seen.uid(), seen.gid(), seen.mtime(), seen.mtime_nsec()),
        (1234, 5678, 1_700_000_000, 123_456_789)
    );
    let attribute = |path: &str, name: &str| {
        let mut value = [0; 64];
        let length = rustix::fs::getxattr(pool.mnt.join(path), name, &mut value).unwrap();
        value[..length].to_vec()
    };
    assert_eq!(attribute("large", "user.colour"), b"blue");
    // The list's second entry lets user 1234 read.
    assert_eq!(
        attribute("folder/small1", "system.posix_acl_access")[12..20],
        [2, 0, 4, 0, 0xd2, 4, 0, 0]
    );
}

fn opens_with_all_its_disks_and_takes_writes(name: &str) -> usize {
    let (mut pool, (folder, family)) = (unpack(&archive(name)), name.split_once('/').unwrap());
    let journal = &pool.files_on(pool.holders("journal")[0], "journal")[0];
    assert!(
        journal.metadata().unwrap().len() > 1000,
        "the journal should hold commits"
    );
    import(&pool);
    assert_eq!(
        pool.json(0, "check POOL")["problems"],
        serde_json::json!([])
    );
    let stripes = pool.json(0, "inspect POOL /late")["stripes"].clone();
    assert!(stripes[0]["code"].as_str().unwrap().starts_with(family));
    let status = pool.status();
    let last_job = status["jobs"].as_array().unwrap().last().unwrap();
    assert!(last_job["job"] == "scrub" && last_job["paused"] == true);
    pool.mount("");
    assert_whole(&pool);
    files::write(&pool.mnt.join("open/new"), 1, MIB);
    pool.remount();
    files::verify(&pool.mnt.join("open/new"), 1, MIB);
    assert_eq!(pool.json(0, "scrub POOL --dry-run")["shards_found_bad"], 0);
    let features = match folder {
        "format-1" => vec![],
        "snapshots" => vec!["reflinks", folder],
        "holds" => vec![folder, "reflinks", "snapshots"],
        "compression" => vec![folder, "reflinks"],
        "encryption" => vec!["compression", folder, "reflinks", "snapshots"],
        _ => vec![folder],
    };
    assert_eq!(pool.status()["features"], serde_json::json!(features));
    status["tolerance"].as_u64().unwrap() as usize
}

/// Each disk is among the lost ones once. A rebuilt shard must match the hash that was recorded.
fn opens(name: &str) {
    let (archive, tolerance) = (
        archive(name),
        opens_with_all_its_disks_and_takes_writes(name),
    );
    let disks = unpack(&archive).disks.len();
    for first in (0..disks).step_by(tolerance) {
        let lost: Vec<usize> = (first..first + tolerance)
            .map(|disk| disk % disks)
            .collect();
        let mut pool = unpack(&archive);
        pool.destroy(&lost);
        import(&pool);
        pool.mount("");
        assert_whole(&pool);
        let status = pool.status();
        let missing = status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|disk| disk["state"] == "missing");
        let pairs = missing
            .zip(&lost)
            .map(|(old, new)| format!(" {} d{new}", old["id"].as_str().unwrap()));
        pool.ok(&format!(
            "disk replace POOL{} --force",
            pairs.collect::<String>()
        ));
        pool.ok("scrub POOL --dry-run");
    }
}

macro_rules! each_pool {
    ($($test:ident: $name:literal),+) => {$(
        #[test]
        fn $test() {
            opens($name);
        }
    )+};
}

each_pool!(
    rs_opens: "format-1/rs", clay_opens: "format-1/clay", gsrc_opens: "format-1/gsrc",
    det_opens: "format-1/det", msr_opens: "format-1/msr", gsd_opens: "format-1/gsd",
    tamo_barg_opens: "format-1/tamo-barg", less_opens: "less/less",
    the_split_tower_opens: "split-tower/tamo-barg", the_papers_tower_opens: "paper-tower/tamo-barg",
    unequal_racks_open: "unequal-racks/tamo-barg", reflinks_open: "reflinks/clay", snapshots_open: "snapshots/clay",
    compression_opens: "compression/rs", encryption_opens: "encryption/rs", holds_open: "holds/rs"
);

#[test]
fn what_stored_pools_share_is_still_compacted_rolled_back_and_freed() {
    let mut pool = unpack(&archive("snapshots/clay"));
    import(&pool);
    pool.ok("snapshot delete POOL last");
    pool.ok("compact POOL");
    let kept = pool.json(0, "snapshot rollback POOL first")["name"].clone();
    pool.mount("");
    files::assert_tree(&pool.mnt, &files::tree(&pool.path("snapshots/first")));
    shell(&pool.mnt, "rm -r ./*");
    pool.remount();
    pool.ok(&format!(
        "snapshot delete POOL first {}",
        kept.as_str().unwrap()
    ));
    pool.ok("check POOL");
    assert_eq!(pool.figure("used_bytes"), 0);
}

#[test]
fn a_stored_pools_hold_still_keeps_its_snapshot() {
    let pool = unpack(&archive("holds/rs"));
    import(&pool);
    pool.refuses(1, "snapshot delete POOL first", "is held");
    pool.ok("snapshot delete POOL last");
    pool.ok("snapshot release POOL first");
    pool.ok("snapshot delete POOL first");
}

#[test]
fn a_releases_pool_takes_snapshots_and_copies_once_it_is_asked_to() {
    let mut pool = unpack(&archive("format-1/clay"));
    import(&pool);
    pool.mount("");
    pool.ok("snapshot create POOL a");
    assert_labels_begin(&pool, b"\x01\x09snapshots");
    pool.ok("upgrade POOL");
    shell(
        &pool.mnt,
        "cp sparse copy; echo more >>folder/small1; rm sparse",
    );
    let changes = pool.ok("snapshot diff POOL a");
    assert_eq!(changes, "+ /copy\nM /folder/small1\n- /sparse\n");
    pool.ok("compact POOL");
    pool.unmount();
    pool.ok("snapshot rollback POOL a");
    pool.ok("check POOL");
    pool.mount("");
    assert_whole(&pool);
}

/// How each label's body begins, which is all that an older release looks at.
fn assert_labels_begin(pool: &Pool, features: &[u8]) {
    for disk in 0..pool.disks.len() {
        assert!(fs::read(pool.disk(disk).join("label")).unwrap()[16..].starts_with(features));
    }
}

#[test]
fn a_pool_has_a_codes_flag_for_just_as_long_as_it_uses_that_code() {
    let mut pool = Pool::mounted(7, "--code clay:n=6,k=4 --compatible");
    files::write(&pool.mnt.join("old"), 1, 5 * MIB);
    assert_labels_begin(&pool, b"\0");
    assert!(
        pool.ok("convert POOL --code less:n=6,k=4")
            .contains("\"less\"")
    );
    pool.unmount();
    pool.destroy(&[2]);
    pool.replace(&[2], "");
    assert_labels_begin(&pool, b"\x01\x04less");

    pool.mount("job_rate=1");
    files::write(&pool.mnt.join("new"), 2, 70 * MIB);
    pool.ok("convert POOL --code rs:n=6,k=4 --no-wait");
    pool.kill();
    pool.ok("job cancel POOL convert");
    pool.ok("rebuild POOL");
    assert_labels_begin(&pool, b"\x01\x04less");

    pool.ok("convert POOL --code rs:n=6,k=4");
    assert_labels_begin(&pool, b"\0");
    pool.mount("");
    files::verify(&pool.mnt.join("old"), 1, 5 * MIB);
    files::verify(&pool.mnt.join("new"), 2, 70 * MIB);
}

/// The label as a later release might write it: both copies, with a right checksum.
fn relabel(path: &Path, version: u32, features: &[u8]) {
    let old = fs::read(path).unwrap();
    let length = u32::from_le_bytes(old[12..16].try_into().unwrap()) as usize;
    let body = [features, &old[17..16 + length]].concat();
    let mut copy = [
        b"regenLBL",
        &version.to_le_bytes()[..],
        &(body.len() as u32).to_le_bytes(),
        &body,
    ]
    .concat();
    copy.extend(twox_hash::XxHash3_64::oneshot(&copy).to_le_bytes());
    copy.resize(copy.len().next_multiple_of(4096), 0);
    fs::write(path, copy.repeat(2)).unwrap();
}

#[test]
fn a_daemon_stops_writing_when_a_later_release_has_relabelled_a_disk() {
    let pool = Pool::mounted(6, "--compatible");
    pool.wait_for_health("healthy");
    relabel(&pool.disk(2).join("label"), 1, b"\x01\x09wormholes");
    assert!(
        pool.status()["read_only"]
            .as_str()
            .unwrap()
            .contains("another host")
    );
    pool.assert_read_only();
}

#[test]
fn a_later_version_or_an_unknown_feature_is_refused_by_name_and_nothing_changes() {
    let later: [(u32, &[u8], &str); 2] = [
        (2, b"\0", "format version 2"),
        (1, b"\x01\x09wormholes", "\"wormholes\""),
    ];
    for ((version, features, reason), is_on_every_disk) in
        later.into_iter().flat_map(|it| [(it, true), (it, false)])
    {
        let pool = unpack(&archive("format-1/clay"));
        import(&pool);
        let relabelled = if is_on_every_disk { 0..6 } else { 3..4 };
        relabelled.for_each(|disk| relabel(&pool.disk(disk).join("label"), version, features));
        let before = files::tree(pool.folder.path());
        for line in [
            "mount POOL mnt -o disk_wait=0s",
            "status POOL",
            "scrub POOL",
            "export POOL copy",
            "disk replace POOL d3 d3 --force",
            "import other.toml d0 d1 d2 d3 d4 d5 --index index",
        ] {
            pool.refuses(1, line, reason);
        }
        files::assert_tree(pool.folder.path(), &before);
    }
}
