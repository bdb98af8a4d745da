//! A disk with its queues and its health. All calls to a disk go through here, on threads of its
//! own, so that one that hangs costs its callers a time-out and nothing more.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::pace::Pace;
use super::patient::Patient;
use super::s3::{Address, Bucket};
use super::{Disk, Host, PAGE_BYTES, Space, is_our_want};
use crate::text;

const QUEUE_LENGTH: usize = 4096;
/// How often a waiter looks whether the disk has hung.
const POLL: Duration = Duration::from_millis(100);

/// Someone looks at least this often, so the rest of a longer gap is time that we were not running.
const LONGEST_GAP: Duration = Duration::from_millis(600);

/// Two syncs of a disk that makes 7,200 turns a minute take twice this or more.
const SPINNING_PUT_TIME: Duration = Duration::from_millis(10);

/// Kinds of work that must not wait behind one another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Read,
    Readahead,
    Write,
    Metadata,
    Background,
    /// A read with no queue. The caller must have someone ready to take over if it hangs.
    Caller,
}

impl Lane {
    fn threads(self, drive: &Drive) -> usize {
        match self {
            Lane::Caller => 0,
            Lane::Metadata if drive.bucket.is_some() => 4,
            // A request takes far longer to come back than to be served.
            _ if drive.bucket.is_some() => 8,
            // Two streams would have a head go back and forth between them.
            Lane::Background if !drive.space().0.is_remote => 1,
            Lane::Read => 4,
            Lane::Readahead | Lane::Write | Lane::Metadata | Lane::Background => 2,
        }
    }
}

/// Stored in the label, and so part of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ErrorCounts {
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
}

impl ErrorCounts {
    /// Counts only grow, so of two records of one disk the higher is the later.
    pub(crate) fn or_more(self, other: ErrorCounts) -> ErrorCounts {
        ErrorCounts {
            read_errors: self.read_errors.max(other.read_errors),
            write_errors: self.write_errors.max(other.write_errors),
            checksum_errors: self.checksum_errors.max(other.checksum_errors),
        }
    }
}

thread_local! {
    /// The ticket of the call that this thread is running.
    static RUNNING: Cell<u64> = const { Cell::new(u64::MAX) };
}

type Call = Box<dyn FnOnce() + Send>;

pub(crate) struct Drive {
    path: PathBuf,
    disk: Arc<dyn Disk>,
    /// The same disk, if it is in a store.
    bucket: Option<Arc<Bucket>>,
    host: Arc<dyn Host>,
    timeout: Duration,
    lanes: [OnceLock<Sender<Call>>; 5],
    next_ticket: AtomicU64,
    health: Mutex<Health>,
    writing: Mutex<()>,
}

#[derive(Default)]
struct Health {
    /// Calls not yet returned: their lane, and when they began to run.
    calls: BTreeMap<u64, (Lane, Option<Duration>)>,
    /// When the calls were last timed.
    looked_at: Duration,
    fault: Option<String>,
    /// The lock is given up, so no more calls are taken.
    is_released: bool,
    errors: ErrorCounts,
    pace: Pace,
    quickest_put: Option<Duration>,
    space: Space,
    space_read_at: Duration,
}

