//! The one place where room is judged. It works from the drives' last measurements, and so does
//! no I/O of its own, but to find out which disks share a drive.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use super::margins::TAG_SHARE;
use super::sharing::Sharing;
use super::{
    Amount, Claim, FULL_SHARD_BYTES, FreeBytes, LARGE_SHARD_BYTES, Layout, Purpose, Returning,
};
use crate::code::Codec;
use crate::disk::Space;
use crate::error::Result;
use crate::pool::{Compression, DiskId, Pool, State};
use crate::sync::{Condvar, Mutex};

/// How long to wait for writes under way, where only their claims stand in the way of another.
const PATIENCE: Duration = Duration::from_millis(250);
const MAX_WAITS: usize = 40;
/// More stripes than one flush of all the buffers makes.
const STRIPES_PER_FLUSH: u64 = 64;
/// Those of zstd that a pool can have, and none.
const LEVELS: usize = 20;

pub(super) type Amounts = BTreeMap<DiskId, Amount>;

/// What the records say that the stripes hold, as it is stored before parity.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    /// Bytes that files or snapshots refer to, each counted once.
    pub live_bytes: u64,
    /// Those of them that no file refers to.
    pub snapshot_bytes: u64,
    /// Bytes in stripes that nothing refers to any more.
    pub dead_bytes: u64,
    /// Those of them that weighing their stripes may find to be in use.
    pub doubtful_bytes: u64,
    /// Those of them that the compaction of a full pool is sure to free.
    pub reclaimable_bytes: u64,
    /// For each level of compression, the part of those that a copy at a lower one may take again.
    pub reclaimable_at_level: [u64; LEVELS],
    /// Bytes that are held in records, and not yet in shards.
    pub inline_bytes: u64,
    /// How many have large shards, and so need more room to be compacted.
    pub large_stripes: u64,
}

impl Usage {
    /// The part of `reclaimable_bytes` that depends on how well this level compresses.
    pub(crate) fn unsure_bytes(&self, level: Compression) -> u64 {
        self.reclaimable_at_level
            .iter()
            .skip(usize::from(level.0) + 1)
            .sum()
    }
}

/// In bytes of files, before encoding.
pub(crate) struct Capacity {
    pub used_bytes: u64,
    /// Counts bytes that compaction is sure to free or that are being deleted, since a write waits for them.
    pub free_bytes: u64,
}

#[derive(Default)]
struct Books {
    promised_bytes: u64,
    usage: Usage,
    claimed: Amounts,
    returning: Amounts,
    sharing: Sharing,
    /// How much may be owed in all, unless that has to be worked out again.
    room: Option<u64>,
    /// What `df` last gave as the size.
    size: u64,
}

impl Books {
    /// The bytes that are yet to be given stripes.
    fn owed_bytes(&self) -> u64 {
        self.promised_bytes + self.usage.inline_bytes
    }
}

pub(crate) struct Ledger {
    pool: Arc<Pool>,
    /// How many bytes a full stripe of a code holds.
    stripe_capacity: fn(&Pool, &Codec) -> usize,
    books: Mutex<Books>,
    holds_large_shards: AtomicBool,
    /// What the stripes hold, live or dead.
    stored_bytes: AtomicU64,
    /// Signalled when a claim ends.
    released: Condvar,
}

impl Ledger {
    pub(crate) fn new(pool: Arc<Pool>, stripe_capacity: fn(&Pool, &Codec) -> usize) -> Ledger {
        Ledger {
            pool,
            stripe_capacity,
            books: Mutex::default(),
            holds_large_shards: AtomicBool::new(false),
            stored_bytes: AtomicU64::new(0),
            released: Condvar::new(),
        }
    }

    fn margin(&self, purpose: Purpose, state: &State) -> Amount {
        let is_large =
            self.pool.medium().has_large_shards || self.holds_large_shards.load(Ordering::Relaxed);
        purpose.margin(
            state,
            if is_large {
                LARGE_SHARD_BYTES
            } else {
                FULL_SHARD_BYTES
            },
            self.stored_bytes.load(Ordering::Relaxed),
        )
    }

    /// What each online disk has free, with `more` and without `less`.
    fn free(&self, books: &Books, more: &Amounts, less: &Amounts) -> Amounts {
        books.sharing.shares(&self.pool.online(), more, less)
    }

