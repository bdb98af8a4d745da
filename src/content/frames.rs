//! Where a stripe's frames are, and the way back from one of them to the data.

use std::cell::RefCell;
use std::ops::Range;

use zstd::bulk::Decompressor;

use super::pack::MAX_DATA_BYTES;
use crate::crypt::{StripeKey, TAG_BYTES};
use crate::error::{Error, Result};
use crate::meta::{FrameMap, Stripe, Txn, keys};
use crate::stripe::StripeId;

/// No frame may expand to more than the longest, whatever its own bytes or its map say.
const FRAME_BYTES: Range<usize> = 4096..(1 << 20) + 1;

thread_local! {
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub(crate) struct Frames {
    stripe: StripeId,
    data_bytes: usize,
    frame_bytes: usize,
    /// Where each ends in the stripe, unless none is compressed.
    ends: Vec<u32>,
    key: Option<StripeKey>,
}

fn altered(stripe: StripeId, what: &str) -> Error {
    Error::DataLost(format!(
        "{what} of stripe {stripe} is lost, or is not what was written"
    ))
}

impl Frames {
    /// `None` for a stripe whose bytes are the data itself.
    pub(crate) fn of(txn: &Txn, id: StripeId, stripe: &Stripe) -> Result<Option<Frames>> {
        let master = txn.access().key()?;
        // A stripe's own record is not authenticated, and must not pass ciphertext off as data.
        if !stripe.is_framed() && master.is_none() {
            return Ok(None);
        }
        let map = txn
            .get(&keys::frame_map(id))?
            .filter(|it| it.salt.is_some() == master.is_some());
        let frames = map.and_then(|map| {
            let key = master
                .zip(map.salt)
                .map(|(master, salt)| master.stripe_key(id.0, &salt));
            Frames::new(id, &map, key)
        });
        frames
            .map(Some)
            .ok_or_else(|| altered(id, "the map of frames"))
    }

    pub(super) fn new(stripe: StripeId, map: &FrameMap, key: Option<StripeKey>) -> Option<Frames> {
        let (data_bytes, frame_bytes) = (map.data_bytes as usize, map.frame_bytes as usize);
        if !FRAME_BYTES.contains(&frame_bytes) || data_bytes > MAX_DATA_BYTES {
            return None;
        }
        let mut frames = Frames {
            stripe,
            data_bytes,
            frame_bytes,
            ends: Vec::with_capacity(map.lengths.len()),
            key,
        };
        if ![0, frames.count()].contains(&map.lengths.len()) {
            return None;
        }
        let mut end = 0;
        for (number, length) in map.lengths.iter().enumerate() {
            let whole = frames.data_of(number..number + 1).len();
            end += frames.tag_bytes()
                + if *length == 0 {
                    whole
                } else {
                    Some(*length as usize).filter(|it| *it < whole)?
                };
            frames.ends.push(end as u32);
        }
        Some(frames)
    }

    pub(super) fn data_bytes(&self) -> usize {
        self.data_bytes
    }

    pub(super) fn count(&self) -> usize {
        self.data_bytes.div_ceil(self.frame_bytes)
    }

    fn tag_bytes(&self) -> usize {
        self.key.as_ref().map_or(0, |_| TAG_BYTES)
    }

    /// The frames that hold a range of the data, as far as there is any.
    pub(super) fn holding(&self, data: &Range<usize>) -> Range<usize> {
        let end = data.end.div_ceil(self.frame_bytes).min(self.count());
        (data.start / self.frame_bytes).min(end)..end
    }

    pub(super) fn data_of(&self, frames: Range<usize>) -> Range<usize> {
        let start = |number: usize| self.data_bytes.min(number * self.frame_bytes);
        start(frames.start)..start(frames.end)
    }

    /// Where some frames are in the stripe.
    pub(super) fn place_of(&self, frames: Range<usize>) -> Range<usize> {
        let start = |number: usize| match number
            .checked_sub(1)
            .and_then(|before| self.ends.get(before))
        {
            Some(end) => *end as usize,
            None => self.data_of(0..number).end + number * self.tag_bytes(),
        };
        start(frames.start)..start(frames.end)
    }

    /// The frame that has this byte of the stripe, or their count.
    pub(super) fn at(&self, place: usize) -> usize {
        match &self.ends[..] {
            [] if place >= self.place_of(0..self.count()).end => self.count(),
            [] => place / (self.frame_bytes + self.tag_bytes()),
            ends => ends.partition_point(|end| *end as usize <= place),
        }
    }

    /// The data that is lost with a range of the stripe.
    pub(crate) fn data_in(&self, place: Range<usize>) -> Range<usize> {
        self.data_of(self.at(place.start)..self.at(place.end.saturating_sub(1)) + 1)
    }

    /// Fills `data`, which is just as long as the frame's. It needs no memory that the frame could choose.
    pub(super) fn unpack(&self, number: usize, frame: &[u8], data: &mut [u8]) -> Result<()> {
        let expand = |packed: &[u8], data: &mut [u8]| {
            let length = DECOMPRESSOR.with_borrow_mut(|it| it.decompress_to_buffer(packed, data));
            length.ok().filter(|length| *length == data.len()).map(drop)
        };
        let unpacked = match (&self.key, frame.len() == data.len() + self.tag_bytes()) {
            (Some(key), true) => key.open(number, frame, data),
            (Some(_), false) => self
                .decrypt(number, frame)
                .ok()
                .and_then(|packed| expand(&packed, data)),
            (None, false) => expand(frame, data),
            (None, true) => {
                data.copy_from_slice(frame);
                Some(())
            }
        };
        unpacked.ok_or_else(|| altered(self.stripe, &format!("frame {number}")))
    }

    /// A copy of the bytes, if the stripe is not encrypted.
    pub(super) fn decrypt(&self, number: usize, frame: &[u8]) -> Result<Vec<u8>> {
        let Some(key) = &self.key else {
            return Ok(frame.to_vec());
        };
        let mut plain = vec![0; frame.len().saturating_sub(TAG_BYTES)];
        let opened = key.open(number, frame, &mut plain).map(|()| plain);
        opened.ok_or_else(|| altered(self.stripe, &format!("frame {number}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::fuzz;

    fn map(lengths: Vec<u32>) -> FrameMap {
        FrameMap {
            data_bytes: 20_000,
            frame_bytes: 8192,
            lengths,
            salt: None,
        }
    }

    #[test]
    fn mutated_maps_are_refused_or_place_each_frame_behind_the_last() {
        let valid = postcard::to_stdvec(&map(vec![100, 0, 3000])).unwrap();
        fuzz::assert_mixed(fuzz::mutations(&valid).map(|bytes| {
            let Some(frames) = postcard::from_bytes(&bytes)
                .ok()
                .and_then(|map| Frames::new(StripeId(1), &map, None))
            else {
                return false;
            };
            for number in frames.holding(&(0..usize::MAX / 2)) {
                let place = frames.place_of(number..number + 1);
                assert!(!place.is_empty() && frames.at(place.start) == number);
                assert_eq!(frames.data_in(place), frames.data_of(number..number + 1));
            }
            true
        }));
    }

    #[test]
    fn mutated_frames_fill_just_their_own_room_or_are_refused() {
        let text: Vec<u8> = (0..2000)
            .flat_map(|it| format!("{it:04}").into_bytes())
            .collect();
        let (valid, frames) = (
            zstd::bulk::compress(&text, 1).unwrap(),
            Frames::new(StripeId(1), &map(vec![]), None).unwrap(),
        );
        fuzz::assert_mixed(
            fuzz::mutations(&valid).map(|bytes| frames.unpack(0, &bytes, &mut [0; 8000]).is_ok()),
        );
    }

    /// It runs itself again, with too little memory for what the frames ask for.
    #[test]
    fn a_frame_that_expands_too_far_is_refused_without_the_memory() {
        if std::env::var_os("REGENFS_TEST_CAPPED").is_none() {
            let mut again = std::process::Command::new("sh");
            again.args(["-c", "ulimit -d 131072 && exec \"$0\" expands_too_far"]);
            let output = again
                .arg(std::env::current_exe().unwrap())
                .env("REGENFS_TEST_CAPPED", "1")
                .output()
                .unwrap();
            return assert!(
                String::from_utf8_lossy(&output.stdout).contains("1 passed"),
                "{output:?}"
            );
        }
        // A window of 1 GiB, and then blocks that each repeat a byte 131,072 times: 1 GiB in all.
        let mut bomb = vec![0x28, 0xb5, 0x2f, 0xfd, 0, 20 << 3];
        (0..8192).for_each(|block| bomb.extend([2 | u8::from(block == 8191), 0, 0x10, 7]));
        let frames = Frames::new(StripeId(1), &map(vec![]), None).unwrap();
        assert!(frames.unpack(0, &bomb, &mut vec![0; 1 << 16]).is_err());
        let one_block = [&bomb[..6], &[3, 0, 0x10, 7]].concat();
        assert!(frames.unpack(0, &one_block, &mut vec![0; 1 << 17]).is_ok());
        assert!(frames.unpack(0, &one_block, &mut vec![0; 1 << 18]).is_err());
        let huge = FrameMap {
            frame_bytes: 1 << 30,
            ..map(vec![100])
        };
        assert!(Frames::new(StripeId(1), &huge, None).is_none());
    }
}
