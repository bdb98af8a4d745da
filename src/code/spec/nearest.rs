//! Finds a working spec close to one that was refused.
//!
//! It knows nothing of any family's conditions. It tries candidates, ever further from what was
//! typed and ever closer to the family's example, so what it suggests is sure to work.

use crate::code::family::{Family, Params, number};

/// How far, in single steps of any numbers, the search looks in every direction.
const RADIUS: usize = 3;
/// The most points tried on the way to the example.
const WAYPOINTS: usize = 256;

pub(super) fn nearest(family: &Family, mut params: Params) -> String {
    let example = Params::parse(family, family.example).0;
    let works = |params: &Params| (family.build)(params).ok().map(|code| code.layout().spec);

    if let Some(spec) = follow_hints(family, &mut params) {
        return spec;
    }
    for (&key, value) in &example.values {
        let unusable = |typed| number(value).is_some() && number(typed).is_none();
        if params.get(key).is_none_or(unusable) {
            params.values.insert(key, value.clone());
        }
    }
    if let Some(spec) = follow_hints(family, &mut params) {
        return spec;
    }

    // The same numbers with the example's words, in case a word is at fault.
    let mut reworded = example.clone();
    for (key, value) in &mut reworded.values {
        if let Some(typed) = params.get(key).filter(|typed| number(typed).is_some()) {
            *value = typed.to_owned();
        }
    }
    let search = |start: &Params| {
        let keys: Vec<_> = start.values.keys().copied().collect();
        let around = (0..=RADIUS).flat_map(|distance| at_distance(start, &keys, distance));
        let on_the_way = (1..=WAYPOINTS).map(|step| towards(start, &example, step));
        around
            .chain(on_the_way)
            .find_map(|candidate| works(&candidate))
    };
    let found = search(&params).or_else(|| search(&reworded));
    found.unwrap_or_else(|| format!("{}:{}", family.name, family.example))
}

/// Applies the family's own suggestions, and returns the spec if that makes it work.
fn follow_hints(family: &Family, params: &mut Params) -> Option<String> {
    for _ in 0..=family.keys.len() {
        match (family.build)(params) {
            Ok(code) => return Some(code.layout().spec),
            Err(refusal) => {
                let (key, value) = refusal.hint?;
                params.values.insert(key, value);
            }
        }
    }
    None
}

/// Every way to change the numbers among `keys` by `distance` in total.
fn at_distance(params: &Params, keys: &[&'static str], distance: usize) -> Vec<Params> {
    let Some((&key, others)) = keys.split_first() else {
        return if distance == 0 {
            vec![params.clone()]
        } else {
            Vec::new()
        };
    };
    let Some(value) = params.get(key).and_then(number) else {
        return at_distance(params, others, distance);
    };
    let mut found = Vec::new();
    for changed in value.saturating_sub(distance)..=value + distance {
        let mut params = params.clone();
        params.values.insert(key, changed.to_string());
        found.extend(at_distance(
            &params,
            others,
            distance - changed.abs_diff(value),
        ));
    }
    found
}

/// `params` with its numbers moved `step` of [`WAYPOINTS`] steps to those of `goal`.
fn towards(params: &Params, goal: &Params, step: usize) -> Params {
    let mut moved = params.clone();
    for (key, value) in &mut moved.values {
        if let Some((from, to)) = number(value).zip(goal.get(key).and_then(number)) {
            *value = ((from * (WAYPOINTS - step) + to * step) / WAYPOINTS).to_string();
        }
    }
    moved
}
