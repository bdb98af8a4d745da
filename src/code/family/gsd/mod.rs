//! Generalized sector-disk codes (Cai and Schwartz, "On Optimal Locally Repairable Codes and
//! Generalized Sector-Disk Codes"): `gsd:design=fano,delta=2,h=3`.
//!
//! Construction A is the code. Each block A_i of a [`Design`] is a *group* of cells, one on the shard
//! of each of its points x, which holds f_i(x). The data is on all but the δ − 1 highest points. The
//! h *global* parities are Δ(s)·Σ f_i(s)/g_i(s), for the h numbers s that follow the points.
//!
//! Construction B puts the globals on shards of their own, padded with zeros. Construction C
//! (`layout=inline`) gives them the h highest points of the last block. Within a shard the data
//! comes first, then the groups' parities, each in the order of the blocks, then a global.

mod design;
mod geometry;
mod tolerance;

use std::collections::BTreeSet;
use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::{Family, MAX_SHARDS, Params, Refusal, quoted};
use crate::code::engine::{Builder, Cell, Code, Constraints, Layout, Offers, Task, Use, block};
use crate::gf::{self, Matrix};
use design::Design;

pub(in crate::code) const FAMILY: Family = Family {
    name: "gsd",
    keys: &["design", "blocks", "delta", "h", "layout"],
    features: &[],
    example: "design=fano,delta=2,h=3",
    build,
    propose,
};

/// The conditions are those of Theorem 2 and of Constructions B and C.
fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    let design = Design::parse(params)?;
    let number = |key| {
        params
            .number(key)
            .map_err(|refusal| refusal.suggest(key, 2))
    };
    let (delta, h) = (number("delta")?, number("h")?);
    let inline = match params.get("layout") {
        None | Some("separate") => false,
        Some("inline") => true,
        Some(other) => {
            let reason = format!(
                "`layout` must be `separate` or `inline`, not {}",
                quoted(other)
            );
            let nearest = if other.starts_with('i') {
                "inline"
            } else {
                "separate"
            };
            return Err(Refusal::new(reason).suggest("layout", nearest));
        }
    };

    let size = design.block_size();
    if !(2..=size).contains(&delta) {
        let reason = format!("delta must be from 2 to the block size, {size}");
        return Err(Refusal::new(reason).suggest("delta", delta.clamp(2, size)));
    }
    if inline && !(1..=size - delta).contains(&h) {
        let refusal = Refusal::new(format!(
            "layout=inline needs h from 1 to the block size less delta, which is {}",
            size - delta
        ));
        return Err(match size - delta {
            0 => refusal.suggest("layout", "separate"),
            most => refusal.suggest("h", h.clamp(1, most)),
        });
    }
    let by_distance = delta.div_ceil(design.overlap.max(1)) * delta;
    let by_field = 256 - design.points;
    let by_shards = (MAX_SHARDS - design.points) * design.degree;
    let limits = [
        Some((by_distance, "more would not add to the distance")),
        Some((by_field, "GF(256) has no more points")),
        (!inline).then_some((by_shards, "more would take too many shards")),
    ];
    if let Some((most, why)) = limits.into_iter().flatten().min()
        && h > most
    {
        let reason = format!("h can be at most {most} here: {why}");
        return Err(Refusal::new(reason).suggest("h", most));
    }
    Ok(Box::new(Gsd {
        design,
        delta,
        h,
        inline,
        cells: OnceLock::new(),
    }))
}

/// One full shard of globals, which makes the tolerance δ. Smaller designs come last.
fn propose(_disks: usize, parity: usize) -> Vec<String> {
    let delta = parity.max(2);
    let choices = [
        ("pg23", 4, "h=4"),
        ("pg23", 4, "h=2,layout=inline"),
        ("ag23", 3, "h=4"),
        ("fano", 3, "h=3"),
        ("pg2-4", 5, "h=5"),
        ("pg2-5", 6, "h=6"),
    ];
    // Where δ is the block size, groups are mere copies.
    let useful = choices.iter().filter(|&&(_, size, _)| delta < size);
    useful
        .map(|(name, _, rest)| format!("design={name},delta={delta},{rest}"))
        .collect()
}

struct Gsd {
    design: Design,
    delta: usize,
    h: usize,
    inline: bool,
    cells: OnceLock<Cells>,
}

/// Where everything is stored.
struct Cells {
    /// Each by ascending shard.
    groups: Vec<Vec<Cell>>,
    group_of: FxHashMap<Cell, usize>,
    globals: Vec<Cell>,
    padding: Vec<Cell>,
}

impl Gsd {
    fn shards(&self) -> usize {
        let extra = if self.inline {
            0
        } else {
            self.h.div_ceil(self.design.degree)
        };
        self.design.points + extra
    }

