//! Disks that are a prefix in an S3 store.
//!
//! [`Objects`] makes one request, a `Link` repeats it, and a [`Bucket`] is the disk. The simulator
//! stands in for the first, and so tests the other two.

mod address;
mod bucket;
mod client;
mod conditional;
mod diagnosis;
mod holder;
mod keys;
mod lease;
mod link;
mod listings;
mod meter;
mod objects;
mod quota;

pub(crate) use address::{Address, Price};
pub(crate) use bucket::{Bucket, Terms};
pub(super) use client::Client;
pub(crate) use conditional::{is_taken, taken};
pub(crate) use holder::Holder;
pub(crate) use lease::Lease;
pub(crate) use meter::{Meter, Metered};
pub(crate) use objects::Objects;
#[cfg(test)]
pub(crate) use objects::{Attempt, Condition, Failure, Object, Page, Query};
