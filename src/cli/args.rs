//! The command line. Doc comments here are the `--help` text.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};

use crate::disk::s3::Price;
use crate::jobs::Kind;
use crate::pool::Compression;

/// An erasure-coded filesystem over a directory on each of your disks.
///
/// POOL is a name (tank means tank.toml in /etc/regenfs, or in ~/.config/regenfs for other users
/// than root) or the path of a pool file. The path of its mount point will do while it is mounted.
///
/// A disk's DIR may be an address instead: 's3://BUCKET/PREFIX?size=10T&endpoint=URL', with
/// region=, profile=, egress= (the price of one GB) and ca= as needed.
#[derive(Parser)]
#[command(
    name = "regenfs",
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 bad usage, 3 degraded, 4 data is lost.\n\n\
                  Example:\n  regenfs create tank /srv/d1 /srv/d2 /srv/d3\n  regenfs mount tank /mnt/tank"
)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Read an encrypted pool's passphrase from this file, or with - from standard input
    #[arg(long, global = true, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a pool in a temporary directory, destroy a disk, and watch it heal
    #[command(after_help = "Example:\n  regenfs demo")]
    Demo {
        /// Make the temporary directory inside this one
        dir: Option<PathBuf>,
        /// Leave the pools there afterwards
        #[arg(long)]
        keep: bool,
    },
    /// Compare the codes for some number of disks, or show one code's figures
    #[command(
        after_help = "Examples:\n  regenfs plan --disks 8 --disk-size 12TB\n  regenfs plan --code clay:n=6,k=4"
    )]
    Plan(Plan),
    /// Make a pool out of one empty directory on each disk
    #[command(
        after_help = "Examples:\n  regenfs create tank /srv/d1 /srv/d2 /srv/d3 /srv/d4 /srv/d5 /srv/d6\n  \
        regenfs create tank --domain left /srv/l1 /srv/l2 --domain right /srv/r1 /srv/r2\n  \
        regenfs create tank /srv/d1 /srv/d2 's3://bucket/d3?size=10T&endpoint=https://s3.example.com'"
    )]
    Create(Create),
    /// Write a pool file from the labels on any surviving disks
    #[command(after_help = "Example:\n  regenfs import tank /srv/d1 /srv/d2 /srv/d3 /srv/d4")]
    Import {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// The disks' directories, in any order
        #[arg(required = true, value_name = "DIR")]
        dirs: Vec<PathBuf>,
        /// Where to keep the index [default: the system's or your state directory]
        #[arg(long, value_name = "DIR")]
        index: Option<PathBuf>,
    },
    /// Mount a pool, and return once it answers
    #[command(
        after_help = "Example:\n  regenfs mount tank /mnt/tank -o noatime,scrub_interval=14d"
    )]
    Mount(Mount),
    /// Unmount a pool, and return once all is committed and the daemon has gone
    #[command(alias = "umount", after_help = "Example:\n  regenfs unmount tank")]
    Unmount {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
    },
    /// Return once all that was written so far is durable
    #[command(after_help = "Example:\n  regenfs sync tank")]
    Sync {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
    },
    /// Show health, space, disks and what to do next
    #[command(after_help = "Example:\n  regenfs status tank")]
    Status {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// Print metrics for Prometheus
        #[arg(long, conflicts_with = "json")]
        prometheus: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Verify every block, and repair what is bad
    #[command(after_help = "Example:\n  regenfs scrub tank --dry-run")]
    Scrub {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// Check only that each shard is there at its size
        #[arg(long)]
        quick: bool,
        /// Report, and change nothing
        #[arg(long, conflicts_with = "no_wait")]
        dry_run: bool,
        /// Only list the disks that cost money to read, as timed scrubs do
        #[arg(long, conflicts_with_all = ["quick", "dry_run"])]
        skip_priced: bool,
        /// Say what it would read and cost, and do nothing
        #[arg(long, conflicts_with_all = ["quick", "dry_run", "no_wait"])]
        cost: bool,
        #[command(flatten)]
        long: Long,
    },
    /// Restore every shard that is missing or bad and has somewhere to go
    #[command(after_help = "Example:\n  regenfs rebuild tank")]
    Rebuild {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// Say what it would read and cost, and do nothing
        #[arg(long, conflicts_with = "no_wait")]
        cost: bool,
        #[command(flatten)]
        repair: Repair,
    },
    /// Add, replace or remove disks, or take them offline
    #[command(
        subcommand,
        after_help = "Example:\n  regenfs disk replace tank /srv/d3 /srv/d3"
    )]
    Disk(Disk),
    /// Take, list, delete, compare or go back to snapshots
    #[command(
        subcommand,
        after_help = "Example:\n  regenfs snapshot create tank before-upgrade"
    )]
    Snapshot(Snapshot),
    /// Switch on instant copies in an older pool, which older releases then refuse
    #[command(after_help = "Example:\n  regenfs upgrade tank")]
    Upgrade {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
    },
    /// Add, change, remove or list an encrypted pool's keys
    #[command(subcommand, after_help = "Example:\n  regenfs key add tank")]
    Key(Key),
    /// Write the pool anew with another code or compression
    #[command(
        group = ArgGroup::new("change").args(["code", "compress"]).required(true).multiple(true),
        after_help = "Examples:\n  regenfs convert tank --code clay:n=9,k=6\n  regenfs convert tank --compress zstd"
    )]
    Convert {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// The new code, such as clay:n=9,k=6
        #[arg(long, value_name = "SPEC")]
        code: Option<String>,
        /// The new compression: zstd, zstd-LEVEL or none
        #[arg(long, value_name = "HOW", value_parser = Compression::parse)]
        compress: Option<Compression>,
        #[command(flatten)]
        long: Long,
    },
    /// Reclaim dead bytes, and put scattered files back in order
    #[command(after_help = "Example:\n  regenfs compact tank")]
    Compact {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        #[command(flatten)]
        long: Long,
    },
    /// Move shards until all disks have about the same free space
    #[command(after_help = "Example:\n  regenfs rebalance tank --no-wait")]
    Rebalance {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        #[command(flatten)]
        long: Long,
    },
    /// List, pause, resume or cancel jobs
    #[command(after_help = "Example:\n  regenfs job pause tank scrub")]
    Job {
        action: JobAction,
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// [default: all]
        job: Option<Kind>,
        #[command(flatten)]
        format: Format,
    },
    /// Check the metadata against itself, the index and the shards, and change nothing
    #[command(after_help = "Example:\n  regenfs check tank")]
    Check {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Copy files out without FUSE, even from a damaged pool
    #[command(after_help = "Example:\n  regenfs export tank /backup/rescued /photos")]
    Export {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// A new or empty directory
        dest: PathBuf,
        /// What to copy, from the pool's root
        #[arg(default_value = "/")]
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Serve repair requests for these disks on standard input and output
    #[command(
        after_help = "Example, in the pool file of the machine that mounts the pool:\n  [[helper]]\n  command = [\"ssh\", \"nas2\", \"regenfs\", \"helper\", \"/srv/d4\", \"/srv/d5\"]"
    )]
    Helper {
        /// The disks' directories, in any order
        #[arg(required = true, value_name = "DIR")]
        dirs: Vec<PathBuf>,
    },
    /// Show a file's stripes, disks and remaining tolerance
    #[command(after_help = "Example:\n  regenfs inspect tank /photos/2026/beach.jpg")]
    Inspect {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// From the pool's root, or through its mount point
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Print the script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(regenfs completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(after_help = "Example:\n  regenfs man-pages ~/.local/share/man/man1")]
    ManPages { dir: PathBuf },
}

