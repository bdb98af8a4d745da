//! Decides, from the labels found, which state is the pool's and which disks belong to it.

use std::cmp::Reverse;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::label::{BadLabel, Label, PoolId, Role, State};
use crate::error::{Result, fail};
use crate::text;

/// What was found at one path: a label of this pool, or the reason why there is none.
pub(super) type Finding = std::result::Result<Label, String>;

/// Fails only for a label that is too new, which must stop everything before anything changes.
pub(super) fn interpret(path: &Path, pool: PoolId, read: io::Result<Vec<u8>>) -> Result<Finding> {
    Ok(match read.map(|bytes| Label::from_bytes(&bytes)) {
        Ok(Ok(label)) if label.pool == pool => Ok(label),
        Ok(Ok(label)) => Err(format!("it is a disk of another pool ({})", label.pool)),
        Ok(Err(problem @ BadLabel::TooNew(_))) => {
            fail!("cannot use {}: {problem}", text::path(path))
        }
        Ok(Err(problem)) => Err(problem.to_string()),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(error.get_ref().map_or(
            "no label is there; is the drive mounted?".to_owned(),
            ToString::to_string,
        )),
        Err(error) => Err(format!("its label cannot be read: {error}")),
    })
}

/// Why a disk with this label may not join a pool in this state, if it may not.
pub(super) fn objection(label: &Label, state: &State) -> Option<String> {
    let reason = match state.member(label.disk).map(|member| member.role) {
        None => "is not a member of the pool any more",
        Some(_) if state.has_seen(label.settled) => return None,
        Some(_) if label.settled.number > state.epoch.number => {
            "holds a later or different history of the pool"
        }
        Some(Role::Dead) => "was declared dead",
        Some(_) if state.descends_from(label.settled) => return None,
        Some(_) => "was written apart from the others, and its history has diverged",
    };
    Some(format!("disk {} {reason}", label.disk))
}

/// Returns the label with the pool's state, and turns each finding that cannot join it into a
/// refusal. Where histories have diverged, the one that more disks share wins.
pub(super) fn elect(paths: &[&Path], findings: &mut [Finding]) -> Result<Label> {
    let mut found: Vec<(&Path, &Label)> = (paths.iter().zip(findings.iter()))
        .filter_map(|(path, finding)| Some((*path, finding.as_ref().ok()?)))
        .collect();
    found.sort_by_key(|(_, label)| Reverse((label.state.epoch.number, label.settled.number)));
    let mut heads: Vec<(&Path, &Label)> = Vec::new();
    for &(path, label) in &found {
        if !heads
            .iter()
            .any(|(_, head)| head.state.descends_from(label.settled))
        {
            heads.push((path, label));
        }
    }
    let support = |head: &Label| {
        found
            .iter()
            .filter(|(_, label)| objection(label, &head.state).is_none())
            .count()
    };
    heads.sort_by_key(|(_, head)| Reverse(support(head)));
    let winner = match heads[..] {
        [] => {
            let reasons = paths
                .iter()
                .zip(findings.iter())
                .filter_map(|(path, finding)| {
                    Some(format!(
                        "\n  {}: {}",
                        text::path(path),
                        finding.as_ref().err()?
                    ))
                });
            fail!(
                "none of the pool's disks was found:{}",
                reasons.collect::<String>()
            )
        }
        [(one, first), (other, second), ..] if support(first) == support(second) => fail!(
            "{} and {} were written apart, and their histories have diverged; \
             keep only one side's disks in the pool file",
            text::path(one),
            text::path(other)
        ),
        [(_, winner), ..] => winner.clone(),
    };
    for finding in findings.iter_mut() {
        if let Some(reason) = finding
            .as_ref()
            .ok()
            .and_then(|it| objection(it, &winner.state))
        {
            *finding = Err(reason);
        }
    }
    refuse_clones(paths, findings, &winner.state);
    Ok(winner)
}

/// Of two paths with the same disk id, keeps the later one, or else the one at the known path.
fn refuse_clones(paths: &[&Path], findings: &mut [Finding], state: &State) {
    let rank = |at: usize, label: &Label| {
        let is_at_home = state
            .member(label.disk)
            .is_some_and(|it| *paths[at] == *it.last_path);
        (label.state.epoch.number, is_at_home, Reverse(at))
    };
    for at in 0..findings.len() {
        let Ok(label) = &findings[at] else { continue };
        let original = findings.iter().enumerate().position(|(other_at, other)| {
            matches!(other, Ok(other)
                if other.disk == label.disk && rank(other_at, other) > rank(at, label))
        });
        if let Some(original) = original {
            let original = text::path(paths[original]);
            findings[at] = Err(format!(
                "it is a clone of disk {} at {original}",
                label.disk
            ));
        }
    }
}
