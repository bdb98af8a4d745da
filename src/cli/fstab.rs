//! The helpers that mount(8) and umount(8) run, which are this program under other names.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Parser;
use rustix::fs::StatVfsMountFlags;
use rustix::mount::UnmountFlags;

use super::args::Mount;
use crate::daemon::control::{self, Call, status};
use crate::daemon::protocol::Request;
use crate::error::{Result, fail};
use crate::fuse::{self, MountOptions};
use crate::pool::{PoolFile, resolved};
use crate::text;

/// The options that forbid something, each with the kernel's flag and our option that allows it.
const RESTRICTIONS: [(&str, StatVfsMountFlags, Option<&str>); 3] = [
    ("nosuid", StatVfsMountFlags::NOSUID, Some("allow_suid")),
    ("nodev", StatVfsMountFlags::NODEV, Some("allow_dev")),
    ("noexec", StatVfsMountFlags::NOEXEC, None),
];

/// Mounts a regenfs pool for mount(8).
#[derive(Parser)]
#[command(
    after_help = "Examples:\n  mount -t regenfs tank /mnt/tank\n  tank /mnt/tank regenfs nofail 0 0    (in /etc/fstab)"
)]
pub(super) struct MountHelper {
    /// The pool's name, or the path of its pool file
    pool: PathBuf,
    mountpoint: PathBuf,
    /// Mount options and pool settings
    #[arg(short, value_name = "OPTION", value_delimiter = ',')]
    options: Vec<String>,
    /// Check the pool file and the options, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Pass over options that are unknown
    #[arg(short)]
    sloppy: bool,
    #[arg(short = 'n', short_alias = 'v', hide = true, action = clap::ArgAction::Count)]
    _ignored: u8,
    #[arg(short = 't', hide = true)]
    _type: Option<String>,
}

/// Unmounts a regenfs pool for umount(8), and returns once all is committed.
#[derive(Parser)]
#[command(after_help = "Example:\n  umount /mnt/tank")]
pub(super) struct UnmountHelper {
    mountpoint: PathBuf,
    /// Detach it now, even if it is in use, and do not wait
    #[arg(short, action = clap::ArgAction::Count)]
    lazy: u8,
    /// Cut the connection to a daemon that hangs, which fails every call that waits for it
    #[arg(short, action = clap::ArgAction::Count)]
    force: u8,
    #[arg(short = 'n', short_aliases = ['c', 'r', 'v'], hide = true, action = clap::ArgAction::Count)]
    _ignored: u8,
    #[arg(short = 't', hide = true)]
    _type: Option<String>,
}

fn is_in_force(flag: StatVfsMountFlags, mountpoint: &Path) -> bool {
    rustix::fs::statvfs(mountpoint).is_ok_and(|it| it.f_flag.contains(flag))
}

impl MountHelper {
    fn has(&self, option: &str) -> bool {
        self.options.iter().any(|it| it == option)
    }

    /// mount(8) moves `nosuid` and `nodev` to the front, so the order does not say which option the
    /// user gave last. The safer one wins.
    fn drop_overruled_options(&mut self) {
        // A remount without a line in fstab comes with all that the mount table shows.
        let is_from_table =
            self.has("remount") && self.options.iter().any(|it| it.starts_with("user_id="));
        for (restriction, flag, permission) in RESTRICTIONS {
            if let Some(permission) = permission.filter(|it| self.has(it))
                && self.has(restriction)
                && !(is_from_table && is_in_force(flag, &self.mountpoint))
            {
                log::warn!("passing over {permission}, because {restriction} is given or implied");
                self.options.retain(|it| it != permission);
            }
        }
    }

    /// For a pool that is mounted already: success would say that these are in force.
    fn check_restrictions(&self) -> Result<()> {
        for (restriction, flag, _) in RESTRICTIONS {
            if self.has(restriction) && !is_in_force(flag, &self.mountpoint) {
                let point = text::path(&self.mountpoint);
                fail!(
                    "the pool is already mounted on {point}, without {restriction}; \
                     run `mount -o remount,{restriction} {point}`"
                );
            }
        }
        Ok(())
    }
}

pub(super) fn mount(mut args: MountHelper) -> Result<u8> {
    if args.sloppy {
        args.options = MountOptions::known(&args.options);
    }
    args.drop_overruled_options();
    if args.has("remount") {
        let file = super::load(&resolved(
            &std::path::absolute(&args.mountpoint).unwrap_or(args.mountpoint),
        ))?;
        if !args.fake {
            control::insist(
                &file,
                &Request::Remount {
                    options: args.options,
                },
            )?;
        }
        return Ok(0);
    }
    let mut file = super::load(&args.pool)?;
    MountOptions::parse(&args.options, &mut file.settings)?;
    // `mount -a` does not see that a pool is mounted if fstab names it by the path of its file.
    let point = text::path(&resolved(&args.mountpoint));
    let is_mounted = status(&file)?.is_some_and(|it| it.mounted && it.mountpoint == Some(point));
    if args.fake {
        return Ok(0);
    } else if is_mounted {
        return args.check_restrictions().map(|()| 0);
    }
    super::mount::mount(
        &Mount {
            pool: args.pool,
            mountpoint: args.mountpoint,
            options: args.options,
            foreground: false,
            force: false,
            detached: false,
        },
        file,
    )
}

/// The mount point may be a bind mount, or in another namespace than the daemon's, so this process
/// unmounts it. The daemon then stops if that was the last.
pub(super) fn unmount(args: &UnmountHelper) -> Result<u8> {
    let mut flags = UnmountFlags::empty();
    flags.set(UnmountFlags::FORCE, args.force > 0);
    // A dead mount has nothing to lose, and must not stand in the way of the next.
    flags.set(
        UnmountFlags::DETACH,
        args.lazy > 0 || (args.force == 0 && fuse::is_dead(&args.mountpoint)),
    );
    let path = flags
        .is_empty()
        .then(|| fuse::pool_file_of(&args.mountpoint))
        .flatten();
    let Some(file) = path.and_then(|path| PoolFile::load(&path).ok()) else {
        return fuse::unmount(&args.mountpoint, flags).map(|()| 0);
    };
    let sync = || control::insist(&file, &Request::Sync).map(drop);
    // Older kernels drop the mapped pages that are still queued when they unmount.
    let synced = sync();
    let daemon = status(&file).ok().flatten().and_then(|status| status.pid);
    let stop = Call::await_stop(&file);
    fuse::unmount(&args.mountpoint, flags)?;
    if status(&file).is_ok_and(|status| status.is_some_and(|it| it.mounted)) {
        return sync().map(|()| 0);
    }
    let stopped = stop.map_or(synced, Call::stopped);
    super::mount::await_exit(daemon, Duration::MAX);
    stopped.map(|()| 0)
}
