//! Stripes: immutable runs of bytes, each stored as one codeword over several disks.
//!
//! This layer knows nothing of files or records. Its callers keep each [`Encoding`], and hold a
//! [`Pinned`] for as long as they need the shards to stay.

mod blocks;
mod cache;
mod damage;
mod encode;
mod encoding;
mod fetch;
mod garbage;
pub(crate) mod helper;
mod image;
mod parity;
mod read;
mod readahead;
mod repair;
mod shape;
mod staged;
mod suspects;
mod write;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use crate::error::Result;
use crate::pool::{DiskId, Pool, Role};
use crate::space::Ledger;
pub(crate) use damage::{Damage, coalesce};
pub(crate) use encoding::{Encoding, Shard, StripeId};
pub(crate) use fetch::{SLOW_READ, Traffic};
pub(crate) use garbage::{Discarded, Garbage, Pinned, ShardFile};
use helper::Helpers;
pub(crate) use read::Reading;
pub(crate) use readahead::{Forecast, Readahead, readahead_budget};
pub(crate) use repair::{Depth, Findings};
pub(crate) use shape::{LARGE_STRIPE_BYTES, capacity as stripe_capacity};
pub(crate) use staged::Staged;
pub(crate) use suspects::{SuspectList, Suspects};

pub(crate) struct Stripes {
    pool: Arc<Pool>,
    garbage: Arc<Garbage>,
    helpers: Arc<Helpers>,
    ledger: Arc<Ledger>,
    suspects: Arc<Suspects>,
    cache: Option<Arc<cache::Cache>>,
    parity: parity::Turns,
    next_stripe: AtomicU32,
    next_encoding: AtomicU64,
}

impl Stripes {
    pub(crate) fn new(
        pool: Arc<Pool>,
        garbage: Arc<Garbage>,
        helpers: Arc<Helpers>,
        ledger: Arc<Ledger>,
        suspects: Arc<Suspects>,
        state_folder: &Path,
    ) -> Stripes {
        // Frames are bound to their stripe's id, which an altered label must not bring round again.
        let is_encrypted = pool.state().keyring.is_some();
        let first_stripe = if is_encrypted {
            fastrand::u32(..1 << 31)
        } else {
            0
        };
        Stripes {
            cache: cache::Cache::open(state_folder.join("cache"), pool.settings.cache_size),
            pool,
            garbage,
            helpers,
            ledger,
            suspects,
            parity: parity::Turns::default(),
            next_stripe: AtomicU32::new(first_stripe),
            // Random, so that even copies of a pool never salt two stripes alike.
            next_encoding: AtomicU64::new(fastrand::u64(..)),
        }
    }

    pub(crate) fn pin(&self, encoding: Encoding) -> Result<Pinned> {
        self.garbage.pin(encoding)
    }

    /// How many bytes a full stripe holds.
    pub(crate) fn capacity(&self) -> Result<usize> {
        Ok(shape::capacity(&self.pool, &*self.pool.current_codec()?))
    }

    /// Ids begin with the epoch, so a crash or a loss of records never leads to one being reused.
    pub(crate) fn new_id(&self) -> StripeId {
        let serial = self.next_stripe.fetch_add(1, Ordering::Relaxed);
        StripeId(u64::from(self.pool.state().epoch.number) << 32 | u64::from(serial))
    }

    /// How many more of its disks a stripe is sure to survive the loss of. Negative past its
    /// tolerance, where it may or may not be readable.
    pub(crate) fn spare(&self, encoding: &Encoding) -> Result<isize> {
        let damage = Damage::known(encoding, |disk| self.pool.is_online(disk));
        let lost = self.suspects.added_to(damage, encoding).shards().count();
        Ok(self.pool.codec(&encoding.code)?.tolerance() as isize - lost as isize)
    }

    /// The same if every disk that may return does. No job may leave its data with less.
    pub(crate) fn lasting_spare(&self, encoding: &Encoding) -> Result<usize> {
        let state = self.pool.state();
        let may_return = |disk: DiskId| {
            state
                .member(disk)
                .is_some_and(|member| member.role != Role::Dead)
        };
        let lost = Damage::known(encoding, may_return).shards().count();
        Ok(self
            .pool
            .codec(&encoding.code)?
            .tolerance()
            .saturating_sub(lost))
    }
}
