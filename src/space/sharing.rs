//! Which disks draw on the same free space, and so are on one drive.
//!
//! A local disk's device says so. Of a remote one it says nothing, and two like drives of one pool
//! have the same figures. So a trial write is made to one, to see which others' figures follow.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::ledger::Amounts;
use super::{Amount, Claim};
use crate::disk::{Drive, Lane, Space, TRIAL};
use crate::pool::{DiskId, on_each};

const TRIAL_BYTES: u64 = 1 << 20;
/// Other writes may get in the way.
const TRIAL_ATTEMPTS: usize = 3;

type Drives = BTreeMap<DiskId, Arc<Drive>>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    Local(u64),
    /// With the first disk that was found on the drive.
    Tried(DiskId),
    /// Taken to share a drive if they have one mount and one size, which is the safe guess.
    Guessed(u64, u64),
}

/// For each remote disk that was surveyed, the first on its drive, if the trial told.
#[derive(Default)]
pub(super) struct Sharing(BTreeMap<DiskId, Option<DiskId>>);

impl Sharing {
    fn groups(&self, online: &Drives) -> BTreeMap<Group, Vec<DiskId>> {
        let mut groups = BTreeMap::<Group, Vec<DiskId>>::new();
        for (disk, drive) in online {
            let (space, _) = drive.space();
            let group = match self.0.get(disk) {
                _ if !space.is_remote => Group::Local(space.device),
                Some(Some(first)) => Group::Tried(*first),
                _ => Group::Guessed(space.device, space.total_bytes),
            };
            groups.entry(group).or_default().push(*disk);
        }
        groups
    }

    pub(super) fn known_groups(&self, online: &Drives) -> Vec<Vec<DiskId>> {
        let is_known = |(group, disks): &(Group, Vec<DiskId>)| {
            disks.len() > 1 && !matches!(group, Group::Guessed(..))
        };
        self.groups(online)
            .into_iter()
            .filter(is_known)
            .map(|(_, disks)| disks)
            .collect()
    }

    /// Each disk's equal part of what its drive has free, with `more` and without `less`.
    pub(super) fn shares(&self, online: &Drives, more: &Amounts, less: &Amounts) -> Amounts {
        let mut shares = Amounts::new();
        for disks in self.groups(online).into_values() {
            let sum = |of: &Amounts| {
                disks
                    .iter()
                    .filter_map(|disk| of.get(disk).copied())
                    .fold(Amount::default(), Amount::plus)
            };
            let samples = disks.iter().map(|disk| online[disk].space());
            let (latest, _) = samples
                .max_by_key(|(_, read_at)| *read_at)
                .unwrap_or_default();
            let free = Amount {
                bytes: latest.free_bytes,
                files: latest.free_files,
            }
            .plus(sum(more))
            .less(sum(less));
            let count = disks.len() as u64;
            shares.extend(disks.iter().map(|disk| {
                (
                    *disk,
                    Amount {
                        bytes: free.bytes / count,
                        files: free.files / count,
                    },
                )
            }));
        }
        shares
    }

    pub(super) fn knows(&self, online: &Drives) -> bool {
        online
            .iter()
            .all(|(disk, drive)| !drive.space().0.is_remote || self.0.contains_key(disk))
    }

    pub(super) fn survey(
        online: &Drives,
        claim: impl Fn(DiskId, Amount) -> Option<Claim>,
    ) -> Sharing {
        let (mut found, mut left) = (BTreeMap::new(), online.clone());
        left.retain(|_, drive| drive.space().0.is_remote);
        while let Some((first, drive)) = left.pop_first() {
            let mut alike = left.clone();
            alike.retain(|_, other| other.space().0.total_bytes == drive.space().0.total_bytes);
            let mut trials = (0..TRIAL_ATTEMPTS)
                .map(|_| followers(&drive, claim(first, Amount::file(TRIAL_BYTES))?, &alike));
            let followers = if alike.is_empty() {
                Some(Vec::new())
            } else {
                trials.find_map(|it| it)
            };
            found.insert(first, followers.as_ref().map(|_| first));
            for disk in followers.into_iter().flatten() {
                left.remove(&disk);
                found.insert(disk, Some(first));
            }
        }
        Sharing(found)
    }
}

/// Those of `others` whose free bytes are the drive's both before and after a write to it.
/// `None` if the figures do not hold still, or do not show the write.
fn followers(drive: &Arc<Drive>, claim: Claim, others: &Drives) -> Option<Vec<DiskId>> {
    let is_near = |a: u64, b: u64| a.abs_diff(b) < TRIAL_BYTES / 4;
    let free = |drives: Vec<&Arc<Drive>>| -> Option<Vec<u64>> {
        let spaces = on_each(drives, |disk, _| disk.space());
        spaces
            .into_iter()
            .map(|space| space.ok().map(|it: Space| it.free_bytes))
            .collect()
    };
    let look = || {
        let (own, theirs) = (free(vec![drive])?[0], free(others.values().collect())?);
        is_near(own, free(vec![drive])?[0]).then_some((own, theirs))
    };
    let before = look()?;
    // Noise, since the drive may compress.
    let mut noise = vec![0; TRIAL_BYTES as usize];
    fastrand::fill(&mut noise);
    claim
        .spend(Lane::Write, move |disk, _| disk.put(TRIAL, &noise))
        .wait()
        .ok()?;
    let after = look();
    on_each([drive], |disk, drive| {
        disk.delete(TRIAL).and_then(|()| drive.measure(disk))
    });
    let after = after.filter(|after| before.0.abs_diff(after.0) > TRIAL_BYTES / 2)?;
    let follows = |at: &usize| is_near(before.0, before.1[*at]) && is_near(after.0, after.1[*at]);
    Some(
        others
            .keys()
            .enumerate()
            .filter(|(at, _)| follows(at))
            .map(|(_, disk)| *disk)
            .collect(),
    )
}
