//! Says in the stores who has the pool open, so that others stay away while that process lives.
//!
//! It is a courtesy, and safety does not depend on it: see [`super::fencing`].

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use twox_hash::XxHash3_64;

use super::{DiskId, Pool, PoolFile, on_each};
use crate::disk::s3::{Bucket, Lease, is_taken};
use crate::disk::{Drive, Host};
use crate::error::{Context, Result};

/// Each server hears from an idle pool no more often.
pub(super) const RENEWAL_INTERVAL: Duration = Duration::from_secs(61);
const TERM: Duration = Duration::from_secs(3 * 60);
const TICK: Duration = Duration::from_secs(1);

/// What an opening does about the lease.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Leasing {
    #[default]
    Take,
    /// Even from a process that may be alive.
    Force,
    /// For a look at the labels alone.
    Skip,
}

pub(super) struct Tenancy {
    lease: Mutex<Lease>,
    /// The disks that have the lease, each with when it was last written there.
    renewed_at: Mutex<BTreeMap<DiskId, Duration>>,
    /// The keys may only read.
    is_denied: AtomicBool,
    keeping: Once,
}

/// A lease that was found, with its age.
type Found = (Lease, Option<Duration>);

/// Whom `ours` must give way to. Disks on one server take turns at being renewed, so the newest copy counts.
fn live_holder(ours: &Lease, found: &[Found], leasing: Leasing) -> Option<String> {
    found.iter().find_map(|(lease, _)| {
        let copies = || found.iter().filter(|it| it.0.writer == lease.writer);
        let age = copies().map(|it| it.1.unwrap_or_default()).min()?;
        let (holder, may_force) = (&lease.holder, leasing == Leasing::Force);
        match holder.is_running(&ours.holder, age) {
            _ if copies().any(|it| it.0.is_released) => None,
            Some(true) if !may_force || lease.index == ours.index => Some(holder.to_string()),
            None if !may_force && age < TERM => Some(format!(
                "{holder} (if that has died, its lease ends in {} s, and `regenfs mount --force` does not wait)",
                (TERM - age).as_secs()
            )),
            _ => None,
        }
    })
}

fn bucket_of(drive: &Drive) -> &Bucket {
    drive.bucket().expect("only stores have leases")
}

fn leases(stores: &BTreeMap<DiskId, Arc<Drive>>) -> Vec<Found> {
    let reads = on_each(stores.values(), |_, drive| bucket_of(drive).lease());
    reads.into_iter().flatten().flatten().collect()
}

impl Tenancy {
    pub(super) fn new(host: &dyn Host, file: &PoolFile, writer: u64) -> Tenancy {
        Tenancy {
            lease: Mutex::new(Lease {
                writer,
                holder: host.holder(),
                index: XxHash3_64::oneshot(file.index.as_os_str().as_encoded_bytes()),
                renewals: 0,
                is_released: false,
            }),
            renewed_at: Mutex::default(),
            is_denied: AtomicBool::new(false),
            keeping: Once::new(),
        }
    }

    /// Who else has the lease.
    pub(super) fn rival(&self, pool: &Pool) -> Option<String> {
        live_holder(
            &self.lease.lock(),
            &leases(&pool.online_stores()),
            Leasing::Take,
        )
    }

