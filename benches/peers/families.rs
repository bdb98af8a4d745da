//! The codes of Reed-Solomon's overhead, each replacing one of a stripe's modelled spinning disks.

use crate::common::harness::MIB;
use crate::common::{seconds, write_in_order};
use crate::filesystems;
use crate::report::Table;
use crate::spinning::measure;
use crate::stores::{Kind, Store};

const NAMES: [&str; 3] = ["rs", "clay", "less"];
const SHAPES: [(usize, usize); 3] = [(6, 4), (9, 6), (14, 10)];
/// Enough stripes that the lost disk has most roles.
const FILE_BYTES: usize = 1024 * MIB;

pub fn compare(rounds: usize) -> Table {
    let mut table = Table::new(&NAMES);
    for (n, k) in SHAPES {
        for name in (0..rounds).flat_map(|_| NAMES) {
            let store = match Store::with_width(Kind::Spindles, n) {
                Ok(store) => store,
                Err(reason) => return table.skipping_all(&reason),
            };
            let mut fs = filesystems::with_code(&format!("{name}:n={n},k={k}"), &store);
            let writing = seconds(|| _ = write_in_order(&fs.root().join("large"), FILE_BYTES));
            let pool = fs.redundancy().expect("a pool has parity");
            pool.lose_disk();
            let (replacing, counts) = measure(&store, || pool.rebuild());
            for (title, figure) in [
                ("replace, s", replacing),
                ("all disks' busy time, s", counts.busy_seconds),
                ("seeks", counts.seeks),
                (
                    "read per byte rebuilt",
                    counts.bytes_read / (FILE_BYTES / k) as f64,
                ),
                ("write the file, s", writing),
            ] {
                table.row(&format!("({n},{k}): {title}")).add(name, figure);
            }
        }
    }
    table
}
