//! A transaction: typed reads and writes over the records, applied all together or not at all.
//!
//! One that needs a page from the drive fails, and is run again once that is in memory. So it
//! must pass errors on, and touch nothing outside itself before its last look-up.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::View;
use super::changes::{self, Changes};
use super::index::Reach;
use super::keys::{self, Key};
use super::records::Stripe;
use crate::error::{Result, fail};
use crate::stripe::StripeId;

/// Leads every value, so that a later release can change one kind of record without the rest.
const RECORD_VERSION: u8 = 1;

pub(super) fn encode(record: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(record, vec![RECORD_VERSION]).expect("records always serialize")
}

pub(crate) struct Txn<'a> {
    view: &'a View,
    reach: &'a Reach,
    pub(super) changes: Changes,
    /// Each stripe record that was changed: as it was, and as it is.
    pub(super) stripes: BTreeMap<StripeId, (Option<Stripe>, Option<Stripe>)>,
}

impl<'a> Txn<'a> {
    pub(super) fn new(view: &'a View, reach: &'a Reach) -> Txn<'a> {
        Txn {
            view,
            reach,
            changes: Changes::new(),
            stripes: BTreeMap::new(),
        }
    }

    fn layers(&self) -> [&Changes; 4] {
        [
            &self.changes,
            &self.view.open,
            &self.view.committing,
            &self.view.unapplied,
        ]
    }

    fn decode<T: DeserializeOwned>(&self, value: &[u8]) -> Result<T> {
        let body = value.strip_prefix(&[RECORD_VERSION]);
        body.and_then(|body| postcard::from_bytes(body).ok())
            .ok_or_else(|| self.view.index.garbled())
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        match self
            .layers()
            .into_iter()
            .find_map(|layer| layer.get(&key.bytes))
        {
            Some(value) => value.as_deref().map(|value| self.decode(value)).transpose(),
            None => self
                .view
                .index
                .get(&key.bytes, self.reach, |value| self.decode(value))?
                .transpose(),
        }
    }

    /// Whether the record is known without the index, having changed lately.
    pub(super) fn is_recent<T>(&self, key: &Key<T>) -> bool {
        self.layers()
            .iter()
            .any(|layer| layer.contains_key(&key.bytes))
    }

    /// The records of the key's group from the key on, each with the rest of its own key.
    pub(crate) fn scan<T: DeserializeOwned>(
        &self,
        from: Key<T>,
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> {
        let layers = self
            .layers()
            .map(|layer| changes::source(layer, &from.bytes));
        let sources = layers
            .into_iter()
            .chain([self.view.index.scan(&from.bytes, self.reach)])
            .collect();
        let group = from.group;
        let in_group = changes::merge(sources).take_while(
            move |change| !matches!(change, Ok((key, _)) if !key.starts_with(&from.bytes[..group])),
        );
        changes::live(in_group).map(move |change| {
            let (mut key, value) = change?;
            Ok((
                key.split_off(group),
                self.decode(&value.unwrap_or_default())?,
            ))
        })
    }

    pub(crate) fn put<T: Serialize>(&mut self, key: Key<T>, record: &T) {
        self.changes.insert(key.bytes, Some(encode(record)));
    }

    pub(crate) fn delete<T>(&mut self, key: Key<T>) {
        self.changes.insert(key.bytes, None);
    }

    pub(crate) fn stripe(&self, id: StripeId) -> Result<Option<Stripe>> {
        match self.stripes.get(&id) {
            Some((_, now)) => Ok(now.clone()),
            None => self.get(&keys::stripe(id)),
        }
    }

    /// Shards that the record no longer names are deleted after the commit.
    pub(crate) fn put_stripe(&mut self, id: StripeId, stripe: Stripe) -> Result<()> {
        *self.stripe_mut(id)? = Some(stripe);
        Ok(())
    }

    /// Counts bytes of a stripe as referred to by one extent more, or if negative by one fewer.
    pub(crate) fn refer(&mut self, id: StripeId, bytes: i64) -> Result<()> {
        let Some(stripe) = self.stripe_mut(id)? else {
            // A loss of metadata can leave extents without a stripe, and those may be dropped.
            return Ok(());
        };
        let Some(live_bytes) = stripe.live_bytes.checked_add_signed(bytes) else {
            fail!("stripe {id} is referred to by more bytes than its record counts")
        };
        stripe.live_bytes = live_bytes;
        Ok(())
    }

    fn stripe_mut(&mut self, id: StripeId) -> Result<&mut Option<Stripe>> {
        let before = if self.stripes.contains_key(&id) {
            None
        } else {
            self.stripe(id)?
        };
        Ok(&mut self
            .stripes
            .entry(id)
            .or_insert_with(|| (before.clone(), before))
            .1)
    }

    /// Turns the changed stripe records into changes, dropping those with no live byte.
    pub(super) fn settle_stripes(&mut self) {
        for (id, (_, now)) in &mut self.stripes {
            if now
                .take_if(|stripe| stripe.live_bytes == 0)
                .is_some_and(|it| it.encoding.is_none())
            {
                self.changes.insert(keys::inline_data(*id).bytes, None);
            }
            self.changes
                .insert(keys::stripe(*id).bytes, now.as_ref().map(encode));
        }
    }
}