    /// A disk's inodes count as the full shards that they could be.
    fn usable(&self, state: &State, free: &Amounts, purpose: Purpose) -> FreeBytes {
        let shard_bytes = self.pool.codec(&state.code).map_or(0, |codec| {
            ((self.stripe_capacity)(&self.pool, &codec) as f64 * codec.overhead()
                / codec.shards() as f64
                * 1.01) as u64
        });
        let margin = self.margin(purpose, state);
        let usable = |free: Amount| free.bytes.min(free.files.saturating_mul(shard_bytes));
        free.iter()
            .map(|(disk, free)| (*disk, usable(free.less(margin))))
            .collect()
    }

    /// In bytes of files.
    fn room_in(&self, state: &State, free: &Amounts, purpose: Purpose) -> u64 {
        data_in(state, self.stripe_room_in(state, free, purpose))
    }

    /// In bytes of stripes.
    fn stripe_room_in(&self, state: &State, free: &Amounts, purpose: Purpose) -> u64 {
        let room =
            |codec: Arc<Codec>| Layout::new(state, &codec).room(&self.usable(state, free, purpose));
        self.pool.codec(&state.code).map_or(0, room)
    }

    /// How much may be owed in all.
    fn credit(&self, books: &mut Books) -> u64 {
        let room = books.room.unwrap_or_else(|| {
            self.room_in(
                &self.pool.state(),
                &self.free(books, &Amounts::new(), &books.claimed),
                Purpose::Acceptance,
            )
        });
        *books.room.insert(room)
    }

    fn unpromised_in(&self, books: &mut Books) -> u64 {
        self.credit(books).saturating_sub(books.owed_bytes())
    }

    /// The bytes of files that could be promised right now.
    pub(crate) fn unpromised_bytes(&self) -> u64 {
        self.unpromised_in(&mut self.books.lock())
    }

    /// Whether so much more could be promised. Not even nothing can, once short stripes, metadata
    /// or an outsider have eaten into the margins.
    pub(crate) fn has_room_for(&self, bytes: u64) -> bool {
        let books = &mut *self.books.lock();
        books.owed_bytes() + bytes <= self.credit(books)
    }

    /// The online disks to which no job may add even the shortest shard.
    pub(crate) fn full_disks(&self) -> Vec<DiskId> {
        let books = self.books.lock();
        let free = self.free(&books, &Amounts::new(), &Amounts::new());
        let usable = self.usable(&self.pool.state(), &free, Purpose::Surplus);
        usable
            .into_iter()
            .filter_map(|(disk, bytes)| (bytes == 0).then_some(disk))
            .collect()
    }

    pub(super) fn try_promise(&self, bytes: u64) -> bool {
        let mut books = self.books.lock();
        let fits = bytes <= self.unpromised_in(&mut books);
        books.promised_bytes += if fits { bytes } else { 0 };
        fits
    }

    pub(super) fn revise_promise(&self, old_bytes: u64, new_bytes: u64) {
        let mut books = self.books.lock();
        books.promised_bytes = books.promised_bytes - old_bytes + new_bytes;
    }

    pub(crate) fn note_usage(&self, usage: Usage) {
        self.holds_large_shards
            .store(usage.large_stripes > 0, Ordering::Relaxed);
        self.stored_bytes
            .store(usage.live_bytes + usage.dead_bytes, Ordering::Relaxed);
        self.books.lock().usage = usage;
    }

    /// Also takes note of new measurements and of disks that have left, so call it often.
    ///
    /// While shards come and go, no measurement says how many of them it has seen. The size is then
    /// known only within bounds, and stays what it was as long as those allow.
    pub(crate) fn capacity(&self) -> Capacity {
        let (state, books) = (self.pool.state(), &mut *self.books.lock());
        let (usage, none) = (books.usage, Amounts::new());
        let size = |more: &Amounts| {
            let room =
                self.stripe_room_in(&state, &self.free(books, more, &none), Purpose::Acceptance);
            (usage.live_bytes + usage.dead_bytes + room).saturating_sub(usage.inline_bytes)
        };
        let (least, most) = (size(&none), size(&books.returning));
        (books.size, books.room) = (books.size.min(most).max(least), None);
        let reclaimable = usage
            .reclaimable_bytes
            .saturating_sub(usage.unsure_bytes(state.compression));
        let room = (books.size + reclaimable).saturating_sub(usage.live_bytes + usage.dead_bytes);
        Capacity {
            used_bytes: usage.live_bytes + usage.doubtful_bytes + books.promised_bytes,
            free_bytes: data_in(&state, room).saturating_sub(books.promised_bytes),
        }
    }

