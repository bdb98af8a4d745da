//! Plans: a stage for each domain that is read, and a step that combines what they hand over.

mod graph;
mod program;
mod schedule;
mod stage;

use std::collections::BTreeMap;

pub(in crate::code) use graph::Value;
pub(super) use graph::{Graph, Site};
use rustc_hash::FxHashMap;

use program::{Program, common_len, longest_slice};
pub use stage::Stage;

use super::Cell;
use super::task::Task;

/// How to compute some cells from others.
///
/// [`Plan::run`] does it all in one place. To do the work where the disks are, run each of
/// [`Plan::stages`] there, and [`Plan::combine`] what they hand over.
#[derive(Debug)]
pub struct Plan {
    reads: Vec<Cell>,
    wanted: Vec<Cell>,
    stages: Vec<Stage>,
    /// For each stage, where its reads are in `reads`.
    positions: Vec<Vec<usize>>,
    combiner: Program,
}

impl Plan {
    /// The cells to read, each once. Sorted, except for an encoder.
    pub fn reads(&self) -> &[Cell] {
        &self.reads
    }

    /// The cells computed, sorted.
    pub fn wanted(&self) -> &[Cell] {
        &self.wanted
    }

    /// One stage for each domain that is read.
    pub fn stages(&self) -> &[Stage] {
        &self.stages
    }

    /// How many cells' worth crosses domains.
    pub fn cells_sent(&self) -> usize {
        self.stages
            .iter()
            .filter(|stage| stage.crosses_domains())
            .map(Stage::pieces)
            .sum()
    }

    /// Runs every stage and the combining step, and returns the bytes handed across domains.
    ///
    /// `inputs` are in the order of [`Self::reads`]. `outputs`, in the order of [`Self::wanted`],
    /// are overwritten.
    ///
    /// # Panics
    /// If the number of buffers is wrong, or they differ in length.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> usize {
        let len = common_len(inputs, self.reads.len(), outputs, self.wanted.len());
        // Only computed pieces need room; plain ones are lent to the combining step.
        let computed: usize = self.stages.iter().map(|stage| stage.program.outputs).sum();
        let slice = longest_slice(computed).min(len).max(1);
        let mut room = vec![0; computed * slice];
        let mut sent_bytes = 0;
        for start in (0..len).step_by(slice) {
            let end = len.min(start + slice);
            let mut room = room.chunks_mut(end - start);
            let mut pieces: Vec<&[u8]> = Vec::with_capacity(self.combiner.inputs);
            for (stage, positions) in self.stages.iter().zip(&self.positions) {
                let reads: Vec<&[u8]> = positions.iter().map(|&i| &inputs[i][start..end]).collect();
                let mut sums: Vec<&mut [u8]> = room.by_ref().take(stage.program.outputs).collect();
                stage.program.run(&reads, &mut sums);
                let first = pieces.len();
                pieces.extend(stage.plain.iter().map(|&i| reads[i]));
                pieces.extend(sums.into_iter().map(|sum| &*sum));
                if stage.crosses_domains() {
                    sent_bytes += pieces[first..]
                        .iter()
                        .map(|piece| piece.len())
                        .sum::<usize>();
                }
            }
            let mut outputs: Vec<_> = outputs
                .iter_mut()
                .map(|output| &mut output[start..end])
                .collect();
            self.combine(&pieces, &mut outputs);
        }
        sent_bytes
    }

    /// Overwrites `outputs`, given the pieces of all [`Self::stages`], stage after stage.
    ///
    /// # Panics
    /// If the number of buffers is wrong, or they differ in length.
    pub fn combine(&self, pieces: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.combiner.run(pieces, outputs);
    }

    /// Keeps what `results`, one for each wanted cell, depend on, and splits it by site.
    pub(super) fn compile(mut graph: Graph, results: &[Value], task: &Task) -> Plan {
        let results = graph.own_sums(results);
        graph.inline_short_sums(&results);

        let mut by_domain: BTreeMap<usize, Vec<Value>> = BTreeMap::new();
        let mut combined = Vec::new();
        let mut is_handed = vec![false; graph.len()];
        for value in graph.live(&results) {
            if let Site::Domain(domain) = graph.site(value) {
                by_domain.entry(domain).or_default().push(value);
            } else {
                graph
                    .terms(value)
                    .iter()
                    .for_each(|term| is_handed[term.1.number()] = true);
                combined.push(value);
            }
        }
        let (stages, pieces): (Vec<Stage>, Vec<Vec<Value>>) = by_domain
            .iter()
            .map(|(&domain, values)| {
                Stage::compile(&graph, values, &is_handed, !task.is_home(domain))
            })
            .unzip();

        let mut reads: Vec<Cell> = stages.iter().flat_map(Stage::reads).copied().collect();
        reads.sort_unstable();
        Plan {
            positions: positions(&stages, &reads),
            reads,
            wanted: task.wanted().to_vec(),
            stages,
            combiner: schedule::schedule(&graph, &pieces.concat(), &combined, &results),
        }
    }

    /// The same plan, taking `reads` as its inputs. They must include all that it reads.
    pub(super) fn reading(self, reads: &[Cell]) -> Plan {
        Plan {
            positions: positions(&self.stages, reads),
            reads: reads.to_vec(),
            ..self
        }
    }

    /// Roughly; for bounding the cache.
    pub(super) fn heap_bytes(&self) -> usize {
        let stages: usize = self.stages.iter().map(Stage::heap_bytes).sum();
        let cells = 2 * size_of_val(&self.reads[..]) + size_of_val(&self.wanted[..]);
        stages + size_of_val(&self.stages[..]) + cells + self.combiner.heap_bytes()
    }
}