#[derive(Subcommand)]
pub(super) enum Disk {
    /// Add a disk, which new stripes use at once
    #[command(after_help = "Example:\n  regenfs disk add tank /srv/d7")]
    Add {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// An empty directory on the new drive
        dir: PathBuf,
        /// The enclosure, host or rack that it fails with
        #[arg(long, value_name = "NAME")]
        domain: Option<String>,
    },
    /// Put new disks in the place of old ones, and rebuild them together
    #[command(
        after_help = "Examples:\n  regenfs disk replace tank /srv/d3 /srv/d3\n  regenfs disk replace tank 5c01a9e2 /srv/d7"
    )]
    Replace {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// OLD is a path or a disk id. NEW is an empty directory, and may be the same path
        #[arg(required = true, num_args = 2.., value_names = ["OLD", "NEW"])]
        pairs: Vec<PathBuf>,
        /// With no majority of disks present, declare the absent ones dead
        #[arg(long)]
        force: bool,
        /// Go on though metadata is lost, and give it up for good
        #[arg(long)]
        accept_loss: bool,
        #[command(flatten)]
        repair: Repair,
    },
    /// Move a disk's shards to the others, and drop it from the pool
    #[command(after_help = "Example:\n  regenfs disk remove tank /srv/d1")]
    Remove {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// A path or a disk id
        old: PathBuf,
        #[command(flatten)]
        long: Long,
    },
    /// Let go of a disk, so that its drive can be unmounted
    #[command(after_help = "Example:\n  regenfs disk offline tank /srv/d3")]
    Offline(OneDisk),
    /// Take back a disk that is offline
    #[command(after_help = "Example:\n  regenfs disk online tank /srv/d3")]
    Online(OneDisk),
}

