//! Locks that never block their thread, so that `shuttle` can run another of its own meanwhile.
//! Outside [`interleaved`] they are plain spin locks.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

pub use parking_lot::RwLockReadGuard;

const PATIENCE: Duration = Duration::from_secs(20);

thread_local! {
    static IS_INTERLEAVED: Cell<bool> = const { Cell::new(false) };
}

/// Call it inside a run of `shuttle`, around the life of its threads.
pub fn interleaved(run: impl FnOnce()) {
    IS_INTERLEAVED.set(true);
    run();
    IS_INTERLEAVED.set(false);
}

/// Lets any other thread run first, and again for as long as the attempt fails.
fn acquire<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let is_interleaved = IS_INTERLEAVED.get() && !std::thread::panicking();
    if is_interleaved {
        shuttle::thread::sleep(Duration::ZERO);
    }
    let mut started = None;
    loop {
        match attempt() {
            Some(acquired) => return acquired,
            None if is_interleaved => shuttle::thread::yield_now(),
            None => {
                assert!(
                    started.get_or_insert_with(Instant::now).elapsed() < PATIENCE,
                    "a lock is never released"
                );
                std::thread::yield_now();
            }
        }
    }
}

#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

pub struct MutexGuard<'a, T> {
    mutex: &'a Mutex<T>,
    held: Option<parking_lot::MutexGuard<'a, T>>,
}

impl<T> Mutex<T> {
    pub fn new(value: T) -> Mutex<T> {
        Mutex(parking_lot::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        acquire(|| self.try_lock())
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().map(|held| MutexGuard {
            mutex: self,
            held: Some(held),
        })
    }

    pub fn try_lock_for(&self, _: Duration) -> Option<MutexGuard<'_, T>> {
        acquire(|| Some(self.try_lock()))
    }
}

impl<T> MutexGuard<'_, T> {
    pub fn unlocked<U>(guard: &mut Self, run: impl FnOnce() -> U) -> U {
        guard.held = None;
        let outcome = run();
        *guard = guard.mutex.lock();
        outcome
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.held.as_ref().unwrap()
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.held.as_mut().unwrap()
    }
}

#[derive(Default)]
pub struct RwLock<T>(parking_lot::RwLock<T>);

impl<T> RwLock<T> {
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        acquire(|| self.0.try_read())
    }

    pub fn write(&self) -> parking_lot::RwLockWriteGuard<'_, T> {
        acquire(|| self.0.try_write())
    }

    pub fn try_write_for(&self, _: Duration) -> Option<parking_lot::RwLockWriteGuard<'_, T>> {
        acquire(|| Some(self.0.try_write()))
    }
}

/// It counts its signals, so that one which is never sent leaves a waiter waiting.
pub struct Condvar(AtomicU64);

impl Condvar {
    pub fn new() -> Condvar {
        Condvar(AtomicU64::new(0))
    }

    pub fn notify_all(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }

    /// The time may be over at any moment.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<T>, _: Duration) {
        MutexGuard::unlocked(guard, || ());
    }

    pub fn wait_while<T>(
        &self,
        guard: &mut MutexGuard<T>,
        mut must_wait: impl FnMut(&mut T) -> bool,
    ) {
        while must_wait(guard) {
            let seen = self.0.load(Ordering::SeqCst);
            MutexGuard::unlocked(guard, || {
                acquire(|| (self.0.load(Ordering::SeqCst) != seen).then_some(()))
            });
        }
    }
}
