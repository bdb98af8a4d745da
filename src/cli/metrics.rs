//! `status --prometheus`: the pool's state in Prometheus's text format.

use std::fmt::Write;

use crate::daemon::protocol::{DiskStatus, Status, StoreStatus};
use crate::health::Health;
use crate::jobs::JobStatus;
use crate::pool::DiskState;
use crate::text::name_of;

type Labels = Vec<(&'static str, String)>;

struct Metrics {
    pool: String,
    text: String,
}

impl Metrics {
    /// A name that ends in `_total` is a counter's.
    fn family<T: std::fmt::Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, T)>,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let _ = write!(
            self.text,
            "# HELP regenfs_{name} {help}\n# TYPE regenfs_{name} {kind}\n"
        );
        for (labels, value) in samples {
            let label = |(key, value): (&str, String)| {
                // Names are already plain text, so they hold no line ends.
                format!(
                    "{key}=\"{}\"",
                    value.replace('\\', "\\\\").replace('"', "\\\"")
                )
            };
            let labels: Vec<String> = [("pool", self.pool.clone())]
                .into_iter()
                .chain(labels)
                .map(label)
                .collect();
            let _ = writeln!(self.text, "regenfs_{name}{{{}}} {value}", labels.join(","));
        }
    }
}

pub(super) fn render(status: &Status) -> String {
    let mut metrics = Metrics {
        pool: status.name.clone(),
        text: String::new(),
    };
    add_pool(&mut metrics, status);
    add_disks(&mut metrics, &status.disks);
    add_jobs(&mut metrics, &status.jobs);
    let helpers = status.helpers.iter().enumerate().map(|(number, helper)| {
        let labels = vec![
            ("helper", number.to_string()),
            ("command", helper.command.join(" ")),
        ];
        (labels, u64::from(helper.state == "running"))
    });
    metrics.family("helper_up", "Whether a helper is running.", helpers);
    metrics.text
}

fn add_pool(metrics: &mut Metrics, status: &Status) {
    let found = &status.assessment;
    let identity = vec![("id", status.id.clone()), ("code", status.code.clone())];
    metrics.family(
        "pool_info",
        "The pool's id, and the code of its new stripes.",
        [(identity, 1)],
    );
    let healths = [Health::Healthy, Health::Degraded, Health::Damaged];
    let health = |health: Health| {
        (
            vec![("health", name_of(&health))],
            u64::from(health == found.health),
        )
    };
    metrics.family(
        "health",
        "1 for the health that the pool has.",
        healths.map(health),
    );
    let figures: [(&str, &str, u64); 13] = [
        (
            "mounted",
            "Whether the pool is mounted.",
            status.mounted.into(),
        ),
        (
            "read_only",
            "Whether the pool takes no writes.",
            status.read_only.is_some().into(),
        ),
        (
            "tolerance_disks",
            "How many disks the whole pool may lose.",
            found.tolerance as u64,
        ),
        (
            "tolerance_left_disks",
            "How many more it may lose now.",
            found.tolerance_left as u64,
        ),
        (
            "usable_bytes",
            "The bytes of files that the pool can hold.",
            status.usable_bytes,
        ),
        (
            "used_bytes",
            "The bytes of files that it holds.",
            status.used_bytes,
        ),
        (
            "dead_bytes",
            "The bytes that compaction could free.",
            status.dead_bytes,
        ),
        (
            "encrypted",
            "Whether the pool is encrypted.",
            status.encrypted.into(),
        ),
        (
            "snapshot_bytes",
            "The bytes that only snapshots hold.",
            status.snapshot_bytes,
        ),
        (
            "degraded_stripes",
            "Stripes that lack a shard.",
            found.degraded_stripes,
        ),
        (
            "damaged_files",
            "Files that cannot be read in full.",
            found.damaged_file_count,
        ),
        (
            "metadata_lost",
            "Whether metadata is lost.",
            found.metadata_loss.is_some().into(),
        ),
        (
            "problems",
            "How many problems and warnings `status` lists.",
            found.problems.len() as u64,
        ),
    ];
    for (name, help, value) in figures {
        metrics.family(name, help, [(Labels::new(), value)]);
    }
    let snapshots = status
        .snapshot_count
        .map(|count| (Labels::new(), count as u64));
    metrics.family("snapshots", "How many snapshots the pool has.", snapshots);
    let ratio = [(Labels::new(), status.compression_ratio)];
    metrics.family(
        "compression_ratio",
        "The bytes of files for each byte that they take.",
        ratio,
    );
    let last_scrub = status
        .last_scrub
        .map(|time| (Labels::new(), time.max(0) as u64));
    metrics.family(
        "last_scrub_timestamp_seconds",
        "When the last full scrub ended.",
        last_scrub,
    );
}

