//! Takes the pages of a call that failed out of the kernel's cache, before its caller hears of it.
//!
//! The kernel copies a write into its cache before it asks us, and newer kernels leave it there if we
//! refuse. Reads would then show bytes that the file does not have, and a program that writes only
//! what differs would never write them again. A truncation, hole or copy that fails halfway leaves
//! the opposite: pages from before a change that was partly made.
//!
//! So the error is held back until an [errand](super::eviction) has had those pages dropped.

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::eviction::Eviction;
use super::served::Served;
use super::translate::errno;
use crate::error::{Error, Result, fail};
use crate::meta::Ino;

/// A caller holds its file's lock while it waits, so this is a number of files.
const MAX_WAITING: usize = 1024;
/// The kernel lets a waiter have a page after a few turns, so each file has only a few of these.
const MAX_BLOCKED: usize = 256;
const REAP_INTERVAL: Duration = Duration::from_millis(100);

struct Failure {
    ino: Ino,
    range: Range<u64>,
    answer: Box<dyn FnOnce() + Send>,
}

pub(super) struct Invalidator {
    served: Arc<Served>,
    pub connection: Arc<OnceLock<Arc<OwnedFd>>>,
    failures: Sender<Failure>,
}

impl Invalidator {
    pub(super) fn start(served: Arc<Served>) -> Result<Invalidator> {
        let (failures, waiting) = crossbeam_channel::bounded(MAX_WAITING);
        let connection: Arc<OnceLock<Arc<OwnedFd>>> = Arc::default();
        let (own, shared) = (served.clone(), connection.clone());
        // Not on a thread that answers the kernel, which may first need other answers.
        super::spawn("invalidate", move || serve(&own, shared.wait(), &waiting))?;
        Ok(Invalidator {
            served,
            connection,
            failures,
        })
    }

    /// Gives `answer` the error of a call that was to change this range of the file.
    pub(super) fn fail(
        &self,
        ino: Ino,
        range: Range<u64>,
        error: Error,
        answer: impl FnOnce(fuser::Errno) + Send + 'static,
    ) {
        let errno = errno(error);
        let answer = Box::new(move || answer(errno));
        if let Err(refused) = self.failures.try_send(Failure { ino, range, answer }) {
            self.served.note_stale(ino);
            (refused.into_inner().answer)();
        }
    }
}

/// It never waits for an errand whose caller it has answered. That caller may write again at once,
/// lock the page that the errand waits for, and be the next in the queue.
fn serve(served: &Served, connection: &OwnedFd, waiting: &Receiver<Failure>) {
    let mut blocked: Vec<Eviction> = Vec::new();
    loop {
        let next = match blocked.is_empty() {
            true => waiting.recv().map_err(RecvTimeoutError::from),
            false => waiting.recv_timeout(REAP_INTERVAL),
        };
        blocked.retain_mut(|it| !it.has_ended());
        let Failure { ino, range, answer } = match next {
            Ok(failure) => failure,
            Err(RecvTimeoutError::Disconnected) if blocked.is_empty() => return,
            Err(_) => continue,
        };
        if let Err(error) = evict(connection, ino, range, &mut blocked) {
            log::warn!(
                "inode {} may show bytes that it does not have until it is opened again: {error}",
                ino.0
            );
            served.note_stale(ino);
        }
        answer();
    }
}

fn evict(
    connection: &OwnedFd,
    ino: Ino,
    range: Range<u64>,
    blocked: &mut Vec<Eviction>,
) -> Result<()> {
    if blocked.len() >= MAX_BLOCKED {
        fail!("{MAX_BLOCKED} processes of the daemon's wait for pages already");
    }
    let mut eviction = Eviction::start(connection, ino, range)?;
    if !eviction.wait_unless_blocked()? {
        blocked.push(eviction);
    }
    Ok(())
}
