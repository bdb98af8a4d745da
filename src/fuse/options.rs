//! The options of `mount -o`.

use std::path::Path;

use fuser::{Config, MountOption, SessionACL};
use rustix::mount::MountFlags;

use super::crew::THREADS;
use crate::error::{Error, Result};
use crate::pool::Settings;
use crate::text;

const FLAGS: [&str; 23] = [
    "allow_suid",
    "allow_dev",
    "nosymfollow",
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
const IGNORED: [&str; 21] = [
    "_rnetdev",
    "iversion",
    "noiversion",
    "nomand",
    "silent",
    "loud",
    "seclabel",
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
const IGNORED_PREFIXES: [&str; 6] = ["x-", "X-", "comment=", "user=", "helper=", "uhelper="];
/// What mount(8) copies from the mount table into a remount.
const REMOUNT_PREFIXES: [&str; 5] = ["remount", "user_id=", "group_id=", "max_read=", "blksize="];
const SELINUX_KEYS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

#[derive(Clone, Default, PartialEq)]
pub(crate) struct MountOptions {
    pub is_read_only: bool,
    pub accepts_loss: bool,
    pub ignores_access: bool,
    pub(super) is_block_device: bool,
    acl: SessionACL,
    allows_setuid: bool,
    allows_devices: bool,
    forbids_execution: bool,
    forbids_links: bool,
    pub(super) is_synchronous: bool,
    has_synchronous_directories: bool,
    /// Passed on to the kernel as they are.
    contexts: Vec<String>,
}

/// The options again, where splitting at commas has cut a quoted value.
fn rejoined(words: &[String]) -> Vec<String> {
    let mut options: Vec<String> = Vec::new();
    for word in words {
        match options.last_mut() {
            Some(last) if last.matches('"').count() % 2 == 1 => *last = format!("{last},{word}"),
            _ => options.push(word.trim().to_owned()),
        }
    }
    options
}

impl MountOptions {
    /// Any that name a setting of the pool change it in `settings`.
    pub(crate) fn parse(words: &[String], settings: &mut Settings) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        if rustix::process::geteuid().is_root() {
            options.acl = SessionACL::All;
        }
        for word in rejoined(words) {
            options.set(&word, settings)?;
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

    /// The words without those that mean nothing here, for `mount -s`.
    pub(crate) fn known(words: &[String]) -> Vec<String> {
        let is_known = |word: &String| {
            let key = word.split('=').next().unwrap_or_default();
            let is_known = word == "remount"
                || Settings::KEYS.contains(&key)
                || MountOptions::default()
                    .set(word, &mut Settings::default())
                    .is_ok();
            if !is_known {
                log::warn!("passing over the unknown mount option {word:?}");
            }
            is_known
        };
        rejoined(words).into_iter().filter(is_known).collect()
    }

    /// What a remount makes of them. Only the flags that the kernel enforces can change.
    pub(crate) fn remounted(&self, words: &[String], settings: &Settings) -> Result<MountOptions> {
        // mount(8) asks for the opposite of these by leaving them out.
        let mut next = MountOptions {
            is_read_only: false,
            forbids_execution: false,
            forbids_links: false,
            ..self.clone()
        };
        let mut next_settings = settings.clone();
        let fixed = |it: &MountOptions| MountOptions {
            is_read_only: false,
            allows_setuid: false,
            allows_devices: false,
            forbids_execution: false,
            forbids_links: false,
            contexts: Vec::new(),
            ..it.clone()
        };
        for word in rejoined(words)
            .iter()
            .filter(|word| !REMOUNT_PREFIXES.iter().any(|it| word.starts_with(it)))
        {
            next.set(word, &mut next_settings)?;
            if fixed(&next) != fixed(self) || next_settings != *settings {
                return Err(Error::Usage(format!(
                    "a remount cannot change {word}; unmount the pool, and mount it with that"
                )));
            }
        }
        Ok(next)
    }

    fn set(&mut self, word: &str, settings: &mut Settings) -> Result<()> {
        match word {
            "ro" | "rw" => self.is_read_only = word == "ro",
            "allow_other" => self.acl = SessionACL::All,
            "allow_root" => self.acl = SessionACL::RootAndOwner,
            "atime" | "relatime" | "noatime" => self.ignores_access = word == "noatime",
            // mount(8) keeps `suid` and `dev` to itself.
            "suid" | "allow_suid" | "nosuid" => self.allows_setuid = word != "nosuid",
            "dev" | "allow_dev" | "nodev" => self.allows_devices = word != "nodev",
            "exec" | "noexec" => self.forbids_execution = word == "noexec",
            "symfollow" | "nosymfollow" => self.forbids_links = word == "nosymfollow",
            "sync" | "async" => self.is_synchronous = word == "sync",
            "dirsync" => self.has_synchronous_directories = true,
            "fuseblk" => self.is_block_device = true,
            "accept_loss" => self.accepts_loss = true,
            "" | "default_permissions" | "defaults" => {}
            _ if IGNORED.contains(&word)
                || IGNORED_PREFIXES.iter().any(|it| word.starts_with(it)) => {}
            _ => match word.split_once('=') {
                // Without SELinux they are passed over, as mount(8) does.
                Some((key, _)) if SELINUX_KEYS.contains(&key) => {
                    self.contexts.extend(
                        Path::new("/sys/fs/selinux/enforce")
                            .exists()
                            .then(|| word.to_owned()),
                    );
                }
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
        Ok(())
    }

    /// Whether fuser cannot pass all of them on, and we can.
    pub(super) fn need_own_call(&self) -> bool {
        (self.forbids_links || !self.contexts.is_empty()) && rustix::process::geteuid().is_root()
    }

    /// For root's own call to mount(2). fuser keeps out those whom `allow_root` does not let in.
    pub(super) fn data(&self) -> String {
        let fixed =
            "rootmode=40000,user_id=0,group_id=0,default_permissions,allow_other,subtype=regenfs";
        [&[fixed.to_owned()], &self.contexts[..]].concat().join(",")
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
        flags.set(MountFlags::NOSYMFOLLOW, self.forbids_links);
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
        let for_helper = self.forbids_links.then(|| "nosymfollow".to_owned());
        let for_helper = for_helper.into_iter().chain(self.contexts.clone());
        config.mount_options.extend(
            for_helper
                .filter(|_| !self.need_own_call())
                .map(MountOption::CUSTOM),
        );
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
