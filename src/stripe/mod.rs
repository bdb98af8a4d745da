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
mod placement;
mod read;
mod readahead;
mod remote;
mod repair;
mod shape;
mod write;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::code::Codec;
use crate::error::{Error, Result};
use crate::pool::Pool;
pub(crate) use damage::{Damage, coalesce};
pub(crate) use encoding::{Encoding, StripeId};
pub(crate) use fetch::{SLOW_READ, Traffic};
pub(crate) use garbage::{Pinned, ShardFile};
pub(crate) use placement::{COMPACTION_BYTES, JOURNAL_BYTES, Layout};
pub(crate) use readahead::Readahead;
pub(crate) use repair::Depth;

/// Beyond this, damage that reads meet is left for the next scrub to find.
const MAX_SUSPECTS: usize = 16_384;

pub(crate) struct Stripes {
    pub pool: Arc<Pool>,
    codecs: Mutex<HashMap<String, Arc<Codec>>>,
    pins: Arc<garbage::Pins>,
    /// Shard files that may no longer be needed.
    garbage: Mutex<BTreeSet<ShardFile>>,
    /// Held from the last check that some shards are unneeded until they are deleted. Whoever has
    /// pinned an encoding and then seen this free may put its shards without one being deleted.
    pub deleting: Mutex<()>,
    /// Stripes in which a read met damage.
    suspects: Mutex<BTreeSet<StripeId>>,
    helpers: OnceLock<Vec<Arc<helper::Helper>>>,
    next_stripe: AtomicU32,
    next_encoding: AtomicU64,
}

impl Stripes {
    pub(crate) fn new(pool: Arc<Pool>) -> Stripes {
        Stripes {
            pool,
            codecs: Mutex::default(),
            pins: Arc::default(),
            garbage: Mutex::default(),
            deleting: Mutex::default(),
            suspects: Mutex::default(),
            helpers: OnceLock::new(),
            next_stripe: AtomicU32::new(0),
            // Random, so that even copies of a pool never salt two stripes alike.
            next_encoding: AtomicU64::new(fastrand::u64(..)),
        }
    }

    pub(crate) fn codec(&self, spec: &str) -> Result<Arc<Codec>> {
        if let Some(codec) = self.codecs.lock().get(spec) {
            return Ok(codec.clone());
        }
        let unknown =
            |error| Error::Failed(format!("the pool uses a code that is unknown: {error}"));
        let codec = Arc::new(Codec::parse(spec).map_err(unknown)?);
        Ok(self
            .codecs
            .lock()
            .entry(spec.to_owned())
            .or_insert(codec)
            .clone())
    }

    /// The code of new stripes.
    pub(crate) fn current_codec(&self) -> Result<Arc<Codec>> {
        self.codec(&self.pool.state().code)
    }

    /// How many bytes a full stripe holds.
    pub(crate) fn capacity(&self) -> Result<usize> {
        Ok(shape::capacity(&*self.current_codec()?))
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
        Ok(self.codec(&encoding.code)?.tolerance() as isize - lost as isize)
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
