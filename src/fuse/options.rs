//! The options of `mount -o`.

use fuser::{Config, MountOption, SessionACL};
use rustix::mount::MountFlags;

use super::crew::THREADS;
use crate::error::{Error, Result};
use crate::pool::Settings;
use crate::text;

const FLAGS: [&str; 20] = [
    "ro",
    "rw",
    "allow_other",
    "allow_root",
    "atime",
    "relatime",
    "noatime",
    "suid",
    "nosuid",
    "dev",
    "nodev",
    "exec",
    "noexec",
    "sync",
    "async",
    "dirsync",
    "fuseblk",
    "accept_loss",
    "default_permissions",
    "defaults",
];
/// Meant for mount(8) or systemd, which pass them on all the same, or of no effect here.
const IGNORED: [&str; 14] = [
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "diratime",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "nostrictatime",
];
const IGNORED_PREFIXES: [&str; 4] = ["x-", "X-", "comment=", "user="];

#[derive(Clone, Default)]
pub(crate) struct MountOptions {
    pub is_read_only: bool,
    pub accepts_loss: bool,
    pub ignores_access: bool,
    pub(super) is_block_device: bool,
    acl: SessionACL,
    allows_setuid: bool,
    allows_devices: bool,
    forbids_execution: bool,
    pub(super) is_synchronous: bool,
    has_synchronous_directories: bool,
}

impl MountOptions {
    /// Any that name a setting of the pool change it in `settings`.
    pub(crate) fn parse(words: &[String], settings: &mut Settings) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        if rustix::process::geteuid().is_root() {
            options.acl = SessionACL::All;
        }
        for word in words.iter().map(|word| word.trim()) {
            match word {
                "ro" | "rw" => options.is_read_only = word == "ro",
                "allow_other" => options.acl = SessionACL::All,
                "allow_root" => options.acl = SessionACL::RootAndOwner,
                "atime" | "relatime" | "noatime" => options.ignores_access = word == "noatime",
                "suid" | "nosuid" => options.allows_setuid = word == "suid",
                "dev" | "nodev" => options.allows_devices = word == "dev",
                "exec" | "noexec" => options.forbids_execution = word == "noexec",
                "sync" | "async" => options.is_synchronous = word == "sync",
                "dirsync" => options.has_synchronous_directories = true,
                "fuseblk" => options.is_block_device = true,
                "accept_loss" => options.accepts_loss = true,
                "" | "default_permissions" | "defaults" => {}
                _ if IGNORED.contains(&word)
                    || IGNORED_PREFIXES.iter().any(|it| word.starts_with(it)) => {}
                _ => match word.split_once('=') {
                    Some((key, value)) => settings.set(key.trim(), value).map_err(Error::Usage)?,
                    None => {
                        let nearest = text::nearest(word, &[&FLAGS[..], &Settings::KEYS].concat());
                        let value = if Settings::KEYS.contains(&nearest) {
                            "=VALUE"
                        } else {
                            ""
                        };
                        return Err(Error::Usage(format!(
                            "unknown mount option {word:?}; did you mean {nearest}{value}?"
                        )));
                    }
                },
            }
        }
        if options.is_read_only && options.accepts_loss {
            return Err(Error::Usage(
                "accept_loss changes the pool, so it cannot go with ro".to_owned(),
            ));
        }
        if options.is_block_device && !rustix::process::geteuid().is_root() {
            return Err(Error::Usage(
                "only root can mount with fuseblk; leave that option out".to_owned(),
            ));
        }
        Ok(options)
    }

    /// Whether every change to a directory must be durable when its call returns.
    pub(super) fn syncs_directories(&self) -> bool {
        self.is_synchronous || self.has_synchronous_directories
    }

    pub(super) fn flags(&self) -> MountFlags {
        let mut flags = MountFlags::empty();
        flags.set(MountFlags::RDONLY, self.is_read_only);
        flags.set(MountFlags::NOATIME, self.ignores_access);
        flags.set(MountFlags::NOSUID, !self.allows_setuid);
        flags.set(MountFlags::NODEV, !self.allows_devices);
        flags.set(MountFlags::NOEXEC, self.forbids_execution);
        flags.set(MountFlags::SYNCHRONOUS, self.is_synchronous);
        flags
    }

    pub(super) fn config(&self, name: &str) -> Config {
        let either =
            |is_set: bool, set: MountOption, unset: MountOption| if is_set { set } else { unset };
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(name.to_owned()),
            MountOption::CUSTOM("subtype=regenfs".to_owned()),
            MountOption::DefaultPermissions,
            either(self.is_read_only, MountOption::RO, MountOption::RW),
            either(
                self.ignores_access,
                MountOption::NoAtime,
                MountOption::Atime,
            ),
            either(self.allows_setuid, MountOption::Suid, MountOption::NoSuid),
            either(self.allows_devices, MountOption::Dev, MountOption::NoDev),
            either(
                self.forbids_execution,
                MountOption::NoExec,
                MountOption::Exec,
            ),
            either(self.is_synchronous, MountOption::Sync, MountOption::Async),
        ];
        (config.acl, config.n_threads) = (self.acl, Some(THREADS));
        config
    }
}

/// The pool's name as the mount table shows it, without what would end a mount option.
pub(super) fn source_name(name: &str) -> String {
    name.replace(
        |letter: char| letter.is_whitespace() || letter.is_control() || ",\\#".contains(letter),
        "_",
    )
}
