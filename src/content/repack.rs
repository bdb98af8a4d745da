//! Rewrites live data into new stripes: to drop dead bytes, to merge short stripes, to put a
//! file's pieces in order, and to give journaled data a stripe.
//!
//! Data is copied without any lock, and only extents that still name it are then moved.

mod weigher;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::load::Load;
use super::packing::{self, OWN_STRIPE_BYTES, OWNER_BYTES};
use super::relocation::{self, Relocation};
use super::sealer::Sealer;
use super::source::{Source, Sources};
use super::{Content, extents};
use crate::disk::{Lane, PAGE_BYTES, afford};
use crate::error::{Error, Result};
use crate::meta::{Extent, Ino, Owner, Store, Stripe, keys, references, rollback};
use crate::pool::Pool;
use crate::space::{LEAST_DEAD_SHARE, Ledger, Portion, Purpose};
use crate::stripe::{StripeId, Stripes, Traffic};
use crate::sync::Mutex;
use weigher::Weigher;

/// Fewer dead bytes than this are a trifle, for which nothing starts by itself.
pub(crate) const MIN_DEAD_BYTES: u64 = 64 << 20;
/// One search keeps this many of the best stripes.
const MAX_VICTIMS: usize = 16_384;
/// Extents this close in a stripe are fetched by one read, of at most the second size.
const READ_GAP_BYTES: usize = 32 << 10;
const READ_BYTES: usize = 2 << 20;
/// How much is being read at a time.
const READ_WINDOW_BYTES: usize = 16 << 20;
/// A file is out of order where its extents are this short on average.
const SCATTERED_EXTENT_BYTES: u64 = 1 << 20;
const MAX_EXTENTS_AT_ONCE: usize = 65_536;
/// A writer that is slowed weighs so many stripes, for each one's worth that it has written.
const WEIGHED_BY_WRITER: usize = 16;

/// How hard to try.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Compaction {
    /// Only where it frees much for little.
    Cheap,
    /// The user asked.
    Thorough,
    /// The pool is full, so it goes on even while a disk is away.
    Desperate,
    /// The stripe cannot be repaired, so the copy gets all its shards, however few that has.
    Evacuation,
}

impl Compaction {
    /// A stripe is worth compacting if that frees more than this share of it.
    fn least_dead_share(self) -> u64 {
        match self {
            Compaction::Cheap => 3,
            Compaction::Thorough => 20,
            Compaction::Desperate | Compaction::Evacuation => LEAST_DEAD_SHARE,
        }
    }
}

/// Stripes whose live bytes fit in one.
#[derive(Default)]
pub(crate) struct Victims {
    pub stripes: Vec<StripeId>,
    pub live_bytes: u64,
    pub dead_bytes: u64,
    /// The live ones as they were written.
    data_bytes: u64,
}

/// How much of a copy may be made in borrowed room. Data may compress worse than it did, and what
/// its old stripes do not give back would be gone from the margin that compaction needs.
struct Loan {
    /// What the old stripes take, less what was copied so far.
    returning_bytes: u64,
    /// What is yet to be copied.
    data_bytes: u64,
    /// Whether it is copied at a lower level of compression.
    may_expand: bool,
}

impl Loan {
    /// Call it once for each new stripe.
    fn covers(&mut self, made: Portion) -> bool {
        // What is likely to grow is judged as a whole, or it could be stuck halfway with two copies.
        let in_all = made.room_of(self.data_bytes).filter(|_| self.may_expand);
        let is_covered = in_all.unwrap_or(made.stored_bytes.into()) <= self.returning_bytes;
        self.returning_bytes = self
            .returning_bytes
            .saturating_sub(made.stored_bytes.into());
        self.data_bytes = self.data_bytes.saturating_sub(made.data_bytes.into());
        is_covered
    }
}

pub(crate) struct Repacker {
    pool: Arc<Pool>,
    ledger: Arc<Ledger>,
    store: Arc<Store>,
    stripes: Arc<Stripes>,
    sealer: Arc<Sealer>,
    content: Arc<Content>,
    pub weigher: Weigher,
    repacking: Mutex<()>,
}

