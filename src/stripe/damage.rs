//! Which blocks of a stripe are lost, and what that means for its cells.
//!
//! A code works column by column: byte `c` of one cell depends only on byte `c` of the others.
//! So a bad block erases its own columns and no more.

use std::ops::Range;

use super::blocks::{BLOCK_BYTES, blocks_of};
use super::encoding::Encoding;
use crate::code::{Cell, Codec, Request};
use crate::pool::DiskId;

/// For each shard, its lost blocks as sorted ranges that do not touch.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Damage {
    shards: Vec<Vec<Range<u32>>>,
    blocks: u32,
}

impl Damage {
    /// The shards that are unwritten, or on a disk that is not present.
    pub(crate) fn of_absent(encoding: &Encoding, is_present: impl Fn(DiskId) -> bool) -> Damage {
        let mut damage = Damage {
            shards: vec![Vec::new(); encoding.shards.len()],
            blocks: encoding.blocks(),
        };
        for (at, shard) in encoding.shards.iter().enumerate() {
            if !shard.disk.is_some_and(&is_present) {
                damage.lose(at);
            }
        }
        damage
    }

    /// The same, with the bad blocks that the record knows of.
    pub(crate) fn known(encoding: &Encoding, is_present: impl Fn(DiskId) -> bool) -> Damage {
        let mut damage = Damage::of_absent(encoding, is_present);
        for (at, shard) in encoding.shards.iter().enumerate() {
            damage.add(at, &shard.bad_blocks);
        }
        damage
    }

    pub(super) fn lose(&mut self, shard: usize) {
        self.add(shard, std::slice::from_ref(&(0..self.blocks)));
    }

    pub(crate) fn add(&mut self, shard: usize, blocks: &[Range<u32>]) {
        let ranges = &mut self.shards[shard];
        ranges.extend_from_slice(blocks);
        coalesce(ranges);
    }

    pub(crate) fn heal(&mut self, shard: usize) {
        self.shards[shard].clear();
    }

    pub(crate) fn bad_blocks(&self, shard: usize) -> &[Range<u32>] {
        &self.shards[shard]
    }

    /// The shards with any damage.
    pub(crate) fn shards(&self) -> impl Iterator<Item = usize> {
        (0..self.shards.len()).filter(|shard| !self.shards[*shard].is_empty())
    }

    fn is_whole(&self, shard: usize) -> bool {
        self.shards[shard].first() == Some(&(0..self.blocks))
    }

    pub(super) fn hits(&self, encoding: &Encoding, cell: Cell, columns: &Range<usize>) -> bool {
        let blocks = blocks_of(&encoding.span(cell, columns));
        let bad = &self.shards[cell.shard];
        let next = bad.get(bad.partition_point(|range| range.end <= blocks.start));
        next.is_some_and(|range| range.start < blocks.end)
    }

    /// A request for `wanted` that uses nothing that is lost in these columns.
    pub(super) fn request(
        &self,
        encoding: &Encoding,
        wanted: &[Cell],
        columns: &Range<usize>,
    ) -> Request {
        let (whole, partial): (Vec<_>, Vec<_>) = self.shards().partition(|it| self.is_whole(*it));
        let cells = partial
            .into_iter()
            .flat_map(|shard| encoding.cells_of(shard));
        Request::new(wanted.iter().copied())
            .lost_shards(whole)
            .lost_cells(cells.filter(|cell| self.hits(encoding, *cell, columns)))
    }

    /// The columns inside `columns` at which the set of lost cells changes, in order.
    pub(super) fn cuts(&self, encoding: &Encoding, columns: &Range<usize>) -> Vec<usize> {
        let edges = self
            .shards
            .iter()
            .flatten()
            .flat_map(|range| [range.start, range.end]);
        let offsets = edges.map(|block| (block as usize * BLOCK_BYTES).min(encoding.shard_bytes()));
        let mut cuts: Vec<usize> = offsets
            .map(|offset| offset % encoding.cell_bytes as usize)
            .collect();
        cuts.retain(|cut| columns.start < *cut && *cut < columns.end);
        cuts.sort_unstable();
        cuts.dedup();
        cuts
    }

    /// The ranges of the stripe that can be neither read nor decoded.
    pub(crate) fn unreadable(&self, encoding: &Encoding, codec: &Codec) -> Vec<Range<u32>> {
        if self.shards().count() <= codec.tolerance() {
            return Vec::new();
        }
        let cell_bytes = encoding.cell_bytes as usize;
        let edges = [
            vec![0],
            self.cuts(encoding, &(0..cell_bytes)),
            vec![cell_bytes],
        ]
        .concat();
        let mut ranges = Vec::new();
        for columns in edges.windows(2).map(|pair| pair[0]..pair[1]) {
            let solves =
                |cells: &[Cell]| codec.plan(&self.request(encoding, cells, &columns)).is_ok();
            let data = codec.data_cells().iter().copied().enumerate();
            let hit: Vec<_> = data
                .filter(|(_, cell)| self.hits(encoding, *cell, &columns))
                .collect();
            if solves(&hit.iter().map(|(_, cell)| *cell).collect::<Vec<_>>()) {
                continue;
            }
            // Asking cell by cell is exact, but too slow for the codes with very many.
            let is_few = hit.len() <= 64;
            for (number, _) in hit
                .into_iter()
                .filter(|(_, cell)| !(is_few && solves(&[*cell])))
            {
                let at =
                    |column: usize| ((number * cell_bytes + column) as u32).min(encoding.bytes);
                ranges.push(at(columns.start)..at(columns.end));
            }
        }
        coalesce(&mut ranges);
        ranges
    }
}

/// Sorts ranges, joins those that touch, and drops empty ones.
pub(crate) fn coalesce<T: Copy + Ord>(ranges: &mut Vec<Range<T>>) {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
}
