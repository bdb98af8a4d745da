//! Replaces an object only if nobody else has, by the store's conditional writes.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::link::Link;
use super::objects::{Attempt, Condition, Failure};
use crate::disk::{MAX_LABEL_BYTES, TRIAL, is_full};

const MAX_CONFLICTS: usize = 8;

/// Is shown what is there, and fails if that must stay.
pub(super) type Guard<'a> = &'a dyn Fn(Option<&[u8]>) -> io::Result<()>;

/// What a guard says of another process's object.
pub(crate) fn taken(by: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::WouldBlock, by.into())
}

pub(crate) fn is_taken(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
}

#[derive(Default)]
pub(super) struct Swapper {
    /// Of what this process last wrote, by name.
    tags: Mutex<HashMap<&'static str, String>>,
    /// Some stores take a tag only with its quotes, and Ceph 16 only without.
    quotes_tags: AtomicBool,
}

impl Swapper {
    fn put_if(
        &self,
        link: &Link,
        name: &str,
        bytes: &[u8],
        tag: Option<&str>,
    ) -> Attempt<Option<String>> {
        let put = |condition: Condition| link.insist(|it| it.put(name, bytes, condition));
        let Some(tag) = tag else {
            return put(Condition::IfAbsent);
        };
        if !self.quotes_tags.load(Ordering::Relaxed) {
            match put(Condition::IfTagged(tag)) {
                Err(Failure::Unsupported(_)) => self.quotes_tags.store(true, Ordering::Relaxed),
                outcome => return outcome,
            }
        }
        put(Condition::IfTagged(&format!("\"{tag}\"")))
    }

    /// No other process may ever write the same bytes. After a lost reply, the write that is made
    /// again conflicts with the first, and reading back tells that from a rival's.
    pub(super) fn swap(
        &self,
        link: &Link,
        name: &'static str,
        bytes: &[u8],
        guard: Guard,
    ) -> io::Result<()> {
        let known = self.tags.lock().remove(name);
        let mut expected: Option<Option<String>> = known.map(Some);
        for _ in 0..MAX_CONFLICTS {
            let remember = |tag: Option<String>| self.tags.lock().extend(tag.map(|it| (name, it)));
            if let Some(tag) = &expected {
                match self.put_if(link, name, bytes, tag.as_deref()) {
                    Err(Failure::Conflict | Failure::Absent) => {}
                    outcome => return Ok(outcome.map(remember)?),
                }
            }
            let found = link.get(name, MAX_LABEL_BYTES)?;
            let tag = found.as_ref().and_then(|it| it.tag.clone());
            if found.as_ref().is_some_and(|it| it.bytes == bytes) {
                remember(tag);
                return Ok(());
            }
            guard(found.as_ref().map(|it| &it.bytes[..]))?;
            if expected.replace(tag.clone()) == Some(tag) {
                self.quotes_tags.fetch_xor(true, Ordering::Relaxed);
            }
        }
        Err(Failure::Conflict.into())
    }

    /// Whether the store keeps both conditions. Some refuse them, and some ignore them.
    pub(super) fn try_conditions(&self, link: &Link) -> io::Result<bool> {
        let tag = link.insist(|objects| objects.put(TRIAL, b"first", Condition::Always))?;
        let put = |tag: Option<&str>| match self.put_if(link, TRIAL, b"first", tag) {
            Ok(_) => Ok(Some(true)),
            Err(Failure::Conflict) => Ok(Some(false)),
            Err(Failure::Unsupported(_)) => Ok(None),
            Err(Failure::Refused(why)) if !is_full(&why) => Ok(None),
            Err(failure) => Err(io::Error::from(failure)),
        };
        let keeps_both = || -> io::Result<bool> {
            Ok(put(None)? == Some(false)
                && put(Some(&"0".repeat(32)))? == Some(false)
                && put(tag.as_deref())? == Some(true))
        };
        let fences = keeps_both()? || {
            self.quotes_tags.fetch_xor(true, Ordering::Relaxed);
            keeps_both()?
        };
        link.delete(&[TRIAL.to_owned()])?;
        Ok(fences)
    }
}
