//! The plan cache, bounded in bytes.
//!
//! Entries go into the young half. When that is full it becomes the old half, and what the old
//! half held is dropped. A hit moves an entry back to the young half, so plans in use stay.

use std::collections::HashMap;
use std::sync::Arc;

use super::request::Question;
use super::{Plan, Unsolvable};

type Answer = Result<Arc<Plan>, Unsolvable>;

pub(super) struct Cache {
    young: HashMap<Question, Answer>,
    old: HashMap<Question, Answer>,
    young_bytes: usize,
    half_bytes: usize,
}

impl Cache {
    /// A plan larger than half of `limit_bytes` is still kept, alone in its half: a rebuild needs
    /// it for every stripe.
    pub fn new(limit_bytes: usize) -> Self {
        Self {
            young: HashMap::new(),
            old: HashMap::new(),
            young_bytes: 0,
            half_bytes: limit_bytes / 2,
        }
    }

    pub fn get(&mut self, question: &Question) -> Option<Answer> {
        if let Some(answer) = self.young.get(question) {
            return Some(answer.clone());
        }
        let (question, answer) = self.old.remove_entry(question)?;
        self.insert(question, answer.clone());
        Some(answer)
    }

    pub fn insert(&mut self, question: Question, answer: Answer) {
        let bytes = size_of::<(Question, Plan)>()
            + size_of_val(&question.wanted[..])
            + size_of_val(&question.lost_cells[..])
            + size_of_val(&question.costs[..])
            + size_of_val(&question.domains[..])
            + answer.as_ref().map_or(0, |plan| plan.heap_bytes());
        if self.young_bytes + bytes > self.half_bytes {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += bytes;
        self.young.insert(question, answer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::engine::{Request, testing};

    #[test]
    fn stays_bounded_and_keeps_what_is_in_use() {
        let codec = testing::mirror(3);
        let question = |turn| {
            Request::new([])
                .rotation(turn)
                .normalize(codec.layout(), usize::MAX)
        };
        let mut cache = Cache::new(10_000);
        for turn in 0..1000 {
            cache.insert(question(turn), Err(Unsolvable));
            assert!(cache.get(&question(0)).is_some());
            assert!(cache.young.len() + cache.old.len() < 100);
        }
        assert!(cache.get(&question(1)).is_none());
    }
}
