//! Copes with a store that is full before its disk's size says so, as one with a quota can be.
//!
//! The disk then counts as no larger than what it holds, and its ballast makes room for the
//! metadata of deletions.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::link::Link;
use super::listings::Listings;
use crate::disk::{BALLAST, Host, SHARDS, TRIAL, is_full};

/// The simulator's is small, since it makes thousands.
const BALLAST_BYTES: usize = if cfg!(test) { 256 << 10 } else { 4 << 20 };
const RETRY: Duration = Duration::from_secs(10 * 60);

pub(super) struct Quota {
    host: Arc<dyn Host>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// What the disk held when the store last refused more.
    ceiling: Option<u64>,
    /// When to see to the ballast, and to try whether there is room again.
    due_at: Option<Duration>,
    was_written: bool,
}

impl Quota {
    pub(super) fn new(host: Arc<dyn Host>) -> Quota {
        Quota {
            host,
            known: Mutex::default(),
        }
    }

    pub(super) fn ceiling(&self) -> u64 {
        self.known.lock().ceiling.unwrap_or(u64::MAX)
    }

    pub(super) fn take_ballast(link: &Link) -> io::Result<()> {
        link.put(BALLAST, &noise(BALLAST_BYTES))
    }

    /// Makes a write of the pool's, and for metadata spends the ballast if it must.
    pub(super) fn write(
        &self,
        link: &Link,
        listings: &Listings,
        name: &str,
        write: impl Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        let (outcome, mut known) = (write(), self.known.lock());
        if !std::mem::replace(&mut known.was_written, true) {
            known.due_at = Some(Duration::ZERO);
        }
        if !outcome.as_ref().is_err_and(is_full) {
            return outcome;
        }
        (known.ceiling, known.due_at) = (listings.used_bytes(), Some(self.host.uptime() + RETRY));
        drop(known);
        if name.starts_with(SHARDS) {
            return outcome;
        }
        link.delete(&[BALLAST.to_owned()]).and_then(|()| write())
    }

    /// Returns at once unless the disk has just come into use, or has been full for a while.
    pub(super) fn tend(&self, link: &Link, listings: &Listings) -> io::Result<()> {
        let (now, mut known) = (self.host.uptime(), self.known.lock());
        if known.due_at.take_if(|due| now >= *due).is_none() {
            return Ok(());
        }
        let was_full = known.ceiling.is_some();
        known.due_at = was_full.then_some(now + RETRY);
        drop(known);
        link.label()?;
        if listings.size(link, BALLAST)?.is_none() {
            Quota::take_ballast(link)?;
        }
        if was_full {
            link.put(TRIAL, &noise(2 * BALLAST_BYTES))?;
            link.delete(&[TRIAL.to_owned()])?;
            let known = &mut *self.known.lock();
            (known.ceiling, known.due_at) = (None, None);
        }
        Ok(())
    }
}

/// The store may compress.
fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::fill(&mut bytes);
    bytes
}
