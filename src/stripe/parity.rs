//! Has the disks take turns at holding parity, so that a stream of a few stripes keeps all as busy.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use crate::code::Codec;
use crate::pool::DiskId;

#[derive(Default)]
pub(super) struct Turns {
    /// The number of the last stripe of which each disk got parity.
    last: Mutex<BTreeMap<DiskId, u64>>,
}

impl Turns {
    /// Swaps the disks of a new stripe, all of which have one, among its shards. Racks must stay together.
    /// Those that are `priced` get parity first, since that is seldom read.
    pub(super) fn deal(
        &self,
        codec: &Codec,
        priced: &BTreeSet<DiskId>,
        disks: &mut [Option<DiskId>],
    ) {
        if !codec.racks().is_empty() || disks.contains(&None) {
            return;
        }
        let (mut last, mut holds_data) = (self.last.lock(), vec![false; disks.len()]);
        codec
            .data_cells()
            .iter()
            .for_each(|cell| holds_data[cell.shard] = true);
        let number = last.values().max().map_or(1, |it| it + 1);
        let mut dealt: Vec<DiskId> = disks.iter().flatten().copied().collect();
        dealt.sort_by_key(|disk| (!priced.contains(disk), last.get(disk).copied()));
        let (for_parity, for_data) =
            dealt.split_at_mut(holds_data.iter().filter(|it| !**it).count());
        last.extend(for_parity.iter().map(|disk| (*disk, number)));
        fastrand::shuffle(for_data);
        let (mut for_parity, mut for_data) = (for_parity.iter(), for_data.iter());
        for (disk, holds_data) in disks.iter_mut().zip(holds_data) {
            *disk = if holds_data {
                for_data.next()
            } else {
                for_parity.next()
            }
            .copied();
        }
    }
}
