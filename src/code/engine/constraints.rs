//! The equations that define a code, grouped into small blocks.
//!
//! A block is a small code of its own: a parity-check matrix over a few variables. A variable is a
//! cell, or an auxiliary that is never stored. The solver works block by block where it can, so
//! blocks and auxiliaries that mirror a code's structure give plans that follow it. Any correct set
//! of equations gives correct plans.

use std::sync::OnceLock;

use super::{Cell, Layout};
use crate::gf::{self, Matrix};

/// A cell or an auxiliary. Cells come first, in their own order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::code) struct Variable(u32);

impl Variable {
    pub fn number(self) -> usize {
        self.0 as usize
    }
}

/// A parity-check matrix that any number of blocks may share.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::code) struct Checks(usize);

/// `checks` times the column of `variables` is zero.
pub(super) struct Block<'a> {
    pub checks: &'a Matrix,
    /// Equal for blocks that share `checks`.
    pub kind: Checks,
    pub variables: &'a [Variable],
    /// The fewest variables that can determine all the others.
    pub dimension: usize,
}

pub(in crate::code) struct Constraints {
    cells_per_shard: usize,
    cell_count: usize,
    variable_count: usize,
    /// Each with its rank.
    matrices: Vec<(Matrix, usize)>,
    /// Each with the start of its variables in `members`.
    blocks: Vec<(Checks, usize)>,
    members: Vec<Variable>,
    /// For each variable, the blocks that hold it. Built once all blocks are there.
    blocks_of: OnceLock<Vec<Vec<u32>>>,
}

/// For families, which state the equations.
impl Constraints {
    pub fn cell(&self, cell: Cell) -> Variable {
        let number = cell.shard * self.cells_per_shard + cell.index;
        assert!(cell.index < self.cells_per_shard && number < self.cell_count);
        Variable(number as u32)
    }

    /// A new variable that is not stored.
    pub fn auxiliary(&mut self) -> Variable {
        self.variable_count += 1;
        Variable((self.variable_count - 1) as u32)
    }

    pub fn checks(&mut self, matrix: Matrix) -> Checks {
        let rank = matrix.rank();
        self.matrices.push((matrix, rank));
        Checks(self.matrices.len() - 1)
    }

    /// States that `variables`, one for each column, satisfy `checks`.
    pub fn add_block(&mut self, checks: Checks, variables: impl IntoIterator<Item = Variable>) {
        let start = self.members.len();
        self.members.extend(variables);
        assert_eq!(
            self.members.len() - start,
            self.matrices[checks.0].0.columns()
        );
        self.blocks.push((checks, start));
    }

    /// [`Self::add_block`] over stored cells only.
    pub fn add_cells(&mut self, checks: Checks, cells: impl IntoIterator<Item = Cell>) {
        let variables: Vec<Variable> = cells.into_iter().map(|cell| self.cell(cell)).collect();
        self.add_block(checks, variables);
    }

    /// States that the terms sum to zero.
    pub fn add_equation(&mut self, terms: impl IntoIterator<Item = (u8, Variable)>) {
        let terms = gf::collect_terms(terms);
        let checks = self.checks(Matrix::from_fn(1, terms.len(), |_, column| terms[column].0));
        self.add_block(checks, terms.iter().map(|term| term.1));
    }
}

/// For the engine.
impl Constraints {
    pub fn new(layout: &Layout) -> Self {
        let cell_count = layout.shards * layout.cells_per_shard;
        Self {
            cells_per_shard: layout.cells_per_shard,
            cell_count,
            variable_count: cell_count,
            matrices: Vec::new(),
            blocks: Vec::new(),
            members: Vec::new(),
            blocks_of: OnceLock::new(),
        }
    }

    pub fn variable_count(&self) -> usize {
        self.variable_count
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// `None` for an auxiliary.
    pub fn cell_of(&self, variable: Variable) -> Option<Cell> {
        let number = variable.number();
        (number < self.cell_count).then(|| Cell {
            shard: number / self.cells_per_shard,
            index: number % self.cells_per_shard,
        })
    }

    pub(super) fn block(&self, block: usize) -> Block<'_> {
        let (kind, start) = self.blocks[block];
        let (checks, rank) = &self.matrices[kind.0];
        Block {
            checks,
            kind,
            variables: &self.members[start..][..checks.columns()],
            dimension: checks.columns() - rank,
        }
    }

    pub fn blocks_of(&self, variable: Variable) -> impl Iterator<Item = usize> {
        let lists = self.blocks_of.get_or_init(|| {
            let mut lists = vec![Vec::new(); self.variable_count];
            for block in 0..self.block_count() {
                for variable in self.block(block).variables {
                    lists[variable.number()].push(block as u32);
                }
            }
            lists
        });
        lists[variable.number()].iter().map(|&block| block as usize)
    }
}
