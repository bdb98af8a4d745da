//! A plan before it is compiled: reads, and sums of earlier values, each placed at a site.

use crate::code::engine::Cell;
use crate::gf;

/// A cell's worth of bytes that a plan reads or computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::code) struct Value(u32);

impl Value {
    pub(super) fn number(self) -> usize {
        self.0 as usize
    }
}

/// Where a value comes into being. A sum in a domain uses only values of that domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::code::engine) enum Site {
    Domain(usize),
    Combiner,
}

struct Node {
    site: Site,
    /// The cell read, or `None` for a sum.
    cell: Option<Cell>,
    terms: Vec<(u8, Value)>,
}

#[derive(Default)]
pub(in crate::code::engine) struct Graph {
    nodes: Vec<Node>,
}

impl Graph {
    pub fn read(&mut self, cell: Cell, domain: usize) -> Value {
        self.push(Node {
            site: Site::Domain(domain),
            cell: Some(cell),
            terms: Vec::new(),
        })
    }

    pub fn sum(&mut self, terms: impl IntoIterator<Item = (u8, Value)>, site: Site) -> Value {
        let terms = self.simplify(terms);
        self.push(Node {
            site,
            cell: None,
            terms,
        })
    }

    /// Merges like terms and drops those known to be zero.
    pub fn simplify(&self, terms: impl IntoIterator<Item = (u8, Value)>) -> Vec<(u8, Value)> {
        let is_zero = |value| self.cell(value).is_none() && self.terms(value).is_empty();
        let mut terms = gf::collect_terms(terms);
        terms.retain(|term| !is_zero(term.1));
        terms
    }

    pub fn site(&self, value: Value) -> Site {
        self.nodes[value.number()].site
    }

    fn push(&mut self, node: Node) -> Value {
        let value = Value(u32::try_from(self.nodes.len()).expect("a plan has under 2^32 values"));
        self.nodes.push(node);
        value
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn cell(&self, value: Value) -> Option<Cell> {
        self.nodes[value.number()].cell
    }

    /// Sorted by value. Empty for a read.
    pub(super) fn terms(&self, value: Value) -> &[(u8, Value)] {
        &self.nodes[value.number()].terms
    }

    /// Gives each result a sum of its own in the combining step, copying where it has none.
    pub(super) fn own_sums(&mut self, results: &[Value]) -> Vec<Value> {
        let mut taken = vec![false; self.len()];
        let own = |&value: &Value| {
            let shared = std::mem::replace(&mut taken[value.number()], true);
            if shared || self.site(value) != Site::Combiner {
                self.sum([(1, value)], Site::Combiner)
            } else {
                value
            }
        };
        results.iter().map(own).collect()
    }

    /// The values that `results` depend on, themselves included, earliest first.
    pub(super) fn live(&self, results: &[Value]) -> Vec<Value> {
        let mut needed = vec![false; self.len()];
        results
            .iter()
            .for_each(|value| needed[value.number()] = true);
        let mut live = Vec::new();
        for value in (0..self.len() as u32).rev().map(Value) {
            if needed[value.number()] {
                self.terms(value)
                    .iter()
                    .for_each(|term| needed[term.1.number()] = true);
                live.push(value);
            }
        }
        live.reverse();
        live
    }

    /// Substitutes short temporaries into the sums that use them, where the extra multiplications
    /// cost less than a pass through memory. Nothing moves between sites.
    pub(super) fn inline_short_sums(&mut self, results: &[Value]) {
        let live = self.live(results);
        let mut uses = vec![0_u32; self.len()];
        for &value in &live {
            self.terms(value)
                .iter()
                .for_each(|term| uses[term.1.number()] += 1);
        }
        // A result is stored anyway.
        results
            .iter()
            .for_each(|value| uses[value.number()] = u32::MAX);
        for value in live {
            let is_inlined = |source: Value| {
                let length = self.terms(source).len();
                let short = length == 1 || (length == 2 && uses[source.number()] <= 4);
                short && self.site(source) == self.site(value)
            };
            if !self.terms(value).iter().any(|term| is_inlined(term.1)) {
                continue;
            }
            let mut terms = Vec::with_capacity(2 * self.terms(value).len());
            for &(coefficient, source) in self.terms(value) {
                if is_inlined(source) {
                    terms.extend(gf::scaled(coefficient, self.terms(source)));
                } else {
                    terms.push((coefficient, source));
                }
            }
            self.nodes[value.number()].terms = self.simplify(terms);
        }
    }
}
