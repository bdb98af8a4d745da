//! A disk that is a prefix in a bucket. An object is durable once the store has taken it.
//!
//! Nothing can be appended to one, so each frame of a journal is an object that is named after its offset.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::conditional::{Guard, Swapper, taken};
use super::lease::{Lease, Lock};
use super::link::{Link, no_label};
use super::listings::Listings;
use super::objects::Query;
use super::quota::Quota;
use super::{Address, Meter, Price};
use crate::disk::durable::parent_of;
use crate::disk::{
    Disk, Host, JOURNAL, LABEL, LOCK, MAX_LABEL_BYTES, Naming, Space, Unsynced, too_large,
};

/// After a crash a bucket is counted anew if that takes no more, and otherwise by the next scan.
const QUICK_COUNT_PAGES: usize = 8;
const DELETED_AT_ONCE: usize = 500;

/// What a pool remembers of a disk in a store. Stored in the label, and so part of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub size_bytes: u64,
    pub egress: Price,
    /// It has conditional writes, and so a say in who writes.
    pub fences: bool,
}

type LabelGuard = Arc<dyn Fn(&[u8]) -> io::Result<()> + Send + Sync>;

pub(crate) struct Bucket {
    pub address: Address,
    link: Link,
    meter: Arc<Meter>,
    swapper: Swapper,
    listings: Listings,
    quota: Quota,
    remembered: Mutex<Terms>,
    label_guard: Mutex<Option<LabelGuard>>,
}

impl Bucket {
    pub(crate) fn new(host: &Arc<dyn Host>, address: Address, timeout: Duration) -> Bucket {
        Bucket {
            link: Link::new(host.objects(&address, timeout), host.clone(), timeout),
            meter: host.meter(&address),
            address,
            swapper: Swapper::default(),
            listings: Listings::default(),
            quota: Quota::new(host.clone()),
            remembered: Mutex::default(),
            label_guard: Mutex::default(),
        }
    }

    /// The address has the last word.
    pub(crate) fn terms(&self) -> Terms {
        let remembered = *self.remembered.lock();
        Terms {
            size_bytes: self.address.size_bytes.unwrap_or(remembered.size_bytes),
            egress: self.address.egress.unwrap_or(remembered.egress),
            fences: remembered.fences,
        }
    }

    pub(crate) fn recall(&self, terms: Terms) {
        *self.remembered.lock() = terms;
    }

    /// Those of a disk that joins. It writes to the store.
    pub(crate) fn find_terms(&self) -> io::Result<Terms> {
        self.remembered.lock().fences = self.swapper.try_conditions(&self.link)?;
        Ok(self.terms())
    }

    /// How long no byte has come from the store.
    pub(crate) fn silence(&self) -> Duration {
        self.meter.silence()
    }

    /// Whether the disk is worth a look.
    pub(crate) fn has_failed(&self) -> bool {
        self.link.has_failed.load(Ordering::Relaxed)
    }

    /// Why it takes no more calls, if it is in use and down.
    pub(crate) fn outage(&self) -> Option<&String> {
        let is_in_use = self.link.is_in_use.load(Ordering::Relaxed);
        self.link.down.get().filter(|_| is_in_use)
    }

    /// Finds out whether the server is down, with no request.
    pub(crate) fn knock(&self) {
        self.link.knock();
    }

    /// Works on several items at once, and returns the outcomes in order.
    pub(crate) fn each<T: Sync, U: Send>(
        &self,
        items: &[T],
        work: impl Fn(&T) -> U + Sync,
    ) -> Vec<U> {
        self.link.each(items, work)
    }

    /// Where the store cannot fence, another process may come between the look and the write.
    fn replace(&self, name: &'static str, bytes: &[u8], guard: Guard) -> io::Result<()> {
        if self.terms().fences {
            return self.swapper.swap(&self.link, name, bytes, guard);
        }
        let found = self.link.get(name, MAX_LABEL_BYTES)?;
        guard(found.as_ref().map(|it| &it.bytes[..]))?;
        self.link.put(name, bytes)
    }