    /// Asks every drive anew.
    pub(crate) fn measure(&self) {
        self.pool.measure_space();
        self.books.lock().room = None;
    }

    /// What each online disk has free, and nobody has claimed.
    pub(crate) fn free_bytes(&self) -> FreeBytes {
        let books = self.books.lock();
        let free = self.free(&books, &Amounts::new(), &books.claimed);
        free.into_iter()
            .map(|(disk, free)| (disk, if free.files == 0 { 0 } else { free.bytes }))
            .collect()
    }

    /// Whether what is promised fits only if few of its stripes are short.
    pub(crate) fn is_short_of_inodes(&self) -> bool {
        let (state, books) = (self.pool.state(), self.books.lock());
        let capacity = self
            .pool
            .codec(&state.code)
            .map_or(1, |codec| (self.stripe_capacity)(&self.pool, &codec));
        let wanted = self.margin(Purpose::Acceptance, &state).files
            + STRIPES_PER_FLUSH
            + books.owed_bytes() / capacity as u64;
        self.free(&books, &Amounts::new(), &books.claimed)
            .values()
            .any(|free| free.files < wanted)
    }

    /// Whether keeping all promises would take some of the room that compaction needs.
    pub(crate) fn is_overdrawn(&self) -> bool {
        let (books, none) = (&mut *self.books.lock(), Amounts::new());
        books.owed_bytes() > self.credit(books)
            && books.owed_bytes()
                > self.room_in(
                    &self.pool.state(),
                    &self.free(books, &none, &none),
                    Purpose::Surplus,
                )
    }

    /// Whether more metadata would take some of the room that compaction needs.
    pub(crate) fn is_exhausted(&self) -> bool {
        let (books, none) = (&mut *self.books.lock(), Amounts::new());
        self.credit(books) == 0
            && self.room_in(
                &self.pool.state(),
                &self.free(books, &none, &none),
                Purpose::Surplus,
            ) == 0
    }

    /// How many of a new stripe's shards would find no disk, however much room those had.
    pub(crate) fn shards_without_disk(&self) -> Result<usize> {
        let (state, codec) = (self.pool.state(), self.pool.current_codec()?);
        let online: FreeBytes = self
            .pool
            .online()
            .into_keys()
            .map(|disk| (disk, 0))
            .collect();
        Ok(codec.shards() - Layout::new(&state, &codec).width(&online))
    }

    /// The bytes of stripes that would fit, beside what is promised, in a pool of this state if the
    /// `stored` shards were placed anew. `joining` are the disks that it would have beyond ours.
    pub(crate) fn room_if(
        &self,
        state: &State,
        stored: &BTreeMap<DiskId, u64>,
        joining: &[(DiskId, Space)],
    ) -> u64 {
        let books = self.books.lock();
        let stored = stored.iter().map(|(disk, bytes)| {
            (
                *disk,
                Amount {
                    bytes: *bytes,
                    files: u64::MAX >> 16,
                },
            )
        });
        let mut free = self.free(&books, &stored.collect(), &Amounts::new());
        free.extend(joining.iter().map(|(disk, space)| {
            (
                *disk,
                Amount {
                    bytes: space.free_bytes,
                    files: space.free_files,
                },
            )
        }));
        self.stripe_room_in(state, &free, Purpose::Acceptance)
            .saturating_sub(books.owed_bytes())
    }

    /// Whether an empty disk could take so much from a job.
    pub(crate) fn would_hold(&self, space: Space, wanted: Amount) -> bool {
        let needed = wanted.plus(self.margin(Purpose::Surplus, &self.pool.state()));
        space.free_bytes >= needed.bytes && space.free_files >= needed.files
    }

    /// Claims a file of `file_bytes` on each disk that `choose` picks for a shard, as far as the
    /// purpose allows. `choose` is shown what each disk can give, and may be asked again.
    pub(crate) fn claim_shards(
        self: &Arc<Ledger>,
        purpose: Purpose,
        file_bytes: u64,
        choose: impl Fn(&FreeBytes) -> Vec<(usize, DiskId)>,
    ) -> Vec<(usize, Claim)> {
        let (amount, mut books) = (Amount::file(file_bytes), self.books.lock());
        let mut granted = self.grantable(&books, &books.claimed, purpose, amount, &choose);
        for _ in 0..MAX_WAITS {
            let at_best = || {
                self.grantable(&books, &Amounts::new(), purpose, amount, &choose)
                    .len()
            };
            if books.claimed.is_empty() || granted.len() >= at_best() {
                break;
            }
            self.released.wait_for(&mut books, PATIENCE);
            granted = self.grantable(&books, &books.claimed, purpose, amount, &choose);
        }
        let claim =
            |(shard, disk): (usize, DiskId)| Some((shard, self.claim(&mut books, disk, amount)?));
        granted.into_iter().filter_map(claim).collect()
    }