impl Drive {
    pub(crate) fn new(host: &Arc<dyn Host>, path: &Path, timeout: Duration) -> Arc<Drive> {
        let bucket = Address::of(path).map(|it| Arc::new(Bucket::new(host, it, timeout)));
        Arc::new(Drive {
            path: path.to_owned(),
            disk: match &bucket {
                Some(bucket) => bucket.clone(),
                None => host.disk(path),
            },
            bucket,
            host: host.clone(),
            timeout,
            lanes: Default::default(),
            next_ticket: AtomicU64::new(0),
            health: Mutex::default(),
            writing: Mutex::default(),
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Its requests end by themselves, so they may be made on any thread.
    pub(crate) fn bucket(&self) -> Option<&Bucket> {
        self.bucket.as_deref()
    }

    /// Whether it is in a store that is down, which says nothing of what it holds.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.bucket().and_then(Bucket::outage).is_some()
    }

    pub(crate) fn is_priced(&self) -> bool {
        self.bucket().is_some_and(|it| !it.terms().egress.is_free())
    }

    /// Threads inherit their priority, so those of a disk in use must not be started by a job's.
    pub(crate) fn start_threads(&self) {
        let lanes = [
            Lane::Read,
            Lane::Readahead,
            Lane::Write,
            Lane::Metadata,
            Lane::Background,
        ];
        for lane in lanes.into_iter().filter(|_| self.host.has_threads()) {
            self.lanes[lane as usize].get_or_init(|| start_lane(lane, self));
        }
    }

    /// Starts a call. Calls on different drives, and on different lanes, run at the same time.
    pub(crate) fn submit<T: Send + 'static>(
        self: &Arc<Drive>,
        lane: Lane,
        call: impl FnOnce(&dyn Disk, &Drive) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (answer, receiver) = crossbeam_channel::bounded(1);
        let pending = Pending {
            drive: self.clone(),
            receiver,
        };
        if self.is_hung() {
            return pending;
        }
        let ticket = self.next_ticket.fetch_add(1, Ordering::Relaxed);
        match &mut *self.health.lock() {
            health if health.is_released => return pending,
            health => health.calls.insert(ticket, (lane, None)),
        };
        let drive = self.clone();
        let mut call: Call = Box::new(move || {
            RUNNING.set(ticket);
            drive.note_progress();
            let pause = |time: Duration| {
                drive.host.sleep(time);
                drive.note_progress();
            };
            let result = call(
                &Patient {
                    disk: &*drive.disk,
                    pause: &pause,
                },
                &drive,
            );
            drive.health.lock().calls.remove(&ticket);
            // Let go first: the last owner releases the disk's lock, and that must be the waiter.
            drop(drive);
            let _ = answer.send(result);
        });
        if lane == Lane::Caller || !self.host.has_threads() {
            call();
            return pending;
        }
        let queue = self.lanes[lane as usize].get_or_init(|| start_lane(lane, self));
        while let Err(refused) = queue.send_timeout(call, POLL) {
            if self.is_hung() {
                self.health.lock().calls.remove(&ticket);
                break;
            }
            call = refused.into_inner();
        }
        pending
    }

    /// Restarts the running call's clock, so that the time-out is for one step of it and not all.
    pub(crate) fn note_progress(&self) {
        if let Some((_, started)) = self.health.lock().calls.get_mut(&RUNNING.get()) {
            *started = Some(self.host.uptime());
        }
    }

    /// Hold it inside a submitted call, so that a shard's sync does not wait for the next one's bytes.
    pub(crate) fn turn_to_write(&self) -> MutexGuard<'_, ()> {
        loop {
            // The holder answers for the time.
            let turn = self.writing.try_lock_for(POLL);
            self.note_progress();
            if let Some(turn) = turn {
                return turn;
            }
        }
    }

    /// Times a small durable write, from inside a submitted call.
    pub(crate) fn time_put(&self, put: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let started = self.host.uptime();
        put()?;
        let (took, quickest) = (
            self.host.uptime() - started,
            &mut self.health.lock().quickest_put,
        );
        *quickest = Some(quickest.map_or(took, |it| it.min(took)));
        Ok(())
    }

    /// Whether even the quickest of those took as long as a head needs.
    pub(crate) fn seems_to_spin(&self) -> bool {
        self.health
            .lock()
            .quickest_put
            .is_some_and(|it| it >= SPINNING_PUT_TIME)
    }

    /// Reads from inside a submitted call, leaving most of the disk's time to the foreground.
    pub(crate) fn read_politely(
        &self,
        disk: &dyn Disk,
        lane: Lane,
        name: &str,
        offset: u64,
        into: &mut [u8],
    ) -> io::Result<usize> {
        self.note_progress();
        if lane != Lane::Background {
            let started = self.host.uptime();
            let read = disk.read(name, offset, into);
            // Nobody is waiting for readahead yet.
            if lane != Lane::Readahead {
                let now = self.host.uptime();
                self.health.lock().pace.note_foreground(now, now - started);
            }
            return read;
        }
        let mut filled = 0;
        while filled < into.len() {
            self.note_progress();
            let (started, at) = (self.host.uptime(), offset + filled as u64);
            let piece = self.health.lock().pace.piece_bytes(started);
            // Pieces end on page boundaries, so that no page is read twice.
            let end = into.len().min(filled + piece - at as usize % PAGE_BYTES);
            filled += disk.read(name, at, &mut into[filled..end])?;
            if filled < end {
                break;
            }
            let now = self.host.uptime();
            let rest = self.health.lock().pace.rest(now, now - started);
            self.host.sleep(rest);
        }
        Ok(filled)
    }

    /// Whether some call has run past the time-out, or the store is down. That faults the drive.
    pub(crate) fn is_hung(&self) -> bool {
        if let Some(bucket) = self.bucket() {
            return bucket.outage().inspect(|why| self.fault(why)).is_some();
        }
        let hung = self.longest_call(|_| true) > self.timeout;
        if hung {
            let timeout = humantime::format_duration(self.timeout);
            self.fault(&format!("it did not answer within {timeout}"));
        }
        hung
    }

    /// How long the slowest read now under way has taken. A store is not slow while bytes come,
    /// since reading around it would take more of the same line.
    pub(crate) fn read_delay(&self) -> Duration {
        self.longest_call(|lane| matches!(lane, Lane::Caller | Lane::Read | Lane::Readahead))
            .min(self.bucket().map_or(Duration::MAX, Bucket::silence))
    }

