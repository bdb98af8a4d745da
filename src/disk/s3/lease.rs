//! A bucket's `lock`: who has the pool open, and how much the bucket held when that was written.

use serde::{Deserialize, Serialize};

use super::Holder;
use super::listings::Usage;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Lease {
    /// Drawn anew whenever the pool is opened.
    pub writer: u64,
    pub holder: Holder,
    /// A hash of where the holder keeps its index.
    pub index: u64,
    /// So that no two renewals are the same bytes.
    pub renewals: u64,
    pub is_released: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Lock {
    pub lease: Lease,
    pub usage: Option<Usage>,
}

impl Lock {
    pub(super) fn parse(bytes: &[u8]) -> Option<Lock> {
        serde_json::from_slice(bytes).ok()
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("our structures always serialize")
    }
}
