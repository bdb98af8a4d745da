//! Holds all that is counted or listed about extents and versions against those themselves, and
//! says how to mend each difference. Nothing may change meanwhile but by those mends.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::{RangeMap, RangeSet};

use super::keys::{self, Version};
use super::records::{Extent, Holders, Ino, LOST_STRIPE, Sharing, Snapshot, SnapshotId, Stripe};
use super::references::{self, Holder, Sharer, place_of};
use super::{Store, Txn, catalog, spans, versions};
use crate::error::Result;
use crate::stripe::StripeId;

/// Is told a problem, and the change that would mend it.
pub(crate) type Found<'a> = &'a mut dyn FnMut(String, Mend) -> Result<()>;
/// Says whether all of a file's range names a stripe.
pub(crate) type Names<'a> = &'a dyn Fn(&Txn, Ino, Range<u64>, StripeId) -> Result<bool>;
pub(crate) type Mend<'a> = &'a mut dyn FnMut(&mut Txn) -> Result<()>;

#[derive(Default)]
struct Counted {
    live_bytes: u64,
    /// `None` for a stripe that is taken at its word that nothing in it is shared.
    holders: Option<RangeMap<u64, Holders>>,
}

pub(crate) struct Recount<'a> {
    store: &'a Store,
    /// After a loss a stripe's record may be older than the sharing of its bytes.
    doubts_records: bool,
    stripes: BTreeMap<StripeId, Counted>,
}

