//! LESS (Cheng et al., FAST 2026): `less:n=9,k=6,cells=3`. It stores what Reed-Solomon does, and
//! rebuilds one shard from a single run of each helper.
//!
//! The paper's α is `cells`, and r = n − k. Shard i is in *group* i mod (α + 1), and its cell j has
//! the point p^(iα + j). For each z < α, the shards of group z and cell j = z of all the others are a
//! Reed-Solomon codeword with r checks. The sum of those is one more, for group α. So all of a shard
//! lies in one codeword, which has only one cell of most other shards.

use super::{Family, Params, Refusal, n_and_k, propose_n_and_k, within};
use crate::code::engine::{Cell, Code, Constraints, Layout, Offers, Task, block};
use crate::gf::{self, Matrix};

pub(in crate::code) const FAMILY: Family = Family {
    name: "less",
    keys: &["n", "k", "cells"],
    features: &["less"],
    example: "n=9,k=6,cells=3",
    build,
    propose: propose_n_and_k,
};

const MAX_PARITY: usize = 6;
const MAX_CELLS: usize = 4;

/// As (r, α, up to which n, p): the lowest primitive p with which any k shards give the rest.
/// Finding one takes too long for a parser. There is none for a larger n.
#[rustfmt::skip]
const GENERATORS: [(usize, usize, usize, u8); 23] = [
    (2, 2, 127, 2),
    (3, 2, 41, 2), (3, 2, 44, 50), (3, 3, 7, 2), (3, 3, 17, 6), (3, 3, 40, 14),
    (4, 2, 5, 2), (4, 2, 23, 6), (4, 3, 17, 2), (4, 4, 11, 2), (4, 4, 16, 14),
    (5, 2, 12, 2), (5, 2, 13, 6), (5, 3, 9, 2), (5, 3, 11, 50), (5, 4, 11, 2), (5, 4, 13, 50),
    (6, 2, 10, 2), (6, 2, 11, 30), (6, 3, 7, 2), (6, 3, 10, 6), (6, 3, 12, 31), (6, 4, 11, 6),
];

fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    let (n, k) = n_and_k(params, 2)?;
    let parity = n - k;
    if parity > MAX_PARITY {
        let reason = format!("n can exceed k by at most {MAX_PARITY}");
        return Err(Refusal::new(reason).suggest("k", n - MAX_PARITY));
    }
    let choices = || GENERATORS.iter().filter(|it| it.0 == parity);
    let most_cells = choices().filter(|it| n <= it.2).map(|it| it.1).max();
    let cells = match params.get("cells") {
        Some(_) => params.number("cells")?,
        None => most_cells.unwrap_or(2),
    };
    within("cells", cells, 2..=parity.min(MAX_CELLS), "")?;
    let choices = || choices().filter(|it| it.1 == cells);
    let Some(&(.., generator)) = choices().find(|it| n <= it.2) else {
        let widest = choices().map(|it| it.2).max().unwrap_or(n);
        let refusal = Refusal::new(format!(
            "with {parity} parity shards of {cells} cells, n can be at most {widest}"
        ));
        return Err(match most_cells {
            Some(cells) => refusal.suggest("cells", cells),
            None => refusal.suggest("k", k + 1),
        });
    };
    Ok(Box::new(Less {
        n,
        k,
        cells,
        generator,
    }))
}

struct Less {
    n: usize,
    k: usize,
    cells: usize,
    generator: u8,
}

impl Less {
    fn group_of(&self, shard: usize) -> usize {
        shard % (self.cells + 1)
    }

    /// The checks and cells of a group's codeword. Its own shards come first, so that the cells
    /// which a repair can spare each spare a disk.
    fn codeword(&self, group: usize) -> (Matrix, Vec<Cell>) {
        let is_member = |cell: &Cell| {
            let own = self.group_of(cell.shard);
            own == group || cell.index == if group < self.cells { group } else { own }
        };
        let mut cells: Vec<Cell> = self
            .layout()
            .cells_of(0..self.n)
            .filter(is_member)
            .collect();
        cells.sort_by_key(|cell| self.group_of(cell.shard) != group);
        let point = |cell: Cell| gf::pow(self.generator, cell.shard * self.cells + cell.index);
        let checks = Matrix::from_fn(self.n - self.k, cells.len(), |t, column| {
            gf::pow(point(cells[column]), t)
        });
        (checks, cells)
    }
}

impl Code for Less {
    fn layout(&self) -> Layout {
        Layout {
            spec: format!("less:n={},k={},cells={}", self.n, self.k, self.cells),
            shards: self.n,
            cells_per_shard: self.cells,
            tolerance: self.n - self.k,
            racks: Vec::new(),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        self.layout().cells_of(0..self.k).collect()
    }

    fn constraints(&self, constraints: &mut Constraints) {
        for (checks, cells) in (0..=self.cells).map(|group| self.codeword(group)) {
            let checks = constraints.checks(checks);
            constraints.add_cells(checks, cells);
        }
    }

    fn schemes(&self, task: &Task, offers: &mut Offers) {
        let (checks, cells) = self.codeword(self.group_of(task.wanted()[0].shard));
        offers.offer(|builder| block::decode(builder, &checks, &cells));
        if task.is_textbook() && task.wanted_shards().len() == 1 {
            offers.settle();
        }
    }

    fn features(&self) -> Vec<&'static str> {
        FAMILY.features.into()
    }
}
