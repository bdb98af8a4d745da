//! Subsets in a fixed order, on which stored layouts depend.

/// The `size`-subsets of `0..n`, each ascending, ordered by their largest differing member.
pub(super) fn subsets(n: usize, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let first = (size <= n).then(|| (0..size).collect::<Vec<_>>());
    std::iter::successors(first, move |set| {
        let raised = (0..size).find(|&i| set[i] + 1 < *set.get(i + 1).unwrap_or(&n))?;
        let rest = set[raised + 1..].iter().copied();
        Some((0..raised).chain([set[raised] + 1]).chain(rest).collect())
    })
}
