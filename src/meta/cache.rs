//! The pages of the index that were used lately. Unlike sled's own cache, it says when it lacks
//! one, so that the drive can be read without a lock.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::database::Stored;
use crate::disk::afford;

const BUDGET_BYTES: usize = 12 << 20;
const PAGE_OVERHEAD_BYTES: usize = 160;

struct Page {
    /// No other page has a key from this one on, up to the page's own.
    first: Stored,
    records: Stored,
    was_used: bool,
}

#[derive(Default)]
pub(super) struct Cache {
    pages: BTreeMap<Stored, Page>,
    bytes: usize,
    /// Goes round the pages, and drops those that were not used since it last passed.
    hand: Stored,
}

impl Cache {
    /// The key and the contents of the page where a key belongs.
    pub(super) fn page_of(&mut self, key: &[u8]) -> Option<(Stored, Stored)> {
        let (last, page) = self
            .pages
            .range_mut::<[u8], _>((Bound::Included(key), Bound::Unbounded))
            .next()?;
        (*page.first <= *key).then(|| {
            page.was_used = true;
            (last.clone(), page.records.clone())
        })
    }

    /// `first` is any key that is known to belong in the page.
    pub(super) fn insert(&mut self, first: &[u8], last: Stored, records: Stored) {
        let known = self.remove(&last).filter(|known| **known < *first);
        self.bytes += records.len() + PAGE_OVERHEAD_BYTES;
        self.pages.insert(
            last,
            Page {
                first: known.unwrap_or_else(|| first.into()),
                records,
                was_used: true,
            },
        );
        while self.bytes > afford(BUDGET_BYTES) {
            self.advance();
        }
    }

    /// Returns the first key that was known to belong in the page.
    pub(super) fn remove(&mut self, last: &[u8]) -> Option<Stored> {
        let page = self.pages.remove(last)?;
        self.bytes -= page.records.len() + PAGE_OVERHEAD_BYTES;
        Some(page.first)
    }

    fn advance(&mut self) {
        let hand = std::mem::take(&mut self.hand);
        if let Some((last, page)) = self
            .pages
            .range_mut((Bound::Excluded(hand), Bound::Unbounded))
            .next()
        {
            self.hand = last.clone();
            if !std::mem::take(&mut page.was_used) {
                self.remove(&self.hand.clone());
            }
        }
    }
}
