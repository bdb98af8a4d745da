//! What a caller asks of a code, and the normal form in which equal questions look equal.

use super::{Cell, Layout};

/// Which cost a plan keeps low. It weighs a thousand times as much as the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Minimize {
    /// Bytes read from disks.
    #[default]
    Read,
    /// Bytes that cross from one domain to another.
    Sent,
}

impl Minimize {
    fn cost(self, is_home: bool) -> Cost {
        let (read, sent) = match self {
            Minimize::Read => (1024, 1),
            Minimize::Sent => (1, 1024),
        };
        Cost {
            read,
            sent: if is_home { 0 } else { sent },
        }
    }
}

/// What it costs to use a shard's disk, for each cell's worth and in any one unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cost {
    /// For reading from the disk.
    pub read: u16,
    /// For what its domain then hands over. Zero if nothing is computed there.
    pub sent: u16,
}

impl Cost {
    /// A disk in this machine.
    pub const LOCAL: Cost = Cost { read: 1, sent: 0 };
    /// A disk from which all that is read crosses a network.
    pub const REMOTE: Cost = Cost { read: 101, sent: 0 };
    /// A disk beyond a network, beside something that can run a [`Stage`](super::Stage).
    pub const HELPED: Cost = Cost { read: 1, sent: 100 };
}

/// The cells that remain do not determine every wanted cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too many cells are lost to rebuild the wanted ones")]
pub struct Unsolvable;

/// Which cells are wanted and which cannot be read. Order and repeats do not matter.
#[derive(Clone, Debug)]
#[must_use]
pub struct Request {
    wanted: Vec<Cell>,
    lost_shards: Vec<usize>,
    lost_cells: Vec<Cell>,
    minimize: Minimize,
    costs: Option<Vec<Cost>>,
    domains: Option<Vec<usize>>,
    turn: usize,
}

impl Request {
    /// Asks for `wanted`. These cells always count as lost.
    pub fn new(wanted: impl IntoIterator<Item = Cell>) -> Request {
        Request {
            wanted: wanted.into_iter().collect(),
            lost_shards: Vec::new(),
            lost_cells: Vec::new(),
            minimize: Minimize::default(),
            costs: None,
            domains: None,
            turn: 0,
        }
    }

    /// Adds whole shards that cannot be read.
    pub fn lost_shards(mut self, shards: impl IntoIterator<Item = usize>) -> Request {
        self.lost_shards.extend(shards);
        self
    }

    /// Adds single cells that cannot be read.
    pub fn lost_cells(mut self, cells: impl IntoIterator<Item = Cell>) -> Request {
        self.lost_cells.extend(cells);
        self
    }

    /// Chooses the cost to keep low.
    pub fn minimize(mut self, what: Minimize) -> Request {
        self.minimize = what;
        self
    }

    /// Gives a cost for each shard, in place of [`Self::minimize`]. A domain sends at the highest
    /// price that any of its shards has, even if it holds a wanted cell.
    pub fn costs(mut self, cost_of_shard: Vec<Cost>) -> Request {
        self.costs = Some(cost_of_shard);
        self
    }

    /// Gives a number for each shard; shards with equal numbers share a domain.
    ///
    /// By default each rack is a domain, or each shard if the code has no racks.
    pub fn domains(mut self, domain_of_shard: Vec<usize>) -> Request {
        self.domains = Some(domain_of_shard);
        self
    }

    /// Lets a scheme that loads its helpers unequally vary their order. Pass any number that
    /// changes from stripe to stripe.
    pub fn rotation(mut self, turn: usize) -> Request {
        self.turn = turn;
        self
    }

    pub(super) fn normalize(&self, layout: &Layout, rotations: usize) -> Question {
        let cells = || self.wanted.iter().chain(&self.lost_cells);
        for cell in cells() {
            let exists = cell.shard < layout.shards && cell.index < layout.cells_per_shard;
            assert!(exists, "{} has no {cell:?}", layout.spec);
        }
        let mut shard_lost = vec![false; layout.shards];
        for &shard in &self.lost_shards {
            assert!(
                shard < layout.shards,
                "{} has no shard {shard}",
                layout.spec
            );
            shard_lost[shard] = true;
        }
        let mut lost_cells = sorted_set(cells().filter(|cell| !shard_lost[cell.shard]));
        for same_shard in lost_cells.chunk_by(|a, b| a.shard == b.shard) {
            shard_lost[same_shard[0].shard] = same_shard.len() == layout.cells_per_shard;
        }
        lost_cells.retain(|cell| !shard_lost[cell.shard]);
        let domains = self.lowest_shard_of_each_domain(layout);
        Question {
            wanted: sorted_set(self.wanted.iter()),
            shard_lost,
            lost_cells,
            costs: self.cost_of_each_shard(&domains),
            domains,
            turn: self.turn % rotations,
        }
    }

    fn cost_of_each_shard(&self, domains: &[usize]) -> Vec<Cost> {
        let Some(costs) = &self.costs else {
            let mut is_home = vec![false; domains.len()];
            for cell in &self.wanted {
                is_home[domains[cell.shard]] = true;
            }
            let cost = |domain: &usize| self.minimize.cost(is_home[*domain]);
            return domains.iter().map(cost).collect();
        };
        assert_eq!(costs.len(), domains.len(), "each shard needs a cost");
        let mut sent = vec![0; domains.len()];
        for (cost, &domain) in costs.iter().zip(domains) {
            sent[domain] = cost.sent.max(sent[domain]);
        }
        let cost = |(cost, &domain): (&Cost, &usize)| Cost {
            read: cost.read,
            sent: sent[domain],
        };
        costs.iter().zip(domains).map(cost).collect()
    }

    fn lowest_shard_of_each_domain(&self, layout: &Layout) -> Vec<usize> {
        let Some(names) = &self.domains else {
            let first = |shard: usize| {
                let rack = layout.racks.iter().find(|rack| rack.contains(&shard));
                rack.map_or(shard, |rack| rack.start)
            };
            return (0..layout.shards).map(first).collect();
        };
        assert_eq!(names.len(), layout.shards, "each shard needs a domain");
        let first = |name| names.iter().take_while(|&other| other != name).count();
        names.iter().map(first).collect()
    }
}

fn sorted_set<'a>(cells: impl Iterator<Item = &'a Cell>) -> Vec<Cell> {
    let mut cells: Vec<Cell> = cells.copied().collect();
    cells.sort_unstable();
    cells.dedup();
    cells
}

/// A request in normal form, and so the key of the plan cache.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Question {
    /// Sorted.
    pub wanted: Vec<Cell>,
    pub shard_lost: Vec<bool>,
    /// The lost cells of shards that are not wholly lost, sorted.
    pub lost_cells: Vec<Cell>,
    /// Shards of one domain send at one price.
    pub costs: Vec<Cost>,
    /// For each shard, the lowest shard of its domain.
    pub domains: Vec<usize>,
    pub turn: usize,
}
