//! `status` as text: health first, then space and disks, and last what to do.

use super::output::{coloured, say, table};
use super::report;
use crate::daemon::protocol::{DiskStatus, Status};
use crate::health::Health;
use crate::jobs::Kind;
use crate::pool::{DiskState, PoolFile, features};
use crate::stripe::helper::HelperStatus;
use crate::text;

pub(super) fn health_word(health: Health) -> String {
    match health {
        Health::Healthy => coloured("healthy", 32),
        Health::Degraded => coloured("degraded", 33),
        Health::Damaged => coloured("damaged", 31),
    }
}

fn has_domains(status: &Status) -> bool {
    status.disks.iter().any(|disk| disk.domain != disk.id)
}

pub(super) fn survives(status: &Status) -> String {
    let found = &status.assessment;
    let disks = text::count(found.tolerance, "disk");
    match (found.tolerance_left, found.domain_tolerance) {
        (0, _) => format!("no further loss (when whole, any {disks})"),
        (left, _) if left < found.tolerance => format!(
            "the loss of {} (when whole, any {disks})",
            text::count(left, "more disk")
        ),
        _ if !has_domains(status) => format!("the loss of any {disks}"),
        (_, 0) => format!("the loss of any {disks}, but of no whole domain"),
        (_, domains) => format!(
            "the loss of any {disks}, or of {}",
            text::count(domains, "whole domain")
        ),
    }
}

pub(super) fn show_features(status: &Status) {
    if !status.features.is_empty() {
        say!(
            "  features  {} (older releases refuse this pool)",
            status.features.join(", ")
        );
    }
}

pub(super) fn show(status: &Status, file: &PoolFile) {
    let found = &status.assessment;
    let place = match &status.mountpoint {
        Some(point) => format!("mounted on {point}"),
        None if status.mounted => "mounted in a container, or detached and still in use".to_owned(),
        None => "not mounted".to_owned(),
    };
    say!("{}: {}, {place}", status.name, health_word(found.health));
    say!("  survives  {}", survives(status));
    say!(
        "  space     {} used of {}",
        text::size(status.used_bytes),
        text::size(status.usable_bytes)
    );
    if status.snapshot_count > Some(0) || status.snapshot_bytes > 0 {
        let count = status
            .snapshot_count
            .map_or("some".to_owned(), |it| it.to_string());
        say!(
            "  snapshots {count}, which alone hold {} of that",
            text::size(status.snapshot_bytes)
        );
    }
    if status.features.iter().any(|it| it == features::COMPRESSION) {
        say!(
            "  compress  {}, and the files are {:.2} times what they take",
            status.compression,
            status.compression_ratio
        );
    }
    let others = status.codes.iter().filter(|it| it.code != status.code);
    let others: Vec<String> = others
        .map(|it| format!("{} in {}", text::size(it.bytes), it.code))
        .collect();
    let mix = if others.is_empty() {
        String::new()
    } else {
        format!(" (also {})", others.join(", "))
    };
    say!("  code      {}{mix}", status.code);
    show_features(status);
    for job in &status.jobs {
        say!("  {:9} {}", job.job.to_string(), report::progress(job));
    }
    say!();
    show_disks(status);
    show_stores(status);
    if !status.helpers.is_empty() {
        let row = |it: &HelperStatus| {
            let state = it.problem.as_ref().map_or(it.state.clone(), |problem| {
                format!("{}: {problem}", it.state)
            });
            vec![it.command.join(" "), it.disks.len().to_string(), state]
        };
        say!();
        table(
            &["HELPER", ">DISKS", "STATE"],
            status.helpers.iter().map(row),
        );
    }
    let unused = status
        .unused_paths
        .iter()
        .map(|it| format!("{}: {}", it.path, it.problem));
    let notes: Vec<String> = found
        .problems
        .iter()
        .cloned()
        .chain(unused)
        .chain(status.read_only.clone())
        .collect();
    if !notes.is_empty() {
        say!("\n{}", notes.join("\n"));
    }
    report::damaged_files(&found.damaged_files, found.damaged_file_count);
    if let Some(advice) = advice(status, &file.argument()) {
        say!("\nNext: {advice}");
    }
}