    fn longest_call(&self, counts: impl Fn(Lane) -> bool) -> Duration {
        let mut health = self.health.lock();
        let now = self.host.uptime();
        let looked_at = std::mem::replace(&mut health.looked_at, now);
        let mut longest = Duration::ZERO;
        for (lane, started) in health.calls.values_mut() {
            if let Some(started) = started {
                *started += now.saturating_sub(looked_at.max(*started) + LONGEST_GAP);
                if counts(*lane) {
                    longest = longest.max(now.saturating_sub(*started));
                }
            }
        }
        longest
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.health.lock().calls.is_empty()
    }

    /// Gives up the disk's lock, unless a write may still land on it. That too may hang, so it
    /// runs apart, and the channel closes when it is done.
    pub(crate) fn release(&self) -> Receiver<()> {
        let (running, done) = crossbeam_channel::bounded(0);
        let is_write = |(lane, _): &(Lane, _)| matches!(lane, Lane::Write | Lane::Metadata);
        let mut health = self.health.lock();
        health.is_released = true;
        if !health.calls.values().any(is_write) {
            let disk = self.disk.clone();
            let _ = std::thread::Builder::new().spawn(move || {
                disk.unlock();
                drop(running);
            });
        }
        done
    }

    /// Stops writes to the drive. It is still read when nothing else will do.
    pub(crate) fn fault(&self, reason: &str) {
        let mut health = self.health.lock();
        if health.fault.is_none() {
            log::warn!("disk {} is faulted: {reason}", text::path(&self.path));
            health.fault = Some(reason.to_owned());
        }
    }

    /// Counts a failed write and faults the drive. What a failed sync left behind is unknown,
    /// so it is never tried again.
    pub(crate) fn write_failed(&self, error: &io::Error) {
        if is_our_want(error) {
            return;
        }
        self.count(|errors| errors.write_errors += 1);
        self.fault(&format!("a write failed: {error}"));
    }

    pub(crate) fn fault_reason(&self) -> Option<String> {
        self.health.lock().fault.clone()
    }

    pub(crate) fn is_faulted(&self) -> bool {
        self.health.lock().fault.is_some()
    }

    pub(crate) fn clear_fault(&self) {
        self.health.lock().fault = None;
    }

    pub(crate) fn count(&self, change: impl FnOnce(&mut ErrorCounts)) {
        change(&mut self.health.lock().errors);
    }

    pub(crate) fn errors(&self) -> ErrorCounts {
        self.health.lock().errors
    }

    /// The last known space, and when it was read.
    pub(crate) fn space(&self) -> (Space, Duration) {
        let health = self.health.lock();
        (health.space, health.space_read_at)
    }

    /// Reads the free space anew. Call it from inside a submitted call.
    pub(crate) fn measure(&self, disk: &dyn Disk) -> io::Result<()> {
        let (started, space) = (self.host.uptime(), disk.space()?);
        let mut health = self.health.lock();
        // One that began earlier may have missed a write whose claim is already given up.
        if started >= health.space_read_at {
            (health.space, health.space_read_at) = (space, started);
        }
        Ok(())
    }
}

/// The threads end when the drive, and with it the sender, is dropped.
fn start_lane(lane: Lane, drive: &Drive) -> Sender<Call> {
    let (sender, receiver) = crossbeam_channel::bounded::<Call>(QUEUE_LENGTH);
    for _ in 0..lane.threads(drive) {
        let calls = receiver.clone();
        std::thread::Builder::new()
            .name(format!("lane-{lane:?}").to_lowercase())
            .spawn(move || {
                if lane == Lane::Background {
                    super::lower_priority();
                }
                calls.iter().for_each(|call| call());
            })
            .expect("the system refused to start a disk thread");
    }
    sender
}

/// The answer to a submitted call. Dropping it lets the call finish unheard.
pub(crate) struct Pending<T> {
    drive: Arc<Drive>,
    receiver: Receiver<io::Result<T>>,
}

impl<T> Pending<T> {
    /// Waits for the answer, or until the drive counts as hung.
    pub(crate) fn wait(self) -> io::Result<T> {
        self.wait_while(|_| true)
            .unwrap_or_else(|| Err(ErrorKind::TimedOut.into()))
    }

    /// As `wait`, but gives up with `None` once `is_patient` says no.
    pub(crate) fn wait_while(&self, is_patient: impl Fn(&Drive) -> bool) -> Option<io::Result<T>> {
        loop {
            match self.receiver.recv_timeout(POLL) {
                Ok(answer) => return Some(answer),
                Err(RecvTimeoutError::Timeout) if !self.drive.is_hung() => {}
                Err(_) => {
                    return Some(Err(match self.drive.bucket().and_then(Bucket::outage) {
                        Some(why) => io::Error::new(ErrorKind::NotConnected, why.clone()),
                        None => ErrorKind::TimedOut.into(),
                    }));
                }
            }
            if !is_patient(&self.drive) {
                return None;
            }
        }
    }
}
