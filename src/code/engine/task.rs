//! A request as repair schemes and the solver see it: what is wanted, what is left, what it costs.

use super::constraints::Constraints;
use super::request::Question;
use super::{Cell, Codec, Layout, Plan, Stage};

pub(in crate::code) struct Task<'a> {
    codec: &'a Codec,
    question: &'a Question,
    /// For each shard, how many of its cells are lost.
    damage: Vec<usize>,
}

impl<'a> Task<'a> {
    pub(super) fn new(codec: &'a Codec, question: &'a Question) -> Self {
        let whole = |&lost| usize::from(lost) * codec.cells_per_shard();
        let mut damage: Vec<usize> = question.shard_lost.iter().map(whole).collect();
        question
            .lost_cells
            .iter()
            .for_each(|cell| damage[cell.shard] += 1);
        Self {
            codec,
            question,
            damage,
        }
    }

    pub fn layout(&self) -> &'a Layout {
        self.codec.layout()
    }

    pub fn constraints(&self) -> &'a Constraints {
        self.codec.constraints()
    }

    /// Sorted.
    pub fn wanted(&self) -> &'a [Cell] {
        &self.question.wanted
    }

    /// The shards that hold a wanted cell, ascending.
    pub fn wanted_shards(&self) -> Vec<usize> {
        let by_shard = self.wanted().chunk_by(|a, b| a.shard == b.shard);
        by_shard.map(|cells| cells[0].shard).collect()
    }

    /// Whether every shard with a wanted cell is wanted in full.
    pub fn wants_whole_shards(&self) -> bool {
        self.wanted().len() == self.wanted_shards().len() * self.layout().cells_per_shard
    }

    pub fn is_wanted(&self, cell: Cell) -> bool {
        self.wanted().binary_search(&cell).is_ok()
    }

    pub fn is_lost(&self, cell: Cell) -> bool {
        self.question.shard_lost[cell.shard]
            || self.question.lost_cells.binary_search(&cell).is_ok()
    }

    /// Whether no cell of the shard is lost.
    pub fn is_intact(&self, shard: usize) -> bool {
        self.damage[shard] == 0
    }

    /// The shards that have any cell left: least damaged first, then cheapest, then lowest.
    pub fn helpers(&self) -> Vec<usize> {
        let left = |&shard: &usize| !self.question.shard_lost[shard];
        let mut shards: Vec<usize> = (0..self.layout().shards).filter(left).collect();
        shards.sort_by_key(|&shard| (self.damage[shard], self.price(shard)));
        shards
    }

    /// Whether every shard is either intact or wholly lost.
    pub fn has_only_whole_losses(&self) -> bool {
        self.question.lost_cells.is_empty()
    }

    /// Whether this is the case that papers analyse: whole shards are wanted, and every shard
    /// left is intact and has to send what it gives.
    pub fn is_textbook(&self) -> bool {
        let is_ordinary = |shard| self.is_intact(shard) && !self.is_home(shard);
        self.wants_whole_shards() && self.helpers().into_iter().all(is_ordinary)
    }

    /// A shard's domain, named by its lowest shard.
    pub fn domain(&self, shard: usize) -> usize {
        self.question.domains[shard]
    }

    /// Whether a shard has its domain to itself.
    pub fn is_alone(&self, shard: usize) -> bool {
        let domains = self.question.domains.iter();
        domains
            .filter(|&&other| other == self.domain(shard))
            .count()
            == 1
    }

    /// Whether a shard's cells need no sending, as when it shares a domain with a wanted cell.
    pub fn is_home(&self, shard: usize) -> bool {
        self.question.costs[shard].sent == 0
    }

    /// Whether it may pay to read more in order to send less.
    pub fn is_sending_dear(&self) -> bool {
        self.question.costs.iter().any(|it| it.sent > it.read)
    }

    /// This stripe's turn, below [`Code::rotations`](super::Code::rotations).
    pub fn rotation(&self) -> usize {
        self.question.turn
    }

    /// What a plan costs; less is better.
    pub fn cost(&self, plan: &Plan) -> u64 {
        let reading = plan.reads().iter().map(|it| self.charge(it.shard, 1, 0));
        let sending = |stage: &Stage| self.charge(stage.reads()[0].shard, 0, stage.pieces());
        reading.chain(plan.stages().iter().map(sending)).sum()
    }

    /// What one plain read from a shard costs. Never nothing, so that it can guide a search.
    pub fn price(&self, shard: usize) -> u64 {
        self.charge(shard, 1, 1).max(1)
    }

    /// The cost of reading so many cells from a shard, and of sending so many from its domain.
    pub fn charge(&self, shard: usize, read: usize, sent: usize) -> u64 {
        let cost = self.question.costs[shard];
        u64::from(cost.read) * read as u64 + u64::from(cost.sent) * sent as u64
    }
}
