//! The index that answers every look-up. It is a cache of the log, and is believed only once it
//! has been checked. Its layout is no part of the format: an index that differs is built anew.
//!
//! sled is slow for each key and keeps memory for each, so one key holds a page of records. A page
//! has the records up to its key that no earlier page could have.

use std::cell::RefCell;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use super::cache::Cache;
use super::changes::{Change, Changes, Source};
use super::database::{Database, Stored};
use super::keys;
use super::page::{self, Garbled, PAGE_BYTES};
use crate::error::{Errno, Error, Result};

/// These sort before and behind every record's key.
const ACKNOWLEDGED_KEY: &[u8] = &[0];
const LAST_PAGE_KEY: &[u8] = &[0xff];
const FIRST_RECORD_KEY: &[u8] = &[1];
/// Bounds the memory and the time that one step of a large change takes.
const CHANGES_AT_ONCE: usize = 4096;

/// An index is bloated if it takes more than this, and this many times the checkpoint's size.
const SLACK_BYTES: u64 = 40 << 20;
const MAX_GROWTH: u64 = 6;

pub(super) struct Index {
    database: Database,
    cache: Mutex<Cache>,
    /// The records that are [kept in memory](keys::is_resident).
    resident: RwLock<Changes>,
    /// Exclusive while a page changes.
    changing: RwLock<()>,
    /// Counts those changes.
    version: AtomicU64,
}

/// Whether a look-up may wait for the drive. If it may not and would have to, it fails, and
/// leaves word of what it missed.
#[derive(Default)]
pub(super) struct Reach {
    pub may_wait: bool,
    pub missed: RefCell<Option<Miss>>,
}

pub(super) struct Miss {
    key: Vec<u8>,
    is_scan: bool,
}

impl Reach {
    pub(super) fn has_missed(&self) -> bool {
        self.missed.borrow().is_some()
    }

    pub(super) fn drive() -> Reach {
        Reach {
            may_wait: true,
            missed: RefCell::new(None),
        }
    }
}

/// Where the page after this one starts.
fn after(last: &[u8]) -> Option<Vec<u8>> {
    (last < LAST_PAGE_KEY).then(|| [last, &[0]].concat())
}

impl Index {
    pub(super) fn open(folder: &Path) -> Result<Index> {
        Ok(Index {
            database: Database::open(folder)?,
            cache: Mutex::default(),
            resident: RwLock::default(),
            changing: RwLock::default(),
            version: AtomicU64::new(0),
        })
    }

    /// The key and the contents of the page where a key belongs, as sled has it. `keep` sees it
    /// before it can change.
    fn stored_page(
        &self,
        key: &[u8],
        keep: impl FnOnce(&(Stored, Stored)),
    ) -> Result<(Stored, Stored)> {
        let seek = || self.database.seek(key.max(FIRST_RECORD_KEY));
        // First without the lock, since this may wait for the drive.
        let (version, mut found) = (self.version.load(Ordering::Acquire), seek()?);
        let _still = self.changing.read();
        if self.version.load(Ordering::Acquire) != version {
            found = seek()?;
        }
        let found = found.unwrap_or_else(|| (LAST_PAGE_KEY.into(), Stored::default()));
        keep(&found);
        Ok(found)
    }

    fn page_of(&self, key: &[u8], reach: &Reach, is_scan: bool) -> Result<(Stored, Stored)> {
        if let Some(found) = self.cache.lock().page_of(key) {
            return Ok(found);
        } else if !reach.may_wait {
            reach.missed.borrow_mut().get_or_insert_with(|| Miss {
                key: key.to_vec(),
                is_scan,
            });
            return Err(Errno::AGAIN.into());
        }
        self.stored_page(key, |(last, page)| {
            let first = page::records(page)
                .next()
                .and_then(Result::ok)
                .map_or(key, |it| it.0.min(key));
            self.cache.lock().insert(first, last.clone(), page.clone());
        })
    }

    /// Brings in the page that was missed, and for a scan up to `pages` in all.
    pub(super) fn load(&self, miss: Miss, pages: usize) -> Result<()> {
        let mut next = Some(miss.key);
        for _ in 0..if miss.is_scan { pages } else { 1 } {
            if let Some(key) = next {
                next = after(&self.page_of(&key, &Reach::drive(), false)?.0);
            }
        }
        Ok(())
    }

    /// Condemns the index, for something in it that cannot be decoded.
    pub(super) fn garbled(&self) -> Error {
        self.condemn();
        Error::Failed("a record in the index cannot be decoded; it will be rebuilt".to_owned())
    }

    pub(super) fn get<T>(
        &self,
        key: &[u8],
        reach: &Reach,
        decode: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        if keys::is_resident(key) {
            return Ok(self
                .resident
                .read()
                .get(key)
                .and_then(|value| value.as_deref().map(decode)));
        }
        let (_, page) = self.page_of(key, reach, false)?;
        let first =
            page::records(&page).find(|record| !matches!(record, Ok((other, _)) if *other < key));
        let first = first.transpose().map_err(|Garbled| self.garbled())?;
        Ok(first
            .filter(|record| record.0 == key)
            .map(|(_, value)| decode(value)))
    }

