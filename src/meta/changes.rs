//! Sets of puts and deletes, and the merging of several into one ordered view.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::ops::Bound;

use serde_bytes::{ByteBuf, Bytes};

use crate::error::Result;

/// A key with its new value, or with `None` where it is deleted.
pub(super) type Change = (Vec<u8>, Option<Vec<u8>>);
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
/// Changes in key order.
pub(super) type Source<'a> = Box<dyn Iterator<Item = Result<Change>> + 'a>;

/// Changes as they are read from the log. The same bytes as a list of [`Change`], only faster.
pub(super) type Stored = Vec<(ByteBuf, Option<ByteBuf>)>;

pub(super) fn to_stored<'a>(
    changes: impl IntoIterator<Item = (&'a Vec<u8>, &'a Option<Vec<u8>>)>,
) -> Vec<(&'a Bytes, Option<&'a Bytes>)> {
    changes
        .into_iter()
        .map(|(key, value)| (Bytes::new(key), value.as_deref().map(Bytes::new)))
        .collect()
}

pub(super) fn from_stored(stored: Stored) -> impl Iterator<Item = Change> {
    stored
        .into_iter()
        .map(|(key, value)| (key.into_vec(), value.map(ByteBuf::into_vec)))
}

pub(super) fn size_of(key: &[u8], value: &Option<Vec<u8>>) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len)
}

/// The changes from `start` on.
pub(super) fn source<'a>(changes: &'a Changes, start: &[u8]) -> Source<'a> {
    Box::new(
        changes
            .range::<[u8], _>((Bound::Included(start), Bound::Unbounded))
            .map(|(key, value)| Ok((key.clone(), value.clone()))),
    )
}

/// For each key, the change from the first source that has one. Errors come out as they are met.
pub(super) fn merge<'a>(
    newest_first: Vec<Source<'a>>,
) -> impl Iterator<Item = Result<Change>> + 'a {
    let mut sources: Vec<Peekable<Source>> =
        newest_first.into_iter().map(Iterator::peekable).collect();
    std::iter::from_fn(move || {
        let heads = sources.iter_mut().enumerate().filter_map(|(at, source)| {
            Some((source.peek()?.as_ref().ok().map(|(key, _)| key), at))
        });
        let (_, first) = heads.min()?;
        let change = sources[first].next()?;
        if let Ok((key, _)) = &change {
            for older in &mut sources[first + 1..] {
                older.next_if(|other| other.as_ref().is_ok_and(|(other, _)| other == key));
            }
        }
        Some(change)
    })
}

/// Leaves out the deletes.
pub(super) fn live(
    changes: impl Iterator<Item = Result<Change>>,
) -> impl Iterator<Item = Result<Change>> {
    changes.filter(|change| !matches!(change, Ok((_, None))))
}

/// Ends behind the first error.
pub(super) fn until_error(
    mut changes: impl Iterator<Item = Result<Change>>,
) -> impl Iterator<Item = Result<Change>> {
    let mut has_failed = false;
    std::iter::from_fn(move || {
        let change = (!has_failed).then(|| changes.next())??;
        has_failed = change.is_err();
        Some(change)
    })
}
