//! A request as repair schemes and the solver see it: what is wanted, what is left, what it costs.

use super::constraints::Constraints;
use super::request::Question;
use super::{Cell, Codec, Layout, Minimize, Plan};

pub(in crate::code) struct Task<'a> {
    codec: &'a Codec,
    question: &'a Question,
    /// For each domain, whether it holds a wanted cell.
    home: Vec<bool>,
    /// For each shard, how many of its cells are lost.
    damage: Vec<usize>,
}

impl<'a> Task<'a> {
    pub(super) fn new(codec: &'a Codec, question: &'a Question) -> Self {
        let mut home = vec![false; codec.shards()];
        for cell in &question.wanted {
            home[question.domains[cell.shard]] = true;
        }
        let whole = |&lost| usize::from(lost) * codec.cells_per_shard();
        let mut damage: Vec<usize> = question.shard_lost.iter().map(whole).collect();
        question
            .lost_cells
            .iter()
            .for_each(|cell| damage[cell.shard] += 1);
        Self {
            codec,
            question,
            home,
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

    /// Whether a shard shares a domain with a wanted cell, so that its cells need no sending.
    pub fn is_home(&self, shard: usize) -> bool {
        self.home[self.domain(shard)]
    }

    /// This stripe's turn, below [`Code::rotations`](super::Code::rotations).
    pub fn rotation(&self) -> usize {
        self.question.turn
    }

    /// What a plan costs; less is better.
    pub fn cost(&self, plan: &Plan) -> (usize, usize) {
        self.weigh(plan.reads().len(), plan.cells_sent())
    }

    /// What one plain read from a shard costs, as one number that can guide a search.
    pub fn price(&self, shard: usize) -> u64 {
        let (first, second) = self.weigh(1, usize::from(!self.is_home(shard)));
        (first * 1024 + second) as u64
    }

    /// The cost of reading and sending so much. Only this weighs one against the other.
    pub fn weigh(&self, read: usize, sent: usize) -> (usize, usize) {
        match self.question.minimize {
            Minimize::Read => (read, sent),
            Minimize::Sent => (sent, read),
        }
    }
}
