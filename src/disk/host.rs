//! The machine that a pool runs on: its clock and its disks.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::Disk;
use super::directory::DirectoryDisk;
use super::s3::{Address, Client, Holder, Meter, Objects};

pub(crate) trait Host: Send + Sync {
    /// The time of day, for file times and schedules. It may jump.
    fn now(&self) -> SystemTime;

    /// Time since some fixed moment. It never goes back.
    fn uptime(&self) -> Duration;

    fn sleep(&self, time: Duration);

    /// The disk in a directory. Does no I/O, so it cannot hang.
    fn disk(&self, path: &Path) -> Arc<dyn Disk>;

    /// The objects at an address. Does no I/O either.
    fn objects(&self, address: &Address, timeout: Duration) -> Arc<dyn Objects>;

    /// What this process has asked of the store at an address.
    fn meter(&self, _: &Address) -> Arc<Meter> {
        Arc::default()
    }

    /// This process, as a lease names it.
    fn holder(&self) -> Holder;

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
    meters: Mutex<HashMap<String, Arc<Meter>>>,
}

impl RealHost {
    pub(crate) fn shared() -> Arc<dyn Host> {
        Arc::new(RealHost {
            started: Instant::now(),
            meters: Mutex::default(),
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

    fn objects(&self, address: &Address, timeout: Duration) -> Arc<dyn Objects> {
        Arc::new(Client::new(address.clone(), timeout, self.meter(address)))
    }

    fn meter(&self, address: &Address) -> Arc<Meter> {
        let mut meters = self.meters.lock();
        meters.entry(address.place()).or_default().clone()
    }

    fn holder(&self) -> Holder {
        Holder::this_process()
    }

    fn drives_fingerprint(&self) -> u64 {
        super::bay::fingerprint()
    }
}
