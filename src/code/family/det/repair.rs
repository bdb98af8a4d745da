//! The repair of determinant codes: single (Theorem 1), joint (Theorem 2) and centralized (Theorem 3).
//!
//! To rebuild φ·D, each helper sends its row times Ξ^φ (equation 7): for an (m − 1)-subset J, the
//! sum of φ[y]·cell[J ∪ y]. Any k of those give column J of the repair space R = D·Ξ^φ, and cell I is
//! the sum of R[x, I∖x] (equation 9).
//!
//! The paper bounds the rank of the Ξ of several lost shards; we need a basis of their columns.
//! Each lost shard is a *step*, whose φ is its row of Ψ reduced by the earlier ones, so that it is
//! 1 at its own *pivot* and 0 at earlier pivots. A step's helpers send only the columns J that hold
//! none of the pivots so far, C(k − step, m − 1) of them, which sum to the paper's β_e. The other
//! columns follow from Ξ^φ·Ξ^φ' = Ξ^φ'·Ξ^φ and Ξ^φ·Ξ^φ = 0.

use rustc_hash::FxHashMap;

use super::{Determinant, without};
use crate::code::engine::{Builder, Cell, Value};
use crate::gf::{self, Matrix};

#[derive(Clone, Copy)]
pub(super) enum Mode {
    /// Every helper serves every step.
    Joint,
    /// Each rebuilt shard relieves the first helper still in line.
    Centralized,
}

struct Step {
    phi: Vec<u8>,
    pivot: usize,
    helpers: Vec<usize>,
    /// The inverse of the helpers' rows of Ψ.
    inverse: Matrix,
}

/// A value that is computed once, when first needed. Sets are given by their index.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Known {
    Sent {
        step: usize,
        helper: usize,
        set: usize,
    },
    Space {
        step: usize,
        row: usize,
        set: usize,
    },
    Reduced {
        step: usize,
        set: usize,
    },
}

struct Repair<'a, 'b> {
    code: &'a Determinant,
    builder: &'a mut Builder<'b>,
    steps: &'a [Step],
    /// For each lost shard, its row of Ψ as a combination of the steps' φ.
    recipes: &'a FxHashMap<usize, Vec<(u8, usize)>>,
    known: FxHashMap<Known, Value>,
}

/// Sets the wanted cells from k `helpers`, none of which holds one.
pub(super) fn rebuild(code: &Determinant, builder: &mut Builder, helpers: &[usize], mode: Mode) {
    let task = builder.task();
    let psi = code.psi();
    let mut helpers = helpers.to_vec();
    let mut steps: Vec<Step> = Vec::new();
    let mut recipes = FxHashMap::default();
    for shard in task.wanted_shards() {
        let mut phi = psi.row(shard).to_vec();
        let mut recipe = Vec::new();
        for (number, step) in steps.iter().enumerate() {
            let factor = phi[step.pivot];
            (0..code.k).for_each(|y| phi[y] ^= gf::mul(factor, step.phi[y]));
            recipe.push((factor, number));
        }
        // After k steps nothing is left of a row: it is a combination of those rebuilt.
        if let Some(pivot) = phi.iter().position(|&entry| entry != 0) {
            let number = steps.len();
            recipe.push((phi[pivot], number));
            let rows = Matrix::from_fn(code.k, code.k, |i, x| psi[(helpers[i], x)]);
            steps.push(Step {
                phi: phi.iter().map(|&c| gf::div(c, phi[pivot])).collect(),
                pivot,
                helpers: helpers.clone(),
                inverse: rows.inverse().expect("any k rows of Ψ are independent"),
            });
            if let Mode::Centralized = mode {
                helpers[number] = shard;
            }
        }
        recipes.insert(shard, gf::collect_terms(recipe));
    }

    let mut repair = Repair {
        code,
        builder,
        steps: &steps,
        recipes: &recipes,
        known: FxHashMap::default(),
    };
    for &cell in task.wanted() {
        repair.cell(cell);
    }
}

impl Repair<'_, '_> {
    fn once(&mut self, key: Known, compute: impl FnOnce(&mut Self) -> Value) -> Value {
        if let Some(&value) = self.known.get(&key) {
            return value;
        }
        let value = compute(self);
        self.known.insert(key, value);
        value
    }

