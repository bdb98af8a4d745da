//! Compresses the frames at the start of a load, on all cores, until a stripe is full.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use zstd::bulk::Compressor;

use super::load::Load;
use crate::error::{Context, Result};
use crate::pool::Compression;

/// What a small read must unpack. Half of it would compress a tenth worse.
pub(super) const FRAME_BYTES: usize = 64 << 10;
/// A thread takes so many at a time.
const FRAMES_PER_BATCH: usize = 16;
/// A frame is stored as it is, unless it shrinks by this share.
const LEAST_GAIN_SHARE: usize = 32;
const SAMPLES: usize = 16;
const SAMPLE_BYTES: usize = 32;
/// Random samples have 221 different bytes on average, and hardly ever fewer than this.
const RANDOM_VARIETY: usize = 205;

/// A frame's compressed bytes, or `None` if it stays as it is.
pub(super) type Frame = Option<Vec<u8>>;

pub(super) struct Task<'a> {
    pub load: &'a Load<'a>,
    /// No more than this is taken of the load.
    pub most_bytes: usize,
    /// What the frames may take, if each takes `extra_bytes` more than its own.
    pub room: usize,
    pub extra_bytes: usize,
    pub compression: Compression,
}

impl Task<'_> {
    pub(super) fn range_of(&self, frame: usize) -> Range<usize> {
        frame * FRAME_BYTES..self.most_bytes.min((frame + 1) * FRAME_BYTES)
    }

    fn cost_of(&self, number: usize, frame: &Frame) -> usize {
        self.extra_bytes + frame.as_ref().map_or(self.range_of(number).len(), Vec::len)
    }

    /// As many frames as fit, and at least one.
    pub(super) fn run(&self, threads: usize) -> Result<Vec<Frame>> {
        let (next, cost) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let helpers = threads
            .min(self.most_bytes.div_ceil(FRAME_BYTES * FRAMES_PER_BATCH))
            .saturating_sub(1);
        let mut frames = std::thread::scope(|scope| {
            let work = || self.work(&next, &cost);
            let start = |_| {
                std::thread::Builder::new()
                    .name("compress".to_owned())
                    .spawn_scoped(scope, work)
                    .ok()
            };
            let helpers: Vec<_> = (0..helpers).map_while(start).collect();
            let mut frames = work()?;
            for helper in helpers {
                frames.extend(helper.join().expect("a panic ends the process")?);
            }
            Result::<_>::Ok(frames)
        })?;
        frames.sort_unstable_by_key(|(number, _)| *number);
        let mut cost = 0;
        let fitting = frames.into_iter().map_while(|(number, frame)| {
            cost += self.cost_of(number, &frame);
            (cost <= self.room || number == 0).then_some(frame)
        });
        Ok(fitting.collect())
    }

    /// Batches are taken in order and finished, so together the threads leave no gap.
    fn work(&self, next: &AtomicUsize, cost: &AtomicUsize) -> Result<Vec<(usize, Frame)>> {
        let mut compressor =
            Compressor::new(self.compression.0.into()).context(|| "cannot compress")?;
        let (mut frames, mut joined, count) = (
            Vec::new(),
            Vec::new(),
            self.most_bytes.div_ceil(FRAME_BYTES),
        );
        let mut packed = vec![0; zstd::zstd_safe::compress_bound(FRAME_BYTES)];
        while cost.load(Ordering::Relaxed) <= self.room
            && let first = next.fetch_add(FRAMES_PER_BATCH, Ordering::Relaxed)
            && first < count
        {
            let mut has_failed = false;
            for number in first..count.min(first + FRAMES_PER_BATCH) {
                let (range, mut frame) = (self.range_of(number), None);
                if !(has_failed && self.looks_random(&range)) {
                    let plain = self.whole(range, &mut joined);
                    let length = compressor
                        .compress_to_buffer(plain, &mut packed[..])
                        .context(|| "cannot compress")?;
                    has_failed = length >= plain.len() - plain.len() / LEAST_GAIN_SHARE;
                    frame = (!has_failed).then(|| packed[..length].to_vec());
                }
                cost.fetch_add(self.cost_of(number, &frame), Ordering::Relaxed);
                frames.push((number, frame));
            }
        }
        Ok(frames)
    }

    /// Copies the range into `joined`, unless it is in one piece.
    fn whole<'a>(&'a self, range: Range<usize>, joined: &'a mut Vec<u8>) -> &'a [u8] {
        if let Some(piece) = self
            .load
            .slices(range.clone())
            .next()
            .filter(|it| it.len() == range.len())
        {
            return piece;
        }
        joined.clear();
        self.load
            .slices(range)
            .for_each(|slice| joined.extend(slice));
        joined
    }

    /// Far cheaper than finding out. It cannot see repeats, so it is asked only after a failure.
    fn looks_random(&self, range: &Range<usize>) -> bool {
        let mut is_seen = [false; 256];
        for start in range.clone().step_by(range.len().div_ceil(SAMPLES)) {
            let sample = self.load.slices(start..range.end.min(start + SAMPLE_BYTES));
            sample
                .flatten()
                .for_each(|byte| is_seen[usize::from(*byte)] = true);
        }
        is_seen.into_iter().filter(|it| *it).count() >= RANDOM_VARIETY
    }
}
