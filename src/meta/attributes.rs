//! The records of extended attributes. An encrypted pool has a hash of the name in the key, and
//! the name itself in front of the value.

use super::keys::{self, Key};
use super::{Ino, Txn};
use crate::error::Result;

fn key(txn: &Txn, ino: Ino, name: &[u8]) -> Result<Key<Vec<u8>>> {
    Ok(match txn.access().key()? {
        Some(key) => keys::attribute(
            ino,
            &key.hash_name(keys::ATTRIBUTE_TABLE, ino.plain().0, name),
        ),
        None => keys::attribute(ino, name),
    })
}

/// The name and the value, from the end of a key and its record.
fn split(txn: &Txn, suffix: &[u8], record: Vec<u8>) -> Result<(Vec<u8>, Vec<u8>)> {
    if !txn.access().is_encrypted() {
        return Ok((suffix.to_vec(), record));
    }
    let end = record
        .iter()
        .position(|byte| *byte == 0)
        .ok_or_else(|| txn.garbled())?;
    Ok((record[..end].to_vec(), record[end + 1..].to_vec()))
}

pub(crate) fn get(txn: &Txn, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
    let record = txn.get(&key(txn, ino, name)?)?;
    record
        .map(|record| Ok(split(txn, name, record)?.1))
        .transpose()
}

pub(crate) fn set(txn: &mut Txn, ino: Ino, name: &[u8], value: Option<Vec<u8>>) -> Result<()> {
    let key = key(txn, ino, name)?;
    match value {
        Some(value) if txn.access().is_encrypted() => txn.put(key, &[name, &[0], &value].concat()),
        Some(value) => txn.put(key, &value),
        None => txn.delete(key),
    }
}

/// Names and values, in the order of the names.
pub(crate) fn all(txn: &Txn, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let records = txn.scan(keys::attribute(ino, b""));
    let found = records.map(|found| found.and_then(|(suffix, record)| split(txn, &suffix, record)));
    let mut all: Vec<(Vec<u8>, Vec<u8>)> = found.collect::<Result<_>>()?;
    all.sort_unstable();
    Ok(all)
}