    fn cells(&self) -> &Cells {
        self.cells.get_or_init(|| {
            let mut filled = vec![0; self.shards()];
            let mut place = |&shard: &usize| {
                filled[shard] += 1;
                Cell {
                    shard,
                    index: filled[shard] - 1,
                }
            };
            let mut blocks = self.design.blocks.clone();
            let mut spare: Vec<usize> = (self.design.points..self.shards())
                .flat_map(|shard| vec![shard; self.design.degree])
                .collect();
            if self.inline
                && let Some(last) = blocks.last_mut()
            {
                spare = last.split_off(last.len() - self.h);
            }

            let place_data =
                |block: &Vec<usize>| self.split(block).0.iter().map(&mut place).collect();
            let mut groups: Vec<Vec<Cell>> = blocks.iter().map(place_data).collect();
            let mut group_of = FxHashMap::default();
            for (number, (group, block)) in groups.iter_mut().zip(&blocks).enumerate() {
                group.extend(self.split(block).1.iter().map(&mut place));
                group_of.extend(group.iter().map(|&cell| (cell, number)));
            }
            let mut globals: Vec<Cell> = spare.iter().map(place).collect();
            let padding = globals.split_off(self.h);
            Cells {
                groups,
                group_of,
                globals,
                padding,
            }
        })
    }

    /// A group's data and its parities.
    fn split<'a, T>(&self, group: &'a [T]) -> (&'a [T], &'a [T]) {
        group.split_at(group.len() + 1 - self.delta)
    }

    fn group_checks(&self, group: &[Cell]) -> Matrix {
        let (data, parities) = self.split(group);
        let row = |parity: &Cell| interpolation(data, parity.shard).collect();
        systematic(parities.iter().map(row).collect(), data.len())
    }

    /// Over the data of each group in turn, and then the globals.
    fn global_checks(&self) -> Matrix {
        let groups = &self.cells().groups;
        let row = |s: usize| {
            let g = |group: &[Cell]| product(group.iter().map(|cell| cell.shard ^ s));
            let all = groups.iter().fold(1, |all, group| gf::mul(all, g(group)));
            let weights = |group: &Vec<Cell>| {
                let others = gf::div(all, g(group));
                let weights = interpolation(self.split(group).0, s);
                weights
                    .map(|weight| gf::mul(others, weight))
                    .collect::<Vec<u8>>()
            };
            groups.iter().flat_map(weights).collect()
        };
        let rows = (self.design.points..).take(self.h).map(row).collect();
        systematic(rows, self.data_by_group().count())
    }

    fn data_by_group(&self) -> impl Iterator<Item = Cell> {
        let groups = self.cells().groups.iter();
        groups.flat_map(|group| self.split(group).0).copied()
    }

    /// Decodes each group that has a wanted cell from its own cells.
    fn repair_locally(&self, builder: &mut Builder) {
        let cells = self.cells();
        let wanted = builder.task().wanted().iter();
        let numbers: BTreeSet<&usize> =
            wanted.filter_map(|cell| cells.group_of.get(cell)).collect();
        for group in numbers.into_iter().map(|&number| &cells.groups[number]) {
            block::decode(builder, &self.group_checks(group), group);
        }
    }
}

fn product(factors: impl Iterator<Item = usize>) -> u8 {
    factors.fold(1, |product, factor| gf::mul(product, factor as u8))
}

/// The weight of each of `cells` in the value at `x` of the polynomial through them.
fn interpolation(cells: &[Cell], x: usize) -> impl Iterator<Item = u8> {
    cells.iter().map(move |cell| {
        let others = cells.iter().filter(|other| other.shard != cell.shard);
        let at = |x: usize| product(others.clone().map(|other| other.shard ^ x));
        gf::div(at(x), at(cell.shard))
    })
}

/// The checks `[rows | I]`, where each row has `width` entries.
fn systematic(rows: Vec<Vec<u8>>, width: usize) -> Matrix {
    Matrix::from_fn(rows.len(), width + rows.len(), |row, column| {
        *rows[row]
            .get(column)
            .unwrap_or(&u8::from(column == width + row))
    })
}

impl Code for Gsd {
    fn layout(&self) -> Layout {
        let layout = if self.inline { ",layout=inline" } else { "" };
        Layout {
            spec: format!(
                "gsd:{},delta={},h={}{layout}",
                self.design.spec, self.delta, self.h
            ),
            shards: self.shards(),
            cells_per_shard: self.design.degree,
            tolerance: tolerance::guaranteed(self),
            racks: Vec::new(),
        }
    }

    fn data_cells(&self) -> Vec<Cell> {
        let mut cells: Vec<Cell> = self.data_by_group().collect();
        cells.sort_unstable();
        cells
    }

    fn constraints(&self, constraints: &mut Constraints) {
        let cells = self.cells();
        for group in &cells.groups {
            let checks = constraints.checks(self.group_checks(group));
            constraints.add_cells(checks, group.iter().copied());
        }
        let checks = constraints.checks(self.global_checks());
        constraints.add_cells(
            checks,
            self.data_by_group().chain(cells.globals.iter().copied()),
        );
        for &cell in &cells.padding {
            constraints.add_equation([(1, constraints.cell(cell))]);
        }
    }

    fn schemes(&self, _task: &Task, offers: &mut Offers) {
        // What groups cannot give involves a global, and so reads about as much as there is data.
        let globals = &self.cells().globals;
        offers.offer(|builder| {
            self.repair_locally(builder);
            builder.solve_rest(|cell| {
                if globals.contains(&cell) {
                    Use::IfNeeded
                } else {
                    Use::Freely
                }
            });
        });
        offers.settle();
    }
}
