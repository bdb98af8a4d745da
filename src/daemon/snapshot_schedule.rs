//! The thread that follows `keep_snapshots`.

use std::time::{Duration, SystemTime};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::snapshots::{delete, take, unneeded};
use super::{Complaint, Service};
use crate::error::{Result, fail};
use crate::meta::Time;
use crate::snapshots::Naming;
use crate::text;

const SCHEDULE_INTERVAL: Duration = Duration::from_secs(1);
/// A snapshot that could not be taken has flushed the buffers in vain.
const SCHEDULE_RETRY: Duration = Duration::from_secs(60);
/// How long after its start the daemon waits for a clock that was reset to be set from the network.
const CLOCK_PATIENCE: Duration = Duration::from_secs(10 * 60);

/// Takes and deletes what `keep_snapshots` calls for now.
pub(crate) fn keep_schedule(service: &Service) -> Result<()> {
    let (snapshots, retention) = (&service.owners.snapshots, &service.file.keep_snapshots);
    let (postdated, all) = snapshots.postdated()?;
    let awaits_clock = 2 * postdated > all && service.owners.pool.uptime() < CLOCK_PATIENCE;
    if awaits_clock || service.owners.content.check_writable().is_err() {
        return Ok(());
    }
    let mut outcome = Ok(());
    if snapshots.is_due(retention)? {
        outcome =
            take(service, Naming::Scheduled).map(|it| log::info!("took the snapshot {}", it.name));
    }
    let surplus = unneeded(service, snapshots.surplus(retention)?)?;
    if !surplus.is_empty() {
        delete(service, &surplus, false)?;
    }
    outcome
}

/// What is evidently wrong with the clock, which said `before` a second or more ago.
fn clock_warning(service: &Service, before: SystemTime) -> Option<String> {
    let now = service.owners.pool.now();
    let date = text::date(Time::from(now).seconds);
    if now == before {
        return Some(format!(
            "the clock stands still at {date}, so no scheduled snapshot comes due; set the clock"
        ));
    }
    let (postdated, _) = service.owners.snapshots.postdated().ok()?;
    (postdated > 0).then(|| {
        format!(
            "the clock says {date}, which is before the date of {}; set the clock if it is wrong. \
             If it was wrong then, the schedule deletes those in time, or `regenfs snapshot delete` does now",
            text::count(postdated, "scheduled snapshot")
        )
    })
}

/// The body of the schedule's thread.
pub(super) fn follow_schedule(service: &Service, stopped: &Receiver<()>) {
    let (mut complaint, mut pause) = (Complaint::default(), SCHEDULE_INTERVAL);
    let is_wanted = service.mode.is_daemon && !service.file.keep_snapshots.is_empty();
    let mut before = service.owners.pool.now();
    while is_wanted && stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let kept = keep_schedule(service)
            .or_else(|error| fail!("the scheduled snapshot was not taken: {error}"));
        let failure = kept.as_ref().err().map(ToString::to_string);
        let warning = failure.or_else(|| clock_warning(service, before));
        service.owners.examiner.note_schedule(warning);
        before = service.owners.pool.now();
        pause = if complaint.note(kept) {
            SCHEDULE_RETRY
        } else {
            SCHEDULE_INTERVAL
        };
    }
}
