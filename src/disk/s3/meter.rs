//! Counts what passes between this process and one disk's store.

use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Metered {
    pub requests: u64,
    /// Of bodies, without headers.
    pub bytes_fetched: u64,
    pub bytes_sent: u64,
}

#[derive(Default)]
pub(crate) struct Meter {
    requests: AtomicU64,
    fetched: AtomicU64,
    sent: AtomicU64,
    moved_at: Mutex<Option<Instant>>,
}

impl Meter {
    pub(super) fn count_request(&self) {
        self.requests.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn fetching<R: Read>(&self, body: R) -> Counting<'_, R> {
        Counting {
            body,
            count: &self.fetched,
            moved_at: Some(&self.moved_at),
        }
    }

    pub(super) fn sending<R: Read>(&self, body: R) -> Counting<'_, R> {
        Counting {
            body,
            count: &self.sent,
            moved_at: None,
        }
    }

    /// How long no byte has arrived.
    pub(super) fn silence(&self) -> Duration {
        self.moved_at
            .lock()
            .map_or(Duration::MAX, |it| it.elapsed())
    }

    pub(crate) fn read(&self) -> Metered {
        Metered {
            requests: self.requests.load(Ordering::Relaxed),
            bytes_fetched: self.fetched.load(Ordering::Relaxed),
            bytes_sent: self.sent.load(Ordering::Relaxed),
        }
    }
}

pub(super) struct Counting<'a, R> {
    body: R,
    count: &'a AtomicU64,
    moved_at: Option<&'a Mutex<Option<Instant>>>,
}

impl<R: Read> Read for Counting<'_, R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let length = self.body.read(into)?;
        self.count.fetch_add(length as u64, Ordering::Relaxed);
        if let Some(moved_at) = self.moved_at {
            *moved_at.lock() = Some(Instant::now());
        }
        Ok(length)
    }
}
