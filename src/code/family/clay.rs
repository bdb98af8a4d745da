//! Clay codes (Vajha et al., "Clay Codes: Moulding MDS Codes to Yield an MSR Code", FAST 2018):
//! `clay:n=6,k=4`. They store what Reed-Solomon does, and rebuild one shard from 1/q of each other.
//!
//! With q = n − k, nodes form a grid of q rows x and s = ⌈n/q⌉ columns y; node number y·q + x. The
//! k data shards come first, then all-zero nodes that fill the grid, then a column of parity. A cell
//! belongs to a *plane* z, a string of s digits below q. The paper's C is a stored cell, and its U
//! an auxiliary. Cell (x, y, z) is unpaired if z_y = x, and then U = C. Otherwise its partner is
//! (z_y, y, z with z_y set to x), and U = C + γ·partner. Each plane's U are a Reed-Solomon codeword.
//!
//! The paper's decoding order is not spelled out here: it is the order in which the solver finds
//! the blocks solvable.
//!
//! A node's *row* is the planes in which it is unpaired. A lost node is rebuilt from its row, where
//! the q unknown U are those of its column. Each node that is out in another column would be one more
//! unknown, so one *mate* of this column is made known by decoding the mate's row as well.

use super::{Family, Params, Refusal, cells_per_shard, n_and_k, propose_n_and_k, rs};
use crate::code::engine::{
    Cell, Code, Constraints, Layout, Offers, Task, Use, Variable, plain_decode,
};
use crate::gf::Matrix;

pub(in crate::code) const FAMILY: Family = Family {
    name: "clay",
    keys: &["n", "k"],
    features: &[],
    example: "n=6,k=4",
    build,
    propose: propose_n_and_k,
};

const GAMMA: u8 = 2;

/// Bounds the coefficients of all planes together, which a plan's size follows.
const MAX_COEFFICIENTS: usize = 1 << 24;

fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    let (n, k) = n_and_k(params, 2)?;
    let q = n - k;
    let s = n.div_ceil(q);
    let planes = cells_per_shard(q, s)?;
    if planes * q * n > MAX_COEFFICIENTS {
        return Err(Refusal::new(format!(
            "with {q} parity shards of {planes} cells each, plans would be too large for memory"
        )));
    }
    Ok(Box::new(Clay { n, k, q, s, planes }))
}

/// A plane is held as the number whose base-q digits are z, with z_0 the lowest.
struct Clay {
    n: usize,
    k: usize,
    q: usize,
    s: usize,
    planes: usize,
}

impl Clay {
    fn nodes(&self) -> usize {
        self.q * self.s
    }

    fn node_of(&self, shard: usize) -> usize {
        if shard < self.k {
            shard
        } else {
            shard + self.nodes() - self.n
        }
    }

    fn place_value(&self, y: usize) -> usize {
        self.q.pow(y as u32)
    }

    /// The plane of a shard's cell number `index`: a reflected Gray code, whose neighbours differ
    /// in one digit. A repair reads the planes with one digit fixed, so no order has fewer runs.
    fn plane_at(&self, index: usize) -> usize {
        let term = |y| {
            let count = index / self.place_value(y);
            let (digit, sweep) = (count % self.q, count / self.q);
            self.place_value(y)
                * if sweep % 2 == 0 {
                    digit
                } else {
                    self.q - 1 - digit
                }
        };
        (0..self.s).map(term).sum()
    }

    /// The node and plane of a cell's partner. `None` if it is unpaired.
    fn partner(&self, node: usize, plane: usize) -> Option<(usize, usize)> {
        let (x, y) = (node % self.q, node / self.q);
        let place = self.place_value(y);
        let digit = plane / place % self.q;
        (digit != x).then(|| (y * self.q + digit, plane - digit * place + x * place))
    }

