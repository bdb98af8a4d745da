//! What can be told of the drive at a path, apart from what its label says.

use std::ffi::OsString;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, major, minor};

const BLOCK_DEVICES: &str = "/sys/dev/block";

fn names_in(folder: &Path) -> Vec<OsString> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .map(|it| it.file_name())
        .filter(|it| it != "lost+found")
        .collect()
}

fn is_mount_point(path: &Path) -> bool {
    rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::empty())
        .is_ok_and(|it| it.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

/// Why a path has no label, if it is not for want of a mounted drive.
pub(super) fn why_unlabelled(path: &Path) -> Option<&'static str> {
    let names = names_in(path);
    let is_alone_on_drive = |parent: &Path| {
        is_mount_point(parent)
            && names_in(parent)
                .iter()
                .all(|it| Some(&**it) == path.file_name())
    };
    if names.iter().any(|name| name == super::LOCK)
        && names
            .iter()
            .all(|name| name.to_str().is_some_and(super::is_own_name))
    {
        Some(
            "its label is gone; `regenfs disk replace`, with this path for both disks, puts it back",
        )
    } else if !is_mount_point(path) && !path.parent().is_some_and(is_alone_on_drive) {
        None
    } else if names.is_empty() {
        Some("an empty drive is mounted there; `regenfs disk replace` takes it in")
    } else {
        Some("the drive that is mounted there has other files, and no label")
    }
}

/// Whether a filesystem's block device seems to have been pulled.
pub(super) fn is_unlisted(device: u64) -> bool {
    major(device) != 0
        && !Path::new(&format!(
            "{BLOCK_DEVICES}/{}:{}",
            major(device),
            minor(device)
        ))
        .exists()
}

/// Changes whenever something is mounted, unmounted, plugged in or pulled.
pub(super) fn fingerprint() -> u64 {
    let mut hasher = DefaultHasher::new();
    fs::read("/proc/self/mountinfo").ok().hash(&mut hasher);
    names_in(Path::new(BLOCK_DEVICES)).hash(&mut hasher);
    hasher.finish()
}
