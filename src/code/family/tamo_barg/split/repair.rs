//! The repair of the split tower. A rack that lacks u of its r disks gets its u highest coefficients
//! from other racks, and its own disks give the rest.
//!
//! A *line* of some racks is the s planes in which their digits turn together and no other does. The
//! sum of its checks is one Reed-Solomon codeword, with s symbols for each of those racks and one, a
//! sum, for every other. So a helper sends one sum for s cells, which is the bound of Theorem 3,
//! Corollary 4 and Lemma 3.
//!
//! With too few helpers for all racks at once, they go in rounds. A rebuilt rack helps for nothing,
//! and each round also yields the sums of the racks that wait, which then need fewer lines.

use std::collections::BTreeMap;

use super::Split;
use crate::code::engine::{Builder, Cell, Offers, Task, Value};
use crate::code::family::tamo_barg::survey::Survey;
use crate::gf::{self, Matrix};

/// One coefficient of some racks, by plane.
type Fetched = BTreeMap<usize, Vec<Option<Value>>>;

struct Round<'a> {
    racks: &'a [usize],
    helpers: &'a [usize],
    /// The planes in a line. With one, this is a plain decode.
    span: usize,
}

/// A line's planes, and by rack the sum over them. It has none for the line's own racks.
struct Line {
    planes: Vec<usize>,
    sums: Vec<Option<Value>>,
}

struct Repair<'a> {
    code: &'a Split,
    survey: Survey,
    /// By rack and digit: its coefficients, given the disks that are left and then its highest ones.
    solutions: Vec<Vec<Matrix>>,
}

pub(super) fn offer(code: &Split, task: &Task, offers: &mut Offers) {
    let repair = Repair::new(code, task);
    let is_local = repair.needy(code.racks.r - 1).is_empty();
    if !is_local && repair.survey.complete.len() < code.racks.data_racks {
        return;
    }
    offers.offer(|builder| repair.rebuild(builder, false));
    if !is_local && task.is_sending_dear() {
        offers.offer(|builder| repair.rebuild(builder, true));
    }
    if task.has_only_whole_losses() {
        offers.settle();
    }
}

impl<'a> Repair<'a> {
    fn new(code: &'a Split, task: &Task) -> Self {
        let (survey, r) = (Survey::new(&code.racks, task), code.racks.r);
        let solution = |left: &[usize], digit: usize| {
            let given = Matrix::from_fn(r, r, |row, power| match left.get(row) {
                Some(&shard) => gf::pow(code.point(shard, digit), power),
                None => u8::from(row == power),
            });
            given.inverse().expect("a rack's points differ")
        };
        let of_rack = |left: &Vec<usize>| (0..code.base).map(|it| solution(left, it)).collect();
        Repair {
            code,
            solutions: survey.left.iter().map(of_rack).collect(),
            survey,
        }
    }

    /// The damaged racks that must get the coefficient of this power from others.
    fn needy(&self, power: usize) -> Vec<usize> {
        let racks = self.survey.damaged.iter().map(|it| it.0);
        racks
            .filter(|&it| self.survey.left[it].len() <= power)
            .collect()
    }

    fn rebuild(&self, builder: &mut Builder, uses_lines: bool) {
        let (code, r) = (self.code, self.code.racks.r);
        let fetched: Vec<Fetched> = (0..r)
            .map(|it| self.fetch(builder, it, uses_lines))
            .collect();
        for damage @ (rack, wanted) in &self.survey.damaged {
            for &shard in wanted {
                let weights = |digit: usize| {
                    let powers = Matrix::from_fn(1, r, |_, e| gf::pow(code.point(shard, digit), e));
                    powers.times(&self.solutions[*rack][digit])
                };
                let weights: Vec<Matrix> = (0..code.base).map(weights).collect();
                for index in 0..code.planes {
                    let weights = weights[code.digit(*rack, index)].row(0);
                    let near = self.read(builder, *rack, index, weights);
                    let own = self.survey.own_share(builder, damage, near);
                    let far = (self.survey.left[*rack].len()..r)
                        .map(|e| (weights[e], fetched[e][rack][index].expect("it is fetched")));
                    let value = builder.sum(far.chain([(1, own)]));
                    builder.set(Cell { shard, index }, value);
                }
            }
        }
    }

    /// The cells that a rack has left in a plane, each with its weight.
    fn read(
        &self,
        builder: &mut Builder,
        rack: usize,
        index: usize,
        weights: &[u8],
    ) -> Vec<(u8, Value)> {
        let term = |(&shard, &weight): (&usize, &u8)| (weight, builder.read(Cell { shard, index }));
        self.survey.left[rack]
            .iter()
            .zip(weights)
            .map(term)
            .collect()
    }

