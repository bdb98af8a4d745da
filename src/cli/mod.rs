//! The `regenfs` command: arguments in, text or JSON and an exit code out.

mod args;
mod client;
mod create;
mod demo;
mod fstab;
mod generator;
mod key;
mod logging;
mod manuals;
mod metrics;
mod mount;
mod output;
mod plan;
mod report;
mod snapshot;
mod status;

use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

use crate::code::Codec;
use crate::crypt::Passphrase;
use crate::daemon::protocol::{DiskName, Reply, Request, Work};
use crate::disk::RealHost;
use crate::error::{Context, Error, Result, fail};
use crate::health::Health;
use crate::jobs::{Kind, Options};
use crate::pool::{Compression, PoolFile, absolute, disk_path, features, locate};
use args::{Cli, Command, Disk, JobAction, Long, Minimize};
use output::say;

/// Runs the `regenfs` command with this process's arguments. It takes over the process's logger,
/// panic hook and signals, and may start the same executable again, as a daemon or for
/// one of the daemon's errands.
pub fn run() -> ExitCode {
    crate::daemon::exit_on_panic();
    if let Some(code) = crate::fuse::run_errand() {
        return code;
    }
    crate::disk::raise_descriptor_limit();
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let outcome = match program.file_name().and_then(|name| name.to_str()) {
        Some("mount.regenfs" | "mount.fuse.regenfs") => {
            logging::start(false);
            fstab::mount(Parser::parse())
        }
        Some("umount.fuse.regenfs") => {
            logging::start(false);
            fstab::unmount(&Parser::parse())
        }
        Some("regenfs-generator") => {
            logging::start(false);
            generator::run(&Parser::parse())
        }
        _ => {
            let matches = Cli::command().get_matches();
            let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
            logging::start(
                matches!(&cli.command, Command::Mount(args) if args.foreground || args.detached),
            );
            dispatch(cli, &matches)
        }
    };
    // Another code says more than that of a failure.
    let outcome = outcome.and_then(|code| match code {
        0 => output::check().map(|()| 0),
        _ => Ok(code),
    });
    ExitCode::from(outcome.unwrap_or_else(|error| {
        logging::complain(&error);
        error.exit_code()
    }))
}

/// A mount point stands for the pool that is mounted there.
fn load(pool: &Path) -> Result<PoolFile> {
    let is_path = pool.as_os_str().as_encoded_bytes().contains(&b'/');
    if is_path && crate::fuse::is_dead(pool) {
        fail!(
            "{} is a dead mount, which cannot say whose it is; give the pool's name or its file",
            crate::text::path(pool)
        );
    }
    let mounted = is_path.then(|| crate::fuse::pool_file_of(pool)).flatten();
    PoolFile::load(&mounted.map_or_else(|| locate(pool), Ok)?)
}

fn parse_code(spec: &str) -> Result<Codec> {
    Codec::parse(spec).map_err(|error| Error::Usage(error.to_string()))
}

fn disk_name(word: &Path) -> Result<DiskName> {
    Ok(DiskName {
        word: word.to_string_lossy().into_owned(),
        path: disk_path(word)?,
    })
}

