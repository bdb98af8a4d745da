//! The settings of a pool file, which `mount -o` can override.

use std::time::Duration;

use crate::text;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// Keeps sums of times far from overflowing.
const LONGEST: Duration = Duration::from_secs(100 * 365 * DAY.as_secs());

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub scan_interval: Duration,
    pub scrub_interval: Duration,
    pub disk_timeout: Duration,
    /// How long `mount` waits for disks that are late.
    pub disk_wait: Duration,
    /// How long a disk must be missing before its shards are rebuilt on the others unasked.
    pub rebuild_after: Duration,
    /// The bytes a second that jobs may read.
    pub job_rate: Option<u64>,
    /// `None` to find out.
    pub spinning_disks: Option<bool>,
    /// The name in the root under which snapshots appear.
    pub snapshot_dir: String,
    /// The most that is kept beside the index of what was read from stores.
    pub cache_size: u64,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            scan_interval: DAY,
            scrub_interval: 30 * DAY,
            disk_timeout: Duration::from_secs(60),
            disk_wait: Duration::from_secs(3),
            rebuild_after: DAY,
            job_rate: None,
            spinning_disks: None,
            snapshot_dir: ".snapshots".to_owned(),
            cache_size: 1 << 30,
        }
    }
}

impl Settings {
    pub(crate) const KEYS: [&str; 9] = [
        "scan_interval",
        "scrub_interval",
        "disk_timeout",
        "disk_wait",
        "rebuild_after",
        "job_rate",
        "spinning_disks",
        "snapshot_dir",
        "cache_size",
    ];

    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let second = Duration::from_secs(1);
        let time = |least: Duration| match humantime::parse_duration(value.trim()) {
            Ok(time) if (least..=LONGEST).contains(&time) => Ok(time),
            Ok(_) => Err(format!(
                "{key} must be between {}s and 100 years",
                least.as_secs()
            )),
            Err(_) => Err(format!(
                "{key} needs a time such as 30s, 12h or 30d, not {value:?}"
            )),
        };
        let size = || text::parse_size(value).map_err(|problem| format!("{key}: {problem}"));
        match key {
            "scan_interval" => self.scan_interval = time(second)?,
            "scrub_interval" => self.scrub_interval = time(second)?,
            "disk_timeout" => self.disk_timeout = time(second)?,
            "disk_wait" => self.disk_wait = time(Duration::ZERO)?,
            "rebuild_after" => self.rebuild_after = time(Duration::ZERO)?,
            "job_rate" => self.job_rate = Some(size()?).filter(|rate| *rate > 0),
            "cache_size" => self.cache_size = size()?,
            "spinning_disks" => {
                let choice = value
                    .trim()
                    .parse()
                    .map_err(|_| format!("{key} must be true or false, not {value:?}"))?;
                self.spinning_disks = Some(choice);
            }
            "snapshot_dir" => {
                text::check_name(value.as_bytes())
                    .map_err(|problem| format!("{key}: {problem}"))?;
                value.clone_into(&mut self.snapshot_dir);
            }
            _ => {
                let nearest = text::nearest(key, &Settings::KEYS);
                return Err(format!("{key:?} is not a setting; did you mean {nearest}?"));
            }
        }
        Ok(())
    }
}
