//! Centralized MSR codes (Zhang, "New Centralized MSR Codes With Small Sub-packetization"):
//! `msr:n=8,k=4,repair=1/5+2/6`. For each *pair* h/d, any d helpers rebuild any h shards, and send
//! the least that an MDS code can.
//!
//! All the paper's constructions have the parity checks of equation (2). They differ only in s_m,
//! our `base`, and s, our `copies`. Cell number b·base^n + a of every shard is the *plane* (a, b),
//! and a has one digit for each shard, the lowest for shard 0. A plane is a Reed-Solomon codeword
//! in which shard i has the point λ = i·base + its digit.

mod pair;
mod repair;

use std::collections::BTreeSet;

use super::{Family, MAX_CELLS_PER_SHARD, Params, Refusal, cells_per_shard, n_and_k, usual_shapes};
use crate::code::engine::{Builder, Cell, Code, Constraints, Layout, Offers, Task, block};
use crate::gf::{self, Matrix};
use pair::Pair;

pub(in crate::code) const FAMILY: Family = Family {
    name: "msr",
    keys: &["n", "k", "repair"],
    features: &[],
    example: "n=6,k=4",
    build: |params| Ok(Box::new(Msr::new(params)?)),
    propose: |disks, parity| {
        let (n, k) = usual_shapes(disks.min(8.max(parity + 2)), parity)[0];
        let (one, two) = (k + 1, k + 2);
        let repairs = [
            format!("1/{one}"),
            format!("1/{one}+2/{two}"),
            format!("1/{}", n - 1),
        ];
        // With one data shard or one parity shard, plain decoding is as good.
        let useful = repairs.iter().filter(|_| k > 1 && parity > 1);
        useful
            .map(|repair| format!("n={n},k={k},repair={repair}"))
            .collect()
    },
};

struct Msr {
    n: usize,
    k: usize,
    /// The canonical value of the key.
    repair: String,
    pairs: Vec<Pair>,
    base: usize,
    /// base^n, the planes of one copy.
    planes: usize,
    copies: usize,
}

impl Msr {
    fn new(params: &Params) -> Result<Self, Refusal> {
        let typed = params.get("repair");
        let (n, k) = n_and_k(params, if typed.is_some() { 1 } else { 2 })?;
        let simplest = format!("1/{}", (k + 1).min(n - 1));
        let (repair, pairs) = pair::parse(typed.unwrap_or(&simplest), n, k)?;
        let simplify = |refusal: Refusal| match typed {
            Some(_) if repair != simplest => refusal.suggest("repair", &simplest),
            _ => refusal,
        };

        // The smallest code that serves every pair. This gives C1 to C4, and less where pairs can
        // share a code that the paper builds for one of them.
        let base = pairs.iter().map(Pair::span).max().expect("there is a pair");
        let planes = cells_per_shard(base, n).map_err(simplify)?;
        let lcm = |a: usize, b: usize| a / pair::gcd(a, b) * b;
        let copies = pairs.iter().map(|pair| pair.copies(base)).fold(1, lcm);
        if copies * planes > MAX_CELLS_PER_SHARD {
            return Err(simplify(Refusal::new(format!(
                "a shard would have {copies}*{base}^{n} cells, and the limit is {MAX_CELLS_PER_SHARD}"
            ))));
        }
        Ok(Self {
            n,
            k,
            repair,
            pairs,
            base,
            planes,
            copies,
        })
    }

    fn place_value(&self, shard: usize) -> usize {
        self.base.pow(shard as u32)
    }

    fn digit(&self, cell: Cell) -> usize {
        cell.index / self.place_value(cell.shard) % self.base
    }

    /// The parity checks over symbols that have the points of `cells`.
    fn checks(&self, cells: &[Cell]) -> Matrix {
        let point = |&cell: &Cell| (cell.shard * self.base + self.digit(cell)) as u8;
        let points: Vec<u8> = cells.iter().map(point).collect();
        Matrix::from_fn(self.n - self.k, cells.len(), |t, i| gf::pow(points[i], t))
    }

    fn plane(&self, index: usize) -> Vec<Cell> {
        (0..self.n).map(|shard| Cell { shard, index }).collect()
    }

    /// Decodes each plane that has a wanted cell. Planes are independent, so nothing solves more.
    fn decode(&self, builder: &mut Builder) {
        let wanted = builder.task().wanted().iter();
        let indexes: BTreeSet<usize> = wanted.map(|cell| cell.index).collect();
        for plane in indexes.into_iter().map(|index| self.plane(index)) {
            block::decode(builder, &self.checks(&plane), &plane);
        }
    }

    /// The cheapest pair for the task with its helpers, if it may beat decoding.
    fn best_pair(&self, task: &Task) -> Option<(Pair, Vec<usize>)> {
        let mut helpers = task.helpers();
        helpers.retain(|&shard| task.is_intact(shard));
        let (lost, cells) = (task.wanted_shards().len(), self.copies * self.planes);
        let cost = |d: usize, share: usize| -> u64 {
            let chosen = helpers.iter().take(d);
            chosen.map(|&shard| task.charge(shard, cells, share)).sum()
        };
        let pair_cost = |pair: &Pair| cost(pair.d, lost.div_ceil(pair.h) * pair.share(cells));
        let usable = self.pairs.iter().filter(|pair| pair.d <= helpers.len());
        let pair = *usable.min_by_key(|pair| pair_cost(pair))?;
        (pair_cost(&pair) < cost(self.k, cells)).then(|| (pair, helpers[..pair.d].to_vec()))
    }
}

impl Code for Msr {
    fn layout(&self) -> Layout {
        Layout {
            spec: format!("msr:n={},k={},repair={}", self.n, self.k, self.repair),
            shards: self.n,
            cells_per_shard: self.copies * self.planes,
            tolerance: self.n - self.k,
            racks: Vec::new(),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        self.layout().cells_of(0..self.k).collect()
    }

    fn constraints(&self, constraints: &mut Constraints) {
        for a in 0..self.planes {
            let checks = constraints.checks(self.checks(&self.plane(a)));
            for b in 0..self.copies {
                constraints.add_cells(checks, self.plane(b * self.planes + a));
            }
        }
    }

    fn schemes(&self, task: &Task, offers: &mut Offers) {
        if task.wants_whole_shards()
            && let Some((pair, helpers)) = self.best_pair(task)
        {
            offers.offer(|builder| repair::rebuild(self, builder, pair, &helpers));
            // Decoding can still win where shards share a domain, which then sends only sums.
            if helpers.iter().all(|&shard| task.is_alone(shard)) {
                return offers.settle();
            }
        }
        offers.offer(|builder| self.decode(builder));
        offers.settle();
    }

    fn encode(&self, builder: &mut Builder) {
        self.decode(builder);
    }
}
