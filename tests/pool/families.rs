//! Every code family as a pool's code, and the domains that some of them need.

use serde_json::Value;

use crate::harness::{MIB, Pool, files, flip_byte};

const TAMO_BARG: &str = "tamo-barg:racks=4,disks=3,r=2,data-racks=2";

fn plan(code: &str) -> Value {
    Pool::blank().json(0, &format!("plan --code {code}"))
}

fn number(value: &Value, field: &str) -> f64 {
    value[field].as_f64().unwrap()
}

fn mounted(code: &str) -> Pool {
    Pool::mounted(
        number(&plan(code), "disks") as usize,
        &format!("--code {code}"),
    )
}

/// An unmounted pool with one large file, which is returned with its length.
fn with_large_file(code: &str) -> (Pool, usize) {
    let mut pool = mounted(code);
    files::write(&pool.mnt.join("large"), 1, 15 * MIB);
    pool.unmount();
    (pool, 15 * MIB)
}

#[track_caller]
fn assert_near(what: &str, found: f64, expected: f64) {
    println!("{what}: {found:.3}, expected {expected:.3}");
    assert!(
        (found - expected).abs() <= 0.05 * expected,
        "{what}: {found}, not {expected}"
    );
}

fn survives_its_tolerance_and_repairs_as_planned(code: &str) {
    let (plan, mut pool) = (plan(code), mounted(code));
    let expected = files::fill(&pool, 9 * MIB);
    pool.unmount();
    let (disks, tolerance) = (pool.disks.len(), number(&plan, "tolerance") as usize);
    let lost = fastrand::Rng::with_seed(2).choose_multiple(0..disks, tolerance);
    pool.destroy(&lost);
    pool.mount("");
    files::assert_tree(&pool.mnt, &expected);
    pool.unmount();
    pool.replace(&lost, "--force");
    pool.ok("scrub POOL --dry-run");

    // Each disk in turn, since the plan's figure is a mean over the roles.
    let (mut pool, length) = with_large_file(code);
    for measure in ["read", "sent"] {
        let cost = |disk: usize| {
            let report = pool.replace(&[disk], &format!("--minimize {measure}"));
            number(&report, &format!("bytes_{measure}")) / number(&report, "bytes_rebuilt")
        };
        let mean = (0..disks).map(cost).sum::<f64>() / disks as f64;
        assert_near(
            &format!("{code} {measure}"),
            mean,
            number(&plan, &format!("{measure}_per_rebuilt")),
        );
    }
    pool.mount("");
    files::verify(&pool.mnt.join("large"), 1, length);
}

macro_rules! families {
    ($($name:ident: $code:expr,)*) => {$(
        #[test]
        fn $name() {
            survives_its_tolerance_and_repairs_as_planned($code);
        }
    )*};
}

families! {
    rs_is_a_pool_code: "rs:n=6,k=4",
    clay_is_a_pool_code: "clay:n=6,k=4",
    gsrc_is_a_pool_code: "gsrc:n=8,k=6,m=2,a=1",
    det_is_a_pool_code: "det:n=6,k=4,m=3",
    msr_is_a_pool_code: "msr:n=8,k=4,repair=1/5+2/6+3/5",
    gsd_is_a_pool_code: "gsd:design=fano,delta=2,h=3",
    less_is_a_pool_code: "less:n=9,k=6,cells=3",
    tamo_barg_is_a_pool_code: TAMO_BARG,
    a_split_tower_of_unequal_racks_is_a_pool_code: "tamo-barg:disks=2+3+3+2,r=1,data-racks=2,helpers=3",
}

#[test]
fn several_disks_are_rebuilt_jointly_for_less() {
    for (code, lost, sent) in [
        ("msr:n=8,k=4,repair=1/5+2/6+3/5", &[1, 4][..], 1.5),
        ("det:n=8,k=4,m=2", &[1, 4], 1.5),
        (TAMO_BARG, &[3, 4, 5], 1.0),
        (
            "tamo-barg:racks=6,disks=3,r=2,data-racks=4,helpers=5",
            &[6, 7, 8],
            5.0 / 3.0,
        ),
    ] {
        let (mut pool, length) = with_large_file(code);
        let report = pool.replace(lost, "--minimize sent");
        assert_near(
            code,
            number(&report, "bytes_sent") / number(&report, "bytes_rebuilt"),
            sent,
        );
        pool.mount("");
        files::verify(&pool.mnt.join("large"), 1, length);
    }
}

