//! Who names a stripe's bytes. Every extent that enters or leaves a record passes through here, and
//! nothing else but a salvage changes the count at whose end a stripe is freed.
//!
//! That count is `live_bytes` alone. The rest tells dead bytes from shared ones, and lets a
//! compaction find every extent: a mistake there could waste room, but not lose data.

use std::ops::Range;

use super::keys::{self, Version};
use super::records::{Extent, Holders, Ino, LOST_STRIPE, Sharing, Span};
use super::{Txn, spans};
use crate::error::{Result, fail};
use crate::stripe::StripeId;

/// Whose record an extent is in.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holder {
    File(Ino),
    Version,
}

impl Holders {
    pub(super) fn changed(self, holder: Holder, by: i64) -> Option<Holders> {
        let (mut files, mut versions) = (self.files, self.versions);
        let count = if holder == Holder::Version {
            &mut versions
        } else {
            &mut files
        };
        *count = count.checked_add_signed(by)?;
        Some(Holders { files, versions })
    }
}

impl Sharing {
    /// Those of a range that is held and has no record.
    pub(super) fn unrecorded(self) -> Holders {
        Holders {
            files: (!self.is_complete).into(),
            versions: 0,
        }
    }

    /// Adds so many bytes with these holders to the sums, or if negative takes them out.
    pub(super) fn add(&mut self, Holders { files, versions }: Holders, bytes: i64) {
        let repeats = (files + versions).saturating_sub(1) as i64;
        let kept = i64::from(files == 0 && versions > 0);
        self.repeated_bytes = self.repeated_bytes.saturating_add_signed(repeats * bytes);
        self.snapshot_bytes = self.snapshot_bytes.saturating_add_signed(kept * bytes);
    }
}

pub(super) fn place_of(extent: &Extent) -> Range<u64> {
    let place = extent.in_stripe();
    place.start as u64..place.end as u64
}

/// Returns whether the stripe is shared.
fn count(txn: &mut Txn, holder: Holder, extent: &Extent, by: i64) -> Result<bool> {
    let id = extent.stripe;
    let miscounted = || fail!("stripe {id} is referred to by more bytes than its record counts");
    let Some(stripe) = txn.stripe_mut(id)? else {
        // A loss of metadata can leave extents without a stripe, and those may be dropped.
        return Ok(false);
    };
    match stripe
        .live_bytes
        .checked_add_signed(by * i64::from(extent.length))
    {
        Some(live_bytes) => stripe.live_bytes = live_bytes,
        None => return miscounted(),
    }
    let Some(mut sharing) = stripe.sharing else {
        return Ok(false);
    };
    let (unrecorded, mut is_right) = (sharing.unrecorded(), true);
    let key = |end: u64| keys::holders(id, end);
    spans::update(txn, key, place_of(extent), |length, old| {
        let old = old.copied().unwrap_or(unrecorded);
        let new = old.changed(holder, by);
        is_right &= new.is_some();
        sharing.add(old, -(length as i64));
        sharing.add(new.unwrap_or(old), length as i64);
        new.filter(|new| ![unrecorded, Holders::default()].contains(new))
    })?;
    if !is_right {
        return miscounted();
    }
    if let Some(stripe) = txn.stripe_mut(id)? {
        stripe.sharing = Some(sharing);
    }
    Ok(true)
}

/// Call it before an extent names bytes that another does. With `is_complete`, which only a new
/// stripe may ask for, one may also name bytes that none does.
pub(crate) fn begin_sharing(txn: &mut Txn, id: StripeId, is_complete: bool) -> Result<()> {
    if let Some(stripe) = txn.stripe_mut(id)?.as_mut().filter(|_| id != LOST_STRIPE) {
        stripe.sharing.get_or_insert(Sharing {
            is_complete,
            ..Sharing::default()
        });
    }
    Ok(())
}

/// Counts one more extent. A file's that the stripe's owners do not cover must [`borrow`] too.
pub(crate) fn refer(txn: &mut Txn, holder: Holder, extent: &Extent) -> Result<()> {
    if holder == Holder::Version {
        begin_sharing(txn, extent.stripe, false)?;
    }
    count(txn, holder, extent, 1).map(drop)
}

