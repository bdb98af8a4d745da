//! Lets one small read at a time go to its disk on the thread that received it, which saves two
//! wake-ups. If that disk hangs the thread is lost meanwhile, but its caller is not: the reply is
//! kept here, where another thread finds it and reads again, around the disk.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use fuser::ReplyData;
use parking_lot::Mutex;

use super::served::{Read, Served};
use super::translate::errno;
use crate::disk::Lane;
use crate::error::Result;
use crate::stripe::SLOW_READ;

/// The ordinary way, through the disks' queues.
pub(super) fn answer_queued(served: &Served, read: Read, reply: ReplyData) {
    send(served.read(read, Lane::Read), reply);
}

fn send(read: Result<bytes::Bytes>, reply: ReplyData) {
    match read {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

#[derive(Default)]
pub(super) struct Shortcut {
    is_taken: AtomicBool,
    waiting: Mutex<Option<(Read, ReplyData, Instant)>>,
}

impl Shortcut {
    pub(super) fn answer(&self, served: &Served, read: Read, reply: ReplyData) {
        if self.is_taken.swap(true, Ordering::Acquire) {
            return answer_queued(served, read, reply);
        }
        *self.waiting.lock() = Some((read, reply, Instant::now()));
        let outcome = served.read(read, Lane::Caller);
        let waiting = self.waiting.lock().take();
        self.is_taken.store(false, Ordering::Release);
        if let Some((_, reply, _)) = waiting {
            send(outcome, reply);
        }
    }

    /// Answers a read that has been waiting too long, if there is one.
    pub(super) fn rescue(&self, served: &Served) {
        let stuck = self
            .waiting
            .lock()
            .take_if(|(.., since)| since.elapsed() > SLOW_READ);
        if let Some((read, reply, _)) = stuck {
            answer_queued(served, read, reply);
        }
    }
}
