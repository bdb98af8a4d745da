//! The one way from bytes to a stripe.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_bytes::ByteBuf;

use super::compress::FRAME_BYTES;
use super::load::Load;
use super::pack::{MAX_DATA_BYTES, Packer};
use super::packing::{MAX_OWNERS_IN_RECORD, OWN_STRIPE_BYTES};
use super::source::Source;
use crate::disk::{Lane, afford_roomy};
use crate::error::{Error, Result};
use crate::meta::{FrameMap, Owner, Packing, Store, Stripe, Txn, keys};
use crate::pool::Pool;
use crate::space::{Portion, Purpose};
use crate::stripe::{Pinned, StripeId, Stripes, Traffic};
use crate::sync::{Mutex, MutexGuard};

/// A stripe's data waits in memory until it is sealed, so stripes are filled only up to this ratio.
const MOST_FILLED_RATIO: usize = 4;
/// Nor is more gathered than a fourteenth of the memory, which is this much where that is roomy.
/// The buffers hold it twice and a job once, beside what each makes of it.
const GATHERED_BYTES: usize = 512 << 20;
/// Each thread that compresses takes a few MiB at the high levels. Where memory is roomy.
const MOST_THREADS: usize = 128;
/// Somewhat less is gathered than should fit, since what did not would make a stripe of its own.
const FILLED_PERCENT: usize = 94;

/// A stripe that no extent refers to yet.
pub(super) struct NewStripe {
    pub id: StripeId,
    /// In the order of its bytes.
    pub owners: Vec<Owner>,
    contents: Contents,
}

enum Contents {
    Shards(Pinned, Option<Packing>, Option<FrameMap>),
    Inline(ByteBuf),
}

impl NewStripe {
    pub(super) fn data_bytes(&self) -> u32 {
        self.owners.iter().map(|owner| owner.length).sum()
    }

    /// Each owner, with where its bytes start in the stripe.
    pub(super) fn places(&self) -> impl Iterator<Item = (&Owner, u32)> {
        self.owners.iter().scan(0, |at, owner| {
            Some((owner, std::mem::replace(at, *at + owner.length)))
        })
    }

    /// The stripe goes again at the end of the transaction unless an extent refers to it by then.
    pub(super) fn record(&self, txn: &mut Txn) -> Result<()> {
        let (encoding, packing) = match &self.contents {
            Contents::Shards(stripe, packing, map) => {
                map.iter()
                    .try_for_each(|map| txn.put(keys::frame_map(self.id), map))?;
                (Some((**stripe).clone()), *packing)
            }
            Contents::Inline(bytes) => {
                txn.put(keys::inline_data(self.id), bytes)?;
                (None, None)
            }
        };
        let is_listed = encoding.is_some() && self.owners.len() > MAX_OWNERS_IN_RECORD;
        let owners = (!is_listed).then(|| self.owners.clone());
        txn.put_stripe(
            self.id,
            Stripe {
                data_bytes: self.data_bytes(),
                live_bytes: 0,
                owners,
                encoding,
                sharing: None,
                packing,
            },
        )
    }
}

pub(crate) struct Sealer {
    pool: Arc<Pool>,
    /// How much data has lately made 100 bytes of a stripe.
    ratio_percent: AtomicUsize,
    threads: usize,
    store: Arc<Store>,
    stripes: Arc<Stripes>,
    /// One is held while a stripe is encoded and written, which bounds the memory that takes.
    turns: [Mutex<()>; 2],
}

pub(super) type Turn<'a> = MutexGuard<'a, ()>;

impl Sealer {
    pub(crate) fn new(pool: Arc<Pool>, store: Arc<Store>, stripes: Arc<Stripes>) -> Sealer {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Sealer {
            threads: if pool.has_threads() {
                cores.min(afford_roomy(MOST_THREADS))
            } else {
                1
            },
            pool,
            ratio_percent: AtomicUsize::new(100),
            store,
            stripes,
            turns: Default::default(),
        }
    }

