//! Moves bytes between memory and an open file. Whole pages go straight to or from the device
//! where the filesystem allows it, which saves a copy and keeps shards out of the page cache.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{Advice, FallocateFlags, OFlags, fadvise, fallocate, fcntl_setfl};

use super::PAGE_BYTES;

/// A shorter write would gain less than its tail's separate trip to the device costs.
const MIN_DIRECT_WRITE_BYTES: usize = 256 << 10;
const SHORT_READ_BYTES: usize = 4 * PAGE_BYTES;

fn is_aligned(bytes: &[u8]) -> bool {
    bytes.as_ptr().addr().is_multiple_of(PAGE_BYTES)
}

/// Returns whether the filesystem agreed.
fn set_direct(file: &File, is_direct: bool) -> bool {
    let flags = if is_direct {
        OFlags::DIRECT
    } else {
        OFlags::empty()
    };
    fcntl_setfl(file, flags | OFlags::NOATIME)
        .or_else(|_| fcntl_setfl(file, flags))
        .is_ok()
}

/// What a filesystem answers that wants another alignment than a page.
fn is_refusal(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::InvalidInput | ErrorKind::Interrupted
    )
}

/// Fills an empty file.
pub(super) fn write(file: &mut File, mut bytes: &[u8]) -> io::Result<()> {
    if bytes.len() < MIN_DIRECT_WRITE_BYTES || !is_aligned(bytes) || !set_direct(file, true) {
        return file.write_all(bytes);
    }
    // So that the tail lies behind the rest. It only costs time where there is no block device.
    if rustix::fs::major(file.metadata()?.dev()) != 0 {
        let _ = fallocate(&*file, FallocateFlags::empty(), 0, bytes.len() as u64);
    }
    match file.write(&bytes[..bytes.len() / PAGE_BYTES * PAGE_BYTES]) {
        Ok(count) => bytes = &bytes[count..],
        Err(error) if is_refusal(&error) => {}
        Err(error) => return Err(error),
    }
    set_direct(file, false);
    file.write_all(bytes)?;
    // It also sends the tail on its way while the head is there.
    let _ = fadvise(&*file, 0, None, Advice::DontNeed);
    Ok(())
}

fn is_paged(offset: u64, into: &[u8]) -> bool {
    (offset as usize | into.len()).is_multiple_of(PAGE_BYTES) && is_aligned(into)
}

/// Whether opening the file would be much of the cost.
pub(super) fn is_short(offset: u64, into: &[u8]) -> bool {
    is_paged(offset, into) && into.len() <= SHORT_READ_BYTES
}

/// A short read of a file that [`read`] has made ready for it.
pub(super) fn read_again(file: &File, offset: u64, into: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    // A part of a page is the file's last.
    while filled < into.len() && filled.is_multiple_of(PAGE_BYTES) {
        match file.read_at(&mut into[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// Reads a newly opened file from the medium, with no readahead. Returns less only at its end, and
/// whether the file is ready for [`read_again`].
pub(super) fn read(file: &File, offset: u64, into: &mut [u8]) -> io::Result<(usize, bool)> {
    let mut is_direct = is_paged(offset, into) && set_direct(file, true);
    // Some filesystems agree to direct I/O and then use the cache all the same. Short reads may,
    // since a scrub starts with a shard's header, which is no whole page.
    let may_be_cached = is_direct && into.len() <= SHORT_READ_BYTES;
    let forget = || {
        if !may_be_cached {
            // The kernel's readahead would fetch the runs that a repair skips.
            let _ = fadvise(file, 0, None, Advice::Random);
            let _ = fadvise(file, 0, None, Advice::DontNeed);
        }
    };
    forget();
    let mut filled = 0;
    while filled < into.len() {
        match file.read_at(&mut into[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if is_direct && is_refusal(&error) => {
                set_direct(file, false);
                is_direct = false;
            }
            Err(error) => return Err(error),
        }
    }
    forget();
    Ok((filled, is_direct && may_be_cached))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Aligned;

    #[test]
    fn any_length_and_alignment_is_written_and_read_back() {
        for (skew, length) in [(0, 300_000), (1, 300_000), (0, 1 << 20), (0, 5)] {
            let (mut file, mut bytes) = (
                tempfile::NamedTempFile::new().unwrap(),
                Aligned::stale(skew + length),
            );
            fastrand::Rng::with_seed(1).fill(&mut bytes);
            write(file.as_file_mut(), &bytes[skew..]).unwrap();
            for offset in [0, 3, PAGE_BYTES].map(|offset| offset.min(length)) {
                let mut read_back = Aligned::stale(2 << 20);
                let (count, _) =
                    read(&file.reopen().unwrap(), offset as u64, &mut read_back).unwrap();
                assert!(read_back[..count] == bytes[skew + offset..]);
            }
        }
    }
}
