//! Takes a disk offline, unless the pool cannot do without it.

use crate::error::{Result, fail};
use crate::owners::Owners;
use crate::pool::DiskId;
use crate::stripe::{Damage, StripeId};

pub(super) fn take_offline(owners: &Owners, id: DiskId) -> Result<()> {
    if let Some(need) = need_of(owners, id)? {
        fail!(
            "without disk {id} {need}. See `regenfs status`, or leave the disk connected and give \
             `regenfs disk replace` the new one at another path"
        );
    }
    let taken = owners.pool.take_offline(id);
    owners.store.keep_journal_complete().and(taken)
}

/// What would go wrong without the disk.
fn need_of(owners: &Owners, id: DiskId) -> Result<Option<&'static str>> {
    let pool = &owners.pool;
    if pool.is_online(id) {
        if pool.check_writable_without(Some(id)).is_err() {
            return Ok(Some("the pool would be read-only"));
        } else if owners.store.spare_copies() == 0 {
            return Ok(Some("the metadata might have no copy left"));
        }
    }
    if !pool.is_readable(id) {
        return Ok(None);
    }
    for record in owners.store.walk_stripes(StripeId(0)) {
        let Some(encoding) = record?
            .1
            .encoding
            .filter(|it| it.disks().any(|disk| disk == id))
        else {
            continue;
        };
        let codec = pool.codec(&encoding.code)?;
        let lost = |gone: Option<DiskId>| {
            let damage = Damage::known(&encoding, |disk| {
                Some(disk) != gone && pool.is_readable(disk)
            });
            owners
                .suspects
                .added_to(damage, &encoding)
                .unreadable(&encoding, &codec)
        };
        if lost(Some(id)) != lost(None) {
            return Ok(Some("some files could not be read"));
        }
    }
    Ok(None)
}
