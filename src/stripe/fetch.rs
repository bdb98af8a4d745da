//! Gets cells of a stripe by whatever means are left: reads those that are there, decodes the
//! rest by the cheapest plan, and plans again when a read fails on the way.
//! Degraded reads, repairs and moves all come through here.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{AddAssign, Range};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::blocks::{Loaded, ShardReader, spans_of};
use super::encoding::Shard;
use super::{Damage, Pinned, Stripes};
use crate::code::{Cell, Cost, Minimize, Plan, Request};
use crate::disk::{Aligned, Drive, Lane, Pending};
use crate::error::{Error, Result};

/// A read that takes longer than this is decoded from the other disks instead, if it can be.
pub(crate) const SLOW_READ: Duration = Duration::from_secs(2);
/// Money weighs far more than a network.
const PRICED: Cost = Cost {
    read: 100 * Cost::REMOTE.read,
    sent: 0,
};

/// Bytes counted where they were read from a disk, or came over a network. In a pool on one machine,
/// `bytes_sent` has those that would pass from one domain to another.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub bytes_read: u64,
    pub bytes_sent: u64,
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, more: Traffic) {
        self.bytes_read += more.bytes_read;
        self.bytes_sent += more.bytes_sent;
    }
}

pub(super) fn is_prompt(drive: &Drive) -> bool {
    drive.read_delay() < SLOW_READ
}

/// Reads that are under way, by shard. `None` for one whose disk is not there.
pub(super) type Loads = Vec<(usize, Option<Pending<Loaded>>)>;

/// One try at getting some cells, whose disks are at work.
pub(super) struct Attempt {
    /// For the cells that cannot be read.
    plan: Option<Arc<Plan>>,
    loads: Loads,
}

pub(super) struct Fetch<'a> {
    stripes: &'a Stripes,
    stripe: &'a Pinned,
    lane: Lane,
    pub minimize: Minimize,
    /// Each shard's domain, where what is sent matters.
    pub domains: Option<Vec<usize>>,
    costs: OnceCell<Option<Vec<Cost>>>,
    pub damage: Damage,
    /// Shards on slow, faulted or priced disks, which are read only if nothing else will do.
    avoided: BTreeSet<usize>,
    is_patient: bool,
    pub traffic: Traffic,
}

