//! Which ranges of which files share a stripe.

use crate::meta::{Ino, Owner};

/// A file with this much to write gets stripes of its own, so that deleting it frees them at once.
pub(super) const OWN_STRIPE_BYTES: u64 = 4 << 20;
/// A longer list of owners goes into the stripe, to keep its record small.
pub(super) const MAX_OWNERS_IN_RECORD: usize = 4;
/// The most that one owner takes in that list.
pub(super) const OWNER_BYTES: usize = 28;

/// Adds a range to a sorted list, joining it to the last if it continues that.
pub(super) fn push_owner(owners: &mut Vec<Owner>, ino: Ino, offset: u64, length: u32) {
    let next = Owner {
        ino,
        offset,
        length,
    };
    if let Some(last) = owners.last_mut()
        && (last.ino, last.offset + u64::from(last.length)) == (next.ino, next.offset)
        && let Some(length) = last.length.checked_add(next.length)
    {
        last.length = length;
    } else {
        owners.push(next);
    }
}

/// Deals sorted ranges out to stripes. Each file's ranges stay in order. With `is_dense` it makes
/// as few as it can, and gives no file stripes of its own.
pub(super) fn pack(owners: &[Owner], capacity: usize, is_dense: bool) -> Vec<Vec<Owner>> {
    if is_dense {
        return fill(owners, capacity);
    }
    let total = |owners: &[Owner]| {
        owners
            .iter()
            .map(|owner| u64::from(owner.length))
            .sum::<u64>()
    };
    let (mut stripes, mut shared) = (Vec::new(), Vec::new());
    for file in owners.chunk_by(|a, b| a.ino == b.ino) {
        let mut own = fill(file, capacity);
        let is_short =
            |tail: &mut Vec<Owner>| total(tail) < OWN_STRIPE_BYTES.min(capacity as u64 / 2);
        shared.extend(own.pop_if(is_short).into_iter().flatten());
        stripes.extend(own);
    }
    stripes.extend(fill(&shared, capacity));
    stripes
}

fn fill(owners: &[Owner], capacity: usize) -> Vec<Vec<Owner>> {
    let (mut stripes, mut stripe, mut used) = (Vec::new(), Vec::new(), 0);
    for mut owner in owners.iter().cloned() {
        while owner.length > 0 {
            let listed = if stripe.len() < MAX_OWNERS_IN_RECORD {
                0
            } else {
                (stripe.len() + 1) * OWNER_BYTES
            };
            let length = capacity
                .saturating_sub(used + listed)
                .min(owner.length as usize) as u32;
            if length == 0 {
                stripes.push(std::mem::take(&mut stripe));
                used = 0;
                continue;
            }
            stripe.push(Owner { length, ..owner });
            used += length as usize;
            (owner.offset, owner.length) =
                (owner.offset + u64::from(length), owner.length - length);
        }
    }
    stripes.extend((!stripe.is_empty()).then_some(stripe));
    stripes
}
