//! Turns the sums of one site into a [`Program`].
//!
//! Sums over the same sources are fused into one pass. Each runs just before it is first needed,
//! so that temporaries die young, and a dead temporary's slot is used again.

use rustc_hash::FxHashMap;

use super::graph::{Graph, Value};
use super::program::{Program, Step};
use crate::gf::MAX_OUTPUTS;

/// `sums` holds `outputs` and everything between them and `inputs`.
pub(super) fn schedule(
    graph: &Graph,
    inputs: &[Value],
    sums: &[Value],
    outputs: &[Value],
) -> Program {
    let groups = fuse_and_order(graph, sums, outputs);
    let sources = |group: &[Value]| graph.terms(group[0]).iter().map(|term| term.1);
    let mut last_use = FxHashMap::default();
    for (position, group) in groups.iter().enumerate() {
        last_use.extend(sources(group).map(|source| (source, position)));
    }

    let mut buffer_of: FxHashMap<Value, u32> =
        inputs.iter().chain(outputs).copied().zip(0..).collect();
    let first_scratch = (inputs.len() + outputs.len()) as u32;
    let (mut scratch, mut free) = (0, Vec::new());
    let mut steps = Vec::new();
    for (position, group) in groups.iter().enumerate() {
        for &value in group {
            buffer_of.entry(value).or_insert_with(|| {
                free.pop().unwrap_or_else(|| {
                    scratch += 1;
                    first_scratch + scratch - 1
                })
            });
        }
        for pass in group.chunks(MAX_OUTPUTS) {
            let column =
                |source: usize| pass.iter().map(move |&value| graph.terms(value)[source].0);
            steps.push(Step {
                sources: sources(pass).map(|source| buffer_of[&source]).collect(),
                targets: pass.iter().map(|value| buffer_of[value]).collect(),
                coefficients: (0..sources(pass).len()).flat_map(column).collect(),
            });
        }
        // Freed only now: a step must not write to one of its sources.
        let dead = sources(group).filter(|source| last_use[source] == position);
        free.extend(
            dead.map(|source| buffer_of[&source])
                .filter(|&buffer| buffer >= first_scratch),
        );
    }
    Program {
        inputs: inputs.len(),
        outputs: outputs.len(),
        scratch: scratch as usize,
        steps,
    }
}

/// Groups sums by their sources, and orders the groups depth first from the outputs.
fn fuse_and_order(graph: &Graph, sums: &[Value], outputs: &[Value]) -> Vec<Vec<Value>> {
    let mut groups: Vec<Vec<Value>> = Vec::new();
    let mut by_sources = FxHashMap::default();
    let mut group_of = FxHashMap::default();
    for &value in sums {
        let sources: Vec<Value> = graph.terms(value).iter().map(|term| term.1).collect();
        let group = *by_sources.entry(sources).or_insert_with(|| {
            groups.push(Vec::new());
            groups.len() - 1
        });
        groups[group].push(value);
        group_of.insert(value, group);
    }

    let mut ordered = Vec::with_capacity(groups.len());
    let mut visited = vec![false; groups.len()];
    // An explicit stack, since chains can be as long as a shard has cells.
    let mut stack: Vec<_> = outputs
        .iter()
        .rev()
        .map(|value| (group_of[value], false))
        .collect();
    while let Some((group, sources_done)) = stack.pop() {
        if sources_done {
            ordered.push(std::mem::take(&mut groups[group]));
        } else if !std::mem::replace(&mut visited[group], true) {
            stack.push((group, true));
            let sources = graph.terms(groups[group][0]).iter().rev();
            stack.extend(sources.filter_map(|term| Some((*group_of.get(&term.1)?, false))));
        }
    }
    ordered
}
