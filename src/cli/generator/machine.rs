//! Reads what fstab and the administrator's units say. A generator cannot ask systemd.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::disk::entries;
use crate::fuse::unescape;
use crate::pool::resolved;

/// Later ones win.
const UNIT_FOLDERS: [&str; 4] = [
    "/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/run/systemd/system",
    "/etc/systemd/system",
];
/// Those that systemd orders after the network by their type alone.
const NETWORK_TYPES: [&str; 18] = [
    "afs",
    "ceph",
    "cifs",
    "davfs",
    "gfs",
    "gfs2",
    "glusterfs",
    "lustre",
    "ncp",
    "ncpfs",
    "nfs",
    "nfs4",
    "ocfs2",
    "orangefs",
    "pvfs2",
    "smb3",
    "smbfs",
    "sshfs",
];

const WAITING_OPTIONS: [&str; 4] = [
    "_netdev",
    "x-systemd.after",
    "x-systemd.requires",
    "x-systemd.requires-mounts-for",
];
const MAX_STACKED_MOUNTS: usize = 4;

pub(super) struct FstabLine {
    pub source: PathBuf,
    pub point: PathBuf,
    kind: String,
    options: String,
}

impl FstabLine {
    fn parse(line: &[u8]) -> Option<FstabLine> {
        let mut fields = line
            .split(u8::is_ascii_whitespace)
            .filter(|it| !it.is_empty());
        let source = fields.next().filter(|it| !it.starts_with(b"#"))?;
        let point = Path::new(&unescape(fields.next()?)).components().collect();
        let mut text = || String::from_utf8_lossy(fields.next().unwrap_or_default()).into_owned();
        Some(FstabLine {
            source: unescape(source).into(),
            point,
            kind: text(),
            options: text(),
        })
    }

    pub(super) fn is_pool(&self) -> bool {
        matches!(&*self.kind, "regenfs" | "fuse.regenfs")
    }

    pub(super) fn has_option(&self, name: &str) -> bool {
        has_option(&self.options, name)
    }
}

fn has_option(options: &str, name: &str) -> bool {
    options
        .split(',')
        .any(|it| it.split('=').next() == Some(name))
}

/// What a pool's service was told.
pub(super) struct ServiceSettings {
    /// `None` if it is set in a way that is not understood here.
    pub point: Option<PathBuf>,
    pub needs_network: bool,
    pub is_enabled: bool,
}

pub(super) struct Machine {
    pub fstab: Vec<FstabLine>,
}

impl Machine {
    pub(super) fn read() -> Machine {
        let fstab = fs::read("/etc/fstab").unwrap_or_default();
        Machine {
            fstab: fstab
                .split(|byte| *byte == b'\n')
                .filter_map(FstabLine::parse)
                .collect(),
        }
    }

    /// Whether what is mounted here waits for the network, or may wait for some service.
    pub(super) fn mounts_late(&self, point: &Path) -> bool {
        self.mounts_late_within(point, MAX_STACKED_MOUNTS)
    }

    fn mounts_late_within(&self, point: &Path, depth: usize) -> bool {
        let is_late = |kind: &str, options: &str| {
            NETWORK_TYPES.contains(&kind.trim_start_matches("fuse."))
                || WAITING_OPTIONS.iter().any(|it| has_option(options, it))
        };
        // A bind mount or an image waits for the mount that it is on.
        let is_on_late = |source: &Path| {
            let mut below = source
                .ancestors()
                .filter(|it| it.is_absolute() && *it != point);
            depth == 0 || below.any(|it| self.mounts_late_within(it, depth - 1))
        };
        let unit = super::unit_stem(point).map(|stem| assignments(&[format!("{stem}.mount")]));
        let mut lines = self.fstab.iter().filter(|line| line.point == point);
        lines.any(|line| {
            line.is_pool() || is_late(&line.kind, &line.options) || is_on_late(&line.source)
        }) || unit.into_iter().flatten().any(|(key, value)| match &*key {
            "Type" | "Options" => is_late(&value, &value),
            "What" => is_on_late(Path::new(&value)),
            "After" => value.contains(".service") || value.contains("network"),
            _ => key.ends_with("MountsFor"),
        })
    }

