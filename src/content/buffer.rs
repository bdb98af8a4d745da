//! Data that was written and is not yet in a stripe.

use std::collections::BTreeMap;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::time::Duration;

use crate::meta::{Ino, Time};

/// What a piece costs beyond its bytes, so that tiny writes cannot outgrow the budget.
pub(super) const PIECE_OVERHEAD_BYTES: usize = 192;
/// Short appends are copied onto the piece before them until it is this long.
const JOINED_PIECE_BYTES: usize = 64 << 10;

/// Shared bytes, so that a reader or the encoder can use them outside the lock.
#[derive(Clone)]
pub(super) struct Piece {
    bytes: Arc<Vec<u8>>,
    range: Range<usize>,
}

impl Deref for Piece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl From<Vec<u8>> for Piece {
    fn from(bytes: Vec<u8>) -> Piece {
        Piece {
            range: 0..bytes.len(),
            bytes: Arc::new(bytes),
        }
    }
}

impl Piece {
    /// The part of a piece at `offset` that lies inside a range of the file.
    fn clip(&self, offset: u64, range: &Range<u64>) -> Option<(u64, Piece)> {
        let (start, end) = (
            offset.max(range.start),
            range.end.min(offset + self.len() as u64),
        );
        let at = |position: u64| self.range.start + (position - offset) as usize;
        (start < end).then(|| {
            (
                start,
                Piece {
                    bytes: self.bytes.clone(),
                    range: at(start)..at(end),
                },
            )
        })
    }

    /// A small remnant is copied, so that it does not keep a large allocation alive.
    fn trimmed(self) -> Piece {
        if self.len() * 2 < self.bytes.len() {
            self.to_vec().into()
        } else {
            self
        }
    }
}

/// Pieces of one file that do not overlap, by offset.
#[derive(Default)]
pub(super) struct Layer {
    pieces: BTreeMap<u64, Piece>,
    pub bytes: usize,
}

impl Layer {
    pub(super) fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    fn cost(&self) -> usize {
        self.bytes + self.pieces.len() * PIECE_OVERHEAD_BYTES
    }

    /// The pieces that touch a range, whole.
    fn touching(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &Piece)> {
        let before = self.pieces.range(..range.start).next_back();
        let reaching = before.filter(|(offset, piece)| **offset + piece.len() as u64 > range.start);
        reaching
            .into_iter()
            .chain(self.pieces.range(range))
            .map(|(offset, piece)| (*offset, piece))
    }

    pub(super) fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Piece)> {
        self.touching(range.clone())
            .filter_map(move |(offset, piece)| piece.clip(offset, &range))
    }

    pub(super) fn remove(&mut self, range: Range<u64>) {
        for offset in self
            .touching(range.clone())
            .map(|(offset, _)| offset)
            .collect::<Vec<_>>()
        {
            let Some(piece) = self.pieces.remove(&offset) else {
                continue;
            };
            self.bytes -= piece.len();
            let sides = [0..range.start, range.end..u64::MAX];
            for (offset, rest) in sides.iter().filter_map(|side| piece.clip(offset, side)) {
                self.bytes += rest.len();
                self.pieces.insert(offset, rest.trimmed());
            }
        }
    }

    pub(super) fn insert(&mut self, offset: u64, piece: Piece) {
        self.remove(offset..offset + piece.len() as u64);
        self.bytes += piece.len();
        if let Some((start, last)) = self.pieces.range_mut(..offset).next_back()
            && start + last.len() as u64 == offset
            && last.len() + piece.len() <= JOINED_PIECE_BYTES
            && let Some(bytes) =
                Arc::get_mut(&mut last.bytes).filter(|it| it.len() == last.range.end)
        {
            bytes.extend_from_slice(&piece);
            last.range.end = bytes.len();
            return;
        }
        self.pieces.insert(offset, piece);
    }
}

#[derive(Default)]
pub(super) struct Buffer {
    /// Written since the last flush took its share. It hides `flushing`.
    pub dirty: Layer,
    /// On its way into a stripe.
    pub flushing: Layer,
    /// The file's size as users see it. Its record may still have a smaller one.
    pub size: u64,
    /// The time of the last write, unless the file's times were set since.
    pub written: Option<Time>,
    /// When its oldest dirty byte arrived.
    pub since: Duration,
}

