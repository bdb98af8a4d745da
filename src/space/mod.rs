//! Where stripes go, and how much more fits.

mod layout;

pub(crate) use layout::{COMPACTION_BYTES, FULL_SHARD_BYTES, JOURNAL_BYTES, Layout};
