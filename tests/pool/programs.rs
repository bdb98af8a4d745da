//! Conformance suites and real programs on a mount.

use crate::harness::{BINARY, Pool, SEALED, scale, shell};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs `work` and `check` on a mount, and `check` again after a remount.
fn holds_across_a_remount(work: &str, check: &str) {
    let mut pool = Pool::mounted(6, "");
    shell(&pool.mnt, &format!("{work}\n{check}"));
    pool.remount();
    shell(&pool.mnt, check);
    pool.ok("check POOL");
}

#[test]
#[ignore = "needs root and pjdfstest"]
fn pjdfstest_fails_nothing_and_skips_only_what_it_skips_on_ext4() {
    let lab = crate::harness::lab::Lab::new(&[256]);
    let (pool, sealed) = (Pool::mounted(6, ""), Pool::mounted(6, SEALED));
    sealed.ok("snapshot create POOL before");
    let results = |folder: &std::path::Path| {
        let settings = format!(
            "-c {PROJECT}/tests/conformance/pjdfstest.toml -s {}",
            pool.folder.path().display()
        );
        let output = shell(
            folder,
            &format!("mkdir pj; pjdfstest {settings} -p \"$PWD/pj\" || true"),
        );
        println!("{}", output.lines().last().unwrap());
        // The C library cannot learn a FUSE filesystem's link limit, so pjdfstest skips that case.
        // `each_limit_has_its_errno` covers it.
        let is_telling = |line: &&str| {
            !line.ends_with("ok") && !line.contains("link_count_max") && !line.contains("LINK_MAX")
        };
        output
            .lines()
            .filter(is_telling)
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    shell(lab.devices[0].point.parent().unwrap(), "chmod 755 .");
    let mut theirs = results(&lab.devices[0].point);
    theirs.pop();
    for mut ours in [results(&pool.mnt), results(&sealed.mnt)] {
        assert!(ours.pop().unwrap().contains(" 0 failed"), "{ours:#?}");
        assert_eq!(ours, theirs);
    }
}

#[test]
#[ignore = "needs fsx"]
fn fsx_passes_healthy_and_with_two_disks_gone() {
    fsx_passes(&Pool::mounted(6, ""), 1..=3, |_| {});
}

#[test]
#[ignore = "needs fsx"]
fn fsx_passes_when_compressed_and_encrypted_while_snapshots_come_and_go() {
    fsx_passes(&Pool::mounted(6, SEALED), 4..=5, |pool| {
        let name = &pool.json(0, "snapshot create POOL")["name"];
        pool.ok("snapshot create POOL brief");
        pool.ok("sync POOL");
        std::thread::sleep(std::time::Duration::from_millis(500));
        pool.ok(&format!("snapshot diff POOL {}", name.as_str().unwrap()));
        pool.ok("snapshot delete POOL brief --no-wait");
    });
}

fn fsx_passes(pool: &Pool, seeds: std::ops::RangeInclusive<u32>, meanwhile: impl Fn(&Pool)) {
    let operations = scale("REGENFS_FSX_OPERATIONS", 1500);
    for lost in [&[][..], &[1, 4]] {
        pool.take_away(lost);
        for seed in seeds.clone() {
            let settings =
                format!("-N {operations} -S {seed} -f {PROJECT}/tests/conformance/fsx.toml");
            let (folder, line) = (
                pool.folder.path(),
                format!("fsx {settings} -P . mnt/file{seed}"),
            );
            std::thread::scope(|scope| {
                let fsx = scope.spawn(|| shell(folder, &line));
                while !fsx.is_finished() {
                    meanwhile(pool);
                    std::thread::sleep(std::time::Duration::from_millis(200));
                }
                assert!(fsx.join().unwrap().contains("A-OK"));
            });
        }
    }
    assert_eq!(
        pool.json(3, "check POOL")["problems"],
        serde_json::json!([])
    );
}

#[test]
#[ignore = "needs git"]
fn git_clones_packs_and_checks() {
    holds_across_a_remount(
        &format!("git clone -q --no-hardlinks {PROJECT} clone; git -C clone gc -q --aggressive"),
        "git -C clone fsck --full --strict; test -z \"$(git -C clone status --porcelain)\"",
    );
}

#[test]
#[ignore = "needs git, and takes minutes"]
fn slow_cargo_builds_this_project() {
    holds_across_a_remount(
        &format!(
            "git clone -q --no-hardlinks {PROJECT} clone; cd clone; export CARGO_TARGET_DIR=$PWD/target; cargo build -q --offline; cd .."
        ),
        "cd clone; cargo build --offline --target-dir target 2>../log; test \"$(grep -c Compiling ../log)\" = 0; target/debug/regenfs --version",
    );
}

#[test]
#[ignore = "needs sqlite3"]
fn sqlite_takes_two_writers_in_wal_mode() {
    holds_across_a_remount(
        "sqlite3 db 'pragma journal_mode=wal; create table t(writer, data)'
         write() { for _ in $(seq 500); do echo \"insert into t values($1, randomblob(3000));\"; done | sqlite3 -bail -cmd '.timeout 60000' db; }
         write 1 & first=$!; write 2; wait $first",
        "test \"$(sqlite3 db 'pragma integrity_check; select count(*) from t' | xargs)\" = 'ok 1000'",
    );
}

#[test]
#[ignore = "needs root, rsync, acl and attr"]
fn rsync_finds_nothing_to_copy_the_second_time() {
    holds_across_a_remount(
        &format!(
            "mkdir ../source; cp -a {PROJECT}/src ../source; cd ../source
             truncate -s 1G sparse; echo end >> sparse; ln sparse twin; ln -s src link; mkfifo pipe; mknod null c 1 3
             setfacl -m u:nobody:rx -m d:g:daemon:r src; setfattr -n user.note -v text sparse; chown nobody: twin
             cd ../mnt; rsync -aHAXS ../source/ copy/"
        ),
        "test -z \"$(rsync -aHAXS --checksum --itemize-changes ../source/ copy/)\"; test \"$(stat -c %b copy/sparse)\" -lt 99",
    );
}

#[test]
#[ignore = "needs fio"]
fn fio_verifies_random_writes_from_four_jobs() {
    let fio = "fio --name=job --rw=randwrite --bsrange=4k-64k --size=48M --numjobs=4 --verify=crc32c --verify_fatal=1 --verify_state_save=0";
    holds_across_a_remount(fio, &format!("{fio} --verify_only"));
}

#[test]
#[ignore = "needs root"]
fn an_ext4_image_on_the_pool_is_clean_after_it_was_filled() {
    holds_across_a_remount(
        "truncate -s 200M image; mkfs.ext4 -q image; mkdir ../inner; mount -o loop image ../inner
         cp -a /usr/share/common-licenses ../inner; head -c 300M /dev/urandom > ../inner/filler || true
         md5sum ../inner/filler > sum; umount ../inner",
        "e2fsck -fn image; mount -o loop,ro image ../inner; md5sum -c sum || wrong=1; umount ../inner; test -z \"${wrong-}\"",
    );
}

/// The user gets a FUSE device of their own, in a mount namespace that ends with the test.
#[test]
#[ignore = "needs root"]
fn alone_an_ordinary_user_makes_mounts_and_repairs_a_pool() {
    let pool = Pool::blank();
    let script = "./regenfs demo .; ./regenfs create tank a b c; mkdir home; ./regenfs mount tank home
        trap './regenfs unmount tank' EXIT
        cp regenfs home; ./regenfs sync tank; rm -r b; ./regenfs disk replace tank b b; ./regenfs status tank
        cmp regenfs home/regenfs; test -f .config/regenfs/tank.toml -a -d .local/state/regenfs
        # A daemon that holds a key may not be dumped, which closes parts of its /proc to its own user.
        echo secret >key; ./regenfs create safe x y z --encrypt --key-file key; mkdir vault
        ./regenfs mount safe vault --key-file key; trap './regenfs unmount safe; ./regenfs unmount tank' EXIT
        cp script vault; exec 3<>vault/script; ./regenfs snapshot create safe a; exec 3<&-
        cmp script vault/.snapshots/a/script";
    std::fs::write(pool.path("script"), script).unwrap();
    let output = shell(
        pool.folder.path(),
        &format!(
            "cp {BINARY} regenfs; chown -R nobody: .
             unshare --mount sh -ec 'mount -t tmpfs none mnt; mknod -m 666 mnt/fuse c 10 229; mount --bind mnt/fuse /dev/fuse
                 setpriv --reuid=nobody --regid=nogroup --clear-groups env -i HOME=\"$PWD\" PATH=/usr/bin:/bin sh -e script'"
        ),
    );
    assert!(output.contains("tank: healthy"), "{output}");
}
