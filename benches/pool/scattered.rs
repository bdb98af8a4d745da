//! A file that was written in scattered pieces, beside one that was written in order.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::common::harness::{MIB, Pool, files};
use crate::common::{median, read_in_order, write_in_order};

const FILE_BYTES: usize = 1024 * MIB;

/// As a torrent client writes.
pub fn compare() {
    let pool = Pool::mounted(6, "");
    let (ordered, scattered, piece) = (
        pool.mnt.join("ordered"),
        pool.mnt.join("scattered"),
        16 << 10,
    );
    write_in_order(&ordered, FILE_BYTES);
    let mut pieces: Vec<usize> = (0..FILE_BYTES / piece).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    let file = File::create(&scattered).unwrap();
    pieces.iter().for_each(|at| {
        file.write_all_at(&files::bytes(*at as u64, piece), (at * piece) as u64)
            .unwrap()
    });
    file.sync_all().unwrap();
    for state in ["as written", "after compact"] {
        let (ours, theirs): (Vec<f64>, Vec<f64>) = (0..3)
            .map(|_| (read_in_order(&scattered), read_in_order(&ordered)))
            .unzip();
        let (ours, theirs) = (median(ours), median(theirs));
        println!(
            "  cold read {state:13} {ours:5.0} MB/s, {:.2} of an ordered file's {theirs:.0}",
            ours / theirs
        );
        let contents = std::fs::read(&scattered).unwrap();
        assert!(
            contents
                .chunks(piece)
                .zip(0..)
                .all(|(read, at)| read == files::bytes(at, piece))
        );
        pool.ok("compact POOL");
    }
}
