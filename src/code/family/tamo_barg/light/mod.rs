//! The code of a spec with neither `helpers` nor `tower`. A shard is one [`Symbol`] of GF(65536), in
//! two cells, and h is x^w, or x⁴ + x for w = 4.

mod repair;
mod symbol;
mod trace;

use std::collections::HashSet;

use super::racks::Racks;
use crate::code::engine::{Cell, Code, Constraints, Layout, Offers, Task, Variable};
use crate::code::family::{MAX_SHARDS, Params, Refusal};
use crate::gf::Matrix;
use symbol::{Symbol, interpolation};

/// Elements of GF(256) of order 3 and 5.
const CUBE_ROOT: Symbol = Symbol(0xd6);
const FIFTH_ROOT: Symbol = Symbol(0x0a);
/// The roots of x⁴ + x.
const GF4: [u16; 4] = [0x00, 0x01, 0xd6, 0xd7];
/// The β of six racks of three, whose y let more helpers send a single trace than the rule's do.
const SIX_OF_THREE: [u16; 6] = [0x7466, 0x245d, 0x358f, 0x25a1, 0x0461, 0x4e68];

pub(super) fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    let racks = Racks::parse(params, &[3, 4, 5], ", or from 2 to 17 with `helpers`")?;
    let betas = betas(racks.count(), racks.fibre);
    Ok(Box::new(Light { racks, betas }))
}

/// The paper's good polynomial, which is constant on each rack.
fn h(fibre: usize, x: Symbol) -> Symbol {
    if fibre == 4 {
        x.pow(4) + x
    } else {
        x.pow(fibre)
    }
}

/// The first point of each rack. Traces need a y outside GF(256), which the last rack has.
fn betas(racks: usize, fibre: usize) -> Vec<Symbol> {
    if (racks, fibre) == (6, 3) {
        return SIX_OF_THREE.map(Symbol).into();
    }
    let mut seen = HashSet::new();
    let inside = (1..=0xff)
        .map(Symbol)
        .filter(|&beta| seen.insert(h(fibre, beta).0));
    let outside = (1..=0xff)
        .map(|a1| Symbol(a1 << 8))
        .find(|&beta| h(fibre, beta).trace() != 0);
    let betas: Vec<Symbol> = inside.take(racks - 1).chain(outside).collect();
    assert_eq!(
        betas.len(),
        racks,
        "the field has points for {MAX_SHARDS} shards"
    );
    betas
}

struct Light {
    racks: Racks,
    betas: Vec<Symbol>,
}

impl Light {
    fn point(&self, shard: usize) -> Symbol {
        let beta = self.betas[self.racks.rack_of(shard)];
        match (self.racks.fibre, self.racks.position(shard)) {
            (3, t) => beta * CUBE_ROOT.pow(t),
            (4, t) => beta + Symbol(GF4[t]),
            (_, t) => beta * FIFTH_ROOT.pow(t),
        }
    }

    fn y(&self, rack: usize) -> Symbol {
        h(self.racks.fibre, self.betas[rack])
    }
}

/// The checks on cells which say that, after some free symbols, each further one is the
/// combination of those that its row gives.
fn checks(rows: &[Vec<Symbol>], free: usize) -> Matrix {
    Matrix::from_fn(
        2 * rows.len(),
        2 * (free + rows.len()),
        |row, column| match rows[row / 2].get(column / 2) {
            Some(weight) => weight.matrix()[row % 2][column % 2],
            None => u8::from(column == 2 * free + row),
        },
    )
}

impl Code for Light {
    fn layout(&self) -> Layout {
        self.racks.layout(2, "")
    }

    fn data_cells(&self) -> Vec<Cell> {
        self.racks.data_cells(&self.layout())
    }

    fn constraints(&self, constraints: &mut Constraints) {
        let (layout, Racks { r, data_racks, .. }) = (self.layout(), &self.racks);
        // For each power of x, its coefficient in each rack.
        let mut coefficients: Vec<Vec<Variable>> = vec![Vec::new(); *r];
        for shards in &self.racks.shards {
            let powers = |shard| (0..*r).map(|c| self.point(shard).pow(c)).collect();
            let rows: Vec<Vec<Symbol>> = shards.clone().map(powers).collect();
            let mut variables = Vec::new();
            for coefficient in &mut coefficients {
                let symbol = [constraints.auxiliary(), constraints.auxiliary()];
                coefficient.extend(symbol);
                variables.extend(symbol);
            }
            variables.extend(
                layout
                    .cells_of(shards.clone())
                    .map(|cell| constraints.cell(cell)),
            );
            let evaluation = constraints.checks(checks(&rows, *r));
            constraints.add_block(evaluation, variables);
        }

        let ys: Vec<Symbol> = (0..self.racks.count()).map(|rack| self.y(rack)).collect();
        let (data, parity) = ys.split_at(*data_racks);
        let rows: Vec<_> = parity.iter().map(|&y| interpolation(data, y)).collect();
        let across = constraints.checks(checks(&rows, *data_racks));
        for coefficient in coefficients {
            constraints.add_block(across, coefficient);
        }
    }

    fn schemes(&self, task: &Task, offers: &mut Offers) {
        repair::offer(self, task, offers);
    }

    fn features(&self) -> Vec<&'static str> {
        self.racks.features(None)
    }
}
