//! The machine that a pool runs on: its clock and its disks.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::Disk;
use super::directory::DirectoryDisk;

pub(crate) trait Host: Send + Sync {
    /// The time of day, for file times and schedules. It may jump.
    fn now(&self) -> SystemTime;

    /// Time since some fixed moment. It never goes back.
    fn uptime(&self) -> Duration;

    fn sleep(&self, time: Duration);

    /// The disk at a path. Does no I/O, so it cannot hang.
    fn disk(&self, path: &Path) -> Arc<dyn Disk>;

    /// A number that changes whenever a drive may have come or gone.
    fn drives_fingerprint(&self) -> u64 {
        0
    }

    /// Without threads every call runs at once on its caller's, so a run can be repeated exactly.
    fn has_threads(&self) -> bool {
        true
    }
}

pub(crate) struct RealHost {
    started: Instant,
}

impl RealHost {
    pub(crate) fn shared() -> Arc<dyn Host> {
        Arc::new(RealHost {
            started: Instant::now(),
        })
    }
}

impl Host for RealHost {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }

    fn disk(&self, path: &Path) -> Arc<dyn Disk> {
        Arc::new(DirectoryDisk::new(path))
    }

    fn drives_fingerprint(&self) -> u64 {
        super::bay::fingerprint()
    }
}
