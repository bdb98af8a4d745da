//! What files cost on the disks and in memory.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use crate::harness::{MIB, Pool, files, scale, wait_until};

/// The bytes on the disks per byte of files, after unmounting and less the empty pool.
fn overhead(file_bytes: usize, write: impl FnOnce(&Pool)) -> f64 {
    let mut pool = Pool::new(6, "");
    let empty = pool.stored_bytes();
    pool.mount("");
    write(&pool);
    pool.unmount();
    let ratio = (pool.stored_bytes() - empty) as f64 / file_bytes as f64;
    println!("overhead {ratio:.3}");
    ratio
}

#[test]
fn large_files_cost_little_more_than_the_code() {
    let lengths = [70 * MIB + 12_345, 33 * MIB, 9 * MIB + 1];
    let write = |pool: &Pool| {
        lengths
            .iter()
            .for_each(|it| files::write(&pool.mnt.join(it.to_string()), 1, *it))
    };
    assert!(overhead(lengths.iter().sum(), write) <= 1.53);
}

#[test]
fn small_files_share_stripes() {
    let count = scale("REGENFS_SMALL_FILES", 4000);
    let write = |pool: &Pool| {
        (0..count).for_each(|it| {
            fs::write(
                pool.mnt.join(format!("file-{it}")),
                files::bytes(it as u64, 4096),
            )
            .unwrap()
        });
    };
    assert!(overhead(count * 4096, write) <= 1.9);
}

#[test]
fn deleting_a_large_file_frees_its_space_though_small_ones_came_with_it() {
    let pool = Pool::mounted(6, "");
    fs::write(pool.mnt.join("small"), files::bytes(1, 300_000)).unwrap();
    fs::write(pool.mnt.join("large"), files::bytes(2, 40 * MIB)).unwrap();
    pool.ok("sync POOL");
    assert!(pool.stored_bytes() > 60 * MIB as u64);
    fs::remove_file(pool.mnt.join("large")).unwrap();
    wait_until("the space is free", || pool.stored_bytes() < MIB as u64);
}

#[test]
fn memory_does_not_grow_with_a_file() {
    let mut pool = Pool::mounted(6, "");
    let length = scale("REGENFS_LARGE_MIB", 640) * MIB;
    files::write(&pool.mnt.join("file"), 1, length);
    let writing = pool.peak_memory_bytes() as usize / MIB;
    pool.remount();
    files::verify(&pool.mnt.join("file"), 1, length);
    let reading = pool.peak_memory_bytes() as usize / MIB;
    println!("peak MiB: {writing} writing, {reading} reading");
    assert!(writing.max(reading) < 512);
}

#[test]
fn a_write_that_too_few_disks_could_take_is_refused() {
    let mut pool = Pool::mounted(6, "--code rs:n=6,k=4");
    files::write(&pool.mnt.join("old"), 1, MIB);
    pool.unmount();
    pool.ok("convert POOL --code rs:n=6,k=5 --no-wait");
    pool.ok("job pause POOL");
    pool.take_away(&[0, 1]);
    pool.mount("");
    let error = fs::write(pool.mnt.join("new"), files::bytes(2, 20 * MIB)).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    assert!(
        pool.json(3, "status POOL")["problems"]
            .to_string()
            .contains("too few disks")
    );
    pool.unmount();
}

fn index_bytes(pool: &Pool) -> usize {
    let lengths = files::below(&pool.path("index"))
        .into_iter()
        .filter_map(|path| path.metadata().ok());
    lengths.map(|it| it.len() as usize).sum()
}

#[test]
fn small_synced_writes_leave_the_index_small() {
    let mut pool = Pool::mounted(3, "");
    let (file, piece) = (
        fs::File::create(pool.mnt.join("file")).unwrap(),
        files::bytes(1, 100 << 10),
    );
    for at in 0..600 {
        file.write_all_at(&piece, at % 50 * piece.len() as u64)
            .unwrap();
        file.sync_data().unwrap();
    }
    drop(file);
    pool.unmount();
    assert!(index_bytes(&pool) < 16 * MIB, "{}", index_bytes(&pool));
}

#[test]
fn a_bloated_index_is_built_anew() {
    let mut pool = Pool::mounted(3, "");
    let tree = files::fill(&pool, MIB);
    pool.unmount();
    // Where sled leaves large values that nothing refers to any more.
    let blobs = files::below(&pool.path("index"))
        .into_iter()
        .find(|path| path.ends_with("blobs"));
    fs::write(blobs.unwrap().join("1"), vec![1; 100 * MIB]).unwrap();
    pool.mount("");
    assert!(index_bytes(&pool) < 16 * MIB);
    files::assert_tree(&pool.mnt, &tree);
}

#[test]
#[ignore = "needs root and strace"]
fn a_commit_does_not_wait_for_shards_to_be_deleted() {
    let mut pool = Pool::mounted(3, "");
    (0..40).for_each(|seed| files::write(&pool.mnt.join(seed.to_string()), seed, 200_000));
    pool.wait_for_health("healthy");
    let mut slowing = Command::new("strace")
        .args("-f -o /dev/null -e trace=unlinkat -e inject=unlinkat:delay_enter=1s -p".split(' '))
        .arg(pool.pid.unwrap().to_string())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut said = BufReader::new(slowing.stderr.take().unwrap());
    said.read_line(&mut String::new()).unwrap();
    (0..40).for_each(|seed| fs::remove_file(pool.mnt.join(seed.to_string())).unwrap());
    wait_until("deleting has begun", || pool.shards(0).len() < 40);
    let note = b"written and never synced";
    fs::write(pool.mnt.join("note"), note).unwrap();
    wait_until("it is in the journal", || {
        let mut journals = pool.files_on(0, "journal").into_iter().flat_map(fs::read);
        journals.any(|bytes| bytes.windows(note.len()).any(|it| it == note))
    });
    let left = pool.shards(0).len();
    pool.kill();
    slowing.wait().unwrap();
    assert!(left > 0);
}
