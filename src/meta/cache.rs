//! The pages of the index that were used lately. Unlike sled's own cache, it says when it lacks
//! one, so that the drive can be read without a lock.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::database::Stored;
use crate::disk::afford;

const BUDGET_BYTES: usize = 12 << 20;
const PAGE_OVERHEAD_BYTES: usize = 200;

/// The records whose keys lie from `first` to `last`.
#[derive(Clone)]
pub(super) struct Page {
    pub first: Stored,
    pub last: Stored,
    pub records: Stored,
}

#[derive(Default)]
pub(super) struct Cache {
    /// By their last key, each with whether it was used.
    pages: BTreeMap<Stored, (Page, bool)>,
    bytes: usize,
    /// Goes round the pages, and drops those that were not used since it last passed.
    hand: Stored,
}

impl Cache {
    /// The page where a key belongs.
    pub(super) fn page_of(&mut self, key: &[u8]) -> Option<Page> {
        let (_, (page, was_used)) = self
            .pages
            .range_mut::<[u8], _>((Bound::Included(key), Bound::Unbounded))
            .next()?;
        (*page.first <= *key).then(|| {
            *was_used = true;
            page.clone()
        })
    }

    pub(super) fn insert(&mut self, page: Page) {
        self.remove(&page.last);
        self.bytes += page.records.len() + PAGE_OVERHEAD_BYTES;
        self.pages.insert(page.last.clone(), (page, true));
        while self.bytes > afford(BUDGET_BYTES) {
            self.advance();
        }
    }

    pub(super) fn remove(&mut self, last: &[u8]) {
        self.bytes -= self
            .pages
            .remove(last)
            .map_or(0, |(page, _)| page.records.len() + PAGE_OVERHEAD_BYTES);
    }

    fn advance(&mut self) {
        let hand = std::mem::take(&mut self.hand);
        if let Some((last, (_, was_used))) = self
            .pages
            .range_mut((Bound::Excluded(hand), Bound::Unbounded))
            .next()
        {
            self.hand = last.clone();
            if !std::mem::take(was_used) {
                self.remove(&self.hand.clone());
            }
        }
    }
}
