//! Turns the start of a load into the bytes of one stripe: compressed, then encrypted, as far as
//! the pool does either.

use super::compress::{self, Frame, Task};
use super::load::Load;
use super::packing::{MAX_OWNERS_IN_RECORD, OWNER_BYTES};
use crate::crypt::{MasterKey, TAG_BYTES};
use crate::disk::Aligned;
use crate::error::Result;
use crate::meta::{FrameMap, Owner};
use crate::pool::Compression;
use crate::stripe::StripeId;

/// Where nothing is compressed, a small read decrypts just a page.
const ENCRYPTED_FRAME_BYTES: usize = 4096;
/// Of one stripe, before compression.
pub(super) const MAX_DATA_BYTES: usize = 256 << 20;

pub(super) struct Packer<'a> {
    pub compression: Compression,
    pub key: Option<&'a MasterKey>,
    /// The bytes of a full stripe.
    pub capacity: usize,
    pub threads: usize,
}

pub(super) struct Packed {
    pub owners: Vec<Owner>,
    /// `None` if the stripe's bytes are the load's own.
    pub map: Option<FrameMap>,
    pub data_bytes: usize,
    frame_bytes: usize,
    frames: Vec<Frame>,
    /// The owners, if they are too many for the record.
    list: Vec<u8>,
    /// All of the stripe.
    encrypted: Option<Aligned>,
}

fn list_of(owners: &[Owner]) -> Vec<u8> {
    match owners.len() > MAX_OWNERS_IN_RECORD {
        true => postcard::to_stdvec(owners).expect("owners always serialize"),
        false => Vec::new(),
    }
}

impl Packer<'_> {
    fn tag_bytes(&self) -> usize {
        self.key.map_or(0, |_| TAG_BYTES)
    }

    /// How much data fits into so much room, if none of it is compressed.
    pub(super) fn fitting(&self, room: usize) -> usize {
        match self.key {
            Some(_) => {
                room.saturating_sub(TAG_BYTES) / (ENCRYPTED_FRAME_BYTES + TAG_BYTES)
                    * ENCRYPTED_FRAME_BYTES
            }
            None => room,
        }
    }

    pub(super) fn pack(&self, id: StripeId, load: &Load) -> Result<Packed> {
        let listed = load
            .owners
            .iter()
            .take((self.capacity / OWNER_BYTES * 7 / 8).max(1));
        let most_bytes = listed
            .map(|it| it.length as usize)
            .sum::<usize>()
            .min(MAX_DATA_BYTES);
        let room = self
            .capacity
            .saturating_sub(list_of(&load.owners_until(most_bytes)).len());
        let task = Task {
            load,
            most_bytes,
            room: room.saturating_sub(self.tag_bytes()),
            extra_bytes: self.tag_bytes(),
            compression: self.compression,
        };
        let mut frames = if self.compression.is_on() {
            task.run(self.threads)?
        } else {
            Vec::new()
        };
        let (data_bytes, frame_bytes) = if frames.iter().any(Option::is_some) {
            (task.range_of(frames.len() - 1).end, compress::FRAME_BYTES)
        } else {
            frames.clear();
            (
                most_bytes.min(self.fitting(room).max(1)),
                ENCRYPTED_FRAME_BYTES,
            )
        };
        let owners = load.owners_until(data_bytes);
        let mut packed = Packed {
            list: list_of(&owners),
            owners,
            map: None,
            data_bytes,
            frame_bytes,
            frames,
            encrypted: None,
        };
        let mut salt = None;
        if let Some(master) = self.key {
            let (fresh, key) = master.new_stripe_key(id.0)?;
            let seal = |number: usize, frame: &mut [u8]| key.seal(number, frame);
            (salt, packed.encrypted) = (Some(fresh), Some(packed.encrypt(load, seal)));
        }
        packed.map = (salt.is_some() || !packed.frames.is_empty()).then(|| FrameMap {
            data_bytes: data_bytes as u32,
            frame_bytes: frame_bytes as u32,
            lengths: packed
                .frames
                .iter()
                .map(|it| it.as_ref().map_or(0, |it| it.len() as u32))
                .collect(),
            salt,
        });
        Ok(packed)
    }
}

impl Packed {
    fn frame_count(&self) -> usize {
        self.data_bytes.div_ceil(self.frame_bytes)
    }

    /// One frame's bytes before encryption. The list of owners counts as one more.
    fn slices<'a>(&'a self, load: &'a Load, number: usize) -> impl Iterator<Item = &'a [u8]> {
        let own = match self.frames.get(number) {
            _ if number == self.frame_count() => Some(&self.list[..]),
            frame => frame.and_then(Option::as_deref),
        };
        let range = number * self.frame_bytes..self.data_bytes.min((number + 1) * self.frame_bytes);
        own.into_iter().chain(
            own.is_none()
                .then(|| load.slices(range))
                .into_iter()
                .flatten(),
        )
    }

