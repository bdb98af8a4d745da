//! Tamo-Barg codes over racks (Cai, Miao, Schwartz and Tang, "Repairing Schemes for Tamo-Barg
//! Codes", Construction B): `tamo-barg:racks=4,disks=3,r=2,data-racks=2`.
//!
//! The paper's m is `racks`, L is `disks` and m1 is `data_racks`. A shard is one [`Symbol`] in two
//! cells. The points of rack j are the roots of h(x) = y_j, where h is x^L, or x⁴ + x for L = 4. Its
//! disks hold the values of a polynomial f_j of degree below r, and each coefficient of f_j is a
//! polynomial in y_j of degree below m1. The data is on the first r disks of the first m1 racks.
//!
//! Together that is one polynomial of degree below (m1 − 1)·L + r, so that many shards give all.

mod repair;
mod symbol;
mod trace;

use std::collections::HashSet;
use std::ops::Range;

use super::{Family, MAX_SHARDS, Params, Refusal};
use crate::code::engine::{Cell, Code, Constraints, Layout, Offers, Task, Variable};
use crate::gf::Matrix;
use symbol::{Symbol, interpolation};

pub(in crate::code) const FAMILY: Family = Family {
    name: "tamo-barg",
    keys: &["racks", "disks", "r", "data-racks"],
    example: "racks=4,disks=3,r=2,data-racks=2",
    build,
    propose,
};

/// Elements of GF(256) of order 3 and 5.
const CUBE_ROOT: Symbol = Symbol(0xd6);
const FIFTH_ROOT: Symbol = Symbol(0x0a);
/// The roots of x⁴ + x.
const GF4: [u16; 4] = [0x00, 0x01, 0xd6, 0xd7];
/// The β of six racks of three, whose y let more helpers send a single trace than the rule's do.
const SIX_OF_THREE: [u16; 6] = [0x7466, 0x245d, 0x358f, 0x25a1, 0x0461, 0x4e68];

fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    let within = |key: &'static str, least: usize, most: usize, why: &str| {
        let value = params.number(key)?;
        if (least..=most).contains(&value) {
            return Ok(value);
        }
        let reason = format!("{key} must be from {least} to {most}{why}");
        Err(Refusal::new(reason).suggest(key, value.clamp(least, most)))
    };
    let disks = within("disks", 3, 5, ", the disks in each rack")?;
    let racks = within("racks", 2, MAX_SHARDS / disks, "")?;
    let r = within("r", 1, disks - 1, ", fewer than the disks in a rack")?;
    let data_racks = within("data-racks", 1, racks, ", the number of racks")?;
    let betas = betas(racks, disks);
    Ok(Box::new(TamoBarg {
        racks,
        disks,
        r,
        data_racks,
        betas,
    }))
}

/// For each size of rack, the fewest parity racks that do, and at least one.
fn propose(disks: usize, parity: usize) -> Vec<String> {
    let shape = |size: usize| {
        let (racks, r) = ((disks / size).min(6), size - 1);
        let data_racks = racks.saturating_sub((parity - 1).div_ceil(size).max(1));
        (data_racks > 1)
            .then(|| format!("racks={racks},disks={size},r={r},data-racks={data_racks}"))
    };
    (3..=5).filter_map(shape).collect()
}

/// The paper's good polynomial, which is constant on each rack.
fn h(disks: usize, x: Symbol) -> Symbol {
    if disks == 4 {
        x.pow(4) + x
    } else {
        x.pow(disks)
    }
}

/// The first point of each rack. Traces need a y outside GF(256), which the last rack has.
fn betas(racks: usize, disks: usize) -> Vec<Symbol> {
    if (racks, disks) == (6, 3) {
        return SIX_OF_THREE.map(Symbol).into();
    }
    let mut seen = HashSet::new();
    let inside = (1..=0xff)
        .map(Symbol)
        .filter(|&beta| seen.insert(h(disks, beta).0));
    let outside = (1..=0xff)
        .map(|a1| Symbol(a1 << 8))
        .find(|&beta| h(disks, beta).trace() != 0);
    let betas: Vec<Symbol> = inside.take(racks - 1).chain(outside).collect();
    assert_eq!(
        betas.len(),
        racks,
        "the field has points for {MAX_SHARDS} shards"
    );
    betas
}

struct TamoBarg {
    racks: usize,
    disks: usize,
    r: usize,
    data_racks: usize,
    betas: Vec<Symbol>,
}

impl TamoBarg {
    fn shards_of(&self, rack: usize) -> Range<usize> {
        rack * self.disks..(rack + 1) * self.disks
    }

    fn point(&self, shard: usize) -> Symbol {
        let (beta, t) = (self.betas[shard / self.disks], shard % self.disks);
        match self.disks {
            3 => beta * CUBE_ROOT.pow(t),
            4 => beta + Symbol(GF4[t]),
            _ => beta * FIFTH_ROOT.pow(t),
        }
    }

    fn y(&self, rack: usize) -> Symbol {
        h(self.disks, self.betas[rack])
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

impl Code for TamoBarg {
    fn layout(&self) -> Layout {
        let Self {
            racks,
            disks,
            r,
            data_racks,
            ..
        } = *self;
        Layout {
            spec: format!("tamo-barg:racks={racks},disks={disks},r={r},data-racks={data_racks}"),
            shards: racks * disks,
            cells_per_shard: 2,
            tolerance: (racks - data_racks + 1) * disks - r,
            rack_size: Some(disks),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        let cells = self.layout().cells_of(0..self.data_racks * self.disks);
        cells
            .filter(|cell| cell.shard % self.disks < self.r)
            .collect()
    }

    fn constraints(&self, constraints: &mut Constraints) {
        let layout = self.layout();
        // For each power of x, its coefficient in each rack.
        let mut coefficients: Vec<Vec<Variable>> = vec![Vec::new(); self.r];
        for rack in 0..self.racks {
            let powers = |shard| (0..self.r).map(|c| self.point(shard).pow(c)).collect();
            let rows: Vec<Vec<Symbol>> = self.shards_of(rack).map(powers).collect();
            let mut variables = Vec::new();
            for coefficient in &mut coefficients {
                let symbol = [constraints.auxiliary(), constraints.auxiliary()];
                coefficient.extend(symbol);
                variables.extend(symbol);
            }
            variables.extend(
                layout
                    .cells_of(self.shards_of(rack))
                    .map(|cell| constraints.cell(cell)),
            );
            let evaluation = constraints.checks(checks(&rows, self.r));
            constraints.add_block(evaluation, variables);
        }

        let ys: Vec<Symbol> = (0..self.racks).map(|rack| self.y(rack)).collect();
        let (data, parity) = ys.split_at(self.data_racks);
        let rows: Vec<_> = parity.iter().map(|&y| interpolation(data, y)).collect();
        let across = constraints.checks(checks(&rows, self.data_racks));
        for coefficient in coefficients {
            constraints.add_block(across, coefficient);
        }
    }

    fn schemes(&self, task: &Task, offers: &mut Offers) {
        repair::offer(self, task, offers);
    }
}
