//! Changes to what the label says of a pool: its features, its compression and its keys.

use super::Service;
use crate::crypt::{Access, Keyring};
use crate::error::{Error, Result, fail};
use crate::meta::rollback;
use crate::pool::{Compression, Quorum, State};
use crate::text;

/// Gives the pool a feature, before anything is written that needs it. Returns whether it was new.
pub(super) fn enable(service: &Service, feature: &str) -> Result<bool> {
    if service.owners.pool.state().has(feature) {
        return Ok(false);
    }
    let _alone = service.jobs.membership.lock();
    rollback::check_not_stalled(&service.owners.store)?;
    service.owners.content.check_writable()?;
    service
        .reconfigure(Quorum::Both, false, &|state| {
            _ = state.features.insert(feature.to_owned())
        })
        .map(|()| true)
}

/// Fails if the files would not fit once they are no longer compressed.
pub(super) fn check_compression(service: &Service, compression: Compression) -> Result<()> {
    service.owners.content.check_writable()?;
    service.owners.ledger.measure();
    let (tally, free) = (
        service.owners.store.tally(),
        service.owners.fs.capacity().free_bytes,
    );
    let growth = tally
        .uncompressed_bytes
        .saturating_sub(tally.usage.live_bytes);
    if !compression.is_on() && growth > free {
        let (growth, free) = (text::size(growth), text::size(free));
        fail!(
            "without compression the files would take {growth} more, and {free} is free; delete files, or add a disk"
        );
    }
    Ok(())
}

pub(super) fn set_compression(service: &Service, compression: Compression) -> Result<()> {
    let _alone = service.jobs.membership.lock();
    let master = service.owners.store.access.key()?;
    service.reconfigure(Quorum::Both, false, &|state| {
        state.set_compression(compression);
        if let Some((keyring, master)) = state.keyring.as_mut().zip(master) {
            keyring.allow_compression(master, compression.is_on());
        }
    })
}

/// Switches off a compression that nobody with the key has asked for.
pub(super) fn undo_forged_compression(access: &Access, state: &mut State) {
    if let (Some(keyring), Ok(Some(master))) = (&state.keyring, access.key())
        && state.compression.is_on()
        && !keyring.allows_compression(master)
    {
        log::error!(
            "compression was switched on without the key, and is off again; someone has altered the disks"
        );
        state.set_compression(Compression::default());
    }
}

pub(super) fn keyring(service: &Service) -> Result<Keyring> {
    let keyring = service.owners.pool.state().keyring.clone();
    keyring.ok_or_else(|| {
        Error::Failed(
            "the pool is not encrypted; only `create --encrypt` makes one that is".to_owned(),
        )
    })
}

pub(super) fn set_keys(service: &Service, old: &Keyring, new: &Keyring) -> Result<()> {
    let _alone = service.jobs.membership.lock();
    service.owners.content.check_changeable()?;
    if keyring(service)? != *old || !new.is_plausible() {
        fail!("another command has changed the keys meanwhile; try again");
    }
    service.reconfigure(Quorum::Both, false, &|state| {
        state.keyring = Some(new.clone())
    })
}
