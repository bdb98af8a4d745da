//! Erasure codes, usable without the filesystem.
//!
//! A stripe is stored as [`Codec::shards`] shards of [`Codec::cells_per_shard`] equally long
//! [`Cell`]s. Some cells hold the data as it is, and the others are linear combinations of those
//! over GF(256). Encoding, decoding and repair are each a [`Plan`]: it names the cells to read, and
//! computes the wanted ones from them. Byte `i` of a result depends only on byte `i` of each input,
//! so a plan also runs on any range of its cells.
//!
//! ```
//! use std::collections::HashMap;
//! use regenfs::code::{Cell, Codec, Plan, Request};
//!
//! const CELL_BYTES: usize = 1000;
//!
//! fn run(plan: &Plan, stored: &HashMap<Cell, Vec<u8>>) -> HashMap<Cell, Vec<u8>> {
//!     let inputs: Vec<&[u8]> = plan.reads().iter().map(|cell| &stored[cell][..]).collect();
//!     let mut results = vec![vec![0; CELL_BYTES]; plan.wanted().len()];
//!     let mut outputs: Vec<&mut [u8]> = results.iter_mut().map(|r| &mut r[..]).collect();
//!     plan.run(&inputs, &mut outputs);
//!     plan.wanted().iter().copied().zip(results).collect()
//! }
//!
//! // Cut the data into cells and encode it.
//! let codec = Codec::parse("clay:n=6,k=4")?;
//! let data: Vec<u8> = (0..codec.data_cells().len() * CELL_BYTES).map(|i| (i % 251) as u8).collect();
//! let pieces = data.chunks(CELL_BYTES).map(<[u8]>::to_vec);
//! let mut stored: HashMap<_, _> = codec.data_cells().iter().copied().zip(pieces).collect();
//! stored.extend(run(codec.encoder(), &stored));
//!
//! // Lose shard 1 and rebuild it, reading 2.5 shards where Reed-Solomon reads 4.
//! let lost: HashMap<_, _> = stored.extract_if(|cell, _| cell.shard == 1).collect();
//! let plan = codec.plan(&Request::new(lost.keys().copied()))?;
//! assert_eq!(plan.reads().len() as f64 / lost.len() as f64, 2.5);
//! assert_eq!(run(&plan, &stored), lost);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Families
//!
//! | Spec | What it saves |
//! |---|---|
//! | `rs:n=6,k=4` | Nothing: Reed-Solomon is the baseline |
//! | `clay:n=6,k=4` | Reads, at the same overhead |
//! | `less:n=9,k=6,cells=3` | Reads and seeks, at the same overhead |
//! | `gsrc:n=8,k=6,m=2,a=1` | Reads and the number of shards touched |
//! | `det:n=6,k=4,m=3` | What is sent, and reads for a data shard |
//! | `msr:n=8,k=4,repair=1/5+2/6` | What is sent, also for several shards at once |
//! | `gsd:design=fano,delta=2,h=3` | Reads; it also survives bad cells on top of lost shards |
//! | `tamo-barg:racks=4,disks=3,r=2,data-racks=2` | What is sent between racks |
//!
//! `docs/codes.md` describes each, and `regenfs plan` compares them.
//!
//! # Read and sent
//!
//! Shards lie in *domains*, such as hosts or racks. A plan has a [`Stage`] for each domain it reads
//! from, which may compute next to the disks and hand over less than it read. What is *read* and
//! what is *sent* across domains therefore differ, and [`Minimize`] chooses which matters more.
//! Where disks differ, give each a [`Cost`] instead.

// Three layers, each using only those below: `spec` on top, then `family`, then `engine`.
mod engine;
mod family;
mod spec;

pub use engine::{Cell, Codec, Cost, Minimize, Plan, RepairCost, Request, Stage, Unsolvable};
pub use spec::SpecError;
pub(crate) use spec::{is_feature, suggestions};