    /// A cell as read from a helper or rebuilt for a lost shard.
    fn cell(&mut self, cell: Cell) -> Value {
        let Some(recipe) = self.recipes.get(&cell.shard) else {
            return self.builder.read(cell);
        };
        self.builder.get(cell).unwrap_or_else(|| {
            let term = |&(c, step): &(u8, usize)| (c, self.reduced(step, cell.index));
            let terms: Vec<_> = recipe.iter().map(term).collect();
            let value = self.builder.sum(terms);
            self.builder.set(cell, value);
            value
        })
    }

    /// Cell number `index` of a step's φ·D.
    fn reduced(&mut self, step: usize, index: usize) -> Value {
        self.once(Known::Reduced { step, set: index }, |this| {
            let set = this.code.set_at(index);
            let term = |&x: &usize| (1, this.space(step, x, &without(&set, x)));
            let terms: Vec<_> = set.iter().map(term).collect();
            this.builder.sum(terms)
        })
    }

    /// R[row, `set`] of a step.
    fn space(&mut self, step: usize, row: usize, set: &[usize]) -> Value {
        let (steps, index) = (self.steps, self.code.index_of(set));
        let key = Known::Space {
            step,
            row,
            set: index,
        };
        self.once(key, |this| {
            let mut terms = Vec::new();
            let Some(first) = (0..=step).find(|&i| set.contains(&steps[i].pivot)) else {
                let weights = steps[step]
                    .inverse
                    .row(row)
                    .iter()
                    .zip(&steps[step].helpers);
                for (&c, &helper) in weights.filter(|weight| *weight.0 != 0) {
                    terms.push((c, this.sent(step, helper, set, index)));
                }
                return this.builder.sum(terms);
            };
            // Trade the first pivot for other members. None is an earlier pivot, so this ends.
            let rest = without(set, steps[first].pivot);
            for (c, other) in extensions(&steps[first].phi, &rest) {
                if other != set {
                    terms.push((c, this.space(step, row, &other)));
                }
            }
            if first < step {
                for (c, other) in extensions(&steps[step].phi, &rest) {
                    terms.push((c, this.space(first, row, &other)));
                }
            }
            this.builder.sum(terms)
        })
    }

    /// What a helper gives for column `set`, which has `index`. The other helpers play no part in it.
    fn sent(&mut self, step: usize, helper: usize, set: &[usize], index: usize) -> Value {
        let steps = self.steps;
        let key = Known::Sent {
            step,
            helper,
            set: index,
        };
        self.once(key, |this| {
            let mut terms = Vec::new();
            for (c, larger) in extensions(&steps[step].phi, set) {
                let index = this.code.index_of(&larger);
                terms.push((
                    c,
                    this.cell(Cell {
                        shard: helper,
                        index,
                    }),
                ));
            }
            this.builder.helper_sum(terms)
        })
    }
}

/// Column `set` of Ξ^φ: each φ[y] that is not zero, with `set` ∪ y.
fn extensions(phi: &[u8], set: &[usize]) -> impl Iterator<Item = (u8, Vec<usize>)> {
    (0..phi.len()).filter(|&y| phi[y] != 0).filter_map(|y| {
        let place = set.binary_search(&y).err()?;
        Some((phi[y], [&set[..place], &[y], &set[place..]].concat()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::engine::{Codec, testing};
    use crate::code::family::{Params, det::FAMILY};

    /// For whole shards the planner always prefers the centralized repair, so this asks directly.
    #[test]
    fn joint_repair_takes_the_same_share_from_every_helper() {
        let rows: [(&str, &[usize]); 5] = [
            ("n=8,k=4,m=2", &[3, 5, 6, 6]),
            ("n=6,k=4,m=3", &[3, 4]),
            ("n=6,k=4,m=1", &[1, 2]),
            ("n=8,k=6,m=3", &[10, 16]),
            ("n=13,k=10,m=3", &[36, 64, 85]),
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for (params, shares) in rows {
            let params = Params::parse(&FAMILY, params).0;
            let build = || Determinant::new(&params).ok().unwrap();
            let (code, codec) = (build(), Codec::new(Box::new(build())));
            for (count, &share) in (1..).zip(shares) {
                let mut shards: Vec<usize> = (0..code.n).collect();
                rng.shuffle(&mut shards);
                let (lost, others) = shards.split_at(count);
                let scheme =
                    |builder: &mut Builder| rebuild(&code, builder, &others[..code.k], Mode::Joint);
                assert_eq!(testing::rebuild(&codec, lost, scheme), vec![share; code.k]);
            }
        }
    }
}
