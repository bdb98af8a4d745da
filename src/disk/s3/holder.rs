//! Names a process so that others on its machine can tell whether it still runs.

use std::fs::read_to_string;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::text;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Holder {
    host: String,
    /// Hashes, since a store need not know the ids themselves.
    machine: u64,
    boot: u64,
    pid_namespace: u64,
    pid: u32,
    /// Tells it from a later process with its number.
    started: Option<u64>,
}

fn hash_of(path: &str) -> u64 {
    XxHash3_64::oneshot(&std::fs::read(path).unwrap_or_default())
}

/// In clock ticks since the boot. `None` for one that has ended.
fn start_of(pid: u32) -> Option<u64> {
    let stat = read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|state| *state != "Z")?;
    fields.nth(18)?.parse().ok()
}

fn uptime() -> Option<Duration> {
    let figures = read_to_string("/proc/uptime").ok()?;
    Some(Duration::from_secs(
        figures.split('.').next()?.parse().ok()?,
    ))
}

impl Holder {
    pub(crate) fn this_process() -> Holder {
        let (host, pid) = (
            read_to_string("/proc/sys/kernel/hostname"),
            std::process::id(),
        );
        Holder {
            host: host.unwrap_or_default().trim().to_owned(),
            machine: hash_of("/etc/machine-id"),
            boot: hash_of("/proc/sys/kernel/random/boot_id"),
            pid_namespace: std::fs::metadata("/proc/self/ns/pid").map_or(0, |it| it.ino()),
            pid,
            started: start_of(pid),
        }
    }

    /// `None` if it is on another host than `here`, or in another container. It was last heard
    /// of `silence` ago.
    pub(crate) fn is_running(&self, here: &Holder, silence: Duration) -> Option<bool> {
        if (&self.host, self.machine) != (&here.host, here.machine) {
            None
        } else if self.boot != here.boot {
            // One that spoke since this machine started is on a clone of it.
            (silence >= uptime()?).then_some(false)
        } else {
            (self.pid_namespace == here.pid_namespace)
                .then(|| start_of(self.pid).is_some_and(|it| self.started == Some(it)))
        }
    }
}

impl std::fmt::Display for Holder {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let host = text::plain(self.host.as_bytes());
        write!(out, "process {} on {host}", self.pid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_process_of_this_machine_is_known_to_have_ended() {
        let here = Holder::this_process();
        let judge = |edit: fn(&mut Holder), silence: Duration| {
            let mut other = here.clone();
            edit(&mut other);
            other.is_running(&here, silence)
        };
        assert_eq!(judge(|_| {}, Duration::MAX), Some(true));
        assert_eq!(
            judge(|it| it.started = Some(0), Duration::ZERO),
            Some(false)
        );
        assert_eq!(judge(|it| it.boot ^= 1, Duration::MAX), Some(false));
        assert_eq!(judge(|it| it.boot ^= 1, Duration::ZERO), None);
        assert_eq!(judge(|it| it.pid_namespace ^= 1, Duration::MAX), None);
        assert_eq!(judge(|it| it.host.push('2'), Duration::MAX), None);
    }
}
