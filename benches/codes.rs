//! Speed of each code on one core: `cargo bench --bench codes`.
//!
//! Encoding and decoding count a stripe's data bytes, and repair the bytes rebuilt.

use divan::Bencher;
use divan::counter::BytesCount;
use regenfs::code::{Cell, Codec, Minimize, Plan, Request};

#[rustfmt::skip]
const SPECS: &[&str] = &[
    "clay:n=6,k=4", "clay:n=8,k=6", "clay:n=9,k=6", "clay:n=12,k=8", "clay:n=14,k=10",
    "det:n=6,k=4,m=3", "det:n=13,k=10,m=3",
    "gsd:design=fano,delta=2,h=3", "gsd:design=pg23,delta=2,h=2,layout=inline",
    "gsrc:n=8,k=6,m=2,a=1", "gsrc:n=18,k=16,m=4,a=2",
    "less:n=6,k=4,cells=2", "less:n=9,k=6,cells=3", "less:n=14,k=10,cells=4",
    "msr:n=8,k=4,repair=1/5+2/6+3/5", "msr:n=6,k=3,repair=all",
    "rs:n=6,k=4", "rs:n=12,k=8",
    "tamo-barg:racks=4,disks=3,r=2,data-racks=2",
    "tamo-barg:racks=6,disks=3,r=2,data-racks=4,helpers=5",
    "tamo-barg:racks=4,disks=3,r=2,data-racks=2,tower=paper",
    "tamo-barg:racks=5,disks=3,r=2,data-racks=3,tower=paper",
];

const SHARD_BYTES: usize = 8 << 20;

fn main() {
    divan::Divan::default()
        .sample_count(15)
        .sample_size(1)
        .config_with_args()
        .main();
}

fn parse(spec: &str) -> Codec {
    Codec::parse(spec).expect("the listed specs are valid")
}

fn first_shards(codec: &Codec, count: usize) -> Request {
    let cells = |shard| (0..codec.cells_per_shard()).map(move |index| Cell { shard, index });
    Request::new((0..count).flat_map(cells))
}

fn first_domain(codec: &Codec) -> Request {
    first_shards(codec, codec.rack_size().unwrap_or(1)).minimize(Minimize::Sent)
}

fn time_plan(bencher: Bencher, codec: &Codec, plan: &Plan, counted_cells: usize) {
    let cell_bytes = (SHARD_BYTES / codec.cells_per_shard()).next_multiple_of(64);
    let mut read = vec![0; plan.reads().len() * cell_bytes];
    fastrand::Rng::with_seed(1).fill(&mut read);
    let mut written = vec![1; plan.wanted().len() * cell_bytes];
    let inputs: Vec<&[u8]> = read.chunks(cell_bytes).collect();
    let mut outputs: Vec<&mut [u8]> = written.chunks_mut(cell_bytes).collect();
    bencher
        .counter(BytesCount::new(counted_cells * cell_bytes))
        .bench_local(|| plan.run(&inputs, &mut outputs));
}

#[divan::bench(args = SPECS)]
fn encode(bencher: Bencher, spec: &str) {
    let codec = parse(spec);
    time_plan(bencher, &codec, codec.encoder(), codec.data_cells().len());
}

/// As many shards lost as the code tolerates.
#[divan::bench(args = SPECS)]
fn decode(bencher: Bencher, spec: &str) {
    let codec = parse(spec);
    let plan = codec
        .plan(&first_shards(&codec, codec.tolerance()))
        .expect("within tolerance");
    time_plan(bencher, &codec, &plan, codec.data_cells().len());
}

/// One shard or rack lost, and as little sent as can be.
#[divan::bench(args = SPECS)]
fn repair_sent(bencher: Bencher, spec: &str) {
    let codec = parse(spec);
    let plan = codec.plan(&first_domain(&codec)).expect("within tolerance");
    time_plan(bencher, &codec, &plan, plan.wanted().len());
}

/// One shard lost.
#[divan::bench(args = SPECS)]
fn repair(bencher: Bencher, spec: &str) {
    let codec = parse(spec);
    let plan = codec
        .plan(&first_shards(&codec, 1))
        .expect("within tolerance");
    time_plan(bencher, &codec, &plan, plan.wanted().len());
}

/// Each sample has a new codec, so that nothing is cached.
fn time_planning(bencher: Bencher, spec: &str, request: impl Fn(&Codec) -> Request) {
    bencher
        .with_inputs(|| parse(spec))
        .bench_local_refs(|codec| codec.plan(&request(codec)));
}

#[divan::bench(args = SPECS)]
fn plan_decode(bencher: Bencher, spec: &str) {
    time_planning(bencher, spec, |codec| {
        first_shards(codec, codec.tolerance())
    });
}

#[divan::bench(args = SPECS)]
fn plan_repair(bencher: Bencher, spec: &str) {
    time_planning(bencher, spec, |codec| first_shards(codec, 1));
}

#[divan::bench(args = SPECS)]
fn plan_repair_sent(bencher: Bencher, spec: &str) {
    time_planning(bencher, spec, first_domain);
}

#[divan::bench(args = SPECS)]
fn plan_one_cell(bencher: Bencher, spec: &str) {
    time_planning(bencher, spec, |_| {
        Request::new([Cell { shard: 0, index: 0 }]).lost_shards([0])
    });
}
