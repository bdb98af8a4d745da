//! What a command asks of an open pool, and what it gets back. Replies are also the JSON output.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::crypt::Keyring;
use crate::disk::ErrorCounts;
use crate::disk::s3::Metered;
use crate::health::{Assessment, Health};
use crate::jobs::{Counts, JobStatus, Kind, Options};
use crate::pool::{Compression, DiskState};
use crate::snapshots::{Difference, SnapshotStatus};
use crate::stripe::helper::HelperStatus;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    Sync,
    Unmount,
    /// Is answered twice: at once, and with how the stop went.
    AwaitStop,
    Check,
    Inspect {
        path: Vec<u8>,
    },
    Export {
        destination: PathBuf,
        path: Vec<u8>,
    },
    Estimate {
        job: Kind,
        options: Options,
    },
    ListJobs,
    PauseJobs {
        job: Option<Kind>,
        is_paused: bool,
    },
    CancelJobs {
        job: Option<Kind>,
    },
    AddDisk {
        path: PathBuf,
        domain: Option<String>,
    },
    SetOffline {
        disk: DiskName,
        is_offline: bool,
    },
    Remount {
        options: Vec<String>,
    },
    Run {
        work: Work,
        options: Options,
        waits: bool,
    },
    Snapshot(SnapshotRequest),
    Upgrade,
    ListKeys,
    /// No passphrase comes through the socket: the client has wrapped the master key itself.
    SetKeys {
        old: Keyring,
        new: Keyring,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum SnapshotRequest {
    Create { name: Option<Vec<u8>> },
    List,
    Predict { names: Vec<Vec<u8>> },
    Delete { names: Vec<Vec<u8>>, waits: bool },
    Diff { old: Vec<u8>, new: Option<Vec<u8>> },
    Rollback { name: Vec<u8> },
    Hold { names: Vec<Vec<u8>> },
    Release { names: Vec<Vec<u8>> },
    Mount { name: Vec<u8>, point: Vec<u8> },
    Unmount { identity: String },
}

/// A job, with the change to the pool that comes before it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Work {
    Job(Kind),
    Replace {
        pairs: Vec<(DiskName, PathBuf)>,
        is_forced: bool,
        accepts_loss: bool,
    },
    Remove {
        disk: DiskName,
    },
    Convert {
        code: String,
    },
    /// A conversion that changes the compression, and perhaps the code.
    Compress {
        compression: Compression,
        code: Option<String>,
    },
}

impl Work {
    pub(crate) fn moves_extents(&self) -> bool {
        match self {
            Work::Job(kind) => kind.moves_extents(),
            _ => matches!(self, Work::Convert { .. } | Work::Compress { .. }),
        }
    }

    /// Whether its purpose is a healthy pool.
    pub(crate) fn judges_health(&self) -> bool {
        matches!(
            self,
            Work::Job(Kind::Scrub | Kind::Scan | Kind::DryRun | Kind::Rebuild)
        )
    }
}

/// A word that is a disk's id or its path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DiskName {
    pub word: String,
    pub path: PathBuf,
}

impl Request {
    pub(crate) fn changes_pool(&self) -> bool {
        match self {
            Request::Run { work, .. } => !matches!(work, Work::Job(Kind::DryRun)),
            Request::PauseJobs { .. } | Request::CancelJobs { .. } | Request::AddDisk { .. } => {
                true
            }
            Request::Upgrade | Request::SetKeys { .. } => true,
            Request::Snapshot(request) => matches!(
                request,
                SnapshotRequest::Create { .. }
                    | SnapshotRequest::Delete { .. }
                    | SnapshotRequest::Rollback { .. }
                    | SnapshotRequest::Hold { .. }
                    | SnapshotRequest::Release { .. }
            ),
            _ => false,
        }
    }

