//! Values as they are stored: encrypted one by one, so that the log and the index hold the same
//! bytes, and need no key to copy, merge and compare them.

use std::borrow::Cow;

use super::keys;
use crate::crypt::{Access, MasterKey};
use crate::error::{Error, Result};

/// Leads an encrypted value, where a plain one has its record's version.
const ENCRYPTED: u8 = 2;

fn key_for<'a>(access: &'a Access, key: &[u8]) -> Result<Option<&'a MasterKey>> {
    if keys::is_public(key) {
        Ok(None)
    } else {
        access.key()
    }
}

pub(super) fn conceal(
    access: &Access,
    key: &[u8],
    value: Option<Vec<u8>>,
) -> Result<Option<Vec<u8>>> {
    let (Some(master), Some(plain)) = (key_for(access, key)?, &value) else {
        return Ok(value);
    };
    let mut sealed = vec![ENCRYPTED];
    master
        .seal_record(key, plain, &mut sealed)
        .map(|()| Some(sealed))
}

pub(super) fn reveal<'a>(
    access: &Access,
    key: &[u8],
    value: Cow<'a, [u8]>,
) -> Result<Cow<'a, [u8]>> {
    let Some(master) = key_for(access, key)? else {
        return Ok(value);
    };
    let plain = value
        .strip_prefix(&[ENCRYPTED])
        .and_then(|sealed| master.open_record(key, sealed));
    plain.map(Cow::Owned).ok_or_else(|| {
        let place = keys::owner(key).map_or_else(|| format!("table {}", key[0]), |ino| format!("inode {}", ino.0));
        Error::DataLost(format!("a record of {place} is not what was written, though its checksum is right; someone has altered the disks"))
    })
}
