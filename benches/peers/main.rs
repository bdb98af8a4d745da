//! regenfs beside btrfs RAID6, mergerfs, the bare store and ISA-L. Needs root.
//!
//! `cargo bench --bench peers` runs everything. Words after `--` choose among the sections, the
//! filesystems and the kinds of work. `ROUNDS` sets the number of samples, and `TMPDIR` the disk.
//! `BASELINE` is the full path of another build of regenfs, to be measured beside this one.

#[path = "../common/mod.rs"]
mod common;
mod families;
mod filesystems;
mod isal;
mod report;
mod spindle;
mod spinning;
mod stores;
mod throttled;
mod work;

use common::harness::scale;
use filesystems::{Filesystem, NAMES};
use report::{Row, Table};
use stores::{Kind, Store};
use work::{WORKS, Work};

const SECTIONS: [&str; 7] = [
    "spindles",
    "families",
    "codes",
    "disk",
    "tmpfs",
    "loops",
    "throttled",
];

/// Those of `all` that are named, or all if none is.
fn chosen<'a>(words: &[String], all: &[&'a str]) -> Vec<&'a str> {
    let is_named = |name: &&str| words.iter().any(|word| word == name);
    let named: Vec<&str> = all.iter().copied().filter(is_named).collect();
    if named.is_empty() {
        all.to_vec()
    } else {
        named
    }
}

fn main() {
    if spindle::serve_if_asked() {
        return;
    }
    let works = WORKS.map(|work| work.name);
    let words = common::arguments(&[&SECTIONS[..], &NAMES, &spinning::NAMES, &works].concat());
    let (names, works) = (chosen(&words, &NAMES), chosen(&words, &works));
    let works: Vec<&Work> = WORKS.iter().filter(|it| works.contains(&it.name)).collect();
    let rounds = scale("ROUNDS", 5);
    for section in chosen(&words, &SECTIONS) {
        let table = match section {
            "spindles" => {
                let only_rebuilds = matches!(works[..], [only] if only.name == "rebuild");
                let [times, heads] =
                    spinning::compare(&chosen(&words, &spinning::NAMES), only_rebuilds, rounds);
                println!("\n## What the heads did\n\n{heads}");
                times
            }
            "families" => families::compare(rounds),
            "codes" => isal::compare(),
            "disk" => compare(Kind::Disk, &names, &works, rounds),
            "tmpfs" => compare(Kind::Tmpfs, &names, &works, rounds),
            "loops" => compare(Kind::Loops, &names, &works, rounds),
            _ => throttled::compare(),
        };
        println!("\n## {section}\n\n{table}");
    }
}

/// Each round has new filesystems, which take turns at each kind of work.
fn compare(kind: Kind, names: &[&'static str], works: &[&Work], rounds: usize) -> Table {
    let mut table = Table::new(names);
    table.rows = works
        .iter()
        .map(|work| Row::new(work.title, work.target(kind)))
        .collect();
    let store = match Store::new(kind) {
        Ok(store) => store,
        Err(reason) => return table.skipping_all(&reason),
    };
    for round in 0..rounds {
        let mut filesystems: Vec<(&str, Box<dyn Filesystem>)> = Vec::new();
        for name in names.iter().cycle().skip(round).take(names.len()) {
            match filesystems::make(name, &store) {
                Ok(filesystem) => filesystems.push((name, filesystem)),
                Err(reason) => table.skip(name, &reason),
            }
        }
        for (work, row) in works.iter().zip(&mut table.rows) {
            for (name, filesystem) in &mut filesystems {
                if let Some(figure) = (work.run)(&mut **filesystem, &store) {
                    row.add(name, figure);
                }
            }
        }
    }
    table
}