    fn grantable(
        &self,
        books: &Books,
        claimed: &Amounts,
        purpose: Purpose,
        amount: Amount,
        choose: impl Fn(&FreeBytes) -> Vec<(usize, DiskId)>,
    ) -> Vec<(usize, DiskId)> {
        let (state, none, mut claimed) = (self.pool.state(), Amounts::new(), claimed.clone());
        let free = self.free(books, &none, &claimed);
        let usable = self.usable(&state, &free, purpose);
        let kept_bytes = match (
            purpose,
            self.room_in(&state, &free, purpose),
            books.owed_bytes(),
        ) {
            (Purpose::Promised, ..) => 0,
            (Purpose::Rescue, room, owed) if room < owed => 0,
            (_, room, owed) => room.min(owed),
        };
        let mut chosen = choose(&usable);
        chosen.retain(|(_, disk)| {
            let mut with = claimed.clone();
            add(&mut with, *disk, amount);
            let is_granted = usable.get(disk).is_some_and(|bytes| *bytes >= amount.bytes)
                && (kept_bytes == 0
                    || self.room_in(&state, &self.free(books, &none, &with), purpose)
                        >= kept_bytes);
            if is_granted {
                claimed = with;
            }
            is_granted
        });
        chosen
    }

    /// Every other claim leaves room for the metadata, so this is refused only if the disk is not
    /// online.
    pub(crate) fn claim_metadata(
        self: &Arc<Ledger>,
        disk: DiskId,
        amount: Amount,
    ) -> Option<Claim> {
        self.claim(&mut self.books.lock(), disk, amount)
    }

    fn claim(self: &Arc<Ledger>, books: &mut Books, disk: DiskId, amount: Amount) -> Option<Claim> {
        let drive = self.pool.drive(disk).filter(|drive| !drive.is_faulted())?;
        add(&mut books.claimed, disk, amount);
        books.room = None;
        Some(Claim {
            ledger: self.clone(),
            disk,
            drive,
            amount,
        })
    }

    pub(super) fn release(&self, disk: DiskId, amount: Amount) {
        let mut books = self.books.lock();
        subtract(&mut books.claimed, disk, amount);
        books.room = None;
        self.released.notify_all();
    }

    /// For a file that no record names, or may not for long. It keeps `df` steady, and gives no room.
    pub(crate) fn expect_back(self: &Arc<Ledger>, disk: DiskId, bytes: u64) -> Returning {
        add(&mut self.books.lock().returning, disk, Amount::file(bytes));
        Returning {
            ledger: self.clone(),
            disk,
            bytes,
        }
    }

    pub(super) fn stop_expecting(&self, disk: DiskId, bytes: u64) {
        let mut books = self.books.lock();
        subtract(&mut books.returning, disk, Amount::file(bytes));
        books.room = None;
    }

    /// The online disks that are known to share a drive, in groups.
    pub(crate) fn shared_drives(&self) -> Vec<Vec<DiskId>> {
        self.books.lock().sharing.known_groups(&self.pool.online())
    }

    /// Finds out which remote disks share a drive, if any is new. That writes to them.
    pub(crate) fn survey(self: &Arc<Ledger>) {
        let online = self.pool.online();
        if !self.books.lock().sharing.knows(&online) {
            let sharing =
                Sharing::survey(&online, |disk, amount| self.claim_metadata(disk, amount));
            let mut books = self.books.lock();
            (books.sharing, books.room) = (sharing, None);
        }
    }
}

/// The bytes of files that fit into so many of stripes, if none is compressed.
fn data_in(state: &State, stripe_bytes: u64) -> u64 {
    stripe_bytes - u64::from(state.keyring.is_some()) * stripe_bytes.div_ceil(TAG_SHARE + 1)
}

fn add(amounts: &mut Amounts, disk: DiskId, amount: Amount) {
    let total = amounts.entry(disk).or_default();
    *total = total.plus(amount);
}

fn subtract(amounts: &mut Amounts, disk: DiskId, amount: Amount) {
    let left = amounts.remove(&disk).unwrap_or_default().less(amount);
    amounts.extend((left != Amount::default()).then_some((disk, left)));
}
