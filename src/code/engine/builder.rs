//! Where a scheme writes down its arithmetic, as values computed from earlier values.
//!
//! A scheme can describe the repair of whole shards and ignore what exactly is wanted or lost:
//! only what the wanted cells depend on is kept, and the scheme is dropped if that includes a read
//! of a lost cell. Order, temporaries and the fusing of steps are not its concern either.

use rustc_hash::FxHashMap;

use super::plan::{Graph, Site, Value};
use super::solver::{self, Use};
use super::task::Task;
use super::{Cell, Plan};
use crate::gf::Matrix;

pub(in crate::code) struct Builder<'a> {
    task: &'a Task<'a>,
    graph: Graph,
    read: FxHashMap<Cell, Value>,
    rebuilt: FxHashMap<Cell, Value>,
}

impl<'a> Builder<'a> {
    pub fn new(task: &'a Task<'a>) -> Self {
        Self {
            task,
            graph: Graph::default(),
            read: FxHashMap::default(),
            rebuilt: FxHashMap::default(),
        }
    }

    pub fn task(&self) -> &'a Task<'a> {
        self.task
    }

    /// A cell as read from its disk. Asking again costs nothing more.
    pub fn read(&mut self, cell: Cell) -> Value {
        let domain = self.task.domain(cell.shard);
        *self
            .read
            .entry(cell)
            .or_insert_with(|| self.graph.read(cell, domain))
    }

    /// A linear combination, computed in the combining step. With no terms it is zero.
    pub fn sum(&mut self, terms: impl IntoIterator<Item = (u8, Value)>) -> Value {
        self.graph.sum(terms, Site::Combiner)
    }

    /// A linear combination of reads and earlier helper sums, computed next to their disks, so that
    /// only the result is sent. It is a plain [`Self::sum`] if the terms span several domains.
    pub fn helper_sum(&mut self, terms: impl IntoIterator<Item = (u8, Value)>) -> Value {
        let terms = self.graph.simplify(terms);
        if let [(1, value)] = terms[..] {
            return value;
        }
        let mut sites = terms.iter().map(|term| self.graph.site(term.1));
        let site = match sites.next() {
            Some(site @ Site::Domain(domain))
                if !self.task.is_home(domain) && sites.all(|other| other == site) =>
            {
                site
            }
            _ => Site::Combiner,
        };
        self.graph.sum(terms, site)
    }

    /// Given one entry for each column of the parity `checks`, fills in every missing value that
    /// the others determine. Of more values than are needed, it uses the first.
    pub fn solve_block(&mut self, checks: &Matrix, values: &mut [Option<Value>]) {
        assert_eq!(values.len(), checks.columns());
        let known: Vec<usize> = (0..values.len()).filter(|&i| values[i].is_some()).collect();
        for (column, terms) in checks.express(&known) {
            let terms = terms
                .iter()
                .map(|&(c, i)| (c, values[i].expect("formulas use known columns")));
            values[column] = Some(self.sum(terms));
        }
    }

    /// Declares that `value` is the content of `cell`, wanted or not.
    pub fn set(&mut self, cell: Cell, value: Value) {
        self.rebuilt.insert(cell, value);
    }

    /// What [`Self::set`] declared for a cell.
    pub fn get(&self, cell: Cell) -> Option<Value> {
        self.rebuilt.get(&cell).copied()
    }

    /// Has the general solver derive the wanted cells not yet set, from those that are set and from
    /// reads as `policy` allows. Often a scheme is no more than a good policy.
    pub fn solve_rest(&mut self, policy: impl Fn(Cell) -> Use) {
        solver::solve(self, &policy);
    }

    /// Compiles the plan. `None` if a wanted cell was not set, or depends on reading a lost one.
    pub fn finish(self) -> Option<Plan> {
        let wanted = self.task.wanted().iter().map(|&cell| self.get(cell));
        let results = wanted.collect::<Option<Vec<Value>>>()?;
        let plan = Plan::compile(self.graph, &results, self.task);
        plan.reads()
            .iter()
            .all(|&cell| !self.task.is_lost(cell))
            .then_some(plan)
    }
}