impl<'a> Fetch<'a> {
    pub(super) fn new(stripes: &'a Stripes, stripe: &'a Pinned, lane: Lane) -> Fetch<'a> {
        let shards = 0..stripe.shards.len();
        Fetch {
            stripes,
            stripe,
            lane,
            minimize: Minimize::Read,
            domains: None,
            costs: OnceCell::new(),
            damage: Damage::of_absent(stripe, |disk| stripes.pool.drive(disk).is_some()),
            avoided: shards
                .filter(|shard| !stripes.is_ready(stripe, *shard))
                .collect(),
            is_patient: lane == Lane::Background,
            traffic: Traffic::default(),
        }
    }

    /// What it costs to read each shard from here. `None` if the pool is all on this machine.
    pub(super) fn costs(&self) -> Option<&Vec<Cost>> {
        self.costs
            .get_or_init(|| self.stripes.costs(self.stripe))
            .as_ref()
    }

    /// A request that uses nothing that is lost or avoided.
    pub(super) fn request(&self, wanted: &[Cell], columns: &Range<usize>) -> Request {
        let request = self.damage.request(self.stripe, wanted, columns);
        request
            .lost_shards(self.avoided.iter().copied())
            .rotation(self.stripe.id.serial as usize)
    }

    /// Fills each of `into` with these columns of the cell of `wanted` at the same place.
    pub(super) fn cells(
        &mut self,
        wanted: &[Cell],
        columns: Range<usize>,
        into: &mut [&mut [u8]],
    ) -> Result<()> {
        while let Some(attempt) = self.begin(wanted, &columns) {
            if self.complete(attempt, wanted, &columns, into) {
                return Ok(());
            }
        }
        self.cells_the_hard_way(wanted, columns, into)
    }

    /// `None` if no one plan serves these columns.
    pub(super) fn begin(&self, wanted: &[Cell], columns: &Range<usize>) -> Option<Attempt> {
        let (plan, reads) = self.plan(wanted, columns)?;
        Some(Attempt {
            plan,
            loads: self.start_loads(reads, columns),
        })
    }

    /// The plan for the cells that cannot be read, and all the cells to read.
    pub(super) fn plan(
        &self,
        wanted: &[Cell],
        columns: &Range<usize>,
    ) -> Option<(Option<Arc<Plan>>, Vec<Cell>)> {
        let is_lost = |cell: &Cell| {
            self.avoided.contains(&cell.shard) || self.damage.hits(self.stripe, *cell, columns)
        };
        let (lost, mut reads): (Vec<Cell>, Vec<Cell>) = wanted.iter().copied().partition(is_lost);
        let mut plan = None;
        if !lost.is_empty() {
            let request = self.request(&lost, columns);
            let request = match (self.costs(), &self.domains) {
                (Some(costs), _) => request.costs(costs.clone()),
                (None, Some(domains)) => request.minimize(self.minimize).domains(domains.clone()),
                (None, None) => request,
            };
            reads.extend(plan.insert(self.stripe.codec.plan(&request).ok()?).reads());
        }
        Some((plan, reads))
    }

    /// Begins to get all the stripe's data, reading no byte twice, and no more than a decode does.
    pub(super) fn begin_whole(&mut self) -> Option<Attempt> {
        let (codec, columns) = (&self.stripe.codec, 0..self.stripe.cell_bytes as usize);
        let mut spare: BTreeSet<usize> = (0..codec.shards()).collect();
        codec
            .data_cells()
            .iter()
            .for_each(|cell| _ = spare.remove(&cell.shard));
        let lost: BTreeSet<usize> = self
            .damage
            .shards()
            .chain(self.avoided.iter().copied())
            .collect();
        // The data shards are read anyway, so a plan that spares those and reads more parity loses.
        // Racks read least of all by repairing themselves.
        if codec.racks().is_empty() {
            let surplus = codec.tolerance().saturating_sub(lost.len());
            let mut spare: Vec<usize> = spare.difference(&lost).copied().collect();
            spare.sort_by_key(|shard| self.costs().map(|costs| Reverse(costs[*shard].read)));
            self.avoided.extend(spare.into_iter().take(surplus));
        }
        self.begin(codec.data_cells(), &columns)
    }

    /// The bytes of each data cell, if all went as planned. Those that were read are not copied.
    pub(super) fn complete_whole(
        &mut self,
        Attempt { plan, loads }: Attempt,
    ) -> Option<Vec<Bytes>> {
        let (loaded, cell_bytes) = (self.finish_loads(loads)?, self.stripe.cell_bytes as usize);
        let bytes_of =
            |cell: &Cell| loaded[&cell.shard].share(&self.stripe.span(*cell, &(0..cell_bytes)));
        let lost: &[Cell] = plan.as_ref().map_or(&[], |plan| plan.wanted());
        let mut decoded = Aligned::stale(lost.len() * cell_bytes);
        if let Some(plan) = &plan {
            let inputs: Vec<Bytes> = plan.reads().iter().map(bytes_of).collect();
            let inputs: Vec<&[u8]> = inputs.iter().map(|it| &**it).collect();
            plan.run(
                &inputs,
                &mut decoded.chunks_mut(cell_bytes).collect::<Vec<&mut [u8]>>(),
            );
        }
        let decoded = Bytes::from_owner(decoded);
        let cell = |cell: &Cell| match lost.binary_search(cell) {
            Ok(at) => decoded.slice(at * cell_bytes..(at + 1) * cell_bytes),
            Err(_) => bytes_of(cell),
        };
        Some(self.stripe.codec.data_cells().iter().map(cell).collect())
    }

    /// Returns whether all of `into` is filled. If not, there is more to plan around.
    pub(super) fn complete(
        &mut self,
        Attempt { plan, loads }: Attempt,
        wanted: &[Cell],
        columns: &Range<usize>,
        into: &mut [&mut [u8]],
    ) -> bool {
        let Some(loaded) = self.finish_loads(loads) else {
            return false;
        };
        let bytes_of = |cell: &Cell| loaded[&cell.shard].slice(&self.stripe.span(*cell, columns));
        let mut decoded = BTreeMap::new();
        for (cell, into) in wanted.iter().zip(into.iter_mut()) {
            match &plan {
                Some(plan) if plan.wanted().binary_search(cell).is_ok() => {
                    decoded.insert(*cell, &mut **into);
                }
                _ => into.copy_from_slice(bytes_of(cell)),
            }
        }
        if let Some(plan) = plan {
            let inputs: Vec<&[u8]> = plan.reads().iter().map(bytes_of).collect();
            let mut outputs: Vec<&mut [u8]> = decoded.into_values().collect();
            self.traffic.bytes_sent += plan.run(&inputs, &mut outputs) as u64;
        }
        true
    }

    /// No one plan serves these columns. Fewer of them may have fewer cells lost; failing that,
    /// the disks that were avoided must be waited for.
    fn cells_the_hard_way(
        &mut self,
        wanted: &[Cell],
        columns: Range<usize>,
        into: &mut [&mut [u8]],
    ) -> Result<()> {
        let cuts = self.damage.cuts(self.stripe, &columns);
        if let Some(&cut) = cuts.get(cuts.len() / 2) {
            let halves = into
                .iter_mut()
                .map(|cell| cell.split_at_mut(cut - columns.start));
            let (mut left, mut right): (Vec<_>, Vec<_>) = halves.unzip();
            self.cells(wanted, columns.start..cut, &mut left)?;
            return self.cells(wanted, cut..columns.end, &mut right);
        }
        if !self.avoided.is_empty() {
            self.avoided.clear();
            self.is_patient = true;
            return self.cells(wanted, columns, into);
        }
        Err(Error::DataLost(format!(
            "stripe {} has lost more than {} can decode; see `regenfs status`",
            self.stripe.stripe, self.stripe.code
        )))
    }

    /// Reads from all the shards at once.
    pub(super) fn start_loads(&self, mut cells: Vec<Cell>, columns: &Range<usize>) -> Loads {
        cells.sort_unstable();
        let start = |cells: &[Cell]| {
            let spans = spans_of(self.stripe, cells, columns);
            (
                cells[0].shard,
                self.stripes
                    .start_load(self.stripe, cells[0].shard, spans, self.lane),
            )
        };
        cells
            .chunk_by(|a, b| a.shard == b.shard)
            .map(start)
            .collect()
    }

    /// `None` if the reads taught us of more to plan around.
    pub(super) fn finish_loads(&mut self, reads: Loads) -> Option<BTreeMap<usize, Loaded>> {
        let expected = reads.len();
        let mut sound = BTreeMap::new();
        for (shard, read) in reads {
            let mut traffic = Traffic::default();
            match receive(read, self.is_patient, &mut traffic) {
                Ok(loaded) => drop(sound.insert(shard, loaded)),
                Err(setback) => self.note(shard, setback),
            }
            if self.domains.is_some() && self.costs().is_some_and(|it| it[shard] != Cost::LOCAL) {
                traffic.bytes_sent = traffic.bytes_read;
            }
            self.traffic += traffic;
        }
        (sound.len() == expected).then_some(sound)
    }

    pub(super) fn note(&mut self, shard: usize, setback: Setback) {
        match setback {
            Setback::Bad(blocks) => {
                self.damage.add(shard, &blocks);
                self.stripes
                    .suspects
                    .note(self.stripe, shard, &blocks, true);
            }
            Setback::Slow => drop(self.avoided.insert(shard)),
            Setback::Gone => self.damage.lose(shard),
        }
    }
}