    /// The error names whoever has it. A store that takes no lease can still be read.
    pub(super) fn take(&self, pool: &Pool, leasing: Leasing) -> Result<(), String> {
        let (stores, ours) = (pool.online_stores(), self.lease.lock().clone());
        if stores.is_empty() || leasing == Leasing::Skip {
            return Ok(());
        }
        let found = leases(&stores);
        live_holder(&ours, &found, leasing).map_or(Ok(()), Err)?;
        // Of several that start together, the first store picks one.
        let was_judged =
            |other: &Lease| other.is_released || found.iter().any(|it| it.0.writer == other.writer);
        let mut buckets = stores.iter().map(|(id, drive)| (*id, bucket_of(drive)));
        let first = buckets.find(|it| it.1.terms().fences);
        if let Some((_, bucket)) = first
            && let Err(error) = bucket.put_lease(&ours, was_judged)
        {
            if is_taken(&error) {
                return Err(error.to_string());
            }
            let is_denied = error.kind() == ErrorKind::PermissionDenied;
            self.is_denied.store(is_denied, Ordering::Relaxed);
        }
        let others = stores
            .iter()
            .filter(|it| first.is_none_or(|(id, _)| id != *it.0));
        on_each(others.map(|it| it.1), move |_, drive| {
            bucket_of(drive).put_lease(&ours, |_| true)
        });
        let now = pool.uptime();
        *self.renewed_at.lock() = stores.keys().map(|id| (*id, now)).collect();
        // Whoever had it a moment ago may have moved the pool on.
        pool.check_sole_owner()
            .or(Err("another process".to_owned()))
    }

    /// Has the lease renewed for as long as the pool is open.
    pub(super) fn keep(&self, pool: &Arc<Pool>) -> Result<()> {
        let mut started = Ok(());
        if pool.state().has_stores() && pool.has_threads() {
            let pool = Arc::downgrade(pool);
            let keep = move || {
                while pool.upgrade().inspect(|it| it.tenancy.renew(it)).is_some() {
                    std::thread::sleep(TICK);
                }
            };
            let thread = std::thread::Builder::new().name("lease".to_owned());
            self.keeping
                .call_once(|| started = thread.spawn(keep).map(drop));
        }
        started.context(|| "cannot start a thread")
    }

    /// The disks that are new, and for each server that is due the one that has waited longest.
    fn due(&self, pool: &Pool) -> Vec<Arc<Drive>> {
        let (stores, now) = (pool.online_stores(), pool.uptime());
        let mut renewed_at = self.renewed_at.lock();
        let (mut due, mut servers) = (Vec::new(), BTreeMap::<_, Vec<(Duration, DiskId)>>::new());
        for (id, drive) in &stores {
            match renewed_at.get(id) {
                Some(time) => {
                    let server = bucket_of(drive).address.server();
                    servers.entry(server).or_default().push((*time, *id));
                }
                None => due.push(*id),
            }
        }
        servers.retain(|_, disks| disks.iter().all(|it| now >= it.0 + RENEWAL_INTERVAL));
        due.extend(servers.values().filter_map(|it| Some(it.iter().min()?.1)));
        renewed_at.extend(due.iter().map(|id| (*id, now)));
        due.iter().map(|id| stores[id].clone()).collect()
    }

    fn renew(&self, pool: &Pool) {
        // Held throughout, so that no renewal follows the release.
        let mut lease = self.lease.lock();
        if lease.is_released || pool.check_not_superseded().is_err() {
            return;
        }
        lease.renewals += 1;
        let (ours, due) = (lease.clone(), self.due(pool));
        let is_denied = self.is_denied.load(Ordering::Relaxed);
        let renewals = on_each(&due, move |disk, drive| match bucket_of(drive) {
            bucket if bucket.terms().fences && !is_denied => bucket.put_lease(&ours, |_| false),
            _ => disk.label().map(drop),
        });
        let ours = lease.clone();
        for (drive, renewal) in due.iter().zip(renewals) {
            // The other may only have looked, or have died before it took over.
            if renewal.is_err_and(|it| is_taken(&it)) && pool.check_sole_owner().is_ok() {
                let _ = bucket_of(drive).put_lease(&ours, |_| true);
            }
        }
    }

    /// It also saves how much each bucket holds.
    pub(super) fn release(&self, pool: &Pool) {
        let (mut lease, mut stores) = (self.lease.lock(), pool.online_stores());
        let held = std::mem::take(&mut *self.renewed_at.lock());
        stores.retain(|id, _| held.contains_key(id));
        lease.is_released = true;
        let ours = lease.clone();
        on_each(stores.values(), move |_, drive| {
            bucket_of(drive).put_lease(&ours, |_| false)
        });
    }
}