    pub(crate) fn joining_disks(&self) -> Vec<&PathBuf> {
        match self {
            Request::AddDisk { path, .. } => vec![path],
            Request::Run {
                work: Work::Replace { pairs, .. },
                ..
            } => pairs.iter().map(|(_, new)| new).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether an encrypted pool must be unlocked for it.
    pub(crate) fn needs_key(&self) -> bool {
        match self {
            Request::Run { work, .. } => matches!(
                work,
                Work::Convert { .. }
                    | Work::Compress { .. }
                    | Work::Replace {
                        accepts_loss: true,
                        ..
                    }
                    | Work::Job(Kind::Compact | Kind::Convert | Kind::Prune)
            ),
            _ => matches!(
                self,
                Request::Check
                    | Request::Inspect { .. }
                    | Request::Export { .. }
                    | Request::Snapshot(_)
            ),
        }
    }

    /// Whether it needs the threads that run jobs.
    pub(crate) fn awaits_job(&self) -> bool {
        matches!(
            self,
            Request::Run { waits: true, .. }
                | Request::Check
                | Request::Snapshot(SnapshotRequest::Delete { waits: true, .. })
        )
    }
}

/// What may come before a reply.
pub(crate) enum Interim {
    Job(JobStatus),
    /// Some of the paths of a `snapshot diff`. The reply has the rest.
    Paths(Difference),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Status(Box<Status>),
    Jobs(Vec<JobStatus>),
    Report(Report),
    Check(Check),
    Inspection(Inspection),
    Export(Export),
    Taken(Taken),
    Snapshots(SnapshotList),
    Holds(Holds),
    /// With the mount's identity.
    SnapshotMount(SnapshotMount, String),
    Freed(Freed),
    Difference(Difference),
    /// Whether the pool got a feature that it lacked.
    Upgraded(bool),
    Keys(Keyring),
    Estimate(Estimate),
}

impl Reply {
    pub(crate) fn health(&self) -> Option<Health> {
        match self {
            Reply::Status(status) => Some(status.assessment.health),
            Reply::Report(report) | Reply::Check(Check { report, .. }) => Some(report.health),
            Reply::Export(export)
                if export.metadata_loss.is_some() || !export.lost_ranges.is_empty() =>
            {
                Some(Health::Damaged)
            }
            _ => None,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub name: String,
    pub id: String,
    #[serde(flatten)]
    pub assessment: Assessment,
    pub mounted: bool,
    pub mountpoint: Option<String>,
    pub pid: Option<u32>,
    /// Why the pool takes no writes, if it takes none.
    pub read_only: Option<String>,
    pub code: String,
    /// The bytes of stripes in each code.
    pub codes: Vec<CodeUse>,
    /// What a release must know to open the pool.
    #[serde(default)]
    pub features: Vec<String>,
    /// That of new stripes.
    #[serde(default)]
    pub compression: String,
    /// The bytes of files for each byte that they take.
    #[serde(default)]
    pub compression_ratio: f64,
    #[serde(default)]
    pub encrypted: bool,
    pub usable_bytes: u64,
    pub used_bytes: u64,
    pub dead_bytes: u64,
    /// `None` without the key.
    #[serde(default)]
    pub snapshot_count: Option<usize>,
    /// What only snapshots hold. It is part of `used_bytes`.
    #[serde(default)]
    pub snapshot_bytes: u64,
    pub last_scrub: Option<i64>,
    pub jobs: Vec<JobStatus>,
    pub disks: Vec<DiskStatus>,
    /// Empty unless some process has the pool open.
    pub helpers: Vec<HelperStatus>,
    /// Paths of the pool file that hold none of its disks.
    pub unused_paths: Vec<UnusedPath>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CodeUse {
    pub code: String,
    pub bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DiskStatus {
    pub id: String,
    pub path: String,
    /// The disk's id, if it is a domain of its own.
    pub domain: String,
    pub state: DiskState,
    /// It is missing because it was taken offline.
    #[serde(default)]
    pub offline: bool,
    /// `active`, `leaving`, `vacant` or `dead`.
    pub role: String,
    pub problem: Option<String>,
    pub stored_bytes: u64,
    pub free_bytes: Option<u64>,
    #[serde(flatten)]
    pub errors: ErrorCounts,
    /// `None` for a directory.
    #[serde(default)]
    pub store: Option<StoreStatus>,
}

impl DiskStatus {
    /// Whether it counts toward a majority while it is active.
    pub(crate) fn votes(&self) -> bool {
        self.store.as_ref().is_none_or(|store| store.fences)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StoreStatus {
    /// Since the pool was opened.
    #[serde(flatten)]
    pub metered: Metered,
    pub egress: f64,
    /// Of the bytes that were fetched.
    pub cost: f64,
    pub fences: bool,
    /// When a scrub last read all of it.
    pub last_read: Option<i64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Estimate {
    pub job: Kind,
    pub bytes_read: u64,
    /// Those of them that have a price.
    pub priced_bytes: u64,
    pub cost: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct UnusedPath {
    pub path: String,
    pub problem: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub job: Kind,
    pub health: Health,
    #[serde(flatten)]
    pub counts: Counts,
    pub damaged_files: Vec<String>,
    pub damaged_file_count: u64,
    pub seconds: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Check {
    #[serde(flatten)]
    pub report: Report,
    pub problems: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Inspection {
    pub path: String,
    pub inode: u64,
    pub size: u64,
    pub extents: u64,
    /// Bytes that are held with the metadata, and not in a stripe.
    pub journaled_bytes: u64,
    pub tolerance_left: usize,
    pub stripes: Vec<StripeStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StripeStatus {
    pub id: String,
    pub code: String,
    /// How much of the file is in it.
    pub bytes: u64,
    pub tolerance_left: usize,
    /// The id of each shard's disk.
    pub disks: Vec<Option<String>>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Export {
    pub files: u64,
    pub bytes: u64,
    pub lost_ranges: Vec<LostRange>,
    /// Entries that could not be made, each with the reason.
    pub failures: Vec<String>,
    pub metadata_loss: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LostRange {
    pub path: String,
    pub offset: u64,
    pub length: u64,
}

/// A new snapshot.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Taken {
    pub name: String,
    /// From the pool's root.
    pub path: String,
    /// It gave the pool the feature.
    pub first: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotList {
    pub snapshots: Vec<SnapshotStatus>,
    pub snapshot_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Holds {
    pub names: Vec<String>,
    /// Whether they are now held or released.
    pub held: bool,
    /// It gave the pool the feature.
    pub first: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotMount {
    pub name: String,
    pub mountpoint: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Freed {
    pub freed_bytes: u64,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::fuzz;

    #[test]
    fn mutated_requests_are_parsed_or_refused() {
        let pairs = vec![(
            DiskName {
                word: "d1".into(),
                path: "/d1".into(),
            },
            "/d2".into(),
        )];
        let work = Work::Replace {
            pairs,
            is_forced: true,
            accepts_loss: false,
        };
        let valid = serde_json::to_vec(&Request::Run {
            work,
            options: Options::default(),
            waits: true,
        })
        .unwrap();
        fuzz::assert_mixed(
            fuzz::mutations(&valid).map(|line| serde_json::from_slice::<Request>(&line).is_ok()),
        );
        assert!(serde_json::from_slice::<Request>(&[b'['; 1 << 20]).is_err());
    }
}
