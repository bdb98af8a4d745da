//! `create` and `import`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::args::Create;
use super::key;
use super::output::say;
use crate::code::Codec;
use crate::crypt::Passphrase;
use crate::daemon::protocol::{Reply, Request};
use crate::daemon::{Mode, Service, mount_record};
use crate::disk::RealHost;
use crate::disk::s3::Address;
use crate::error::{Error, Result};
use crate::health::drive_warnings;
use crate::pool::{
    self, Choices, DiskState, Leasing, NewDisk, Pool, absolute, disk_path, features, locate,
    resolved,
};
use crate::space::{Ledger, racks_misfit};
use crate::stripe::stripe_capacity;
use crate::text;

pub(super) fn create(
    args: &Create,
    key_file: Option<&Path>,
    matches: &clap::ArgMatches,
) -> Result<u8> {
    let mut disks = Vec::new();
    for path in &args.dirs {
        disks.push(NewDisk {
            path: disk_path(path)?,
            domain: None,
        });
    }
    // Only the matches know where one `--domain` ends and the next begins.
    let groups = matches
        .subcommand()
        .and_then(|(_, create)| create.get_occurrences::<PathBuf>("domain"));
    for mut words in groups.into_iter().flatten() {
        let name = words
            .next()
            .and_then(|name| name.to_str())
            .filter(|name| !name.is_empty() && !name.contains('/'));
        let name = name.ok_or_else(|| {
            Error::Usage("--domain takes a name first, and then its directories".to_owned())
        })?;
        for path in words {
            disks.push(NewDisk {
                path: disk_path(path)?,
                domain: Some(name.to_owned()),
            });
        }
    }
    let spec = args
        .code
        .clone()
        .map_or_else(|| pool::default_code(disks.len(), args.parity), Ok)?;
    let codec = super::parse_code(&spec)?;
    form_racks(&codec, &mut disks)?;
    if let Some(feature) = codec.features().find(|_| args.compatible) {
        return Err(Error::Usage(format!(
            "{} needs the feature \"{feature}\"; choose another code, or leave out --compatible",
            codec.spec()
        )));
    }
    if args.compatible && disks.iter().any(|disk| Address::is_meant(&disk.path)) {
        return Err(Error::Usage(
            "a disk in a store needs the feature \"s3\"; leave out --compatible".to_owned(),
        ));
    }
    let features: &[&str] = if args.compatible {
        &[]
    } else {
        &[features::REFLINKS]
    };
    let (host, index) = (
        RealHost::shared(),
        args.index.as_deref().map(absolute).transpose()?,
    );
    let path = locate(&args.pool)?;
    if key_file.is_some() && !args.encrypt {
        return Err(Error::Usage(
            "--key-file does not encrypt the pool by itself; add --encrypt".to_owned(),
        ));
    }
    let passphrase = args
        .encrypt
        .then(|| Passphrase::choose(key_file, "--key-file"))
        .transpose()?;
    let compression = args.compress.unwrap_or_default();
    let (keyring, recovery_key) = passphrase
        .as_ref()
        .map(|it| key::first_keys(it, compression))
        .transpose()?
        .unzip();
    let choices = Choices {
        features,
        compression,
        keyring,
    };
    let mut file = pool::create(&host, &path, &disks, &codec, choices, index)?;
    // Before anything else can fail.
    recovery_key.iter().try_for_each(|it| it.show(&file))?;
    file.key.given = passphrase;

    let service = Service::open(
        host,
        file.clone(),
        Mode {
            may_write: true,
            ..Mode::default()
        },
    )?;
    let status = service.handle(&Request::Status, &mut |_| true);
    service.owners.examiner.warn_of_drives();
    mount_record::write(&file, &[]);
    service.stop()?;
    let Reply::Status(status) = status? else {
        unreachable!("a status was asked for")
    };
    let (tolerance, cost) = (codec.tolerance(), codec.repair_cost());
    say!(
        "Created {} on {}, in {}",
        status.name,
        text::count(disks.len(), "disk"),
        text::path(&file.path)
    );
    say!(
        "  code      {}, which reads {:.2} bytes per byte rebuilt",
        codec.spec(),
        cost.read_per_rebuilt
    );
    super::status::show_features(&status);
    say!("  space     {} usable", text::size(status.usable_bytes));
    say!("  survives  {}", super::status::survives(&status));
    let voters = status.disks.iter().filter(|disk| disk.votes()).count();
    let writable = tolerance.min((voters - 1) / 2);
    let limit = match writable {
        0 => "only with every disk".to_owned(),
        most => format!("with up to {most} lost"),
    };
    let beyond = if writable < tolerance {
        "; past that it is read-only until `disk replace --force`"
    } else {
        ""
    };
    say!("  writable  {limit}{beyond}");
    say!("Next: regenfs mount {} MOUNTPOINT", file.argument());
    Ok(0)
}

