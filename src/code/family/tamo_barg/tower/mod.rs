//! The code of a spec with `tower=paper`: Construction B over the [`field`] of Theorem 2, with r = 2.
//!
//! Here h is x^w, and disk t of rack j has the point β_j·ω^t, where ω has order w in GF(256). So
//! within a rack, each cell is of a small code of its own over GF(256).

mod field;
mod repair;
mod trace;

use super::racks::Racks;
use crate::code::engine::{Builder, Cell, Code, Constraints, Layout, Offers, Task, Variable};
use crate::code::family::{Params, Refusal, within};
use crate::gf::{self, Matrix};
use field::Factor;

pub(super) const FEATURE: &str = "paper-tower";
/// The general solver would take hours over the field of more racks.
const MAX_SOLVED_RACKS: usize = 4;

pub(super) fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    let racks = Racks::parse(params, &[3, 5], " with `tower=paper`")?;
    let why = " with `tower=paper`: fewer gain nothing, and six need 30030 cells in a shard";
    let count = within("racks", racks.count(), 4..=field::MAX_AXES, why)?;
    if racks.r != 2 {
        return Err(Refusal::new("r must be 2 with `tower=paper`").suggest("r", 2));
    }
    let why = ", since traces need two racks of parity";
    let helpers = within("data-racks", racks.data_racks, 2..=count - 2, why)? + 1;
    if params.get("helpers").is_some() && params.number("helpers")? != helpers {
        let reason = format!("with `tower=paper`, {helpers} racks help");
        return Err(Refusal::new(reason).suggest("helpers", helpers));
    }
    Ok(Box::new(Tower { racks }))
}

struct Tower {
    racks: Racks,
}

impl Tower {
    fn cells(&self) -> usize {
        field::cells(self.racks.count())
    }

    /// ω to this power.
    fn root(&self, position: usize) -> u8 {
        gf::pow(2, 255 / self.racks.fibre * position)
    }

    fn point(&self, rack: usize, position: usize) -> Factor {
        Factor::beta(rack).times(&Factor::scalar(self.root(position)))
    }

    fn y(&self, rack: usize) -> Factor {
        Factor::beta(rack).pow(self.racks.fibre)
    }

    /// The checks on one cell of each disk of a rack: its values lie on a line in ω^t.
    fn in_rack(&self, rack: usize) -> Matrix {
        let disks = self.racks.shards[rack].len();
        let run = |a: usize, b: usize| self.root(a) ^ self.root(b);
        Matrix::from_fn(disks - 2, disks, |row, disk| match disk {
            0 | 1 => run(row + 2, 1 - disk),
            _ if disk == row + 2 => run(0, 1),
            _ => 0,
        })
    }

    /// States that the first two disks of each rack are the values of one Σ h[q, e]·y^q·x^e.
    fn across(&self, constraints: &mut Constraints) {
        let symbol = |_| (0..self.cells()).map(|_| constraints.auxiliary()).collect();
        let h: Vec<Vec<Variable>> = (0..2 * self.racks.data_racks).map(symbol).collect();
        for (rack, position) in (0..self.racks.count()).flat_map(|rack| [(rack, 0), (rack, 1)]) {
            let x = self.point(rack, position);
            let power = |number: usize| x.pow(number / 2 * self.racks.fibre + number % 2);
            let powers: Vec<Factor> = (0..h.len()).map(power).collect();
            let shard = self.racks.shards[rack].start + position;
            for index in 0..self.cells() {
                let terms = powers.iter().zip(&h).flat_map(|(x, h)| x.terms(h, index));
                let cell = constraints.cell(Cell { shard, index });
                constraints.add_equation(terms.chain([(1, cell)]));
            }
        }
    }
}

impl Code for Tower {
    fn layout(&self) -> Layout {
        self.racks.layout(self.cells(), ",tower=paper")
    }

    fn data_cells(&self) -> Vec<Cell> {
        self.racks.data_cells(&self.layout())
    }

    /// Beyond [`MAX_SOLVED_RACKS`], only those within racks. The schemes serve every loss within
    /// the tolerance.
    fn constraints(&self, constraints: &mut Constraints) {
        for (rack, shards) in self.racks.shards.iter().enumerate() {
            let checks = constraints.checks(self.in_rack(rack));
            for index in 0..self.cells() {
                constraints.add_cells(checks, shards.clone().map(|shard| Cell { shard, index }));
            }
        }
        if self.racks.count() <= MAX_SOLVED_RACKS {
            self.across(constraints);
        }
    }

    fn schemes(&self, task: &Task, offers: &mut Offers) {
        repair::offer(self, task, offers);
    }

    fn encode(&self, builder: &mut Builder) {
        repair::rebuild(self, builder, repair::Way::Decode);
    }

    fn features(&self) -> Vec<&'static str> {
        self.racks.features(Some(FEATURE))
    }
}
