//! Which ranges of which files share a stripe, and the making of that stripe.

use serde_bytes::ByteBuf;

use super::Filesystem;
use crate::disk::Lane;
use crate::error::{Error, Result};
use crate::meta::{Ino, Owner, Stripe, Txn, keys};
use crate::stripe::{Pinned, StripeId, Traffic};

/// A file with this much to write gets stripes of its own, so that deleting it frees them at once.
pub(super) const OWN_STRIPE_BYTES: u64 = 4 << 20;
/// A longer list of owners goes into the stripe, to keep its record small.
const MAX_OWNERS_IN_RECORD: usize = 4;
/// The most that one owner takes in that list.
const OWNER_BYTES: usize = 28;

/// Adds a range to a sorted list, joining it to the last if it continues that.
pub(super) fn push_owner(owners: &mut Vec<Owner>, ino: Ino, offset: u64, length: u32) {
    let next = Owner {
        ino,
        offset,
        length,
    };
    if let Some(last) = owners.last_mut()
        && (last.ino, last.offset + u64::from(last.length)) == (next.ino, next.offset)
        && let Some(length) = last.length.checked_add(next.length)
    {
        last.length = length;
    } else {
        owners.push(next);
    }
}

/// Deals sorted ranges out to stripes. Each file's ranges stay in order.
pub(super) fn pack(owners: &[Owner], capacity: usize) -> Vec<Vec<Owner>> {
    let total = |owners: &[Owner]| {
        owners
            .iter()
            .map(|owner| u64::from(owner.length))
            .sum::<u64>()
    };
    let (mut stripes, mut shared) = (Vec::new(), Vec::new());
    for file in owners.chunk_by(|a, b| a.ino == b.ino) {
        let mut own = fill(file, capacity);
        let is_short =
            |tail: &mut Vec<Owner>| total(tail) < OWN_STRIPE_BYTES.min(capacity as u64 / 2);
        shared.extend(own.pop_if(is_short).into_iter().flatten());
        stripes.extend(own);
    }
    stripes.extend(fill(&shared, capacity));
    stripes
}

fn fill(owners: &[Owner], capacity: usize) -> Vec<Vec<Owner>> {
    let (mut stripes, mut stripe, mut used) = (Vec::new(), Vec::new(), 0);
    for mut owner in owners.iter().cloned() {
        while owner.length > 0 {
            let listed = if stripe.len() < MAX_OWNERS_IN_RECORD {
                0
            } else {
                (stripe.len() + 1) * OWNER_BYTES
            };
            let length = capacity
                .saturating_sub(used + listed)
                .min(owner.length as usize) as u32;
            if length == 0 {
                stripes.push(std::mem::take(&mut stripe));
                used = 0;
                continue;
            }
            stripe.push(Owner { length, ..owner });
            used += length as usize;
            (owner.offset, owner.length) =
                (owner.offset + u64::from(length), owner.length - length);
        }
    }
    stripes.extend((!stripe.is_empty()).then_some(stripe));
    stripes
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
                txn.put(keys::inline_data(self.id), bytes);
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
            },
        )
    }
}

impl Filesystem {
    /// Writes the owners' bytes durably to shards. The caller holds `sealing` or `helping`.
    pub(super) fn seal(
        &self,
        owners: Vec<Owner>,
        parts: &[&[u8]],
        spare: usize,
    ) -> Result<NewStripe> {
        let list = match owners.len() > MAX_OWNERS_IN_RECORD {
            true => postcard::to_stdvec(&owners).expect("owners always serialize"),
            false => Vec::new(),
        };
        let id = self.store.stripes.new_id();
        let stripe = self
            .store
            .stripes
            .write(id, &[parts, &[&list]].concat(), spare)?;
        Ok(NewStripe {
            id,
            owners,
            contents: Contents::Shards(stripe),
        })
    }

    /// A stripe whose bytes are a record, and so durable with the next commit. It costs no I/O.
    pub(super) fn inline(&self, owners: Vec<Owner>, parts: &[&[u8]]) -> NewStripe {
        NewStripe {
            id: self.store.stripes.new_id(),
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
            .store
            .stripes
            .read(&shards, list, Lane::Background, traffic)?;
        postcard::from_bytes(&list)
            .map_err(|_| Error::Failed(format!("stripe {id} has no list of owners")))
    }
}