    /// From now on, no label is replaced and nothing is deleted where `guard` objects to the label.
    pub(crate) fn guard_with(
        &self,
        guard: impl Fn(&[u8]) -> io::Result<()> + Send + Sync + 'static,
    ) {
        *self.label_guard.lock() = Some(Arc::new(guard));
    }

    fn judge(&self, label: &[u8]) -> io::Result<()> {
        let guard = self.label_guard.lock().clone();
        guard.map_or(Ok(()), |guard| guard(label))
    }

    pub(crate) fn replace_label(&self, label: &[u8]) -> io::Result<()> {
        let judge = |found: Option<&[u8]>| self.judge(found.ok_or_else(no_label)?);
        let replace = || self.replace(LABEL, label, &judge);
        self.quota.write(&self.link, &self.listings, LABEL, replace)
    }

    /// The lease, and its age if the store tells that.
    pub(crate) fn lease(&self) -> io::Result<Option<(Lease, Option<Duration>)>> {
        let found = self.link.get(LOCK, MAX_LABEL_BYTES)?;
        Ok(found.and_then(|it| Some((Lock::parse(&it.bytes)?.lease, it.age))))
    }

    /// Fails with the name of the holder if another lease is there, and `yields` says no.
    pub(crate) fn put_lease(
        &self,
        lease: &Lease,
        yields: impl Fn(&Lease) -> bool,
    ) -> io::Result<()> {
        let lock = Lock {
            lease: lease.clone(),
            usage: self.listings.usage(),
        };
        self.replace(
            LOCK,
            &lock.to_bytes(),
            &|found| match found.and_then(Lock::parse) {
                Some(Lock { lease: other, .. })
                    if other.writer != lease.writer && !yields(&other) =>
                {
                    Err(taken(other.holder.to_string()))
                }
                Some(_) => Ok(()),
                None => self.label().map(drop),
            },
        )
    }

    fn used_bytes(&self) -> io::Result<u64> {
        if self.listings.used_bytes().is_none() {
            let lock = self.link.get(LOCK, MAX_LABEL_BYTES)?;
            let saved = lock.and_then(|it| Lock::parse(&it.bytes));
            let usage = match saved.and_then(|it| Some((it.usage?, it.lease.is_released))) {
                Some((usage, true)) => usage,
                Some((usage, false)) => {
                    Listings::count(&self.link, QUICK_COUNT_PAGES)?.unwrap_or(usage)
                }
                None => Listings::count(&self.link, usize::MAX)?.unwrap_or_default(),
            };
            self.listings.assume(usage);
        }
        Ok(self.listings.used_bytes().unwrap_or(0))
    }

    fn put_over(&self, name: &str, bytes: &[u8], old_bytes: u64) -> io::Result<()> {
        let growth = [(name, bytes.len() as i64 - old_bytes as i64)];
        let put = || self.listings.change(&growth, || self.link.put(name, bytes));
        self.quota.write(&self.link, &self.listings, name, put)
    }

    /// The header and the frames, each at its offset, with zeros for any that is absent.
    fn assemble_journal(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        let place = |found: &String| {
            let piece = format!("{JOURNAL}/{found}");
            let offset = match piece.strip_prefix(name)? {
                "" => 0,
                suffix => usize::from_str_radix(suffix.strip_prefix('.')?, 16).ok()?,
            };
            Some((offset, piece))
        };
        let mut pieces: Vec<(usize, String)> =
            self.list(JOURNAL)?.iter().filter_map(place).collect();
        pieces.sort_unstable();
        let mut journal = Vec::new();
        let read = self.each(&pieces, |(_, piece)| self.link.get(piece, limit));
        for ((offset, _), piece) in pieces.iter().zip(read) {
            let bytes = piece?.map(|it| it.bytes).unwrap_or_default();
            if offset.saturating_add(bytes.len()) > limit {
                return Err(too_large(name));
            }
            journal.resize(*offset, 0);
            journal.extend(bytes);
        }
        Ok(journal)
    }
}

