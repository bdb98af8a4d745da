//! All that the engine knows of a code, and so what a family has to supply.

use super::{Builder, Cell, Constraints, Layout, Offers, Task};

/// A systematic linear array code over GF(256).
pub(in crate::code) trait Code: Send + Sync {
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

    /// What a pool must announce before it stores this code, unless format 1 had it.
    fn features(&self) -> Vec<&'static str> {
        Vec::new()
    }

    /// How many different orders of helpers the schemes take turns with: see [`Task::rotation`].
    fn rotations(&self) -> usize {
        1
    }
}
