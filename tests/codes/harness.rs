//! What every family's tests share: an encoded stripe to damage and repair, and the usual checks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicUsize, Ordering};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use regenfs::code::{Cell, Codec, Cost, Minimize, Plan, Request, Unsolvable};

use crate::reference::Span;

/// More than the widest vector, and no multiple of any.
const CELL_BYTES: usize = 67;

/// A request whose parts the harness can see, so that it can hold the plan to them.
#[derive(Clone, Debug, Default)]
pub struct Loss {
    pub wanted: Vec<Cell>,
    pub shards: Vec<usize>,
    pub cells: Vec<Cell>,
    pub minimize: Minimize,
    pub domains: Option<Vec<usize>>,
    /// Shards of one domain must send at one price.
    pub costs: Option<Vec<Cost>>,
    pub rotation: usize,
}

impl Loss {
    fn request(&self) -> Request {
        let request = Request::new(self.wanted.clone())
            .lost_shards(self.shards.clone())
            .lost_cells(self.cells.clone())
            .minimize(self.minimize)
            .rotation(self.rotation);
        let request = match &self.costs {
            Some(costs) => request.costs(costs.clone()),
            None => request,
        };
        match &self.domains {
            Some(domains) => request.domains(domains.clone()),
            None => request,
        }
    }

    /// Tells whether a cell is lost.
    fn test(&self) -> impl Fn(&Cell) -> bool + use<> {
        let shards = self.shards.clone();
        let mut cells = [&self.cells[..], &self.wanted].concat();
        cells.sort();
        move |cell| shards.contains(&cell.shard) || cells.binary_search(cell).is_ok()
    }
}

type Pieces = Vec<Vec<u8>>;

/// What a repair that ran and gave the right bytes took, in cells.
#[derive(Debug)]
pub struct Repair {
    pub reads: Vec<Cell>,
    pub sent: usize,
    pub rebuilt: usize,
    /// The pieces that each domain sent.
    pub pieces: BTreeMap<usize, Pieces>,
}

impl Repair {
    /// Read and sent for each byte rebuilt, to two decimals.
    pub fn per_rebuilt(&self) -> (f64, f64) {
        let ratio = |cells: usize| (100.0 * cells as f64 / self.rebuilt as f64).round() / 100.0;
        (ratio(self.reads.len()), ratio(self.sent))
    }

    pub fn runs(&self) -> usize {
        let follows = |a: &Cell, b: &Cell| a.shard == b.shard && a.index + 1 == b.index;
        self.reads.chunk_by(follows).count()
    }

    pub fn shards_touched(&self) -> usize {
        self.reads
            .iter()
            .map(|cell| cell.shard)
            .collect::<BTreeSet<_>>()
            .len()
    }
}

pub struct Stripe {
    pub codec: Codec,
    cell_bytes: usize,
    /// By shard and index.
    cells: Vec<Vec<Vec<u8>>>,
}

impl Stripe {
    /// Encodes seeded random data.
    pub fn random(spec: &str) -> Stripe {
        Stripe::random_with(spec, CELL_BYTES)
    }

    pub fn random_with(spec: &str, cell_bytes: usize) -> Stripe {
        let mut rng = fastrand::Rng::with_seed(1);
        Stripe::encode(spec, cell_bytes, |_, _| rng.u8(..))
    }

    /// Encodes `byte(number of the data cell, offset in it)`.
    pub fn encode(
        spec: &str,
        cell_bytes: usize,
        mut byte: impl FnMut(usize, usize) -> u8,
    ) -> Stripe {
        let codec = Codec::parse(spec).unwrap();
        let cells = vec![vec![Vec::new(); codec.cells_per_shard()]; codec.shards()];
        let mut stripe = Stripe {
            codec,
            cell_bytes,
            cells,
        };
        for (number, cell) in stripe.codec.data_cells().iter().enumerate() {
            stripe.cells[cell.shard][cell.index] =
                (0..cell_bytes).map(|at| byte(number, at)).collect();
        }
        let encoder = stripe.codec.encoder();
        assert_eq!(encoder.reads(), stripe.codec.data_cells());
        assert_eq!(
            encoder.reads().len() + encoder.wanted().len(),
            stripe.all_cells().len()
        );
        let parity = stripe.fill(encoder.wanted().len(), |outputs| {
            assert_eq!(encoder.run(&stripe.gather(encoder.reads()), outputs), 0);
        });
        for (cell, bytes) in encoder.wanted().iter().zip(parity) {
            stripe.cells[cell.shard][cell.index] = bytes;
        }
        stripe
    }

