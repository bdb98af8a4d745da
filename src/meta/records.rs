//! The records that describe a filesystem. Their postcard encoding is part of the format.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::ser::SerializeTuple;
use serde::{Deserialize, Serialize, Serializer};

use super::trailing::trailing;
use crate::crypt::Salt;
use crate::pool::Compression;
use crate::stripe::{Encoding, StripeId};

/// Extents refer to this where their own record, or their stripe's, was lost. It reads as EIO.
pub(crate) const LOST_STRIPE: StripeId = StripeId(0);

/// An inode number. None is ever used twice. In a pool that has had a snapshot, the high bits say
/// which snapshot the inode is seen in. No stored number has any of those.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub(crate) const ROOT: Ino = Ino(1);
    /// The directory that lists the snapshots. It has no record.
    pub(crate) const SNAPSHOTS: Ino = Ino(u64::MAX - 2);
    pub(crate) const PLAIN_BITS: u32 = 40;

    /// The same inode as a snapshot has it, or with `None` as it is given.
    pub(crate) fn at(self, snapshot: Option<SnapshotId>) -> Ino {
        snapshot.map_or(self, |id| {
            Ino(self.plain().0 | u64::from(id.0) << Ino::PLAIN_BITS)
        })
    }

    /// The snapshot that it is seen in, if the pool has ever had one.
    pub(crate) fn snapshot(self) -> Option<SnapshotId> {
        let id = SnapshotId((self.0 >> Ino::PLAIN_BITS) as u32);
        (SnapshotId(1)..=SnapshotId::LAST)
            .contains(&id)
            .then_some(id)
    }

    pub(crate) fn plain(self) -> Ino {
        Ino(self.0 % (1 << Ino::PLAIN_BITS))
    }
}

/// Snapshots are numbered from 1 in the order in which they are taken. No number is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SnapshotId(pub u32);

impl SnapshotId {
    /// The one above is for the directories that have no record.
    pub(crate) const LAST: SnapshotId = SnapshotId((1 << (64 - Ino::PLAIN_BITS)) - 2);
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub name: Vec<u8>,
    pub created: Time,
    /// It has no inode from this one on, so their records need no copy.
    pub next_ino: Ino,
    pub is_scheduled: bool,
    /// It was there when a loss of metadata was accepted, and may lack records.
    pub is_salvaged: bool,
    /// Nobody sees it any more. Its record goes with the last version that it lists.
    pub is_deleted: bool,
}

/// Seconds since 1970, rounded down, and nanoseconds on top.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
            nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 {
            UNIX_EPOCH.checked_sub(whole)
        } else {
            UNIX_EPOCH.checked_add(whole)
        };
        let exact =
            second.and_then(|it| it.checked_add(Duration::from_nanos(time.nanoseconds.into())));
        exact.unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inode {
    /// Type and permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// Bytes, or for a directory its number of entries.
    pub size: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// The names and values of all its extended attributes, which have records of their own.
    pub attribute_bytes: u32,
    pub body: Body,
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "trailing")]
    pub place: Option<Place>,
}

/// A hint of where an inode's latest name is, so that finding its path takes no search.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub directory: Ino,
    /// The first bits of the name's hash.
    pub bucket: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Body {
    File(ExtentMap),
    Directory { parent: Ino },
    Symlink(Vec<u8>),
    Special { device: u32 },
}

/// A file's last few extents. Earlier ones are in pages, each keyed by the offset where it ends.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ExtentMap {
    /// The length of all the file's extents.
    pub mapped_bytes: u64,
    /// Offsets below this belong to pages.
    pub paged_until: u64,
    pub tail: Vec<Extent>,
}

/// A range of a file, mapped to a range of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub offset: u64,
    pub length: u32,
    pub stripe: StripeId,
    pub stripe_offset: u32,
}

impl Extent {
    pub(crate) fn end(&self) -> u64 {
        self.offset + u64::from(self.length)
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.end()
    }

    pub(crate) fn in_stripe(&self) -> Range<usize> {
        self.stripe_offset as usize..self.stripe_offset as usize + self.length as usize
    }

    /// Takes in the next extent, if that continues this one in both file and stripe.
    pub(crate) fn absorb(&mut self, next: &Extent) -> bool {
        let continues = (self.stripe, self.end(), self.in_stripe().end)
            == (next.stripe, next.offset, next.in_stripe().start);
        let length = self.length.checked_add(next.length).filter(|_| continues);
        length.map(|length| self.length = length).is_some()
    }

