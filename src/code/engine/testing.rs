//! Lets unit tests do without a spec and without the planner's choice.

use rustc_hash::FxHashMap;

use super::{Builder, Cell, Code, Codec, Constraints, Layout, Offers, Plan, Request, Stage, Task};

/// A code of plain copies, so that the engine's tests need no family.
pub(super) fn mirror(shards: usize) -> Codec {
    Codec::new(Box::new(Mirror { shards }))
}

struct Mirror {
    shards: usize,
}

impl Code for Mirror {
    fn layout(&self) -> Layout {
        Layout {
            spec: format!("mirror:n={}", self.shards),
            shards: self.shards,
            cells_per_shard: 1,
            tolerance: self.shards - 1,
            racks: Vec::new(),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        vec![Cell { shard: 0, index: 0 }]
    }

    fn constraints(&self, constraints: &mut Constraints) {
        for copy in 1..self.shards {
            let terms = [0, copy].map(|shard| (1, constraints.cell(Cell { shard, index: 0 })));
            constraints.add_equation(terms);
        }
    }

    fn schemes(&self, _task: &Task, _offers: &mut Offers) {}
}

/// Has `scheme` rebuild the `lost` shards of a random stripe, and checks every byte.
/// Returns how many cells each helper sent. It reaches schemes that the planner would pass over.
pub(in crate::code) fn rebuild(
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
