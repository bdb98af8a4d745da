//! Solves blocks one at a time, in the manner of a shortest-path search.
//!
//! A read costs its price, and a derived variable the sum of what it is derived from. Variables
//! become known cheapest first. As soon as a block has enough of them it proposes a formula for
//! each of its others, which therefore uses the block's cheapest variables and no more.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Use, reach};
use crate::code::engine::Cell;
use crate::code::engine::builder::Builder;
use crate::code::engine::constraints::{Checks, Constraints, Variable};
use crate::code::engine::plan::Value;

/// How many times dearer a read is that should be avoided.
const RELUCTANCE: u64 = 1 << 32;

/// What [`Matrix::express`](crate::gf::Matrix::express) gives.
type Formulas = Rc<[(usize, Vec<(u8, usize)>)]>;

/// The cheapest known way to a variable.
enum Way {
    Given(Value),
    Read(Cell),
    Sum(Vec<(u8, Value)>),
}

struct Search<'a> {
    constraints: &'a Constraints,
    values: Vec<Option<Value>>,
    /// `u64::MAX` until there is a way.
    costs: Vec<u64>,
    ways: Vec<Option<Way>>,
    queue: BinaryHeap<Reverse<(u64, Variable)>>,
    /// For each block, how many more variables it waits for. `None` if it has nothing to give.
    waiting: Vec<Option<usize>>,
    /// By known columns. Most blocks of a code are alike, and lose the same ones.
    formulas: FxHashMap<(Checks, Vec<usize>), Formulas>,
}

/// The value of each variable that was reached. If a wanted one has none, every readable cell
/// that bears on it has one. `wanted` is sorted.
pub(super) fn peel(
    builder: &mut Builder,
    wanted: &[Variable],
    policy: &dyn Fn(Cell) -> Use,
) -> Vec<Option<Value>> {
    let task = builder.task();
    let constraints = task.constraints();
    let count = constraints.variable_count();
    let mut search = Search {
        constraints,
        values: vec![None; count],
        costs: vec![u64::MAX; count],
        ways: (0..count).map(|_| None).collect(),
        queue: BinaryHeap::new(),
        waiting: vec![None; constraints.block_count()],
        formulas: FxHashMap::default(),
    };

    let at_hand = |cell| builder.get(cell).is_some() || policy(cell) == Use::Freely;
    let (blocks, variables) = reach(constraints, wanted, |v| {
        !constraints.cell_of(v).is_some_and(at_hand)
    });
    for variable in variables {
        let Some(cell) = constraints.cell_of(variable) else {
            continue;
        };
        let price = task.price(cell.shard);
        match (builder.get(cell), policy(cell)) {
            (Some(value), _) => search.propose(variable, 0, Way::Given(value)),
            (None, Use::Freely) => search.propose(variable, price, Way::Read(cell)),
            (None, Use::IfNeeded) => search.propose(variable, price * RELUCTANCE, Way::Read(cell)),
            (None, Use::Never) => {}
        }
    }
    for block in blocks {
        search.wait(block, constraints.block(block).dimension);
    }

    let mut missing = wanted.len();
    while missing > 0
        && let Some(Reverse((_, variable))) = search.queue.pop()
    {
        let value = match search.ways[variable.number()].take() {
            Some(Way::Given(value)) => value,
            Some(Way::Read(cell)) => builder.read(cell),
            Some(Way::Sum(terms)) => builder.sum(terms),
            None => continue, // A cheaper entry came first.
        };
        search.values[variable.number()] = Some(value);
        missing -= usize::from(wanted.binary_search(&variable).is_ok());
        for block in constraints.blocks_of(variable) {
            if let Some(count) = search.waiting[block] {
                search.wait(block, count - 1);
            }
        }
    }
    search.values
}

impl Search<'_> {
    fn propose(&mut self, variable: Variable, cost: u64, way: Way) {
        let number = variable.number();
        let cost = cost.min(u64::MAX - 1);
        if self.values[number].is_none() && cost < self.costs[number] {
            self.costs[number] = cost;
            self.ways[number] = Some(way);
            self.queue.push(Reverse((cost, variable)));
        }
    }

    /// Has a block wait for `count` more variables, or solves it now if that is none.
    fn wait(&mut self, block: usize, count: usize) {
        self.waiting[block] = match count {
            // In a block that is not MDS, the known variables may depend on each other.
            0 => (!self.solve_block(block)).then_some(1),
            _ => Some(count),
        };
    }

    /// Proposes what the block's known variables determine. Returns whether that is all the rest.
    fn solve_block(&mut self, block: usize) -> bool {
        let block = self.constraints.block(block);
        let number = |column: usize| block.variables[column].number();
        let columns = 0..block.variables.len();
        let mut known: Vec<usize> = columns
            .filter(|&c| self.values[number(c)].is_some())
            .collect();
        known.sort_by_key(|&column| self.costs[number(column)]);
        let unknown = block.variables.len() - known.len();
        let entry = self.formulas.entry((block.kind, known));
        let formulas =
            Rc::clone(entry.or_insert_with_key(|(_, known)| block.checks.express(known).into()));
        for (column, terms) in formulas.iter() {
            let cost = terms
                .iter()
                .map(|term| self.costs[number(term.1)])
                .fold(0, u64::saturating_add);
            let value = |column| self.values[number(column)].expect("formulas use known columns");
            let terms = terms
                .iter()
                .map(|&(coefficient, column)| (coefficient, value(column)))
                .collect();
            self.propose(block.variables[*column], cost, Way::Sum(terms));
        }
        formulas.len() == unknown
    }
}