    /// What to read for the wanted nodes, `lead` first, while the nodes `out` cannot help.
    /// `None` if that would take every row.
    fn usage<'a>(
        &'a self,
        lead: usize,
        wanted: &'a [usize],
        out: &[usize],
    ) -> Option<impl Fn(Cell) -> Use + 'a> {
        if out.len() >= self.q {
            return None;
        }
        let first = lead - lead % self.q;
        let column = first..first + self.q;
        let mut rows: Vec<usize> = column.clone().filter(|it| out.contains(it)).collect();
        let mut mates: Vec<usize> = column.clone().filter(|it| !out.contains(it)).collect();
        // The all-zero nodes come last, and cost nothing to read.
        mates.drain(..self.q - out.len());
        rows.extend(&mates);
        let planes: Vec<usize> = (0..self.planes).map(|it| self.plane_at(it)).collect();
        Some(move |cell: Cell| {
            let node = self.node_of(cell.shard);
            let is_in_row = |of: &usize| self.partner(*of, planes[cell.index]).is_none();
            let is_read = match rows.iter().find(|it| is_in_row(it)) {
                // Any k nodes decode a row, but a wanted node's own also gives its partners.
                Some(row) => {
                    wanted.contains(row) || !column.contains(&node) || mates.contains(&node)
                }
                None => wanted.iter().any(is_in_row),
            };
            match is_read {
                true => Use::Freely,
                false => Use::IfNeeded,
            }
        })
    }

    /// Every C, by node and plane.
    fn stored(&self, constraints: &mut Constraints) -> Vec<Vec<Variable>> {
        let mut indexes: Vec<usize> = (0..self.planes).collect();
        indexes.sort_by_cached_key(|&index| self.plane_at(index));
        let of_shard = |shard| {
            indexes
                .iter()
                .map(|&index| constraints.cell(Cell { shard, index }))
                .collect()
        };
        let mut stored: Vec<Vec<Variable>> = (0..self.n).map(of_shard).collect();
        for _ in self.n..self.nodes() {
            let zeros: Vec<Variable> = (0..self.planes).map(|_| constraints.auxiliary()).collect();
            zeros
                .iter()
                .for_each(|&zero| constraints.add_equation([(1, zero)]));
            stored.insert(self.k, zeros);
        }
        stored
    }
}

impl Code for Clay {
    fn layout(&self) -> Layout {
        Layout {
            spec: format!("clay:n={},k={}", self.n, self.k),
            shards: self.n,
            cells_per_shard: self.planes,
            tolerance: self.q,
            racks: Vec::new(),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        self.layout().cells_of(0..self.k).collect()
    }

    fn constraints(&self, constraints: &mut Constraints) {
        // Over C, its partner, and the U of both. Any two of the four give the others.
        let coupling = [[1, GAMMA, 1, 0], [GAMMA, 1, 0, 1]];
        let pair = constraints.checks(Matrix::from_fn(2, 4, |row, column| coupling[row][column]));
        let codeword = constraints.checks(rs::parity_checks(self.nodes(), self.nodes() - self.q));

        let c = self.stored(constraints);
        let mut u = c.clone();
        for plane in 0..self.planes {
            for node in 0..self.nodes() {
                // Each pair is set up in the first of its two planes.
                if let Some((other, later)) = self.partner(node, plane)
                    && later > plane
                {
                    u[node][plane] = constraints.auxiliary();
                    u[other][later] = constraints.auxiliary();
                    constraints.add_block(
                        pair,
                        [
                            c[node][plane],
                            c[other][later],
                            u[node][plane],
                            u[other][later],
                        ],
                    );
                }
            }
            constraints.add_block(codeword, u.iter().map(|node| node[plane]));
        }
    }

    fn schemes(&self, task: &Task, offers: &mut Offers) {
        let (shards, helpers) = (task.wanted_shards(), task.helpers());
        let wanted: Vec<usize> = shards.iter().map(|&it| self.node_of(it)).collect();
        let out = (0..self.n).filter(|it| shards.contains(it) || !helpers.contains(it));
        let out: Vec<usize> = out.map(|shard| self.node_of(shard)).collect();
        if out.len() > 1 && task.wants_whole_shards() {
            offers.offer(plain_decode);
        }
        if out.len() == 1 || task.wants_whole_shards() {
            for column in wanted.chunk_by(|a, b| a / self.q == b / self.q) {
                if let Some(usage) = self.usage(column[0], &wanted, &out) {
                    offers.offer(|builder| builder.solve_rest(usage));
                }
            }
        }
        // The solver may find less to read for single cells or around them, and less to send
        // where a helper shares a domain with a wanted cell.
        if task.is_textbook() {
            offers.settle();
        }
    }
}
