//! Decides whether the index can be believed, and builds a new one when it cannot.
//!
//! It is compared with the log at every start. A mount leaves that to its first scan, if the index is
//! large and its [seals](super::seals) were saved. A hash of sled's files would not do: its cache hides
//! damage to them, and the next open then drops keys without a word.

use std::cell::RefCell;
use std::fs::{self, File};
use std::path::Path;

use rustc_hash::FxHashSet;

use super::changes::Change;
use super::index::Index;
use super::keys;
use super::log::{Log, Snapshot};

use crate::error::{Context, Error, Result};

use crate::text;

/// Two places, so that the old index stays until the new one is whole.
const PLACES: [&str; 2] = ["index.a", "index.b"];
/// The index of a pool that has lost metadata. The real one is kept apart, as evidence.
const PARTIAL: &str = "index.partial";

/// A smaller checkpoint is compared in a moment, which also finds parts that have rotted.
/// The simulator's are all small, and must take the other way too.
pub(super) const SLOW_TO_COMPARE_BYTES: u64 = if cfg!(test) { 1 } else { 4 << 20 };

/// Exists while an unchecked index is opened. If that kills us, the next start builds a new one.
const OPENING: &str = "opening";

/// Returns an index that matches the log, and what the log has lost, if anything.
pub(super) fn open_index(
    folder: &Path,
    log: &Log,
    loss: Option<String>,
    may_compare_later: bool,
) -> Result<(Index, Option<String>)> {
    let unusable = || format!("cannot use the index directory {}", text::path(folder));
    crate::disk::make_private_folder(folder).context(unusable)?;
    let runs_in_use = log.runs_in_use.lock();
    let truth = log.snapshot(&runs_in_use);
    let place = PLACES
        .iter()
        .map(|name| folder.join(name))
        .find(|place| place.exists());
    let may_open = loss.is_none()
        && File::create_new(folder.join(OPENING))
            .err()
            .is_none_or(|it| it.kind() != std::io::ErrorKind::AlreadyExists);
    let old = place
        .as_ref()
        .filter(|_| may_open)
        .and_then(|place| Index::open(place).ok());
    let acknowledged = old
        .as_ref()
        .and_then(|it| it.acknowledged().ok())
        .unwrap_or(0);
    let mut loss = loss.or_else(|| {
        let missing = acknowledged
            .checked_sub(log.position().sequence)
            .filter(|count| *count > 0)?;
        Some(format!(
            "the disks lack the last {} that this machine saw",
            text::count(missing, "commit")
        ))
    });

    let is_bloated = old
        .as_ref()
        .is_some_and(|it| it.is_bloated(truth.checkpoint_bytes()));
    let is_vouched_for = |index: &Index| {
        may_compare_later
            && truth.checkpoint_bytes() >= SLOW_TO_COMPARE_BYTES
            && truth.has_every_part()
            && index.take_saved_seals(log.position())
    };
    let sound = old.filter(|index| {
        loss.is_none() && !is_bloated && (is_vouched_for(index) || catch_up(index, &truth))
    });
    let _ = fs::remove_file(folder.join(OPENING));
    if let Some(index) = sound {
        return Ok((index, None));
    }
    if loss.is_none() {
        if is_bloated {
            log::info!("the index has grown large; rebuilding it");
        } else if place.is_some() {
            log::warn!("the index does not match the disks; rebuilding it");
        }
        match rebuild(folder, place.as_deref(), &truth) {
            Ok(index) => {
                remove_others(&index);
                return Ok((index, None));
            }
            Err(Error::DataLost(problem)) => loss = Some(problem),
            Err(error) => return Err(error),
        }
    }
    Ok((build(&folder.join(PARTIAL), log.remains(&truth))?, loss))
}

/// After a crash the index usually lacks only the last few transactions.
fn catch_up(index: &Index, truth: &Snapshot) -> bool {
    let records = truth
        .records()
        .inspect(|record| record.iter().for_each(|it| index.keep_if_resident(it)));
    let seals = RefCell::new(FxHashSet::default());
    let note_seal = |seal: u64| _ = seals.borrow_mut().insert(seal);
    let is_sound = index.apply(&truth.recent).is_ok()
        && matches(index, records, note_seal, |_| false).unwrap_or(false);
    index.trust(seals.into_inner());
    is_sound
}

/// Compares the index with the log in key order, except for keys that have changed meanwhile.
pub(super) fn matches(
    index: &Index,
    records: impl Iterator<Item = Result<Change>>,
    note_seal: impl Fn(u64),
    has_changed: impl Fn(&[u8]) -> bool,
) -> Result<bool> {
    let mut held = index.all(note_seal);
    let mut records =
        records.filter(|record| !matches!(record, Ok((key, _)) if keys::is_resident(key)));
    let (mut expected, mut found) = (records.next().transpose()?, held.next());
    loop {
        let Ok(ours) = found.as_ref().map(Result::as_ref).transpose() else {
            return Ok(false);
        };
        let Some(key) = expected.iter().chain(ours).map(|(key, _)| key).min() else {
            return Ok(true);
        };
        if expected.as_ref() != ours && !has_changed(key) {
            return Ok(false);
        }
        let is_next = |change: Option<&Change>| change.is_some_and(|(other, _)| other == key);
        let (in_log, in_index) = (is_next(expected.as_ref()), is_next(ours));
        if in_log {
            expected = records.next().transpose()?;
        }
        if in_index {
            found = held.next();
        }
    }
}

/// Builds a new index beside the one at `old`.
pub(super) fn rebuild(folder: &Path, old: Option<&Path>, truth: &Snapshot) -> Result<Index> {
    let is_first_taken = old.is_some_and(|old| old.ends_with(PLACES[0]));
    let place = folder.join(PLACES[usize::from(is_first_taken)]);
    let built = build(&place, truth.records());
    // After a crash the last transaction may be on only some of the journal's disks.
    let acknowledged = truth.sequence.saturating_sub(1);
    built
        .and_then(|index| index.acknowledge(acknowledged).map(|()| index))
        .inspect_err(|_| drop(fs::remove_dir_all(&place)))
}

fn build(place: &Path, records: impl Iterator<Item = Result<Change>>) -> Result<Index> {
    let _ = fs::remove_dir_all(place);
    let index = Index::open(place)?;
    index.fill(records)?;
    index.flush().map(|()| index)
}

/// Removes every index but this one.
pub(super) fn remove_others(index: &Index) {
    for name in PLACES
        .into_iter()
        .chain([PARTIAL])
        .filter(|name| !index.folder().ends_with(name))
    {
        let _ = fs::remove_dir_all(index.folder().with_file_name(name));
    }
}