/// Returns the exit code.
fn dispatch(Cli { command, key_file }: Cli, matches: &clap::ArgMatches) -> Result<u8> {
    let load = |pool: &Path| {
        let mut file = load(pool)?;
        file.key.given = key_file.as_deref().map(Passphrase::from_file).transpose()?;
        Ok(file)
    };
    let show = |pool: &Path, request: &Request, as_json: bool| show(&load(pool)?, request, as_json);
    let run_job = |pool: &Path, work: Work, options: Options, long: &Long| {
        show(
            pool,
            &Request::Run {
                work,
                options,
                waits: !long.no_wait,
            },
            long.format.json,
        )
    };
    let run_or_estimate =
        |pool: &Path, job: Kind, options: Options, long: &Long, cost: bool| match cost {
            true => show(pool, &Request::Estimate { job, options }, long.format.json),
            false => run_job(pool, Work::Job(job), options, long),
        };
    let plain = Options {
        is_requested: true,
        ..Options::default()
    };
    let minimizing = |what: Minimize| Options {
        minimizes_sent: what == Minimize::Sent,
        ..plain
    };
    match command {
        Command::Demo { dir, keep } => demo::run(dir, keep),
        Command::Plan(args) => plan::run(&args),
        Command::Create(args) => create::create(&args, key_file.as_deref(), matches),
        Command::Import { pool, dirs, index } => {
            create::import(&pool, &dirs, index.as_deref(), key_file.as_deref())
        }
        Command::Mount(args) => mount::mount(&args, load(&args.pool)?),
        Command::Key(command) => key::run(command, load),
        Command::Unmount { pool } => mount::unmount(&load(&pool)?),
        Command::Sync { pool } => mount::sync(&load(&pool)?),
        Command::Status {
            pool,
            prometheus: true,
            ..
        } => {
            let reply = client::request(&load(&pool)?, &Request::Status)?;
            if let Reply::Status(status) = &reply {
                say!("{}", metrics::render(status).trim_end());
            }
            Ok(exit_code(&reply))
        }
        Command::Completions { shell } => Ok(manuals::completions(shell)),
        Command::ManPages { dir } => manuals::man_pages(&dir),
        Command::Status { pool, format, .. } => show(&pool, &Request::Status, format.json),
        Command::Check { pool, format } => show(&pool, &Request::Check, format.json),
        Command::Inspect { pool, path, format } => show(
            &pool,
            &Request::Inspect {
                path: path.into_os_string().into_vec(),
            },
            format.json,
        ),
        Command::Export {
            pool,
            dest,
            path,
            format,
        } => show(
            &pool,
            &Request::Export {
                destination: absolute(&dest)?,
                path: path.into_os_string().into_vec(),
            },
            format.json,
        ),
        Command::Snapshot(command) => {
            let (pool, request, as_json) = snapshot::request(command)?;
            show(&pool, &request, as_json)
        }
        Command::Upgrade { pool } => show(&pool, &Request::Upgrade, false),
        Command::Helper { dirs } => helper(dirs),
        Command::Scrub {
            pool,
            quick,
            dry_run,
            skip_priced,
            cost,
            long,
        } => {
            let kind = if dry_run {
                Kind::DryRun
            } else if quick {
                Kind::Scan
            } else {
                Kind::Scrub
            };
            let options = Options {
                is_quick: quick,
                minimizes_sent: skip_priced,
                ..plain
            };
            run_or_estimate(&pool, kind, options, &long, cost)
        }
        Command::Rebuild { pool, cost, repair } => {
            let options = minimizing(repair.minimize);
            run_or_estimate(&pool, Kind::Rebuild, options, &repair.long, cost)
        }
        Command::Compact { pool, long } => run_job(&pool, Work::Job(Kind::Compact), plain, &long),
        Command::Rebalance { pool, long } => {
            run_job(&pool, Work::Job(Kind::Rebalance), plain, &long)
        }
        Command::Convert {
            pool,
            code,
            compress,
            long,
        } => run_job(&pool, conversion(code, compress)?, plain, &long),
        Command::Disk(Disk::Remove { pool, old, long }) => run_job(
            &pool,
            Work::Remove {
                disk: disk_name(&old)?,
            },
            plain,
            &long,
        ),
        Command::Disk(Disk::Replace {
            pool,
            pairs,
            force,
            accept_loss,
            repair,
        }) => {
            let (pairs, []) = pairs.as_chunks() else {
                return Err(Error::Usage(
                    "the last OLD disk has no NEW one; give them in pairs".to_owned(),
                ));
            };
            let file = self::load(&pool)?;
            let pairs = pairs
                .iter()
                .map(|[old, new]| Ok((disk_name(old)?, file.spelled_out(disk_path(new)?))))
                .collect::<Result<_>>()?;
            let work = Work::Replace {
                pairs,
                is_forced: force,
                accepts_loss: accept_loss,
            };
            run_job(&pool, work, minimizing(repair.minimize), &repair.long)
        }
        Command::Disk(Disk::Add { pool, dir, domain }) => {
            let file = load(&pool)?;
            client::request(
                &file,
                &Request::AddDisk {
                    path: disk_path(&dir)?,
                    domain,
                },
            )?;
            say!(
                "Added. New stripes use it now; `regenfs rebalance {}` moves old ones to it.",
                file.argument()
            );
            Ok(0)
        }
        Command::Disk(Disk::Offline(args)) => set_offline(&load(&args.pool)?, &args.disk, true),
        Command::Disk(Disk::Online(args)) => set_offline(&load(&args.pool)?, &args.disk, false),
        Command::Job {
            action,
            pool,
            job,
            format,
        } => {
            let change = match action {
                JobAction::List => None,
                JobAction::Cancel => Some(Request::CancelJobs { job }),
                JobAction::Pause | JobAction::Resume => Some(Request::PauseJobs {
                    job,
                    is_paused: action == JobAction::Pause,
                }),
            };
            let file = load(&pool)?;
            change
                .iter()
                .try_for_each(|change| client::request(&file, change).map(drop))?;
            self::show(&file, &Request::ListJobs, format.json)
        }
    }
}

