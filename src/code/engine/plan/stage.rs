//! The part of a plan that runs in one domain, next to its disks.
//!
//! A stage is plain data that refers to neither its plan nor its code, so it can run anywhere.

use super::graph::{Graph, Value};
use super::program::{Program, common_len};
use super::schedule::schedule;
use crate::code::engine::Cell;

/// What one domain reads, and the pieces that it hands to [`Plan::combine`](super::Plan::combine).
/// Each piece is as long as the inputs.
#[derive(Debug)]
pub struct Stage {
    reads: Vec<Cell>,
    crosses_domains: bool,
    /// The first pieces: positions in `reads` of the cells handed over as they are.
    pub(super) plain: Vec<usize>,
    /// Computes the remaining pieces.
    pub(super) program: Program,
}

impl Stage {
    /// Compiles one domain's `values`. Also returns the ones handed over, in the order of pieces.
    pub(super) fn compile(
        graph: &Graph,
        values: &[Value],
        is_handed: &[bool],
        crosses_domains: bool,
    ) -> (Stage, Vec<Value>) {
        let (mut reads, sums): (Vec<Value>, Vec<Value>) = values
            .iter()
            .partition(|&&value| graph.cell(value).is_some());
        reads.sort_unstable_by_key(|&value| graph.cell(value));
        let plain: Vec<usize> = (0..reads.len())
            .filter(|&i| is_handed[reads[i].number()])
            .collect();
        let computed: Vec<Value> = sums
            .iter()
            .copied()
            .filter(|sum| is_handed[sum.number()])
            .collect();
        let program = schedule(graph, &reads, &sums, &computed);
        let handed = plain.iter().map(|&i| reads[i]).chain(computed).collect();
        let reads = reads
            .iter()
            .filter_map(|&value| graph.cell(value))
            .collect();
        (
            Stage {
                reads,
                crosses_domains,
                plain,
                program,
            },
            handed,
        )
    }

    /// The cells to read, sorted. There is at least one, and all lie in one domain.
    pub fn reads(&self) -> &[Cell] {
        &self.reads
    }

    /// How many pieces the stage hands over.
    pub fn pieces(&self) -> usize {
        self.plain.len() + self.program.outputs
    }

    /// Whether the pieces count as sent. They do not if sending costs nothing, as is usual in a
    /// domain that holds a wanted cell.
    pub fn crosses_domains(&self) -> bool {
        self.crosses_domains
    }

    /// Overwrites `pieces`, given `inputs` in the order of [`Self::reads`].
    ///
    /// # Panics
    /// If the number of buffers is wrong, or they differ in length.
    pub fn run(&self, inputs: &[&[u8]], pieces: &mut [&mut [u8]]) {
        common_len(inputs, self.reads.len(), pieces, self.pieces());
        let (plain, computed) = pieces.split_at_mut(self.plain.len());
        for (piece, &read) in plain.iter_mut().zip(&self.plain) {
            piece.copy_from_slice(inputs[read]);
        }
        self.program.run(inputs, computed);
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let reads: Vec<(usize, usize)> = self
            .reads
            .iter()
            .map(|cell| (cell.shard, cell.index))
            .collect();
        postcard::to_stdvec(&(reads, &self.plain, &self.program)).expect("stages always serialize")
    }

    /// `None` unless the bytes are a stage that is safe to run.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Stage> {
        let (reads, plain, program): (Vec<(usize, usize)>, Vec<usize>, Program) =
            postcard::from_bytes(bytes).ok()?;
        let reads: Vec<Cell> = reads
            .into_iter()
            .map(|(shard, index)| Cell { shard, index })
            .collect();
        let is_sound = !reads.is_empty()
            && reads.is_sorted_by(|a, b| a < b)
            && plain.iter().all(|read| *read < reads.len())
            && program.inputs == reads.len()
            && program.is_sound();
        is_sound.then_some(Stage {
            reads,
            crosses_domains: true,
            plain,
            program,
        })
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of_val(&self.reads[..]) + size_of_val(&self.plain[..]) + self.program.heap_bytes()
    }
}
