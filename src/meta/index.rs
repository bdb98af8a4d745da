//! The index that answers every look-up. It is a cache of the log, and is believed only once it
//! has been checked. Its layout is no part of the format: an index that differs is built anew.
//!
//! sled is slow for each key and keeps memory for each, so one key holds a page of records. A page
//! has the records up to its key that no earlier page could have.

use std::cell::RefCell;
use std::path::Path;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use rustc_hash::FxHashSet;

use super::cache::{Cache, Page};
use super::changes::{self, Change, Changes, Source};
use super::database::{Database, Stored};
use super::keys;
use super::page::{self, Garbled, PAGE_BYTES};
use super::seals::{SavedSeals, seal};
use crate::error::{Errno, Error, Result};
use crate::pool::Position;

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
    /// Held exclusively while a page changes.
    seals: RwLock<FxHashSet<u64>>,
    /// Counts those changes.
    version: AtomicU64,
    /// False until the index has been compared with the log, or filled from it.
    is_sealed: AtomicBool,
    /// Its seals were saved ones, and the log has not been read since.
    pub awaits_comparison: AtomicBool,
    /// For the one attempt that look-ups make to have it replaced, when it fails them.
    pub replacing: Once,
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

fn seal_of(page: &Page) -> u64 {
    seal(&page.first, &page.last, &page.records)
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
            seals: RwLock::default(),
            is_sealed: AtomicBool::new(false),
            awaits_comparison: AtomicBool::new(false),
            replacing: Once::new(),
            version: AtomicU64::new(0),
        })
    }

    /// Takes the seals that a stop has saved, if the log is where it was then. Returns whether it did.
    pub(super) fn take_saved_seals(&self, position: Position) -> bool {
        let Some(saved) = SavedSeals::load(self.folder(), position) else {
            return false;
        };
        *self.resident.write() = changes::from_stored(saved.resident).collect();
        self.trust(saved.seals);
        self.awaits_comparison.store(true, Ordering::Relaxed);
        true
    }

    /// Call it only if the index holds exactly what the log does at this position.
    pub(super) fn save_seals(&self, position: Position) {
        let resident = self
            .resident
            .read()
            .clone()
            .into_iter()
            .map(|(key, value)| (key.into(), value.map(Into::into)));
        SavedSeals {
            position,
            seals: self.seals.read().clone(),
            resident: resident.collect(),
        }
        .save(self.folder());
    }

    /// From now on, only pages with these seals are believed.
    pub(super) fn trust(&self, seals: FxHashSet<u64>) {
        *self.seals.write() = seals;
        // It may hold pages from before the comparison.
        *self.cache.lock() = Cache::default();
        self.is_sealed.store(true, Ordering::Release);
    }

    /// The page where a key belongs, as sled has it. `keep` sees it before it can change.
    /// `is_first` says that the key is known to be the first that belongs there.
    fn stored_page(&self, key: &[u8], is_first: bool, keep: impl FnOnce(&Page)) -> Result<Page> {
        let key = key.max(FIRST_RECORD_KEY);
        let seek = |is_first: bool| -> Result<Page> {
            let (last, records) = self
                .database
                .seek(key)?
                .unwrap_or_else(|| (LAST_PAGE_KEY.into(), Stored::default()));
            let first = match is_first {
                true => key.to_vec(),
                false => self
                    .database
                    .key_before(key)?
                    .and_then(|it| after(&it))
                    .unwrap_or_default(),
            };
            Ok(Page {
                first: first.as_slice().max(FIRST_RECORD_KEY).into(),
                last,
                records,
            })
        };
        // First without the lock, since this may wait for the drive.
        let (version, mut found) = (self.version.load(Ordering::Acquire), seek(is_first)?);
        let seals = self.seals.read();
        let is_believed =
            |page: &Page| !self.is_sealed.load(Ordering::Acquire) || seals.contains(&seal_of(page));
        // The page before may have gone since the caller saw it.
        if self.version.load(Ordering::Acquire) != version || !is_believed(&found) {
            found = seek(false)?;
            if !is_believed(&found) {
                return Err(self.garbled());
            }
        }
        keep(&found);
        Ok(found)
    }

    fn page_of(&self, key: &[u8], reach: &Reach, is_scan: bool) -> Result<Page> {
        if let Some(found) = self.cache.lock().page_of(key) {
            return Ok(found);
        } else if !reach.may_wait {
            reach.missed.borrow_mut().get_or_insert_with(|| Miss {
                key: key.to_vec(),
                is_scan,
            });
            return Err(Errno::AGAIN.into());
        }
        self.stored_page(key, false, |page| self.cache.lock().insert(page.clone()))
    }

    /// Brings in the page that was missed, and for a scan up to `pages` in all.
    pub(super) fn load(&self, miss: Miss, pages: usize) -> Result<()> {
        let mut next = Some(miss.key);
        for _ in 0..if miss.is_scan { pages } else { 1 } {
            if let Some(key) = next {
                next = after(&self.page_of(&key, &Reach::drive(), false)?.last);
            }
        }
        Ok(())
    }

    /// Condemns the index, for something in it that is not what was written.
    pub(super) fn garbled(&self) -> Error {
        self.condemn();
        Error::Failed("a page of the index is damaged; the index will be rebuilt".to_owned())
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
        let page = self.page_of(key, reach, false)?.records;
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
    /// `note_seal` hears of each page that it goes through.
    pub(super) fn all<'a>(&'a self, note_seal: impl Fn(u64) + 'a) -> Source<'a> {
        self.pages_from(&[], true, move |key| {
            self.stored_page(key, true, |page| note_seal(seal_of(page)))
        })
    }

    fn pages_from<'a>(
        &'a self,
        start: &[u8],
        shows_misplaced: bool,
        page_of: impl Fn(&[u8]) -> Result<Page> + 'a,
    ) -> Source<'a> {
        let mut next = Some(start.to_vec());
        // The page under way: the first key that is wanted of it, and how many of its bytes are left.
        let mut open: Option<(Page, Vec<u8>, usize)> = None;
        let mut step = move || -> Result<Option<Change>> {
            loop {
                let Some((page, start, left)) = &mut open else {
                    let Some(start) = next.take() else {
                        return Ok(None);
                    };
                    open = Some(page_of(&start).map(|it| (it.clone(), start, it.records.len()))?);
                    continue;
                };
                let mut rest = &page.records[page.records.len() - *left..];
                while let Some(record) = page::take(&mut rest) {
                    *left = rest.len();
                    let (key, value) = record.map_err(|Garbled| self.garbled())?;
                    let belongs = (&**start..=&*page.last).contains(&key);
                    if belongs || shows_misplaced {
                        return Ok(Some((key.to_vec(), belongs.then(|| value.to_vec()))));
                    }
                }
                (next, open) = (after(&page.last), None);
            }
        };
        Box::new(changes::until_error(std::iter::from_fn(move || {
            step().transpose()
        })))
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
            let old = self.page_of(first, &Reach::drive(), false)?;
            let own = std::iter::from_fn(|| changes.next_if(|change| *change.0 <= *old.last));
            // Collected, because the records then live only as long as the old page.
            let own: Vec<(&[u8], Option<&[u8]>)> = own.take(CHANGES_AT_ONCE).collect();
            let records =
                page::merge(&old.records, own.into_iter()).map_err(|Garbled| self.garbled())?;
            let packed = page::pack(&records);
            if !matches!(&packed[..], [(_, page)] if **page == *old.records) {
                self.replace_page(&old, packed)?;
            }
        }
        Ok(())
    }

    /// The last of the new pages takes the old one's key. With none, the next page takes its keys.
    fn replace_page(&self, old: &Page, packed: Vec<(&[u8], Vec<u8>)>) -> Result<()> {
        let (mut gone, mut pages, mut first) = (vec![old.clone()], Vec::new(), old.first.clone());
        for (last, records) in packed {
            let first = std::mem::replace(&mut first, after(last).unwrap_or_default().into());
            pages.push(Page {
                first,
                last: last.into(),
                records: records.into(),
            });
        }
        let mut writes: Vec<(Stored, Option<Stored>)> = Vec::new();
        if let Some(page) = pages.last_mut() {
            page.last = old.last.clone();
            writes.extend(
                pages
                    .iter()
                    .map(|it| (it.last.clone(), Some(it.records.clone()))),
            );
        } else {
            let next = after(&old.last)
                .map(|key| self.page_of(&key, &Reach::drive(), false))
                .transpose()?;
            gone.extend(next.clone());
            let heir = next.unwrap_or(Page {
                records: Stored::default(),
                ..old.clone()
            });
            pages.push(Page { first, ..heir });
            writes.push((old.last.clone(), None));
        }
        let mut seals = self.seals.write();
        // A crash before the end leaves records twice, which the check at the next start finds.
        let written = writes
            .iter()
            .try_for_each(|(key, records)| self.database.set(key, records.as_deref()));
        self.version.fetch_add(1, Ordering::Release);
        written?;
        let mut cache = self.cache.lock();
        for page in gone {
            seals.remove(&seal_of(&page));
            cache.remove(&page.last);
        }
        for page in pages {
            seals.insert(seal_of(&page));
            cache.insert(page);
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
        let (mut page, mut first, mut seals) =
            (Vec::new(), FIRST_RECORD_KEY.to_vec(), FxHashSet::default());
        let mut store = |last: &[u8], page: &[u8]| {
            seals.insert(seal(
                &std::mem::replace(&mut first, after(last).unwrap_or_default()),
                last,
                page,
            ));
            self.database.set(last, Some(page))
        };
        for record in records {
            let record = record?;
            if keys::is_resident(&record.0) {
                self.keep_if_resident(&record);
                continue;
            }
            let (key, value) = record;
            page::push(&mut page, (&key, &value.unwrap_or_default()));
            if page.len() >= PAGE_BYTES {
                store(&key, &page)?;
                page.clear();
            }
        }
        store(LAST_PAGE_KEY, &page)?;
        self.trust(seals);
        Ok(())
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
        index.fill(std::iter::empty()).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..300 {
            let changes = some_changes(&mut random, round);
            index.apply(&changes).unwrap();
            model.extend(changes);
            model.retain(|_, value| value.is_some());
            assert!(index.all(drop).map(Result::unwrap).eq(model.clone()));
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
        assert!(index.all(drop).map(Result::unwrap).eq([(key(7), None)]));
    }

    #[test]
    fn a_page_that_is_changed_lost_or_rolled_back_gives_no_answer() {
        for mishap in 0..3 {
            let folder = tempfile::tempdir().unwrap();
            let index = Index::open(folder.path()).unwrap();
            index
                .fill((0..1000).map(|it| Ok((key(it), Some(vec![1; 50])))))
                .unwrap();
            let (last, earlier) = index.database.seek(&key(500)).unwrap().unwrap();
            index
                .apply(&Changes::from([(key(500), Some(vec![2; 50]))]))
                .unwrap();
            let position = Position {
                sequence: 7,
                chain: 8,
            };
            index.save_seals(position);
            let mut changed = index.database.get(&last).unwrap().unwrap().to_vec();
            changed[20] ^= 1;
            index
                .database
                .set(&last, [Some(&changed[..]), None, Some(&earlier)][mishap])
                .unwrap();
            index.flush().unwrap();
            drop(index);

            let index = Index::open(folder.path()).unwrap();
            assert!(!index.take_saved_seals(Position {
                chain: 9,
                ..position
            }));
            assert!(index.take_saved_seals(position));
            let get = |number| index.get(&key(number), &Reach::drive(), |it| it[0]);
            assert_eq!((get(3).unwrap(), get(2000).unwrap()), (Some(1), None));
            assert!(get(500).is_err() && index.is_broken());
        }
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
