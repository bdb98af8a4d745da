//! Which buffered data a flush takes, and how much the buffers may hold.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use super::Unsealed;
use super::buffer::{Buffer, Piece};
use super::packing::{self, OWN_STRIPE_BYTES};
use crate::disk::afford;
use crate::meta::{Ino, Owner};

#[derive(Clone, Copy)]
pub(super) enum Pick<'a> {
    Everything,
    Files(&'a [Ino]),
    /// The same, into the journal, for files that are little and that no commit may pass.
    Replacing(&'a [Ino]),
    /// This file, and those whose `fsync` is waiting too, so that they share their stripes.
    Awaited(Ino),
    /// A full stripe of some file, or if the buffers are crowded whatever relieves them.
    /// Of a file that is being flushed, only a full stripe that lies behind.
    Due,
}

/// Writers wait while the buffers hold this much: one stripe being sealed, and the next filling.
pub(super) fn budget(capacity: usize) -> usize {
    (2 * capacity + afford(16 << 20)).max(afford(96 << 20))
}

impl Unsealed {
    /// Whether sealing should start though no one file has a full stripe.
    pub(super) fn is_crowded(&self, capacity: usize) -> bool {
        self.buffers.cost + capacity >= budget(capacity)
    }

    /// Whether the pick has to wait for a flush that is under way.
    pub(super) fn is_partly_flushing(&self, pick: Pick) -> bool {
        match pick {
            Pick::Everything => !self.in_flush.is_empty(),
            Pick::Files(inos) | Pick::Replacing(inos) => {
                inos.iter().any(|ino| self.in_flush.contains_key(ino))
            }
            Pick::Awaited(ino) => self.in_flush.contains_key(&ino),
            Pick::Due => false,
        }
    }

    /// Marks the picked data as flushing, and returns its ranges in order. With `takes_all`, all
    /// other data goes along with any, since room was promised for only one short stripe.
    pub(super) fn claim(
        &mut self,
        pick: Pick,
        capacity: usize,
        takes_all: bool,
        now: Duration,
    ) -> Vec<Owner> {
        let (mut inos, most): (Vec<Ino>, usize) = match pick {
            Pick::Everything => (
                self.buffers.iter().map(|(ino, _)| ino).collect(),
                usize::MAX,
            ),
            Pick::Files(inos) | Pick::Replacing(inos) => (inos.to_vec(), usize::MAX),
            Pick::Awaited(ino) if self.buffers.get(ino).is_none() => return Vec::new(),
            Pick::Awaited(ino) => {
                self.awaited.insert(ino);
                let idle = self
                    .awaited
                    .iter()
                    .filter(|ino| !self.in_flush.contains_key(ino));
                (idle.copied().collect(), usize::MAX)
            }
            Pick::Due => self.due(capacity),
        };
        if takes_all
            && most == usize::MAX
            && inos.iter().any(|ino| self.buffers.get(*ino).is_some())
        {
            inos = self
                .buffers
                .iter()
                .map(|(ino, _)| ino)
                .filter(|ino| !self.in_flush.contains_key(ino))
                .collect();
        }
        let mut owners = Vec::new();
        for ino in inos {
            let (first, from) = (owners.len(), self.flushing_until(ino));
            self.buffers.edit(ino, |buffer| {
                buffer.claim(most);
                for (offset, piece) in buffer.flushing.within(from..u64::MAX) {
                    packing::push_owner(&mut owners, ino, offset, piece.len() as u32);
                }
                // Behind one unbroken range, the rest is what a sequential writer wrote last.
                if owners.len() == first + 1 && buffer.is_at_end_of_file() {
                    buffer.since = now;
                }
            });
            if owners.len() > first {
                self.in_flush
                    .entry(ino)
                    .or_default()
                    .push(hull(&owners[first..]));
            }
        }
        owners
    }

    fn flushing_until(&self, ino: Ino) -> u64 {
        self.in_flush
            .get(&ino)
            .and_then(|it| it.last())
            .map_or(0, |it| it.end)
    }

    /// Whether an earlier part of the file is still on its way. A crash must not show this without it.
    pub(super) fn follows_a_flush(&self, range: &Owner) -> bool {
        self.in_flush
            .get(&range.ino)
            .is_some_and(|it| it[0].end <= range.offset)
    }

    /// The files in order, and the most bytes to take of each.
    fn due(&self, capacity: usize) -> (Vec<Ino>, usize) {
        let idle = || {
            self.buffers
                .iter()
                .filter(|(ino, _)| !self.in_flush.contains_key(ino))
        };
        let cost: usize = idle().map(|(_, buffer)| buffer.cost()).sum();
        let is_streaming = |ino: &&Ino| {
            let is_behind = |it: &Buffer| {
                it.dirty
                    .within(0..self.flushing_until(**ino))
                    .next()
                    .is_none()
            };
            self.buffers
                .get(**ino)
                .is_some_and(|it| it.dirty.bytes >= capacity && is_behind(it))
        };
        match idle().map(|(ino, buffer)| (buffer.dirty.bytes, ino)).max() {
            Some((bytes, ino)) if bytes >= capacity => (vec![ino], capacity),
            _ if let Some(ino) = self.in_flush.keys().find(is_streaming) => (vec![*ino], capacity),
            _ if !self.is_crowded(capacity) || cost < capacity => (Vec::new(), 0),
            Some((bytes, ino)) if bytes as u64 >= 2 * OWN_STRIPE_BYTES => (vec![ino], usize::MAX),
            _ => (fullest(idle(), capacity), usize::MAX),
        }
    }

    /// What is still flushing of some ranges, and its bytes.
    pub(super) fn gather(&self, ranges: &[Owner]) -> (Vec<Owner>, Vec<Piece>) {
        let (mut owners, mut pieces) = (Vec::new(), Vec::new());
        for owner in ranges {
            let Some(buffer) = self.buffers.get(owner.ino) else {
                continue;
            };
            for (offset, piece) in buffer.flushing.within(owner.range()) {
                packing::push_owner(&mut owners, owner.ino, offset, piece.len() as u32);
                pieces.push(piece);
            }
        }
        (owners, pieces)
    }

    /// Ends a flush. What it has not stored is dirty again, and its file stuck.
    pub(super) fn unclaim(&mut self, claimed: &[Owner]) {
        for file in claimed.chunk_by(|a, b| a.ino == b.ino) {
            let (ino, range, mut is_stuck) = (file[0].ino, hull(file), false);
            self.buffers
                .edit(ino, |buffer| is_stuck = buffer.unclaim(range.clone()));
            let mut others = self.in_flush.remove(&ino).unwrap_or_default();
            others.retain(|it| *it != range);
            self.in_flush
                .extend((!others.is_empty()).then_some((ino, others)));
            match is_stuck {
                true => self.stuck.insert(ino),
                false => self.stuck.remove(&ino),
            };
        }
    }
}

/// Of some sorted ranges of one file.
fn hull(file: &[Owner]) -> Range<u64> {
    file[0].offset..file[file.len() - 1].range().end
}

/// The files with the most to write that fit one stripe, in order. The others go on filling.
fn fullest<'a>(buffers: impl Iterator<Item = (Ino, &'a Buffer)>, capacity: usize) -> Vec<Ino> {
    let mut costs: Vec<(usize, Ino)> = buffers.map(|(ino, buffer)| (buffer.cost(), ino)).collect();
    costs.sort_unstable_by_key(|&(cost, ino)| (Reverse(cost), ino));
    let mut left = capacity.max(costs.first().map_or(0, |largest| largest.0));
    let fitting = costs.into_iter().map_while(|(cost, ino)| {
        left = left.checked_sub(cost)?;
        Some(ino)
    });
    let mut inos: Vec<Ino> = fitting.collect();
    inos.sort_unstable();
    inos
}
