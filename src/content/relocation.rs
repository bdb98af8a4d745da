//! Points every extent that names some bytes at their copy in a new stripe: those of the files that
//! wrote them, of reflinks, and of snapshots. So what was shared stays shared.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rangemap::RangeSet;

use super::sealer::NewStripe;
use super::{Content, extents};
use crate::error::Result;
use crate::meta::references::{self, Sharer, Sharers};
use crate::meta::{Extent, Ino, Owner, Store, Txn, keys, versions};
use crate::stripe::StripeId;

/// Bounds a transaction. A crash between two leaves some bytes stored twice.
const SHARERS_AT_ONCE: usize = if cfg!(test) { 3 } else { 32_768 };
const SHARERS_PER_LOOK: usize = 64;
/// Stands for the owner of bytes that only snapshots have.
const NOBODY: Ino = Ino(0);

/// The extents that still name a stripe, within the ranges of files that were written to it.
pub(super) fn owned(store: &Store, id: StripeId, owners: &[Owner]) -> Result<Vec<(Ino, Extent)>> {
    let mut own = Vec::new();
    for owner in owners {
        let found =
            store.read(|txn| extents::of_file(txn, owner.ino, owner.range(), usize::MAX))?;
        let found = found.into_iter().filter(|it| it.stripe == id);
        own.extend(found.map(|it| (owner.ino, it)));
    }
    Ok(own)
}

/// The bytes of a stripe that are worth copying, each once. Each piece is given as the extent of
/// some file that has it, and no extent reaches beyond its piece. `own` are the owners' extents.
pub(super) fn pieces(
    store: &Store,
    id: StripeId,
    own: &[(Ino, Extent)],
) -> Result<Vec<(Ino, Extent)>> {
    // In half bytes, so that extents which merely touch stay apart.
    let mut covered: RangeSet<u64> = RangeSet::new();
    let mut labels: BTreeMap<u32, (Ino, u64)> = BTreeMap::new();
    let mut note = |(ino, extent): (Ino, Extent)| {
        if extent.stripe == id && extent.length > 0 {
            let place = extent.in_stripe();
            covered.insert(2 * place.start as u64 + 1..2 * place.end as u64);
            if ino != NOBODY {
                labels
                    .entry(extent.stripe_offset)
                    .or_insert((ino, extent.offset));
            }
        }
    };
    own.iter().copied().for_each(&mut note);
    let mut sharers = Sharers::of([id].into_iter());
    while !sharers.is_done() {
        let found: Vec<(Ino, Vec<Extent>)>;
        (found, sharers) = store.read(|txn| {
            let (some, left) = sharers.take(txn, SHARERS_PER_LOOK)?;
            let found = some.into_iter().map(|sharer| match sharer {
                Sharer::File(ino, range) => {
                    Ok((ino, extents::of_file(txn, ino, range, usize::MAX)?))
                }
                Sharer::Version(version) => Ok((NOBODY, versions::extents_of(txn, &version)?)),
            });
            Ok((found.collect::<Result<_>>()?, left))
        })?;
        for (ino, extents) in found {
            extents.into_iter().for_each(|extent| note((ino, extent)));
        }
    }
    let piece = |halves: Range<u64>| {
        let place = (halves.start / 2) as u32..(halves.end / 2) as u32;
        let label = labels.range(place.clone()).next();
        let (ino, offset) = label.map_or((NOBODY, 0), |(at, (ino, offset))| {
            (*ino, offset.saturating_sub((at - place.start).into()))
        });
        let extent = Extent {
            offset,
            length: place.end - place.start,
            stripe: id,
            stripe_offset: place.start,
        };
        (ino, extent)
    };
    Ok(covered.into_iter().map(piece).collect())
}

/// Sorts pieces by file and offset. A file's may overlap, and their offsets are then shifted, as
/// they only decide the order and a hint.
pub(super) fn put_in_order(pieces: &mut [(Ino, Extent)]) {
    pieces.sort_by_key(|(ino, extent)| (*ino, extent.offset));
    for at in 1..pieces.len() {
        let (ino, before) = pieces[at - 1];
        if pieces[at].0 == ino {
            pieces[at].1.offset = pieces[at].1.offset.max(before.end());
        }
    }
}

pub(super) struct Relocation {
    stripe: NewStripe,
    /// The pieces that were copied, by their old stripe and where they end in it, each with where
    /// it starts in the new one.
    copied: BTreeMap<(StripeId, usize), (Ino, Extent, u32)>,
}

/// Part of an extent, where it is from now on.
struct Part {
    extent: Extent,
    /// Whether the new stripe's owners tell of it.
    is_owned: bool,
}

