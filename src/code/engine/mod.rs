//! Plans and runs any linear code. It names no family, and knows one only as a [`Code`].
//!
//! A `code` states its `constraints`. A `request` becomes a `task`. The `planner` lets the code's
//! schemes and the general `solver` each fill a `builder`, and keeps the cheapest `plan`, which the
//! `codec` holds in its `cache`.

pub(super) mod block;
mod builder;
mod cache;
mod code;
mod codec;
mod constraints;
mod layout;
mod plan;
mod planner;
mod request;
mod solver;
mod task;
#[cfg(test)]
pub(super) mod testing;

pub use codec::{Codec, RepairCost};
pub use layout::Cell;
pub use plan::{Plan, Stage};
pub use request::{Cost, Minimize, Request, Unsolvable};

// What families are written with.
pub(super) use builder::Builder;
pub(super) use code::Code;
pub(super) use constraints::{Constraints, Variable};
pub(super) use layout::Layout;
pub(super) use plan::Value;
pub(super) use planner::{Offers, plain_decode};
pub(super) use solver::Use;
pub(super) use task::Task;
