//! What listings tell of a bucket: the sizes of objects, and the bytes in each folder.

use std::collections::{BTreeMap, HashMap};
use std::io;

use parking_lot::Mutex;

use super::link::Link;
use super::objects::Query;
use crate::disk::durable::parent_of;

/// Stripes are met in the order of their names, and so many in a row share a folder.
const SIZES_AT_ONCE: usize = 256;
const MAX_SIZES: usize = 16 * SIZES_AT_ONCE;

/// The bytes in each folder. Objects at the top are small, and do not count.
pub(super) type Usage = BTreeMap<String, u64>;

#[derive(Default)]
struct Books {
    usage: Option<Usage>,
    /// For each folder, the changes that have begun and those that have ended.
    changes: HashMap<String, (u64, u64)>,
}

impl Books {
    fn changes_beside(&mut self, name: &str) -> &mut (u64, u64) {
        self.changes.entry(parent_of(name).to_owned()).or_default()
    }
}

#[derive(Default)]
pub(super) struct Listings {
    books: Mutex<Books>,
    /// Listed and not yet asked for. Each answers once, so that every scan sees for itself.
    sizes: Mutex<HashMap<String, u64>>,
}

impl Listings {
    pub(super) fn usage(&self) -> Option<Usage> {
        self.books.lock().usage.clone()
    }

    pub(super) fn used_bytes(&self) -> Option<u64> {
        let books = self.books.lock();
        let usage = books.usage.as_ref()?;
        Some(usage.values().copied().fold(0, u64::saturating_add))
    }

    pub(super) fn assume(&self, usage: Usage) {
        self.books.lock().usage.get_or_insert(usage);
    }

    /// Lists everything, unless that takes more pages.
    pub(super) fn count(link: &Link, most_pages: usize) -> io::Result<Option<Usage>> {
        let mut usage = Usage::new();
        for (number, page) in (1..).zip(link.pages(Query::default())) {
            let page = page?;
            for (name, size) in page.entries.iter().filter(|it| it.0.contains('/')) {
                *usage.entry(parent_of(name).to_owned()).or_default() += size;
            }
            if number >= most_pages && page.token.is_some() {
                return Ok(None);
            }
        }
        Ok(Some(usage))
    }

    /// Makes a change by which each of these objects grows or shrinks.
    pub(super) fn change(
        &self,
        growth: &[(&str, i64)],
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let growth = || growth.iter().filter(|it| it.0.contains('/'));
        for (name, _) in growth() {
            self.books.lock().changes_beside(name).0 += 1;
        }
        let outcome = change();
        let (mut sizes, mut books) = (self.sizes.lock(), self.books.lock());
        for (name, bytes) in growth() {
            books.changes_beside(name).1 += 1;
            sizes.remove(*name);
            if let Some(usage) = books.usage.as_mut().filter(|_| outcome.is_ok()) {
                let total = usage.entry(parent_of(name).to_owned()).or_default();
                *total = total.saturating_add_signed(*bytes);
            }
        }
        outcome
    }

    /// The names directly inside a folder. Its bytes are then known, unless it changed meanwhile.
    pub(super) fn list(&self, link: &Link, folder: &str) -> io::Result<Vec<String>> {
        let (prefix, before) = (format!("{folder}/"), self.books.lock().changes.clone());
        let (mut names, mut bytes) = (Vec::new(), 0);
        for page in link.pages(Query {
            prefix: prefix.clone(),
            is_shallow: true,
            ..Query::default()
        }) {
            for (name, size) in page?.entries {
                let inside = name.strip_prefix(&prefix).filter(|it| !it.is_empty());
                names.extend(inside.map(|it| it.trim_end_matches('/').to_owned()));
                bytes += size;
            }
        }
        let Books { usage, changes } = &mut *self.books.lock();
        let was_still =
            |folder: &str| changes.get(folder).map(|it| it.0) == before.get(folder).map(|it| it.1);
        if let Some(usage) = usage {
            usage.extend(was_still(folder).then(|| (folder.to_owned(), bytes)));
            // A folder that is empty is not listed, and so would never be counted again.
            usage.retain(|known, _| {
                let inside = known.strip_prefix(&prefix);
                inside.is_none_or(|it| names.iter().any(|name| name == it)) || !was_still(known)
            });
        }
        Ok(names)
    }

    /// `None` if there is no such object. It lists those that follow too, which are asked for next.
    pub(super) fn size(&self, link: &Link, name: &str) -> io::Result<Option<u64>> {
        if let Some(size) = self.sizes.lock().remove(name) {
            return Ok(Some(size));
        }
        let (folder, mut before) = (parent_of(name), name.to_owned());
        before.pop();
        let pages = link.pages(Query {
            prefix: if folder.is_empty() {
                name.to_owned()
            } else {
                format!("{folder}/")
            },
            after: Some(before),
            most: Some(SIZES_AT_ONCE),
            ..Query::default()
        });
        for page in pages {
            let (entries, mut sizes) = (page?.entries, self.sizes.lock());
            let has_reached_it = entries.iter().any(|(other, _)| other.as_str() >= name);
            if sizes.len() > MAX_SIZES {
                sizes.clear();
            }
            let found = entries.iter().find(|it| it.0 == name).map(|it| it.1);
            sizes.extend(entries.into_iter().filter(|it| it.0.as_str() > name));
            if has_reached_it {
                return Ok(found);
            }
        }
        Ok(None)
    }

    pub(super) fn forget_sizes(&self) {
        self.sizes.lock().clear();
    }
}
