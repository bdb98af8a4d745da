//! A transaction: typed reads and writes over the records, applied all together or not at all.
//!
//! One that needs a page from the drive fails, and is run again once that is in memory. So it
//! must pass errors on, and touch nothing outside itself before its last look-up.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::View;
use super::catalog::{Catalog, Notice};
use super::changes::{self, Changes, Source};
use super::index::Reach;
use super::keys::{self, Key};
use super::records::{Ino, SnapshotId, Stripe};
use super::{history, secrecy};
use crate::crypt::Access;
use crate::error::{Errno, Error, Result};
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
    /// For the catalog, which shows them only to later transactions.
    pub(super) notices: Vec<Notice>,
    /// About how much it has added to the records for snapshots.
    pub(super) preserved_bytes: u64,
    pub(super) amends_snapshots: bool,
}

impl<'a> Txn<'a> {
    pub(super) fn new(view: &'a View, reach: &'a Reach) -> Txn<'a> {
        Txn {
            view,
            reach,
            changes: Changes::new(),
            stripes: BTreeMap::new(),
            notices: Vec::new(),
            preserved_bytes: 0,
            amends_snapshots: false,
        }
    }

    pub(crate) fn access(&self) -> &'a Access {
        &self.view.access
    }

    pub(crate) fn catalog(&self) -> &'a Catalog {
        &self.view.catalog
    }

    /// The snapshot that an inode is seen in, which may be gone.
    pub(crate) fn snapshot_of(&self, ino: Ino) -> Option<SnapshotId> {
        let id = SnapshotId((ino.0 >> Ino::PLAIN_BITS) as u32);
        self.catalog().last_id().filter(|_| id.0 > 0).map(|_| id)
    }

    /// Fails for what lies in a snapshot.
    pub(crate) fn check_present(&self, ino: Ino) -> Result<()> {
        match self.snapshot_of(ino) {
            Some(_) => Err(Errno::ROFS.into()),
            None => Ok(()),
        }
    }

    /// The number that the next new inode gets.
    pub(crate) fn next_ino(&self) -> Result<Ino> {
        Ok(self.get(&keys::next_ino())?.unwrap_or(Ino(Ino::ROOT.0 + 1)))
    }

    /// From now on no copy is kept of a record, so its change shows in the snapshots that share it.
    pub(crate) fn amend_snapshots(&mut self) {
        self.amends_snapshots = true;
    }

    /// Whether it has had to keep a copy of some record for a snapshot.
    pub(crate) fn has_preserved(&self) -> bool {
        self.preserved_bytes > 0
    }

    fn layers(&self) -> [&Changes; 4] {
        [
            &self.changes,
            &self.view.open,
            &self.view.committing,
            &self.view.unapplied,
        ]
    }

    pub(super) fn garbled(&self) -> Error {
        self.view.index.garbled()
    }

    pub(super) fn decode<T: DeserializeOwned>(&self, value: &[u8]) -> Result<T> {
        let body = value.strip_prefix(&[RECORD_VERSION]);
        body.and_then(|body| postcard::from_bytes(body).ok())
            .ok_or_else(|| self.garbled())
    }

    /// Shows `look` the value that is stored under this very key.
    pub(super) fn stored<T>(&self, key: &[u8], look: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let look =
            |value: &[u8]| secrecy::reveal(self.access(), key, value.into()).map(|it| look(&it));
        match self.layers().into_iter().find_map(|layer| layer.get(key)) {
            Some(value) => value.as_deref().map(look),
            None => self.view.index.get(key, self.reach, look)?,
        }
        .transpose()
    }

    /// The same for the keys from one on that share its first `group` bytes, with recent deletes.
    pub(super) fn stored_from(&self, from: &[u8], group: usize) -> Source<'_> {
        let layers = self.layers().map(|layer| changes::source(layer, from));
        let sources = layers
            .into_iter()
            .chain([self.view.index.scan(from, self.reach)])
            .collect();
        let group = from[..group].to_vec();
        let own = changes::merge(sources)
            .take_while(move |change| !matches!(change, Ok((key, _)) if !key.starts_with(&group)));
        Box::new(own.map(|change| {
            let (key, value) = change?;
            let value = value
                .map(|it| secrecy::reveal(self.access(), &key, it.into()))
                .transpose()?;
            Ok((key, value.map(Cow::into_owned)))
        }))
    }

    /// A key of a snapshot's inode gives that snapshot's record, or ESTALE if it was deleted.
    pub(crate) fn get<T: DeserializeOwned>(&self, key: &Key<T>) -> Result<Option<T>> {
        match history::moment_of(self, &key.bytes)? {
            Some((moment, key)) => moment.get(self, &key)?.map(|it| self.decode(&it)),
            None => self.stored(&key.bytes, |value| self.decode(value))?,
        }
        .transpose()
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
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> + use<'_, 'a, T> {
        let present = |(suffix, record): (Vec<u8>, Option<T>)| Some((suffix, record?));
        self.scan_with_gaps(from)
            .filter_map(move |found| found.map(present).transpose())
    }

    /// The same with each key that is passed over, so that the caller can bound the work.
    pub(crate) fn scan_with_gaps<T: DeserializeOwned>(
        &self,
        Key { bytes, group, .. }: Key<T>,
    ) -> impl Iterator<Item = Result<(Vec<u8>, Option<T>)>> + use<'_, 'a, T> {
        let source: Source = match history::moment_of(self, &bytes) {
            Ok(Some((moment, from))) => moment.scan(self, &from, group),
            Ok(None) => self.stored_from(&bytes, group),
            Err(error) => Box::new(std::iter::once(Err(error))),
        };
        source.map(move |change| {
            let (mut key, value) = change?;
            let record = value.map(|value| self.decode(&value)).transpose()?;
            Ok((key.split_off(group), record))
        })
    }

    /// Keeps a copy of the record for the snapshots that need one. Each change does that by itself,
    /// but one that releases extents of the record must do it before those.
    pub(crate) fn preserve<T>(&mut self, key: &Key<T>) -> Result<()> {
        history::preserve(self, &key.bytes)
    }

    pub(crate) fn put<T: Serialize>(&mut self, key: Key<T>, record: &T) -> Result<()> {
        self.check_settled(&key.bytes)?;
        self.set(key.bytes, Some(encode(record)))
    }

    pub(crate) fn delete<T>(&mut self, key: Key<T>) -> Result<()> {
        self.check_settled(&key.bytes)?;
        self.set(key.bytes, None)
    }

    /// While a rollback is due, what a look-up gives of a file is not what is stored.
    fn check_settled(&self, key: &[u8]) -> Result<()> {
        match keys::owner(key).and(self.catalog().rollback()) {
            Some(_) => Err(Errno::ROFS.into()),
            None => Ok(()),
        }
    }

    pub(super) fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<()> {
        history::preserve(self, &key)?;
        let value = secrecy::conceal(self.access(), &key, value)?;
        super::checkpoint::check_record(&key, &value)?;
        self.changes.insert(key, value);
        Ok(())
    }

    /// Changes a value behind the encryption's back, as someone who has the disks could.
    #[cfg(test)]
    pub(crate) fn tamper<T>(&mut self, key: &Key<T>, edit: impl FnOnce(&mut Vec<u8>)) {
        let recent = self
            .layers()
            .into_iter()
            .find_map(|layer| layer.get(&key.bytes).cloned());
        let stored = || {
            self.view
                .index
                .get(&key.bytes, &Reach::drive(), <[u8]>::to_vec)
                .unwrap()
        };
        let mut value = recent.unwrap_or_else(stored).unwrap();
        edit(&mut value);
        self.changes.insert(key.bytes.clone(), Some(value));
    }

    pub(crate) fn stripe(&self, id: StripeId) -> Result<Option<Stripe>> {
        match self.stripes.get(&id) {
            Some((_, now)) => Ok(now.clone()),
            None => self.get(&keys::stripe(id)),
        }
    }

    /// The same, unless its map of frames is lost.
    pub(crate) fn whole_stripe(&self, id: StripeId) -> Result<Option<Stripe>> {
        match self.stripe(id)? {
            Some(stripe) if stripe.is_framed() => {
                Ok(self.get(&keys::frame_map(id))?.map(|_| stripe))
            }
            other => Ok(other),
        }
    }

    /// Shards that the record no longer names are deleted after the commit.
    pub(crate) fn put_stripe(&mut self, id: StripeId, stripe: Stripe) -> Result<()> {
        *self.stripe_mut(id)? = Some(stripe);
        Ok(())
    }

    pub(super) fn stripe_mut(&mut self, id: StripeId) -> Result<&mut Option<Stripe>> {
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
            match now.take_if(|stripe| stripe.live_bytes == 0) {
                Some(gone) if gone.encoding.is_none() => {
                    self.changes.insert(keys::inline_data(*id).bytes, None)
                }
                Some(gone) if gone.is_framed() => {
                    self.changes.insert(keys::frame_map(*id).bytes, None)
                }
                _ => None,
            };
            self.changes
                .insert(keys::stripe(*id).bytes, now.as_ref().map(encode));
        }
    }
}
