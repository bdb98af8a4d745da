//! A large index is compared only after a mount that follows a clean stop, and still gives no wrong answer.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use crate::harness::lab::Lab;
use crate::harness::{MIB, Pool, files, flip_byte, shell, wait_until};

const LINKS: usize = 3000;

fn target(number: usize, version: usize) -> PathBuf {
    format!("{number:02000}{version}").into()
}

fn link(pool: &Pool, version: usize) {
    for number in 0..LINKS {
        let path = pool.mnt.join(number.to_string());
        let _ = fs::remove_file(&path);
        symlink(target(number, version), path).unwrap();
    }
}

fn verify(pool: &Pool, version: usize) {
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), LINKS);
    for number in 0..LINKS {
        let found = fs::read_link(pool.mnt.join(number.to_string())).unwrap();
        assert!(found == target(number, version));
    }
}

#[test]
fn an_index_that_was_damaged_or_rolled_back_after_a_clean_stop_gives_right_answers() {
    let mut pool = Pool::mounted(3, "");
    link(&pool, 0);
    pool.unmount();
    shell(&pool.path("index"), "cp -a */index.? ../earlier");
    pool.mount("");
    link(&pool, 1);
    let roll_back = |pool: &Pool| {
        let script = "cd */index.?; test -s seals; find . -type f ! -name seals -delete
                      rm -f ../../../earlier/seals; cp -a ../../../earlier/. .";
        shell(&pool.path("index"), script);
    };
    let rot = |pool: &Pool| {
        let all = files::below(&pool.path("index"));
        let database = all.iter().find(|it| it.ends_with("db")).unwrap();
        let length = fs::metadata(database).unwrap().len();
        (1..40).for_each(|step| flip_byte(database, length / 40 * step + 77));
    };
    let tear_seals = |pool: &Pool| {
        shell(&pool.path("index"), "truncate -s -9 */index.?/seals");
    };
    for mishap in [&roll_back as &dyn Fn(&Pool), &rot, &tear_seals] {
        pool.unmount();
        mishap(&pool);
        pool.mount("");
        verify(&pool, 1);
        pool.ok("check POOL");
    }
}

#[test]
fn rot_in_every_copy_of_the_checkpoint_is_found_without_a_scrub() {
    let mut pool = Pool::mounted(3, "");
    link(&pool, 0);
    pool.unmount();
    for part in (0..3).flat_map(|disk| pool.files_on(disk, "checkpoint")) {
        flip_byte(&part, fs::metadata(&part).unwrap().len() / 2);
    }
    // Its exit code depends on how soon that is.
    pool.command("mount POOL mnt").output().unwrap();
    pool.find_daemon();
    wait_until("it is found", || pool.status()["health"] == "damaged");
    pool.assert_read_only();
}

#[test]
#[ignore = "needs root"]
fn a_mount_after_a_clean_stop_does_not_wait_for_the_checkpoint() {
    let lab = Lab::new(&[200; 3]);
    let mut pool = lab.pool("");
    pool.mount("");
    link(&pool, 0);
    pool.unmount();
    lab.devices.iter().for_each(|device| device.remount());
    let before = lab.bytes_read();
    // So that no scan follows.
    pool.mount("ro");
    verify(&pool, 0);
    assert!(lab.bytes_read() - before < 2 * MIB as u64);
}
