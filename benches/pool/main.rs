//! Whole pools under load. Needs root. `cargo bench --bench pool -- NAME...` runs some of them.

#[path = "../common/mod.rs"]
mod common;
mod jobs;
mod many;
mod packing;
mod scale;
mod scattered;
mod snapshots;

const BENCHMARKS: [(&str, fn()); 13] = [
    ("scattered", scattered::compare),
    ("rebuild", jobs::rebuild_onto_spares),
    ("latency", jobs::latency_beside_jobs),
    ("sizes", scale::sizes),
    ("files", many::files),
    ("stripes", many::stripes),
    ("writers", many::writers),
    ("compression", packing::compression),
    ("encryption", packing::encryption),
    ("copy", snapshots::copy),
    ("snapshot", snapshots::commands),
    ("holdup", snapshots::holdup),
    ("history", snapshots::beside_many),
];

fn main() {
    let wanted = common::arguments(&BENCHMARKS.map(|(name, _)| name));
    for (name, run) in BENCHMARKS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            println!("\n{name}");
            run();
        }
    }
}