#[test]
fn the_papers_tower_rebuilds_every_rack_from_three_shards() {
    let (mut pool, length) = with_large_file(&format!("{TAMO_BARG},tower=paper"));
    pool.mount("");
    for rack in [[0, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10, 11]] {
        pool.destroy(&rack);
        pool.wait_for_health("degraded");
        let report = pool.replace(&rack, "--minimize sent");
        assert_eq!(report["bytes_sent"], report["bytes_rebuilt"]);
        assert!(number(&report, "bytes_rebuilt") >= 0.75 * length as f64);
    }
    pool.ok("scrub POOL --dry-run");
    pool.unmount();
    pool.take_away(&[0, 1, 2, 3, 4, 7, 10]);
    pool.mount("ro");
    files::verify(&pool.mnt.join("large"), 1, length);
}

/// The disk that has this shard of a pool's only stripe.
fn holder(pool: &Pool, shard: usize) -> usize {
    let has_it = |disk: &usize| *pool.shards(*disk)[0].extension().unwrap() == *shard.to_string();
    (0..pool.disks.len()).find(has_it).unwrap()
}

#[test]
fn two_disks_of_clay_are_rebuilt_from_less_than_a_decode() {
    let (pool, _) = with_large_file("clay:n=9,k=6");
    for (shards, read) in [([3, 5], 4.67), ([0, 8], 5.11)] {
        let report = pool.replace(&shards.map(|it| holder(&pool, it)), "");
        let found = 2.0 * number(&report, "bytes_read") / number(&report, "bytes_rebuilt");
        assert_near("shards read", found, read);
    }
    pool.ok("scrub POOL --dry-run");
}

#[test]
fn gsd_survives_two_disks_and_a_rotten_cell_on_a_third() {
    let (mut pool, length) = with_large_file("gsd:design=fano,delta=2,h=3");
    let lost = [holder(&pool, 0), holder(&pool, 1)];
    let rotten = pool.shards(holder(&pool, 2)).remove(0);
    let blocks_per_cell = rotten.metadata().unwrap().len() / 4104 / 3;
    (0..blocks_per_cell).for_each(|block| flip_byte(&rotten, 1000 + block * 4104));
    pool.destroy(&lost);
    pool.mount("ro");
    files::verify(&pool.mnt.join("large"), 1, length);
    pool.unmount();
    pool.replace(&lost, "");
    pool.ok("scrub POOL");
    assert_eq!(pool.json(0, "scrub POOL --dry-run")["shards_found_bad"], 0);
}

#[test]
fn stripes_and_metadata_spread_over_domains_so_that_a_whole_one_may_go() {
    let mut pool = Pool::blank();
    pool.disks = (0..9).map(|disk| format!("d{disk}")).collect();
    let domains = "--domain a d0 d1 d2 --domain b d3 d4 d5 --domain c d6 d7 d8";
    assert!(
        pool.ok(&format!(
            "create POOL {domains} --code clay:n=6,k=4 --index index"
        ))
        .contains("1 whole domain")
    );
    pool.mount("");
    let expected = files::fill(&pool, 5 * MIB);
    (0..8).for_each(|seed| files::write(&pool.mnt.join("extra"), seed, MIB));
    std::fs::remove_file(pool.mnt.join("extra")).unwrap();
    pool.ok("sync POOL");
    assert_eq!(pool.status()["domain_tolerance"], 1);
    pool.kill();
    for domain in [[0, 1, 2], [3, 4, 5], [6, 7, 8]] {
        pool.take_away(&domain);
        std::fs::remove_dir_all(pool.path("index")).unwrap();
        pool.mount("ro");
        files::assert_tree(&pool.mnt, &expected);
        pool.unmount();
        pool.bring_back(&domain);
    }
}

#[test]
fn a_rebalance_whose_moves_fail_in_part_crowds_no_domain() {
    let mut pool = Pool::blank();
    pool.disks = (0..10).map(|disk| format!("d{disk}")).collect();
    pool.ok("create POOL --domain a d0 d1 --domain b d2 d3 --domain c d4 d5 --index index");
    pool.mount("");
    (0..16).for_each(|seed| files::write(&pool.mnt.join(seed.to_string()), seed, MIB));
    pool.unmount();
    for (disk, domain) in [(6, "a"), (7, "b"), (8, "c"), (9, "new")] {
        pool.ok(&format!("disk add POOL d{disk} --domain {domain}"));
    }
    let shards = pool.disk(9).join("shards");
    let _ = std::fs::remove_dir(&shards);
    std::fs::write(shards, "no folder").unwrap();
    pool.exits(1, "rebalance POOL");
    let status = pool.command("status POOL --json").output().unwrap().stdout;
    let status: serde_json::Value = serde_json::from_slice(&status).unwrap();
    assert_eq!(status["domain_tolerance"], 1);
}