/// Why a read of a shard is of no use.
pub(super) enum Setback {
    Bad(Vec<Range<u32>>),
    Slow,
    Gone,
}

/// The bytes of a read, if all are good.
pub(super) fn receive(
    read: Option<Pending<Loaded>>,
    is_patient: bool,
    traffic: &mut Traffic,
) -> Result<Loaded, Setback> {
    let answer = read
        .ok_or(Setback::Gone)?
        .wait_while(|drive| is_patient || is_prompt(drive));
    let loaded = answer.ok_or(Setback::Slow)?.or(Err(Setback::Gone))?;
    traffic.bytes_read += loaded.bytes_read;
    match loaded.bad_blocks.is_empty() {
        true => Ok(loaded),
        false => Err(Setback::Bad(loaded.bad_blocks)),
    }
}

impl Stripes {
    /// What it costs to read each shard through its directory, unless no disk is beyond a network.
    fn costs(&self, stripe: &Pinned) -> Option<Vec<Cost>> {
        let mut remote = self.pool.present();
        remote.retain(|disk, drive| drive.space().0.is_networked || self.helpers.reach(*disk));
        let cost = |shard: &Shard| match shard.disk.and_then(|it| remote.get(&it)) {
            Some(drive) if drive.is_priced() => PRICED,
            Some(_) => Cost::REMOTE,
            None => Cost::LOCAL,
        };
        (!remote.is_empty()).then(|| stripe.shards.iter().map(cost).collect())
    }

    /// Whether a shard is best read as it is: its disk is there, sound and answering promptly, and
    /// is free, unless the free ones are too few.
    pub(super) fn is_ready(&self, stripe: &Pinned, shard: usize) -> bool {
        let working = |shard: &Shard| {
            let drive = self.pool.drive(shard.disk?)?;
            (!drive.is_faulted() && is_prompt(&drive)).then_some(drive)
        };
        let is_dear = |shard: &&Shard| working(shard).is_none_or(|drive| drive.is_priced());
        working(&stripe.shards[shard]).is_some_and(|drive| {
            !drive.is_priced()
                || stripe.shards.iter().filter(is_dear).count() > stripe.codec.tolerance()
        })
    }

    /// `None` if the shard's disk is not there.
    pub(super) fn start_load(
        &self,
        stripe: &Pinned,
        shard: usize,
        spans: Vec<Range<usize>>,
        lane: Lane,
    ) -> Option<Pending<Loaded>> {
        let drive = self.pool.drive(stripe.shards[shard].disk?)?;
        // A job must see what the store has, and would only crowd out what users read.
        let is_cached = drive.bucket().is_some() && lane != Lane::Background;
        Some(ShardReader::start(
            &drive,
            lane,
            &stripe.encoding,
            shard,
            self.cache.clone().filter(|_| is_cached),
            move |reader| reader.load(&spans),
        ))
    }
}
