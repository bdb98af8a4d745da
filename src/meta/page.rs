//! A page of the index: sorted records, each a key and a value, one after the other.

use serde_bytes::Bytes;

/// A page that grows to twice this is cut into pages of about this size.
pub(super) const PAGE_BYTES: usize = 2 << 10;

pub(super) type Record<'a> = (&'a [u8], &'a [u8]);

pub(super) fn push(page: &mut Vec<u8>, (key, value): Record) {
    let record = (Bytes::new(key), Bytes::new(value));
    *page = postcard::to_extend(&record, std::mem::take(page)).expect("bytes always serialize");
}

/// The page is not what was written.
pub(super) struct Garbled;

/// Takes the first record off what is left of a page. An error takes it all.
pub(super) fn take<'a>(page: &mut &'a [u8]) -> Option<Result<Record<'a>, Garbled>> {
    let rest = Some(std::mem::take(page)).filter(|rest| !rest.is_empty())?;
    let taken = postcard::take_from_bytes(rest).map(|(record, rest)| {
        *page = rest;
        record
    });
    Some(taken.or(Err(Garbled)))
}

/// Ends after an error.
pub(super) fn records(mut page: &[u8]) -> impl Iterator<Item = Result<Record<'_>, Garbled>> {
    std::iter::from_fn(move || take(&mut page))
}

/// The page's records after some puts and deletes, which are in key order.
pub(super) fn merge<'a>(
    page: &'a [u8],
    changes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
) -> Result<Vec<Record<'a>>, Garbled> {
    let old: Vec<Record> = records(page).collect::<Result<_, _>>()?;
    let (mut merged, mut rest) = (Vec::with_capacity(old.len() + 1), &old[..]);
    for (key, value) in changes {
        let before = rest.partition_point(|record| record.0 < key);
        merged.extend(&rest[..before]);
        let is_replaced = rest.get(before).is_some_and(|record| record.0 == key);
        rest = &rest[before + usize::from(is_replaced)..];
        merged.extend(value.map(|value| (key, value)));
    }
    merged.extend(rest);
    Ok(merged)
}

/// The records as pages, each with the key of its last one.
pub(super) fn pack<'a>(records: &[Record<'a>]) -> Vec<(&'a [u8], Vec<u8>)> {
    let size = |(key, value): &Record| key.len() + value.len() + 2;
    let mut left: usize = records.iter().map(size).sum();
    let mut pages: Vec<(&[u8], Vec<u8>)> = Vec::new();
    for record in records {
        // A large value gets a page of its own, so that changes to its neighbours do not copy it.
        let is_full = |page: &Vec<u8>| {
            page.len() + left > 2 * PAGE_BYTES && page.len() + size(record) > PAGE_BYTES
        };
        if pages.last().is_none_or(|(_, page)| is_full(page)) {
            pages.push((record.0, Vec::with_capacity(left.min(2 * PAGE_BYTES))));
        }
        if let Some((last, page)) = pages.last_mut() {
            push(page, *record);
            (*last, left) = (record.0, left - size(record));
        }
    }
    pages
}
