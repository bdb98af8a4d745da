//! The repair of centralized MSR codes. All the paper's schemes are this one, with different *lines*.
//!
//! The h lost shards are split into groups P_i. A line of a group is s_i planes that differ in the
//! digits of that group and no others. The sum of their parity checks is a longer Reed-Solomon
//! codeword: each cell of the group is a symbol, and every other shard has one, the sum of its
//! cells. So d such sums give the group's cells on the line, and the sums of the other lost shards.
//! Those know all but the last of the summed cells from their own lines (Lemma 6).

use super::Msr;
use super::pair::Pair;
use crate::code::engine::{Builder, Cell, Value};

/// Sets the wanted shards from the pair's d `helpers`, h at a time. d must exceed k.
pub(super) fn rebuild(code: &Msr, builder: &mut Builder, pair: Pair, helpers: &[usize]) {
    for batch in builder.task().wanted_shards().chunks(pair.h) {
        // Shards that do not help can as well count as lost, to make up the number.
        let idle = (0..code.n).filter(|shard| !helpers.contains(shard) && !batch.contains(shard));
        let lost: Vec<usize> = batch.iter().copied().chain(idle).take(pair.h).collect();
        let groups: Vec<&[usize]> = lost.chunks(pair.group_size()).collect();

        let mut sums = Vec::new();
        for (number, group) in groups.iter().enumerate() {
            for line in lines(code, pair, &groups, number) {
                let others = solve_line(code, builder, &line, group, helpers).into_iter();
                let of_lost = others.filter(|(shard, _)| batch.contains(shard));
                sums.extend(of_lost.map(|(shard, sum)| (shard, line.clone(), sum)));
            }
        }
        for (shard, mut line, sum) in sums {
            let index = line.pop().expect("a line has planes");
            let own = |index| {
                builder
                    .get(Cell { shard, index })
                    .expect("on its own lines")
            };
            let terms: Vec<_> = line.into_iter().map(|index| (1, own(index))).collect();
            let value = builder.sum(terms.into_iter().chain([(1, sum)]));
            builder.set(Cell { shard, index }, value);
        }
    }
}

/// The lines of group `number`, each as its cell numbers.
fn lines(code: &Msr, pair: Pair, groups: &[&[usize]], number: usize) -> Vec<Vec<usize>> {
    let digit = |shard, index| code.digit(Cell { shard, index });
    // The paper's a ⊕ v on the group's digits, always modulo the code's base.
    let shifted = |index: usize, v: usize| {
        groups[number].iter().fold(index, |index, &shard| {
            let (old, place) = (digit(shard, index), code.place_value(shard));
            index - old * place + (old + v) % code.base * place
        })
    };
    let (span, round) = (pair.span(), pair.copies(code.base));
    let is_start = |&index: &usize| {
        if round > 1 {
            return (index / code.planes).is_multiple_of(round);
        }
        // One digit of each group must spell a Hamming codeword. For a single group that is 0.
        let set = (1..)
            .zip(groups)
            .filter(|(_, group)| digit(group[0], index) != 0);
        set.fold(0, |syndrome, (position, _)| syndrome ^ position) == 0
    };
    // The paper's Ω_i: groups share all copies but the last.
    let copy = |v: usize| match round {
        1 => 0,
        _ if v + 1 < span => v,
        _ => v + number,
    };
    let line = |start| {
        (0..span)
            .map(|v| shifted(start, v) + copy(v) * code.planes)
            .collect()
    };
    (0..code.copies * code.planes)
        .filter(is_start)
        .map(line)
        .collect()
}

/// Sets the group's cells on a line, and returns every other shard with its sum.
fn solve_line(
    code: &Msr,
    builder: &mut Builder,
    line: &[usize],
    group: &[usize],
    helpers: &[usize],
) -> Vec<(usize, Value)> {
    let on_line = |shard| line.iter().map(move |&index| Cell { shard, index });
    let mut symbols: Vec<Cell> = group.iter().copied().flat_map(on_line).collect();
    let own = symbols.len();
    // A sum has the point that all its cells share.
    let others = code.plane(line[0]).into_iter();
    symbols.extend(others.filter(|cell| !group.contains(&cell.shard)));

    let mut sent = |cell: &Cell| {
        helpers.contains(&cell.shard).then(|| {
            let reads: Vec<_> = on_line(cell.shard)
                .map(|cell| (1, builder.read(cell)))
                .collect();
            builder.helper_sum(reads)
        })
    };
    let mut values: Vec<Option<Value>> = symbols.iter().map(&mut sent).collect();
    builder.solve_block(&code.checks(&symbols), &mut values);
    let values = values
        .into_iter()
        .map(|value| value.expect("d symbols give the others"));
    let mut solved = symbols.into_iter().zip(values);
    solved
        .by_ref()
        .take(own)
        .for_each(|(cell, value)| builder.set(cell, value));
    solved.map(|(cell, sum)| (cell.shard, sum)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::engine::{Codec, testing};
    use crate::code::family::{Params, msr::FAMILY};

    /// From h = k on, decoding sends no more than the bound, so this asks directly.
    #[test]
    fn wide_groups_and_long_hamming_codes_meet_the_cut_set_bound() {
        let mut rng = fastrand::Rng::with_seed(2);
        for (params, cells, share) in [
            ("n=8,k=2,repair=4/4", 768, 512),
            ("n=10,k=2,repair=6/4", 1024, 768),
            ("n=10,k=2,repair=7/3", 1024, 896),
            ("n=7,k=2,repair=3/4", 10_935, 6561),
            ("n=6,k=1,repair=3/2+1/3", 2916, 2187),
        ] {
            let params = Params::parse(&FAMILY, params).0;
            let build = || Msr::new(&params).ok().unwrap();
            let (code, codec) = (build(), Codec::new(Box::new(build())));
            assert_eq!(codec.cells_per_shard(), cells);
            let pair = *code.pairs.last().unwrap();
            let mut shards: Vec<usize> = (0..code.n).collect();
            for _ in 0..2 {
                rng.shuffle(&mut shards);
                let (lost, others) = shards.split_at(pair.h);
                let scheme =
                    |builder: &mut Builder| rebuild(&code, builder, pair, &others[..pair.d]);
                assert_eq!(testing::rebuild(&codec, lost, scheme), vec![share; pair.d]);
            }
        }
    }
}
