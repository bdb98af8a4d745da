//! The weights of compressed stripes, which the tally goes by, and the stripes that need a new one.
//! They are in no record, and can always be found again.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use crate::error::Result;
use crate::meta::{Store, Stripe, Txn};
use crate::pool::Compression;
use crate::space::{Footprint, Portion, Weight};
use crate::stripe::StripeId;

/// Its lock is taken after all others.
#[derive(Debug, Default)]
pub(crate) struct Weights(Mutex<Table>);

#[derive(Debug, Default)]
struct Table {
    weights: BTreeMap<StripeId, Weight>,
    /// Stripes whose weight may be stale, or that may be gone.
    queue: BTreeSet<StripeId>,
    /// The queue is taken in a circle, so that stripes which change all the time hold up no other.
    next: u64,
}

impl Stripe {
    /// Its id and size, if compression has made it shorter. In others every byte takes the same room.
    fn compressed(&self) -> Option<(StripeId, Portion)> {
        let encoding = self.encoding.as_ref()?;
        let whole = Portion {
            data_bytes: self.data_bytes,
            stored_bytes: encoding.bytes,
        };
        (self.is_framed() && whole.stored_bytes < whole.data_bytes)
            .then_some((encoding.stripe, whole))
    }

    /// Its held bytes, if a copy at this level may take more room than they do now.
    pub(crate) fn expanding_bytes(&self, level: Compression) -> Option<u64> {
        let is_lower = level.0 < self.compression().0;
        self.compressed()
            .filter(|_| is_lower)
            .map(|_| self.held_bytes())
    }
}

impl Weights {
    pub(crate) fn footprint(&self, stripe: &Stripe) -> Footprint {
        let Some((id, whole)) = stripe.compressed() else {
            return Footprint {
                used_bytes: stripe.used_bytes(),
                snapshot_bytes: stripe.snapshot_bytes(),
                dead_bytes: stripe.dead_bytes(),
                ..Footprint::default()
            };
        };
        let held = stripe.held_bytes().min(whole.data_bytes.into());
        let of_snapshots = stripe.sharing.map_or(0, |it| it.snapshot_bytes).min(held);
        let weight = self.0.lock().weights.get(&id).copied().unwrap_or_default();
        weight.footprint(whole, held - of_snapshots, of_snapshots)
    }

    /// How much room in stripes a transaction has left without any extent.
    pub(crate) fn freed_by(&self, txn: &Txn) -> u64 {
        let used = |it: &Option<Stripe>| it.as_ref().map_or(0, |it| self.footprint(it).used_bytes);
        let changed = txn.stripes.values();
        changed
            .map(|(before, now)| used(before).saturating_sub(used(now)))
            .sum()
    }

    /// Call it with a record that has changed, both as it was and as it is.
    pub(super) fn note_change(&self, stripe: &Stripe, is_stale: bool) {
        if let Some((id, _)) = stripe.compressed() {
            let mut table = self.0.lock();
            if is_stale || table.weights.contains_key(&id) {
                table.queue.insert(id);
            }
        }
    }

    pub(crate) fn queued(&self) -> usize {
        self.0.lock().queue.len()
    }

    pub(crate) fn take_queued(&self) -> Option<StripeId> {
        let table = &mut *self.0.lock();
        let later = table.queue.range(StripeId(table.next)..);
        let id = *later.chain(&table.queue).next()?;
        table.next = id.0.wrapping_add(1);
        table.queue.take(&id)
    }

    pub(crate) fn list(&self) -> Vec<(StripeId, Weight)> {
        self.0.lock().weights.clone().into_iter().collect()
    }
}

impl Store {
    pub(crate) fn weights(&self) -> std::sync::Arc<Weights> {
        self.view.lock().tally.weights.clone()
    }

    /// Has the tally go by this weight from now on. That of a stripe which is gone is dropped.
    pub(crate) fn set_weight(&self, id: StripeId, weight: Weight) -> Result<()> {
        self.without_waiting(|reach| {
            let view = &mut *self.view.lock();
            let stripe = Txn::new(view, reach).stripe(id)?;
            let tally = &mut view.tally;
            let Some(stripe) = stripe else {
                tally.weights.0.lock().weights.remove(&id);
                return Ok(());
            };
            tally.apply_room(&stripe, u64::saturating_sub);
            tally.weights.0.lock().weights.insert(id, weight);
            if !tally.apply_room(&stripe, u64::saturating_add).is_stale {
                tally.weights.0.lock().queue.remove(&id);
            }
            self.ledger.note_usage(tally.usage);
            Ok(())
        })
    }
}
