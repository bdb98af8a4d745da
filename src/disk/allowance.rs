//! How much memory this process may use, by the machine's size and by its cgroups' limits.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

/// With this much, every buffer has its full size. With less they shrink in step, down to an eighth.
const AMPLE_BYTES: u64 = 1 << 30;
const LEAST_BYTES: u64 = AMPLE_BYTES / 8;
/// With this much, spinning disks get their largest shards, and the buffers that those need.
const ROOMY_BYTES: u64 = 7 << 30;
const LIMITS: [&str; 3] = ["memory.max", "memory.high", "memory.limit_in_bytes"];

static ALLOWANCE_BYTES: LazyLock<u64> = LazyLock::new(|| {
    let text = |path: &str| fs::read_to_string(path).unwrap_or_default();
    let cgroups = cgroup_limit(Path::new("/sys/fs/cgroup"), &text("/proc/self/cgroup"));
    let least = cgroups
        .into_iter()
        .chain(installed(&text("/proc/meminfo")))
        .min();
    least.unwrap_or(AMPLE_BYTES).max(LEAST_BYTES)
});

/// The size of a buffer that has `full_bytes` where memory is ample.
pub(crate) fn afford(full_bytes: usize) -> usize {
    (full_bytes as u64 * AMPLE_BYTES.min(*ALLOWANCE_BYTES) / AMPLE_BYTES) as usize
}

/// The same for one that has them only where memory is roomy.
pub(crate) fn afford_roomy(full_bytes: usize) -> usize {
    (full_bytes as u64 * ROOMY_BYTES.min(*ALLOWANCE_BYTES) / ROOMY_BYTES) as usize
}

fn installed(meminfo: &str) -> Option<u64> {
    let kib = meminfo
        .strip_prefix("MemTotal:")?
        .split_whitespace()
        .next()?;
    kib.parse::<u64>().ok().map(|kib| kib << 10)
}

/// The lowest of a process's cgroups and their ancestors, in either version.
fn cgroup_limit(top: &Path, memberships: &str) -> Option<u64> {
    let limit = |line: &str| {
        let (controller, group) = line.split_once(':')?.1.split_once(":/")?;
        let folders = Path::new(group)
            .ancestors()
            .filter(|_| matches!(controller, "" | "memory"));
        folders
            .flat_map(|folder| LIMITS.map(|name| top.join(controller).join(folder).join(name)))
            .filter_map(|path| fs::read_to_string(path).ok()?.trim().parse().ok())
            .min()
    };
    memberships.lines().filter_map(limit).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_up_counts() {
        let top = tempfile::tempdir().unwrap();
        for (name, value) in [
            ("slice/unit/memory.max", "max\n"),
            ("slice/memory.high", "300\n"),
            ("other/memory.max", "1\n"),
            ("memory/memory.limit_in_bytes", "200\n"),
        ] {
            fs::create_dir_all(top.path().join(name).parent().unwrap()).unwrap();
            fs::write(top.path().join(name), value).unwrap();
        }
        assert_eq!(cgroup_limit(top.path(), "0::/slice/unit\n"), Some(300));
        // A container sees its own group at the top, whatever the host calls it.
        assert_eq!(
            cgroup_limit(top.path(), "5:cpu:/other\n4:memory:/docker/a\n"),
            Some(200)
        );
        assert_eq!(cgroup_limit(top.path(), "0::/\n"), None);
    }
}