impl Disk for Bucket {
    fn claim(&self, label: &[u8]) -> io::Result<()> {
        self.link.put(LABEL, label)?;
        let _ = Quota::take_ballast(&self.link);
        Ok(())
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.label()?;
        self.put_over(
            name,
            bytes,
            self.listings.size(&self.link, name)?.unwrap_or(0),
        )
    }

    fn stage(&self, name: &str, bytes: &[u8], naming: Naming) -> io::Result<Unsynced> {
        match naming {
            Naming::AtOnce => self.put_over(name, bytes, 0)?,
            Naming::WhenSynced => self.put(name, bytes)?,
        }
        Ok(Unsynced::none())
    }

    fn sync(&self, _: Vec<Unsynced>) -> io::Result<()> {
        Ok(())
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.put_over(&format!("{name}.{offset:08x}"), bytes, 0)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        Ok(self.link.insist(|it| it.read(name, offset, into))?)
    }

    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        if name.starts_with(JOURNAL) {
            return self.assemble_journal(name, limit);
        }
        Ok(self.link.insist(|it| it.get(name, limit))?.bytes)
    }

    fn settle(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn label(&self) -> io::Result<Vec<u8>> {
        self.link.label()
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        Ok(self
            .listings
            .size(&self.link, name)?
            .ok_or(ErrorKind::NotFound)?)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        if folder != "." {
            return self.listings.list(&self.link, folder);
        }
        // From the objects, since some stores go on listing a folder that was emptied.
        let mut names: Vec<String> = Vec::new();
        for page in self.link.pages(Query::default()).take(QUICK_COUNT_PAGES) {
            let entries = page?.entries;
            let objects = entries
                .iter()
                .filter(|it| !it.0.is_empty() && !it.0.ends_with('/'));
            names.extend(objects.filter_map(|it| it.0.split('/').next().map(str::to_owned)));
        }
        names.dedup();
        Ok(names)
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.delete_all(&[name.to_owned()], &|| {})
    }

    fn delete_all(&self, names: &[String], _: &dyn Fn()) -> io::Result<()> {
        let mut names = names.to_vec();
        names.sort_unstable();
        for batch in names.chunks(DELETED_AT_ONCE) {
            let folders: Vec<&[String]> = batch
                .chunk_by(|a, b| parent_of(a) == parent_of(b))
                .collect();
            let sizes = self.each(&folders, |names| {
                let sizes = names
                    .iter()
                    .map(|name| self.listings.size(&self.link, name));
                sizes.collect::<io::Result<Vec<Option<u64>>>>()
            });
            let sizes = sizes.into_iter().collect::<io::Result<Vec<_>>>()?.concat();
            let growth: Vec<(&str, i64)> = (batch.iter().zip(sizes))
                .map(|(name, size)| (name.as_str(), -(size.unwrap_or(0) as i64)))
                .collect();
            // A process that stood still must not delete what the next owner has put back.
            let check = || self.judge(&self.label()?);
            self.listings
                .change(&growth, || self.link.delete_after(check, batch))?;
        }
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let total_bytes = self.terms().size_bytes;
        Ok(Space {
            free_bytes: (total_bytes.min(self.quota.ceiling())).saturating_sub(self.used_bytes()?),
            free_files: u64::MAX,
            total_bytes,
            device: XxHash3_64::oneshot(self.address.place().as_bytes()),
            is_remote: false,
            is_networked: true,
        })
    }

    fn tidy(&self) {
        self.listings.forget_sizes();
        let _ = self.quota.tend(&self.link, &self.listings);
    }

    /// The pool takes one lease for all its buckets.
    fn lock(&self) -> io::Result<()> {
        self.link.is_in_use.store(true, Ordering::Relaxed);
        Ok(())
    }

    fn unlock(&self) {}
}