pub(crate) fn release(txn: &mut Txn, holder: Holder, extent: &Extent) -> Result<()> {
    match (count(txn, holder, extent, -1)?, holder) {
        (true, Holder::File(file)) => set_borrowed(txn, file, extent, None),
        _ => Ok(()),
    }
}

/// Notes where a compaction finds a file's extent in a shared stripe.
pub(crate) fn borrow(txn: &mut Txn, file: Ino, extent: &Extent) -> Result<()> {
    match txn.stripe(extent.stripe)?.and_then(|it| it.sharing) {
        Some(_) => set_borrowed(txn, file, extent, Some(())),
        None => Ok(()),
    }
}

fn set_borrowed(txn: &mut Txn, file: Ino, extent: &Extent, value: Option<()>) -> Result<()> {
    let key = |end: u64| keys::borrower(extent.stripe, file, end);
    spans::update(txn, key, extent.range(), |_, _| value)
}

/// Whether some of the extent's bytes are named by another too.
pub(crate) fn is_shared(txn: &Txn, extent: &Extent) -> Result<bool> {
    let sharing = txn.stripe(extent.stripe)?.and_then(|it| it.sharing);
    if sharing.is_none_or(|it| it.repeated_bytes == 0) {
        return Ok(false);
    }
    let place = place_of(extent);
    let spans = spans::around(txn, |end| keys::holders(extent.stripe, end), &place)?;
    Ok(spans
        .overlapping(place)
        .any(|(_, it)| it.files + it.versions > 1))
}

/// The ranges of the extent's stripe, within its own, that only versions name.
pub(crate) fn only_in_versions(txn: &Txn, extent: &Extent) -> Result<Vec<Range<u64>>> {
    let place = place_of(extent);
    let spans = spans::around(txn, |end| keys::holders(extent.stripe, end), &place)?;
    let kept = spans.overlapping(&place).filter(|(_, it)| it.files == 0);
    Ok(kept
        .map(|(it, _)| it.start.max(place.start)..it.end.min(place.end))
        .collect())
}

/// Where there are extents of a stripe that its owners do not tell of.
pub(crate) enum Sharer {
    File(Ino, Range<u64>),
    Version(Version),
}

/// Goes through the sharers of some stripes, in as many transactions as it takes.
#[derive(Clone)]
pub(crate) struct Sharers {
    /// The next one last.
    stripes: Vec<StripeId>,
    /// The end of the last key that was taken of the next stripe.
    taken: Option<Vec<u8>>,
}

impl Sharers {
    pub(crate) fn of(stripes: impl DoubleEndedIterator<Item = StripeId>) -> Sharers {
        Sharers {
            stripes: stripes.rev().collect(),
            taken: None,
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.stripes.is_empty()
    }

    /// Up to `most` of them, and what is left then.
    pub(crate) fn take(&self, txn: &Txn, most: usize) -> Result<(Vec<Sharer>, Sharers)> {
        let (mut found, mut left) = (Vec::new(), self.clone());
        while let Some(&id) = left.stripes.last() {
            let is_shared = txn.stripe(id)?.is_some_and(|it| it.sharing.is_some());
            let first = keys::sharers(id);
            let from = left
                .taken
                .take()
                .map_or(first.clone(), |it| first.behind(&it));
            for record in is_shared.then(|| txn.scan(from)).into_iter().flatten() {
                let (suffix, ()) = record?;
                found.push(sharer(txn, id, &suffix)?);
                if found.len() >= most {
                    left.taken = Some(suffix);
                    return Ok((found, left));
                }
            }
            left.stripes.pop();
        }
        Ok((found, left))
    }
}

/// `suffix` is what follows the stripe in the key.
pub(super) fn sharer(txn: &Txn, id: StripeId, suffix: &[u8]) -> Result<Sharer> {
    match suffix.split_first() {
        Some((&keys::BORROWER, rest)) if rest.len() == 16 => {
            let (file, end) = (Ino(keys::number(rest)), &rest[8..]);
            let span: Option<Span<()>> = txn.get(&keys::borrower(id, file, keys::number(end)))?;
            Ok(Sharer::File(file, span.map_or(0..0, |it| it.range(end))))
        }
        other => {
            let version = other.and_then(|(_, rest)| Version::parse(rest));
            version.map(Sharer::Version).ok_or_else(|| txn.garbled())
        }
    }
}
