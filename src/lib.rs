//! An erasure-coded FUSE filesystem that heals by minimum-bandwidth repair.
//!
//! The [`code`] module offers the erasure codes by themselves. [`run`] is the `regenfs` command.

#![warn(missing_docs)]

mod cli;
pub mod code;
mod content;
mod crypt;
mod daemon;
mod disk;
mod error;
mod fs;
mod fuse;
mod gf;
mod health;
mod jobs;
mod meta;
mod owners;
mod pool;
#[cfg(test)]
mod sim;
mod snapshots;
mod space;
mod stripe;
mod sync;
mod text;

pub use cli::run;