    /// The records from `start` on, of those that are kept where it would be. It ends after an error.
    pub(super) fn scan<'a>(&'a self, start: &[u8], reach: &'a Reach) -> Source<'a> {
        if keys::is_resident(start) {
            let mut next = start.to_vec();
            return Box::new(std::iter::from_fn(move || {
                let (key, value) = self
                    .resident
                    .read()
                    .range(next.clone()..)
                    .next()
                    .map(|(key, value)| (key.clone(), value.clone()))?;
                next = after(&key)?;
                Some(Ok((key, value)))
            }));
        }
        self.pages_from(start, false, |key| self.page_of(key, reach, true))
    }

    /// Every record in sled, but with no value if it lies in a page where no look-up would find it.
    /// That can also befall keys that change meanwhile.
    pub(super) fn all(&self) -> Source<'_> {
        self.pages_from(&[], true, |key| self.stored_page(key, |_| {}))
    }

    fn pages_from<'a>(
        &'a self,
        start: &[u8],
        shows_misplaced: bool,
        page_of: impl Fn(&[u8]) -> Result<(Stored, Stored)> + 'a,
    ) -> Source<'a> {
        let mut next = Some(start.to_vec());
        let pages = std::iter::from_fn(move || {
            let start = next.take()?;
            let mut records = Vec::new();
            let read = page_of(&start).and_then(|(last, page)| {
                for record in page::records(&page) {
                    let (key, value) = record.map_err(|Garbled| self.garbled())?;
                    let belongs = (&*start..=&*last).contains(&key);
                    if belongs || shows_misplaced {
                        records.push(Ok((key.to_vec(), belongs.then(|| value.to_vec()))));
                    }
                }
                next = after(&last);
                Ok(())
            });
            records.extend(read.err().map(Err));
            Some(records)
        });
        Box::new(pages.flatten())
    }

    /// Readers may see some of the changes before others. One thread at a time may call this.
    pub(super) fn apply(&self, changes: &Changes) -> Result<()> {
        let (resident, changes): (Vec<_>, Vec<_>) =
            changes.iter().partition(|(key, _)| keys::is_resident(key));
        for (key, value) in resident {
            self.keep_if_resident(&(key.clone(), value.clone()));
        }
        let mut changes = changes
            .into_iter()
            .map(|(key, value)| (&key[..], value.as_deref()))
            .peekable();
        while let Some(&(first, _)) = changes.peek() {
            let (key, old) = self.page_of(first, &Reach::drive(), false)?;
            let own = std::iter::from_fn(|| changes.next_if(|change| *change.0 <= *key));
            // Collected, because the records then live only as long as the old page.
            let own: Vec<(&[u8], Option<&[u8]>)> = own.take(CHANGES_AT_ONCE).collect();
            let records = page::merge(&old, own.into_iter()).map_err(|Garbled| self.garbled())?;
            let first = records.first().map_or(first, |record| record.0.min(first));
            let pages = page::pack(&records);
            if !matches!(&pages[..], [(_, page)] if **page == *old) {
                self.replace_page(first, &key, pages)?;
            }
        }
        Ok(())
    }

    /// The last of the new pages takes the old one's key. `first` belongs in the first of them.
    fn replace_page(&self, first: &[u8], key: &[u8], pages: Vec<(&[u8], Vec<u8>)>) -> Result<()> {
        let mut pages: Vec<(Stored, Stored)> = pages
            .into_iter()
            .map(|(last, page)| (last.into(), page.into()))
            .collect();
        pages
            .last_mut()
            .into_iter()
            .for_each(|(last, _)| *last = key.into());
        let _changing = self.changing.write();
        // A crash before the end leaves records twice, which the check at the next start finds.
        let written = match pages.is_empty() {
            true => self.database.set(key, None),
            false => pages
                .iter()
                .try_for_each(|(last, page)| self.database.set(last, Some(page))),
        };
        self.version.fetch_add(1, Ordering::Release);
        written?;
        let mut cache = self.cache.lock();
        let mut first = cache
            .remove(key)
            .as_deref()
            .map_or(first, |known| known.min(first))
            .to_vec();
        for (last, page) in pages {
            let next = after(&last).unwrap_or_default();
            cache.insert(&std::mem::replace(&mut first, next), last, page);
        }
        Ok(())
    }

    pub(super) fn keep_if_resident(&self, (key, value): &Change) {
        match value {
            _ if !keys::is_resident(key) => {}
            Some(_) => drop(self.resident.write().insert(key.clone(), value.clone())),
            None => drop(self.resident.write().remove(key)),
        }
    }

    /// Fills an empty index with sorted records.
    pub(super) fn fill(&self, records: impl Iterator<Item = Result<Change>>) -> Result<()> {
        let mut page = Vec::new();
        for record in records {
            let record = record?;
            if keys::is_resident(&record.0) {
                self.keep_if_resident(&record);
                continue;
            }
            let (key, value) = record;
            page::push(&mut page, (&key, &value.unwrap_or_default()));
            if page.len() >= PAGE_BYTES {
                self.database.set(&key, Some(&page))?;
                page.clear();
            }
        }
        self.database.set(LAST_PAGE_KEY, Some(&page))
    }

    /// The last transaction known to have been acknowledged. It proves nothing about the index,
    /// but disks that end before it have lost something.
    pub(super) fn acknowledged(&self) -> Result<u64> {
        Ok(self
            .database
            .get(ACKNOWLEDGED_KEY)?
            .map_or(0, |value| super::keys::number(&value)))
    }

    pub(super) fn acknowledge(&self, sequence: u64) -> Result<()> {
        self.database
            .set(ACKNOWLEDGED_KEY, Some(&sequence.to_be_bytes()))
    }

    pub(super) fn folder(&self) -> &Path {
        &self.database.folder
    }

    pub(super) fn condemn(&self) {
        self.database.condemn();
    }

    pub(super) fn is_broken(&self) -> bool {
        self.database.is_broken()
    }

    pub(super) fn is_bloated(&self, checkpoint_bytes: u64) -> bool {
        self.database.stored_bytes() > SLACK_BYTES + MAX_GROWTH * checkpoint_bytes
    }

    pub(super) fn flush(&self) -> Result<()> {
        self.database.flush()
    }

    pub(super) fn close(&self) {
        self.database.close();
        *self.cache.lock() = Cache::default();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    fn key(number: u16) -> Vec<u8> {
        [&[2], &number.to_be_bytes()[..]].concat()
    }

    /// Mostly puts in even rounds and deletes in odd ones, of odd keys, so pages split and go.
    fn some_changes(random: &mut fastrand::Rng, round: usize) -> Changes {
        let start = random.u16(..1000);
        let change = |_| {
            let length = if random.u8(..50) == 0 {
                9000
            } else {
                random.usize(..200)
            };
            let is_put = (random.u8(..20) == 0) == (round % 2 == 1);
            (
                key((start + random.u16(..500)) | 1),
                is_put.then(|| vec![round as u8; length]),
            )
        };
        (0..1 << (round % 11)).map(change).collect()
    }

    #[test]
    fn it_holds_what_a_map_does() {
        let folder = tempfile::tempdir().unwrap();
        let (index, mut model) = (Index::open(folder.path()).unwrap(), Changes::new());
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..300 {
            let changes = some_changes(&mut random, round);
            index.apply(&changes).unwrap();
            model.extend(changes);
            model.retain(|_, value| value.is_some());
            assert!(index.all().map(Result::unwrap).eq(model.clone()));
            if round % 7 == 0 {
                *index.cache.lock() = Cache::default();
            }
            let key = key(random.u16(..1500));
            assert!(
                index
                    .scan(&key, &Reach::drive())
                    .map(Result::unwrap)
                    .eq(model.clone().split_off(&key))
            );
            assert_eq!(
                index.get(&key, &Reach::drive(), <[u8]>::to_vec).unwrap(),
                model.get(&key).cloned().flatten()
            );
        }
    }

    #[test]
    fn a_record_that_look_ups_would_miss_does_not_pass_for_present() {
        let folder = tempfile::tempdir().unwrap();
        let (index, mut page) = (Index::open(folder.path()).unwrap(), Vec::new());
        page::push(&mut page, (&key(7), b"value"));
        index.database.set(&key(6), Some(&page)).unwrap();
        assert!(index.all().map(Result::unwrap).eq([(key(7), None)]));
    }

    #[test]
    fn readers_see_each_unchanged_record_once_while_pages_split_and_go() {
        let folder = tempfile::tempdir().unwrap();
        let (index, is_done) = (Index::open(folder.path()).unwrap(), AtomicBool::new(false));
        let steady: Vec<Vec<u8>> = (0..1500).step_by(100).map(key).collect();
        index
            .fill(steady.iter().map(|key| Ok((key.clone(), Some(vec![1])))))
            .unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut random = fastrand::Rng::with_seed(2);
                (0..600).for_each(|round| index.apply(&some_changes(&mut random, round)).unwrap());
                is_done.store(true, Ordering::Relaxed);
            });
            while !is_done.load(Ordering::Relaxed) {
                let keys: Vec<Vec<u8>> = index
                    .scan(&[], &Reach::drive())
                    .map(|record| record.unwrap().0)
                    .collect();
                assert!(keys.is_sorted_by(|a, b| a < b));
                assert!(keys.iter().filter(|key| key[2] % 2 == 0).eq(&steady));
                assert!(
                    steady
                        .iter()
                        .all(|key| index.get(key, &Reach::drive(), |_| ()).unwrap().is_some())
                );
            }
        });
    }
}
