//! Which snapshots have a file or directory open, or had one a moment ago. A program that walks a
//! tree by its paths has nothing open between two files.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::meta::{Ino, SnapshotId};
use crate::sync::Mutex;

/// A snapshot counts as lately used for this long after its last close.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Use {
    handles: usize,
    last_closed: Duration,
}

impl Use {
    fn is_recent(&self, now: Duration) -> bool {
        self.handles > 0 || now < self.last_closed + LINGER
    }
}

/// Times are uptimes.
#[derive(Default)]
pub(super) struct SnapshotReaders(Mutex<BTreeMap<SnapshotId, Use>>);

impl SnapshotReaders {
    pub(super) fn open(&self, ino: Ino, now: Duration) {
        let Some(id) = ino.snapshot() else { return };
        let mut uses = self.0.lock();
        if !uses.contains_key(&id) {
            uses.retain(|_, it| it.is_recent(now));
        }
        uses.entry(id).or_default().handles += 1;
    }

    pub(super) fn close(&self, ino: Ino, now: Duration) {
        let Some(id) = ino.snapshot() else { return };
        if let Some(used) = self.0.lock().get_mut(&id) {
            (used.handles, used.last_closed) = (used.handles.saturating_sub(1), now);
        }
    }

    pub(super) fn open_now(&self) -> BTreeSet<SnapshotId> {
        self.select(|it| it.handles > 0)
    }

    pub(super) fn open_lately(&self, now: Duration) -> BTreeSet<SnapshotId> {
        self.select(|it| it.is_recent(now))
    }

    fn select(&self, is_wanted: impl Fn(&Use) -> bool) -> BTreeSet<SnapshotId> {
        let uses = self.0.lock();
        uses.iter()
            .filter(|(_, it)| is_wanted(it))
            .map(|(id, _)| *id)
            .collect()
    }
}