impl Repacker {
    pub(crate) fn new(
        pool: Arc<Pool>,
        ledger: Arc<Ledger>,
        store: Arc<Store>,
        stripes: Arc<Stripes>,
        sealer: Arc<Sealer>,
        content: Arc<Content>,
        state_folder: &Path,
    ) -> Repacker {
        Repacker {
            weigher: Weigher::open(
                pool.clone(),
                store.clone(),
                stripes.clone(),
                sealer.clone(),
                state_folder,
            ),
            pool,
            ledger,
            store,
            stripes,
            sealer,
            content,
            repacking: Mutex::default(),
        }
    }

    /// Returns once every stripe that was being written has its record. Stripes after that
    /// follow the pool's present code and members.
    pub(crate) fn await_stripes(&self) {
        drop((
            self.repacking.lock(),
            self.sealer.turn(),
            self.sealer.second_turn(),
        ));
    }

    /// The stripes worth compacting, the emptiest first. A compressed one counts as no emptier than
    /// its last weighing proves.
    pub(crate) fn victims(&self, effort: Compaction) -> Result<Vec<Victims>> {
        let capacity = self.stripes.capacity()? as u64;
        let short_bytes = match effort {
            Compaction::Desperate if self.ledger.is_short_of_inodes() => capacity - capacity / 16,
            _ if self.ledger.is_short_of_inodes() => capacity / 2,
            Compaction::Desperate => 0,
            _ => OWN_STRIPE_BYTES / 2,
        };
        let (mut best, level) = (BTreeMap::new(), self.pool.state().compression);
        let weights = self.store.weights();
        for record in self.store.walk_stripes(StripeId(0)) {
            let (id, stripe) = record?;
            let (room, expands) = (weights.footprint(&stripe), stripe.expanding_bytes(level));
            let is_short = u64::from(stripe.data_bytes) < short_bytes;
            // Only trying tells what a lower level makes of it.
            let gain = room.gain(
                expands.filter(|_| !level.is_on()),
                effort.least_dead_share(),
            );
            if stripe.encoding.is_some() && (is_short || gain.is_some()) {
                let (live, dead) = (room.copy_bytes(expands), gain.unwrap_or(room.dead_bytes));
                best.insert(
                    (live * 100 / (live + dead).max(1), id),
                    (live, dead, stripe.held_bytes()),
                );
            }
            if best.len() > MAX_VICTIMS {
                best.pop_last();
            }
        }
        let mut groups: Vec<Victims> = Vec::new();
        let most_data = self.sealer.most_capacity()? as u64;
        for ((_, id), (live, dead, data)) in best {
            if groups.last().is_none_or(|group| {
                group.live_bytes + live > capacity || group.data_bytes + data > most_data
            }) {
                groups.push(Victims::default());
            }
            if let Some(group) = groups.last_mut() {
                group.stripes.push(id);
                group.data_bytes += data;
                (group.live_bytes, group.dead_bytes) =
                    (group.live_bytes + live, group.dead_bytes + dead);
            }
        }
        groups.retain(|group| group.stripes.len() > 1 || group.dead_bytes > 0);
        Ok(groups)
    }

    /// Whether writing it anew would compress it otherwise.
    pub(crate) fn is_outdated(&self, stripe: &Stripe) -> bool {
        stripe.encoding.is_some() && stripe.compression() != self.pool.state().compression
    }

    /// The next such stripes from this one on, as many as may fill one.
    pub(crate) fn outdated(&self, first: StripeId) -> Result<Victims> {
        let (mut group, most_data) = (Victims::default(), self.sealer.capacity()? as u64);
        for record in self.store.walk_stripes(first) {
            let (id, stripe) = record?;
            if self.is_outdated(&stripe) {
                group.data_bytes += stripe.held_bytes();
                if !group.stripes.is_empty()
                    && (group.data_bytes > most_data || group.stripes.len() >= MAX_VICTIMS)
                {
                    break;
                }
                group.stripes.push(id);
                group.live_bytes += stripe.used_bytes();
            }
        }
        Ok(group)
    }

