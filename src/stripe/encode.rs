//! Turns a stripe's bytes into its shard files, a few columns at a time, so that each byte is
//! encoded, checksummed and put in its place while it is in the processor's cache.

use super::encoding::Encoding;
use super::image::{Draft, Image};
use crate::code::Codec;
use crate::disk::Aligned;
use crate::pool::PoolId;

/// Of each cell. Shorter runs would defeat the prefetcher.
const SLICE_BYTES: usize = 16 << 10;

/// A stripe's bytes, which lie in pieces and are followed by zeros.
struct Scattered<'a> {
    parts: &'a [&'a [u8]],
    ends: Vec<usize>,
}

impl<'a> Scattered<'a> {
    fn new(parts: &'a [&'a [u8]]) -> Scattered<'a> {
        let ends = parts.iter().scan(0, |end, part| {
            *end += part.len();
            Some(*end)
        });
        Scattered {
            parts,
            ends: ends.collect(),
        }
    }

    /// As many bytes from `start` on as `room` holds. They are copied there only if they lie apart.
    fn slice(&self, start: usize, room: &'a mut [u8]) -> &'a [u8] {
        let first = self.ends.partition_point(|end| *end <= start);
        let mut filled = 0;
        for (part, end) in self.parts[first..].iter().zip(&self.ends[first..]) {
            let rest = &part[part.len() - (end - start - filled)..];
            let length = rest.len().min(room.len() - filled);
            if length == room.len() {
                return &rest[..length];
            }
            room[filled..filled + length].copy_from_slice(&rest[..length]);
            filled += length;
            if filled == room.len() {
                break;
            }
        }
        room[filled..].fill(0);
        room
    }
}

pub(super) fn encode(
    pool: PoolId,
    codec: &Codec,
    encoding: &Encoding,
    parts: &[&[u8]],
) -> Vec<Image> {
    let mut drafts: Vec<Draft> = (0..codec.shards())
        .map(|shard| Draft::new(pool, encoding, shard))
        .collect();
    let (data_cells, parity_cells) = (codec.data_cells(), codec.encoder().wanted());
    let cell_bytes = encoding.cell_bytes as usize;
    let slice_bytes = SLICE_BYTES.min(cell_bytes);
    let mut room = Aligned::stale((data_cells.len() + parity_cells.len()) * slice_bytes);
    let stripe = Scattered::new(parts);
    for start in (0..cell_bytes).step_by(slice_bytes) {
        let columns = start..cell_bytes.min(start + slice_bytes);
        let mut rooms = room.chunks_mut(columns.len());
        let data = (0..data_cells.len()).zip(rooms.by_ref());
        let data: Vec<&[u8]> = data
            .map(|(cell, room)| stripe.slice(cell * cell_bytes + start, room))
            .collect();
        let mut parity: Vec<&mut [u8]> = rooms.take(parity_cells.len()).collect();
        codec.encoder().run(&data, &mut parity);
        let slices = data
            .into_iter()
            .chain(parity.into_iter().map(|slice| &*slice));
        for (cell, slice) in data_cells.iter().chain(parity_cells).zip(slices) {
            drafts[cell.shard].fill(encoding.span(*cell, &columns).start, slice);
        }
    }
    drafts.into_iter().map(Draft::finish).collect()
}