fn show_disks(status: &Status) {
    let mut headings = vec![
        "DISK",
        "PATH",
        "STATE",
        ">STORED",
        ">FREE",
        ">ERRORS read/write/sum",
    ];
    headings.extend(has_domains(status).then_some("DOMAIN"));
    let row = |disk: &DiskStatus| {
        let role = if disk.role == "active" {
            String::new()
        } else {
            format!(", {}", disk.role)
        };
        let errors = disk.errors;
        let mut row = vec![
            disk.id.clone(),
            disk.path.clone(),
            if disk.offline {
                format!("offline{role}")
            } else {
                format!("{}{role}", text::name_of(&disk.state))
            },
            text::size(disk.stored_bytes),
            disk.free_bytes.map_or("-".to_owned(), text::size),
            format!(
                "{}/{}/{}",
                errors.read_errors, errors.write_errors, errors.checksum_errors
            ),
        ];
        row.extend(has_domains(status).then(|| disk.domain.clone()));
        row
    };
    table(&headings, status.disks.iter().map(row));
}

fn show_stores(status: &Status) {
    let row = |disk: &DiskStatus| {
        let store = disk.store.as_ref()?;
        Some(vec![
            disk.id.clone(),
            store.metered.requests.to_string(),
            text::size(store.metered.bytes_sent),
            text::size(store.metered.bytes_fetched),
            if store.egress > 0.0 {
                text::money(store.cost)
            } else {
                "free".to_owned()
            },
            store.last_read.map_or("never".to_owned(), text::date),
        ])
    };
    if status.disks.iter().any(|disk| disk.store.is_some()) {
        say!();
        table(
            &[
                "STORE",
                ">REQUESTS",
                ">SENT",
                ">FETCHED",
                ">COST",
                "READ IN FULL",
            ],
            status.disks.iter().filter_map(row),
        );
    }
}

fn advice(status: &Status, pool: &str) -> Option<String> {
    let found = &status.assessment;
    let active = || status.disks.iter().filter(|disk| disk.role == "active");
    let absent: Vec<&DiskStatus> = active()
        .filter(|disk| disk.state != DiskState::Online)
        .collect();
    let is_busy =
        |kind: Kind| status.mounted && status.jobs.iter().any(|job| job.job == kind && !job.paused);
    let width = crate::code::Codec::parse(&status.code).map_or(usize::MAX, |codec| codec.shards());
    let has_majority = 2 * absent.iter().filter(|it| it.votes()).count()
        < active().filter(|it| it.votes()).count();
    let pairs: String = absent
        .iter()
        .map(|disk| {
            match disk
                .problem
                .as_ref()
                .is_some_and(|it| it.starts_with("its label is"))
            {
                true => format!(" {} {}", disk.id, text::shell_word(&disk.path)),
                false => format!(" {} NEW_DIR", disk.id),
            }
        })
        .collect();
    let force = if has_majority { "" } else { " --force" };
    Some(
        if let Some(DiskStatus { id, .. }) = absent.iter().find(|disk| disk.offline) {
            format!(
                "take the disk back, or put a new one in its place:\n  regenfs disk online {pool} {id}\n  regenfs disk replace {pool} {id} NEW_DIR"
            )
        } else if !has_majority && absent.iter().all(|disk| disk.store.is_some()) && status.mounted
        {
            "see to the stores or their keys, as the problems above say; the pool then goes on by itself".to_owned()
        } else if found.metadata_loss.is_some() && absent.is_empty() {
            format!(
                "copy out what you need, then go on with what is left:\n  regenfs mount {pool} MOUNTPOINT -o accept_loss"
            )
        } else if found.metadata_loss.is_some() {
            format!(
                "bring the missing disks back. If they are gone for good:\n  regenfs disk replace {pool}{pairs}{force} --accept-loss"
            )
        } else if is_busy(Kind::Rebuild) {
            "wait for the rebuild".to_owned()
        } else if !absent.is_empty() && has_majority && active().count() - absent.len() >= width {
            format!(
                "bring the missing disks back, or rebuild their shards on the others:\n  regenfs rebuild {pool}"
            )
        } else if !absent.is_empty() {
            format!(
                "bring the missing disks back, or put new ones in their place:\n  regenfs disk replace {pool}{pairs}{force}"
            )
        } else if found.damaged_file_count > 0 {
            format!(
                "restore the damaged files from a backup, or delete them, and then:\n  regenfs scrub {pool}"
            )
        } else if found.health == Health::Damaged {
            format!("regenfs check {pool}")
        } else if active().count() < width {
            format!("regenfs disk add {pool} NEW_DIR")
        } else if found.degraded_stripes > 0 || found.tolerance_left < found.tolerance {
            format!("regenfs rebuild {pool}")
        } else if status.jobs.iter().any(|job| job.paused) {
            format!("regenfs job resume {pool}")
        } else {
            return None;
        },
    )
}
