//! Repair rack by rack. A rack that has r disks left rebuilds the others from them. One that has
//! fewer first gets the difference from other racks, by traces or by plain interpolation.

use std::collections::BTreeMap;

use super::symbol::{Symbol, interpolation};
use super::{Light, trace};
use crate::code::engine::{Builder, Cell, Offers, Task, Value};
use crate::code::family::tamo_barg::survey::Survey;
use crate::gf;

/// A symbol's two cells.
type Halves = [Value; 2];
type Terms = Vec<(u8, Value)>;

struct Repair<'a> {
    code: &'a Light,
    survey: Survey,
}

pub(super) fn offer(code: &Light, task: &Task, offers: &mut Offers) {
    let (racks, survey) = (&code.racks, Survey::new(&code.racks, task));
    let repair = Repair { code, survey };
    let Survey {
        damaged, complete, ..
    } = &repair.survey;
    let fetched: usize = damaged.iter().map(|it| repair.to_fetch(it)).sum();
    if fetched > 0 && complete.len() < racks.data_racks {
        return;
    }
    // From r values on, a helper rack may as well send its disks, which serve every rack.
    let in_place = fetched < racks.r;
    offers.offer(|builder| {
        repair.rebuild(builder, |builder, rack, x| {
            repair.interpolate(builder, rack, x, in_place)
        });
    });

    // Traces read one more rack, and from 2r values on they also send more than a decode.
    if (1..2 * racks.r).contains(&fetched) && task.is_sending_dear() {
        let ys: Vec<Symbol> = (0..racks.count()).map(|rack| code.y(rack)).collect();
        let needy = damaged.iter().filter(|it| repair.to_fetch(it) > 0);
        let plan = |&(rack, _): &(usize, _)| {
            Some((
                rack,
                trace::terms(&ys, rack, complete, racks.data_racks + 1)?,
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

impl Repair<'_> {
    /// How many of a rack's wanted shards must come from outside.
    fn to_fetch(&self, (rack, wanted): &(usize, Vec<usize>)) -> usize {
        (self.code.racks.r - self.survey.left[*rack].len()).min(wanted.len())
    }

    /// Sets the wanted cells. `fetch` gives the value of a rack's polynomial at a point.
    fn rebuild(
        &self,
        builder: &mut Builder,
        fetch: impl Fn(&mut Builder, usize, Symbol) -> Halves,
    ) {
        for damage @ (rack, wanted) in &self.survey.damaged {
            let mut known = self.read(builder, *rack);
            let own: Vec<Value> = known.iter().flat_map(|it| it.1).collect();
            for (number, &shard) in wanted.iter().enumerate() {
                let x = self.code.point(shard);
                let halves = if number < self.to_fetch(damage) {
                    let halves = fetch(builder, *rack, x);
                    known.push((x, halves));
                    halves
                } else {
                    evaluate(&known, x, Symbol::ONE).map(|terms| {
                        let (near, mut far): (Terms, Terms) =
                            terms.iter().partition(|term| own.contains(&term.1));
                        far.push((1, self.survey.own_share(builder, damage, near)));
                        builder.sum(far)
                    })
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
        self.survey.left[rack].iter().map(symbol).collect()
    }

    /// f(x) of `rack` from that of m1 others, which compute it `in_place` or send their disks.
    fn interpolate(&self, builder: &mut Builder, rack: usize, x: Symbol, in_place: bool) -> Halves {
        let mut known = Vec::new();
        for &helper in &self.survey.complete[..self.code.racks.data_racks] {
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
