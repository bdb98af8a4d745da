//! The checkpoint's sorted runs. Each is a series of plain checksummed parts, copied whole to
//! several disks, and any part may be read from any copy.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::changes::{self, Change, Source, Stored};
use crate::disk::envelope::Envelope;
use crate::disk::{Disk, Lane, Pending, is_full};
use crate::error::{Error, Result, fail};
use crate::pool::{DiskId, Pool, Run, State, on_each};
use crate::space::{Amount, Ledger};
use crate::text;

pub(super) const FOLDER: &str = crate::disk::CHECKPOINT;
/// A part ends with the record that takes it past this.
pub(super) const PART_BYTES: usize = 1 << 20;
/// The most that a transaction may store under one key. It keeps a part within the 16 MiB that
/// release 0.1.0 reads.
const MAX_RECORD_BYTES: usize = 14 << 20;
/// For reading and writing alike. That release could store a whole stripe, of up to 256 MiB, as
/// one record, which must still be read and merged.
const MAX_PART_BYTES: usize = 272 << 20;

/// The disks that had no room for a write. Being full is no failure, so the writer decides what
/// becomes of them.
pub(super) type Full = BTreeSet<DiskId>;

/// Call it in the transaction that makes the change. At the commit, a refusal would hold back all others.
pub(super) fn check_record(key: &[u8], value: &Option<Vec<u8>>) -> Result<()> {
    let bytes = changes::size_of(key, value);
    if bytes > MAX_RECORD_BYTES {
        let [bytes, most] = [bytes, MAX_RECORD_BYTES].map(|it| text::size(it as u64));
        return Err(Error::NoSpace(format!(
            "{bytes} do not fit into one record of the metadata, which holds {most}"
        )));
    }
    Ok(())
}

pub(super) fn part_name(run: u64, part: u32) -> String {
    format!("{FOLDER}/{run:016x}.{part}")
}

fn envelope(run: u64, part: u32) -> Envelope {
    Envelope {
        magic: b"regenRUN",
        salt: run.wrapping_add(part.into()),
    }
}

/// Up to `count` online, active disks, spread as evenly as possible over the domains.
/// Those in `preferred` come first, then directories, then stores that are free, and of each the emptiest.
pub(super) fn spread(
    ledger: &Ledger,
    state: &State,
    count: usize,
    preferred: &[DiskId],
) -> Vec<DiskId> {
    let space = ledger.free_bytes();
    let mut left: Vec<DiskId> = state
        .active()
        .map(|it| it.id)
        .filter(|id| space.contains_key(id))
        .collect();
    left.sort_by_key(|id| {
        let store = state.member(*id).and_then(|member| member.store);
        let cost = store.map(|terms| !terms.egress.is_free());
        (!preferred.contains(id), cost, std::cmp::Reverse(space[id]))
    });
    let mut chosen: Vec<DiskId> = Vec::new();
    while chosen.len() < count {
        let neighbours = |id: DiskId| {
            chosen
                .iter()
                .filter(|it| state.domain_of(**it) == state.domain_of(id))
                .count()
        };
        let Some(best) = (0..left.len()).min_by_key(|at| neighbours(left[*at])) else {
            break;
        };
        chosen.push(left.remove(best));
    }
    chosen
}

/// Makes one durable write on each of the disks. Any that fails it is faulted, or if it is merely
/// full is added to `full`.
pub(super) fn write_each(
    ledger: &Arc<Ledger>,
    disks: &[DiskId],
    amount: Amount,
    full: &mut Full,
    write: impl Fn(&dyn Disk) -> std::io::Result<()> + Clone + Send + 'static,
) -> Result<()> {
    let start = |disk: &DiskId| {
        let write = write.clone();
        let claim = ledger.claim_metadata(*disk, amount)?;
        let pending = claim.spend(Lane::Metadata, move |disk, drive| {
            write(disk).inspect_err(|error| {
                if !is_full(error) {
                    drive.write_failed(error);
                }
            })
        });
        Some((*disk, pending))
    };
    let writes: Vec<(DiskId, Pending<()>)> = disks.iter().filter_map(start).collect();
    let mut written = 0;
    for (disk, write) in writes {
        match write.wait() {
            Ok(()) => written += 1,
            Err(error) => full.extend(is_full(&error).then_some(disk)),
        }
    }
    if disks.iter().any(|disk| full.contains(disk)) {
        return Err(too_full());
    } else if written < disks.len().max(1) {
        fail!("a disk failed while metadata was written to it");
    }
    Ok(())
}

