//! Determinant codes (Elyasi and Mohajer, "Determinant Codes with Helper-Independent Repair for
//! Single and Multiple Failures"): `det:n=6,k=4,m=3`. The paper's d is our k, and signs vanish.
//!
//! A shard has one cell for each m-subset I of 0..k. The first k shards are the rows of the message
//! matrix D, and shard f is Ψ_f·D, where Ψ is the generator of our systematic Reed-Solomon code.
//! For each (m + 1)-subset J, the cells D[x, J∖x] sum to zero (equation 5); the one with the largest
//! x is not data. Subsets are ordered by their largest member, so a shard's data is one run.

mod repair;

use super::{Family, MAX_CELLS_PER_SHARD, Params, Refusal, n_and_k, rs, subsets, usual_shapes};
use crate::code::engine::{Cell, Code, Constraints, Layout, Offers, Task, Use};
use crate::gf::Matrix;
use repair::Mode;

pub(in crate::code) const FAMILY: Family = Family {
    name: "det",
    keys: &["n", "k", "m"],
    features: &[],
    example: "n=6,k=4,m=3",
    build: |params| Ok(Box::new(Determinant::new(params)?)),
    propose: |disks, parity| {
        let (n, k) = usual_shapes(disks, parity)[0];
        let modes = [k.div_ceil(2), k - 1];
        modes.map(|m| format!("n={n},k={k},m={m}")).into()
    },
};

/// Bounds the coefficients of all columns' checks and of the largest repair, which a plan's size follows.
const MAX_COEFFICIENTS: usize = 1 << 22;

struct Determinant {
    n: usize,
    k: usize,
    m: usize,
    /// C(i, j) for i and j up to k, saturating.
    binomials: Vec<Vec<usize>>,
}

impl Determinant {
    fn new(params: &Params) -> Result<Self, Refusal> {
        let (n, k) = n_and_k(params, 1)?;
        let m = params.number("m")?;
        if !(1..=k).contains(&m) {
            return Err(Refusal::new("m must be from 1 to k").suggest("m", m.clamp(1, k)));
        }
        let mut binomials = vec![vec![0_usize; k + 1]; k + 1];
        for i in 0..=k {
            binomials[i][0] = 1;
            for j in 1..=i {
                binomials[i][j] = binomials[i - 1][j - 1].saturating_add(binomials[i - 1][j]);
            }
        }
        let objection = |m: usize| {
            let cells = binomials[k][m];
            if cells > MAX_CELLS_PER_SHARD {
                Some(format!(
                    "a shard would have C({k},{m}) cells, and the limit is {MAX_CELLS_PER_SHARD}"
                ))
            } else {
                let coefficients = cells * (n * k.max(n - k)).max(k * m * k.min(n - k));
                (coefficients > MAX_COEFFICIENTS).then(|| {
                    format!("with {n} shards of {cells} cells each, plans would be too large")
                })
            }
        };
        if let Some(reason) = objection(m) {
            let modes = (1..=k).filter(|&mode| objection(mode).is_none());
            let nearest = modes.min_by_key(|mode| mode.abs_diff(m));
            return Err(Refusal::new(reason).suggest("m", nearest.unwrap_or(1)));
        }
        Ok(Self { n, k, m, binomials })
    }

    /// The position of an ascending set among the [`subsets`] of its size.
    fn index_of(&self, set: &[usize]) -> usize {
        (1..).zip(set).map(|(j, &x)| self.binomials[x][j]).sum()
    }

    /// The m-subset that labels cell number `index`.
    fn set_at(&self, mut index: usize) -> Vec<usize> {
        let mut set = vec![0; self.m];
        for j in (1..=self.m).rev() {
            set[j - 1] = self.binomials.partition_point(|row| row[j] <= index) - 1;
            index -= self.binomials[set[j - 1]][j];
        }
        set
    }

    /// Row x starts with the C(x, m) subsets that lie wholly below x.
    fn is_data(&self, cell: Cell) -> bool {
        cell.shard < self.k && cell.index >= self.binomials[cell.shard][self.m]
    }

    fn psi(&self) -> Matrix {
        let checks = rs::parity_checks(self.n, self.k);
        Matrix::from_fn(self.n, self.k, |shard, x| match shard.checked_sub(self.k) {
            None => u8::from(shard == x),
            Some(row) => checks[(row, x)],
        })
    }
}

fn without(set: &[usize], x: usize) -> Vec<usize> {
    set.iter().copied().filter(|&y| y != x).collect()
}

impl Code for Determinant {
    fn layout(&self) -> Layout {
        Layout {
            spec: format!("det:n={},k={},m={}", self.n, self.k, self.m),
            shards: self.n,
            cells_per_shard: self.binomials[self.k][self.m],
            tolerance: self.n - self.k,
            racks: Vec::new(),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        let cells = self.layout().cells_of(0..self.k);
        cells.filter(|&cell| self.is_data(cell)).collect()
    }

    fn constraints(&self, constraints: &mut Constraints) {
        let column = constraints.checks(rs::parity_checks(self.n, self.k));
        for index in 0..self.binomials[self.k][self.m] {
            constraints.add_cells(column, (0..self.n).map(|shard| Cell { shard, index }));
        }
        let sum = constraints.checks(Matrix::from_fn(1, self.m + 1, |_, _| 1));
        for set in subsets(self.k, self.m + 1) {
            let cell = |&shard: &usize| Cell {
                shard,
                index: self.index_of(&without(&set, shard)),
            };
            constraints.add_cells(sum, set.iter().map(cell));
        }
    }

    fn schemes(&self, task: &Task, offers: &mut Offers) {
        let lost = task.wanted_shards();
        let mut helpers = task.helpers();
        helpers.retain(|shard| !lost.contains(shard));
        if helpers.len() < self.k {
            return;
        }
        helpers.truncate(self.k);
        // The later in line, the more a helper sends. Those that need not send go last.
        helpers.rotate_left(task.rotation());
        helpers.sort_by_key(|&shard| task.is_home(shard));

        offers.offer(|builder| repair::rebuild(self, builder, &helpers, Mode::Centralized));
        // A shard has to be rebuilt nearly whole before it can help, which may be more than is wanted.
        if lost.len() > 1 && !task.wants_whole_shards() {
            offers.offer(|builder| repair::rebuild(self, builder, &helpers, Mode::Joint));
        }
        // For a parity shard the helpers read all they have, which is more than the data.
        if (0..self.k).all(|shard| task.is_intact(shard)) {
            let usage = |cell: Cell| match self.is_data(cell) {
                true => Use::Freely,
                false => Use::Never,
            };
            offers.offer(|builder| builder.solve_rest(usage));
        }
        if task.is_textbook() {
            offers.settle();
        }
    }

    fn rotations(&self) -> usize {
        self.k
    }
}