/// Warns of the features that it brings.
fn conversion(code: Option<String>, compression: Option<Compression>) -> Result<Work> {
    let codec = code.as_deref().map(parse_code).transpose()?;
    let compressing = compression
        .filter(|it| it.is_on())
        .map(|_| features::COMPRESSION.to_owned());
    for feature in codec.iter().flat_map(Codec::features).chain(compressing) {
        log::warn!("while a pool uses this, releases without the feature \"{feature}\" refuse it");
    }
    let code = codec.map(|codec| codec.spec().to_owned());
    Ok(match compression {
        Some(compression) => Work::Compress { compression, code },
        None => Work::Convert {
            code: code.unwrap_or_default(),
        },
    })
}

fn set_offline(file: &PoolFile, disk: &Path, is_offline: bool) -> Result<u8> {
    let disk = disk_name(disk)?;
    client::request(file, &Request::SetOffline { disk, is_offline })?;
    match is_offline {
        true => say!(
            "Offline. Its drive can be unmounted; then use `regenfs disk online` or `regenfs disk replace`."
        ),
        false => say!(
            "Online. While the pool is mounted, it writes the shards that the disk has missed."
        ),
    }
    Ok(0)
}

fn helper(dirs: Vec<PathBuf>) -> Result<u8> {
    if std::io::stdin().is_terminal() {
        return Err(Error::Usage(
            "a helper is started by the daemon, from [[helper]] in the pool file".to_owned(),
        ));
    }
    // Not through `Stdout`, which would look for line ends in every payload.
    let output = std::io::stdout()
        .as_fd()
        .try_clone_to_owned()
        .map(std::fs::File::from);
    let served = output.and_then(|output| {
        crate::stripe::helper::serve(RealHost::shared(), dirs, std::io::stdin(), output)
    });
    served.context(|| "the helper stops").map(|()| 0)
}

/// Makes a request and prints the reply. Returns the exit code that its health calls for.
fn show(file: &PoolFile, request: &Request, as_json: bool) -> Result<u8> {
    let reply = client::request(file, request)?;
    match &reply {
        Reply::Status(it) => output::print(it, as_json, || status::show(it, file)),
        Reply::Report(it) => output::print(it, as_json, || report::job(it, file)),
        Reply::Check(it) => output::print(it, as_json, || report::check(it, file)),
        Reply::Inspection(it) => output::print(it, as_json, || report::inspection(it)),
        Reply::Export(it) => output::print(it, as_json, || report::export(it)),
        Reply::Jobs(it) => output::print(it, as_json, || report::jobs(it)),
        Reply::Taken(it) => output::print(it, as_json, || snapshot::taken(it, request, file)),
        Reply::Snapshots(it) => output::print(it, as_json, || snapshot::list(it, file)),
        Reply::Holds(it) => output::print(it, as_json, || snapshot::holds(it)),
        Reply::SnapshotMount(it, identity) => {
            snapshot::check_visible(file, request, identity)?;
            output::print(it, as_json, || snapshot::mounted(it));
        }
        Reply::Freed(it) => output::print(it, as_json, || snapshot::freed(it, request)),
        Reply::Difference(it) => output::print(it, as_json, || snapshot::difference(it)),
        Reply::Estimate(it) => output::print(it, as_json, || report::estimate(it)),
        Reply::Keys(_) => {}
        Reply::Upgraded(true) => say!(
            "Copies within the pool are instant now. From now on, releases without the feature \"reflinks\" refuse it."
        ),
        Reply::Upgraded(false) => say!("The pool has instant copies already. Nothing was changed."),
        Reply::Done => output::print(&serde_json::json!({ "started": true }), as_json, || {
            say!(
                "Started. It runs while the pool is mounted; see `regenfs job list {}`.",
                file.argument()
            );
        }),
    }
    let judges_health = !matches!(request, Request::Run { work, .. } if !work.judges_health());
    Ok(match (exit_code(&reply), &reply) {
        // The other jobs may have done their work though the pool is degraded.
        (0 | 3, Reply::Report(report)) if !judges_health => {
            u8::from(report.counts.stripes_skipped > 0)
        }
        (code, _) => code,
    })
}

fn exit_code(reply: &Reply) -> u8 {
    match reply.health() {
        None => u8::from(matches!(reply, Reply::Export(export) if !export.failures.is_empty())),
        Some(Health::Healthy) => 0,
        Some(Health::Degraded) => 3,
        Some(Health::Damaged) => 4,
    }
}
