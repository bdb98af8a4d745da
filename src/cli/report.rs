//! What jobs, `check`, `inspect` and `export` found, as text.

use std::time::Duration;

use super::output::{say, table};
use super::status::health_word;
use crate::daemon::protocol::{Check, Estimate, Export, Inspection, Report};
use crate::health::Health;
use crate::jobs::{JobStatus, Kind};
use crate::pool::PoolFile;
use crate::text::{count, money, size};

/// `--json` lists more.
const MAX_SHOWN_FILES: usize = 20;

pub(super) fn progress(job: &JobStatus) -> String {
    let done = format!("{} of {}", size(job.done_bytes), size(job.total_bytes));
    match job.seconds_left {
        _ if job.paused => format!("{done}, paused"),
        Some(left) => {
            let rounded = if left > 3600 { left / 60 * 60 } else { left };
            let left = humantime::format_duration(Duration::from_secs(rounded));
            format!("{done}, {}/s, {left} left", size(job.bytes_per_second))
        }
        None => done,
    }
}

pub(super) fn jobs(jobs: &[JobStatus]) {
    match jobs {
        [] => say!("No jobs."),
        _ => table(
            &["JOB", "PROGRESS"],
            jobs.iter()
                .map(|job| vec![job.job.to_string(), progress(job)]),
        ),
    }
}

pub(super) fn damaged_files(files: &[String], total: u64) {
    if total > 0 {
        say!("\n{} cannot be read in full:", count(total, "file"));
    }
    files
        .iter()
        .take(MAX_SHOWN_FILES)
        .for_each(|path| say!("  {path}"));
    if files.len() > MAX_SHOWN_FILES {
        say!(
            "  ...and {} more; --json lists them",
            total - MAX_SHOWN_FILES as u64
        );
    }
}

pub(super) fn job(report: &Report, file: &PoolFile) {
    let counts = &report.counts;
    let (shards, read) = (
        count(counts.shards_repaired, "shard"),
        size(counts.bytes_read),
    );
    let (seconds, written) = (report.seconds, size(counts.bytes_rebuilt));
    match report.job {
        Kind::DryRun => say!(
            "Found {} in {seconds:.1} s, and changed nothing.",
            count(counts.shards_found_bad, "bad shard")
        ),
        Kind::Scrub | Kind::Scan => say!("Read {read} and repaired {shards} in {seconds:.1} s."),
        Kind::Compact | Kind::Convert if counts.bytes_read == 0 => {
            say!("Nothing needed writing anew.")
        }
        Kind::Compact | Kind::Convert => say!("Read {read} and wrote it anew in {seconds:.1} s."),
        Kind::Prune => say!("Freed what deleted snapshots held in {seconds:.1} s."),
        Kind::Rebalance | Kind::Remove => say!("Moved {shards} ({written}) in {seconds:.1} s."),
        Kind::Rebuild if counts.bytes_rebuilt == 0 => {
            say!("No shard was missing that had somewhere to go.")
        }
        Kind::Rebuild => {
            let per_byte = |bytes: u64| bytes as f64 / counts.bytes_rebuilt as f64;
            say!("Rebuilt {shards} ({written}) in {seconds:.1} s.");
            say!(
                "Per byte rebuilt: {:.2} read, {:.2} sent.",
                per_byte(counts.bytes_read),
                per_byte(counts.bytes_sent)
            );
        }
    }
    if counts.metadata_faults > 0 {
        say!(
            "Found {} in the copies of the metadata.",
            count(counts.metadata_faults, "fault")
        );
    }
    let skipped = count(counts.stripes_skipped, "stripe");
    match report.job {
        _ if counts.stripes_skipped == 0 => {}
        Kind::Scrub | Kind::Scan | Kind::DryRun => {
            say!("Could not check {skipped} in full, since a disk was away.")
        }
        _ => say!("Left {skipped} alone, for want of a safe place."),
    }
    damaged_files(&report.damaged_files, report.damaged_file_count);
    let (health, pool) = (health_word(report.health), file.argument());
    match (report.health, report.job) {
        (Health::Healthy, _) => say!("The pool is {health}."),
        (_, Kind::DryRun) if counts.shards_found_bad + counts.metadata_faults > 0 => {
            say!("The pool is {health}. Next: regenfs scrub {pool}");
        }
        _ => say!("The pool is {health}. Next: regenfs status {pool}"),
    }
}

pub(super) fn estimate(it: &Estimate) {
    let (job, read) = (it.job, size(it.bytes_read));
    match it.priced_bytes {
        0 => say!("A {job} would read {read}, all of it free."),
        bytes => say!(
            "A {job} would read {read}, of which {} have a price: {} in all.",
            size(bytes),
            money(it.cost)
        ),
    }
}

pub(super) fn check(check: &Check, file: &PoolFile) {
    check.problems.iter().for_each(|problem| say!("{problem}"));
    say!(
        "Found {} in the records.",
        count(check.problems.len(), "problem")
    );
    job(&check.report, file);
}

pub(super) fn inspection(file: &Inspection) {
    say!(
        "{}: inode {}, {} in {}",
        file.path,
        file.inode,
        size(file.size),
        count(file.extents, "extent")
    );
    say!(
        "  survives the loss of {}",
        count(file.tolerance_left, "more disk")
    );
    if file.journaled_bytes > 0 {
        say!(
            "  {} of it is kept with the metadata",
            size(file.journaled_bytes)
        );
    }
    if !file.stripes.is_empty() {
        let rows = file.stripes.iter().map(|stripe| {
            let disks: Vec<&str> = stripe
                .disks
                .iter()
                .map(|disk| disk.as_deref().unwrap_or("(none)"))
                .collect();
            vec![
                stripe.id.clone(),
                size(stripe.bytes),
                stripe.code.clone(),
                stripe.tolerance_left.to_string(),
                disks.join(" "),
            ]
        });
        say!();
        table(&["STRIPE", ">BYTES", "CODE", ">SPARE", "DISKS"], rows);
    }
}

pub(super) fn export(export: &Export) {
    for range in &export.lost_ranges {
        say!(
            "lost: {} bytes at {} of {}",
            range.length,
            range.offset,
            range.path
        );
    }
    export
        .failures
        .iter()
        .for_each(|failure| say!("not copied: {failure}"));
    say!(
        "Copied {} ({}).",
        count(export.files, "file"),
        size(export.bytes)
    );
    if !export.lost_ranges.is_empty() {
        say!("The ranges that are lost read as zeros in the copies.");
    }
    if let Some(loss) = &export.metadata_loss {
        say!("Metadata is lost, so files may be absent or older than they were: {loss}.");
    }
}
