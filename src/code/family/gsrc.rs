//! Generalized simple regenerating codes (Jiang, Shi, Huang, Bai, Zhang and Hou, "Generalized Simple
//! Regenerating Codes: Trading Sub-packetization and Fault Tolerance"): `gsrc:n=8,k=6,m=2,a=1`.
//!
//! Shard j holds the paper's x[j,0..m] and then p[j,0..a]. Each *column* x[·,t] is a codeword of the
//! (n, k) code of equation (3). *Group* g is an (m + a, m) codeword that runs diagonally over
//! neighbouring shards: x[g−1−t, t] for t < m, and p[g+i, i] = Σ α^(i·t) · x[g−1−t, t] for i < a, with
//! α = 2. That is equation (2); equation (1) lacks the shift by i.
//!
//! Any n − k + a shards may be lost (Theorem 8). Its condition leaves m survivors in a row
//! somewhere. Going from the last column to the first, the groups give a column's cells on the a
//! lost shards before that gap, and the column gives its others. The solver finds that order.

use std::collections::BTreeSet;

use super::{Family, Params, Refusal, n_and_k, subsets};
use crate::code::engine::{Cell, Code, Constraints, Layout, Offers, Task, Use, block};
use crate::gf::{self, Matrix};

pub(in crate::code) const FAMILY: Family = Family {
    name: "gsrc",
    keys: &["n", "k", "m", "a"],
    features: &[],
    example: "n=8,k=6,m=2,a=1",
    build,
    propose,
};

fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    let (n, k) = n_and_k(params, 1)?;
    let (m, a) = (params.number("m")?, params.number("a")?);
    if m == 0 || a == 0 {
        return Err(Refusal::new("m and a must be at least 1"));
    }
    let needed = (n - k + a) * m.max(a - 1);
    if n <= needed {
        return Err(Refusal::new(format!(
            "n must exceed (n-k+a)*max(m,a-1), which is {needed}"
        )));
    }
    if !groups_are_mds(m, a) {
        let widest = (1..m).take_while(|&m| groups_are_mds(m, a)).count();
        let reason = format!("with a={a}, m can be at most {widest} in GF(256)");
        return Err(Refusal::new(reason).suggest("m", widest));
    }
    Ok(Box::new(Gsrc { n, k, m, a }))
}

/// The cheapest repair, and the least overhead that keeps repair cheap.
fn propose(disks: usize, parity: usize) -> Vec<String> {
    let tolerance = parity.max(2);
    let shape = |m: usize| {
        let n = disks.min(6 * tolerance);
        format!("n={n},k={},m={m},a=1", n + 1 - tolerance)
    };
    let widest = ((disks - 1) / tolerance).clamp(2, 4);
    vec![shape(2), shape(widest)]
}

/// α^(i·t), the entry of both of the paper's Vandermonde matrices.
fn power(i: usize, t: usize) -> u8 {
    gf::pow(2, i * t)
}

/// Whether any m cells of a group give the others: the paper assumes so, but it depends on the
/// field. Shifting a minor's rows or columns only scales it, so those through the corner suffice.
fn groups_are_mds(m: usize, a: usize) -> bool {
    let through_zero =
        |count: usize, size: usize| subsets(count, size).filter(|set: &Vec<usize>| set[0] == 0);
    let powers = Matrix::from_fn(a, m, power);
    (2..=m.min(a)).all(|size| {
        through_zero(m, size).all(|columns| {
            through_zero(a, size).all(|rows| {
                Matrix::from_fn(size, size, |i, t| powers[(rows[i], columns[t])]).rank() == size
            })
        })
    })
}

struct Gsrc {
    n: usize,
    k: usize,
    m: usize,
    a: usize,
}

impl Gsrc {
    /// How far beyond shard g the cell number `index` of group g lies, modulo n.
    fn offset(&self, index: usize) -> usize {
        index.checked_sub(self.m).unwrap_or(self.n - 1 - index)
    }

    fn group(&self, group: usize) -> Vec<Cell> {
        let cell = |index| Cell {
            shard: (group + self.offset(index)) % self.n,
            index,
        };
        (0..self.m + self.a).map(cell).collect()
    }

    fn group_checks(&self) -> Matrix {
        Matrix::from_fn(self.a, self.m + self.a, |i, index| {
            match index.checked_sub(self.m) {
                None => power(i, index),
                Some(parity) => u8::from(parity == i),
            }
        })
    }
}

impl Code for Gsrc {
    fn layout(&self) -> Layout {
        let Self { n, k, m, a } = *self;
        Layout {
            spec: format!("gsrc:n={n},k={k},m={m},a={a}"),
            shards: n,
            cells_per_shard: m + a,
            tolerance: n - k + a,
            racks: Vec::new(),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        let cells = self.layout().cells_of(0..self.k);
        cells.filter(|cell| cell.index < self.m).collect()
    }

    fn constraints(&self, constraints: &mut Constraints) {
        let column = constraints.checks(Matrix::from_fn(self.n - self.k, self.n, power));
        for index in 0..self.m {
            constraints.add_cells(column, (0..self.n).map(|shard| Cell { shard, index }));
        }
        let checks = constraints.checks(self.group_checks());
        (0..self.n).for_each(|group| constraints.add_cells(checks, self.group(group)));
    }

    /// Theorem 9: each cell from the first m others of its group, which lie on the nearest shards.
    fn schemes(&self, task: &Task, offers: &mut Offers) {
        let group_of = |cell: &Cell| (cell.shard + self.n - self.offset(cell.index)) % self.n;
        let groups: BTreeSet<usize> = task.wanted().iter().map(group_of).collect();
        let checks = self.group_checks();
        offers.offer(|builder| {
            for group in groups {
                block::decode(builder, &checks, &self.group(group));
            }
            builder.solve_rest(|_| Use::Freely);
        });
    }
}
