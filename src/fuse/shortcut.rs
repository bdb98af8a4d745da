//! Lets one small read at a time go to its disk on the thread that received it, which saves two
//! wake-ups. If that disk hangs the thread is lost meanwhile, but its caller is not: the reply is
//! kept here, where another thread finds it and reads again, around the disk.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use fuser::ReplyData;
use parking_lot::Mutex;

use super::translate::errno;
use crate::disk::Lane;
use crate::error::Result;
use crate::fs::Filesystem;
use crate::meta::Ino;
use crate::stripe::SLOW_READ;

#[derive(Clone, Copy)]
pub(super) struct Read {
    pub ino: Ino,
    pub offset: u64,
    pub length: usize,
}

impl Read {
    /// The ordinary way, through the disks' queues.
    pub(super) fn answer(self, fs: &Filesystem, reply: ReplyData) {
        send(fs.read(self.ino, self.offset, self.length), reply);
    }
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
    pub(super) fn answer(&self, fs: &Filesystem, read: Read, reply: ReplyData) {
        if self.is_taken.swap(true, Ordering::Acquire) {
            return read.answer(fs, reply);
        }
        *self.waiting.lock() = Some((read, reply, Instant::now()));
        let outcome = fs.read_on(Lane::Caller, read.ino, read.offset, read.length);
        let waiting = self.waiting.lock().take();
        self.is_taken.store(false, Ordering::Release);
        if let Some((_, reply, _)) = waiting {
            send(outcome, reply);
        }
    }

    /// Answers a read that has been waiting too long, if there is one.
    pub(super) fn rescue(&self, fs: &Filesystem) {
        let stuck = self
            .waiting
            .lock()
            .take_if(|(.., since)| since.elapsed() > SLOW_READ);
        if let Some((read, reply, _)) = stuck {
            read.answer(fs, reply);
        }
    }
}
