//! The *split tower*, which is ours: the code of a spec with `helpers=D`.
//!
//! The paper's tower lets each y_j vary along an axis of its own. Here rack j has s = D − m1 + 1
//! fibres of GF(256) instead. A cell's number is a *plane*, with one digit in base s for each rack,
//! and in it rack j uses fibre j·s + its digit. Each plane is a Tamo-Barg code, and across the racks
//! each coefficient is a codeword of an `msr` code.

mod repair;

use super::racks::Racks;
use crate::code::engine::{Cell, Code, Constraints, Layout, Offers, Task, Variable};
use crate::code::family::{Params, Refusal, cells_per_shard, within};
use crate::gf::{self, Matrix};

pub(super) const FEATURE: &str = "split-tower";
const FIBRE_SIZES: [usize; 10] = [2, 3, 4, 5, 6, 8, 12, 15, 16, 17];
/// Bounds the coefficients of all planes together, which a plan's size follows.
const MAX_COEFFICIENTS: usize = 1 << 22;

pub(super) fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    let racks = Racks::parse(params, &FIBRE_SIZES, "")?;
    let (count, data_racks) = (racks.count(), racks.data_racks);
    if count < data_racks + 2 {
        let refusal = Refusal::new("`helpers` needs two more racks than `data-racks`");
        return Err(match count {
            2 => refusal.suggest("racks", 3),
            _ => refusal.suggest("data-racks", count - 2),
        });
    }
    let why = ", more than `data-racks` and fewer than `racks`";
    let helpers = within(
        "helpers",
        params.number("helpers")?,
        data_racks + 1..=count - 1,
        why,
    )?;
    let base = helpers - data_racks + 1;
    let simplify = |refusal: Refusal| match base {
        2 => refusal.suggest("racks", count - 1),
        _ => refusal.suggest("helpers", helpers - 1),
    };
    let planes = cells_per_shard(base, count).map_err(simplify)?;
    let fibres = fibres(racks.fibre);
    if fibres.len() < count * base {
        return Err(simplify(Refusal::new(format!(
            "{count} racks would need {base} sets of {} points each, and GF(256) has {}",
            racks.fibre,
            fibres.len()
        ))));
    }
    if planes * racks.r * (count * racks.fibre + data_racks * (count - data_racks))
        > MAX_COEFFICIENTS
    {
        let reason = format!("with {planes} cells in a shard, plans would be too large for memory");
        return Err(simplify(Refusal::new(reason)));
    }
    Ok(Box::new(Split {
        racks,
        base,
        planes,
        fibres,
    }))
}

struct Fibre {
    y: u8,
    /// Ascending.
    points: Vec<u8>,
}

/// The paper's good polynomial of this degree.
fn h(degree: usize, x: u8) -> u8 {
    match degree {
        2 | 4 | 8 | 16 => (0..degree as u8).map(|t| x ^ t).fold(1, gf::mul),
        6 | 12 => gf::pow(gf::pow(x, degree / 3) ^ x, 3),
        _ => gf::pow(x, degree),
    }
}

/// Those that are full, by their lowest point.
fn fibres(size: usize) -> Vec<Fibre> {
    let fibre = |y: u8| Fibre {
        y,
        points: Vec::new(),
    };
    let mut fibres: Vec<Fibre> = (0..=u8::MAX).map(fibre).collect();
    (0..=u8::MAX).for_each(|x| fibres[usize::from(h(size, x))].points.push(x));
    fibres.retain(|fibre| fibre.points.len() == size);
    fibres.sort_by_key(|fibre| fibre.points[0]);
    fibres
}

struct Split {
    racks: Racks,
    /// s.
    base: usize,
    planes: usize,
    fibres: Vec<Fibre>,
}

impl Split {
    fn place_value(&self, rack: usize) -> usize {
        self.base.pow(rack as u32)
    }

    fn digit(&self, rack: usize, plane: usize) -> usize {
        plane / self.place_value(rack) % self.base
    }

    fn y(&self, rack: usize, plane: usize) -> u8 {
        self.fibres[rack * self.base + self.digit(rack, plane)].y
    }

    /// The point of a shard where its rack has this digit.
    fn point(&self, shard: usize, digit: usize) -> u8 {
        let fibre = &self.fibres[self.racks.rack_of(shard) * self.base + digit];
        fibre.points[self.racks.position(shard)]
    }

    /// The checks across the racks, over symbols that have these constants.
    fn across(&self, ys: &[u8]) -> Matrix {
        let checks = self.racks.count() - self.racks.data_racks;
        Matrix::from_fn(checks, ys.len(), |t, column| gf::pow(ys[column], t))
    }

    /// The checks within a rack, over its coefficients and then its disks.
    fn in_rack(&self, rack: usize, digit: usize) -> Matrix {
        let (shards, r) = (&self.racks.shards[rack], self.racks.r);
        Matrix::from_fn(
            shards.len(),
            r + shards.len(),
            |disk, column| match column.checked_sub(r) {
                None => gf::pow(self.point(shards.start + disk, digit), column),
                Some(other) => u8::from(other == disk),
            },
        )
    }
}

impl Code for Split {
    fn layout(&self) -> Layout {
        let helpers = self.racks.data_racks + self.base - 1;
        self.racks
            .layout(self.planes, &format!(",helpers={helpers}"))
    }

    fn data_cells(&self) -> Vec<Cell> {
        self.racks.data_cells(&self.layout())
    }

    fn constraints(&self, constraints: &mut Constraints) {
        let (count, r) = (self.racks.count(), self.racks.r);
        let within: Vec<_> = (0..count * self.base)
            .map(|fibre| constraints.checks(self.in_rack(fibre / self.base, fibre % self.base)))
            .collect();
        for index in 0..self.planes {
            let coefficients: Vec<Variable> =
                (0..count * r).map(|_| constraints.auxiliary()).collect();
            for (rack, own) in coefficients.chunks(r).enumerate() {
                let disks = self.racks.shards[rack].clone();
                let mut variables = own.to_vec();
                variables.extend(disks.map(|shard| constraints.cell(Cell { shard, index })));
                constraints.add_block(
                    within[rack * self.base + self.digit(rack, index)],
                    variables,
                );
            }
            let ys: Vec<u8> = (0..count).map(|rack| self.y(rack, index)).collect();
            let across = constraints.checks(self.across(&ys));
            for power in 0..r {
                constraints.add_block(across, coefficients[power..].iter().step_by(r).copied());
            }
        }
    }

    fn schemes(&self, task: &Task, offers: &mut Offers) {
        // Planes are independent, so the solver does well for a few cells.
        if task.wants_whole_shards() {
            repair::offer(self, task, offers);
        }
    }

    fn features(&self) -> Vec<&'static str> {
        self.racks.features(Some(FEATURE))
    }
}
