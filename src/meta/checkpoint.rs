//! The checkpoint's sorted runs. Each is a series of plain checksummed parts, copied whole to
//! several disks, and any part may be read from any copy.

use std::sync::Arc;

use super::changes::{self, Change, Source, Stored};
use crate::disk::envelope::Envelope;
use crate::disk::{Disk, Lane, Pending, is_full};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Pool, Run, State, on_each};
use crate::space::{Amount, Ledger};

pub(super) const FOLDER: &str = crate::disk::CHECKPOINT;
const PART_BYTES: usize = 1 << 20;
/// A part ends with the record that takes it past `PART_BYTES`, and no record nears this.
const MAX_PART_BYTES: usize = 16 << 20;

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

/// Makes one durable write on each of the disks. Any that fails it is faulted, unless it is
/// merely full and `may_be_full`.
pub(super) fn write_each(
    ledger: &Arc<Ledger>,
    disks: &[DiskId],
    amount: Amount,
    may_be_full: bool,
    write: impl Fn(&dyn Disk) -> std::io::Result<()> + Clone + Send + 'static,
) -> Result<()> {
    let start = |disk: &DiskId| {
        let write = write.clone();
        Some(
            ledger
                .claim_metadata(*disk, amount)?
                .spend(Lane::Metadata, move |disk, drive| {
                    write(disk).inspect_err(|error| {
                        if !(may_be_full && is_full(error)) {
                            drive.write_failed(error);
                        }
                    })
                }),
        )
    };
    let writes: Vec<Pending<()>> = disks.iter().filter_map(start).collect();
    let written = writes
        .into_iter()
        .filter_map(|write| write.wait().ok())
        .count();
    if written < disks.len().max(1) {
        return Err(Error::Failed(
            "a disk failed while metadata was written to it".to_owned(),
        ));
    }
    Ok(())
}

/// For a file that no state names yet.
pub(super) fn add_each(
    ledger: &Arc<Ledger>,
    disks: &[DiskId],
    name: String,
    bytes: Vec<u8>,
) -> Result<()> {
    let (amount, bytes) = (Amount::file(bytes.len() as u64), Arc::new(bytes));
    write_each(ledger, disks, amount, false, move |disk| {
        disk.add(&name, &bytes)
    })
}

/// Writes a new run to all of `disks`, or fails.
pub(super) fn write(
    ledger: &Arc<Ledger>,
    disks: Vec<DiskId>,
    changes: impl Iterator<Item = Result<Change>>,
) -> Result<Run> {
    let mut run = Run {
        id: fastrand::u64(..),
        parts: 0,
        bytes: 0,
        disks,
    };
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
        run.bytes += bytes.len() as u64;
        add_each(ledger, &run.disks, part_name(run.id, run.parts), bytes)?;
        run.parts += 1;
    }
    Ok(run)
}

/// One disk's copy of a part, if it is there and sound.
fn read_copy(pool: &Pool, run: &Run, part: u32, disk: DiskId) -> Option<Stored> {
    let drive = pool.drive(disk)?;
    let name = part_name(run.id, part);
    let read = on_each([&drive], move |disk, _| disk.get(&name, MAX_PART_BYTES)).pop()?;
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

fn read_part(pool: &Pool, run: &Run, part: u32) -> Result<Stored> {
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
    write_each(ledger, &[to], amount, false, move |disk| {
        disk.put(&name, &bytes)
    })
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
