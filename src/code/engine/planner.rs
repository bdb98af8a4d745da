//! Chooses the cheapest plan among a family's schemes and the general solver's.

use std::collections::HashSet;

use super::builder::Builder;
use super::solver::Use;
use super::task::Task;
use super::{Cell, Code, Codec, Plan, Request};

/// The competing plans for one task. Only the cheapest is kept; of equals, the first.
pub(in crate::code) struct Offers<'a> {
    task: &'a Task<'a>,
    best: Option<Plan>,
    settled: bool,
}

impl<'a> Offers<'a> {
    /// Enters the plan that `scheme` writes, unless it cannot serve this task.
    /// Returns whether it could.
    pub fn offer(&mut self, scheme: impl FnOnce(&mut Builder<'a>)) -> bool {
        let mut builder = Builder::new(self.task);
        scheme(&mut builder);
        let Some(plan) = builder.finish() else {
            return false;
        };
        if self
            .best
            .as_ref()
            .is_none_or(|best| self.task.cost(&plan) < self.task.cost(best))
        {
            self.best = Some(plan);
        }
        true
    }

    /// Declares that the general solver would not beat what was offered, so that it is not run.
    /// It still runs if no offer could serve.
    pub fn settle(&mut self) {
        self.settled = self.best.is_some();
    }
}

/// The scheme that every code has: decode from as few shards as its tolerance guarantees.
pub(in crate::code) fn plain_decode(builder: &mut Builder) {
    let task = builder.task();
    let mut chosen = task.helpers();
    chosen.truncate(task.layout().shards_to_decode());
    let enough = chosen.iter().all(|&shard| task.is_intact(shard));
    let mut uses = vec![if enough { Use::Never } else { Use::IfNeeded }; task.layout().shards];
    chosen.iter().for_each(|&shard| uses[shard] = Use::Freely);
    builder.solve_rest(|cell| uses[cell.shard]);
}

/// `None` if the task has no solution.
pub(super) fn repair(task: &Task, code: &dyn Code) -> Option<Plan> {
    let mut offers = Offers {
        task,
        best: None,
        settled: false,
    };
    if !task.wanted().is_empty() {
        code.schemes(task, &mut offers);
    }
    if !offers.settled && offers.offer(|builder| builder.solve_rest(|_| Use::Freely)) {
        // The solver finds a cheap way to each cell alone. For many cells those ways can add up
        // to more than a decode, whose reads serve them all.
        let decode_reads = task.layout().shards_to_decode() * task.layout().cells_per_shard;
        if offers
            .best
            .as_ref()
            .is_some_and(|best| best.reads().len() > decode_reads)
        {
            offers.offer(plain_decode);
        }
    }
    offers.best
}

/// Encoding is the repair of every cell that is not data, within one domain.
pub(super) fn encoder(codec: &Codec, code: &dyn Code) -> Plan {
    let layout = codec.layout();
    let data: HashSet<Cell> = codec.data_cells().iter().copied().collect();
    let parity = layout
        .cells_of(0..layout.shards)
        .filter(|cell| !data.contains(cell));
    let question = Request::new(parity)
        .domains(vec![0; layout.shards])
        .normalize(layout, 1);
    let task = Task::new(codec, &question);
    let mut builder = Builder::new(&task);
    code.encode(&mut builder);
    builder.solve_rest(|_| Use::Freely);
    let plan = builder
        .finish()
        .expect("a code's data cells determine the others");
    plan.reading(codec.data_cells())
}
