//! The code families, one for each paper. They use the engine, and know nothing of the table.
//!
//! To add one, write a module with a [`Family`] and a [`Code`], declare it here, and give it a line
//! in `spec/table.rs`. Layout, data cells and constraints already give encoding and every possible
//! repair; schemes make repairs cheaper. All but the schemes are part of the on-disk format.

// Not declared by a macro that also fills the table, because rustfmt would then skip their files.
pub(super) mod clay;
pub(super) mod det;
pub(super) mod gsd;
pub(super) mod gsrc;
pub(super) mod msr;
pub(super) mod rs;
pub(super) mod tamo_barg;

mod params;
mod shape;
mod subsets;
#[cfg(test)]
mod testing;
mod words;

use std::ops::Range;

use super::Cell;
use super::builder::Builder;
use super::constraints::Constraints;
use super::planner::Offers;
use super::task::Task;

pub(super) use params::{Params, Refusal, number};
pub(super) use shape::MAX_SHARDS;
use shape::{MAX_CELLS_PER_SHARD, cells_per_shard, n_and_k, propose_n_and_k, usual_shapes};
use subsets::subsets;
pub(super) use words::{closest, quoted};

/// How a family is named and configured in a spec.
pub(super) struct Family {
    pub name: &'static str,
    /// Every key that it takes. Whether one is required is up to `build`.
    pub keys: &'static [&'static str],
    /// Parameters that work. Suggestions are drawn towards them.
    pub example: &'static str,
    /// Checks the parameters. It must be quick whatever they are, and leave large tables to the
    /// methods of [`Code`]: the search for the nearest working spec calls it hundreds of times.
    pub build: fn(&Params) -> Result<Box<dyn Code>, Refusal>,
    /// Parameters worth a look for `disks` disks of which `parity` may be lost, best first, where
    /// 0 < `parity` < `disks`. Those that are refused or do not fit are dropped by the caller.
    pub propose: fn(disks: usize, parity: usize) -> Vec<String>,
}

/// The shape of a code.
pub(super) struct Layout {
    /// Canonical: one spelling for each code, which parses back to it.
    pub spec: String,
    pub shards: usize,
    pub cells_per_shard: usize,
    /// At least 1.
    pub tolerance: usize,
    pub rack_size: Option<usize>,
}

impl Layout {
    /// Every cell of `shards`, in order.
    pub fn cells_of(&self, shards: Range<usize>) -> impl Iterator<Item = Cell> + use<> {
        let cells = self.cells_per_shard;
        shards.flat_map(move |shard| (0..cells).map(move |index| Cell { shard, index }))
    }

    /// So many intact shards always determine the rest.
    pub fn shards_to_decode(&self) -> usize {
        self.shards - self.tolerance
    }
}

/// A systematic linear array code over GF(256).
pub(super) trait Code: Send + Sync {
    fn layout(&self) -> Layout;

    /// The cells that hold data, in the order of the stripe's bytes. They must be independent and
    /// determine all others. Runs within one shard make for long reads.
    fn data_cells(&self) -> Vec<Cell>;

    /// States all the equations that the cells satisfy.
    fn constraints(&self, constraints: &mut Constraints);

    /// Offers whichever of the family's repair schemes fit `task`, which wants at least one cell.
    fn schemes(&self, task: &Task, offers: &mut Offers);

    /// Sets those parity cells for which the family knows a faster way than the solver finds.
    fn encode(&self, _builder: &mut Builder) {}

    /// How many different orders of helpers the schemes take turns with: see [`Task::rotation`].
    fn rotations(&self) -> usize {
        1
    }
}