impl Relocation {
    /// `loaded` has each piece with where it starts in a load, of which the stripe has `taken`.
    pub(super) fn new(
        stripe: NewStripe,
        loaded: &[(Ino, Extent, u32)],
        taken: Range<u32>,
    ) -> Relocation {
        let copied = loaded.iter().filter_map(|&(ino, piece, at)| {
            let in_file = |place: u32| piece.offset + u64::from(place.saturating_sub(at));
            let part = piece.clip(&(in_file(taken.start)..in_file(taken.end)))?;
            Some((
                (part.stripe, part.in_stripe().end),
                (ino, part, at.saturating_sub(taken.start)),
            ))
        });
        Relocation {
            copied: copied.collect(),
            stripe,
        }
    }

    /// The parts of a file's extent that have a copy.
    fn copies(&self, ino: Ino, extent: Extent) -> impl Iterator<Item = Part> {
        let (id, place) = (extent.stripe, extent.in_stripe());
        let later = self.copied.range((id, place.start + 1)..=(id, usize::MAX));
        later.map_while(move |(_, (owner, piece, to))| {
            let start = place.start.max(piece.in_stripe().start);
            let length = place.end.min(piece.in_stripe().end).checked_sub(start);
            let into_piece = (start - piece.in_stripe().start) as u32;
            let extent = Extent {
                offset: extent.offset + (start - place.start) as u64,
                length: length.filter(|it| *it > 0)? as u32,
                stripe: self.stripe.id,
                stripe_offset: to + into_piece,
            };
            let is_owned = (*owner, piece.offset + u64::from(into_piece)) == (ino, extent.offset);
            Some(Part { extent, is_owned })
        })
    }

    /// All of an extent, with a copy wherever there is one.
    fn replacements(&self, extent: &Extent) -> Vec<Extent> {
        let (mut parts, mut at) = (Vec::new(), extent.offset);
        for Part { extent: copy, .. } in self.copies(NOBODY, *extent) {
            parts.extend(extent.clip(&(at..copy.offset)).into_iter().chain([copy]));
            at = copy.end();
        }
        parts.extend(extent.clip(&(at..u64::MAX)));
        parts
    }

    /// `own` has the owners' extents as they were, sorted by file and offset. The others are looked
    /// up as they are moved, so that none is missed which came up while the bytes were copied.
    pub(super) fn apply(&self, content: &Content, own: &[(Ino, Extent)]) -> Result<()> {
        let sources: BTreeSet<StripeId> = self.copied.keys().map(|(id, _)| *id).collect();
        let (mut sharers, mut own) = (Sharers::of(sources.into_iter()), own.to_vec());
        own.retain(|(ino, extent)| self.copies(*ino, *extent).next().is_some());
        let is_shifted = own
            .iter()
            .any(|(ino, it)| self.copies(*ino, *it).any(|part| !part.is_owned));
        let (id, mut is_recorded) = (self.stripe.id, false);
        while !sharers.is_done() {
            (sharers, is_recorded) = content.maintain(|_, txn| {
                let (some, left) = sharers.take(txn, SHARERS_AT_ONCE)?;
                if !is_recorded {
                    self.stripe.record(txn)?;
                    if is_shifted || !some.is_empty() {
                        references::begin_sharing(txn, id, true)?;
                    }
                } else if txn.stripe(id)?.is_none() {
                    // All that was moved there has been deleted since.
                    return Ok((Sharers::of(std::iter::empty()), true));
                }
                for file in own.chunk_by(|a, b| a.0 == b.0) {
                    self.move_file(
                        txn,
                        file[0].0,
                        file.iter().map(|(_, it)| it.range()).collect(),
                    )?;
                }
                for sharer in some {
                    match sharer {
                        Sharer::File(ino, range) => self.move_file(txn, ino, [range].into())?,
                        Sharer::Version(it) => {
                            versions::move_extents(txn, &it, |it| self.replacements(it))?
                        }
                    }
                }
                Ok((left, txn.stripe(id)?.is_some_and(|it| it.live_bytes > 0)))
            })?;
            own.clear();
        }
        Ok(())
    }

    fn move_file(&self, txn: &mut Txn, ino: Ino, ranges: RangeSet<u64>) -> Result<()> {
        let Some(mut inode) = txn.get(&keys::inode(ino))? else {
            return Ok(());
        };
        let (map, mut parts) = (extents::map_of(&mut inode)?, Vec::new());
        for range in ranges {
            for now in extents::within(txn, ino, map, range) {
                parts.extend(self.copies(ino, now?));
            }
        }
        if parts.is_empty() {
            return Ok(());
        }
        let mut copies: Vec<Extent> = parts.iter().map(|part| part.extent).collect();
        copies.dedup_by(|next, kept| kept.absorb(next));
        extents::relocate(txn, ino, map, copies)?;
        for part in parts.iter().filter(|part| !part.is_owned) {
            references::borrow(txn, ino, &part.extent)?;
        }
        txn.put(keys::inode(ino), &inode)
    }
}