impl<'a> Recount<'a> {
    pub(crate) fn new(store: &'a Store, doubts_records: bool) -> Recount<'a> {
        Recount {
            store,
            doubts_records,
            stripes: BTreeMap::new(),
        }
    }

    /// Returns whether the extent's stripe has its records.
    pub(crate) fn add(&mut self, holder: Holder, extent: &Extent) -> Result<bool> {
        let id = extent.stripe;
        if !self.stripes.contains_key(&id) {
            let Some(stripe) = self.store.read(|txn| txn.whole_stripe(id))? else {
                return Ok(false);
            };
            let is_mapped = id != LOST_STRIPE && (self.doubts_records || stripe.sharing.is_some());
            self.stripes.entry(id).or_default().holders = is_mapped.then(RangeMap::new);
        }
        let (counted, place) = (self.stripes.entry(id).or_default(), place_of(extent));
        counted.live_bytes += u64::from(extent.length);
        if let Some(map) = &mut counted.holders {
            let known = map.overlapping(&place);
            let known =
                known.map(|(it, old)| (it.start.max(place.start)..it.end.min(place.end), *old));
            let parts: Vec<_> = known
                .chain(map.gaps(&place).map(|it| (it, Holders::default())))
                .collect();
            for (part, old) in parts {
                map.insert(part, old.changed(holder, 1).unwrap_or(old));
            }
        }
        Ok(true)
    }

    /// Call it once every file's extents are added. Returns whether any stripe is shared.
    pub(crate) fn compare(mut self, names: Names, found: Found) -> Result<bool> {
        let (store, mut is_any_shared) = (self.store, self.doubts_records);
        for version in versions::with_extents(store) {
            let version = version?;
            for extent in store.read(|txn| versions::extents_of(txn, &version))? {
                if !self.add(Holder::Version, &extent)? && !version_is_salvaged(store, &version)? {
                    let problem = format!(
                        "a snapshot names stripe {}, which has no record",
                        extent.stripe
                    );
                    found(problem, &mut |_| Ok(()))?;
                }
                let key = keys::keeper(extent.stripe, &version);
                if store.read(|txn| txn.get(&key))?.is_none() {
                    let problem =
                        format!("stripe {} does not list a snapshot's record", extent.stripe);
                    found(problem, &mut |txn| txn.put(key.clone(), &()))?;
                }
            }
        }
        for record in store.walk_stripes(StripeId(0)) {
            let (id, stripe) = record?;
            let counted = self.stripes.remove(&id).unwrap_or_default();
            is_any_shared |= stripe.sharing.is_some();
            compare_stripe(store, id, &stripe, counted, found)?;
        }
        drop_strays(store, names, found).map(|()| is_any_shared)
    }
}

/// Whether it may have been there when a loss was accepted.
fn version_is_salvaged(store: &Store, version: &Version) -> Result<bool> {
    store.read(|txn| {
        let mut seeing = txn.catalog().within(..=version.snapshot);
        Ok(seeing.next().is_none_or(|(_, oldest)| oldest.is_salvaged))
    })
}

fn compare_stripe(
    store: &Store,
    id: StripeId,
    stripe: &Stripe,
    Counted {
        live_bytes,
        holders,
    }: Counted,
    found: Found,
) -> Result<()> {
    let mut sharing = Sharing {
        is_complete: stripe.sharing.is_some_and(|it| it.is_complete),
        ..Sharing::default()
    };
    let all = holders.into_iter().flatten();
    let holders: RangeMap<u64, Holders> = all.filter(|it| it.1 != sharing.unrecorded()).collect();
    for (range, holders) in holders.iter() {
        sharing.add(*holders, (range.end - range.start) as i64);
    }
    let right = Stripe {
        live_bytes,
        sharing: Some(sharing).filter(|_| stripe.sharing.is_some() || !holders.is_empty()),
        ..stripe.clone()
    };
    let key = |end: u64| keys::holders(id, end);
    let stored = right
        .sharing
        .map(|_| store.walk_from(key(0)))
        .into_iter()
        .flatten();
    let stored: Vec<(Vec<u8>, _)> = stored.collect::<Result<_>>()?;
    let spans = stored
        .iter()
        .map(|(end, span)| (span.range(end), span.value));
    let problem = if stripe.live_bytes != live_bytes {
        format!(
            "stripe {id} counts {} live bytes, and has {live_bytes}",
            stripe.live_bytes
        )
    } else if right != *stripe
        || right.held_bytes() > right.data_bytes.into() && id != LOST_STRIPE
        || !spans.eq(holders.clone())
    {
        format!("stripe {id} miscounts who shares its bytes")
    } else {
        return Ok(());
    };
    found(problem, &mut |txn| {
        stored
            .iter()
            .try_for_each(|(end, _)| txn.delete(key(keys::number(end))))?;
        spans::store(txn, key, &RangeMap::new(), &holders)?;
        txn.put_stripe(id, right.clone())
    })
}

/// Finds the records that tell of extents which are not there.
fn drop_strays(store: &Store, names: Names, found: Found) -> Result<()> {
    let tables = [
        keys::holders(StripeId(0), 0).bytes,
        keys::sharers(StripeId(0)).bytes,
    ];
    for (table, is_sharer) in tables.iter().map(|key| key[0]).zip([false, true]) {
        for key in store.walk_stored_keys(keys::records_from(table, Ino(0))) {
            let key = key?;
            let (id, suffix) = (
                StripeId(keys::number(&key[1..])),
                key.get(9..).unwrap_or_default(),
            );
            let is_true = store.read(|txn| {
                let is_shared = txn.stripe(id)?.is_some_and(|it| it.sharing.is_some());
                Ok(
                    match is_sharer
                        .then(|| references::sharer(txn, id, suffix))
                        .transpose()?
                    {
                        Some(Sharer::Version(it)) => versions::extents_of(txn, &it)?
                            .iter()
                            .any(|it| it.stripe == id),
                        Some(Sharer::File(ino, range)) => is_shared && names(txn, ino, range, id)?,
                        None => is_shared,
                    },
                )
            })?;
            if !is_true {
                let problem = format!("stripe {id} lists a sharer that it does not have");
                found(problem, &mut |txn| txn.set(key.clone(), None))?;
            }
        }
    }
    Ok(())
}

/// The ranges of a file that are noted as naming a stripe.
fn borrowed(txn: &Txn, file: Ino, extent: &Extent) -> Result<RangeSet<u64>> {
    let key = |end: u64| keys::borrower(extent.stripe, file, end);
    let spans = spans::around(txn, key, &extent.range())?;
    Ok(spans.into_iter().map(|(range, ())| range).collect())
}

/// Whether a compaction would find a file's extent, as far as the records show.
pub(crate) fn is_findable(txn: &Txn, file: Ino, extent: &Extent) -> Result<bool> {
    let Some(Stripe {
        owners: Some(owners),
        ..
    }) = txn.stripe(extent.stripe)?
    else {
        return Ok(true);
    };
    let mut known = borrowed(txn, file, extent)?;
    known.extend(
        owners
            .iter()
            .filter(|it| it.ino == file)
            .map(|it| it.range()),
    );
    Ok(known.gaps(&extent.range()).next().is_none())
}

/// Each version must be listed once, and each listing have its version.
pub(crate) fn compare_listings(store: &Store, found: Found) -> Result<()> {
    for record in store.walk_from(keys::listing(SnapshotId(0), &[]).onward()) {
        let (suffix, snapshot) = record?;
        let (id, key) = (
            keys::snapshot_id(&suffix),
            suffix.get(4..).unwrap_or_default(),
        );
        if store
            .read(|txn| txn.get(&keys::version(key, snapshot)))?
            .is_none()
        {
            let problem = format!("snapshot number {} has lost a record", id.0);
            found(problem, &mut |txn| txn.delete(keys::listing(id, key)))?;
        } else {
            find_snapshot(store, id, found)?;
        }
    }
    for record in versions::walk(store, &[]) {
        let (Version { key, snapshot }, _) = record?;
        let is_listed = store.read(|txn| {
            let heir = txn.catalog().within(..=snapshot).next_back().map(|it| it.0);
            let between = txn
                .catalog()
                .deleted()
                .range(heir.unwrap_or(SnapshotId(0))..=snapshot);
            between
                .copied()
                .chain(heir)
                .try_fold(false, |is_listed, id| {
                    Ok(is_listed || txn.get(&keys::listing(id, &key))? == Some(snapshot))
                })
        })?;
        if !is_listed {
            find_snapshot(store, snapshot, found)?;
            let problem = format!(
                "snapshot number {} does not list one of its records",
                snapshot.0
            );
            found(problem, &mut |txn| {
                txn.put(keys::listing(snapshot, &key), &snapshot)
            })?;
        }
    }
    Ok(())
}

/// A snapshot whose record is lost gets a new one, so that the user decides what becomes of its data.
fn find_snapshot(store: &Store, id: SnapshotId, found: Found) -> Result<()> {
    if store.read(|txn| txn.get(&keys::snapshot(id)))?.is_some() {
        return Ok(());
    }
    let problem = format!(
        "snapshot number {0} has no record; salvage calls it lost+found-{0}",
        id.0
    );
    found(problem, &mut |txn| {
        let (catalog, mut name) = (txn.catalog(), format!("lost+found-{}", id.0).into_bytes());
        while catalog.named(&name).is_some() {
            name.push(b'+');
        }
        let later = catalog.within(id..).next().map(|(_, it)| it);
        let next_ino = txn.get(&keys::next_ino())?.unwrap_or(Ino::ROOT);
        let snapshot = Snapshot {
            name,
            created: later.map(|it| it.created).unwrap_or_default(),
            next_ino: later.map_or(next_ino, |it| it.next_ino),
            is_scheduled: false,
            is_salvaged: true,
            is_deleted: false,
        };
        catalog::set_snapshot(txn, id, Some(snapshot))
    })
}
