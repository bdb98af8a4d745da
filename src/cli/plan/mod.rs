//! `plan`: what each code costs and saves, from the plans that a repair would really run.

mod advice;
mod bound;
mod repairs;

use serde::Serialize;

use super::args::Plan;
use super::output::{print, say, table};
use crate::code::{self, Codec};
use crate::disk::s3::Price;
use crate::error::{Error, Result};
use crate::pool::{MAX_DISKS, default_code};
use crate::text;
use repairs::Repair;

#[derive(Serialize)]
struct Figures {
    code: String,
    disks: usize,
    overhead: f64,
    tolerance: usize,
    cells_per_shard: usize,
    read_per_rebuilt: f64,
    sent_per_rebuilt: f64,
    features: Vec<String>,
    repairs: Vec<Repair>,
    #[serde(skip_serializing_if = "Option::is_none")]
    usable_bytes: Option<u64>,
    #[serde(flatten)]
    bill: Option<Bill>,
}

/// For disks that are full, and of 1 TB unless their size is given.
#[derive(Serialize)]
struct Bill {
    /// Of one disk.
    rebuild_cost: f64,
    /// Of all.
    scrub_cost: f64,
}

#[derive(Serialize)]
struct Comparison {
    disks: usize,
    choices: Vec<Figures>,
    recommended: String,
    reason: String,
    command: String,
}

fn figures(codec: &Codec, args: &Plan) -> Figures {
    let (repairs, disks) = (
        repairs::all(codec),
        args.disks.unwrap_or(codec.shards()) as f64,
    );
    let bill = |price: Price| {
        let of_disk = price.of(args.disk_size.unwrap_or(1_000_000_000_000));
        Bill {
            rebuild_cost: of_disk * repairs[0].read_per_rebuilt,
            scrub_cost: of_disk * disks,
        }
    };
    Figures {
        code: codec.spec().to_owned(),
        disks: codec.shards(),
        overhead: codec.overhead(),
        tolerance: codec.tolerance(),
        cells_per_shard: codec.cells_per_shard(),
        read_per_rebuilt: repairs[0].read_per_rebuilt,
        sent_per_rebuilt: repairs[0].sent_per_rebuilt,
        features: codec.features().collect(),
        bill: args.egress.map(bill),
        repairs,
        usable_bytes: (args.disk_size).map(|size| (size as f64 * disks / codec.overhead()) as u64),
    }
}

pub(super) fn run(args: &Plan) -> Result<u8> {
    if let Some(spec) = &args.code {
        let it = figures(&super::parse_code(spec)?, args);
        print(&it, args.format.json, || {
            show_code(&it);
            show_bills(std::slice::from_ref(&it), args);
        });
    } else {
        let comparison = compare(args.disks.unwrap_or(0), args)?;
        print(&comparison, args.format.json, || {
            show(&comparison);
            show_bills(&comparison.choices, args);
        });
    }
    Ok(0)
}

fn compare(disks: usize, args: &Plan) -> Result<Comparison> {
    if !(2..=MAX_DISKS).contains(&disks) {
        return Err(Error::Usage(format!(
            "a pool has from 2 to {MAX_DISKS} disks"
        )));
    }
    if let Some(bytes) = args.disk_size.filter(|bytes| *bytes < 1_000_000) {
        return Err(Error::Usage(format!(
            "--disk-size {bytes} is in bytes; add a unit, as in 12TB"
        )));
    }
    let usual = super::parse_code(&default_code(disks, args.parity)?)?;
    let (n, parity) = (usual.shards(), usual.tolerance());
    let mut specs = code::suggestions(disks, parity);
    let baseline = format!("rs:n={n},k={}", n - parity);
    specs.retain(|it| *it != baseline);
    specs.insert(0, baseline);
    specs.retain(|it| it != usual.spec());
    let others = specs.iter().map(|spec| super::parse_code(spec));
    let others: Vec<Codec> = others.collect::<Result<_>>()?;
    let (best, reason) = advice::recommend(&usual, &others);

    let mut all: Vec<&Codec> = [&usual].into_iter().chain(&others).collect();
    all.sort_by_key(|it| it.spec() != best.spec());
    let choices = all.iter().map(|it| figures(it, args)).collect();
    let dirs: Vec<String> = (1..=disks).map(|disk| format!("/srv/d{disk}")).collect();
    let command = format!(
        "regenfs create tank {} --code {}",
        dirs.join(" "),
        best.spec()
    );
    Ok(Comparison {
        disks,
        choices,
        recommended: best.spec().to_owned(),
        reason,
        command,
    })
}

