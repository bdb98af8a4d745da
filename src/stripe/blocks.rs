//! Shard files, block by block. After the header, each block of the shard is followed by its
//! checksum, so one read brings both. The salt makes a stale or misplaced block fail as rot does.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::cache::Cache;
use super::encoding::Encoding;
use super::garbage::shard_name;
use crate::code::Cell;
use crate::disk::{Aligned, Disk, Drive, Lane, PAGE_BYTES, Pending};
use crate::pool::PoolId;

pub(super) const BLOCK_BYTES: usize = 4096;
pub(super) const CHECKSUM_BYTES: usize = 8;
pub(super) const STORED_BYTES: usize = BLOCK_BYTES + CHECKSUM_BYTES;
/// About what a span takes in memory beyond its bytes, as it is read in whole blocks and pages.
pub(super) const SPAN_OVERHEAD_BYTES: usize = 4 * PAGE_BYTES;
/// After this many blocks in a row fail to read, the rest of a run is given up as well.
const MAX_FAILURES_IN_A_ROW: usize = 16;

/// A shard is verified in pieces of this size, so that a scrub holds little of it at once.
const VERIFY_PIECE_BYTES: usize = 1 << 20;
/// A store is asked for more spans of a shard than this only if they lie further apart than that.
const FEW_REQUESTS: usize = 8;
const MAX_BRIDGED_BYTES: usize = 64 << 10;

pub(super) type Checksum = [u8; CHECKSUM_BYTES];

pub(super) fn salt(encoding: &Encoding, shard: usize) -> u64 {
    let identity = [
        encoding.id.serial,
        u64::from(encoding.id.epoch),
        shard as u64,
    ];
    XxHash3_64::oneshot(identity.map(u64::to_le_bytes).as_flattened())
}

pub(super) fn checksum(salt: u64, block: usize, bytes: &[u8]) -> Checksum {
    XxHash3_64::oneshot_with_seed(salt.wrapping_add(block as u64), bytes).to_le_bytes()
}

/// For blocks as they are stored, from block `first` on.
fn are_sound(salt: u64, first: usize, stored: &[u8]) -> bool {
    (first..)
        .zip(stored.chunks(STORED_BYTES))
        .all(|(block, stored)| {
            let parts = stored.split_last_chunk::<CHECKSUM_BYTES>();
            parts.is_some_and(|(bytes, sum)| checksum(salt, block, bytes) == *sum)
        })
}

pub(super) fn shard_hash(checksums: &[Checksum]) -> u64 {
    XxHash3_64::oneshot(checksums.as_flattened())
}

pub(super) fn blocks_of(span: &Range<usize>) -> Range<u32> {
    (span.start / BLOCK_BYTES) as u32..span.end.div_ceil(BLOCK_BYTES) as u32
}

/// Where some columns of one shard's sorted cells lie, joined wherever no block would be saved.
pub(super) fn spans_of(
    encoding: &Encoding,
    cells: &[Cell],
    columns: &Range<usize>,
) -> Vec<Range<usize>> {
    let mut spans: Vec<Range<usize>> = cells
        .iter()
        .map(|cell| encoding.span(*cell, columns))
        .collect();
    spans.dedup_by(|next, kept| {
        let touches = blocks_of(next).start <= blocks_of(kept).end;
        if touches {
            kept.end = next.end;
        }
        touches
    });
    spans
}

/// Joins the nearest neighbours, where a request costs more than the bytes between them.
fn bridged(spans: &[Range<usize>]) -> Vec<Range<usize>> {
    let mut gaps: Vec<usize> = spans.windows(2).map(|it| it[1].start - it[0].end).collect();
    gaps.sort_unstable_by(|a, b| b.cmp(a));
    let widest = gaps
        .get(FEW_REQUESTS - 1)
        .map_or(0, |gap| MAX_BRIDGED_BYTES.min(*gap));
    let mut joined = spans.to_vec();
    joined.dedup_by(|next, kept| {
        let is_near = next.start - kept.end <= widest;
        if is_near {
            kept.end = next.end;
        }
        is_near
    });
    joined
}

/// What came of reading some spans of a shard. Bytes in bad blocks mean nothing.
#[derive(Default)]
pub(super) struct Loaded {
    /// Each span's start in the shard, and its bytes.
    pub spans: Vec<(usize, Bytes)>,
    pub bad_blocks: Vec<Range<u32>>,
    pub bytes_read: u64,
    /// Of each block that was read.
    checksums: Vec<Checksum>,
}

impl Loaded {
    fn extend(&mut self, more: Loaded) {
        self.spans.extend(more.spans);
        self.bad_blocks.extend(more.bad_blocks);
        self.bytes_read += more.bytes_read;
        self.checksums.extend(more.checksums);
    }

    /// Some bytes that lie inside one of the spans.
    pub(super) fn slice(&self, span: &Range<usize>) -> &[u8] {
        let (start, bytes) = &self.spans[self.spans.partition_point(|it| it.0 <= span.start) - 1];
        &bytes[span.start - start..span.end - start]
    }