    /// The part that lies inside a range of the file.
    pub(crate) fn clip(&self, range: &Range<u64>) -> Option<Extent> {
        let (start, end) = (self.offset.max(range.start), self.end().min(range.end));
        (start < end).then(|| Extent {
            offset: start,
            length: (end - start) as u32,
            stripe: self.stripe,
            stripe_offset: self.stripe_offset + (start - self.offset) as u32,
        })
    }
}

/// One name in a directory. Names whose hashes collide share a record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub name: Vec<u8>,
    pub ino: Ino,
    /// The type bits of the inode's mode.
    pub kind: u32,
    /// Tells it from the others in its record, for as long as it exists.
    pub slot: u8,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub(crate) struct Stripe {
    /// How much file data was written to it.
    pub data_bytes: u32,
    /// The length of all the extents that name it, snapshots' too. It goes when this reaches zero.
    pub live_bytes: u64,
    /// A hint of where to look for its extents. A long list is not here but in the stripe,
    /// behind the data.
    pub owners: Option<Vec<Owner>>,
    /// `None` for small data that was synced early, whose bytes are in a record too.
    pub encoding: Option<Encoding>,
    /// Set for good once a copy or a snapshot has named it.
    #[serde(deserialize_with = "trailing")]
    pub sharing: Option<Sharing>,
    /// `None` if it was neither to be compressed nor encrypted.
    #[serde(deserialize_with = "trailing")]
    pub packing: Option<Packing>,
}

impl Serialize for Stripe {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut fields = out.serialize_tuple(3)?;
        fields.serialize_element(&(
            self.data_bytes,
            self.live_bytes,
            &self.owners,
            &self.encoding,
        ))?;
        if self.sharing.is_some() || self.packing.is_some() {
            fields.serialize_element(&self.sharing)?;
        }
        if self.packing.is_some() {
            fields.serialize_element(&self.packing)?;
        }
        fields.end()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Packing {
    /// What was tried, whether or not it gained anything.
    pub compression: Compression,
    /// Whether it has a [`FrameMap`]. Otherwise its bytes are as they were written.
    pub is_framed: bool,
}

/// How a stripe's data is cut into frames, each compressed or encrypted by itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FrameMap {
    pub data_bytes: u32,
    pub frame_bytes: u32,
    /// That of each frame when compressed, or 0 if it is not. Empty if none is.
    pub lengths: Vec<u32>,
    pub salt: Option<Salt>,
}

impl Stripe {
    pub(crate) fn compression(&self) -> Compression {
        self.packing.map(|it| it.compression).unwrap_or_default()
    }

    pub(crate) fn is_framed(&self) -> bool {
        self.packing.is_some_and(|it| it.is_framed)
    }

    /// The room that so much of its data takes, if all of that were compressed alike.
    pub(crate) fn as_stored(&self, data_bytes: u64) -> u64 {
        match self.encoding.as_ref().filter(|_| self.is_framed()) {
            Some(encoding) => {
                data_bytes.saturating_mul(encoding.bytes.into()) / u64::from(self.data_bytes).max(1)
            }
            None => data_bytes,
        }
    }

    /// The room that its held bytes take.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.as_stored(self.held_bytes())
    }

    /// The room that the others take.
    pub(crate) fn dead_bytes(&self) -> u64 {
        self.as_stored(self.data_bytes.into())
            .saturating_sub(self.used_bytes())
    }

    /// The part of `used_bytes` that no file has.
    pub(crate) fn snapshot_bytes(&self) -> u64 {
        let kept = self.sharing.map_or(0, |it| it.snapshot_bytes);
        self.used_bytes() - self.as_stored(self.held_bytes().saturating_sub(kept))
    }

    /// How much of its data some extent names.
    pub(crate) fn held_bytes(&self) -> u64 {
        let repeated_bytes = self.sharing.map_or(0, |it| it.repeated_bytes);
        self.live_bytes.saturating_sub(repeated_bytes)
    }
}

/// Sums up a stripe's records of [`Holders`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sharing {
    /// How much of `live_bytes` counts a byte that is counted already.
    pub repeated_bytes: u64,
    /// The bytes that only snapshots name.
    pub snapshot_bytes: u64,
    /// Whether every range that is held has a record. Otherwise that of one file alone has none.
    pub is_complete: bool,
}

/// How many extents name a range of a stripe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holders {
    pub files: u64,
    /// Those in former versions of records.
    pub versions: u64,
}

/// A range with a value. Where it ends is in its key.
#[derive(Serialize, Deserialize)]
pub(crate) struct Span<V> {
    pub length: u64,
    pub value: V,
}

/// A range of a file that was written to some stripe.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub ino: Ino,
    pub offset: u64,
    pub length: u32,
}

impl Owner {
    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.length)
    }
}
