//! Keeps one caller's run of short requests on one thread.
//!
//! The kernel hands requests to its readers in turn, so each would wake a sleeping processor and
//! start with cold caches, which costs more than most requests do. So during such a run one thread
//! watches for the next request, and the others rest here. They go back to the kernel when another
//! caller appears, or when a tick passes with no new request: none came, or that thread is stuck.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Requests that wait for a disk each hold a thread.
pub(super) const THREADS: usize = 12;
/// This many requests in a row from one caller make a run.
const RUN_REQUESTS: u64 = 16;
/// About twice what it takes a caller to wake and make its next call.
const WATCH_TIME: Duration = Duration::from_micros(60);
/// Longer reads are mostly the kernel's readahead, which has several under way at once.
const SHORT_READ_BYTES: u32 = 64 << 10;
const TICK: Duration = Duration::from_millis(1);
/// No run begins for this long after two callers took turns, since the second would wait a tick
/// whenever the first one's request waits for a drive.
const SHARED_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Crew {
    /// Where the requests come from.
    pub device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    /// Signalled when a run ends.
    ended: Condvar,
}

#[derive(Default)]
struct State {
    busy: usize,
    resting: usize,
    /// Whether one of the resting threads is counting ticks.
    has_timekeeper: bool,
    caller: u32,
    previous_caller: u32,
    shared_until: Option<Instant>,
    /// How many requests in a row it has made.
    streak: u64,
}

/// One thread's work on one request. Drop it after the reply.
pub(super) struct Turn<'a> {
    crew: &'a Crew,
    pub is_in_run: bool,
    started: Instant,
}

impl Crew {
    /// A request that the kernel makes by itself has no caller, which is 0.
    pub(super) fn turn(&self, caller: u32) -> Turn<'_> {
        let (mut state, started) = (self.state.lock(), Instant::now());
        if caller != 0 && state.caller != caller {
            if state.previous_caller == caller {
                state.shared_until = Some(started + SHARED_TIME);
            }
            (state.previous_caller, state.caller) = (state.caller, caller);
            self.end_run(&mut state);
        } else if state.shared_until.is_some_and(|end| started < end) {
            state.streak = 0;
        }
        state.busy += 1;
        state.streak += 1;
        Turn {
            crew: self,
            is_in_run: state.streak >= RUN_REQUESTS,
            started,
        }
    }

    /// A read waits for a disk, so it ends a run if it is long or if another request is waiting.
    pub(super) fn turn_to_read(&self, caller: u32, bytes: u32) -> Turn<'_> {
        if bytes > SHORT_READ_BYTES || self.peek().is_some_and(|found| !found.is_empty()) {
            self.end_run(&mut self.state.lock());
        }
        self.turn(caller)
    }

    fn end_run(&self, state: &mut State) {
        state.streak = 0;
        self.ended.notify_all();
    }

    /// What a read from the kernel would find now.
    fn peek(&self) -> Option<PollFlags> {
        let mut watched = [PollFd::new(self.device.get()?, PollFlags::IN)];
        poll(&mut watched, Some(&Timespec::default())).ok()?;
        Some(watched[0].revents())
    }

    fn watch(&self) {
        let started = Instant::now();
        while self.peek().is_some_and(|found| found.is_empty()) && started.elapsed() < WATCH_TIME {
            std::hint::spin_loop();
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (crew, mut state) = (self.crew, self.crew.state.lock());
        let is_another_listening = state.busy + state.resting < THREADS;
        state.busy -= 1;
        if state.streak < RUN_REQUESTS {
            return;
        } else if !is_another_listening {
            drop(state);
            // Beside a slow request a wake-up costs little, and the caller may want this processor.
            if self.started.elapsed() < WATCH_TIME {
                crew.watch();
            }
            return;
        }
        state.resting += 1;
        if std::mem::replace(&mut state.has_timekeeper, true) {
            crew.ended.wait(&mut state);
        } else {
            let mut before = 0;
            while state.streak > before {
                before = state.streak;
                if !crew.ended.wait_for(&mut state, TICK).timed_out() {
                    break;
                }
            }
            state.has_timekeeper = false;
            crew.ended.notify_all();
        }
        state.resting -= 1;
    }
}