    /// As many racks at once as the helpers allow. `None` if a plain decode sends no more.
    fn rounds<'r>(&'r self, needy: &'r [usize]) -> Option<Vec<Round<'r>>> {
        let (span, data_racks) = (self.code.base, self.code.racks.data_racks);
        let (mut rounds, mut done, mut sent, mut share) =
            (Vec::new(), 0, 0, self.code.planes / span);
        while done < needy.len() {
            let spare = self.survey.complete.len() + done - data_racks;
            let size = Some((spare / (span - 1)).min(needy.len() - done)).filter(|it| *it > 0)?;
            let helpers = (data_racks + size * (span - 1)).saturating_sub(done);
            rounds.push(Round {
                racks: &needy[done..done + size],
                helpers: &self.survey.complete[..helpers],
                span,
            });
            (done, sent, share) = (
                done + size,
                sent + helpers * share,
                share / span * (span - 1),
            );
        }
        (sent < data_racks * self.code.planes).then_some(rounds)
    }

    /// The coefficient of this power, for each rack that needs it.
    fn fetch(&self, builder: &mut Builder, power: usize, uses_lines: bool) -> Fetched {
        let (code, needy, mut fetched) = (self.code, self.needy(power), Fetched::new());
        if needy.is_empty() {
            return fetched;
        }
        let plain = Round {
            racks: &needy,
            helpers: &self.survey.complete[..code.racks.data_racks],
            span: 1,
        };
        let rounds = uses_lines.then(|| self.rounds(&needy)).flatten();
        let (rounds, mut earlier) = (rounds.unwrap_or(vec![plain]), Vec::<Line>::new());
        for (number, round) in rounds.iter().enumerate() {
            fetched.extend(round.racks.iter().map(|&it| (it, vec![None; code.planes])));
            let turn = |round: &Round, plane: usize| code.digit(round.racks[0], plane) % round.span;
            // The last plane of an earlier line follows from its sum.
            let is_start = |&plane: &usize| {
                turn(round, plane) == 0
                    && rounds[..number]
                        .iter()
                        .all(|it| turn(it, plane) + 1 < it.span)
            };
            let lines: Vec<Line> = (0..code.planes)
                .filter(is_start)
                .map(|start| self.solve_line(builder, power, round, start, &mut fetched))
                .collect();
            for line in earlier.iter().rev() {
                let (&last, others) = line.planes.split_last().expect("a line has planes");
                for &rack in round.racks {
                    let values = fetched.entry(rack).or_default();
                    let known = others.iter().map(|&it| values[it]).chain([line.sums[rack]]);
                    let sum = builder.sum(known.map(|it| (1, it.expect("it is solved"))));
                    values[last] = Some(sum);
                }
            }
            earlier.extend(lines);
        }
        fetched
    }

    /// Enters the round's own values on one line in `fetched`.
    fn solve_line(
        &self,
        builder: &mut Builder,
        power: usize,
        round: &Round,
        start: usize,
        fetched: &mut Fetched,
    ) -> Line {
        let code = self.code;
        let turned = |steps: usize| {
            round.racks.iter().fold(start, |plane, &rack| {
                let (digit, place) = (code.digit(rack, start), code.place_value(rack));
                plane - digit * place + (digit + steps) % code.base * place
            })
        };
        let planes: Vec<usize> = (0..round.span).map(turned).collect();
        let (mut symbols, mut values) = (Vec::new(), Vec::new());
        for rack in 0..code.racks.count() {
            if round.racks.contains(&rack) {
                symbols.extend(planes.iter().map(|&plane| (rack, plane)));
                values.resize(symbols.len(), None);
                continue;
            }
            symbols.push((rack, start));
            values.push(if round.helpers.contains(&rack) {
                let weights = self.solutions[rack][code.digit(rack, start)].row(power);
                let terms = planes
                    .iter()
                    .flat_map(|&it| self.read(builder, rack, it, weights));
                let terms: Vec<(u8, Value)> = terms.collect();
                Some(builder.helper_sum(terms))
            } else {
                let term = |value: Option<Value>| (1, value.expect("its round is over"));
                let rebuilt = fetched.get(&rack);
                rebuilt.map(|values| builder.sum(planes.iter().map(|&it| term(values[it]))))
            });
        }
        let ys: Vec<u8> = symbols
            .iter()
            .map(|&(rack, plane)| code.y(rack, plane))
            .collect();
        builder.solve_block(&code.across(&ys), &mut values);

        let mut sums = vec![None; code.racks.count()];
        for ((rack, plane), value) in symbols.into_iter().zip(values) {
            match round.racks.contains(&rack) {
                true => fetched.entry(rack).or_default()[plane] = value,
                false => sums[rack] = value,
            }
        }
        Line { planes, sums }
    }
}