pub(super) fn too_full() -> Error {
    Error::NoSpace(
        "a disk is too full for the metadata; make room on its drive, or add a disk".to_owned(),
    )
}

/// Has the pool go on without these disks until they take a write again, unless it could then take no writes.
pub(super) fn avoid_full(pool: &Pool, full: &Full) {
    let state = pool.state();
    if pool.missing() + full.len() <= state.tolerance && can_spare(pool, &state, full) {
        fault_full(pool, full);
    }
}

pub(super) fn fault_full(pool: &Pool, full: &Full) {
    for drive in full.iter().filter_map(|disk| pool.drive(*disk)) {
        drive.write_failed(&std::io::Error::from_raw_os_error(libc::ENOSPC));
    }
}

/// Whether a pool of this state would have a majority without these disks.
pub(super) fn can_spare(pool: &Pool, state: &State, full: &Full) -> bool {
    state.has_majority(|disk| pool.is_online(disk) && !full.contains(&disk))
}

/// For a file that no state names yet.
pub(super) fn add_each(
    ledger: &Arc<Ledger>,
    disks: &[DiskId],
    full: &mut Full,
    name: String,
    bytes: Vec<u8>,
) -> Result<()> {
    let (amount, bytes) = (Amount::file(bytes.len() as u64), Arc::new(bytes));
    write_each(ledger, disks, amount, full, move |disk| {
        disk.add(&name, &bytes)
    })
}

/// Writes a new run to all of `disks`, or fails and gives back the room that it took.
pub(super) fn write(
    pool: &Pool,
    ledger: &Arc<Ledger>,
    disks: Vec<DiskId>,
    full: &mut Full,
    changes: impl Iterator<Item = Result<Change>>,
) -> Result<Run> {
    let mut run = Run {
        id: fastrand::u64(..),
        parts: 0,
        bytes: 0,
        disks,
    };
    match write_parts(ledger, &mut run, full, changes) {
        Ok(()) => Ok(run),
        Err(error) => {
            // The part that failed may be on some disks.
            run.parts += 1;
            discard(pool, &run);
            Err(error)
        }
    }
}

/// Deletes a run that no state has named. What it misses goes with the next epoch.
pub(super) fn discard(pool: &Pool, run: &Run) {
    let names: Vec<String> = (0..run.parts).map(|it| part_name(run.id, it)).collect();
    let mut drives = pool.online();
    drives.retain(|disk, _| run.disks.contains(disk));
    on_each(drives.values(), move |disk, drive| {
        disk.delete_all(&names, &|| drive.note_progress())?;
        drive.measure(disk)
    });
}

fn write_parts(
    ledger: &Arc<Ledger>,
    run: &mut Run,
    full: &mut Full,
    changes: impl Iterator<Item = Result<Change>>,
) -> Result<()> {
    let mut changes = changes.peekable();
    while changes.peek().is_some() {
        let (mut part, mut size) = (Stored::new(), 0);
        while size < PART_BYTES
            && let Some(change) = changes.next().transpose()?
        {
            size += changes::size_of(&change.0, &change.1);
            part.push((change.0.into(), change.1.map(Into::into)));
        }
        let bytes = envelope(run.id, run.parts).seal(&part);
        if bytes.len() > MAX_PART_BYTES {
            fail!(
                "a part of the checkpoint would take {}, and could not be read back; please report this bug",
                text::size(bytes.len() as u64)
            );
        }
        run.bytes += bytes.len() as u64;
        let name = part_name(run.id, run.parts);
        add_each(ledger, &run.disks, full, name, bytes)?;
        run.parts += 1;
    }
    Ok(())
}