    /// The same, to be kept.
    pub(super) fn share(&self, span: &Range<usize>) -> Bytes {
        self.spans[self.spans.partition_point(|it| it.0 <= span.start) - 1]
            .1
            .slice_ref(self.slice(span))
    }
}

/// What came of looking at a whole shard file.
#[derive(Default)]
pub(super) struct Verdict {
    /// Its length or its header is wrong.
    pub is_misshapen: bool,
    pub bad_blocks: Vec<Range<u32>>,
    pub hash: u64,
    pub bytes_read: u64,
}

impl Verdict {
    pub(super) fn is_sound(&self) -> bool {
        !self.is_misshapen && self.bad_blocks.is_empty()
    }
}

/// Reads one shard file, on its drive's own thread.
pub(super) struct ShardReader<'a> {
    disk: &'a dyn Disk,
    drive: &'a Drive,
    lane: Lane,
    encoding: &'a Encoding,
    shard: usize,
    cache: Option<&'a Cache>,
    /// Its store does not answer, which says nothing of the shard.
    is_cut_off: AtomicBool,
}

impl ShardReader<'_> {
    /// Runs `read` on one of the drive's threads.
    pub(super) fn start<T: Send + 'static>(
        drive: &Arc<Drive>,
        lane: Lane,
        encoding: &Arc<Encoding>,
        shard: usize,
        cache: Option<Arc<Cache>>,
        read: impl FnOnce(&ShardReader) -> T + Send + 'static,
    ) -> Pending<T> {
        let encoding = encoding.clone();
        drive.submit(lane, move |disk, drive| {
            let reader = ShardReader {
                disk,
                drive,
                lane,
                encoding: &encoding,
                shard,
                cache: cache.as_deref(),
                is_cut_off: AtomicBool::new(false),
            };
            let outcome = read(&reader);
            match reader.is_cut_off.into_inner() {
                true => Err(ErrorKind::NotConnected.into()),
                false => Ok(outcome),
            }
        })
    }

    /// A store that fails a call is asked for its label, to see whether the shard is to blame.
    fn note<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        if outcome.is_err() && self.drive.bucket().is_some() && self.disk.label().is_err() {
            self.is_cut_off.store(true, Ordering::Relaxed);
        }
        outcome
    }

    fn name(&self) -> String {
        shard_name(self.encoding.stripe, self.encoding.id, self.shard)
    }

    pub(super) fn has_size(&self) -> bool {
        self.note(self.disk.size(&self.name()))
            .is_ok_and(|size| size == self.encoding.file_bytes())
    }

    /// Call it before a shard that was just read counts as sound.
    pub(super) fn settle(&self) {
        if let Err(error) = self.disk.settle(&self.name()) {
            self.drive.write_failed(&error);
        }
    }

    /// Reads every byte. The header is compared with what it should be, and so never parsed.
    pub(super) fn verify(&self, pool: PoolId) -> Verdict {
        let mut header = vec![0; self.encoding.header_bytes()];
        let header_read = self.note(self.disk.read(&self.name(), 0, &mut header));
        let has_header = header == self.encoding.header(pool, self.shard);
        if header_read.is_ok() && !has_header {
            self.drive.count(|errors| errors.checksum_errors += 1);
        }
        let is_misshapen = !has_header || !self.has_size();
        let mut verdict = Verdict {
            is_misshapen,
            bytes_read: header_read.unwrap_or(0) as u64,
            ..Verdict::default()
        };
        let (length, mut checksums) = (self.encoding.shard_bytes(), Vec::new());
        for start in (0..length).step_by(VERIFY_PIECE_BYTES) {
            let loaded = self.load(std::slice::from_ref(
                &(start..length.min(start + VERIFY_PIECE_BYTES)),
            ));
            verdict.bytes_read += loaded.bytes_read;
            verdict.bad_blocks.extend(loaded.bad_blocks);
            checksums.extend(loaded.checksums);
            if loaded.spans.is_empty() {
                break;
            }
        }
        Verdict {
            hash: shard_hash(&checksums),
            ..verdict
        }
    }

    /// Reads and verifies sorted spans. Every failure comes back as bad blocks.
    pub(super) fn load(&self, spans: &[Range<usize>]) -> Loaded {
        let Some(bucket) = self.drive.bucket() else {
            return self.load_in_turn(spans);
        };
        let load = |span: &Range<usize>| self.load_in_turn(std::slice::from_ref(span));
        let mut loaded = Loaded::default();
        for part in bucket.each(&bridged(spans), load) {
            loaded.extend(part);
        }
        // No plan could avoid a bad block that lies only between the spans.
        loaded.bad_blocks.retain(|bad| {
            let mut asked = spans.iter().map(blocks_of);
            asked.any(|it| it.start < bad.end && bad.start < it.end)
        });
        loaded
    }

    fn load_in_turn(&self, spans: &[Range<usize>]) -> Loaded {
        let name = self.name();
        let mut loaded = Loaded::default();
        for span in spans {
            match self.load_span(&name, span, &mut loaded) {
                Ok(bytes) => loaded.spans.push((span.start, bytes)),
                Err(_) => {
                    self.drive.count(|errors| errors.read_errors += 1);
                    loaded.bad_blocks.push(0..self.encoding.blocks());
                    break;
                }
            }
        }
        loaded
    }

    /// Fails only if the whole file is out of reach.
    fn load_span(&self, name: &str, span: &Range<usize>, loaded: &mut Loaded) -> io::Result<Bytes> {
        let blocks = blocks_of(span);
        let (first, last) = (blocks.start as usize, blocks.end as usize);
        let start = self.encoding.header_bytes() + first * STORED_BYTES;
        let length =
            ((last - first) * STORED_BYTES).min(self.encoding.file_bytes() as usize - start);
        let skew = start % PAGE_BYTES;
        let mut pages = Aligned::stale((skew + length).next_multiple_of(PAGE_BYTES));
        let (salt, stored) = (salt(self.encoding, self.shard), skew..skew + length);
        let is_cached = self.cache.is_some_and(|cache| {
            cache.read(salt, start, &mut pages[stored.clone()])
                && are_sound(salt, first, &pages[stored.clone()])
        });
        let was_readable = is_cached
            || self.fill(
                name,
                start..start + length,
                &mut pages,
                &mut loaded.bytes_read,
            )?;
        if let Some(cache) = self.cache
            && !is_cached
            && are_sound(salt, first, &pages[stored.clone()])
        {
            cache.keep(salt, start, &pages[stored]);
        }
        let bytes = &mut pages[skew..];

        // Checks each block, and closes the gaps that the checksums leave.
        let (mut kept, bad_before) = (0, loaded.bad_blocks.len());
        for block in first..last {
            let at = (block - first) * STORED_BYTES;
            let end = (at + STORED_BYTES).min(length) - CHECKSUM_BYTES;
            let expected = checksum(salt, block, &bytes[at..end]);
            loaded.checksums.push(expected);
            if bytes[end..end + CHECKSUM_BYTES] != expected {
                loaded.bad_blocks.push(block as u32..block as u32 + 1);
            }
            let from = at + span.start.saturating_sub(block * BLOCK_BYTES);
            let to = end.min(at + span.end - block * BLOCK_BYTES);
            bytes.copy_within(from..to, kept);
            kept += to - from;
        }
        if !was_readable {
            self.drive.count(|errors| errors.read_errors += 1);
        } else if loaded.bad_blocks.len() > bad_before {
            self.drive.count(|errors| errors.checksum_errors += 1);
        }
        Ok(Bytes::from_owner(pages).slice(skew..skew + kept))
    }

    /// Reads what it can of a range of the file into the pages that hold it, and says whether that
    /// was all. What it cannot read is cleared, and so fails its checksum.
    fn fill(
        &self,
        name: &str,
        range: Range<usize>,
        pages: &mut [u8],
        count: &mut u64,
    ) -> io::Result<bool> {
        let skew = range.start % PAGE_BYTES;
        if self.drive.bucket().is_some() {
            // It has neither pages nor sectors.
            let (offset, into) = (range.start as u64, &mut pages[skew..skew + range.len()]);
            let filled = self.note(self.disk.read(name, offset, into))?;
            *count += filled as u64;
            into[filled..].fill(0);
            return Ok(filled == range.len());
        }
        let first_page = (range.start - skew) as u64;
        match self
            .drive
            .read_politely(self.disk, self.lane, name, first_page, pages)
        {
            Ok(filled) => {
                *count += filled as u64;
                pages[filled..].fill(0);
                return Ok(filled >= skew + range.len());
            }
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(error),
            Err(_) => pages.fill(0),
        }
        // One bad sector fails a whole read, and must not cost the blocks around it.
        let (mut failures, mut any_read) = (0, false);
        let blocks = pages[skew..skew + range.len()].chunks_mut(STORED_BYTES);
        for (offset, block) in range.step_by(STORED_BYTES).zip(blocks) {
            match self.disk.read(name, offset as u64, block) {
                Ok(filled) => (*count, failures, any_read) = (*count + filled as u64, 0, true),
                Err(_) if failures < MAX_FAILURES_IN_A_ROW => failures += 1,
                Err(error) if !any_read && self.disk.size(name).is_err() => return Err(error),
                Err(_) => break,
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_many_spans_that_lie_close_are_fetched_as_one() {
        let spaced = |count: usize, step: usize| -> Vec<Range<usize>> {
            (0..count).map(|at| at * step..at * step + 100).collect()
        };
        for apart in [
            spaced(FEW_REQUESTS, 9000),
            spaced(99, 2 * MAX_BRIDGED_BYTES),
        ] {
            assert_eq!(bridged(&apart), apart);
        }
        let mut close = spaced(99, 9000);
        close.push(5_000_000..5_000_100);
        assert_eq!(bridged(&close), [0..882_100, 5_000_000..5_000_100]);
    }
}