    /// Whether the local filesystems would wait for a mount here, since one of them is in it or from it.
    pub(super) fn is_needed_early(&self, point: &Path) -> bool {
        self.fstab.iter().any(|line| {
            (line.point.starts_with(point) || line.source.starts_with(point))
                && !["nofail", "noauto", "_netdev"]
                    .iter()
                    .any(|it| line.has_option(it))
        })
    }

    pub(super) fn service(&self, unit: &str, pool: &str) -> ServiceSettings {
        let mut settings = ServiceSettings {
            point: None,
            needs_network: false,
            is_enabled: false,
        };
        let mut is_understood = true;
        for (key, value) in assignments(&["regenfs@.service".to_owned(), unit.to_owned()]) {
            match &*key {
                "EnvironmentFile" => is_understood = false,
                "ExecStart" => {
                    is_understood &= value.ends_with("${MOUNTPOINT}") || value.is_empty()
                }
                // Whatever it was told to wait for may come after the local filesystems.
                "After" | "RequiresMountsFor" | "WantsMountsFor" => settings.needs_network = true,
                "Environment" => {
                    for word in words(&value) {
                        if let Some(point) = word.strip_prefix("MOUNTPOINT=") {
                            let is_plain = !point.replace("%I", "").contains(['%', '\\'])
                                && point.starts_with('/');
                            settings.point = is_plain.then(|| {
                                Path::new(&point.replace("%I", pool)).components().collect()
                            });
                        } else if let Some(options) = word.strip_prefix("OPTIONS=") {
                            settings.needs_network |= has_option(options, "_netdev");
                        }
                    }
                }
                _ => {}
            }
        }
        settings.point = settings
            .point
            .filter(|_| is_understood)
            .map(|it| resolved(&it));
        settings.is_enabled = UNIT_FOLDERS
            .iter()
            .flat_map(|it| entries(Path::new(it)))
            .any(|folder| {
                folder
                    .extension()
                    .is_some_and(|it| it == "wants" || it == "requires")
                    && folder.join(unit).is_symlink()
            });
        settings
    }
}

/// The keys and values of a unit and its drop-ins, in order. `names` has its template first.
fn assignments(names: &[String]) -> Vec<(String, String)> {
    let places = || {
        names
            .iter()
            .flat_map(|name| UNIT_FOLDERS.map(|it| Path::new(it).join(name)))
    };
    let unit = places().rfind(|it| it.exists());
    let drop_ins: BTreeMap<_, PathBuf> = places()
        .flat_map(|it| entries(&it.with_added_extension("d")))
        .filter(|it| it.extension().is_some_and(|it| it == "conf"))
        .filter_map(|it| Some((it.file_name()?.to_owned(), it)))
        .collect();
    let text: String = unit
        .iter()
        .chain(drop_ins.values())
        .map(|it| fs::read_to_string(it).unwrap_or_default() + "\n")
        .collect();
    let joined = text.replace("\\\n", " ");
    let pairs = joined.lines().filter_map(|line| line.split_once('='));
    pairs
        .map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned()))
        .collect()
}

/// Split at spaces that are not in quotes, and without the quotes.
fn words(text: &str) -> Vec<String> {
    let (mut words, mut word, mut quote) = (Vec::new(), String::new(), None);
    for letter in text.chars().chain([' ']) {
        match (letter, quote) {
            ('"' | '\'', None) => quote = Some(letter),
            _ if quote == Some(letter) => quote = None,
            (' ' | '\t', None) => words.push(std::mem::take(&mut word)),
            _ => word.push(letter),
        }
    }
    words
}