impl Buffer {
    pub(super) fn cost(&self) -> usize {
        self.dirty.cost() + self.flushing.cost()
    }

    /// Older pieces first, so that copying them in order gives the file's bytes.
    pub(super) fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Piece)> {
        self.flushing
            .within(range.clone())
            .chain(self.dirty.within(range))
    }

    pub(super) fn remove(&mut self, range: Range<u64>) {
        self.dirty.remove(range.clone());
        self.flushing.remove(range);
    }

    /// Hands up to `most` dirty bytes, from the lowest offset on, to a flush.
    pub(super) fn claim(&mut self, most: usize) {
        let (mut left, mut end) = (most as u64, 0);
        for (offset, piece) in self.dirty.within(0..u64::MAX) {
            let Some((_, part)) = piece.clip(offset, &(offset..offset.saturating_add(left))) else {
                break;
            };
            (left, end) = (left - part.len() as u64, offset + part.len() as u64);
            self.flushing.bytes += part.len();
            self.flushing.pieces.insert(offset, part);
        }
        self.dirty.remove(0..end);
    }

    /// Whether the dirty data is one range that ends the file.
    pub(super) fn is_at_end_of_file(&self) -> bool {
        let first = self.dirty.pieces.first_key_value();
        first.is_none_or(|(offset, _)| offset + self.dirty.bytes as u64 == self.size)
    }

    /// Takes back what a failed flush had claimed, under whatever was written since. Returns
    /// whether there was any.
    pub(super) fn unclaim(&mut self, range: Range<u64>) -> bool {
        let older: Vec<(u64, Piece)> = self.flushing.within(range.clone()).collect();
        if older.is_empty() {
            return false;
        }
        self.flushing.remove(range.clone());
        let newer: Vec<(u64, Piece)> = self.dirty.within(range).collect();
        older
            .into_iter()
            .chain(newer)
            .for_each(|(offset, piece)| self.dirty.insert(offset, piece));
        true
    }
}

/// Every file's buffer, under one budget.
#[derive(Default)]
pub(super) struct Buffers {
    files: BTreeMap<Ino, Buffer>,
    /// The memory that they take.
    pub cost: usize,
    pub last_write: Duration,
}

impl Buffers {
    pub(super) fn get(&self, ino: Ino) -> Option<&Buffer> {
        self.files.get(&ino)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Ino, &Buffer)> {
        self.files.iter().map(|(ino, buffer)| (*ino, buffer))
    }

    /// Changes a file's buffer, which exists only while it holds data.
    pub(super) fn edit(&mut self, ino: Ino, edit: impl FnOnce(&mut Buffer)) {
        let buffer = self.files.entry(ino).or_default();
        self.cost -= buffer.cost();
        edit(buffer);
        self.cost += buffer.cost();
        if buffer.cost() == 0 {
            self.files.remove(&ino);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_shows_the_last_bytes_written_through_claims_and_failed_flushes() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut buffer, mut model) = (Buffer::default(), [0u8; 256]);
        for _ in 0..5000 {
            let start = random.usize(..200);
            let range = start..start + random.usize(1..56);
            let value = random.u8(1..);
            match random.u8(..6) {
                0 => {
                    buffer.remove(range.start as u64..range.end as u64);
                    model[range].fill(0);
                }
                1 if buffer.flushing.is_empty() => buffer.claim(start),
                2 => _ = buffer.unclaim(0..start as u64 + 60),
                _ => {
                    buffer
                        .dirty
                        .insert(start as u64, vec![value; range.len()].into());
                    model[range].fill(value);
                }
            }
            let mut seen = [0u8; 256];
            for (offset, piece) in buffer.within(0..256) {
                seen[offset as usize..][..piece.len()].copy_from_slice(&piece);
            }
            assert_eq!(seen, model);
            assert_eq!(
                buffer.dirty.bytes,
                buffer
                    .dirty
                    .within(0..256)
                    .map(|it| it.1.len())
                    .sum::<usize>()
            );
        }
    }
}
