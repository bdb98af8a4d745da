//! Matches a code's racks with domains. Each rack needs one of its own, with enough disks.

use std::cmp::Reverse;
use std::ops::Range;

use crate::code::Codec;

pub(super) fn largest_first(sizes: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut sizes: Vec<usize> = sizes.into_iter().collect();
    sizes.sort_unstable_by_key(|size| Reverse(*size));
    sizes
}

pub(super) fn sizes(codec: &Codec) -> Vec<usize> {
    largest_first(codec.racks().iter().map(Range::len))
}

/// How many racks find a domain. Both are given by their sizes, the largest first.
pub(super) fn housed(racks: &[usize], domains: &[usize]) -> usize {
    let fits = |taken: usize, rack: &usize| domains.get(taken).is_some_and(|it| it >= rack);
    racks
        .iter()
        .fold(0, |taken, rack| taken + usize::from(fits(taken, rack)))
}

/// Why domains of these sizes cannot hold the code's racks, if they cannot.
pub(crate) fn misfit(codec: &Codec, domains: Vec<usize>) -> Option<String> {
    let racks = sizes(codec);
    let found = housed(&racks, &largest_first(domains));
    let disks = match codec.rack_size() {
        Some(size) => size.to_string(),
        None => racks
            .iter()
            .map(usize::to_string)
            .collect::<Vec<String>>()
            .join(", "),
    };
    (found < racks.len()).then(|| {
        format!(
            "{} needs {} domains of at least {disks} disks, and the pool would have only {found} of those",
            codec.spec(),
            racks.len()
        )
    })
}

/// How deep a rack of `size` can be stacked on a domain whose disks have so many bytes.
pub(super) fn depth(mut disks: Vec<u64>, size: usize) -> u64 {
    disks.sort_unstable();
    // A disk gives no more than the depth, so the largest may have bytes that are of no use.
    let without_largest = |count: usize| {
        let smaller = &disks[..disks.len().saturating_sub(count)];
        smaller.iter().sum::<u64>() / (size - count) as u64
    };
    (0..size).map(without_largest).min().unwrap_or(0)
}
