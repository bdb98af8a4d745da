//! The index that answers every look-up. It is a cache of the log, and is believed only once it
//! has been checked. Its layout is no part of the format: an index that differs is built anew.
//!
//! sled is slow for each key and keeps memory for each, so one key holds a page of records. A page
//! has the records up to its key that no earlier page could have.

use std::path::Path;

use parking_lot::RwLock;

use super::changes::{Change, Changes, Source};
use super::database::{Database, Stored};
use super::page::{self, Garbled, PAGE_BYTES};
use crate::error::{Error, Result};

/// These sort before and behind every record's key.
const ACKNOWLEDGED_KEY: &[u8] = &[0];
const LAST_PAGE_KEY: &[u8] = &[0xff];
const FIRST_RECORD_KEY: &[u8] = &[1];
/// Bounds the memory and the time that one step of a large change takes.
const CHANGES_AT_ONCE: usize = 4096;

pub(super) struct Index {
    database: Database,
    /// Exclusive while records move from one page to others.
    splitting: RwLock<()>,
}

impl Index {
    pub(super) fn open(folder: &Path) -> Result<Index> {
        Ok(Index {
            database: Database::open(folder)?,
            splitting: RwLock::default(),
        })
    }

    /// The key and the contents of the page where a key belongs.
    fn page_of(&self, key: &[u8]) -> Result<(Stored, Stored)> {
        let _splitting = self.splitting.read();
        let found = self.database.seek(key.max(FIRST_RECORD_KEY))?;
        Ok(found.unwrap_or_else(|| (LAST_PAGE_KEY.into(), Stored::default())))
    }

    /// Condemns the index, for something in it that cannot be decoded.
    pub(super) fn garbled(&self) -> Error {
        self.condemn();
        Error::Failed("a record in the index cannot be decoded; it will be rebuilt".to_owned())
    }

    pub(super) fn get<T>(&self, key: &[u8], decode: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let (_, page) = self.page_of(key)?;
        let first =
            page::records(&page).find(|record| !matches!(record, Ok((other, _)) if *other < key));
        let first = first.transpose().map_err(|Garbled| self.garbled())?;
        Ok(first
            .filter(|record| record.0 == key)
            .map(|(_, value)| decode(value)))
    }

    /// The records from `start` on. It ends after an error.
    pub(super) fn scan(&self, start: &[u8]) -> Source<'_> {
        self.pages_from(start, false)
    }

    /// Every record, but with no value if it lies in a page where no look-up would find it.
    /// That can also befall keys that change meanwhile.
    pub(super) fn all(&self) -> Source<'_> {
        self.pages_from(&[], true)
    }

    fn pages_from(&self, start: &[u8], shows_misplaced: bool) -> Source<'_> {
        let mut next = Some(start.to_vec());
        let pages = std::iter::from_fn(move || {
            let start = next.take()?;
            let mut records = Vec::new();
            let read = self.page_of(&start).and_then(|(last, page)| {
                for record in page::records(&page) {
                    let (key, value) = record.map_err(|Garbled| self.garbled())?;
                    let belongs = (&*start..=&*last).contains(&key);
                    if belongs || shows_misplaced {
                        records.push(Ok((key.to_vec(), belongs.then(|| value.to_vec()))));
                    }
                }
                next = (*last < *LAST_PAGE_KEY).then(|| [&last[..], &[0]].concat());
                Ok(())
            });
            records.extend(read.err().map(Err));
            Some(records)
        });
        Box::new(pages.flatten())
    }

    /// Readers may see some of the changes before others. One thread at a time may call this.
    pub(super) fn apply(&self, changes: &Changes) -> Result<()> {
        let mut changes = changes
            .iter()
            .map(|(key, value)| (&key[..], value.as_deref()))
            .peekable();
        while let Some((first, _)) = changes.peek() {
            let (key, old) = self.page_of(first)?;
            let own = std::iter::from_fn(|| changes.next_if(|change| *change.0 <= *key));
            // Collected, because the records then live only as long as the old page.
            let own: Vec<(&[u8], Option<&[u8]>)> = own.take(CHANGES_AT_ONCE).collect();
            let records = page::merge(&old, own.into_iter()).map_err(|Garbled| self.garbled())?;
            let mut pages = page::pack(&records);
            let last = pages.pop().map(|(_, page)| page);
            // A crash before the end leaves records twice, which the check at the next start finds.
            let _splitting = (!pages.is_empty()).then(|| self.splitting.write());
            for (key, page) in pages {
                self.database.set(key, Some(&page))?;
            }
            if last.as_deref().unwrap_or_default() != &*old {
                self.database.set(&key, last.as_deref())?;
            }
        }
        Ok(())
    }

    /// Fills an empty index with sorted records.
    pub(super) fn fill(&self, records: impl Iterator<Item = Result<Change>>) -> Result<()> {
        let mut page = Vec::new();
        for record in records {
            let (key, value) = record?;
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

    pub(super) fn flush(&self) -> Result<()> {
        self.database.flush()
    }

    pub(super) fn close(&self) {
        self.database.close();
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
            let key = key(random.u16(..1500));
            assert!(
                index
                    .scan(&key)
                    .map(Result::unwrap)
                    .eq(model.clone().split_off(&key))
            );
            assert_eq!(
                index.get(&key, <[u8]>::to_vec).unwrap(),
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
                let keys: Vec<Vec<u8>> = index.scan(&[]).map(|record| record.unwrap().0).collect();
                assert!(keys.is_sorted_by(|a, b| a < b));
                assert!(keys.iter().filter(|key| key[2] % 2 == 0).eq(&steady));
                assert!(
                    steady
                        .iter()
                        .all(|key| index.get(key, |_| ()).unwrap().is_some())
                );
            }
        });
    }
}
