//! A simulated S3 store. It cannot append, and even when it is well it throttles, loses replies and
//! cuts its listings short.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::Duration;

use fastrand::Rng;
use twox_hash::XxHash3_64;

use super::machine::{Fault, SimulatedDisk};
use super::medium::Medium;
use crate::disk::s3::{Attempt, Condition, Failure, Object, Objects, Page, Query};

thread_local! {
    /// The process stands still before its request with this number, while the other runs.
    pub static PAUSE_IN: Cell<Option<u32>> = const { Cell::new(None) };
    pub static MEANWHILE: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
}

/// Every third has a price.
pub fn address(name: &str) -> PathBuf {
    let egress = u8::from(name.ends_with(['1', '4', '7']));
    format!("s3://sim/{name}?size=256M&endpoint=http://{name}.invalid&egress={egress}").into()
}

pub struct SimulatedStore(pub SimulatedDisk);

fn bytes<'a>(medium: &'a Medium, name: &str) -> Attempt<&'a [u8]> {
    Ok(medium.bytes(medium.file(name).or(Err(Failure::Absent))?))
}

fn tag(bytes: &[u8]) -> String {
    format!("{:x}", XxHash3_64::oneshot(bytes))
}

impl SimulatedStore {
    fn serve<T>(
        &self,
        changes: bool,
        request: impl FnOnce(&mut Medium, Option<Fault>, &mut Rng) -> Attempt<T>,
    ) -> Attempt<T> {
        if PAUSE_IN.replace(PAUSE_IN.get().and_then(|it| it.checked_sub(1))) == Some(0) {
            MEANWHILE.take().unwrap()();
        }
        let served = self.0.call(changes, |medium, fault, random| {
            Ok(match random.u8(..40) {
                0 => Err(Failure::Passing("it is throttled".to_owned())),
                1 => request(medium, fault, random)
                    .and(Err(Failure::Passing("the reply is lost".to_owned()))),
                _ => request(medium, fault, random),
            })
        });
        served.unwrap_or_else(|error| match error.kind() {
            _ if self.0.machine.0.lock().is_dead => Err(Failure::Refused(error)),
            ErrorKind::NotFound => Err(Failure::Unreachable("it is away".to_owned())),
            _ => Err(Failure::Internal(error.to_string())),
        })
    }
}

impl Objects for SimulatedStore {
    fn get(&self, name: &str, _: usize) -> Attempt<Object> {
        self.serve(false, |medium, _, _| {
            bytes(medium, name).map(|bytes| Object {
                bytes: bytes.to_vec(),
                tag: Some(tag(bytes)),
                age: Some(Duration::ZERO),
            })
        })
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> Attempt<usize> {
        self.0.let_others_in(name);
        self.serve(false, |medium, _, _| {
            let mut rest = bytes(medium, name)?
                .get(offset as usize..)
                .unwrap_or_default();
            io::Read::read(&mut rest, into).map_err(Failure::Refused)
        })
    }

    fn put(&self, name: &str, new: &[u8], condition: Condition) -> Attempt<Option<String>> {
        let is_over_quota = self.0.bay(|bay| bay.free().bytes < new.len() as u64);
        self.serve(true, |medium, fault, random| {
            let holds = match condition {
                Condition::Always => true,
                Condition::IfAbsent => bytes(medium, name).is_err(),
                Condition::IfTagged(wanted) => tag(bytes(medium, name)?) == wanted,
            };
            match fault {
                _ if !holds => return Err(Failure::Conflict),
                _ if is_over_quota => return Err(Failure::Refused(ErrorKind::StorageFull.into())),
                Some(Fault::Full) => return Err(Failure::Internal("it is not stored".to_owned())),
                Some(Fault::MisdirectedWrites) => medium.scribble(random, new, Some(0)),
                Some(Fault::FailedSyncs) if random.bool() => {}
                _ => medium.set_object(name, Some(new)),
            }
            match fault {
                Some(Fault::FailedSyncs) => Err(Failure::Internal("it may be stored".to_owned())),
                _ => Ok(Some(tag(new))),
            }
        })
    }

    fn delete(&self, names: &[String]) -> Attempt<()> {
        self.serve(true, |medium, _, _| {
            names.iter().for_each(|name| medium.set_object(name, None));
            Ok(())
        })
    }

    fn list(&self, query: &Query) -> Attempt<Page> {
        let entry = |(name, size): (&String, u64)| {
            let slash = name.strip_prefix(&query.prefix)?.find('/');
            Some(match slash.filter(|_| query.is_shallow) {
                Some(at) => (name[..=query.prefix.len() + at].to_owned(), 0),
                None => (name.clone(), size),
            })
        };
        self.serve(false, |medium, _, random| {
            let mut entries: Vec<(String, u64)> = medium.objects().filter_map(entry).collect();
            entries.dedup();
            entries.retain(|it| Some(&it.0) > query.token.as_ref().or(query.after.as_ref()));
            let most = random.usize(1..=query.most.unwrap_or(1000).min(12));
            let token = entries.get(most).map(|_| entries[most - 1].0.clone());
            entries.truncate(most);
            Ok(Page { entries, token })
        })
    }

    fn knock(&self) -> Attempt<()> {
        match self.serve(false, |_, _, _| Ok(())) {
            down @ Err(Failure::Unreachable(_)) => down,
            _ => Ok(()),
        }
    }
}
