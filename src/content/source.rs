//! The one way from a range of a stripe's data back to its bytes, for users and jobs alike.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::frames::Frames;
use crate::disk::{Aligned, Lane, afford};
use crate::error::{Error, Result, fail};
use crate::meta::{Extent, Txn, keys};
use crate::stripe::{Pinned, Readahead, Reading, StripeId, Stripes, Traffic};

const LEFTOVER_BYTES: usize = 32 << 20;

/// Where a stripe's bytes are.
#[derive(Clone)]
pub(super) enum Source {
    Shards(Shards),
    Inline(Bytes),
}

#[derive(Clone)]
pub(super) struct Shards {
    pub stripe: Pinned,
    pub frames: Option<Arc<Frames>>,
}

/// Looks each stripe up once.
#[derive(Default)]
pub(super) struct Sources(BTreeMap<StripeId, Source>);

impl Sources {
    pub(super) fn of(&mut self, stripes: &Stripes, txn: &Txn, extent: &Extent) -> Result<Source> {
        let source = match self.0.entry(extent.stripe) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(Source::of(stripes, txn, extent.stripe)?),
        };
        match source {
            Source::Inline(bytes) if extent.in_stripe().end > bytes.len() => {
                Err(lost(extent.stripe))
            }
            _ => Ok(source.clone()),
        }
    }
}

fn lost(id: StripeId) -> Error {
    Error::DataLost(format!("the record of stripe {id} is lost"))
}

impl Source {
    pub(super) fn of(stripes: &Stripes, txn: &Txn, id: StripeId) -> Result<Source> {
        let mut record = txn.stripe(id)?.ok_or_else(|| lost(id))?;
        let Some(encoding) = record.encoding.take() else {
            let bytes = txn.get(&keys::inline_data(id))?.ok_or_else(|| lost(id))?;
            return Ok(Source::Inline(bytes.into_vec().into()));
        };
        // Unpacked frames are kept under that id, which nothing authenticates.
        if encoding.stripe != id {
            return Err(lost(id));
        }
        Ok(Source::Shards(Shards {
            frames: Frames::of(txn, id, &record)?.map(Arc::new),
            stripe: stripes.pin(encoding)?,
        }))
    }
}

/// Frames that a read has unpacked and wanted only part of. The next is likely to want the rest.
#[derive(Default)]
pub(super) struct Leftovers {
    frames: FxHashMap<(StripeId, usize), Bytes>,
    /// Oldest first.
    order: VecDeque<(StripeId, usize)>,
    bytes: usize,
}

impl Leftovers {
    pub(super) fn has(&self, stripe: StripeId, frame: usize) -> bool {
        self.frames.contains_key(&(stripe, frame))
    }

    fn keep(&mut self, key: (StripeId, usize), data: Bytes) {
        if !self.frames.contains_key(&key) {
            self.bytes += data.len();
            self.frames.insert(key, data);
            self.order.push_back(key);
        }
        while self.bytes > afford(LEFTOVER_BYTES)
            && let Some(oldest) = self.order.pop_front()
        {
            self.bytes -= self.frames.remove(&oldest).map_or(0, |it| it.len());
        }
    }
}

/// What users' reads may find in memory.
#[derive(Default)]
pub(super) struct AtHand {
    pub chunks: Readahead,
    pub leftovers: Mutex<Leftovers>,
}

/// A read whose disks are already at work.
pub(super) struct Fetching {
    shards: Shards,
    /// What is to be read, or unpacked from that.
    range: Range<usize>,
    /// The data before and behind it, which was unpacked already.
    ends: [Option<Bytes>; 2],
    /// The first of the stripe's bytes that it needs, and the rest.
    stored: Vec<Bytes>,
    reading: Option<Reading>,
}

impl Shards {
    /// The length of the data, and perhaps of a list of owners.
    pub(super) fn bytes(&self) -> usize {
        self.frames
            .as_ref()
            .map_or(self.stripe.bytes as usize, |it| it.data_bytes())
    }

