//! The repair of the paper's tower. What a rack can give itself is rebuilt cell by cell. The rest
//! comes from other racks: by traces, by decoding the coefficients, or from scattered disks.

use std::collections::BTreeSet;

use super::field::{Factor, Polynomial, Site, Symbol};
use super::{Tower, trace};
use crate::code::engine::{Builder, Cell, Offers, Task, block};
use crate::code::family::tamo_barg::survey::Survey;
use crate::gf;

#[derive(Clone, Copy)]
pub(super) enum Way {
    Decode,
    Traces,
}

pub(super) fn offer(code: &Tower, task: &Task, offers: &mut Offers) {
    offers.offer(|builder| rebuild(code, builder, Way::Decode));
    let survey = Survey::new(&code.racks, task);
    let lacking: usize = survey
        .damaged
        .iter()
        .map(|it| 2 - survey.left[it.0].len())
        .sum();
    // From three values on, traces send more than a decode.
    if (1..=2).contains(&lacking)
        && survey.complete.len() > code.racks.data_racks
        && task.is_sending_dear()
    {
        offers.offer(|builder| rebuild(code, builder, Way::Traces));
    }
    offers.settle();
}

pub(super) fn rebuild(code: &Tower, builder: &mut Builder, way: Way) {
    let task = builder.task();
    let mut survey = Survey::new(&code.racks, task);
    survey
        .damaged
        .retain(|(rack, _)| !mends_itself(code, builder, *rack));
    let repair = Repair { code, survey };
    match repair.survey.complete.len() {
        _ if repair.survey.damaged.is_empty() => {}
        racks if racks < code.racks.data_racks => repair.interpolate_disks(builder),
        _ => repair.fetch_coefficients(builder, way),
    }
}

/// Sets the wanted cells of a rack that its own disks determine. Returns whether that is all.
fn mends_itself(code: &Tower, builder: &mut Builder, rack: usize) -> bool {
    let (shards, checks) = (&code.racks.shards[rack], code.in_rack(rack));
    let wanted = builder
        .task()
        .wanted()
        .iter()
        .filter(|it| shards.contains(&it.shard));
    for index in wanted
        .clone()
        .map(|cell| cell.index)
        .collect::<BTreeSet<usize>>()
    {
        let cells: Vec<Cell> = shards.clone().map(|shard| Cell { shard, index }).collect();
        block::decode(builder, &checks, &cells);
    }
    wanted.into_iter().all(|&cell| builder.get(cell).is_some())
}

struct Repair<'a> {
    code: &'a Tower,
    survey: Survey,
}

fn set(builder: &mut Builder, shard: usize, symbol: Symbol) {
    for (index, value) in symbol.into_iter().enumerate() {
        builder.set(Cell { shard, index }, value);
    }
}

impl Repair<'_> {
    /// What is left of a rack, as positions with their symbols.
    fn read(&self, builder: &mut Builder, rack: usize) -> Vec<(usize, Symbol)> {
        let read = |&shard: &usize| {
            let cells = (0..self.code.cells()).map(|index| builder.read(Cell { shard, index }));
            (self.code.racks.position(shard), cells.collect())
        };
        self.survey.left[rack].iter().map(read).collect()
    }

    /// A complete rack's coefficient of x to this power.
    fn coefficient(&self, builder: &mut Builder, rack: usize, power: usize) -> Symbol {
        let known = self.read(builder, rack);
        let [a, b] = [0, 1].map(|at| self.code.root(known[at].0));
        let weight = |other: u8| match power {
            0 => Factor::scalar(gf::div(other, a ^ b)),
            _ => Factor::beta(rack).times(&Factor::scalar(a ^ b)).inverse(),
        };
        Site::Helper.sum(
            builder,
            &[(&weight(b), &known[0].1), (&weight(a), &known[1].1)],
        )
    }

    /// Each damaged rack gets both coefficients, or only the higher if it has a disk left.
    fn fetch_coefficients(&self, builder: &mut Builder, way: Way) {
        let (code, survey) = (self.code, &self.survey);
        let count = code.racks.data_racks + usize::from(matches!(way, Way::Traces));
        // By power, each helper with its coefficient.
        let given = [0, 1].map(|power| {
            let of_rack = |&rack: &usize| (rack, self.coefficient(builder, rack, power));
            survey.complete[..count]
                .iter()
                .map(of_rack)
                .collect::<Vec<(usize, Symbol)>>()
        });
        let mut across: [Option<Polynomial>; 2] = [None, None];
        for (rack, wanted) in &survey.damaged {
            let lowest = survey.left[*rack].len();
            let mut decode = |power: usize| {
                let known = given[power]
                    .iter()
                    .map(|(rack, it)| (code.y(*rack), it.clone()));
                across[power]
                    .get_or_insert_with(|| Polynomial::through(builder, known.collect()))
                    .at(builder, &code.y(*rack))
            };
            let fetched: Vec<Symbol> = match way {
                Way::Decode => (lowest..2).map(&mut decode).collect(),
                Way::Traces => trace::coefficients(code, builder, *rack, &given[lowest..]),
            };
            // The rack's line, through its one disk or else through x = 0.
            let (root, value) = match self.read(builder, *rack).pop() {
                Some((position, value)) => (code.root(position), value),
                None => (0, fetched[0].clone()),
            };
            let slope =
                Site::Combiner.sum(builder, &[(&Factor::beta(*rack), &fetched[1 - lowest])]);
            for &shard in wanted {
                let run = Factor::scalar(root ^ code.root(code.racks.position(shard)));
                let symbol =
                    Site::Combiner.sum(builder, &[(&Factor::scalar(1), &value), (&run, &slope)]);
                set(builder, shard, symbol);
            }
        }
    }

    /// The whole code is one polynomial in x, and a complete rack gives it on all its fibre.
    fn interpolate_disks(&self, builder: &mut Builder) {
        let (code, racks) = (self.code, &self.code.racks);
        let mut known: Vec<(Factor, Symbol)> = Vec::new();
        for rack in 0..racks.count() {
            match &self.read(builder, rack)[..] {
                [(a, first), (b, second)] => known.extend((0..racks.fibre).map(|position| {
                    let [a, b, x] = [*a, *b, position].map(|it| code.root(it));
                    let weight = |other: u8| Factor::scalar(gf::div(x ^ other, a ^ b));
                    let value =
                        Site::Combiner.sum(builder, &[(&weight(b), first), (&weight(a), second)]);
                    (code.point(rack, position), value)
                })),
                few => known.extend(
                    few.iter()
                        .map(|(at, it)| (code.point(rack, *at), it.clone())),
                ),
            }
        }
        let needed = (racks.data_racks - 1) * racks.fibre + racks.r;
        if known.len() < needed {
            return;
        }
        known.truncate(needed);
        let whole = Polynomial::through(builder, known);
        for (rack, wanted) in &self.survey.damaged {
            for &shard in wanted {
                let symbol = whole.at(builder, &code.point(*rack, racks.position(shard)));
                set(builder, shard, symbol);
            }
        }
    }
}
