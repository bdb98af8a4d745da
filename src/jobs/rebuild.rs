//! Restores every shard that is missing or known to be bad and has somewhere to go, and empties
//! the disks that are leaving. It makes one pass for each number of shards that a stripe has to
//! spare, so the stripes nearest to loss come first.

use super::heal::Healer;
use super::step::Step;
use super::{Job, Kind, Progress};
use crate::error::{Result, fail};
use crate::pool::Role;
use crate::stripe::{Depth, Encoding};
use crate::text;

const QUICK_TO_PLAN_CELLS: usize = 1024;

/// A `Rebuild` or a `Remove`.
pub(super) struct Rebuild(pub Kind);

impl Job for Rebuild {
    fn step(&mut self, step: &Step, progress: &mut Progress) -> Result<bool> {
        let mut healer = Healer::new(step, Depth::Size, progress.options);
        healer.relocates = self.0 == Kind::Rebuild && !progress.options.is_quick;
        healer.counts_writes = true;
        let needy = |encoding: &Encoding| {
            let shards = encoding.shards.iter();
            shards
                .filter(|it| healer.is_homeless(it.disk) || !it.bad_blocks.is_empty())
                .count() as u64
        };
        if progress.phase == 0 {
            step.owners.repacker.await_stripes();
            step.owners.pool.probe(|_, _| true);
            // A replacement ends by giving it all its copies, in the epoch that drops the old disk.
            if healer.relocates
                || step.owners.store.spare_copies() < step.owners.pool.state().tolerance
            {
                step.check_metadata(Depth::Size, true);
            }
            step.make_room_for_repairs();
            progress.total_bytes = step.total(|it| needy(it) * it.shard_bytes() as u64)?;
            progress.next_phase();
            step.save(progress);
        }
        // The last pass takes all that is left, and looks at the others for shards that are gone.
        let most_spare = progress.phase as isize - 1;
        let is_last = most_spare >= step.owners.pool.state().tolerance as isize;
        // One lost shard is the usual case, and takes less memory in a code that reads less.
        let codec = step.owners.pool.current_codec()?;
        let is_known =
            codec.cells_per_shard() <= QUICK_TO_PLAN_CELLS && !progress.options.minimizes_sent;
        let shards_held = is_known.then(|| 1.0 + codec.repair_cost().read_per_rebuilt);
        let memory = |encoding: &Encoding| {
            let is_due = || {
                needy(encoding) > 0
                    && step
                        .owners
                        .stripes
                        .spare(encoding)
                        .is_ok_and(|it| it.max(0) == most_spare)
            };
            let usual =
                shards_held.filter(|_| encoding.code == codec.spec() && needy(encoding) == 1);
            let bytes = usual.map_or(Healer::memory(encoding), |shards| {
                (shards * encoding.shard_bytes() as f64) as u64
            });
            (is_last || is_due()).then_some(bytes)
        };
        if !step.walk(progress, memory, |id| healer.heal(id))? {
            return Ok(false);
        }
        if !is_last {
            progress.next_phase();
            // Ending the step would cost a commit.
            return if step.is_over() {
                Ok(false)
            } else {
                self.step(step, progress)
            };
        }
        if !step.evacuate(|| step.is_interrupted())? {
            return Ok(false);
        }
        let has_checked = step.jobs.update_members(healer.relocates)?;
        if !has_checked || step.owners.examiner.notes().has_bad_metadata {
            step.check_metadata(Depth::Size, true);
        }
        let state = step.owners.pool.state();
        let is_stuck =
            |member: &&crate::pool::Member| member.role == Role::Leaving && self.0 == Kind::Remove;
        if let Some(member) = state.members.iter().find(is_stuck) {
            fail!(
                "{} still holds shards that could not be moved; see `regenfs status`, \
                 then run `regenfs disk remove` again, or `regenfs job cancel POOL remove` to keep it",
                text::plain(member.last_path.as_bytes())
            );
        }
        Ok(true)
    }
}