    pub fn cell(&self, cell: Cell) -> &[u8] {
        &self.cells[cell.shard][cell.index]
    }

    pub fn cells_of(&self, shards: impl IntoIterator<Item = usize>) -> Vec<Cell> {
        let cells =
            |shard| (0..self.codec.cells_per_shard()).map(move |index| Cell { shard, index });
        shards.into_iter().flat_map(cells).collect()
    }

    pub fn all_cells(&self) -> Vec<Cell> {
        self.cells_of(0..self.codec.shards())
    }

    /// These shards are lost and wanted.
    pub fn loss_of(&self, shards: &[usize]) -> Loss {
        Loss {
            wanted: self.cells_of(shards.iter().copied()),
            shards: shards.to_vec(),
            ..Loss::default()
        }
    }

    /// Whether these shards and cells, lost together, all come back.
    pub fn survives(&self, shards: &[usize], cells: &[Cell]) -> bool {
        let mut loss = self.loss_of(shards);
        loss.wanted.extend(cells);
        self.repair(&loss).is_ok()
    }

    /// The first byte of a cell.
    pub fn byte(&self, shard: usize, index: usize) -> u8 {
        self.cells[shard][index][0]
    }

    /// The overhead, to two decimals.
    pub fn overhead(&self) -> f64 {
        (100.0 * self.codec.overhead()).round() / 100.0
    }

    /// Rebuilds `lost` for the least sent, where only `helpers` can be read.
    pub fn rebuild_from(&self, lost: &[usize], helpers: &[usize]) -> Repair {
        let others = (0..self.codec.shards()).filter(|shard| !helpers.contains(shard));
        let loss = Loss {
            shards: others.collect(),
            minimize: Minimize::Sent,
            ..self.loss_of(lost)
        };
        self.repair(&loss).unwrap()
    }

    /// Cells as shards.
    pub fn in_shards(&self, cells: usize) -> f64 {
        cells as f64 / self.codec.cells_per_shard() as f64
    }

    /// Repairs whole shards for a daemon that has a helper in every domain and is in none.
    pub fn rebuild_from_afar(&self, shards: &[usize]) -> Repair {
        let loss = Loss {
            costs: Some(vec![Cost::HELPED; self.codec.shards()]),
            ..self.loss_of(shards)
        };
        self.repair(&loss).unwrap()
    }

    /// Repairs whole shards, which must be possible.
    pub fn rebuild(&self, shards: &[usize], minimize: Minimize) -> Repair {
        let repair = self.repair(&Loss {
            minimize,
            ..self.loss_of(shards)
        });
        repair.unwrap_or_else(|_| panic!("{:?} cannot rebuild {shards:?}", self.codec))
    }

    /// Plans a repair and runs it both in one go and stage by stage, checking every byte.
    pub fn repair(&self, loss: &Loss) -> Result<Repair, Unsolvable> {
        let plan = self.codec.plan(&loss.request())?;
        let context = || format!("{:?} with {loss:?}", self.codec);
        assert!(
            plan.wanted()
                .iter()
                .eq(loss.wanted.iter().collect::<BTreeSet<_>>())
        );
        assert!(plan.reads().is_sorted_by(|a, b| a < b));
        assert!(
            !plan.reads().iter().any(loss.test()),
            "lost read: {}",
            context()
        );

        let mut sent_bytes = 0;
        let results = self.fill(plan.wanted().len(), |outputs| {
            sent_bytes = plan.run(&self.gather(plan.reads()), outputs);
        });
        assert!(
            results == self.gather(plan.wanted()),
            "wrong bytes: {}",
            context()
        );

        let (staged, pieces) = self.run_by_stages(&plan, loss);
        let sent = pieces.values().map(Vec::len).sum();
        assert!(staged == results, "wrong bytes from stages: {}", context());
        assert_eq!(
            (sent_bytes, plan.cells_sent()),
            (sent * self.cell_bytes, sent)
        );
        Ok(Repair {
            reads: plan.reads().to_vec(),
            sent,
            rebuilt: results.len(),
            pieces,
        })
    }