/// A code with racks needs domains to put them in. Without any, consecutive disks form one.
fn form_racks(codec: &Codec, disks: &mut [NewDisk]) -> Result<()> {
    if disks.iter().all(|disk| disk.domain.is_none()) {
        let racks = (1..).zip(codec.racks().iter().cycle());
        let numbers = racks.flat_map(|(number, rack)| rack.clone().map(move |_| number));
        for (disk, number) in disks.iter_mut().zip(numbers) {
            disk.domain = Some(format!("rack{number}"));
        }
    }
    let mut sizes: BTreeMap<&String, usize> = BTreeMap::new();
    disks
        .iter()
        .filter_map(|disk| disk.domain.as_ref())
        .for_each(|name| *sizes.entry(name).or_default() += 1);
    racks_misfit(codec, sizes.into_values().collect()).map_or(Ok(()), |it| Err(Error::Usage(it)))
}

pub(super) fn import(
    name: &Path,
    dirs: &[PathBuf],
    index: Option<&Path>,
    key_file: Option<&Path>,
) -> Result<u8> {
    let passphrase = key_file.map(Passphrase::from_file).transpose()?;
    let paths = dirs
        .iter()
        .map(|dir| disk_path(dir))
        .collect::<Result<_>>()?;
    let host = RealHost::shared();
    let mut file = pool::import(
        &host,
        &locate(name)?,
        paths,
        index.map(absolute).transpose()?,
    )?;
    (file.leasing, file.key.given) = (Leasing::Skip, passphrase);
    let opened = Pool::open(host, &file, Duration::ZERO).and_then(|pool| {
        file.access(pool.state().keyring.as_ref(), false)
            .map(|_| pool)
    });
    let pool = Arc::new(opened.inspect_err(|_| drop(std::fs::remove_file(&file.path)))?);
    for warning in drive_warnings(&pool, &Ledger::new(pool.clone(), stripe_capacity)) {
        log::warn!("{warning}");
    }
    let disks = pool.attendance();
    let missing: Vec<_> = disks
        .iter()
        .filter(|disk| disk.state == DiskState::Missing)
        .collect();
    let found = disks.len() - missing.len();
    say!(
        "Wrote {}, and found {found} of the pool's {} disks. It is {}encrypted.",
        text::path(&file.path),
        disks.len(),
        if file.is_encrypted { "" } else { "not " }
    );
    for (path, reason) in pool.refusals().iter().filter(|it| Address::is_meant(&it.0)) {
        log::warn!("not using {}: {reason}", text::path(path));
    }
    for disk in missing {
        let is_listed = file
            .disks
            .iter()
            .any(|it| resolved(it) == resolved(&disk.path));
        let advice = if is_listed {
            ""
        } else {
            " If it comes back, add its path to the pool file."
        };
        say!(
            "  Disk {} is missing. It was last at {}.{advice}",
            disk.member.id,
            text::path(&disk.path)
        );
    }
    say!("Next: regenfs mount {} MOUNTPOINT", file.argument());
    Ok(0)
}
