//! Repair rack by rack. A rack that has r disks left rebuilds the others from them. One that has
//! fewer first gets the difference from other racks, by traces or by plain interpolation.

use std::collections::BTreeMap;

use super::symbol::{Symbol, interpolation};
use super::{TamoBarg, trace};
use crate::code::engine::{Builder, Cell, Offers, Task, Value};
use crate::gf;

/// A symbol's two cells.
type Halves = [Value; 2];
type Terms = Vec<(u8, Value)>;

struct Repair<'a> {
    code: &'a TamoBarg,
    /// For each rack, up to r of its intact shards.
    left: Vec<Vec<usize>>,
    /// The racks that have r, those first that need not send.
    complete: Vec<usize>,
    /// Each rack with a wanted cell, and the lost shards that it must get from outside.
    damaged: Vec<(usize, Vec<usize>)>,
}

pub(super) fn offer(code: &TamoBarg, task: &Task, offers: &mut Offers) {
    let repair = Repair::new(code, task);
    let fetched: usize = repair.damaged.iter().map(|(_, shards)| shards.len()).sum();
    if fetched > 0 && repair.complete.len() < code.data_racks {
        return;
    }
    // From r values on, a helper rack may as well send its disks, which serve every rack.
    let in_place = fetched < code.r;
    offers.offer(|builder| {
        repair.rebuild(builder, |builder, rack, x| {
            repair.interpolate(builder, rack, x, in_place)
        });
    });

    // Traces read one more rack, and from 2r values on they also send more than a decode.
    if (1..2 * code.r).contains(&fetched) && task.weigh(1, 0) < task.weigh(0, 1) {
        let ys: Vec<Symbol> = (0..code.racks).map(|rack| code.y(rack)).collect();
        let needy = repair
            .damaged
            .iter()
            .filter(|(_, shards)| !shards.is_empty());
        let plan = |&(rack, _): &(usize, _)| {
            Some((
                rack,
                trace::terms(&ys, rack, &repair.complete, code.data_racks + 1)?,
            ))
        };
        if let Some(terms) = needy.map(plan).collect::<Option<BTreeMap<_, _>>>() {
            offers.offer(|builder| {
                repair.rebuild(builder, |builder, rack, x| {
                    repair.trace(builder, &terms[&rack], x)
                });
            });
        }
    }
}

impl<'a> Repair<'a> {
    fn new(code: &'a TamoBarg, task: &Task) -> Self {
        let intact = |rack| {
            let shards = code.shards_of(rack).filter(|&shard| task.is_intact(shard));
            let mut shards: Vec<usize> = shards.collect();
            shards.sort_by_key(|&shard| task.price(shard));
            shards.truncate(code.r);
            shards
        };
        let left: Vec<Vec<usize>> = (0..code.racks).map(intact).collect();
        let mut complete: Vec<usize> = (0..code.racks)
            .filter(|&j| left[j].len() == code.r)
            .collect();
        complete.sort_by_key(|&rack| task.price(left[rack][0]));

        let wanted = task.wanted_shards();
        let damage = |shards: &[usize]| {
            let rack = shards[0] / code.disks;
            // With fewer wanted than are missing, fetching those is all there is to do.
            let missing = code.r - left[rack].len();
            (rack, shards[..missing.min(shards.len())].to_vec())
        };
        let by_rack = wanted.chunk_by(|a, b| a / code.disks == b / code.disks);
        Self {
            code,
            damaged: by_rack.map(damage).collect(),
            left,
            complete,
        }
    }

    /// Sets the wanted cells. `fetch` gives the value of a rack's polynomial at a point.
    fn rebuild(
        &self,
        builder: &mut Builder,
        fetch: impl Fn(&mut Builder, usize, Symbol) -> Halves,
    ) {
        let wanted = builder.task().wanted_shards();
        for (rack, fetched) in &self.damaged {
            let mut known = self.read(builder, *rack);
            for shard in self
                .code
                .shards_of(*rack)
                .filter(|shard| wanted.contains(shard))
            {
                let x = self.code.point(shard);
                let halves = if fetched.contains(&shard) {
                    let halves = fetch(builder, *rack, x);
                    known.push((x, halves));
                    halves
                } else {
                    evaluate(&known, x, Symbol::ONE).map(|terms| builder.sum(terms))
                };
                (0..2).for_each(|index| builder.set(Cell { shard, index }, halves[index]));
            }
        }
    }

    /// What is left of a rack, as points with their values.
    fn read(&self, builder: &mut Builder, rack: usize) -> Vec<(Symbol, Halves)> {
        let symbol = |&shard: &usize| {
            let halves = [0, 1].map(|index| builder.read(Cell { shard, index }));
            (self.code.point(shard), halves)
        };
        self.left[rack].iter().map(symbol).collect()
    }

    /// f(x) of `rack` from that of m1 others, which compute it `in_place` or send their disks.
    fn interpolate(&self, builder: &mut Builder, rack: usize, x: Symbol, in_place: bool) -> Halves {
        let mut known = Vec::new();
        for &helper in &self.complete[..self.code.data_racks] {
            let value = evaluate(&self.read(builder, helper), x, Symbol::ONE);
            let halves = value.map(|terms| match in_place {
                true => builder.helper_sum(terms),
                false => builder.sum(terms),
            });
            known.push((self.code.y(helper), halves));
        }
        evaluate(&known, self.code.y(rack), Symbol::ONE).map(|terms| builder.sum(terms))
    }

    /// f(x) of the rack that `terms` are for.
    fn trace(&self, builder: &mut Builder, terms: &[trace::Term], x: Symbol) -> Halves {
        let mut halves = [Terms::new(), Terms::new()];
        for term in terms {
            let [_, trace] = evaluate(&self.read(builder, term.helper), x, term.mu);
            let sent = builder.helper_sum(trace);
            for (half, c) in halves.iter_mut().zip(term.nu.0.to_le_bytes()) {
                half.push((c, sent));
            }
        }
        halves.map(|terms| builder.sum(terms))
    }
}

/// Each half of `factor` times the value at `x` of the polynomial through `known`.
fn evaluate(known: &[(Symbol, Halves)], x: Symbol, factor: Symbol) -> [Terms; 2] {
    let points: Vec<Symbol> = known.iter().map(|entry| entry.0).collect();
    let weights = interpolation(&points, x);
    [0, 1].map(|half| {
        let terms = weights
            .iter()
            .zip(known)
            .flat_map(|(&weight, &(_, halves))| {
                (factor * weight).matrix()[half].into_iter().zip(halves)
            });
        gf::collect_terms(terms)
    })
}
