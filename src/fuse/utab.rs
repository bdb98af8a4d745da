//! Lists a mount in util-linux's own table. Given an absolute path, umount(8) otherwise takes any
//! FUSE mount for plain `fuse`, and never runs our helper, which waits for the last commit.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

const TABLE: &str = "/run/mount/utab";
const HELPERS: [&str; 2] = ["/sbin/umount.fuse.regenfs", "/usr/sbin/umount.fuse.regenfs"];
const OPTION: &[u8] = b" OPTS=x-regenfs\n";

/// Only root can, and only the helper makes it worth doing.
pub(super) fn add(source: &str, point: &Path) {
    if rustix::process::geteuid().is_root() && HELPERS.iter().any(|it| Path::new(it).exists()) {
        let line = [
            b"SRC=",
            &escape(source.as_bytes())[..],
            &target(point),
            b"ROOT=/",
            OPTION,
        ]
        .concat();
        if let Err(error) = rewrite(point, &line) {
            log::warn!(
                "`umount` may not wait for the last commit, since {TABLE} cannot be written: {error}"
            );
        }
    }
}

pub(super) fn remove(point: &Path) {
    let table = fs::read(TABLE).unwrap_or_default();
    if lines(&table).any(|line| is_ours(line, point)) {
        let _ = rewrite(point, b"");
    }
}

fn lines(table: &[u8]) -> impl Iterator<Item = &[u8]> {
    table.split_inclusive(|byte| *byte == b'\n')
}

fn target(point: &Path) -> Vec<u8> {
    [b" TARGET=", &escape(point.as_os_str().as_bytes())[..], b" "].concat()
}

fn is_ours(line: &[u8], point: &Path) -> bool {
    let target = target(point);
    line.ends_with(OPTION) && line.windows(target.len()).any(|part| part == target)
}

fn escape(field: &[u8]) -> Vec<u8> {
    let escape = |byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![*byte],
    };
    field.iter().flat_map(escape).collect()
}

/// Under the lock that util-linux takes, and by a rename, as it does.
fn rewrite(point: &Path, new_line: &[u8]) -> io::Result<()> {
    let table = Path::new(TABLE);
    fs::create_dir_all(table.parent().unwrap_or(table))?;
    let lock = File::options()
        .append(true)
        .create(true)
        .open(table.with_extension("lock"))?;
    lock.lock()?;
    let old = match fs::read(table) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        read => read?,
    };
    let kept: Vec<&[u8]> = lines(&old)
        .filter(|line| !is_ours(line, point))
        .chain([new_line])
        .collect();
    let new = table.with_extension("regenfs");
    fs::write(&new, kept.concat())?;
    fs::set_permissions(&new, fs::Permissions::from_mode(0o644))?;
    fs::rename(new, table)
}
