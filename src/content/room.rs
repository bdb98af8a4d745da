//! Finds room for writes, by waiting for deletions and by compacting if it must.

use std::sync::Arc;
use std::time::Duration;

use super::{Commits, Compaction, Content, Repacker};
use crate::error::{Errno, Result};
use crate::meta::Store;
use crate::pool::Pool;
use crate::stripe::{Garbage, Stripes, Traffic};

/// How a write waits for space that is just being freed.
pub(super) const PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSES: usize = 20;

/// In bytes of files, before encoding.
pub(crate) struct Capacity {
    pub used_bytes: u64,
    /// Counts dead bytes, since a write waits for compaction to return them.
    pub free_bytes: u64,
}

/// Says whether a file has lost its last name, and is about to give up its space.
pub(crate) type IsDeleting<'a> = &'a dyn Fn() -> bool;

pub(crate) struct Room {
    pool: Arc<Pool>,
    garbage: Arc<Garbage>,
    stripes: Arc<Stripes>,
    store: Arc<Store>,
    content: Arc<Content>,
    commits: Arc<Commits>,
    repacker: Arc<Repacker>,
}

impl Room {
    pub(crate) fn new(
        pool: Arc<Pool>,
        garbage: Arc<Garbage>,
        stripes: Arc<Stripes>,
        store: Arc<Store>,
        content: Arc<Content>,
        commits: Arc<Commits>,
        repacker: Arc<Repacker>,
    ) -> Room {
        Room {
            pool,
            garbage,
            stripes,
            store,
            content,
            commits,
            repacker,
        }
    }

    pub(crate) fn capacity(&self) -> Capacity {
        self.refresh();
        self.content.with(|unsealed| {
            let (usage, buffered) = (self.store.usage(), unsealed.buffers.cost as u64);
            Capacity {
                used_bytes: usage.live_bytes + buffered,
                free_bytes: (unsealed.room + usage.dead_bytes).saturating_sub(buffered),
            }
        })
    }

    /// Uses the disks' last measurements, and so does no I/O.
    pub(crate) fn refresh(&self) {
        self.content.with(|unsealed| {
            let room = self.stripes.room().unwrap_or(0);
            unsealed.room = room.saturating_sub(self.store.usage().inline_bytes);
        });
    }

    /// Returns at a moment when `bytes` more would fit.
    pub(crate) fn find(&self, bytes: u64, is_deleting: IsDeleting) -> Result<()> {
        let fits = || {
            self.content
                .check_writable()
                .map(|()| self.content.with(|it| it.has_room(bytes)))
        };
        if fits()? {
            return Ok(());
        }
        let (mut victims, mut pauses) = (None, 0);
        loop {
            let is_deleting = is_deleting();
            // Deleted files give their space back only after a commit.
            self.commits.sync()?;
            self.store.collect()?;
            self.pool.measure_space();
            self.refresh();
            if fits()? {
                return Ok(());
            }
            if pauses < MAX_PAUSES && (is_deleting || !self.garbage.is_empty()) {
                pauses += 1;
                self.pool.sleep(PAUSE);
                continue;
            }
            if self.capacity().free_bytes < bytes {
                return Err(Errno::NOSPC.into());
            }
            if victims.is_none() {
                victims = Some(self.repacker.victims(Compaction::Desperate)?.into_iter());
            }
            let group = victims
                .as_mut()
                .and_then(Iterator::next)
                .ok_or(Errno::NOSPC)?;
            self.repacker.repack(
                &group.stripes,
                Compaction::Desperate,
                &mut Traffic::default(),
            )?;
        }
    }
}
