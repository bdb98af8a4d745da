//! The names of shard files, the pins that keep them, and their deletion.

use std::collections::{BTreeMap, HashMap};
use std::ops::Deref;
use std::sync::Arc;

use super::encoding::{Encoding, EncodingId, StripeId};
use crate::code::Codec;
use crate::disk::{Drive, Lane, SHARDS, UNFINISHED};
use crate::error::{Result, fail};
use crate::pool::{DiskId, Pool};
use crate::space::{Ledger, Returning};
use crate::sync::{Mutex, MutexGuard};

/// Beyond this, unneeded shards are left for the next scan to find.
const MAX_GARBAGE: usize = 1 << 20;

type Pins = Mutex<HashMap<EncodingId, usize>>;

/// An encoding whose shards will not be deleted while this exists.
#[derive(Clone)]
pub(crate) struct Pinned {
    pub encoding: Arc<Encoding>,
    pub codec: Arc<Codec>,
    _pin: Arc<Pin>,
}

impl Deref for Pinned {
    type Target = Encoding;

    fn deref(&self) -> &Encoding {
        &self.encoding
    }
}

struct Pin {
    pins: Arc<Pins>,
    id: EncodingId,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pins = self.pins.lock();
        match pins.get_mut(&self.id) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(pins.remove(&self.id)),
        }
    }
}

