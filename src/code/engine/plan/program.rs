//! The one executor: runs a straight-line program on the kernels, in slices that fit the cache.

use std::mem::take;

use serde::{Deserialize, Serialize};

use crate::gf::{Kernel, MAX_OUTPUTS};

/// What one slice of all buffers together should take, to stay in a core's second-level cache.
const WORKING_SET_BYTES: usize = 256 << 10;
/// Shorter runs would defeat the prefetcher, which costs more than leaving that cache does.
const MIN_SLICE_BYTES: usize = 16 << 10;
/// The most that temporaries may take, even if that makes slices shorter still.
const MAX_SCRATCH_BYTES: usize = 8 << 20;
/// Of each kind, in a program from elsewhere.
const MAX_BUFFERS: usize = 1 << 20;
const LINE_BYTES: usize = 64;

/// One kernel call. Buffers are numbered through inputs, then outputs, then scratch.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Step {
    pub sources: Box<[u32]>,
    pub targets: Box<[u32]>,
    /// For each source, one for each target.
    pub coefficients: Box<[u8]>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Program {
    pub inputs: usize,
    pub outputs: usize,
    pub scratch: usize,
    pub steps: Vec<Step>,
}

impl Program {
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let len = common_len(inputs, self.inputs, outputs, self.outputs);
        if len == 0 || self.steps.is_empty() {
            return;
        }
        let slice = self.slice_bytes().min(len);
        // The spare line keeps equal offsets of different slots out of one cache set.
        let stride = slice.next_multiple_of(LINE_BYTES) + LINE_BYTES;
        let mut scratch = vec![0_u8; self.scratch * stride + LINE_BYTES];
        let aligned = scratch.as_ptr().addr().wrapping_neg() % LINE_BYTES;
        let mut kernel = Kernel::new();

        for start in (0..len).step_by(slice) {
            let end = len.min(start + slice);
            let slots = scratch[aligned..]
                .chunks_exact_mut(stride)
                .map(|slot| &mut slot[..end - start]);
            let outputs = outputs.iter_mut().map(|output| &mut output[start..end]);
            let mut writable: Vec<&mut [u8]> = outputs.chain(slots).collect();
            for step in &self.steps {
                // Targets leave the list for the step, so that the rest of it can be read.
                let places = || {
                    step.targets
                        .iter()
                        .map(|&target| target as usize - self.inputs)
                };
                let mut targets: [&mut [u8]; MAX_OUTPUTS] = Default::default();
                places()
                    .zip(&mut targets)
                    .for_each(|(place, target)| *target = take(&mut writable[place]));
                let sources =
                    step.sources
                        .iter()
                        .map(|&source| match inputs.get(source as usize) {
                            Some(input) => &input[start..end],
                            None => &*writable[source as usize - self.inputs],
                        });
                kernel.apply(
                    &step.coefficients,
                    sources,
                    &mut targets[..step.targets.len()],
                );
                places()
                    .zip(targets)
                    .for_each(|(place, target)| writable[place] = target);
            }
        }
    }

    /// Whether a program from elsewhere can run without a panic or a huge allocation.
    pub fn is_sound(&self) -> bool {
        let counts = [self.inputs, self.outputs, self.scratch];
        let is_sound = |step: &Step| {
            let writable = self.inputs..counts.iter().sum();
            let is_free = |(at, target): (usize, &u32)| {
                writable.contains(&(*target as usize))
                    && !step.targets[..at].contains(target)
                    && !step.sources.contains(target)
            };
            (1..=MAX_OUTPUTS).contains(&step.targets.len())
                && step.coefficients.len() == step.sources.len() * step.targets.len()
                && step
                    .sources
                    .iter()
                    .all(|source| (*source as usize) < writable.end)
                && step.targets.iter().enumerate().all(is_free)
        };
        counts.iter().all(|count| *count <= MAX_BUFFERS) && self.steps.iter().all(is_sound)
    }

    fn slice_bytes(&self) -> usize {
        let cached = WORKING_SET_BYTES / (self.inputs + self.outputs + self.scratch);
        let rounded = (cached - cached % MIN_SLICE_BYTES).max(MIN_SLICE_BYTES);
        rounded.min(longest_slice(self.scratch))
    }

    pub fn heap_bytes(&self) -> usize {
        let lists =
            |step: &Step| 4 * (step.sources.len() + step.targets.len()) + step.coefficients.len();
        size_of_val(&self.steps[..]) + self.steps.iter().map(lists).sum::<usize>()
    }
}

/// How long each of so many temporaries may be.
pub(super) fn longest_slice(temporaries: usize) -> usize {
    match MAX_SCRATCH_BYTES.checked_div(temporaries) {
        Some(bytes) => bytes.max(1).next_multiple_of(LINE_BYTES),
        None => usize::MAX,
    }
}

/// Asserts the number of buffers and that they have one length, which it returns.
pub(super) fn common_len(
    inputs: &[&[u8]],
    input_count: usize,
    outputs: &[&mut [u8]],
    output_count: usize,
) -> usize {
    assert_eq!(inputs.len(), input_count, "wrong number of inputs");
    assert_eq!(outputs.len(), output_count, "wrong number of outputs");
    let mut lengths = inputs
        .iter()
        .map(|input| input.len())
        .chain(outputs.iter().map(|output| output.len()));
    let len = lengths.next().unwrap_or(0);
    assert!(
        lengths.all(|other| other == len),
        "buffers differ in length"
    );
    len
}
