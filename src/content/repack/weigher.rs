//! Finds out how much room the live bytes of a compressed stripe take, and keeps the answers in a
//! file beside the index. Like the index, that is no part of the format.
//!
//! The extents say which bytes are live, and the map of frames what each frame takes. Of a frame
//! that is only partly live the map cannot say which part takes the room, so some of those are read,
//! and their live bytes compressed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rangemap::RangeSet;

use crate::content::compress::FRAME_BYTES;
use crate::content::sealer::Sealer;
use crate::content::source::{Shards, Source};
use crate::content::{Frames, relocation};
use crate::disk::Lane;
use crate::disk::envelope::Envelope;
use crate::error::{Context, Result};
use crate::meta::{Extent, Store, Stripe, references};
use crate::pool::Pool;
use crate::space::{LEAST_DEAD_SHARE, Portion, Weight};
use crate::stripe::{StripeId, Stripes, Traffic};
use crate::sync::Mutex;
use crate::text;

/// So many of a stripe's partly live frames stand for all.
const SAMPLED_FRAMES: usize = 32;
/// A higher level would take long, and could only find that less room is in use.
const HIGHEST_SAMPLING_LEVEL: u8 = 3;
/// In the background it works for about this long. While files change, which outdates that work, it
/// then rests so many times as long.
const SLICE_TIME: Duration = Duration::from_millis(100);
const REST_PER_WORK: u32 = 3;
/// The file is written whole, so after that it is left alone for this long for each weight in it.
const REST_PER_SAVED_WEIGHT: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Pace {
    weigh_at: Duration,
    save_at: Duration,
    is_unsaved: bool,
}

pub(crate) struct Weigher {
    pool: Arc<Pool>,
    store: Arc<Store>,
    stripes: Arc<Stripes>,
    sealer: Arc<Sealer>,
    path: PathBuf,
    /// Held while a stripe is weighed, so that whoever finds the queue empty knows all weights.
    pace: Mutex<Pace>,
}

impl Weigher {
    /// Recalls what was saved in the pool's state folder.
    pub(super) fn open(
        pool: Arc<Pool>,
        store: Arc<Store>,
        stripes: Arc<Stripes>,
        sealer: Arc<Sealer>,
        folder: &Path,
    ) -> Weigher {
        let path = folder.join("weights");
        let bytes = std::fs::read(&path).unwrap_or_default();
        let (saved, _): (Vec<(StripeId, Weight)>, _) =
            envelope(&pool).open(&bytes).unwrap_or_default();
        // What is not recalled is weighed again.
        let _ = saved
            .into_iter()
            .try_for_each(|(id, weight)| store.set_weight(id, weight));
        Weigher {
            pool,
            store,
            stripes,
            sealer,
            path,
            pace: Mutex::default(),
        }
    }

    /// Works through the queue without hurry. Call it often.
    pub(crate) fn tend(&self) {
        let started = self.pool.uptime();
        if started >= self.pace.lock().weigh_at {
            while self.weigh_next() && self.pool.uptime() < started + SLICE_TIME {}
            let now = self.pool.uptime();
            if self.store.backlog().times.is_some() {
                self.pace.lock().weigh_at = now + REST_PER_WORK * (now - started);
            }
        }
        if started >= self.pace.lock().save_at {
            self.save();
        }
    }

    /// Writes only if something has changed.
    pub(crate) fn save(&self) {
        let mut pace = self.pace.lock();
        if !std::mem::take(&mut pace.is_unsaved) {
            return;
        }
        let (weights, new) = (
            self.store.weights().list(),
            self.path.with_added_extension("new"),
        );
        pace.save_at = self.pool.uptime() + REST_PER_SAVED_WEIGHT * weights.len() as u32;
        let written = std::fs::write(&new, envelope(&self.pool).seal(&weights));
        if let Err(error) = written.and_then(|()| std::fs::rename(new, &self.path)) {
            log::debug!("cannot save {}: {error}", text::path(&self.path));
        }
    }

    /// Sees to one stripe of the queue. Returns whether there was any.
    pub(crate) fn weigh_next(&self) -> bool {
        let (mut pace, weights) = (self.pace.lock(), self.store.weights());
        let Some(id) = (!self.store.access.is_locked())
            .then(|| weights.take_queued())
            .flatten()
        else {
            return false;
        };
        let weighed = self.store.read(|txn| txn.stripe(id)).and_then(|stripe| {
            let weight = match stripe {
                Some(stripe) if !weights.footprint(&stripe).is_stale => return Ok(()),
                Some(stripe) => self.weigh(id, &stripe)?,
                None => Weight::default(),
            };
            pace.is_unsaved = true;
            self.store.set_weight(id, weight)
        });
        if let Err(error) = weighed {
            log::debug!("stripe {id} cannot be weighed: {error}");
        }
        true
    }

