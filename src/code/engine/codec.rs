//! A code with its parameters chosen: the public face of a family, and the owner of its plans.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::cache::Cache;
use super::constraints::Constraints;
use super::task::Task;
use super::{Cell, Code, Layout, Minimize, Plan, Request, Unsolvable, planner};

/// About how much memory one codec's cached plans may take.
const CACHE_BYTES: usize = 32 << 20;

/// An erasure code. Share one between threads: it keeps the plans that it has built.
pub struct Codec {
    code: Box<dyn Code>,
    layout: Layout,
    // These can be large, so parsing a spec does not pay for them.
    data_cells: OnceLock<Vec<Cell>>,
    constraints: OnceLock<Constraints>,
    encoder: OnceLock<Plan>,
    cache: Mutex<Cache>,
}

/// The cost of rebuilding one lost shard, in bytes per byte rebuilt, as a mean over the shards.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct RepairCost {
    /// Read from disks, under the plan that reads least.
    pub read_per_rebuilt: f64,
    /// Sent across domains, under the plan that sends least.
    pub sent_per_rebuilt: f64,
}

impl Codec {
    pub(in crate::code) fn new(code: Box<dyn Code>) -> Codec {
        Codec {
            layout: code.layout(),
            code,
            data_cells: OnceLock::new(),
            constraints: OnceLock::new(),
            encoder: OnceLock::new(),
            cache: Mutex::new(Cache::new(CACHE_BYTES)),
        }
    }

    /// The canonical spec, which parses back to this very code.
    pub fn spec(&self) -> &str {
        &self.layout.spec
    }

    /// How many shards a stripe has.
    pub fn shards(&self) -> usize {
        self.layout.shards
    }

    /// How many cells each shard has.
    pub fn cells_per_shard(&self) -> usize {
        self.layout.cells_per_shard
    }

    /// How many shards may be lost, whichever they are.
    pub fn tolerance(&self) -> usize {
        self.layout.tolerance
    }

    /// Bytes stored per byte of data.
    pub fn overhead(&self) -> f64 {
        (self.shards() * self.cells_per_shard()) as f64 / self.data_cells().len() as f64
    }

    /// The shards of each rack, which belong in one domain. Empty if the code has no racks.
    pub fn racks(&self) -> &[Range<usize>] {
        &self.layout.racks
    }

    /// `Some(size)` if the code has [`Self::racks`], and all are of that size.
    pub fn rack_size(&self) -> Option<usize> {
        let size = self.racks().first()?.len();
        let is_even = self.racks().iter().all(|rack| rack.len() == size);
        is_even.then_some(size)
    }

    /// The feature flags of a pool that uses this code.
    pub(crate) fn features(&self) -> impl Iterator<Item = String> + use<> {
        self.code.features().into_iter().map(str::to_owned)
    }

    /// The cells that hold the data as it is, in the order of the stripe's bytes.
    pub fn data_cells(&self) -> &[Cell] {
        self.data_cells.get_or_init(|| self.code.data_cells())
    }

    /// The plan that reads [`Self::data_cells`], in that order, and computes every other cell.
    /// It runs in one place, so it sends nothing.
    pub fn encoder(&self) -> &Plan {
        self.encoder
            .get_or_init(|| planner::encoder(self, &*self.code))
    }

    /// The cheapest plan found for a request. It fails only if no plan exists at all, except beyond
    /// the tolerance of `tower=paper` with five racks.
    ///
    /// # Panics
    /// If the request names a shard or cell that the code lacks, or domains or costs for other
    /// than [`Self::shards`] shards.
    pub fn plan(&self, request: &Request) -> Result<Arc<Plan>, Unsolvable> {
        let question = request.normalize(&self.layout, self.code.rotations());
        if let Some(answer) = self.cache.lock().get(&question) {
            return answer;
        }
        // Planned without the lock, so that a slow plan delays no one else.
        let plan = planner::repair(&Task::new(self, &question), &*self.code);
        let answer = plan.map(Arc::new).ok_or(Unsolvable);
        self.cache.lock().insert(question, answer.clone());
        answer
    }

    /// Plans the repair of each shard and counts. Racks are the domains, if the code has them.
    pub fn repair_cost(&self) -> RepairCost {
        let mean = |what, count: fn(&Plan) -> usize| {
            let cells = (0..self.shards()).map(|shard| {
                let request = Request::new(self.layout.cells_of(shard..shard + 1)).minimize(what);
                count(
                    &self
                        .plan(&request)
                        .expect("every code survives one lost shard"),
                )
            });
            cells.sum::<usize>() as f64 / (self.shards() * self.cells_per_shard()) as f64
        };
        RepairCost {
            read_per_rebuilt: mean(Minimize::Read, |plan| plan.reads().len()),
            sent_per_rebuilt: mean(Minimize::Sent, Plan::cells_sent),
        }
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.layout
    }

    pub(super) fn constraints(&self) -> &Constraints {
        self.constraints.get_or_init(|| {
            let mut constraints = Constraints::new(&self.layout);
            self.code.constraints(&mut constraints);
            constraints
        })
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Codec").field(&self.spec()).finish()
    }
}