    /// Each stage gets only its domain's cells, and the combining step only what they hand over.
    fn run_by_stages(&self, plan: &Plan, loss: &Loss) -> (Pieces, BTreeMap<usize, Pieces>) {
        let domain = |cell: &Cell| match &loss.domains {
            Some(domains) => domains[cell.shard],
            None => {
                let mut racks = self.codec.racks().iter();
                racks
                    .position(|it| it.contains(&cell.shard))
                    .unwrap_or(cell.shard)
            }
        };
        let (mut pieces, mut sent) = (Vec::new(), BTreeMap::new());
        for stage in plan.stages() {
            let here = domain(&stage.reads()[0]);
            assert!(
                stage
                    .reads()
                    .iter()
                    .eq(plan.reads().iter().filter(|cell| domain(cell) == here))
            );
            let handed = self.fill(stage.pieces(), |out| {
                stage.run(&self.gather(stage.reads()), out)
            });
            let is_sent = match &loss.costs {
                Some(costs) => costs[stage.reads()[0].shard].sent > 0,
                None => plan.wanted().iter().all(|cell| domain(cell) != here),
            };
            if is_sent {
                sent.insert(here, handed.clone());
            }
            pieces.extend(handed);
        }
        let pieces: Vec<&[u8]> = pieces.iter().map(Vec::as_slice).collect();
        (
            self.fill(plan.wanted().len(), |outputs| {
                plan.combine(&pieces, outputs)
            }),
            sent,
        )
    }

    fn gather(&self, cells: &[Cell]) -> Vec<&[u8]> {
        cells.iter().map(|&cell| self.cell(cell)).collect()
    }

    /// The buffers start dirty, since outputs must be overwritten.
    fn fill(&self, count: usize, write: impl FnOnce(&mut [&mut [u8]])) -> Vec<Vec<u8>> {
        let mut buffers = vec![vec![0xa5; self.cell_bytes]; count];
        write(
            &mut buffers
                .iter_mut()
                .map(Vec::as_mut_slice)
                .collect::<Vec<_>>(),
        );
        buffers
    }
}

/// Every way to choose `size` of `0..n`, each ascending.
pub fn subsets(n: usize, size: usize) -> Vec<Vec<usize>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last| {
        subsets(last, size - 1)
            .into_iter()
            .map(move |rest| [rest, vec![last]].concat())
    };
    (0..n).flat_map(ending_in).collect()
}

/// Rebuilds every set of shards up to the tolerance; beyond 14 shards, a seeded sample.
pub fn assert_survives_its_tolerance(spec: &str) {
    let stripe = Stripe::random(spec);
    let (n, tolerance) = (stripe.codec.shards(), stripe.codec.tolerance());
    if n > 14 {
        return assert_survives_samples(&stripe, 40);
    }
    let patterns: Vec<Vec<usize>> = (1..=tolerance).flat_map(|size| subsets(n, size)).collect();
    assert_rebuilds(&stripe, &patterns);
}

/// Half of them are as large as the tolerance. Half of those take racks whole, which leaves least.
pub fn assert_survives_samples(stripe: &Stripe, count: usize) {
    let (codec, mut rng) = (&stripe.codec, fastrand::Rng::with_seed(2));
    let sample = |number: usize| {
        let mut shards: Vec<usize> = (0..codec.shards()).collect();
        rng.shuffle(&mut shards);
        if number.is_multiple_of(4) && !codec.racks().is_empty() {
            let mut racks = codec.racks().to_vec();
            rng.shuffle(&mut racks);
            shards = racks.into_iter().flatten().collect();
        }
        let fewer = number % 2 * rng.usize(..codec.tolerance());
        shards[..codec.tolerance() - fewer].to_vec()
    };
    assert_rebuilds(stripe, &(0..count).map(sample).collect::<Vec<_>>());
}