    fn weigh(&self, id: StripeId, stripe: &Stripe) -> Result<Weight> {
        let source = self.store.read(|txn| Source::of(&self.stripes, txn, id))?;
        let Source::Shards(
            shards @ Shards {
                frames: Some(frames),
                ..
            },
        ) = &source
        else {
            return Ok(Weight::default());
        };
        let owners = self.sealer.owners(id, &mut Traffic::default())?;
        let own = relocation::owned(&self.store, id, &owners)?;
        let pieces = relocation::pieces(&self.store, id, &own)?;
        let held: RangeSet<usize> = pieces.iter().map(|(_, it)| it.in_stripe()).collect();
        let whole = Extent {
            offset: 0,
            length: stripe.data_bytes,
            stripe: id,
            stripe_offset: 0,
        };
        let mut of_files = held.clone();
        for range in self
            .store
            .read(|txn| references::only_in_versions(txn, &whole))?
        {
            of_files.remove(range.start as usize..range.end as usize);
        }
        let level = stripe.compression().0.min(HIGHEST_SAMPLING_LEVEL);
        let all = self.portion(shards, frames, level, &held)?;
        let mut files = match of_files == held {
            true => all,
            false => self.portion(shards, frames, level, &of_files)?,
        };
        files.stored_bytes = files.stored_bytes.min(all.stored_bytes);
        let snapshots = Portion {
            data_bytes: all.data_bytes - files.data_bytes,
            stored_bytes: all.stored_bytes - files.stored_bytes,
        };
        Ok(Weight { files, snapshots })
    }

    /// Some ranges of a stripe's data, with the room that they take.
    fn portion(
        &self,
        shards: &Shards,
        frames: &Frames,
        level: u8,
        ranges: &RangeSet<usize>,
    ) -> Result<Portion> {
        let mut live: BTreeMap<usize, usize> = BTreeMap::new();
        for range in ranges.iter() {
            for number in frames.holding(range) {
                *live.entry(number).or_default() +=
                    clip(range, &frames.data_of(number..number + 1)).len();
            }
        }
        // The frames that are compressed and partly live, each with the most that its part can take.
        let (mut stored, mut partial) = (0, Vec::new());
        for (&number, &bytes) in &live {
            let frame = number..number + 1;
            let (data, place) = (
                frames.data_of(frame.clone()).len(),
                frames.place_of(frame).len(),
            );
            if bytes == data || place >= data {
                stored += place * bytes / data;
            } else {
                partial.push((number, place.min(bytes)));
            }
        }
        let most = |frames: &[(usize, usize)]| frames.iter().map(|it| it.1).sum::<usize>();
        let (mut of_partial, whole) = (most(&partial), u64::from(shards.stripe.bytes));
        if of_partial as u64 > whole / LEAST_DEAD_SHARE {
            fastrand::Rng::with_seed(shards.stripe.stripe.0).shuffle(&mut partial);
            partial.truncate(SAMPLED_FRAMES);
            partial.sort_unstable();
            let numbers = partial.iter().map(|it| it.0);
            let sample =
                self.read_live(shards, numbers.map(|it| frames.data_of(it..it + 1)), ranges)?;
            let needed = compressed_bytes(&sample, level)?.min(most(&partial));
            of_partial = (of_partial as u64 * needed as u64 / most(&partial) as u64) as usize;
        }
        // The list of owners, which follows the frames, is shared out among them.
        let of_frames = frames.place_of(0..frames.count()).len().max(1);
        Ok(Portion {
            data_bytes: live.values().sum::<usize>() as u32,
            stored_bytes: ((stored + of_partial) as u64 * whole / of_frames as u64) as u32,
        })
    }

    /// The bytes of some frames that lie in the `live` ranges.
    fn read_live(
        &self,
        shards: &Shards,
        frames: impl Iterator<Item = Range<usize>>,
        live: &RangeSet<usize>,
    ) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for frame in frames {
            let reading =
                shards
                    .clone()
                    .start(&self.stripes, frame.clone(), Lane::Background, None)?;
            let data = reading
                .finish(&self.stripes, None, &mut Traffic::default())?
                .concat();
            for part in live.overlapping(&frame).map(|it| clip(it, &frame)) {
                bytes.extend(&data[part.start - frame.start..part.end - frame.start]);
            }
        }
        Ok(bytes)
    }
}

fn envelope(pool: &Pool) -> Envelope {
    Envelope {
        magic: b"regenWGT",
        salt: pool.id.0 as u64,
    }
}

fn clip(range: &Range<usize>, to: &Range<usize>) -> Range<usize> {
    range.start.max(to.start)..range.end.min(to.end)
}

fn compressed_bytes(data: &[u8], level: u8) -> Result<usize> {
    let length = |frame: &[u8]| {
        let packed = zstd::bulk::compress(frame, level.into()).context(|| "cannot compress")?;
        Ok(packed.len().min(frame.len()))
    };
    data.chunks(FRAME_BYTES).map(length).sum()
}