fn add_disks(metrics: &mut Metrics, disks: &[DiskStatus]) {
    let labels = |disk: &DiskStatus, more: &[(&'static str, String)]| -> Labels {
        let own = [
            ("disk", disk.id.clone()),
            ("path", disk.path.clone()),
            ("domain", disk.domain.clone()),
        ];
        [&own[..], more].concat()
    };
    let states = disks.iter().flat_map(|disk| {
        [DiskState::Online, DiskState::Missing, DiskState::Faulted].map(|state| {
            let more = [("role", disk.role.clone()), ("state", name_of(&state))];
            (labels(disk, &more), u64::from(state == disk.state))
        })
    });
    metrics.family("disk_state", "1 for the state that a disk is in.", states);
    let stored = disks
        .iter()
        .map(|disk| (labels(disk, &[]), disk.stored_bytes));
    metrics.family(
        "disk_stored_bytes",
        "The bytes of shards on a disk.",
        stored,
    );
    let free = disks
        .iter()
        .filter_map(|disk| Some((labels(disk, &[]), disk.free_bytes?)));
    metrics.family(
        "disk_free_bytes",
        "The free bytes of a disk that is online.",
        free,
    );
    let errors = disks.iter().flat_map(|disk| {
        let counts = disk.errors;
        [
            ("read", counts.read_errors),
            ("write", counts.write_errors),
            ("checksum", counts.checksum_errors),
        ]
        .map(|(kind, count)| (labels(disk, &[("kind", kind.to_owned())]), count))
    });
    metrics.family(
        "disk_errors_total",
        "Errors since the disk joined the pool.",
        errors,
    );
    let of_stores = |value: fn(&StoreStatus) -> Option<u64>| {
        let sample =
            move |disk: &DiskStatus| Some((labels(disk, &[]), value(disk.store.as_ref()?)?));
        disks.iter().filter_map(sample)
    };
    metrics.family(
        "disk_requests_total",
        "Requests to a disk's store since the pool was opened.",
        of_stores(|it| Some(it.metered.requests)),
    );
    metrics.family(
        "disk_fetched_bytes_total",
        "The bytes that they fetched.",
        of_stores(|it| Some(it.metered.bytes_fetched)),
    );
    metrics.family(
        "disk_sent_bytes_total",
        "The bytes that they sent.",
        of_stores(|it| Some(it.metered.bytes_sent)),
    );
    metrics.family(
        "disk_last_read_timestamp_seconds",
        "When a scrub last read all of a disk in a store.",
        of_stores(|it| it.last_read.map(|time| time.max(0) as u64)),
    );
}

/// Prometheus keeps the label `job` for itself.
fn add_jobs(metrics: &mut Metrics, jobs: &[JobStatus]) {
    let each = |value: fn(&JobStatus) -> u64| {
        jobs.iter()
            .map(move |job| (vec![("kind", job.job.to_string())], value(job)))
    };
    metrics.family(
        "job_done_bytes",
        "How much of a job is done.",
        each(|job| job.done_bytes),
    );
    metrics.family(
        "job_size_bytes",
        "How much a job has to do in all.",
        each(|job| job.total_bytes),
    );
    metrics.family(
        "job_paused",
        "Whether a job is paused.",
        each(|job| job.paused.into()),
    );
}
