//! Reads a range of a stripe. A healthy read decodes nothing and touches only the blocks it needs.

use std::ops::Range;

use bytes::Bytes;

use super::fetch::{Attempt, Fetch, Loads, receive};
use super::{Pinned, Stripes, Traffic};
use crate::code::Cell;
use crate::disk::{Aligned, Lane};
use crate::error::{Result, fail};

/// A read whose disks are already at work.
pub(crate) struct Reading {
    stripe: Pinned,
    range: Range<usize>,
    lane: Lane,
    /// One for each run of the range in a shard, if all their disks are ready.
    direct: Loads,
    /// Otherwise one for each segment.
    attempts: Vec<Option<Attempt>>,
}

/// The range as whole cells, with a part of one before and after: each as cells and columns.
fn segments<'a>(stripe: &'a Pinned, range: &Range<usize>) -> Vec<(&'a [Cell], Range<usize>)> {
    let cell_bytes = stripe.cell_bytes as usize;
    let mut segments = Vec::new();
    let mut at = range.start;
    while at < range.end {
        let (cell, column, left) = (at / cell_bytes, at % cell_bytes, range.end - at);
        let cells = if column == 0 {
            (left / cell_bytes).max(1)
        } else {
            1
        };
        let columns = column..cell_bytes.min(column + left);
        at += cells * columns.len();
        segments.push((&stripe.codec.data_cells()[cell..cell + cells], columns));
    }
    segments
}

/// Where a range lies: shard by shard, in the order of its bytes.
pub(super) fn runs(stripe: &Pinned, range: &Range<usize>) -> Vec<(usize, Range<usize>)> {
    let mut runs: Vec<(usize, Range<usize>)> = Vec::new();
    for (cells, columns) in segments(stripe, range) {
        for cell in cells {
            let span = stripe.span(*cell, &columns);
            match runs.last_mut() {
                Some((shard, last)) if *shard == cell.shard && last.end == span.start => {
                    last.end = span.end;
                }
                _ => runs.push((cell.shard, span)),
            }
        }
    }
    runs
}

/// Joins the runs that start a range, and gets the rest by whatever means are left.
fn assemble(
    fetch: &mut Fetch,
    stripe: &Pinned,
    range: Range<usize>,
    runs: &[Bytes],
    attempts: Vec<Option<Attempt>>,
) -> Result<Bytes> {
    let mut bytes = Aligned::stale(range.len());
    let mut rest = &mut bytes[..];
    for run in runs {
        rest.split_off_mut(..run.len())
            .unwrap_or_default()
            .copy_from_slice(run);
    }
    let mut attempts = attempts.into_iter();
    for (cells, columns) in segments(stripe, &(range.end - rest.len()..range.end)) {
        let part = rest
            .split_off_mut(..cells.len() * columns.len())
            .unwrap_or_default();
        let mut into: Vec<&mut [u8]> = part.chunks_mut(columns.len()).collect();
        if !attempts
            .next()
            .flatten()
            .is_some_and(|it| fetch.complete(it, cells, &columns, &mut into))
        {
            fetch.cells(cells, columns, &mut into)?;
        }
    }
    assert!(rest.is_empty(), "stale memory would be returned");
    Ok(Bytes::from_owner(bytes))
}

impl Stripes {
    pub(crate) fn start_read(
        &self,
        stripe: Pinned,
        range: Range<usize>,
        lane: Lane,
    ) -> Result<Reading> {
        if range.end > stripe.bytes as usize {
            fail!("an extent reaches past the end of stripe {}", stripe.stripe);
        }
        let runs = runs(&stripe, &range);
        // Several reads must run at the same time, and so not on the caller's thread.
        let queued = if lane == Lane::Caller {
            Lane::Read
        } else {
            lane
        };
        let (mut direct, mut attempts) = (Vec::new(), Vec::new());
        if runs.iter().all(|(shard, _)| self.is_ready(&stripe, *shard)) {
            let lane = if runs.len() == 1 { lane } else { queued };
            let start = |(shard, span)| (shard, self.start_load(&stripe, shard, vec![span], lane));
            direct.extend(runs.into_iter().map(start));
        } else {
            let fetch = Fetch::new(self, &stripe, queued);
            attempts.extend(
                segments(&stripe, &range)
                    .iter()
                    .map(|(cells, columns)| fetch.begin(cells, columns)),
            );
        }
        Ok(Reading {
            stripe,
            range,
            lane: queued,
            direct,
            attempts,
        })
    }

    /// The bytes that were written, or an error. Damage met on the way is queued for repair.
    pub(crate) fn finish_read(&self, reading: Reading, traffic: &mut Traffic) -> Result<Bytes> {
        let Reading {
            stripe,
            range,
            lane,
            direct,
            attempts,
        } = reading;
        let (mut runs, mut setback) = (Vec::new(), None);
        for (shard, read) in direct {
            match receive(read, lane == Lane::Background, traffic) {
                Ok(loaded) => runs.extend(loaded.spans.into_iter().map(|(_, run)| run)),
                Err(reason) => {
                    setback = Some((shard, reason));
                    break;
                }
            }
        }
        if let Some(whole) = runs.pop_if(|run| run.len() == range.len()) {
            return Ok(whole);
        }
        let mut fetch = Fetch::new(self, &stripe, lane);
        if let Some((shard, reason)) = setback {
            fetch.note(shard, reason);
        }
        let outcome = assemble(&mut fetch, &stripe, range, &runs, attempts);
        *traffic += fetch.traffic;
        outcome
    }

    pub(crate) fn read(
        &self,
        stripe: &Pinned,
        range: Range<usize>,
        lane: Lane,
        traffic: &mut Traffic,
    ) -> Result<Bytes> {
        self.finish_read(self.start_read(stripe.clone(), range, lane)?, traffic)
    }
}
