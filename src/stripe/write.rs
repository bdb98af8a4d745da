//! Encodes a stripe and writes its shards, to all their disks at once.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::encode::encode;
use super::encoding::{Encoding, EncodingId, Shard, StripeId};
use super::image::Image;
use super::{Pinned, Stripes, shape};
use crate::code::Codec;
use crate::disk::{Lane, Pending, is_full};
use crate::error::{Error, Result};
use crate::pool::DiskId;
use crate::space::Layout;

impl Stripes {
    pub(crate) fn room(&self) -> Result<u64> {
        Ok(Layout::new(&self.pool.state(), &*self.pool.current_codec()?).room(&self.pool.space()))
    }

    /// Whether writing the stripe anew would give it the code that it has.
    pub(crate) fn is_current(&self, encoding: &Encoding) -> Result<bool> {
        Ok(encoding.code == shape::spec_for(&*self.pool.current_codec()?, encoding.bytes as usize))
    }

    /// About how many bytes of shards a stripe of this length would take now.
    pub(crate) fn encoded_bytes(&self, stripe_bytes: u32) -> Result<u64> {
        Ok((f64::from(stripe_bytes) * self.pool.current_codec()?.overhead()) as u64)
    }

    /// Durably stores the concatenation of `parts`, with at least `spare` shards more than its
    /// code's tolerance needs. Shards that find no disk are recorded as unwritten.
    ///
    /// The shards are garbage unless a record names them by the time the pin is dropped.
    pub(crate) fn write(&self, stripe: StripeId, parts: &[&[u8]], spare: usize) -> Result<Pinned> {
        let bytes: usize = parts.iter().map(|part| part.len()).sum();
        let pool_codec = self.pool.current_codec()?;
        let codec = self.pool.codec(&shape::spec_for(&pool_codec, bytes))?;
        let unwritten = Shard {
            disk: None,
            hash: 0,
            bad_blocks: Vec::new(),
        };
        let serial = self.next_encoding.fetch_add(1, Ordering::Relaxed);
        let mut encoding = Encoding {
            stripe,
            id: EncodingId {
                epoch: self.pool.state().epoch.number,
                serial,
            },
            code: codec.spec().to_owned(),
            bytes: bytes as u32,
            cell_bytes: shape::cell_bytes(&codec, bytes) as u32,
            cells_per_shard: codec.cells_per_shard() as u32,
            shards: vec![unwritten; codec.shards()],
        };
        // Pinned before the first byte is written, so that collection leaves the shards alone.
        let _while_writing = self.pin(encoding.clone())?;
        let images = encode(self.pool.id, &codec, &encoding, parts);
        let images: Vec<Arc<Image>> = images.into_iter().map(Arc::new).collect();
        let most_unwritten = codec.tolerance().saturating_sub(spare);
        let disks = self.put_somewhere(&pool_codec, &images, encoding.file_bytes(), most_unwritten);
        for ((shard, image), disk) in encoding.shards.iter_mut().zip(&images).zip(&disks) {
            (shard.disk, shard.hash) = (*disk, image.hash);
        }
        self.garbage.discard(encoding.files());
        let written = encoding.disks().count();
        if written + most_unwritten < codec.shards() {
            self.pool.check_writable()?;
            return Err(Error::NoSpace(format!(
                "only {written} of a stripe's {} shards found a disk with room; \
                 delete files, or add or replace disks",
                codec.shards()
            )));
        }
        self.pin(encoding)
    }

    /// Returns where each shard now is. One whose disk fails is offered to another.
    fn put_somewhere(
        &self,
        codec: &Codec,
        images: &[Arc<Image>],
        file_bytes: u64,
        most_unwritten: usize,
    ) -> Vec<Option<DiskId>> {
        let state = self.pool.state();
        let mut space = self.pool.space();
        let mut written = vec![None; images.len()];
        loop {
            let mut planned = written.clone();
            Layout::new(&state, codec).place(&space, file_bytes, &[], &mut planned);
            let unplaced = planned.iter().filter(|disk| disk.is_none()).count();
            if planned == written || unplaced > most_unwritten {
                return written;
            }
            let new = (0..images.len()).filter(|shard| written[*shard].is_none());
            let puts: Vec<_> = new
                .filter_map(|shard| Some((shard, planned[shard]?)))
                .map(|(shard, disk)| (shard, disk, self.start_put(disk, &images[shard])))
                .collect();
            for (shard, disk, put) in puts {
                space.remove(&disk);
                written[shard] = put.is_some_and(|put| put.wait().is_ok()).then_some(disk);
            }
        }
    }

    /// `None` if the disk is not online. A disk that fails the write, other than by being
    /// full, is faulted.
    pub(super) fn start_put(&self, disk: DiskId, image: &Arc<Image>) -> Option<Pending<()>> {
        let drive = self.pool.drive(disk).filter(|drive| !drive.is_faulted())?;
        let image = image.clone();

        Some(drive.submit(Lane::Write, move |disk, drive| {
            let outcome = image.put(disk);
            match &outcome {
                Err(error) if is_full(error) => {
                    drive.count(|errors| errors.write_errors += 1);
                }
                Err(error) => drive.write_failed(error),
                Ok(()) => {}
            }
            let _ = drive.measure(disk);
            outcome
        }))
    }
}
