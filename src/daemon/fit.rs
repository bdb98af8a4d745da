//! Whether the data would fit after a change to the disks or the code. It is asked beforehand.

use std::path::PathBuf;

use crate::disk::Space;
use crate::error::{Result, fail};
use crate::owners::Owners;
use crate::pool::{DiskId, Role, State};
use crate::space::Amount;
use crate::text;

/// A refusal mentions inodes only below this.
const FEW_INODES: u64 = 1 << 20;

/// Fails unless all stripes could be placed anew in a pool of this state.
pub(super) fn check(owners: &Owners, next: &State, change: &str) -> Result<()> {
    check_with(owners, next, &[], change)
}

/// Fails unless each new disk can take its old one's shards, or the pool as a whole has the room.
pub(super) fn check_replacements(owners: &Owners, pairs: &[(DiskId, PathBuf)]) -> Result<()> {
    let measure = |(old, new): &(DiskId, PathBuf)| Ok((*old, owners.pool.measure_unused(new)?));
    let spaces: Vec<(DiskId, Space)> = pairs.iter().map(measure).collect::<Result<_>>()?;
    let tally = owners.store.tally();
    let takes_all = |(old, space): &(DiskId, Space)| {
        let [bytes, files] =
            [&tally.disks, &tally.files].map(|held| held.get(old).copied().unwrap_or(0));
        owners.ledger.would_hold(*space, Amount { bytes, files })
    };
    let Some(small) = spaces.iter().position(|it| !takes_all(it)) else {
        return Ok(());
    };
    let describe = |at: usize| {
        let (path, space) = (text::path(&pairs[at].1), spaces[at].1);
        let inodes = if space.free_files < FEW_INODES {
            format!(" and {}", text::count(space.free_files, "inode"))
        } else {
            String::new()
        };
        format!(
            "only {}{inodes} free in {path}",
            text::size(space.free_bytes)
        )
    };
    if let Some(tiny) = spaces
        .iter()
        .position(|(_, space)| !owners.ledger.would_hold(*space, Amount::default()))
    {
        fail!(
            "with {} it would hold no shard; give a larger drive",
            describe(tiny)
        );
    }
    // Each new disk is counted under the id of its old one.
    let mut next = State::clone(&owners.pool.state());
    spaces
        .iter()
        .for_each(|(old, _)| next.set_role(*old, Some(Role::Active)));
    check_with(owners, &next, &spaces, &format!("with {}", describe(small)))
}

fn check_with(
    owners: &Owners,
    next: &State,
    joining: &[(DiskId, Space)],
    change: &str,
) -> Result<()> {
    owners.ledger.measure();
    let tally = owners.store.tally();
    let room = owners.ledger.room_if(next, &tally.disks, joining);
    let needed: u64 = tally.codes.values().sum();
    if needed > room {
        let [needed, room, short] = [needed, room, needed - room].map(text::size);
        let absent = if owners.pool.missing() > 0 {
            "bring the missing disks back, "
        } else {
            ""
        };
        fail!(
            "the pool holds {needed}, and {change} it would hold {room} beside what is reserved; \
             {absent}delete {short} and run `regenfs compact`, or add a disk"
        );
    }
    Ok(())
}
