//! Systematic Reed-Solomon from a Cauchy matrix: `rs:n=6,k=4`.
//!
//! A shard is one cell. The first k hold data, and any k rebuild the others.

use super::{Family, n_and_k, propose_n_and_k};
use crate::code::engine::{Cell, Code, Constraints, Layout, Offers, Task, block};
use crate::gf::{self, Matrix};

pub(in crate::code) const FAMILY: Family = Family {
    name: "rs",
    keys: &["n", "k"],
    features: &[],
    example: "n=6,k=4",
    build: |params| {
        let (n, k) = n_and_k(params, 1)?;
        Ok(Box::new(ReedSolomon { n, k }))
    },
    propose: propose_n_and_k,
};

/// The parity checks `[C | I]` of the (n, k) code, for n up to 256.
///
/// C is the Cauchy matrix 1 / ((k + row) xor column), scaled so that its first row and column are
/// all ones. The first parity is then a plain XOR, and with k = 1 every shard is a true copy.
pub(super) fn parity_checks(n: usize, k: usize) -> Matrix {
    assert!(k < n && n <= 256);
    let cauchy = |row: usize, column: usize| gf::inv(((k + row) ^ column) as u8);
    Matrix::from_fn(n - k, n, |row, column| {
        if column >= k {
            return u8::from(column - k == row);
        }
        gf::div(
            gf::mul(cauchy(row, column), cauchy(0, 0)),
            gf::mul(cauchy(row, 0), cauchy(0, column)),
        )
    })
}

fn cell(shard: usize) -> Cell {
    Cell { shard, index: 0 }
}

struct ReedSolomon {
    n: usize,
    k: usize,
}

impl Code for ReedSolomon {
    fn layout(&self) -> Layout {
        Layout {
            spec: format!("rs:n={},k={}", self.n, self.k),
            shards: self.n,
            cells_per_shard: 1,
            tolerance: self.n - self.k,
            racks: Vec::new(),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        (0..self.k).map(cell).collect()
    }

    fn constraints(&self, constraints: &mut Constraints) {
        let checks = constraints.checks(parity_checks(self.n, self.k));
        constraints.add_cells(checks, (0..self.n).map(cell));
    }

    fn schemes(&self, _task: &Task, offers: &mut Offers) {
        let cells: Vec<Cell> = (0..self.n).map(cell).collect();
        offers.offer(|builder| block::decode(builder, &parity_checks(self.n, self.k), &cells));
        offers.settle();
    }
}
