//! Repeats requests that fail in passing, and decides when a store is down.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::objects::{Attempt, Condition, Failure, Object, Objects, Page, Query};
use crate::disk::{Host, LABEL, MAX_LABEL_BYTES};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A server that takes no connection has this long to start again.
const RESTART_TIME: Duration = Duration::from_secs(5);
/// For an error that may be one object's, and for a store that nothing depends on yet.
const SHORT_PATIENCE: Duration = Duration::from_secs(10);
/// The most that one call has under way.
const MAX_AT_ONCE: usize = 8;

pub(super) struct Link {
    objects: Arc<dyn Objects>,
    host: Arc<dyn Host>,
    timeout: Duration,
    pub is_in_use: AtomicBool,
    /// A request has failed for good since the label was last read.
    pub has_failed: AtomicBool,
    /// Why no more requests are made. A disk that returns gets a new link.
    pub down: OnceLock<String>,
}

pub(super) fn no_label() -> io::Error {
    io::Error::new(
        io::ErrorKind::NotFound,
        "no label is there; is the prefix right?",
    )
}

impl Link {
    pub(super) fn new(objects: Arc<dyn Objects>, host: Arc<dyn Host>, timeout: Duration) -> Link {
        Link {
            objects,
            host,
            timeout,
            is_in_use: AtomicBool::new(false),
            has_failed: AtomicBool::new(false),
            down: OnceLock::new(),
        }
    }

    fn patience(&self, failure: &Failure) -> Duration {
        let most = match (failure, self.is_in_use.load(Ordering::Relaxed)) {
            (Failure::Passing(_), true) => Duration::MAX,
            (Failure::Unreachable(_), true) => RESTART_TIME,
            (Failure::Passing(_) | Failure::Internal(_), _) => SHORT_PATIENCE,
            _ => Duration::ZERO,
        };
        most.min(self.timeout)
    }

    fn give_up(&self, failure: &Failure) {
        match failure {
            Failure::Absent | Failure::Conflict => return,
            Failure::Unreachable(why) | Failure::Passing(why) => drop(self.down.set(why.clone())),
            _ => {}
        }
        self.has_failed.store(true, Ordering::Relaxed);
    }

    /// Every request of ours may be made twice.
    pub(super) fn insist<T>(
        &self,
        mut request: impl FnMut(&dyn Objects) -> Attempt<T>,
    ) -> Attempt<T> {
        let (mut waited, mut pause) = (Duration::ZERO, FIRST_PAUSE);
        loop {
            if let Some(why) = self.down.get() {
                return Err(Failure::Unreachable(why.clone()));
            }
            let started = self.host.uptime();
            let failure = match request(&*self.objects) {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            // An attempt that took longer was a large one, or this process was not running.
            waited += (self.host.uptime() - started).min(self.timeout / 3) + pause;
            if waited >= self.patience(&failure) {
                self.give_up(&failure);
                return Err(failure);
            }
            log::debug!("a request is made again: {failure:?}");
            self.host.sleep(pause.mul_f32(0.5 + fastrand::f32()));
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    pub(super) fn knock(&self) {
        if let Err(failure) = self.objects.knock() {
            self.give_up(&failure);
        }
    }

    /// `None` if there is no such object.
    pub(super) fn get(&self, name: &str, limit: usize) -> io::Result<Option<Object>> {
        match self.insist(|objects| objects.get(name, limit)) {
            Err(Failure::Absent) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    pub(super) fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.insist(|objects| objects.put(name, bytes, Condition::Always))?;
        Ok(())
    }

    pub(super) fn delete(&self, names: &[String]) -> io::Result<()> {
        self.delete_after(|| Ok(()), names)
    }

    /// `check` comes before each attempt.
    pub(super) fn delete_after(
        &self,
        check: impl Fn() -> io::Result<()>,
        names: &[String],
    ) -> io::Result<()> {
        self.insist(|objects| match check() {
            Ok(()) => objects.delete(names).map(Ok),
            refusal => Ok(refusal),
        })?
    }

    pub(super) fn label(&self) -> io::Result<Vec<u8>> {
        let found = self.get(LABEL, MAX_LABEL_BYTES)?;
        self.has_failed.store(found.is_none(), Ordering::Relaxed);
        found.map(|it| it.bytes).ok_or_else(no_label)
    }

    /// Asks for each page when it is wanted.
    pub(super) fn pages(&self, query: Query) -> impl Iterator<Item = io::Result<Page>> {
        let mut next = Some(query);
        std::iter::from_fn(move || {
            let query = next.take()?;
            let page = self.insist(|objects| objects.list(&query));
            let token = page.as_ref().ok().and_then(|page| page.token.clone());
            if token.is_some() && token == query.token {
                return Some(Err(io::Error::other("the store's listing never ends")));
            }
            next = token.is_some().then_some(Query { token, ..query });
            Some(page.map_err(io::Error::from))
        })
    }

    /// Works on several items at once, and returns the outcomes in order.
    pub(super) fn each<T: Sync, U: Send>(
        &self,
        items: &[T],
        work: impl Fn(&T) -> U + Sync,
    ) -> Vec<U> {
        let work_on = |share: &[T]| -> Vec<U> { share.iter().map(&work).collect() };
        if items.len() < 2 || !self.host.has_threads() {
            return work_on(items);
        }
        std::thread::scope(|scope| {
            let shares = items.chunks(items.len().div_ceil(MAX_AT_ONCE));
            let threads: Vec<_> = shares.map(|it| scope.spawn(|| work_on(it))).collect();
            let outcomes = threads.into_iter().map(|thread| thread.join());
            outcomes
                .flat_map(|it| it.expect("a panic ends the process"))
                .collect()
        })
    }
}
