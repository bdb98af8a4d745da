//! Our codes beside ISA-L's Reed-Solomon, on one core and the same buffers.

use std::ffi::c_int;

use libloading::Library;
use regenfs::code::{Cell, Codec, Plan, Request};

use crate::common::harness::{MIB, files};
use crate::common::seconds;
use crate::report::Base::Peer;
use crate::report::Goal::{self, AtLeast};
use crate::report::{OURS, Row, Table};

const ISAL: &str = "ISA-L";
const DATA_SHARDS: usize = 4;
const SAMPLES: usize = 101;
const SHARD_BYTES: usize = 8 * MIB;

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

struct Isal(Library);

impl Isal {
    /// Sums four shards into each output. A rebuild is the same call with one output, and takes
    /// the same time whatever the coefficients are.
    fn sum(&self, shards: &[u8], outputs: &mut [u8]) {
        let sources: Vec<*const u8> = shards
            .chunks_exact(SHARD_BYTES)
            .map(<[u8]>::as_ptr)
            .collect();
        let outputs: Vec<*mut u8> = outputs
            .chunks_exact_mut(SHARD_BYTES)
            .map(<[u8]>::as_mut_ptr)
            .collect();
        let matrix: Vec<u8> = (2..).take(sources.len() * outputs.len()).collect();
        let mut tables = vec![0; 32 * matrix.len()];
        let (k, rows) = (sources.len() as c_int, outputs.len() as c_int);
        // SAFETY: the types are those of erasure_code.h, and every buffer has the size it asks for.
        unsafe {
            let init_tables = *self.0.get::<InitTables>(b"ec_init_tables").unwrap();
            let encode = *self.0.get::<EncodeData>(b"ec_encode_data").unwrap();
            init_tables(k, rows, matrix.as_ptr(), tables.as_mut_ptr());
            encode(
                SHARD_BYTES as c_int,
                k,
                rows,
                tables.as_ptr(),
                sources.as_ptr(),
                outputs.as_ptr(),
            );
        }
    }
}

fn run(codec: &Codec, plan: &Plan, shards: &[u8], outputs: &mut [u8]) {
    let cell_bytes = SHARD_BYTES / codec.cells_per_shard();
    let inputs: Vec<&[u8]> = shards.chunks(cell_bytes).take(plan.reads().len()).collect();
    plan.run(
        &inputs,
        &mut outputs.chunks_mut(cell_bytes).collect::<Vec<_>>(),
    );
}

/// The first `length` bytes from a page boundary on.
fn aligned(bytes: &mut [u8], length: usize) -> &mut [u8] {
    let start = bytes.as_ptr().align_offset(4096);
    &mut bytes[start..start + length]
}

pub fn compare() -> Table {
    let mut table = Table::new(&[ISAL, OURS]);
    // SAFETY: ISA-L runs nothing when it is loaded.
    let isal = unsafe { Library::new("libisal.so.2") }.map(Isal).ok();
    if isal.is_none() {
        table.skip(ISAL, "libisal.so.2 is not installed");
    }
    let cases: [(&str, &str, usize, &'static [Goal]); 3] = [
        (
            "`rs` encode, GB/s of data",
            "rs:n=6,k=4",
            2,
            &[AtLeast(1.0, Peer(ISAL))],
        ),
        (
            "`clay` encode, GB/s of data",
            "clay:n=6,k=4",
            2,
            &[AtLeast(0.5, Peer(ISAL))],
        ),
        (
            "`clay` repair of one shard, GB/s rebuilt",
            "clay:n=6,k=4",
            1,
            &[AtLeast(0.5, Peer(ISAL))],
        ),
    ];
    let mut buffers = [1, 2].map(|seed| files::bytes(seed, (DATA_SHARDS + 1) * SHARD_BYTES));
    let [shards, outputs] = buffers
        .each_mut()
        .map(|it| aligned(it, DATA_SHARDS * SHARD_BYTES));
    for (title, spec, made, goals) in cases {
        let (codec, mut row) = (Codec::parse(spec).unwrap(), Row::new(title, goals));
        let lost = (0..codec.cells_per_shard()).map(|index| Cell { shard: 0, index });
        let repair = codec.plan(&Request::new(lost)).unwrap();
        let (plan, counted) = if made == 1 {
            (&*repair, 1)
        } else {
            (codec.encoder(), DATA_SHARDS)
        };
        let (outputs, gigabytes) = (
            &mut outputs[..made * SHARD_BYTES],
            (counted * SHARD_BYTES) as f64 / 1e9,
        );
        for _ in 0..SAMPLES {
            row.add(
                OURS,
                gigabytes / seconds(|| run(&codec, plan, shards, outputs)),
            );
            if let Some(isal) = &isal {
                row.add(ISAL, gigabytes / seconds(|| isal.sum(shards, outputs)));
            }
        }
        table.rows.push(row);
    }
    table
}
