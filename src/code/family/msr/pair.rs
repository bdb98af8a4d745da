//! The pairs h/d that a code is asked to serve, and what each needs of it.

use std::collections::BTreeSet;

use crate::code::family::{Refusal, number, quoted};

/// h lost shards from d helpers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pair {
    pub h: usize,
    pub d: usize,
    /// d − k.
    spare: usize,
}

impl Pair {
    /// The paper's δ. Lost shards are repaired in groups of this many.
    pub fn group_size(&self) -> usize {
        gcd(self.h, self.spare)
    }

    /// The paper's s_i: how many cells a helper adds up to one.
    pub fn span(&self) -> usize {
        self.spare / self.group_size() + 1
    }

    /// How many copies one round of the repair takes, in a code of this `base`.
    ///
    /// One, if the planes of a copy split evenly into sums: for a single group that runs through
    /// all digits (Theorems 1 and 2), or by the cosets of a Hamming code (Theorem 8).
    pub fn copies(&self, base: usize) -> usize {
        let groups = self.h / self.group_size();
        let hadamard = base == 2 && (groups + 1).is_power_of_two();
        if self.span() == base && (groups == 1 || hadamard) {
            1
        } else {
            self.span() + groups - 1
        }
    }

    /// How many cells each helper sends of a shard that has `cells`: the cut-set bound.
    pub fn share(&self, cells: usize) -> usize {
        cells * self.h / (self.spare + self.h)
    }
}

pub(super) fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Reads the value of `repair`. Returns its canonical spelling and at least one pair.
pub(super) fn parse(text: &str, n: usize, k: usize) -> Result<(String, Vec<Pair>), Refusal> {
    let pair = |h, d| Pair { h, d, spare: d - k };
    let all = (1..=n - k).flat_map(|h| (k..=n - h).map(move |d| pair(h, d)));
    match text {
        "all" => return Ok((text.to_owned(), all.collect())),
        "divisible" => {
            let divisible = all.filter(|pair| pair.spare % pair.h == 0);
            return Ok((text.to_owned(), divisible.collect()));
        }
        _ => {}
    }

    let mut pairs = BTreeSet::new();
    let mut impossible = None;
    for item in text.split('+') {
        let numbers = item.split_once('/');
        let Some((h, d)) = numbers.and_then(|(h, d)| number(h).zip(number(d))) else {
            let refusal = Refusal::new(format!(
                "`repair` must be `all`, `divisible` or pairs such as 1/5+2/6, not {}",
                quoted(text)
            ));
            let word = ["all", "divisible"]
                .into_iter()
                .find(|word| word.get(..1) == text.get(..1));
            return Err(match word {
                Some(word) => refusal.suggest("repair", word),
                None => refusal,
            });
        };
        let lost = h.clamp(1, n - k);
        let nearest = pair(lost, d.clamp(k, n - lost));
        if (nearest.h, nearest.d) != (h, d) {
            impossible.get_or_insert((h, d));
        }
        pairs.insert(nearest);
    }
    let spelled: Vec<String> = pairs.iter().map(|p| format!("{}/{}", p.h, p.d)).collect();
    match impossible {
        None => Ok((spelled.join("+"), pairs.into_iter().collect())),
        Some((h, d)) => Err(Refusal::new(format!(
            "repair {h}/{d} is impossible: h/d needs h from 1 to n-k, and d from k to n-h"
        ))
        .suggest("repair", spelled.join("+"))),
    }
}
