//! The locks of sealing, committing and repacking. Unit tests get ones that `shuttle` can interleave.

#[cfg(not(test))]
pub(crate) use parking_lot::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard};

#[cfg(test)]
pub(crate) use crate::sim::locks::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard};
