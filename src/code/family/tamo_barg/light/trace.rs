//! How m1 + 1 racks give another rack's f(x) while most send half a symbol, a trace.
//!
//! This is ours. The paper's Theorem 2 needs a tower of fields, with hundreds of cells in a shard.
//!
//! At any x, the u_j = f_j(x) are a Reed-Solomon codeword in y_j. Over the helpers and the damaged
//! rack i it has two checks, Σ p_j·u_j = 0 = Σ q_j·u_j, chosen so that p vanishes at *anchor* a, q at
//! anchor b, and the two agree at anchor c. Their traces give Tr(p_i·u_i) and Tr(q_i·u_i), and so u_i
//! unless p_i/q_i lies in GF(256). A helper whose p_j/q_j does lie there needs to send only one trace.

use super::symbol::{Symbol, product};
use crate::code::family::subsets;

/// Rack `helper` sends Tr(μ·u), and the result is the sum of ν times that.
pub(super) struct Term {
    pub helper: usize,
    pub mu: Symbol,
    pub nu: Symbol,
}

/// The fewest terms for rack `damaged` from `count` of the `candidates`, given every rack's y.
/// `None` if there are too few, or no choice of anchors works.
pub(super) fn terms(
    ys: &[Symbol],
    damaged: usize,
    candidates: &[usize],
    count: usize,
) -> Option<Vec<Term>> {
    if count < 3 || candidates.len() < count {
        return None;
    }
    // Whether one trace does depends on the anchors alone, so the helpers need no search.
    let mut best: Option<(usize, [usize; 3])> = None;
    for set in subsets(candidates.len(), 3) {
        let anchors = [0, 1, 2].map(|i| candidates[set[i]]);
        let is_single = single_trace(ys, anchors);
        if is_single(damaged) {
            continue;
        }
        let singles = candidates.iter().filter(|&&j| is_single(j)).count();
        if best.is_none_or(|(most, _)| singles > most) {
            best = Some((singles, anchors));
        }
        if singles >= count {
            break;
        }
    }
    let (_, anchors) = best?;
    let is_single = single_trace(ys, anchors);
    let mut helpers = candidates.to_vec();
    helpers.sort_by_key(|&j| (!anchors.contains(&j), !is_single(j)));
    helpers.truncate(count);
    Some(terms_for(ys, damaged, &helpers, anchors))
}

/// Tells whether p_j and q_j are dependent over GF(256).
fn single_trace(ys: &[Symbol], anchors: [usize; 3]) -> impl Fn(usize) -> bool {
    let [a, b, c] = anchors.map(|rack| ys[rack]);
    let scale = (c + b) / (c + a);
    move |j| (scale * (ys[j] + a) * (ys[j] + b).conjugate()).trace() == 0
}

fn terms_for(ys: &[Symbol], damaged: usize, helpers: &[usize], anchors: [usize; 3]) -> Vec<Term> {
    let [a, b, c] = anchors.map(|rack| ys[rack]);
    let checks = |j: usize| {
        let others = helpers.iter().chain([&damaged]).filter(|&&t| t != j);
        let v = Symbol::ONE / product(others.map(|&t| ys[j] + ys[t]));
        (v * (ys[j] + a) / (c + a), v * (ys[j] + b) / (c + b))
    };
    // The basis dual to (p_i, q_i) under the trace.
    let (p, q) = checks(damaged);
    let determinant = p * q.conjugate() + p.conjugate() * q;
    let (dual_p, dual_q) = (q.conjugate() / determinant, p.conjugate() / determinant);

    let of_helper = |&helper: &usize| {
        let term = |mu, nu| Term { helper, mu, nu };
        match checks(helper) {
            (p, Symbol::ZERO) => vec![term(p, dual_p)],
            (p, q) if (p / q).trace() == 0 => vec![term(q, dual_q + dual_p * p / q)],
            (p, q) => vec![term(p, dual_p), term(q, dual_q)],
        }
    };
    helpers.iter().flat_map(of_helper).collect()
}
