//! What is left of each rack, as a repair sees it.

use super::racks::Racks;
use crate::code::engine::{Builder, Task, Value};

pub(super) struct Survey {
    /// For each rack, up to r of its intact shards, the cheapest first.
    pub left: Vec<Vec<usize>>,
    /// The racks that have r, the cheapest first.
    pub complete: Vec<usize>,
    /// Each rack that has shards with wanted cells, and those shards.
    pub damaged: Vec<(usize, Vec<usize>)>,
}

impl Survey {
    pub fn new(racks: &Racks, task: &Task) -> Survey {
        let intact = |rack: usize| {
            let shards = racks.shards[rack].clone().filter(|&it| task.is_intact(it));
            let mut shards: Vec<usize> = shards.collect();
            shards.sort_by_key(|&shard| task.price(shard));
            shards.truncate(racks.r);
            shards
        };
        let left: Vec<Vec<usize>> = (0..racks.count()).map(intact).collect();
        let mut complete: Vec<usize> = (0..racks.count())
            .filter(|&rack| left[rack].len() == racks.r)
            .collect();
        complete.sort_by_key(|&rack| left[rack].iter().map(|&it| task.price(it)).sum::<u64>());

        let wanted = task.wanted_shards();
        let by_rack = wanted.chunk_by(|&a, &b| racks.rack_of(a) == racks.rack_of(b));
        let damaged = by_rack.map(|shards| (racks.rack_of(shards[0]), shards.to_vec()));
        Survey {
            damaged: damaged.collect(),
            left,
            complete,
        }
    }

    /// The part that a damaged rack's own disks have in one of its `wanted` shards. It is summed
    /// next to them, unless that would send more than they hold.
    pub fn own_share(
        &self,
        builder: &mut Builder,
        (rack, wanted): &(usize, Vec<usize>),
        terms: Vec<(u8, Value)>,
    ) -> Value {
        match wanted.len() < self.left[*rack].len() {
            true => builder.helper_sum(terms),
            false => builder.sum(terms),
        }
    }
}
