//! One file's pages that the kernel wrote back and the pool could not take. A copy of each waits
//! here for room, as far as there is memory for it. The others are lost.

use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeMap;

use super::cache::page_bytes;

/// For the copies of all files together.
pub(super) const MAX_KEPT_BYTES: u64 = 64 << 20;

pub(super) enum Fate {
    Kept,
    Lost,
}

/// Each range has where its copy starts in the file, and the copy, unless it is lost.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Refused(RangeMap<u64, Option<(u64, Bytes)>>);

impl Refused {
    pub(super) fn keep(&mut self, offset: u64, data: &[u8]) {
        // Page by page, so that what is left of one holds on to no others.
        let starts = (offset..).step_by(page_bytes() as usize);
        for (start, page) in starts.zip(data.chunks(page_bytes() as usize)) {
            self.0.insert(
                start..start + page.len() as u64,
                Some((start, Bytes::copy_from_slice(page))),
            );
        }
    }

    pub(super) fn lose(&mut self, range: Range<u64>) {
        self.0.insert(range, None);
    }

    pub(super) fn remove(&mut self, range: Range<u64>) {
        self.0.remove(range);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = &Range<u64>> {
        self.0.iter().map(|(range, _)| range)
    }

    pub(super) fn has_lost(&self, range: &Range<u64>) -> bool {
        !range.is_empty() && self.0.overlapping(range).any(|(_, copy)| copy.is_none())
    }

    /// The copies' bytes inside a range, each with its offset.
    pub(super) fn kept(&self, within: Range<u64>) -> Vec<(u64, Bytes)> {
        let clip = |(range, copy): (&Range<u64>, &Option<(u64, Bytes)>)| {
            let ((origin, bytes), start, end) = (
                copy.as_ref()?,
                range.start.max(within.start),
                range.end.min(within.end),
            );
            Some((
                start,
                bytes.slice((start - origin) as usize..(end - origin) as usize),
            ))
        };
        self.0.overlapping(&within).filter_map(clip).collect()
    }

    pub(super) fn kept_bytes(&self) -> u64 {
        self.0.iter().filter(|(_, copy)| copy.is_some()).count() as u64 * page_bytes()
    }
}
