//! `regenfs-generator`, which systemd runs at boot and at each reload. It orders each pool's units
//! after whichever drives hold its disks. Waiting for `local-fs.target` would miss those marked
//! `nofail`, and requiring them would keep a pool with a dead drive from mounting.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Parser;

use crate::error::{Context, Result};
use crate::pool::{PoolFile, pool_files, resolved};
use crate::text;

/// Orders each pool's systemd units after its drives. systemd runs this by itself.
#[derive(Parser)]
pub(super) struct Generator {
    /// Where to write. Only the first is used
    #[arg(required = true, value_name = "DIR")]
    folders: Vec<PathBuf>,
}

pub(super) fn run(args: &Generator) -> Result<u8> {
    for path in pool_files()? {
        // The pool's own unit reports this too, and the other pools must not suffer.
        let written =
            PoolFile::load(&path).and_then(|file| write_orderings(&file, &args.folders[0]));
        written.unwrap_or_else(|error| log::warn!("{error}"));
    }
    Ok(0)
}

fn write_orderings(file: &PoolFile, units: &Path) -> Result<()> {
    let paths = file.disks.iter().chain([&file.index]);
    let mounts: BTreeSet<String> = paths
        .flat_map(|path| [path.clone(), resolved(path)])
        .flat_map(|path| {
            path.ancestors()
                .filter_map(mount_unit)
                .collect::<Vec<String>>()
        })
        .collect();
    let lines: String = mounts
        .iter()
        .map(|unit| format!("After={unit}\n"))
        .collect();
    for service in ["regenfs", "regenfs-scrub"] {
        let folder = units.join(format!(
            "{service}@{}.service.d",
            escaped(file.name().as_bytes())
        ));
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(folder.join("disks.conf"), format!("[Unit]\n{lines}")))
            .context(|| format!("cannot write in {}", text::path(&folder)))?;
    }
    Ok(())
}

/// The unit that would mount something there. `None` for the root, and if the name is too long.
fn mount_unit(path: &Path) -> Option<String> {
    let relative = path.strip_prefix("/").ok()?.as_os_str().as_bytes();
    let unit = format!("{}.mount", escaped(relative));
    (!relative.is_empty() && unit.len() <= 255).then_some(unit)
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
