//! Page-aligned memory for transfers to and from disks, which lets them bypass the page cache.
//!
//! Large blocks are used again, because having the kernel map and clear them anew costs more than
//! encoding them does.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::{afford, afford_roomy};

pub(crate) const PAGE_BYTES: usize = 4096;
/// Smaller blocks come from the heap. Larger ones are rounded up to this, so that sizes recur.
const GRAIN_BYTES: usize = 64 << 10;
const MAX_SPARE_BYTES: usize = 64 << 20;
/// Where shards are large, the spares may be this many of those instead.
const SPARE_BLOCKS: usize = 7;

/// Oldest first.
static SPARES: Mutex<VecDeque<MmapMut>> = Mutex::new(VecDeque::new());
static WERE_SPARES_USED: AtomicBool = AtomicBool::new(false);

pub(crate) struct Aligned {
    backing: Backing,
    length: usize,
}

enum Backing {
    /// With where its first page starts.
    Heap(Vec<u8>, usize),
    Mapped(MmapMut),
}

impl Aligned {
    /// It holds whatever its last user left, which may be a block with a valid checksum.
    pub(crate) fn stale(length: usize) -> Aligned {
        let backing = match (length >= GRAIN_BYTES).then(|| map(length)).flatten() {
            Some(map) => Backing::Mapped(map),
            None => {
                let bytes = vec![0; length + PAGE_BYTES];
                let start = bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
                Backing::Heap(bytes, start)
            }
        };
        Aligned { backing, length }
    }
}

fn map(length: usize) -> Option<MmapMut> {
    let size = length.next_multiple_of(GRAIN_BYTES);
    WERE_SPARES_USED.store(true, Ordering::Relaxed);
    let mut spares = SPARES.lock();
    if let Some(at) = spares
        .iter()
        .rposition(|spare| (size..=size + size / 4).contains(&spare.len()))
    {
        return spares.remove(at);
    }
    drop(spares);
    let map = MmapMut::map_anon(size).ok()?;
    let _ = map.advise(Advice::HugePage);
    Some(map)
}

/// glibc would give each thread a heap of its own, which keeps the most that it ever held, and
/// would return large blocks to the system only to ask for them again.
pub(crate) fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_THRESHOLD, 4 << 20),
        (libc::M_TRIM_THRESHOLD, afford(MAX_SPARE_BYTES) as i32),
    ] {
        // SAFETY: it takes plain numbers, and may be called at any time.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Gives spare memory back to the system, if no block was asked for since the last call.
pub(crate) fn release_idle_memory() {
    if WERE_SPARES_USED.swap(false, Ordering::Relaxed)
        || std::mem::take(&mut *SPARES.lock()).is_empty()
    {
        return;
    }
    #[cfg(target_env = "gnu")]
    // SAFETY: as for `mallopt`.
    unsafe {
        libc::malloc_trim(0)
    };
}

impl Drop for Aligned {
    fn drop(&mut self) {
        let Backing::Mapped(map) =
            std::mem::replace(&mut self.backing, Backing::Heap(Vec::new(), 0))
        else {
            return;
        };
        let mut spares = SPARES.lock();
        spares.push_back(map);
        let most = afford(MAX_SPARE_BYTES).max(
            afford_roomy(SPARE_BLOCKS * spares.iter().map(|it| it.len()).max().unwrap_or(0))
                .min(4 * MAX_SPARE_BYTES),
        );
        while spares.iter().map(|spare| spare.len()).sum::<usize>() > most {
            spares.pop_front();
        }
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.backing {
            Backing::Heap(bytes, start) => &bytes[*start..][..self.length],
            Backing::Mapped(map) => &map[..self.length],
        }
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.backing {
            Backing::Heap(bytes, start) => &mut bytes[*start..][..self.length],
            Backing::Mapped(map) => &mut map[..self.length],
        }
    }
}

impl AsRef<[u8]> for Aligned {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
