//! regenfs beside `rclone mount` and s3fs on one SeaweedFS, and behind a delay. Needs root.
//!
//! `cargo bench --bench s3` runs `peers` and `delay`, or the one that is named after `--`.
//! `ROUNDS` sets the number of samples, `STREAM_MIB` the stream, `COPIES` how often the archive
//! holds this project's source, and `TMPDIR` the server's disk.

mod clients;
#[allow(dead_code, reason = "the other benchmarks use the rest")]
#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/s3/stores/mod.rs"]
mod stores;
mod work;

use std::time::Duration;

use clients::{Client, Peer, Regenfs};
use common::harness::{self, MIB, files, scale};
use stores::proxy::{Proxy, Rules};
use stores::seaweed::Seaweed;
use work::Archive;

const SECTIONS: [&str; 2] = ["peers", "delay"];
const DELAY: Duration = Duration::from_millis(30);
const ROWS: [&str; 4] = [
    "Stream write, MB/s of the file",
    "Stream write, MB/s stored, parity included",
    "Cold stream read, MB/s",
    "Untar, files/s",
];

fn main() {
    let words = common::arguments(&SECTIONS);
    let is_chosen = |name: &str| words.is_empty() || words.iter().any(|word| word == name);
    let server = Seaweed::start();
    let (store, stream) = (
        server.endpoint,
        files::bytes(1, scale("STREAM_MIB", 512) * MIB),
    );
    if is_chosen("peers") {
        let archive = Archive::new(scale("COPIES", 5));
        let names = ["regenfs", "rclone", "rclone-cached", "s3fs"];
        println!("\n## peers\n");
        compare(&names, |name, prefix| {
            let mut client: Box<dyn Client> = match name {
                "regenfs" => Box::new(Regenfs::new(store, prefix)),
                _ => Box::new(Peer::new(name, store, prefix)),
            };
            let mut figures = work::stream(&mut *client, &stream, || store.bytes(prefix));
            figures.push(work::untar(&mut *client, &archive));
            figures
        });
    }
    if is_chosen("delay") {
        println!("\n## delay\n");
        compare(&["30ms", "0ms"], |name, prefix| {
            let proxy = Proxy::before(store);
            proxy.set(Rules {
                delay: DELAY * u32::from(name == "30ms"),
                ..Rules::default()
            });
            let mut client = Regenfs::new(proxy.endpoint, prefix);
            work::stream(&mut client, &stream, || store.bytes(prefix))
        });
    }
}

/// Prints the medians of what `measure` returns for each name and a new prefix, a figure for each
/// of the first `ROWS`, and the ratios of the first name to the others. The names take turns.
fn compare(names: &[&'static str], measure: impl Fn(&'static str, &str) -> Vec<f64>) {
    let mut samples = vec![Vec::new(); names.len()];
    for round in 0..scale("ROUNDS", 3) {
        for at in (0..names.len()).map(|turn| (turn + round) % names.len()) {
            let figures = measure(names[at], &format!("{}-{round}/", names[at]));
            eprintln!("{}: {figures:.1?}", names[at]);
            samples[at].push(figures);
        }
    }
    println!("| Work | {} | Ratio |", names.join(" | "));
    println!("|{}", "---|".repeat(names.len() + 2));
    for (row, title) in ROWS.iter().enumerate().take(samples[0][0].len()) {
        let median = |of: &Vec<Vec<f64>>| common::median(of.iter().map(|it| it[row]).collect());
        let medians: Vec<f64> = samples.iter().map(median).collect();
        let figures: Vec<String> = medians.iter().map(|it| format!("{it:.1}")).collect();
        let ratio = |at: usize| format!("{:.2} × {}", medians[0] / medians[at], names[at]);
        let ratios: Vec<String> = (1..names.len()).map(ratio).collect();
        println!(
            "| {title} | {} | {} |",
            figures.join(" | "),
            ratios.join(", ")
        );
    }
}
