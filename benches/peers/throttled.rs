//! Six devices as slow as old disks, where the speed of the processor does not matter.

use crate::common::harness::MIB;
use crate::common::harness::lab::Lab;
use crate::common::{drop_caches, read_in_order, write_in_order};
use crate::report::Base::Peer;
use crate::report::Goal::AtLeast;
use crate::report::{OURS, Row, Table};
use crate::stores::{DISKS, require_loop_devices};

const ONE: &str = "one device";
const DEVICE_BYTES_PER_SECOND: u64 = 30_000_000;
const ROUNDS: usize = 3;

pub fn compare() -> Table {
    let mut table = Table::new(&[ONE, OURS]);
    if let Err(reason) = require_loop_devices() {
        return table.skipping_all(&reason);
    } else if !Lab::can_throttle() {
        return table.skipping_all("the blkio controller of cgroup v1 is not mounted");
    }
    let mut lab = Lab::new(&[1024; DISKS]);
    let mut pool = lab.pool("");
    lab.throttle(&mut pool, DEVICE_BYTES_PER_SECOND);
    pool.mount("");
    let mut write = Row::new("Sequential write, MB/s", &[AtLeast(3.5, Peer(ONE))]);
    let mut read = Row::new("Cold sequential read, MB/s", &[AtLeast(3.5, Peer(ONE))]);
    for round in 0..ROUNDS {
        write.add(ONE, lab.speed(0, "write", 96 * MIB));
        read.add(ONE, lab.speed(0, "read", 96 * MIB));
        let path = pool.mnt.join(format!("large{round}"));
        drop_caches();
        write.add(OURS, write_in_order(&path, 768 * MIB));
        read.add(OURS, read_in_order(&path));
    }
    table.rows = vec![write, read];
    table
}
