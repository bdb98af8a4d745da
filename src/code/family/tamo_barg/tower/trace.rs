//! Theorems 2 and 4: m1 + 1 racks give another's coefficients, and each sends half of its own.
//!
//! Let i be the damaged rack, and Tr the trace onto the field without β_i. With c_j a coefficient of
//! rack j, and u_j = c_j / Π (y_j + y_t) over the other racks t that take part, both Σ u_j and
//! Σ y_j·u_j vanish. A helper's y_j passes through Tr, so from each Tr(g·u_j) follow both Tr(g·u_i) and
//! Tr(g·y_i·u_i). Each *probe* g is a power of y_i, and w_i such traces determine a symbol.

use super::Tower;
use super::field::{self, Factor, Site, Symbol};
use crate::code::engine::Builder;
use crate::gf::Matrix;

/// For each coefficient that is lacking, its power of y_i in each probe, if it has a part in that.
///
/// An odd degree cannot be halved, so two coefficients share their last probe.
fn probes(degree: usize, lacking: usize) -> Vec<Vec<Option<usize>>> {
    let each = |power: &dyn Fn(usize) -> Option<usize>| (0..degree).map(power).collect();
    let even = |probe: usize| probe.is_multiple_of(2).then_some(probe);
    match (lacking, degree) {
        (1, _) => vec![each(&even)],
        (_, 2) => vec![vec![Some(0), None], vec![None, Some(0)]],
        _ => {
            let odd = |probe: usize| (probe % 2 == 1 || probe + 1 == degree).then_some(probe);
            vec![each(&even), each(&odd)]
        }
    }
}

/// Those of rack `damaged`, given each of them for each helper.
pub(super) fn coefficients(
    code: &Tower,
    builder: &mut Builder,
    damaged: usize,
    given: &[Vec<(usize, Symbol)>],
) -> Vec<Symbol> {
    let (degree, y, beta) = (
        field::degree(damaged),
        code.y(damaged),
        Factor::beta(damaged),
    );
    // The traces of a symbol are laid along the damaged rack's axis, one for each probe.
    let tracer = |powers: Vec<Option<usize>>| {
        Factor::along(damaged, |probe, digit| {
            powers[probe].map_or(0, |power| y.pow(power).times(&beta.pow(digit)).trace())
        })
    };
    let tracers: Vec<Factor> = probes(degree, given.len())
        .into_iter()
        .map(tracer)
        .collect();
    let helpers: Vec<usize> = given[0].iter().map(|it| it.0).collect();

    let mut traces: Vec<(Factor, Symbol)> = Vec::new();
    for (number, &helper) in helpers.iter().enumerate() {
        let over = |other: usize| code.y(helper).plus(&code.y(other)).inverse();
        let probing: Vec<Factor> = tracers.iter().map(|it| it.times(&over(damaged))).collect();
        let products: Vec<(&Factor, &Symbol)> = probing
            .iter()
            .zip(given)
            .map(|(factor, all)| (factor, &all[number].1))
            .collect();
        let sent = Site::Helper.sum(builder, &products);
        // The other divisors pass through the trace, so they wait until there is half as much.
        let others = helpers.iter().filter(|&&other| other != helper);
        let divide = |symbol: Symbol, &other: &usize| {
            Site::Combiner.sum(builder, &[(&over(other), &symbol)])
        };
        traces.push((code.y(helper), others.fold(sent, divide)));
    }
    let one = Factor::scalar(1);
    let (plain, scaled): (Vec<_>, Vec<_>) =
        traces.iter().map(|(y, it)| ((&one, it), (y, it))).unzip();
    let sums = [plain, scaled].map(|products| Site::Combiner.sum(builder, &products));

    // For each digit of each u_i, its weight in each trace of both sums.
    let seen: Vec<[Matrix; 2]> = tracers
        .iter()
        .map(|it| [it.matrix.clone(), it.times(&y).matrix])
        .collect();
    let weights = Matrix::from_fn(given.len() * degree, 2 * degree, |digit, trace| {
        seen[digit / degree][trace / degree][(trace % degree, digit % degree)]
    });
    let solution = weights.solve(&Matrix::identity(weights.rows()));
    let solution = solution.expect("the probes and their multiples by y span the field");
    let coefficient = |number: usize| {
        let [first, second] = [0, degree].map(|start| {
            Factor::along(damaged, |digit, trace| {
                solution[(start + trace, number * degree + digit)]
            })
        });
        let u = Site::Combiner.sum(builder, &[(&first, &sums[0]), (&second, &sums[1])]);
        traces.iter().fold(u, |symbol, (other, _)| {
            Site::Combiner.sum(builder, &[(&y, &symbol), (other, &symbol)])
        })
    };
    (0..given.len()).map(coefficient).collect()
}
