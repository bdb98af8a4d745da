//! Encodes a stripe and writes its shards, to all their disks at once.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::encode::encode;
use super::encoding::{Encoding, EncodingId, Shard, StripeId};
use super::image::Image;
use super::staged::note_failure;
use super::{Pinned, Stripes, shape};
use crate::code::Codec;
use crate::disk::{Disk, Lane, Naming, Pending, Unsynced};
use crate::error::{Error, Result};
use crate::pool::DiskId;
use crate::space::{Claim, Layout, Purpose};

impl Stripes {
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
    pub(crate) fn write(
        &self,
        stripe: StripeId,
        parts: &[&[u8]],
        spare: usize,
        purpose: Purpose,
    ) -> Result<Pinned> {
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
        let least = codec.shards() - codec.tolerance().saturating_sub(spare);
        let written = self.put_somewhere(&pool_codec, &mut encoding, least, purpose, |it| {
            encode(self.pool.id, &codec, it, parts)
        });
        if written < least {
            self.pool.check_writable()?;
            return Err(Error::NoSpace(format!(
                "only {written} of a stripe's {} shards found a disk with room, and it needs {least}; \
                 delete files, or add or replace disks",
                codec.shards()
            )));
        }
        if written < codec.shards() {
            log::debug!(
                "stripe {stripe} ({purpose:?}) has only {written} of its {} shards",
                codec.shards()
            );
        }
        self.pin(encoding)
    }

    /// Notes in the encoding where each shard now is. One whose disk fails is offered to another.
    /// Returns how many are written, or could be if that is less than `least`.
    fn put_somewhere(
        &self,
        codec: &Codec,
        encoding: &mut Encoding,
        least: usize,
        purpose: Purpose,
        encode: impl Fn(&Encoding) -> Vec<Image>,
    ) -> usize {
        let (state, file_bytes) = (self.pool.state(), encoding.file_bytes());
        let priced = self.pool.priced();
        let (mut images, mut tried): (Vec<Arc<Image>>, Vec<DiskId>) = Default::default();
        loop {
            let before: Vec<Option<DiskId>> =
                encoding.shards.iter().map(|shard| shard.disk).collect();
            let written = encoding.disks().count();
            if written == before.len() {
                return written;
            }
            let claims = self.ledger.claim_shards(purpose, file_bytes, |free| {
                let (mut free, mut planned) = (free.clone(), before.clone());
                free.retain(|disk, _| !tried.contains(disk));
                Layout::new(&state, codec).place(&free, file_bytes, &[], &mut planned);
                if written == 0 {
                    self.parity.deal(codec, &priced, &mut planned);
                }
                let new = planned
                    .into_iter()
                    .enumerate()
                    .filter(|(shard, _)| before[*shard].is_none());
                new.filter_map(|(shard, disk)| Some((shard, disk?)))
                    .collect()
            });
            if claims.is_empty() || written + claims.len() < least {
                return written + claims.len();
            }
            if images.is_empty() {
                images = encode(encoding).into_iter().map(Arc::new).collect();
                encoding
                    .shards
                    .iter_mut()
                    .zip(&images)
                    .for_each(|(shard, image)| shard.hash = image.hash);
            }
            let start = |(shard, claim): (usize, Claim)| {
                (
                    shard,
                    claim.disk(),
                    self.start_write(
                        encoding,
                        shard,
                        claim,
                        &images[shard],
                        Naming::AtOnce,
                        |disk, file| disk.sync(vec![file]),
                    ),
                )
            };
            for (shard, disk, put) in claims.into_iter().map(start).collect::<Vec<_>>() {
                tried.push(disk);
                encoding.shards[shard].disk = put.wait().is_ok().then_some(disk);
            }
        }
    }

    /// Stages a shard, and calls `then` with it. The file is garbage until a record names it.
    pub(super) fn start_write<T: Send + 'static>(
        &self,
        encoding: &Encoding,
        shard: usize,
        claim: Claim,
        image: &Arc<Image>,
        naming: Naming,
        then: fn(&dyn Disk, Unsynced) -> io::Result<T>,
    ) -> Pending<T> {
        self.garbage
            .discard([encoding.file(shard, claim.disk())], encoding.file_bytes());
        let (image, spins) = (image.clone(), self.pool.medium().spins);
        claim.spend(Lane::Write, move |disk, drive| {
            let _turn = (spins && drive.bucket().is_none()).then(|| drive.turn_to_write());
            let staged = image.stage(disk, naming).and_then(|file| then(disk, file));
            staged.inspect_err(|error| note_failure(drive, error))
        })
    }
}