    /// Slows a writer that makes dead bytes faster than compaction in the background removes them.
    /// Returns whether there is something to commit.
    pub(super) fn limit_dead_bytes(&self) -> Result<bool> {
        let is_wasteful = || {
            let usage = self.store.usage();
            usage.dead_bytes > MIN_DEAD_BYTES + usage.live_bytes * 6 / 10
        };
        if !is_wasteful() {
            return Ok(false);
        }
        (0..WEIGHED_BY_WRITER).all(|_| self.weigher.weigh_next());
        // A few steps free more than the writer buffers before it comes here again.
        for group in self
            .victims(Compaction::Cheap)?
            .iter()
            .take(4)
            .take_while(|_| is_wasteful())
        {
            if let Err(error) =
                self.repack(&group.stripes, Compaction::Cheap, &mut Traffic::default())
            {
                log::debug!("compaction failed: {error}");
            }
        }
        Ok(true)
    }

    pub(super) fn pack_inline(&self) -> Result<()> {
        if self.store.access.is_locked() || rollback::is_pending(&self.store) {
            return Ok(());
        }
        let inline = self.store.walk(|id| keys::inline_data(StripeId(id)), 0);
        let ids = inline
            .map(|record| Ok(StripeId(record?.0)))
            .collect::<Result<Vec<_>>>()?;
        self.repack(&ids, Compaction::Cheap, &mut Traffic::default())
    }

    /// Moves what is live in these stripes to new ones. What cannot be read stays where it is.
    pub(crate) fn repack(
        &self,
        stripes: &[StripeId],
        effort: Compaction,
        traffic: &mut Traffic,
    ) -> Result<()> {
        let _repacking = self.repacking.lock();
        let (mut own, mut pieces) = (Vec::new(), Vec::new());
        for &id in stripes {
            // Moving only the sharers would store their bytes twice.
            let Ok(owners) = self.sealer.owners(id, traffic) else {
                continue;
            };
            let first = own.len();
            own.extend(relocation::owned(&self.store, id, &owners)?);
            pieces.extend(relocation::pieces(&self.store, id, &own[first..])?);
        }
        self.move_pieces(pieces, own, effort, traffic)
    }

    /// The ranges of files that were written to a stripe.
    pub(crate) fn owners(&self, id: StripeId) -> Result<Vec<Owner>> {
        self.sealer.owners(id, &mut Traffic::default())
    }

    /// Moves all that is live in a stripe to new ones, unless some of it is in the `lost` ranges.
    pub(crate) fn evacuate(
        &self,
        id: StripeId,
        owners: &[Owner],
        lost: &[Range<u32>],
        traffic: &mut Traffic,
    ) -> Result<()> {
        let _repacking = self.repacking.lock();
        let own = relocation::owned(&self.store, id, owners)?;
        let pieces = relocation::pieces(&self.store, id, &own)?;
        let is_lost = |(_, piece): &(Ino, Extent)| {
            let next = lost.get(lost.partition_point(|it| it.end <= piece.stripe_offset));
            next.is_some_and(|it| (it.start as usize) < piece.in_stripe().end)
        };
        if pieces.iter().any(is_lost) {
            return Ok(());
        }
        self.move_pieces(pieces, own, Compaction::Evacuation, traffic)
    }

    fn move_pieces(
        &self,
        mut pieces: Vec<(Ino, Extent)>,
        mut own: Vec<(Ino, Extent)>,
        effort: Compaction,
        traffic: &mut Traffic,
    ) -> Result<()> {
        own.sort_unstable_by_key(|(ino, extent)| (*ino, extent.offset));
        relocation::put_in_order(&mut pieces);
        self.rewrite(&pieces, &own, effort, traffic)
    }

    /// Rewrites one stripe's worth of a file from `offset` on, if it is scattered there and the
    /// pool has room for a second copy. Shared bytes stay, as no order suits all their files. Returns
    /// where to go on, unless that was the end.
    pub(crate) fn reorder(
        &self,
        ino: Ino,
        offset: u64,
        traffic: &mut Traffic,
    ) -> Result<Option<u64>> {
        let _repacking = self.repacking.lock();
        let capacity = self.sealer.capacity()? as u64;
        let first = self
            .store
            .read(|txn| extents::of_file(txn, ino, offset..u64::MAX, 1))?;
        let Some(start) = first.first().map(|extent| extent.offset) else {
            return Ok(None);
        };
        let all = self
            .store
            .read(|txn| extents::of_file(txn, ino, start..start + capacity, MAX_EXTENTS_AT_ONCE))?;
        let mut window = Vec::new();
        for extent in &all {
            let is_shared = self.store.read(|txn| references::is_shared(txn, extent))?;
            window.extend((!is_shared).then_some(*extent));
        }
        let bytes: u64 = window.iter().map(|extent| u64::from(extent.length)).sum();
        let is_jump = |pair: &&[Extent]| {
            (pair[0].stripe, pair[0].in_stripe().end) != (pair[1].stripe, pair[1].in_stripe().start)
        };
        let jumps = window.windows(2).filter(is_jump).count() as u64;
        if jumps > 2
            && bytes / jumps < SCATTERED_EXTENT_BYTES
            && self.ledger.unpromised_bytes() > 2 * capacity
        {
            let extents: Vec<_> = window.iter().map(|extent| (ino, *extent)).collect();
            self.rewrite(&extents, &extents, Compaction::Thorough, traffic)?;
        }
        Ok(all.last().map(Extent::end))
    }

