//! Medians, and their ratios against the targets, as a Markdown table.

use std::collections::BTreeMap;
use std::fmt;

use crate::common::median;

pub const OURS: &str = "regenfs";

/// What our figure is divided by.
#[derive(Clone, Copy)]
pub enum Base {
    Peer(&'static str),
    /// Our own figure in the row with this title.
    Own(&'static str),
    /// The figure is a ratio already.
    One,
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64, Base),
    AtMost(f64, Base),
}

pub struct Row {
    title: String,
    /// Reaching any one of them will do.
    goals: &'static [Goal],
    samples: BTreeMap<&'static str, Vec<f64>>,
}

impl Row {
    pub fn new(title: &str, goals: &'static [Goal]) -> Row {
        Row {
            title: title.to_owned(),
            goals,
            samples: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, name: &'static str, figure: f64) {
        self.samples.entry(name).or_default().push(figure);
    }

    fn figure(&self, name: &str) -> Option<f64> {
        self.samples.get(name).cloned().map(median)
    }
}

pub struct Table {
    names: Vec<&'static str>,
    pub rows: Vec<Row>,
    skipped: BTreeMap<&'static str, String>,
}

impl Table {
    pub fn new(names: &[&'static str]) -> Table {
        Table {
            names: names.to_vec(),
            rows: Vec::new(),
            skipped: BTreeMap::new(),
        }
    }

    /// It is added, with no goal, if it is not there.
    pub fn row(&mut self, title: &str) -> &mut Row {
        let at = self
            .rows
            .iter()
            .position(|row| row.title == title)
            .unwrap_or_else(|| {
                self.rows.push(Row::new(title, &[]));
                self.rows.len() - 1
            });
        &mut self.rows[at]
    }

    pub fn skip(&mut self, name: &'static str, reason: &str) {
        self.skipped.insert(name, reason.to_owned());
    }

    pub fn skipping_all(mut self, reason: &str) -> Table {
        self.names
            .clone()
            .into_iter()
            .for_each(|name| self.skip(name, reason));
        self
    }

    /// The ratio and the target in words, and whether that is met.
    fn judge(&self, row: &Row, goal: Goal) -> Option<(String, String, bool)> {
        let (Goal::AtLeast(limit, base) | Goal::AtMost(limit, base)) = goal;
        let (name, divisor) = match base {
            Base::Peer(name) => (name, row.figure(name)?),
            Base::One => ("the file", 1.0),
            Base::Own(title) => {
                let other = self.rows.iter().find(|row| row.title == title)?;
                ("healthy", other.figure(OURS)?)
            }
        };
        let ratio = row.figure(OURS)? / divisor;
        let (sign, is_met) = match goal {
            Goal::AtLeast(..) => ('≥', ratio >= limit),
            Goal::AtMost(..) => ('≤', ratio <= limit),
        };
        Some((
            format!("{ratio:.2} × {name}"),
            format!("{sign} {limit:?}"),
            is_met,
        ))
    }
}

/// Three significant digits.
fn rounded(figure: f64) -> String {
    let decimals = (2 - figure.max(1e-9).log10().floor() as i32).clamp(0, 4) as usize;
    format!("{figure:.decimals$}")
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = self.names.len() + 3;
        writeln!(
            out,
            "| Work | {} | Ratio | Target |",
            self.names.join(" | ")
        )?;
        writeln!(out, "|{}", "---|".repeat(columns))?;
        for row in self.rows.iter().filter(|row| !row.samples.is_empty()) {
            let figure = |name: &&str| row.figure(name).map_or(String::new(), rounded);
            let figures: Vec<String> = self.names.iter().map(figure).collect();
            let verdicts = row.goals.iter().filter_map(|goal| self.judge(row, *goal));
            let (ratios, targets, met): (Vec<String>, Vec<String>, Vec<bool>) = verdicts.collect();
            let outcome = if met.is_empty() || met.contains(&true) {
                ""
            } else {
                ", **missed**"
            };
            let (figures, ratios, targets) =
                (figures.join(" | "), ratios.join(", "), targets.join(" or "));
            writeln!(
                out,
                "| {} | {figures} | {ratios} | {targets}{outcome} |",
                row.title
            )?;
        }
        for (name, reason) in &self.skipped {
            writeln!(
                out,
                "| {name} was skipped: {reason} {}",
                "|".repeat(columns)
            )?;
        }
        Ok(())
    }
}
