//! `regenfs-generator`, which systemd runs at boot and at each reload. It orders each pool as a
//! filesystem is ordered: after its drives, and before all that uses files. It requires no drive,
//! and nothing of the boot requires the pool, so that neither can stop the other by being dead.

mod machine;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Parser;

use crate::disk::s3::Address;
use crate::error::{Context, Result};
use crate::pool::{PoolFile, locate, pool_files, resolved};
use crate::text;
use machine::{FstabLine, Machine};

const LOCAL_SERVICE: &str = "DefaultDependencies=no
After=local-fs-pre.target systemd-remount-fs.service systemd-journald.socket zfs-mount.service
Before=local-fs.target umount.target
Conflicts=umount.target
";
const REMOTE_SERVICE: &str = "Wants=network-online.target
After=network.target network-online.target remote-fs-pre.target
";

/// Orders each pool's systemd units after its drives. systemd runs this by itself.
#[derive(Parser)]
pub(super) struct Generator {
    /// Where to write. Only the first is used
    #[arg(required = true, value_name = "DIR")]
    folders: Vec<PathBuf>,
}

pub(super) fn run(args: &Generator) -> Result<u8> {
    let (machine, units) = (Machine::read(), &args.folders[0]);
    // The pool's own unit reports a failure too, and the other pools must not suffer.
    let report = |written: Result<()>| written.unwrap_or_else(|error| log::warn!("{error}"));
    for path in pool_files()? {
        report(PoolFile::load(&path).and_then(|file| order_service(&file, &machine, units)));
    }
    for line in machine.fstab.iter().filter(|line| line.is_pool()) {
        report(order_fstab_line(line, &machine, units));
    }
    Ok(0)
}

/// Every place where a drive that holds one of the paths could be mounted.
fn drives<'a>(paths: impl IntoIterator<Item = &'a Path>) -> BTreeSet<PathBuf> {
    let paths = paths
        .into_iter()
        .flat_map(|path| [path.to_owned(), resolved(path)]);
    paths
        .flat_map(|path| {
            path.ancestors()
                .map(Path::to_owned)
                .collect::<Vec<PathBuf>>()
        })
        .collect()
}

fn drives_of(file: &PoolFile, point: Option<&Path>) -> BTreeSet<PathBuf> {
    let own = file
        .disks
        .iter()
        .filter(|disk| !Address::is_meant(disk))
        .chain([&file.index, &file.path])
        .map(PathBuf::as_path);
    let mut drives = drives(own.chain(point.and_then(Path::parent)));
    // The mount refuses such a drive, and says why.
    drives.retain(|drive| point.is_none_or(|point| !drive.starts_with(point)));
    drives
}

fn after(drives: &BTreeSet<PathBuf>) -> String {
    let units = drives.iter().filter_map(|drive| unit_stem(drive));
    units
        .map(|stem| format!("After={stem}.mount\nAfter={stem}.automount\n"))
        .collect()
}

fn order_service(file: &PoolFile, machine: &Machine, units: &Path) -> Result<()> {
    let instance = escaped(file.name().as_bytes());
    let service = format!("regenfs@{instance}.service");
    let settings = machine.service(&service, &file.name());
    let drives = drives_of(file, settings.point.as_deref());
    // Taking a late drive for an early one would make a cycle, which systemd breaks at random.
    let is_local = settings.point.is_some()
        && !settings.needs_network
        && !file.has_stores()
        && !drives.iter().any(|it| machine.mounts_late(it));
    let (order, target) = match is_local {
        true => (LOCAL_SERVICE, "local-fs.target"),
        false => (REMOTE_SERVICE, "remote-fs.target"),
    };
    let after = after(&drives);
    write(
        &units.join(format!("{service}.d/disks.conf")),
        &format!("[Unit]\n{after}{order}"),
    )?;
    write(
        &units.join(format!("regenfs-scrub@{instance}.service.d/disks.conf")),
        &format!(
            "[Unit]\n{after}{}",
            if file.has_stores() {
                REMOTE_SERVICE
            } else {
                ""
            }
        ),
    )?;

    // This is what `RequiresMountsFor=` looks for. The service has mounted it before it starts.
    let is_free = |point: &PathBuf| {
        settings.is_enabled
            && (is_local || !machine.is_needed_early(point))
            && machine.fstab.iter().all(|line| line.point != *point)
    };
    let Some((stem, point)) = settings
        .point
        .filter(is_free)
        .and_then(|it| Some((unit_stem(&it)?, it)))
    else {
        return Ok(());
    };
    let [name, point] =
        [file.name(), point.to_string_lossy().into_owned()].map(|it| it.replace('%', "%%"));
    let unit = format!(
        "[Unit]\nDocumentation=man:regenfs-mount(1)\nDefaultDependencies=no\nRequires={service}\nAfter={service}\n\
         Before={target} umount.target\nConflicts=umount.target\n\n\
         [Mount]\nWhat={name}\nWhere={point}\nType=regenfs\nTimeoutSec=10min\n"
    );
    write(&units.join(format!("{stem}.mount")), &unit)
}

fn order_fstab_line(line: &FstabLine, machine: &Machine, units: &Path) -> Result<()> {
    let file = PoolFile::load(&locate(&line.source)?)?;
    let mut drives = drives_of(&file, Some(&line.point));
    drives.retain(|drive| line.has_option("_netdev") || !machine.mounts_late(drive));
    let Some(stem) = unit_stem(&line.point) else {
        return Ok(());
    };
    // A scrub that started first would hold the pool's lock against the mount.
    let scrub = format!("regenfs-scrub@{}.service", escaped(file.name().as_bytes()));
    let order = format!("[Unit]\n{}Before={scrub}\n", after(&drives));
    write(&units.join(format!("{stem}.mount.d/regenfs.conf")), &order)
}

fn write(path: &Path, unit: &str) -> Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| fs::write(path, unit))
        .context(|| format!("cannot write {}", text::path(path)))
}

/// The name of the units for a mount point, without its suffix. `None` for the root, and if it is too long.
fn unit_stem(path: &Path) -> Option<String> {
    let stem = escaped(path.strip_prefix("/").ok()?.as_os_str().as_bytes());
    (1..=255 - ".automount".len())
        .contains(&stem.len())
        .then_some(stem)
}

/// As `systemd-escape` writes it.
fn escaped(name: &[u8]) -> String {
    let escape = |(at, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        b'.' if at > 0 => ".".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    name.iter().enumerate().map(escape).collect()
}
