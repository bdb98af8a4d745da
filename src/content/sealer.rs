//! The one way from bytes to a stripe, and from an extent back to where its bytes are.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use bytes::Bytes;
use serde_bytes::ByteBuf;

use super::packing::MAX_OWNERS_IN_RECORD;
use crate::disk::Lane;
use crate::error::{Error, Result};
use crate::meta::{Extent, Owner, Store, Stripe, Txn, keys};
use crate::space::Purpose;
use crate::stripe::{Pinned, StripeId, Stripes, Traffic};
use crate::sync::{Mutex, MutexGuard};

/// Where a stripe's bytes are.
#[derive(Clone)]
pub(super) enum Source {
    Shards(Pinned),
    Inline(Bytes),
}

/// Looks each stripe up once.
#[derive(Default)]
pub(super) struct Sources(BTreeMap<StripeId, Source>);

impl Sources {
    pub(super) fn of(&mut self, stripes: &Stripes, txn: &Txn, extent: &Extent) -> Result<Source> {
        let id = extent.stripe;
        let lost = || Error::DataLost(format!("the record of stripe {id} is lost"));
        let source = match self.0.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                unknown.insert(match txn.stripe(id)?.ok_or_else(lost)?.encoding {
                    Some(encoding) => Source::Shards(stripes.pin(encoding)?),
                    None => Source::Inline(
                        txn.get(&keys::inline_data(id))?
                            .ok_or_else(lost)?
                            .into_vec()
                            .into(),
                    ),
                })
            }
        };
        match source {
            Source::Inline(bytes) if extent.in_stripe().end > bytes.len() => Err(lost()),
            _ => Ok(source.clone()),
        }
    }
}

/// A stripe that no extent refers to yet.
pub(super) struct NewStripe {
    pub id: StripeId,
    /// In the order of its bytes.
    pub owners: Vec<Owner>,
    contents: Contents,
}

enum Contents {
    Shards(Pinned),
    Inline(ByteBuf),
}

impl NewStripe {
    /// Each owner, with where its bytes start in the stripe.
    pub(super) fn places(&self) -> impl Iterator<Item = (&Owner, u32)> {
        self.owners.iter().scan(0, |at, owner| {
            Some((owner, std::mem::replace(at, *at + owner.length)))
        })
    }

    /// The stripe goes again at the end of the transaction unless an extent refers to it by then.
    pub(super) fn record(&self, txn: &mut Txn) -> Result<()> {
        let (encoding, is_listed) = match &self.contents {
            Contents::Shards(stripe) => (
                Some((**stripe).clone()),
                self.owners.len() > MAX_OWNERS_IN_RECORD,
            ),
            Contents::Inline(bytes) => {
                txn.put(keys::inline_data(self.id), bytes)?;
                (None, false)
            }
        };
        let data_bytes = self.owners.iter().map(|owner| owner.length).sum();
        let owners = (!is_listed).then(|| self.owners.clone());
        txn.put_stripe(
            self.id,
            Stripe {
                data_bytes,
                live_bytes: 0,
                owners,
                encoding,
                sharing: None,
            },
        )
    }
}

pub(crate) struct Sealer {
    store: Arc<Store>,
    stripes: Arc<Stripes>,
    /// One is held while a stripe is encoded and written, which bounds the memory that takes.
    turns: [Mutex<()>; 2],
}

pub(super) type Turn<'a> = MutexGuard<'a, ()>;

impl Sealer {
    pub(crate) fn new(store: Arc<Store>, stripes: Arc<Stripes>) -> Sealer {
        Sealer {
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

    /// Writes the owners' bytes durably to shards.
    pub(super) fn seal(
        &self,
        _: &Turn,
        owners: Vec<Owner>,
        parts: &[&[u8]],
        spare: usize,
        purpose: Purpose,
    ) -> Result<NewStripe> {
        let list = match owners.len() > MAX_OWNERS_IN_RECORD {
            true => postcard::to_stdvec(&owners).expect("owners always serialize"),
            false => Vec::new(),
        };
        let id = self.stripes.new_id();
        let stripe = self
            .stripes
            .write(id, &[parts, &[&list]].concat(), spare, purpose)?;
        Ok(NewStripe {
            id,
            owners,
            contents: Contents::Shards(stripe),
        })
    }

    /// A stripe whose bytes are a record, and so durable with the next commit. It costs no I/O.
    pub(super) fn inline(&self, owners: Vec<Owner>, parts: &[&[u8]]) -> NewStripe {
        NewStripe {
            id: self.stripes.new_id(),
            owners,
            contents: Contents::Inline(parts.concat().into()),
        }
    }

    /// The ranges of files that were written to a stripe, or none if it is gone.
    pub(super) fn owners(&self, id: StripeId, traffic: &mut Traffic) -> Result<Vec<Owner>> {
        let Some(stripe) = self.store.read(|txn| txn.stripe(id))? else {
            return Ok(Vec::new());
        };
        let (None, Some(shards)) = (&stripe.owners, self.store.pin(id)?) else {
            return Ok(stripe.owners.unwrap_or_default());
        };
        let list = stripe.data_bytes as usize..shards.bytes as usize;
        let list = self
            .stripes
            .read(&shards, list, Lane::Background, traffic)?;
        postcard::from_bytes(&list)
            .map_err(|_| Error::Failed(format!("stripe {id} has no list of owners")))
    }
}
