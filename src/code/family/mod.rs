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
pub(super) mod less;
pub(super) mod msr;
pub(super) mod rs;
pub(super) mod tamo_barg;

mod params;
mod shape;
mod subsets;
mod words;

use params::within;
pub(super) use params::{Params, Refusal, number};
pub(super) use shape::MAX_SHARDS;
use shape::{MAX_CELLS_PER_SHARD, cells_per_shard, n_and_k, propose_n_and_k, usual_shapes};
use subsets::subsets;
pub(super) use words::{closest, quoted};

use crate::code::engine::Code;

/// How a family is named and configured in a spec.
pub(super) struct Family {
    pub name: &'static str,
    /// Every key that it takes. Whether one is required is up to `build`.
    pub keys: &'static [&'static str],
    /// Every flag that [`Code::features`] may give.
    pub features: &'static [&'static str],
    /// Parameters that work. Suggestions are drawn towards them.
    pub example: &'static str,
    /// Checks the parameters. It must be quick whatever they are, and leave large tables to the
    /// methods of [`Code`]: the search for the nearest working spec calls it hundreds of times.
    pub build: fn(&Params) -> Result<Box<dyn Code>, Refusal>,
    /// Parameters worth a look for `disks` disks of which `parity` may be lost, best first, where
    /// 0 < `parity` < `disks`. Those that are refused or do not fit are dropped by the caller.
    pub propose: fn(disks: usize, parity: usize) -> Vec<String>,
}