fn show_bills(choices: &[Figures], args: &Plan) {
    let row = |it: &Figures| {
        let Bill {
            rebuild_cost,
            scrub_cost,
        } = it.bill.as_ref()?;
        Some(vec![
            it.code.clone(),
            text::money(*rebuild_cost),
            text::money(*scrub_cost),
        ])
    };
    if args.egress.is_some() {
        let size = args.disk_size.map_or("1 TB".to_owned(), text::size);
        say!("\nWhat the reads cost, with {size} on each disk:");
        table(
            &["CODE", ">REBUILD ONE", ">SCRUB ALL"],
            choices.iter().filter_map(row),
        );
    }
}

fn show_code(it: &Figures) {
    say!("{}", it.code);
    say!("  disks per stripe  {}", it.disks);
    say!(
        "  overhead          {:.2} ({:.0}% usable)",
        it.overhead,
        100.0 / it.overhead
    );
    say!(
        "  survives          any {}",
        text::count(it.tolerance, "lost disk")
    );
    say!("  cells per shard   {}", it.cells_per_shard);
    if !it.features.is_empty() {
        say!(
            "  features          {} (older releases refuse such a pool)",
            it.features.join(", ")
        );
    }
    let differs = it
        .repairs
        .iter()
        .any(|it| it.sent_to_daemon_per_rebuilt != it.sent_per_rebuilt);
    let headings = ["LOST", ">READ", ">RUNS", ">SENT", ">BOUND", ">TO DAEMON"];
    let headings = &headings[..5 + usize::from(differs)];
    let row = |it: &Repair| {
        let mut row = vec![
            format!("{}{}", it.loss, if it.sampled { " (a sample)" } else { "" }),
            format!("{:.2}", it.read_per_rebuilt),
            format!("{:.0}", it.runs),
            format!("{:.2}", it.sent_per_rebuilt),
            format!("{:.2}", it.bound),
            format!("{:.2}", it.sent_to_daemon_per_rebuilt),
        ];
        row.truncate(headings.len());
        row
    };
    say!();
    table(headings, it.repairs.iter().map(row));
    say!(
        "\nREAD is from disks and SENT between domains, both per byte rebuilt. No code of this space and"
    );
    say!(
        "tolerance sends less than BOUND, the cut-set bound. RUNS are the separate reads for one stripe."
    );
    if differs {
        say!("TO DAEMON is what crosses the network if the daemon is in none of the racks.");
    }
}

fn show(comparison: &Comparison) {
    let row = |it: &Figures| {
        vec![
            it.code.clone(),
            it.disks.to_string(),
            it.usable_bytes
                .map_or(format!("{:.0}%", 100.0 / it.overhead), text::size),
            it.tolerance.to_string(),
            format!("{:.2}", it.read_per_rebuilt),
            format!("{:.0}", it.repairs[0].runs),
            format!("{:.2}", it.repairs[0].sent_to_daemon_per_rebuilt),
        ]
    };
    table(
        &[
            "CODE",
            ">WIDTH",
            ">USABLE",
            ">SURVIVES",
            ">READ",
            ">RUNS",
            ">SENT",
        ],
        comparison.choices.iter().map(row),
    );
    say!(
        "\nFor one lost disk: READ is from disks and SENT from other hosts, both per byte rebuilt, and"
    );
    say!(
        "RUNS are the separate reads for one stripe. `regenfs plan --code CODE` shows larger losses."
    );
    say!(
        "\nRecommended: {}, because {}.",
        comparison.recommended,
        comparison.reason
    );
    say!("  {}", comparison.command);
}
