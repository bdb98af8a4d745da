//! Runs one scheme by itself, for the schemes that the planner would pass over for a cheaper plan.

use rustc_hash::FxHashMap;

use crate::code::builder::Builder;
use crate::code::task::Task;
use crate::code::{Cell, Codec, Plan, Request, Stage};

/// Has `scheme` rebuild the `lost` shards of a random stripe, and checks every byte.
/// Returns how many cells each helper sent.
pub(super) fn rebuild(
    codec: &Codec,
    lost: &[usize],
    scheme: impl FnOnce(&mut Builder),
) -> Vec<usize> {
    let mut rng = fastrand::Rng::with_seed(1);
    let data = codec.data_cells().iter();
    let mut stripe: FxHashMap<Cell, u8> = data.map(|&cell| (cell, rng.u8(..))).collect();
    stripe.extend(run(codec.encoder(), &stripe));

    let wanted = stripe.keys().filter(|cell| lost.contains(&cell.shard));
    let question = Request::new(wanted.copied()).normalize(codec.layout(), 1);
    let task = Task::new(codec, &question);
    let mut builder = Builder::new(&task);
    scheme(&mut builder);
    let plan = builder.finish().expect("the scheme serves");
    for (cell, byte) in run(&plan, &stripe) {
        assert_eq!(byte, stripe[&cell], "{codec:?}: {lost:?}");
    }
    plan.stages().iter().map(Stage::pieces).collect()
}

/// Runs a plan on a stripe of one byte for each cell.
fn run(plan: &Plan, stripe: &FxHashMap<Cell, u8>) -> Vec<(Cell, u8)> {
    let read = |cell| std::slice::from_ref(&stripe[cell]);
    let inputs: Vec<&[u8]> = plan.reads().iter().map(read).collect();
    let mut bytes = vec![0; plan.wanted().len()];
    plan.run(&inputs, &mut bytes.chunks_mut(1).collect::<Vec<_>>());
    plan.wanted().iter().copied().zip(bytes).collect()
}
