//! One path of the pool file: what is there, and when it is worth another look.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use super::election::Finding;
use super::label::{DiskId, State};
use super::{lease, offline};
use crate::disk::{Drive, Pending};

/// Each look at a dead drive costs lines in the kernel's log, so the pauses double from this to that.
const FIRST_REST: Duration = Duration::from_secs(8);
const LONGEST_REST: Duration = Duration::from_secs(10 * 60);
/// A look at a store that is down costs nothing. At one that answers, the pauses double from this.
const STORE_REST: Duration = Duration::from_secs(1);

/// How a path stands before a probe.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Standing {
    Online,
    /// Its disk is faulted or missing, and may be back at any moment.
    Awaited,
    /// Its disk is offline, or the last look failed a short while ago.
    Resting,
}

pub(super) struct Slot {
    pub drive: Arc<Drive>,
    /// The member at this path, or why there is none.
    pub holds: Result<DiskId, String>,
    /// The number of the epoch whose state its label holds.
    pub epoch: u32,
    pub retries: u32,
    pub retry_at: Option<Duration>,
    /// Since when every look has failed.
    pub failing_since: Option<Duration>,
    pub rests_until: Duration,
    /// Such a drive comes back with no change to the machine's mounts, and so never rests.
    pub was_remote: bool,
    /// A store has no cache to make the next look quicker, so its answer is kept for the next probe.
    pub slow_look: Option<Pending<Vec<u8>>>,
}

impl Slot {
    pub(super) fn new(drive: Arc<Drive>, finding: Finding, state: &State) -> Slot {
        let epoch = finding.as_ref().map_or(0, |label| label.state.epoch.number);
        let holds = finding.map(|label| label.disk);
        if let Some(member) = holds.as_ref().ok().and_then(|id| state.member(*id)) {
            drive.count(|errors| *errors = member.errors);
        }
        Slot {
            rests_until: if holds.as_ref().is_err_and(|it| it == offline::REASON) {
                Duration::MAX
            } else {
                Duration::ZERO
            },
            drive,
            holds,
            epoch,
            retries: 0,
            retry_at: None,
            failing_since: None,
            was_remote: false,
            slow_look: None,
        }
    }

    pub(super) fn standing(&self, now: Duration) -> Standing {
        match self.holds {
            Ok(_) if !self.drive.is_hung() && !self.drive.is_faulted() => Standing::Online,
            Err(_) if now < self.rests_until => Standing::Resting,
            Ok(_) if now < self.rests_until && self.drive.bucket().is_some() => Standing::Resting,
            _ => Standing::Awaited,
        }
    }

    pub(super) fn note_look(&mut self, now: Duration, failure: Option<ErrorKind>) {
        if self.drive.bucket().is_some() {
            return self.note_request(now, failure);
        }
        let has_failed =
            failure.is_some_and(|it| !matches!(it, ErrorKind::NotFound | ErrorKind::Other));
        self.failing_since =
            (has_failed && !self.was_remote).then(|| self.failing_since.unwrap_or(now));
        if let Some(since) = self.failing_since {
            self.rests_until = now + (now - since).clamp(FIRST_REST, LONGEST_REST);
        }
    }

    fn note_request(&mut self, now: Duration, failure: Option<ErrorKind>) {
        if self.holds.as_ref().is_err_and(|it| it == offline::REASON) {
            return;
        }
        let is_in_vain = self.holds.is_err() || self.drive.is_faulted();
        let is_paid_for = is_in_vain && failure != Some(ErrorKind::NotConnected);
        self.failing_since = is_paid_for.then(|| self.failing_since.unwrap_or(now));
        let rest = now - self.failing_since.unwrap_or(now);
        self.rests_until = now + rest.clamp(STORE_REST, lease::RENEWAL_INTERVAL);
    }
}

/// Whether a store should be looked at unasked. `None` for a directory.
pub(crate) fn is_worth_a_request(drive: &Drive, standing: Standing) -> Option<bool> {
    let bucket = drive.bucket()?;
    Some(match standing {
        Standing::Online => bucket.has_failed(),
        Standing::Awaited => true,
        Standing::Resting => drive.is_cut_off(),
    })
}