#[test]
fn racks_that_do_not_fit_the_code_are_refused() {
    let domains = "--domain a 0 1 2 3 4 5 --domain b 6 7 8 9 10 11";
    Pool::blank().refuses(
        2,
        &format!("create POOL {domains} --code {TAMO_BARG} --index index"),
        "4 domains",
    );
}

#[test]
fn plan_compares_codes_and_prints_a_command_that_works() {
    let pool = Pool::blank();
    let comparison = pool.json(0, "plan --disks 8 --disk-size 4TB");
    let choices = comparison["choices"].as_array().unwrap();
    assert_eq!(
        (&comparison["recommended"], &choices[0]["usable_bytes"]),
        (&"clay:n=8,k=6".into(), &24_000_000_000_000u64.into())
    );
    assert!(
        choices.len() > 4
            && choices
                .iter()
                .all(|it| number(it, "tolerance") >= 2.0 && number(it, "disks") <= 8.0)
    );
    let command = comparison["command"]
        .as_str()
        .unwrap()
        .replace("regenfs create tank", "create POOL")
        .replace("/srv/", "");
    pool.ok(&format!("{command} --index index"));
    assert_eq!(plan("CLAY:N=6,K=4")["read_per_rebuilt"], 2.5);
    pool.refuses(2, "plan --code gsrc:n=6,k=4,m=2,a=1", "gsrc:");
    pool.refuses(2, "plan --disks 3 --parity 3", "parity");
}

#[test]
fn plan_shows_larger_losses_beside_the_cut_set_bound() {
    let fields = [
        "lost",
        "read_per_rebuilt",
        "runs",
        "sent_per_rebuilt",
        "sent_to_daemon_per_rebuilt",
        "bound",
    ];
    let rows: [(&str, &[[f64; 6]]); 6] = [
        ("rs:n=3,k=2", &[[1.0, 2.0, 2.0, 2.0, 2.0, 2.0]]),
        (
            "rs:n=9,k=6",
            &[
                [1.0, 6.0, 6.0, 6.0, 6.0, 2.67],
                [2.0, 3.0, 6.0, 3.0, 3.0, 2.33],
            ],
        ),
        (
            "clay:n=6,k=4",
            &[
                [1.0, 2.5, 8.33, 2.5, 2.5, 2.5],
                [2.0, 2.0, 4.0, 2.0, 2.0, 2.0],
            ],
        ),
        ("det:n=5,k=4,m=1", &[[1.0, 1.3, 4.0, 1.0, 1.0, 1.0]]),
        (
            "msr:n=8,k=4,repair=2/6",
            &[
                [1.0, 4.0, 4.0, 3.0, 3.0, 1.75],
                [2.0, 2.0, 4.0, 1.5, 1.5, 1.5],
            ],
        ),
        (
            "tamo-barg:racks=6,disks=3,r=2,data-racks=4,helpers=5",
            &[
                [1.0, 2.0, 2.0, 0.0, 1.0, 0.0],
                [2.0, 2.29, 4.59, 0.15, 1.09, 0.15],
                [3.0, 2.67, 8.0, 1.67, 1.67, 1.67],
            ],
        ),
    ];
    for (code, expected) in rows {
        let row = |it: &Value| fields.map(|field| (100.0 * number(it, field)).round() / 100.0);
        let found: Vec<[f64; 6]> = plan(code)["repairs"]
            .as_array()
            .unwrap()
            .iter()
            .map(row)
            .collect();
        assert_eq!(found, expected, "{code}");
    }
}

#[test]
fn plan_recommends_what_the_benchmark_found_and_create_keeps_its_default() {
    for (disks, parity, code) in [
        (3, 1, "rs:n=3,k=2"),
        (6, 2, "clay:n=6,k=4"),
        (9, 3, "less:n=9,k=6,cells=3"),
        (14, 4, "less:n=12,k=8,cells=4"),
    ] {
        let comparison = Pool::blank().json(0, &format!("plan --disks {disks} --parity {parity}"));
        assert_eq!(comparison["recommended"], code);
        assert_eq!(comparison["choices"][0]["code"], code);
    }
    assert_eq!(Pool::new(9, "--parity 3").status()["code"], "clay:n=9,k=6");
}