    /// Copies `extents`, and moves those that name their bytes: the sharers', and `own`. Both lists
    /// are sorted by file and offset.
    fn rewrite(
        &self,
        extents: &[(Ino, Extent)],
        own: &[(Ino, Extent)],
        effort: Compaction,
        traffic: &mut Traffic,
    ) -> Result<()> {
        let mut owners = Vec::new();
        for &(ino, Extent { offset, length, .. }) in extents {
            packing::push_owner(&mut owners, ino, offset, length);
        }
        let mut loan = self.loan_for(extents)?;
        for owners in packing::pack(
            &owners,
            self.sealer.most_capacity()?,
            self.ledger.is_short_of_inodes(),
        ) {
            let old: Vec<(Ino, Extent)> = owners
                .iter()
                .flat_map(|owner| within(extents, owner))
                .collect();
            let (spare, purpose) = self.terms(&old, effort)?;
            let bytes = self.read_extents(&old, traffic)?;
            let (mut owners, mut moves, mut parts, mut at) =
                (Vec::new(), Vec::new(), Vec::new(), 0);
            for ((ino, extent), bytes) in old
                .iter()
                .zip(&bytes)
                .filter_map(|(old, it)| Some((old, it.as_ref()?)))
            {
                packing::push_owner(&mut owners, *ino, extent.offset, extent.length);
                moves.push((*ino, *extent, at));
                parts.push(&bytes[..]);
                at += extent.length;
            }
            let (mut load, mut sealed) = (Load::new(owners, parts), 0);
            while load.bytes() > 0 {
                let purpose = |made: Portion| match purpose {
                    Purpose::Loan | Purpose::Rescue if !loan.covers(made) => Purpose::Surplus,
                    other => other,
                };
                let stripe =
                    self.sealer
                        .seal_for(&self.sealer.turn(), &mut load, spare, purpose)?;
                let own_bytes = sealed..sealed + stripe.data_bytes();
                sealed = own_bytes.end;
                Relocation::new(stripe, &moves, own_bytes).apply(&self.content, own)?;
            }
        }
        Ok(())
    }

    fn loan_for(&self, extents: &[(Ino, Extent)]) -> Result<Loan> {
        let level = self.pool.state().compression;
        // A copy may take a little more for its list of owners, and by rounding.
        let mut loan = Loan {
            returning_bytes: (extents.len() * OWNER_BYTES) as u64,
            data_bytes: extents.iter().map(|(_, it)| u64::from(it.length)).sum(),
            may_expand: false,
        };
        for id in sources_of(extents) {
            if let Some(stripe) = self.store.read(|txn| txn.stripe(id))? {
                loan.may_expand |= stripe.expanding_bytes(level).is_some();
                let stored = stripe.encoding.map_or(stripe.data_bytes, |it| it.bytes);
                loan.returning_bytes += u64::from(stored) + PAGE_BYTES as u64;
            }
        }
        Ok(loan)
    }

