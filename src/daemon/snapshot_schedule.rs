//! The thread that follows `keep_snapshots`.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::snapshots::{delete, take};
use super::{Complaint, Service};
use crate::error::{Result, fail};
use crate::snapshots::Naming;

const SCHEDULE_INTERVAL: Duration = Duration::from_secs(1);
/// A snapshot that could not be taken has flushed the buffers in vain.
const SCHEDULE_RETRY: Duration = Duration::from_secs(60);

/// Takes and deletes what `keep_snapshots` calls for now.
pub(crate) fn keep_schedule(service: &Service) -> Result<()> {
    let (snapshots, retention) = (&service.owners.snapshots, &service.file.keep_snapshots);
    if service.owners.content.check_writable().is_err() {
        return Ok(());
    }
    let mut outcome = Ok(());
    if snapshots.is_due(retention)? {
        outcome =
            take(service, Naming::Scheduled).map(|it| log::info!("took the snapshot {}", it.name));
    }
    let surplus = snapshots.surplus(retention)?;
    if !surplus.is_empty() {
        delete(service, &surplus, false)?;
    }
    outcome
}

/// The body of the schedule's thread.
pub(super) fn follow_schedule(service: &Service, stopped: &Receiver<()>) {
    let (mut complaint, mut pause) = (Complaint::default(), SCHEDULE_INTERVAL);
    let is_wanted = service.mode.is_daemon && !service.file.keep_snapshots.is_empty();
    while is_wanted && stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let kept = keep_schedule(service)
            .or_else(|error| fail!("the scheduled snapshot was not taken: {error}"));
        service
            .owners
            .examiner
            .note_schedule(kept.as_ref().err().map(ToString::to_string));
        pause = if complaint.note(kept) {
            SCHEDULE_RETRY
        } else {
            SCHEDULE_INTERVAL
        };
    }
}