    fn encrypt(&self, load: &Load, seal: impl Fn(usize, &mut [u8])) -> Aligned {
        let count = self.frame_count() + usize::from(!self.list.is_empty());
        let length =
            |number: usize| self.slices(load, number).map(<[u8]>::len).sum::<usize>() + TAG_BYTES;
        let (mut stripe, mut at) = (Aligned::stale((0..count).map(length).sum()), 0);
        for number in 0..count {
            let start = at;
            for slice in self.slices(load, number) {
                stripe[at..][..slice.len()].copy_from_slice(slice);
                at += slice.len();
            }
            at += TAG_BYTES;
            seal(number, &mut stripe[start..at]);
        }
        stripe
    }

    /// The stripe's bytes.
    pub(super) fn parts<'a>(&'a self, load: &'a Load) -> Vec<&'a [u8]> {
        match &self.encrypted {
            Some(stripe) => vec![&stripe[..]],
            None if self.frames.is_empty() => load
                .slices(0..self.data_bytes)
                .chain([&self.list[..]])
                .collect(),
            None => (0..=self.frame_count())
                .flat_map(|number| self.slices(load, number))
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::frames::Frames;
    use super::*;
    use crate::meta::Ino;

    /// Text, noise and zeros, in files of all sizes.
    fn files(random: &mut fastrand::Rng) -> Vec<Vec<u8>> {
        let (kinds, most) = (random.u8(1..4), [3, 3000, 300_000][random.usize(..3)]);
        let file = |_| {
            let (length, kind) = (random.usize(1..most), random.u8(..kinds));
            (0..length)
                .map(|_| [random.u8(..), random.u8(..4), 0][usize::from(kind)])
                .collect()
        };
        (0..(2_000_000 / most).min(30_000)).map(file).collect()
    }

    #[test]
    fn any_load_comes_back_from_stripes_that_are_full_and_no_fuller() {
        for seed in 0..48 {
            let (files, master) = (
                files(&mut fastrand::Rng::with_seed(seed)),
                MasterKey::of_seed(seed),
            );
            let packer = Packer {
                compression: Compression(seed as u8 % 2),
                key: Some(&master).filter(|_| seed % 4 < 2),
                capacity: 256 << 10,
                threads: 1 + seed as usize % 3,
            };
            let owner = |(file, ino): (&Vec<u8>, u64)| Owner {
                ino: Ino(ino),
                offset: 5,
                length: file.len() as u32,
            };
            let mut load = Load::new(
                files.iter().zip(0..).map(owner).collect(),
                files.iter().map(|it| &it[..]).collect(),
            );
            let mut found = vec![Vec::new(); files.len()];
            while load.bytes() > 0 {
                let packed = packer.pack(StripeId(7), &load).unwrap();
                let (stripe, mut data) = (packed.parts(&load).concat(), vec![0; packed.data_bytes]);
                let is_cut_by_room = packed.data_bytes < load.bytes() && packed.owners.len() < 5000;
                assert!(
                    stripe.len() <= packer.capacity
                        && (!is_cut_by_room || stripe.len() > packer.capacity * 2 / 3)
                );
                let list = match &packed.map {
                    Some(map) => {
                        let key = map.salt.map(|salt| master.stripe_key(7, &salt));
                        let frames = Frames::new(StripeId(7), map, key).unwrap();
                        for one in (0..frames.count()).map(|it| it..it + 1) {
                            let into = &mut data[frames.data_of(one.clone())];
                            frames
                                .unpack(one.start, &stripe[frames.place_of(one)], into)
                                .unwrap();
                        }
                        let rest = &stripe[frames.place_of(0..frames.count()).end..];
                        frames.decrypt(frames.count(), rest).unwrap_or_default()
                    }
                    None => {
                        data.copy_from_slice(&stripe[..packed.data_bytes]);
                        stripe[packed.data_bytes..].to_vec()
                    }
                };
                assert!(list == list_of(&packed.owners));
                let mut rest = &data[..];
                for owner in &packed.owners {
                    let file: &mut Vec<u8> = &mut found[owner.ino.0 as usize];
                    assert_eq!(owner.offset, 5 + file.len() as u64);
                    file.extend(rest.split_off(..owner.length as usize).unwrap());
                }
                load.advance(packed.data_bytes);
            }
            assert!(found == files, "seed {seed}");
        }
    }
}
