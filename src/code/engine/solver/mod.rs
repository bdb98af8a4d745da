//! The general solver: derives every wanted cell that the remaining cells determine.
//!
//! It looks only at the blocks that can bear on the wanted cells. [`peel`] solves those one at a
//! time, cheapest first, which nearly always suffices. [`eliminate`] takes what is left as one
//! sparse system, and makes the answer exact.

mod eliminate;
mod peel;

use super::Cell;
use super::builder::Builder;
use super::constraints::{Constraints, Variable};

/// Whether the solver may read a cell. It never reads a lost one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::code) enum Use {
    Freely,
    /// Only where the free cells lead no further.
    IfNeeded,
    Never,
}

/// Sets as many of the builder's missing wanted cells as can be derived.
pub(super) fn solve(builder: &mut Builder, policy: &dyn Fn(Cell) -> Use) {
    let task = builder.task();
    let missing: Vec<Cell> = task
        .wanted()
        .iter()
        .copied()
        .filter(|&cell| builder.get(cell).is_none())
        .collect();
    if missing.is_empty() {
        return;
    }
    let constraints = task.constraints();
    let wanted: Vec<Variable> = missing.iter().map(|&cell| constraints.cell(cell)).collect();
    let policy = |cell| {
        if task.is_lost(cell) {
            Use::Never
        } else {
            policy(cell)
        }
    };

    let mut values = peel::peel(builder, &wanted, &policy);
    eliminate::eliminate(builder, &wanted, &mut values);
    for (cell, variable) in missing.into_iter().zip(wanted) {
        if let Some(value) = values[variable.number()] {
            builder.set(cell, value);
        }
    }
}

/// The blocks linked to `start` by way of open variables, and all variables in them.
fn reach(
    constraints: &Constraints,
    start: &[Variable],
    is_open: impl Fn(Variable) -> bool,
) -> (Vec<usize>, Vec<Variable>) {
    let mut block_seen = vec![false; constraints.block_count()];
    let mut seen = vec![false; constraints.variable_count()];
    start
        .iter()
        .for_each(|variable| seen[variable.number()] = true);
    let (mut blocks, mut variables) = (Vec::new(), start.to_vec());
    let mut next = 0;
    while let Some(&variable) = variables.get(next) {
        next += 1;
        if !is_open(variable) {
            continue;
        }
        for block in constraints.blocks_of(variable) {
            if !std::mem::replace(&mut block_seen[block], true) {
                blocks.push(block);
                let members = constraints.block(block).variables.iter();
                variables.extend(
                    members.filter(|member| !std::mem::replace(&mut seen[member.number()], true)),
                );
            }
        }
    }
    (blocks, variables)
}
