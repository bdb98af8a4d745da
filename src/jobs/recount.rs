//! The part of the audit that holds the extents, of files and of snapshots, against their stripes.

use std::ops::Range;

use super::audit::inodes;
use crate::content::extents;
use crate::error::Result;
use crate::fs;
use crate::meta::keys::Version;
use crate::meta::recount::{self, Found, Recount};
use crate::meta::references::{self, Holder};
use crate::meta::{Body, Extent, ExtentMap, Ino, Inode, LOST_STRIPE, Stripe, Txn, keys, versions};
use crate::owners::Owners;
use crate::stripe::StripeId;

fn files(owners: &Owners) -> impl Iterator<Item = Result<(Ino, ExtentMap)>> {
    let file = |(ino, inode): (Ino, Inode)| match inode.body {
        Body::File(map) => Some((ino, map)),
        _ => None,
    };
    inodes(owners).filter_map(move |record| record.map(file).transpose())
}

pub(super) fn check(owners: &Owners, mends: bool, found: Found) -> Result<()> {
    let store = &owners.store;
    recount::compare_listings(store, found)?;
    if mends {
        drop_stray_pages(owners)?;
    }
    let (mut counts, mut incomplete) = (
        Recount::new(store, mends && owners.pool.state().may_share()),
        Vec::new(),
    );
    for file in files(owners) {
        let ((ino, map), mut mapped, mut has_stripes) = (file?, 0, true);
        owners.tree.each_extent(ino, |extent| {
            mapped += u64::from(extent.length);
            counts
                .add(Holder::File(ino), &extent)
                .map(|is_there| has_stripes &= is_there)
        })?;
        incomplete.extend((mapped != map.mapped_bytes || !has_stripes).then_some(ino));
    }
    if counts.compare(&names, found)? {
        check_findable(owners, found)?;
    }
    check_snapshots(owners, found)?;
    for ino in incomplete {
        let problem = format!("inode {} has lost extents or their stripes", ino.0);
        found(problem, &mut |txn| {
            mark_lost_ranges(txn, ino, fs::inode(txn, ino)?)
        })?;
    }
    Ok(())
}

/// Pages that no inode reaches are not counted, so nothing may ever release their extents.
fn drop_stray_pages(owners: &Owners) -> Result<()> {
    for record in owners
        .store
        .walk_from(keys::extent_page(Ino(0), 0).onward())
    {
        let key = record?.0;
        let (ino, end) = (
            Ino(keys::number(&key)),
            key.get(8..).map_or(0, keys::number),
        );
        owners.store.write(
            |txn| match txn.get(&keys::inode(ino))?.map(|inode| inode.body) {
                Some(Body::File(map)) if end <= map.paged_until => Ok(()),
                _ => txn.delete(keys::extent_page(ino, end)),
            },
        )?;
        owners.commits.limit_backlog()?;
    }
    Ok(())
}

fn names(txn: &Txn, file: Ino, range: Range<u64>, id: StripeId) -> Result<bool> {
    let found = extents::of_file(txn, file, range.clone(), usize::MAX)?;
    let own = found.iter().filter(|extent| extent.stripe == id);
    Ok(own.map(|extent| u64::from(extent.length)).sum::<u64>() == range.end - range.start)
}

fn check_findable(owners: &Owners, found: Found) -> Result<()> {
    for file in files(owners) {
        let (ino, _) = file?;
        owners.tree.each_extent(ino, |extent| {
            if owners
                .store
                .read(|txn| recount::is_findable(txn, ino, &extent))?
            {
                return Ok(());
            }
            let problem = format!("stripe {} does not list inode {}", extent.stripe, ino.0);
            found(problem, &mut |txn| {
                references::begin_sharing(txn, extent.stripe, false)?;
                references::borrow(txn, ino, &extent)
            })
        })?;
    }
    Ok(())
}

/// Looks at each former version of an inode once, as a snapshot sees it. After a salvage, which
/// mends no snapshot, `status` lists the files that lack records instead.
fn check_snapshots(owners: &Owners, found: Found) -> Result<()> {
    let mut before: Option<Version> = None;
    for version in versions::of_inodes(&owners.store) {
        let version = version?;
        let seen = owners.store.read(|txn| {
            let id = versions::seen_by(txn, &version, before.as_ref()).next();
            let Some((id, snapshot)) = id.and_then(|id| Some((id, txn.catalog().get(id)?))) else {
                return Ok(None);
            };
            let ino = version.ino().at(Some(id));
            let is_due = !snapshot.is_salvaged && txn.get(&keys::inode(ino))?.is_some();
            Ok(is_due.then(|| (ino, crate::text::plain(&snapshot.name))))
        })?;
        if let Some((ino, name)) = seen
            && !owners.tree.has_all_records(ino)?
        {
            let problem = format!(
                "inode {} has lost extents in the snapshot {name}",
                version.ino().0
            );
            found(problem, &mut |_| Ok(()))?;
        }
        before = Some(version);
    }
    Ok(())
}

/// Makes whatever may have been data read as an error, and not as zeros.
fn mark_lost_ranges(txn: &mut Txn, ino: Ino, mut inode: Inode) -> Result<()> {
    let size = inode.size;
    let map = extents::map_of(&mut inode)?;
    let present = extents::within(txn, ino, map, 0..u64::MAX).collect::<Result<Vec<_>>>()?;
    let mapped = present.iter().map(|extent| u64::from(extent.length)).sum();
    let lacks_extents = std::mem::replace(&mut map.mapped_bytes, mapped) != mapped;
    let (mut lost, mut at) = (Vec::new(), 0);
    for extent in &present {
        lost.extend(lacks_extents.then_some(at..extent.offset));
        lost.extend(
            txn.whole_stripe(extent.stripe)?
                .is_none()
                .then_some(extent.range()),
        );
        at = extent.end();
    }
    lost.extend(lacks_extents.then_some(at..size));
    if txn.stripe(LOST_STRIPE)?.is_none() {
        txn.put_stripe(
            LOST_STRIPE,
            Stripe {
                data_bytes: 0,
                live_bytes: 0,
                owners: None,
                encoding: None,
                sharing: None,
                packing: None,
            },
        )?;
    }
    for range in lost {
        for offset in range.clone().step_by(1 << 30) {
            let length = (range.end - offset).min(1 << 30) as u32;
            extents::insert(
                txn,
                ino,
                map,
                [Extent {
                    offset,
                    length,
                    stripe: LOST_STRIPE,
                    stripe_offset: 0,
                }],
            )?;
        }
    }
    txn.put(keys::inode(ino), &inode)
}
