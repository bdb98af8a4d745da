//! The step that most schemes are made of: decoding one small codeword of stored cells.

use super::Cell;
use super::builder::Builder;
use crate::gf::Matrix;

/// Sets the wanted ones among `cells`, which satisfy `checks`, as far as the others determine them.
///
/// It reads from few and cheap domains, and otherwise the earliest cells. A domain with more of those
/// than there are results sends its share of each result instead of the cells.
pub(in crate::code) fn decode(builder: &mut Builder, checks: &Matrix, cells: &[Cell]) {
    let task = builder.task();
    let domain = |column: usize| task.domain(cells[column].shard);
    let is_home = |column: usize| task.is_home(cells[column].shard);
    let left: Vec<usize> = (0..cells.len())
        .filter(|&column| !task.is_lost(cells[column]))
        .collect();
    let mut known = left.clone();
    known.sort_by_cached_key(|&column| {
        let mut neighbours = left
            .iter()
            .filter(|&&other| domain(other) == domain(column));
        let first = neighbours.next();
        // Neighbours share the cost of sending their sum.
        let (shard, scale) = (cells[column].shard, 1 << 16);
        let cost = task.charge(shard, scale, scale / (1 + neighbours.count()));
        (cost, first)
    });

    let mut formulas = checks.express(&known);
    formulas.retain(|formula| task.is_wanted(cells[formula.0]));
    let results = formulas.len();
    for (lost, mut terms) in formulas {
        terms.sort_by_key(|term| domain(term.1));
        let mut shares = Vec::with_capacity(terms.len());
        for share in terms.chunk_by(|a, b| domain(a.1) == domain(b.1)) {
            let start = shares.len();
            shares.extend(share.iter().map(|&(c, i)| (c, builder.read(cells[i]))));
            if share.len() > results && !is_home(share[0].1) {
                let sum = builder.helper_sum(shares.split_off(start));
                shares.push((1, sum));
            }
        }
        let value = builder.sum(shares);
        builder.set(cells[lost], value);
    }
}
