//! Stripes: immutable runs of bytes, each stored as one codeword over several disks.
//!
//! This layer knows nothing of files or records. Its callers keep each [`Encoding`], and hold a
//! [`Pinned`] for as long as they need the shards to stay.

mod blocks;
mod damage;
mod encode;
mod encoding;
mod fetch;
mod garbage;
pub(crate) mod helper;
mod image;
mod read;
mod readahead;
mod repair;
mod shape;
mod write;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::error::Result;
use crate::pool::Pool;
pub(crate) use damage::{Damage, coalesce};
pub(crate) use encoding::{Encoding, StripeId};
pub(crate) use fetch::{SLOW_READ, Traffic};
pub(crate) use garbage::{Garbage, Pinned, ShardFile};
use helper::Helpers;
pub(crate) use readahead::Readahead;
pub(crate) use repair::Depth;

/// Beyond this, damage that reads meet is left for the next scrub to find.
const MAX_SUSPECTS: usize = 16_384;

pub(crate) struct Stripes {
    pool: Arc<Pool>,
    garbage: Arc<Garbage>,
    helpers: Arc<Helpers>,
    /// Stripes in which a read met damage.
    suspects: Mutex<BTreeSet<StripeId>>,
    next_stripe: AtomicU32,
    next_encoding: AtomicU64,
}

impl Stripes {
    pub(crate) fn new(pool: Arc<Pool>, garbage: Arc<Garbage>, helpers: Arc<Helpers>) -> Stripes {
        Stripes {
            pool,
            garbage,
            helpers,
            suspects: Mutex::default(),
            next_stripe: AtomicU32::new(0),
            // Random, so that even copies of a pool never salt two stripes alike.
            next_encoding: AtomicU64::new(fastrand::u64(..)),
        }
    }

    pub(crate) fn pin(&self, encoding: Encoding) -> Result<Pinned> {
        self.garbage.pin(encoding)
    }

    /// How many bytes a full stripe holds.
    pub(crate) fn capacity(&self) -> Result<usize> {
        Ok(shape::capacity(&*self.pool.current_codec()?))
    }

    /// Ids begin with the epoch, so a crash or a loss of records never leads to one being reused.
    pub(crate) fn new_id(&self) -> StripeId {
        let serial = self.next_stripe.fetch_add(1, Ordering::Relaxed);
        StripeId(u64::from(self.pool.state().epoch.number) << 32 | u64::from(serial))
    }

    /// How many more of its disks a stripe is sure to survive the loss of. Negative past its
    /// tolerance, where it may or may not be readable.
    pub(crate) fn spare(&self, encoding: &Encoding) -> Result<isize> {
        let lost = Damage::known(encoding, |disk| self.pool.is_online(disk))
            .shards()
            .count();
        Ok(self.pool.codec(&encoding.code)?.tolerance() as isize - lost as isize)
    }

    pub(crate) fn suspect(&self, stripe: StripeId) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MAX_SUSPECTS {
            suspects.insert(stripe);
        }
    }

    pub(crate) fn has_suspects(&self) -> bool {
        !self.suspects.lock().is_empty()
    }

    pub(crate) fn take_suspect(&self) -> Option<StripeId> {
        self.suspects.lock().pop_first()
    }
}
