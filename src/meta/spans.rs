//! A map from ranges to values, as one record for each range, keyed by where it ends.

use std::ops::Range;

use rangemap::RangeMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Txn;
use super::keys::{self, Key};
use super::records::Span;
use crate::error::Result;

impl<V> Span<V> {
    /// `end` is the end of its key.
    pub(super) fn range(&self, end: &[u8]) -> Range<u64> {
        let end = keys::number(end);
        end.saturating_sub(self.length)..end
    }
}

/// The spans that overlap or touch a range, whole.
pub(super) fn around<V: DeserializeOwned + Eq + Clone>(
    txn: &Txn,
    key: impl Fn(u64) -> Key<Span<V>>,
    range: &Range<u64>,
) -> Result<RangeMap<u64, V>> {
    let mut spans = RangeMap::new();
    for record in txn.scan(key(range.start)) {
        let (end, span) = record?;
        let own = span.range(&end);
        let is_last = own.end > range.end;
        if own.start <= range.end && !own.is_empty() {
            spans.insert(own, span.value);
        }
        if is_last {
            break;
        }
    }
    Ok(spans)
}

/// Has `change` give each part of a range its new value, from its length and its old one.
pub(super) fn update<V: Serialize + DeserializeOwned + Eq + Clone>(
    txn: &mut Txn,
    key: impl Fn(u64) -> Key<Span<V>>,
    range: Range<u64>,
    mut change: impl FnMut(u64, Option<&V>) -> Option<V>,
) -> Result<()> {
    let old = around(txn, &key, &range)?;
    let mut new = old.clone();
    let known = old.overlapping(&range).map(|(span, value)| {
        (
            span.start.max(range.start)..span.end.min(range.end),
            Some(value),
        )
    });
    for (part, value) in known.chain(old.gaps(&range).map(|gap| (gap, None))) {
        match change(part.end - part.start, value) {
            Some(value) => new.insert(part, value),
            None => new.remove(part),
        }
    }
    store(txn, key, &old, &new)
}

/// Writes the difference between two maps.
pub(super) fn store<V: Serialize + Eq + Clone>(
    txn: &mut Txn,
    key: impl Fn(u64) -> Key<Span<V>>,
    old: &RangeMap<u64, V>,
    new: &RangeMap<u64, V>,
) -> Result<()> {
    let lacks = |map: &RangeMap<u64, V>, span: &(&Range<u64>, &V)| {
        map.get_key_value(&span.0.start) != Some(*span)
    };
    for (range, _) in old.iter().filter(|span| lacks(new, span)) {
        txn.delete(key(range.end))?;
    }
    for (range, value) in new.iter().filter(|span| lacks(old, span)) {
        let (length, value) = (range.end - range.start, value.clone());
        txn.put(key(range.end), &Span { length, value })?;
    }
    Ok(())
}