    /// How many shards the new stripe must have to spare, which is as many as any source has, and
    /// what its room is for. Fails if too few disks are there for that.
    fn terms(&self, extents: &[(Ino, Extent)], effort: Compaction) -> Result<(usize, Purpose)> {
        let (tolerance, unplaced) = (
            self.pool.current_codec()?.tolerance(),
            self.ledger.shards_without_disk()?,
        );
        if effort == Compaction::Desperate {
            return Ok((tolerance.saturating_sub(unplaced), Purpose::Rescue));
        }
        // Journaled data has had its room promised.
        let (mut spare, mut purpose) = (0, Purpose::Promised);
        for id in sources_of(extents) {
            spare = spare.max(match self.store.pin(id)? {
                Some(stripe) => {
                    purpose = Purpose::Loan;
                    self.stripes.lasting_spare(&stripe)?
                }
                None => tolerance,
            });
        }
        if effort == Compaction::Evacuation {
            spare = tolerance;
        }
        if unplaced > tolerance.saturating_sub(spare) {
            return Err(Error::NoSpace(
                "a disk is missing, so a new stripe would be weaker than the old".to_owned(),
            ));
        }
        Ok((spare, purpose))
    }

    /// Each extent's bytes, if they can be had.
    fn read_extents(
        &self,
        extents: &[(Ino, Extent)],
        traffic: &mut Traffic,
    ) -> Result<Vec<Option<Bytes>>> {
        let stripes = &self.stripes;
        let mut order: Vec<usize> = (0..extents.len()).collect();
        order.sort_unstable_by_key(|at| (extents[*at].1.stripe, extents[*at].1.stripe_offset));
        let mut reads: Vec<(StripeId, Range<usize>, Vec<usize>)> = Vec::new();
        for at in order {
            let (id, span) = (extents[at].1.stripe, extents[at].1.in_stripe());
            match reads.last_mut() {
                Some((last, range, members))
                    if *last == id
                        && span.start <= range.end + READ_GAP_BYTES
                        && span.end <= range.start + READ_BYTES =>
                {
                    range.end = range.end.max(span.end);
                    members.push(at);
                }
                _ => reads.push((id, span, vec![at])),
            }
        }
        let (mut bytes, mut sources) = (vec![None; extents.len()], Sources::default());
        let mut reads = VecDeque::from(reads);
        while !reads.is_empty() {
            let (mut started, mut window) = (Vec::new(), 0);
            while window < afford(READ_WINDOW_BYTES)
                && let Some((_, range, members)) = reads.pop_front()
            {
                window += range.len().max(READ_GAP_BYTES);
                match self
                    .store
                    .read(|txn| sources.of(stripes, txn, &extents[members[0]].1))
                {
                    Ok(Source::Shards(stripe)) => {
                        started.push((
                            stripe.start(stripes, range.clone(), Lane::Background, None)?,
                            range,
                            members,
                        ));
                    }
                    Ok(Source::Inline(data)) => {
                        for at in members {
                            bytes[at] = data
                                .get(extents[at].1.in_stripe())
                                .map(Bytes::copy_from_slice);
                        }
                    }
                    Err(_) => {}
                }
            }
            for (reading, range, members) in started {
                // With nothing at hand, it comes in one part.
                let parts = reading.finish(stripes, None, traffic).unwrap_or_default();
                let [read] = &parts[..] else {
                    // What is lost may be only a gap between them, or one of them.
                    if members.len() > 1 {
                        let alone =
                            |at: usize| (extents[at].1.stripe, extents[at].1.in_stripe(), vec![at]);
                        reads.extend(members.into_iter().map(alone));
                    }
                    continue;
                };
                for at in members {
                    let span = extents[at].1.in_stripe();
                    let part = read.slice(span.start - range.start..span.end - range.start);
                    // A long one is not held twice, and a short one keeps no dead bytes in memory.
                    bytes[at] = Some(match part.len() >= READ_BYTES {
                        true => part,
                        false => Bytes::copy_from_slice(&part),
                    });
                }
            }
        }
        Ok(bytes)
    }
}

fn sources_of(extents: &[(Ino, Extent)]) -> BTreeSet<StripeId> {
    extents.iter().map(|(_, extent)| extent.stripe).collect()
}

/// The parts of sorted extents that lie in an owner's range.
fn within<'a>(
    extents: &'a [(Ino, Extent)],
    owner: &Owner,
) -> impl Iterator<Item = (Ino, Extent)> + use<'a> {
    let (file, range) = (owner.ino, owner.range());
    let first =
        extents.partition_point(|(ino, extent)| (*ino, extent.end()) <= (file, range.start));
    extents[first..]
        .iter()
        .map_while(move |(ino, extent)| Some((*ino, extent.clip(&range).filter(|_| *ino == file)?)))
}