    pub(super) fn turn(&self) -> Turn<'_> {
        self.turns[0].lock()
    }

    /// For a stripe of other files, beside the one under way.
    pub(super) fn second_turn(&self) -> Turn<'_> {
        self.turns[1].lock()
    }

    pub(super) fn try_second_turn(&self) -> Option<Turn<'_>> {
        self.turns[1].try_lock()
    }

    fn packer(&self) -> Result<Packer<'_>> {
        Ok(Packer {
            compression: self.pool.state().compression,
            key: self.store.access.key()?,
            capacity: self.stripes.capacity()?,
            threads: self.threads,
        })
    }

    /// How much data is likely to fill a stripe.
    pub(super) fn capacity(&self) -> Result<usize> {
        self.capacity_at(self.ratio_percent.load(Ordering::Relaxed) * FILLED_PERCENT / 100)
    }

    /// The most data that is gathered for one stripe.
    pub(super) fn most_capacity(&self) -> Result<usize> {
        self.capacity_at(100 * MOST_FILLED_RATIO)
    }

    fn capacity_at(&self, ratio_percent: usize) -> Result<usize> {
        let packer = self.packer()?;
        let least = packer.fitting(packer.capacity);
        let most = afford_roomy(GATHERED_BYTES).min(MAX_DATA_BYTES);
        // In whole stripes, so that data which does not compress leaves no short one.
        let likely = (packer.capacity / 100 * ratio_percent.min(100 * MOST_FILLED_RATIO))
            .min(most - most % least.max(1));
        Ok(if packer.compression.is_on() {
            least.max(likely - likely % FRAME_BYTES)
        } else {
            least
        })
    }

    /// Writes as much of the load as one stripe holds durably to shards, and takes that off it.
    pub(super) fn seal(
        &self,
        turn: &Turn,
        load: &mut Load,
        spare: usize,
        purpose: Purpose,
    ) -> Result<NewStripe> {
        self.seal_for(turn, load, spare, |_| purpose)
    }

    /// The same where the purpose depends on how long the stripe turns out.
    pub(super) fn seal_for(
        &self,
        _: &Turn,
        load: &mut Load,
        spare: usize,
        purpose: impl FnOnce(Portion) -> Purpose,
    ) -> Result<NewStripe> {
        let (id, packer) = (self.stripes.new_id(), self.packer()?);
        let packed = packer.pack(id, load)?;
        let parts = packed.parts(load);
        let purpose = purpose(Portion {
            data_bytes: packed.data_bytes as u32,
            stored_bytes: parts.iter().map(|part| part.len() as u32).sum(),
        });
        let stripe = self.stripes.write(id, &parts, spare, purpose)?;
        if packed.data_bytes as u64 >= OWN_STRIPE_BYTES {
            let ratio_percent = 100 * packed.data_bytes as u64 / u64::from(stripe.bytes);
            self.ratio_percent
                .store(ratio_percent as usize, Ordering::Relaxed);
        }
        load.advance(packed.data_bytes);
        let (compression, is_framed) = (packer.compression, packed.map.is_some());
        let packing = (compression.is_on() || is_framed).then_some(Packing {
            compression,
            is_framed,
        });
        Ok(NewStripe {
            id,
            owners: packed.owners,
            contents: Contents::Shards(stripe, packing, packed.map),
        })
    }

    /// All of the load, as a stripe whose bytes are a record, and so durable with the next commit.
    /// It costs no I/O.
    pub(super) fn inline(&self, load: &mut Load) -> NewStripe {
        let load = std::mem::replace(load, Load::new(Vec::new(), Vec::new()));
        let parts: Vec<&[u8]> = load.slices(0..load.bytes()).collect();
        NewStripe {
            id: self.stripes.new_id(),
            contents: Contents::Inline(parts.concat().into()),
            owners: load.owners,
        }
    }

    /// The ranges of files that were written to a stripe, or none if it is gone.
    pub(super) fn owners(&self, id: StripeId, traffic: &mut Traffic) -> Result<Vec<Owner>> {
        let Some(stripe) = self.store.read(|txn| txn.stripe(id))? else {
            return Ok(Vec::new());
        };
        if let Some(owners) = stripe.owners {
            return Ok(owners);
        }
        let Source::Shards(shards) = self.store.read(|txn| Source::of(&self.stripes, txn, id))?
        else {
            return Ok(Vec::new());
        };
        let place =
            shards.place_of(0..stripe.data_bytes as usize).end..shards.stripe.bytes as usize;
        let mut list = self
            .stripes
            .read(&shards.stripe, place, Lane::Background, traffic)?;
        if let Some(frames) = &shards.frames {
            list = frames.decrypt(frames.count(), &list)?.into();
        }
        postcard::from_bytes(&list)
            .map_err(|_| Error::Failed(format!("stripe {id} has no list of owners")))
    }
}