    /// The stripe's bytes that are needed for some of its data.
    pub(super) fn place_of(&self, data: Range<usize>) -> Range<usize> {
        match &self.frames {
            Some(_) if data.is_empty() => 0..0,
            Some(frames) => frames.place_of(frames.holding(&data)),
            None => data,
        }
    }

    pub(super) fn start(
        self,
        stripes: &Stripes,
        mut range: Range<usize>,
        lane: Lane,
        at_hand: Option<&AtHand>,
    ) -> Result<Fetching> {
        let (id, mut ends, mut stored) = (self.stripe.stripe, [None, None], Vec::new());
        if range.end > self.bytes() {
            fail!("an extent reaches past the end of stripe {id}");
        }
        if let Some((frames, at_hand)) = self.frames.as_ref().zip(at_hand) {
            let (leftovers, held) = (at_hand.leftovers.lock(), frames.holding(&range));
            for (end, number) in [held.start, held.end.saturating_sub(1)]
                .into_iter()
                .enumerate()
            {
                if let Some(data) = leftovers
                    .frames
                    .get(&(id, number))
                    .filter(|_| !range.is_empty())
                {
                    let whole = frames.data_of(number..number + 1);
                    let part = range.start.max(whole.start)..range.end.min(whole.end);
                    ends[end] = Some(data.slice(part.start - whole.start..part.end - whole.start));
                    range = if end == 0 {
                        part.end..range.end
                    } else {
                        range.start..part.start
                    };
                }
            }
        }
        let mut rest = self.place_of(range.clone());
        while let Some(part) = at_hand.and_then(|it| it.chunks.take(stripes, id, rest.clone())) {
            rest.start += part.len();
            stored.push(part);
        }
        let reading =
            (!rest.is_empty()).then(|| stripes.start_read(self.stripe.clone(), rest, lane));
        Ok(Fetching {
            reading: reading.transpose()?,
            shards: self,
            range,
            ends,
            stored,
        })
    }
}

impl Fetching {
    /// The data, in parts that follow one another.
    pub(super) fn finish(
        mut self,
        stripes: &Stripes,
        at_hand: Option<&AtHand>,
        traffic: &mut Traffic,
    ) -> Result<Vec<Bytes>> {
        if let Some(reading) = self.reading.take() {
            self.stored.push(stripes.finish_read(reading, traffic)?);
        }
        let Some(frames) = &self.shards.frames else {
            return Ok(self.stored);
        };
        let middle = (!self.range.is_empty())
            .then(|| self.unpack(frames, at_hand))
            .transpose()?;
        let [before, behind] = self.ends;
        Ok([before, middle, behind].into_iter().flatten().collect())
    }

    fn unpack(&self, frames: &Frames, at_hand: Option<&AtHand>) -> Result<Bytes> {
        let (range, numbers) = (&self.range, frames.holding(&self.range));
        let whole = frames.data_of(numbers.clone());
        let (mut data, mut stored) = (
            Aligned::stale(whole.len()),
            VecDeque::from(self.stored.clone()),
        );
        for number in numbers {
            let own = frames.data_of(number..number + 1);
            let into = &mut data[own.start - whole.start..own.end - whole.start];
            frames.unpack(
                number,
                &take(&mut stored, frames.place_of(number..number + 1).len()),
                into,
            )?;
            if let Some(at_hand) =
                at_hand.filter(|_| own.start < range.start || own.end > range.end)
            {
                let copy = Bytes::copy_from_slice(into);
                at_hand
                    .leftovers
                    .lock()
                    .keep((self.shards.stripe.stripe, number), copy);
            }
        }
        Ok(Bytes::from_owner(data).slice(range.start - whole.start..range.end - whole.start))
    }
}

/// The next so many bytes, which are copied only if they are in several parts.
fn take(parts: &mut VecDeque<Bytes>, length: usize) -> Bytes {
    let mut taken = Vec::new();
    while let Some(first) = parts.front_mut().filter(|_| taken.len() < length) {
        let part = first.split_to(first.len().min(length - taken.len()));
        parts.pop_front_if(|first| first.is_empty());
        if part.len() == length {
            return part;
        }
        taken.extend_from_slice(&part);
    }
    taken.into()
}
