//! Bytes on their way into stripes, with whose they are.

use std::ops::Range;

use crate::meta::Owner;

pub(super) struct Load<'a> {
    /// In the order of the bytes.
    pub owners: Vec<Owner>,
    parts: Vec<&'a [u8]>,
    /// Where each part ends.
    ends: Vec<usize>,
}

impl<'a> Load<'a> {
    pub(super) fn new(owners: Vec<Owner>, parts: Vec<&'a [u8]>) -> Load<'a> {
        let ends = parts.iter().scan(0, |end, part| {
            *end += part.len();
            Some(*end)
        });
        Load {
            owners,
            ends: ends.collect(),
            parts,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
    }

    pub(super) fn slices(&self, range: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
        let first = self.ends.partition_point(|end| *end <= range.start);
        let parts = self.parts[first..].iter().zip(&self.ends[first..]);
        parts.map_while(move |(part, end)| {
            let start = end - part.len();
            (start < range.end)
                .then(|| &part[range.start.saturating_sub(start)..range.end.min(*end) - start])
        })
    }

    /// The owners of the first so many bytes.
    pub(super) fn owners_until(&self, mut bytes: usize) -> Vec<Owner> {
        let clip = |owner: &Owner| {
            let length = bytes.min(owner.length as usize);
            bytes -= length;
            (length > 0).then_some(Owner {
                length: length as u32,
                ..*owner
            })
        };
        self.owners.iter().map_while(clip).collect()
    }

    /// Leaves out the first so many bytes from now on.
    pub(super) fn advance(&mut self, bytes: usize) {
        let (mut left, mut owners) = (bytes, std::mem::take(&mut self.owners));
        owners.retain_mut(|owner| {
            let taken = left.min(owner.length as usize);
            (left, owner.offset, owner.length) = (
                left - taken,
                owner.offset + taken as u64,
                owner.length - taken as u32,
            );
            owner.length > 0
        });
        *self = Load::new(owners, self.slices(bytes..self.bytes()).collect());
    }
}
