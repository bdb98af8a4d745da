//! The ledger's entries, as values. Each stands until it is dropped.

use std::io;
use std::sync::Arc;

use super::Ledger;
use crate::disk::{Disk, Drive, Lane, Pending};
use crate::pool::DiskId;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Amount {
    pub bytes: u64,
    pub files: u64,
}

impl Amount {
    pub(crate) fn file(bytes: u64) -> Amount {
        Amount { bytes, files: 1 }
    }

    pub(crate) fn plus(self, other: Amount) -> Amount {
        Amount {
            bytes: self.bytes.saturating_add(other.bytes),
            files: self.files.saturating_add(other.files),
        }
    }

    pub(crate) fn less(self, other: Amount) -> Amount {
        Amount {
            bytes: self.bytes.saturating_sub(other.bytes),
            files: self.files.saturating_sub(other.files),
        }
    }
}

/// Room for bytes of files that are in no stripe yet.
pub(crate) struct Promise {
    ledger: Arc<Ledger>,
    bytes: u64,
}

impl Promise {
    pub(crate) fn new(ledger: Arc<Ledger>) -> Promise {
        Promise { ledger, bytes: 0 }
    }

    /// Returns whether there was room.
    pub(crate) fn try_grow(&mut self, bytes: u64) -> bool {
        let is_granted = self.ledger.try_promise(bytes);
        self.bytes += if is_granted { bytes } else { 0 };
        is_granted
    }

    /// Makes it what its holder really owes, which is no more than was granted but for overheads.
    pub(crate) fn settle(&mut self, bytes: u64) {
        if self.bytes != bytes {
            self.ledger
                .revise_promise(std::mem::replace(&mut self.bytes, bytes), bytes);
        }
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.settle(0);
    }
}

/// Room on one disk for one write.
pub(crate) struct Claim {
    pub(super) ledger: Arc<Ledger>,
    pub(super) disk: DiskId,
    pub(super) drive: Arc<Drive>,
    pub(super) amount: Amount,
}

impl Claim {
    pub(crate) fn disk(&self) -> DiskId {
        self.disk
    }

    pub(crate) fn drive(&self) -> Arc<Drive> {
        self.drive.clone()
    }

    /// Starts the write. The claim stands until the drive's free space shows what that took.
    pub(crate) fn spend<T: Send + 'static>(
        self,
        lane: Lane,
        write: impl FnOnce(&dyn Disk, &Drive) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.drive.clone().submit(lane, move |disk, drive| {
            let outcome = write(disk, drive);
            let _ = drive.measure(disk);
            drop(self);
            outcome
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.ledger.release(self.disk, self.amount);
    }
}

/// Room that a file on a disk may be about to give back.
pub(crate) struct Returning {
    pub(super) ledger: Arc<Ledger>,
    pub(super) disk: DiskId,
    pub(super) bytes: u64,
}

impl Drop for Returning {
    fn drop(&mut self) {
        self.ledger.stop_expecting(self.disk, self.bytes);
    }
}