/// The length of a part's file.
pub(super) fn stored_bytes(part: &Stored) -> u64 {
    Envelope::sealed_bytes(part) as u64
}

/// One disk's copy of a part, if it is there and sound.
fn read_copy(pool: &Pool, run: &Run, part: u32, disk: DiskId) -> Option<Stored> {
    let drive = pool.drive(disk)?;
    let name = part_name(run.id, part);
    let limit = MAX_PART_BYTES.min(run.bytes as usize);
    let read = on_each([&drive], move |disk, _| disk.get(&name, limit)).pop()?;
    let bytes = read
        .inspect_err(|_| drive.count(|errors| errors.read_errors += 1))
        .ok()?;
    let changes = envelope(run.id, part)
        .open(&bytes)
        .ok()
        .filter(|(_, length)| *length == bytes.len());
    if changes.is_none() {
        drive.count(|errors| errors.checksum_errors += 1);
    }
    Some(changes?.0)
}

pub(super) fn read_part(pool: &Pool, run: &Run, part: u32) -> Result<Stored> {
    let mut disks = run.disks.clone();
    disks.sort_by_key(|disk| {
        let cost = pool.terms(*disk).map(|terms| !terms.egress.is_free());
        (!pool.is_online(*disk), cost)
    });
    disks
        .into_iter()
        .find_map(|disk| read_copy(pool, run, part, disk))
        .ok_or_else(|| {
            Error::DataLost(format!(
                "no copy of {} can be read",
                part_name(run.id, part)
            ))
        })
}

/// A run's changes in key order, with an error in place of each part that is lost.
pub(super) fn read<'a>(pool: &'a Pool, run: &'a Run) -> Source<'a> {
    Box::new(
        (0..run.parts).flat_map(|part| match read_part(pool, run, part) {
            Ok(stored) => changes::from_stored(stored).map(Ok).collect(),
            Err(error) => vec![Err(error)],
        }),
    )
}

/// The parts of a run that a disk lacks, or with `read_all` holds damaged.
pub(super) fn bad_parts(pool: &Pool, run: &Run, disk: DiskId, read_all: bool) -> Vec<u32> {
    let listing = on_each(&pool.drive(disk), |disk, _| disk.list(FOLDER)).pop();
    let names = listing.and_then(Result::ok).unwrap_or_default();
    let names: std::collections::HashSet<String> = names
        .iter()
        .map(|name| format!("{FOLDER}/{name}"))
        .collect();
    let is_sound = |part: &u32| {
        names.contains(&part_name(run.id, *part))
            && (!read_all || read_copy(pool, run, *part, disk).is_some())
    };
    (0..run.parts).filter(|part| !is_sound(part)).collect()
}

pub(super) fn copy_part(
    pool: &Pool,
    ledger: &Arc<Ledger>,
    run: &Run,
    part: u32,
    to: DiskId,
) -> Result<()> {
    let bytes = envelope(run.id, part).seal(&read_part(pool, run, part)?);
    let (name, amount) = (part_name(run.id, part), Amount::file(bytes.len() as u64));
    let mut full = Full::new();
    let copied = write_each(ledger, &[to], amount, &mut full, move |disk| {
        disk.put(&name, &bytes)
    });
    avoid_full(pool, &full);
    copied
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_parts_are_parsed_or_refused() {
        let valid = envelope(1, 2).seal(&vec![(vec![1u8, 2], Some(vec![3u8; 9])), (vec![4], None)]);
        let parts = crate::sim::fuzz::sealed_mutations(&valid, envelope(1, 2).salt);
        crate::sim::fuzz::assert_mixed(
            parts.map(|part| envelope(1, 2).open::<Stored>(&part).is_ok()),
        );
    }
}
