//! Sparse Gaussian elimination, for the variables that no single block determines.
//!
//! The shortest equation goes first, with its rarest variable as the pivot, which keeps the rest
//! sparse. The plan repeats the row operations on real bytes, so it is as sparse as they were.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::mem::take;

use super::reach;
use crate::code::engine::builder::Builder;
use crate::code::engine::constraints::{Constraints, Variable};
use crate::code::engine::plan::Value;
use crate::gf;

type Terms = Vec<(u8, Variable)>;

/// The sum of `unknown` equals the sum of `known`.
#[derive(Default)]
struct Row {
    /// In the normal form of [`gf::collect_terms`].
    unknown: Terms,
    known: Vec<(u8, Value)>,
}

impl Row {
    fn coefficient(&self, variable: Variable) -> Option<u8> {
        let found = self.unknown.binary_search_by_key(&variable, |term| term.1);
        found.ok().map(|position| self.unknown[position].0)
    }

    fn length(&self) -> (usize, usize) {
        (self.unknown.len(), self.known.len())
    }
}

/// `variable` is `known` plus `rest`, whose variables are later pivots or free.
struct Pivot {
    variable: Variable,
    known: Value,
    rest: Terms,
}

/// Gives a value to each of `wanted` that lacks one and is determined.
pub(super) fn eliminate(builder: &mut Builder, wanted: &[Variable], values: &mut [Option<Value>]) {
    let wanted: Vec<Variable> = wanted
        .iter()
        .copied()
        .filter(|v| values[v.number()].is_none())
        .collect();
    if wanted.is_empty() {
        return;
    }
    let rows = open_rows(builder.task().constraints(), &wanted, values);
    let pivots = needed_for(&wanted, triangulate(builder, rows), values.len());

    // Each pivot is a value plus some free variables. It is determined if those all cancel.
    let mut solved: HashMap<Variable, (Value, Terms)> = HashMap::new();
    for pivot in pivots.into_iter().rev() {
        let (mut known, mut free) = (vec![(1, pivot.known)], Vec::new());
        for (coefficient, variable) in pivot.rest {
            if let Some((value, its_free)) = solved.get(&variable) {
                known.push((coefficient, *value));
                free.extend(gf::scaled(coefficient, its_free));
            } else {
                free.push((coefficient, variable));
            }
        }
        solved.insert(
            pivot.variable,
            (builder.sum(known), gf::collect_terms(free)),
        );
    }
    for variable in wanted {
        let determined = solved.get(&variable).filter(|(_, free)| free.is_empty());
        values[variable.number()] = determined.map(|&(value, _)| value);
    }
}

/// The equations that are linked to `wanted` by unknown variables.
fn open_rows(constraints: &Constraints, wanted: &[Variable], values: &[Option<Value>]) -> Vec<Row> {
    let (blocks, _) = reach(constraints, wanted, |variable| {
        values[variable.number()].is_none()
    });
    let mut rows = Vec::new();
    for block in blocks.into_iter().map(|block| constraints.block(block)) {
        for check in 0..block.checks.rows() {
            let mut row = Row::default();
            let terms = block
                .checks
                .row(check)
                .iter()
                .copied()
                .zip(block.variables.iter().copied());
            for (coefficient, variable) in gf::collect_terms(terms) {
                match values[variable.number()] {
                    Some(value) => row.known.push((coefficient, value)),
                    None => row.unknown.push((coefficient, variable)),
                }
            }
            rows.push(row);
        }
    }
    rows
}

fn triangulate(builder: &mut Builder, mut rows: Vec<Row>) -> Vec<Pivot> {
    // Both of these keep stale entries, which are skipped when they turn up.
    let mut rows_with = vec![Vec::new(); builder.task().constraints().variable_count()];
    let mut queue = BinaryHeap::new();
    for (index, row) in rows.iter().enumerate() {
        row.unknown
            .iter()
            .for_each(|term| rows_with[term.1.number()].push(index));
        queue.push(Reverse((row.length(), index)));
    }

    let mut pivots = Vec::new();
    while let Some(Reverse((length, index))) = queue.pop() {
        if length != rows[index].length() {
            continue;
        }
        let row = take(&mut rows[index]);
        let rarest = row.unknown.iter().min_by_key(|&&(_, variable)| {
            let holders = &mut rows_with[variable.number()];
            holders.retain(|&other| rows[other].coefficient(variable).is_some());
            holders.len()
        });
        let Some(&(coefficient, variable)) = rarest else {
            continue;
        };
        let unknown: Terms = gf::scaled(gf::inv(coefficient), &row.unknown).collect();
        let known = builder.sum(gf::scaled(gf::inv(coefficient), &row.known));

        for index in take(&mut rows_with[variable.number()]) {
            let other = &mut rows[index];
            let Some(factor) = other.coefficient(variable) else {
                continue;
            };
            for term in unknown
                .iter()
                .filter(|term| other.coefficient(term.1).is_none())
            {
                rows_with[term.1.number()].push(index);
            }
            let sum = take(&mut other.unknown)
                .into_iter()
                .chain(gf::scaled(factor, &unknown));
            other.unknown = gf::collect_terms(sum);
            other.known.push((factor, known));
            queue.push(Reverse((other.length(), index)));
        }
        let rest = unknown
            .into_iter()
            .filter(|term| term.1 != variable)
            .collect();
        pivots.push(Pivot {
            variable,
            known,
            rest,
        });
    }
    pivots
}

/// Keeps the pivots that `wanted` depend on.
fn needed_for(wanted: &[Variable], mut pivots: Vec<Pivot>, variable_count: usize) -> Vec<Pivot> {
    let mut needed = vec![false; variable_count];
    wanted
        .iter()
        .for_each(|variable| needed[variable.number()] = true);
    pivots.retain(|pivot| {
        let keep = needed[pivot.variable.number()];
        if keep {
            pivot
                .rest
                .iter()
                .for_each(|term| needed[term.1.number()] = true);
        }
        keep
    });
    pivots
}