pub fn assert_rebuilds(stripe: &Stripe, patterns: &[Vec<usize>]) {
    // The widest codes would otherwise keep one core busy long after the other tests are done.
    let next = AtomicUsize::new(0);
    let work = || {
        while let Some(lost) = patterns.get(next.fetch_add(1, Ordering::Relaxed)) {
            let is_odd = lost.iter().sum::<usize>() % 2 == 1;
            stripe.rebuild(lost, [Minimize::Read, Minimize::Sent][usize::from(is_odd)]);
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(work);
        work();
    });
}

/// Loses random shards and cells, around the most that the code can bear. The engine must rebuild
/// the wanted cells exactly when their rows of the generator matrix lie in the span of those left.
pub fn assert_solves_exactly_the_solvable(spec: &str, cases: u32) {
    // Encoding the identity matrix makes each cell its own row of the generator matrix.
    let data_cells = Codec::parse(spec).unwrap().data_cells().len();
    let stripe = Stripe::encode(spec, data_cells, |number, at| u8::from(number == at));
    let outcomes = std::cell::RefCell::new(BTreeSet::new());
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&any::<u64>().no_shrink(), |seed| {
        let mut loss = random_loss(&stripe, seed);
        let mut span = Span::default();
        let (lost, left): (Vec<Cell>, Vec<Cell>) =
            stripe.all_cells().into_iter().partition(loss.test());
        left.iter()
            .for_each(|&cell| _ = span.add(stripe.cell(cell)));
        let solvable = loss
            .wanted
            .iter()
            .all(|&cell| span.contains(stripe.cell(cell)));
        prop_assert_eq!(stripe.repair(&loss).is_ok(), solvable, "{:?}", loss);
        outcomes.borrow_mut().insert(solvable);

        // Even where the stripe as a whole is gone, all that is determined must come back.
        loss.wanted = lost
            .iter()
            .copied()
            .filter(|&cell| span.contains(stripe.cell(cell)))
            .collect();
        loss.cells = lost;
        prop_assert!(stripe.repair(&loss).is_ok(), "{:?}", loss);
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("{spec}: {failure}"));
    assert_eq!(
        outcomes.borrow().len(),
        2,
        "{spec}: the patterns were all of one kind"
    );
}

fn random_loss(stripe: &Stripe, seed: u64) -> Loss {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (codec, all) = (&stripe.codec, stripe.all_cells());
    let whole = rng.usize(..=codec.tolerance());
    let shards = rng.choose_multiple(0..codec.shards(), whole);
    let spare = all.len() - codec.data_cells().len() - whole * codec.cells_per_shard();
    let scattered = rng.usize(1..=spare * 3 / 2 + 3);
    let cells = rng.choose_multiple(all, scattered);
    let lost = [stripe.cells_of(shards.clone()), cells.clone()].concat();
    let wanted = match rng.u8(..3) {
        0 => lost,
        1 if whole > 0 => stripe.cells_of([shards[0]]),
        _ => rng.choose_multiple(lost, 2),
    };
    let minimize = if rng.bool() {
        Minimize::Read
    } else {
        Minimize::Sent
    };
    let domains: Option<Vec<usize>> = rng
        .bool()
        .then(|| (0..codec.shards()).map(|_| rng.usize(..4)).collect());
    let cost = |domain: &usize| [Cost::LOCAL, Cost::REMOTE, Cost::HELPED, Cost::HELPED][*domain];
    let costs = domains.as_ref().filter(|_| rng.bool());
    Loss {
        wanted,
        shards,
        cells,
        minimize,
        costs: costs.map(|domains| domains.iter().map(cost).collect()),
        domains,
        rotation: rng.usize(..),
    }
}

/// Pins the on-disk format: `expected` is the FNV-1a hash of a fixed stripe, shard after shard.
/// If it changes, stored pools no longer decode.
pub fn assert_golden(spec: &str, expected: u64) {
    let byte = |number: usize, at: usize| (((4 * number + at + 1) as u64).pow(2) % 257) as u8;
    let stripe = Stripe::encode(spec, 4, byte);
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = stripe
        .cells
        .iter()
        .flatten()
        .flatten()
        .fold(0xcbf2_9ce4_8422_2325, step);
    assert_eq!(hash, expected, "{spec} now hashes to {hash:#018x}");
    assert_eq!(
        stripe.codec.spec(),
        spec,
        "the canonical spec is stored too"
    );
}
