//! A shard file in memory, exactly as it will be on its disk.

use std::io;

use super::blocks::{self, BLOCK_BYTES, CHECKSUM_BYTES, Checksum, STORED_BYTES};
use super::encoding::Encoding;
use super::garbage::shard_name;
use crate::disk::{Aligned, Disk, Naming, Unsynced};
use crate::pool::PoolId;

/// An image that is being filled, in any order.
pub(super) struct Draft {
    name: String,
    file: Aligned,
    header_bytes: usize,
    shard_bytes: usize,
    salt: u64,
    /// Of the blocks that were filled at one go.
    checksums: Vec<Option<Checksum>>,
    filled_bytes: usize,
}

pub(super) struct Image {
    name: String,
    file: Aligned,
    pub hash: u64,
}

impl Draft {
    pub(super) fn new(pool: PoolId, encoding: &Encoding, shard: usize) -> Draft {
        let mut file = Aligned::stale(encoding.file_bytes() as usize);
        file[..encoding.header_bytes()].copy_from_slice(&encoding.header(pool, shard));
        Draft {
            name: shard_name(encoding.stripe, encoding.id, shard),
            file,
            header_bytes: encoding.header_bytes(),
            shard_bytes: encoding.shard_bytes(),
            salt: blocks::salt(encoding, shard),
            checksums: vec![None; encoding.blocks() as usize],
            filled_bytes: 0,
        }
    }

    /// Sets the shard's bytes from `at` on, and checksums them while they are in the cache.
    pub(super) fn fill(&mut self, mut at: usize, mut bytes: &[u8]) {
        self.filled_bytes += bytes.len();
        while !bytes.is_empty() {
            let (block, column) = (at / BLOCK_BYTES, at % BLOCK_BYTES);
            let (part, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - column));
            let start = self.header_bytes + block * STORED_BYTES + column;
            self.file[start..start + part.len()].copy_from_slice(part);
            if part.len() == BLOCK_BYTES {
                let checksum = blocks::checksum(self.salt, block, part);
                self.file[start + BLOCK_BYTES..start + STORED_BYTES].copy_from_slice(&checksum);
                self.checksums[block] = Some(checksum);
            }
            (at, bytes) = (at + part.len(), rest);
        }
    }

    /// Every byte must have been filled, once.
    pub(super) fn finish(mut self) -> Image {
        assert_eq!(
            self.filled_bytes, self.shard_bytes,
            "stale memory would be stored"
        );
        let stored = self.file[self.header_bytes..].chunks_mut(STORED_BYTES);
        let complete = |(block, (stored, known)): (usize, (&mut [u8], Option<Checksum>))| {
            known.unwrap_or_else(|| {
                let (bytes, end) = stored.split_at_mut(stored.len() - CHECKSUM_BYTES);
                let checksum = blocks::checksum(self.salt, block, bytes);
                end.copy_from_slice(&checksum);
                checksum
            })
        };
        let checksums: Vec<Checksum> = stored
            .zip(self.checksums)
            .enumerate()
            .map(complete)
            .collect();
        Image {
            name: self.name,
            file: self.file,
            hash: blocks::shard_hash(&checksums),
        }
    }
}

impl Image {
    pub(super) fn stage(&self, disk: &dyn Disk, naming: Naming) -> io::Result<Unsynced> {
        disk.stage(&self.name, &self.file, naming)
    }
}
