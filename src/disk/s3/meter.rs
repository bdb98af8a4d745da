//! Counts what passes between this process and one disk's store.

use std::io::{self, ErrorKind, Read};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// A body that is slower than this for long is given up, or a trickle could last for ever.
const MIN_BYTES_PER_SECOND: f64 = 8192.0;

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

    pub(super) fn fetching<R: Read>(&self, body: R, grace: Duration) -> Counting<'_, R> {
        Counting {
            body,
            deadline: Instant::now() + grace,
            count: &self.fetched,
            moved_at: Some(&self.moved_at),
        }
    }

    pub(super) fn sending<R: Read>(&self, body: R, grace: Duration) -> Counting<'_, R> {
        Counting {
            body,
            deadline: Instant::now() + grace,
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
    /// Each byte puts it off.
    deadline: Instant,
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
        self.deadline += Duration::from_secs_f64(length as f64 / MIN_BYTES_PER_SECOND);
        if length > 0 && Instant::now() > self.deadline {
            return Err(io::Error::new(ErrorKind::TimedOut, "it is too slow"));
        }
        Ok(length)
    }
}