#[derive(Subcommand)]
pub(super) enum Snapshot {
    /// Keep the whole pool as it is now, read-only under /.snapshots
    #[command(after_help = "Example:\n  regenfs snapshot create tank before-upgrade")]
    Create {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// Any name that a file could have [default: the time in UTC]
        name: Option<OsString>,
        #[command(flatten)]
        format: Format,
    },
    /// Show the snapshots, and what each alone holds
    #[command(after_help = "Example:\n  regenfs snapshot list tank")]
    List {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Delete snapshots, and free what only they hold
    #[command(after_help = "Example:\n  regenfs snapshot delete tank monday tuesday --dry-run")]
    Delete {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// The snapshots
        #[arg(required = true, value_name = "NAME")]
        names: Vec<OsString>,
        /// Say what that would free, and change nothing
        #[arg(long, conflicts_with = "no_wait")]
        dry_run: bool,
        #[command(flatten)]
        long: Long,
    },
    /// Show the paths that were added (+), removed (-) and changed (M)
    #[command(after_help = "Example:\n  regenfs snapshot diff tank monday")]
    Diff {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// A snapshot
        old: OsString,
        /// Another [default: the pool as it is now]
        new: Option<OsString>,
        #[command(flatten)]
        format: Format,
    },
    /// Mount a snapshot read-only, with the files' own inode numbers, as backup programs need
    #[command(
        after_help = "Example:\n  regenfs snapshot mount tank monday /mnt/backup\n  umount /mnt/backup"
    )]
    Mount {
        /// The pool's name, or the path of its pool file. It must be mounted
        pool: PathBuf,
        /// The snapshot
        name: OsString,
        /// A directory outside the pool
        dir: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Keep snapshots from being deleted, by the schedule or by hand
    #[command(after_help = "Example:\n  regenfs snapshot hold tank monday")]
    Hold(Holds),
    /// End the hold on snapshots
    #[command(after_help = "Example:\n  regenfs snapshot release tank monday")]
    Release(Holds),
    /// Make an unmounted pool as it was, and keep the present as a snapshot
    #[command(after_help = "Example:\n  regenfs snapshot rollback tank monday")]
    Rollback {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// The snapshot to go back to
        name: OsString,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
pub(super) struct Holds {
    /// The pool's name, or the path of its pool file
    pub pool: PathBuf,
    /// The snapshots
    #[arg(required = true, value_name = "NAME")]
    pub names: Vec<OsString>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Subcommand)]
pub(super) enum Key {
    /// Add a passphrase, or a recovery key
    #[command(after_help = "Example:\n  regenfs key add tank --new-key-file /etc/regenfs/tank.key")]
    Add {
        #[command(flatten)]
        new: NewKey,
        /// Make up a new recovery key, and print it
        #[arg(long, conflicts_with = "new_key_file")]
        recovery: bool,
    },
    /// Put a new passphrase in the place of the one that you give
    #[command(after_help = "Example:\n  regenfs key change tank")]
    Change(NewKey),
    /// Remove a key, unless it is the last
    #[command(after_help = "Example:\n  regenfs key remove tank 3")]
    Remove {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        /// As `key list` shows it [default: the key that you give]
        id: Option<u32>,
    },
    /// Show the keys, without their secrets
    #[command(after_help = "Example:\n  regenfs key list tank")]
    List {
        /// The pool's name, or the path of its pool file
        pool: PathBuf,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
pub(super) struct NewKey {
    /// The pool's name, or the path of its pool file
    pub pool: PathBuf,
    /// Read the new passphrase from this file
    #[arg(long, value_name = "FILE")]
    pub new_key_file: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct OneDisk {
    /// The pool's name, or the path of its pool file
    pub pool: PathBuf,
    /// A path or a disk id
    pub disk: PathBuf,
}

#[derive(Args)]
pub(super) struct Plan {
    /// How many disks the pool has
    #[arg(
        long,
        value_name = "N",
        required_unless_present = "code",
        conflicts_with = "code"
    )]
    pub disks: Option<usize>,
    /// How many of them may be lost
    #[arg(long, value_name = "P", conflicts_with = "code")]
    pub parity: Option<usize>,
    /// The size of each, such as 12TB
    #[arg(long, value_name = "SIZE", value_parser = crate::text::parse_size, conflicts_with = "code")]
    pub disk_size: Option<u64>,
    /// The price of reading one GB, to show what a rebuild and a scrub cost
    #[arg(long, value_name = "PRICE", value_parser = Price::parse)]
    pub egress: Option<Price>,
    /// Show only this code, such as clay:n=6,k=4
    #[arg(long, value_name = "SPEC")]
    pub code: Option<String>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub(super) struct Create {
    /// The pool's name, or the path of its pool file
    pub pool: PathBuf,
    /// An empty directory on each drive
    #[arg(value_name = "DIR", required_unless_present = "domain")]
    pub dirs: Vec<PathBuf>,
    /// Disks that fail together: an enclosure, host or rack
    #[arg(long, num_args = 2.., value_names = ["NAME", "DIR"], action = clap::ArgAction::Append)]
    pub domain: Vec<PathBuf>,
    /// The code, such as clay:n=6,k=4; `regenfs plan` compares them
    #[arg(long, value_name = "SPEC", conflicts_with = "parity")]
    pub code: Option<String>,
    /// How many disks may be lost [default: 2, or 1 for two or three disks]
    #[arg(long, value_name = "P")]
    pub parity: Option<usize>,
    /// Use no feature, not even instant copies, so that every release opens the pool
    #[arg(long, conflicts_with_all = ["compress", "encrypt"])]
    pub compatible: bool,
    /// Compress the files: zstd, or zstd-LEVEL from 1 to 19
    #[arg(long, value_name = "HOW", value_parser = Compression::parse)]
    pub compress: Option<Compression>,
    /// Encrypt contents, names and attributes. It asks for a passphrase, unless given --key-file
    #[arg(long)]
    pub encrypt: bool,
    /// Where to keep the index [default: the system's or your state directory]
    #[arg(long, value_name = "DIR")]
    pub index: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct Mount {
    /// The pool's name, or the path of its pool file
    pub pool: PathBuf,
    /// An existing directory
    pub mountpoint: PathBuf,
    /// Stay attached, and log to standard error
    #[arg(long, short)]
    pub foreground: bool,
    /// Mount options (ro, allow_other, noatime, suid, dev, accept_loss...) and pool settings
    #[arg(short = 'o', value_name = "OPTION", value_delimiter = ',')]
    pub options: Vec<String>,
    /// Take a pool in S3 stores from a host that may still have it, which then commits nothing more
    #[arg(long)]
    pub force: bool,
    /// This is the daemon that `mount` starts
    #[arg(long, hide = true)]
    pub detached: bool,
}

#[derive(Args, Clone, Copy)]
pub(super) struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(super) struct Long {
    /// Leave the job to the daemon, and return at once
    #[arg(long)]
    pub no_wait: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub(super) struct Repair {
    /// On one machine, prefer the plan that reads least, or that sends least between domains
    #[arg(long, default_value = "read")]
    pub minimize: Minimize,
    #[command(flatten)]
    pub long: Long,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Minimize {
    Read,
    Sent,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum JobAction {
    List,
    Pause,
    Resume,
    Cancel,
}