/// Consecutive stripes share a folder, so a small pool has few and a large one 256.
pub(super) fn shard_name(stripe: StripeId, id: EncodingId, shard: usize) -> String {
    let folder = (id.serial >> 8) as u8;
    format!(
        "{SHARDS}/{folder:02x}/{stripe}-{:08x}-{:016x}.{shard}",
        id.epoch, id.serial
    )
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShardFile {
    pub disk: DiskId,
    pub stripe: StripeId,
    encoding: EncodingId,
    shard: usize,
    is_unfinished: bool,
}

impl ShardFile {
    fn name(&self) -> String {
        let suffix = if self.is_unfinished { UNFINISHED } else { "" };
        shard_name(self.stripe, self.encoding, self.shard) + suffix
    }

    /// `None` for a name that we would never write. Such files are left alone.
    fn parse(disk: DiskId, name: &str) -> Option<ShardFile> {
        let finished = name.strip_suffix(UNFINISHED);
        let mut fields = finished
            .unwrap_or(name)
            .rsplit('/')
            .next()?
            .split(['-', '.']);
        let mut hex = || u64::from_str_radix(fields.next()?, 16).ok();
        let stripe = StripeId(hex()?);
        let encoding = EncodingId {
            epoch: hex()?.try_into().ok()?,
            serial: hex()?,
        };
        let shard = fields.next()?.parse().ok()?;
        let file = ShardFile {
            disk,
            stripe,
            encoding,
            shard,
            is_unfinished: finished.is_some(),
        };
        (file.name() == name).then_some(file)
    }

    /// The disk on which a record has a file of this name.
    pub(crate) fn place_in(&self, encoding: &Encoding) -> Option<DiskId> {
        let disk = encoding.shards.get(self.shard)?.disk;
        disk.filter(|_| !self.is_unfinished && encoding.id == self.encoding)
    }

    pub(crate) fn is_named_by(&self, encoding: &Encoding) -> bool {
        self.place_in(encoding) == Some(self.disk)
    }

    /// Shows those on a drive to `visit`, a folder at a time.
    pub(crate) fn list(
        id: DiskId,
        drive: &Arc<Drive>,
        mut visit: impl FnMut(Vec<ShardFile>) -> Result<()>,
    ) -> Result<()> {
        let list = |folder: String| -> Vec<String> {
            let names = drive.submit(Lane::Background, move |disk, _| {
                Ok(disk
                    .list(&folder)?
                    .iter()
                    .map(|name| format!("{folder}/{name}"))
                    .collect())
            });
            names.wait().unwrap_or_default()
        };
        list(SHARDS.to_owned()).into_iter().try_for_each(|folder| {
            visit(
                list(folder)
                    .iter()
                    .filter_map(|name| ShardFile::parse(id, name))
                    .collect(),
            )
        })
    }
}

impl Encoding {
    pub(super) fn file(&self, shard: usize, disk: DiskId) -> ShardFile {
        ShardFile {
            disk,
            stripe: self.stripe,
            encoding: self.id,
            shard,
            is_unfinished: false,
        }
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = ShardFile> {
        let shards = self.shards.iter().enumerate();
        shards.filter_map(|(shard, it)| Some(self.file(shard, it.disk?)))
    }
}

/// A file that may no longer be needed, whose room `df` counts on meanwhile.
pub(crate) type Discarded = (ShardFile, Returning);

pub(crate) struct Garbage {
    pool: Arc<Pool>,
    ledger: Arc<Ledger>,
    pins: Arc<Pins>,
    /// Shard files that may no longer be needed.
    files: Mutex<BTreeMap<ShardFile, Returning>>,
    deleting: Mutex<()>,
}

impl Garbage {
    pub(crate) fn new(pool: Arc<Pool>, ledger: Arc<Ledger>) -> Garbage {
        Garbage {
            pool,
            ledger,
            pins: Arc::default(),
            files: Mutex::default(),
            deleting: Mutex::default(),
        }
    }

    /// Hold it from the last check that some shards are unneeded until they are deleted. Whoever has
    /// pinned an encoding and then had this turn may put its shards without one being deleted.
    pub(crate) fn turn_to_delete(&self) -> MutexGuard<'_, ()> {
        self.deleting.lock()
    }

    pub(crate) fn pin(&self, encoding: Encoding) -> Result<Pinned> {
        let codec = self.pool.codec(&encoding.code)?;
        let capacity = codec.data_cells().len() as u64 * u64::from(encoding.cell_bytes);
        if encoding.shards.len() != codec.shards()
            || encoding.cells_per_shard as usize != codec.cells_per_shard()
            || !(u64::from(encoding.bytes).max(1)..1 << 30).contains(&capacity)
        {
            fail!(
                "the record of stripe {} does not fit its code",
                encoding.stripe
            );
        }
        *self.pins.lock().entry(encoding.id).or_default() += 1;
        let pin = Pin {
            pins: self.pins.clone(),
            id: encoding.id,
        };
        Ok(Pinned {
            encoding: Arc::new(encoding),
            codec,
            _pin: Arc::new(pin),
        })
    }

    pub(crate) fn is_pinned(&self, file: &ShardFile) -> bool {
        self.pins.lock().contains_key(&file.encoding)
    }

    /// Marks files of this length to be deleted once they are neither pinned nor named by a record.
    pub(crate) fn discard(&self, files: impl IntoIterator<Item = ShardFile>, file_bytes: u64) {
        self.put_back(
            files
                .into_iter()
                .map(|file| (file, self.ledger.expect_back(file.disk, file_bytes))),
        );
    }

    pub(crate) fn put_back(&self, files: impl IntoIterator<Item = Discarded>) {
        let mut garbage = self.files.lock();
        let room = MAX_GARBAGE.saturating_sub(garbage.len());
        garbage.extend(files.into_iter().take(room));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.files.lock().is_empty()
    }

    /// Takes up to `most` marked files that are not pinned.
    pub(crate) fn take(&self, most: usize) -> Vec<Discarded> {
        self.files
            .lock()
            .extract_if(.., |file, _| !self.is_pinned(file))
            .take(most)
            .collect()
    }

    /// Deletes from all disks at once. What cannot be deleted now is found by a later scan.
    pub(crate) fn delete(&self, files: &[ShardFile]) {
        let start = |(id, drive): (DiskId, Arc<Drive>)| {
            let names: Vec<_> = files
                .iter()
                .filter(|it| it.disk == id)
                .map(ShardFile::name)
                .collect();
            (!names.is_empty()).then(|| {
                drive.submit(Lane::Write, move |disk, drive| {
                    disk.delete_all(&names, &|| drive.note_progress())?;
                    drive.measure(disk)
                })
            })
        };
        for deletion in self
            .pool
            .present()
            .into_iter()
            .filter_map(start)
            .collect::<Vec<_>>()
        {
            if let Err(error) = deletion.wait() {
                log::warn!("cannot delete shards that are no longer needed: {error}");
            }
        }
    }

    /// Shows every shard file on the disks that are present to `visit`, a folder at a time.
    pub(crate) fn list_files(
        &self,
        mut visit: impl FnMut(Vec<ShardFile>) -> Result<()>,
    ) -> Result<()> {
        self.pool
            .present()
            .iter()
            .try_for_each(|(id, drive)| ShardFile::list(*id, drive, &mut visit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_we_would_write_are_taken_for_shards() {
        let valid = shard_name(
            StripeId(3),
            EncodingId {
                epoch: 4,
                serial: 5,
            },
            6,
        );
        crate::sim::fuzz::assert_mixed(crate::sim::fuzz::mutations(valid.as_bytes()).map(|name| {
            let name = String::from_utf8_lossy(&name);
            ShardFile::parse(DiskId(1), &name)
                .inspect(|file| assert_eq!(file.name(), name))
                .is_some()
        }));
    }
}
