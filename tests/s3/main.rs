//! Pools on real S3 servers, which each test starts on loopback in a network namespace of its own.
//! All are ignored, since they need root and the servers; `.ci/run` installs those and runs them.

mod cache;
mod ceph;
mod faults;
#[allow(dead_code, reason = "the tests of directories use the rest")]
#[path = "../pool/harness/mod.rs"]
mod harness;
mod load;
mod membership;
mod messages;
mod prices;
mod programs;
mod stored;
mod stores;
mod writers;
