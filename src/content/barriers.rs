//! Three ways to hold changes back, each for as long as its guard lasts.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Content;

/// Writers are not slowed down for this much buffered data, which is stored in a moment.
const LITTLE_BYTES: usize = 8 << 20;

/// Holds off every change to files and names.
pub(crate) struct Frozen<'a>(&'a Content);

/// Holds off users' changes, while buffered data still enters the records.
pub(super) struct Paused<'a>(&'a Content);

/// Delays each of users' changes while much data is buffered.
pub(super) struct Throttle<'a>(&'a Content);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.unsealed.lock().freezes -= 1;
        self.0.changed.notify_all();
    }
}

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        self.0.unsealed.lock().pauses -= 1;
        self.0.changed.notify_all();
    }
}

impl Throttle<'_> {
    pub(super) fn set(&self, delay: Duration) {
        self.0
            .delay_millis
            .store(delay.as_millis() as u64, Ordering::Relaxed);
    }
}

impl Drop for Throttle<'_> {
    fn drop(&mut self) {
        self.set(Duration::ZERO);
    }
}

impl Content {
    pub(crate) fn freeze(&self) -> Frozen<'_> {
        self.unsealed.lock().freezes += 1;
        Frozen(self)
    }

    pub(super) fn pause(&self) -> Paused<'_> {
        self.unsealed.lock().pauses += 1;
        Paused(self)
    }

    pub(super) fn throttle(&self) -> Throttle<'_> {
        Throttle(self)
    }

    pub(super) fn is_nearly_flushed(&self) -> bool {
        self.unsealed.lock().buffers.cost < LITTLE_BYTES
    }

    pub(super) fn obey_throttle(&self) {
        match self.delay_millis.load(Ordering::Relaxed) {
            0 => {}
            millis => self.await_flush(LITTLE_BYTES, Duration::from_millis(millis)),
        }
    }
}
