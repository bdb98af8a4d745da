//! Every promise of bytes and inodes, for each drive.
//!
//! A write is accepted against a [`Promise`], which is in bytes of files and names no disk. Nothing
//! is put on a disk without a [`Claim`], which does. A job gets one only where that leaves room for
//! all that is promised.

mod footprint;
mod layout;
mod ledger;
mod margins;
mod racks;
mod sharing;
mod values;

pub(crate) use footprint::{Footprint, LEAST_DEAD_SHARE, Portion, Weight};
pub(crate) use layout::{FreeBytes, Layout};
pub(crate) use ledger::{Capacity, Ledger, Usage};
pub(crate) use margins::{FULL_SHARD_BYTES, JOURNAL_BYTES, LARGE_SHARD_BYTES, Purpose};
pub(crate) use racks::misfit as racks_misfit;
pub(crate) use values::{Amount, Claim, Promise, Returning};