fn positions(stages: &[Stage], reads: &[Cell]) -> Vec<Vec<usize>> {
    let position: FxHashMap<&Cell, usize> = reads.iter().zip(0..).collect();
    let of_stage = |stage: &Stage| stage.reads().iter().map(|cell| position[cell]).collect();
    stages.iter().map(of_stage).collect()
}

#[cfg(test)]
mod tests {
    use crate::code::engine::builder::Builder;
    use crate::code::engine::task::Task;
    use crate::code::engine::{Cell, Plan, Request, testing};
    use crate::gf::{self, Matrix};

    fn cell(shard: usize) -> Cell {
        Cell { shard, index: 0 }
    }

    /// Compiles `scheme` for wanted shards 0 and 1, with 7 lost and 2, 3 and 4 in one domain.
    fn compile(scheme: impl FnOnce(&mut Builder)) -> Option<Plan> {
        let codec = testing::mirror(8);
        let request = Request::new([cell(0), cell(1)])
            .lost_shards([7])
            .domains(vec![0, 1, 2, 2, 2, 5, 6, 7]);
        let question = request.normalize(codec.layout(), 1);
        let task = Task::new(&codec, &question);
        let mut builder = Builder::new(&task);
        scheme(&mut builder);
        builder.finish()
    }

    /// Runs on one byte for each cell, which is its shard's number.
    fn run(plan: &Plan) -> ([u8; 2], usize) {
        let bytes: Vec<[u8; 1]> = plan.reads().iter().map(|cell| [cell.shard as u8]).collect();
        let inputs: Vec<&[u8]> = bytes.iter().map(|byte| &byte[..]).collect();
        let mut results = [0xff; 2];
        let sent = plan.run(&inputs, &mut results.chunks_mut(1).collect::<Vec<_>>());
        (results, sent)
    }

    #[test]
    fn a_lost_read_spoils_a_scheme_only_if_it_is_needed() {
        let scheme = |source: usize| {
            compile(|builder| {
                let reads = [6, 7].map(|shard| builder.read(cell(shard)));
                builder.set(cell(0), reads[source]);
                builder.set(cell(1), reads[source]);
            })
        };
        assert_eq!(run(&scheme(0).unwrap()), ([6, 6], 1));
        assert!(scheme(1).is_none());
    }

    #[test]
    fn helper_sums_stay_in_their_domain_when_they_can() {
        let plan = compile(|builder| {
            let [a, b, c, d] = [2, 3, 4, 5].map(|shard| builder.read(cell(shard)));
            let inner = builder.helper_sum([(1, a), (1, b), (1, c)]);
            let outer = builder.helper_sum([(2, inner), (1, a)]);
            let across = builder.helper_sum([(1, outer), (1, d)]);
            builder.set(cell(0), outer);
            builder.set(cell(1), across);
        });
        let outer = gf::mul(2, 2 ^ 3 ^ 4) ^ 2;
        assert_eq!(run(&plan.unwrap()), ([outer, outer ^ 5], 2));
    }

    #[test]
    fn a_long_chain_reuses_its_scratch_and_a_zero_is_written() {
        let plan = compile(|builder| {
            let [a, b, mut link] = [2, 3, 4].map(|shard| builder.read(cell(shard)));
            for _ in 0..50_001 {
                link = builder.sum([(1, link), (1, a), (1, b)]);
            }
            let zero = builder.sum([(1, a), (1, a)]);
            builder.set(cell(0), link);
            builder.set(cell(1), zero);
        });
        let plan = plan.unwrap();
        assert_eq!(plan.combiner.scratch, 2);
        assert_eq!(run(&plan).0, [2 ^ 3 ^ 4, 0]);
    }

    #[test]
    fn the_sums_that_solve_a_block_are_fused() {
        let plan = compile(|builder| {
            let rows = [[1, 0, 1, 1], [0, 1, 1, 2]];
            let mut values = [
                None,
                None,
                Some(builder.read(cell(5))),
                Some(builder.read(cell(6))),
            ];
            builder.solve_block(&Matrix::from_fn(2, 4, |r, c| rows[r][c]), &mut values);
            (0..2).for_each(|shard| builder.set(cell(shard), values[shard].unwrap()));
        });
        let plan = plan.unwrap();
        assert_eq!(plan.combiner.steps.len(), 1);
        assert_eq!(run(&plan).0, [5 ^ 6, 5 ^ 12]);
    }
}
