//! Makes a pool out of empty directories, or a pool file out of a pool's disks.

use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::label::{BadLabel, DiskId, Epoch, Label, Member, PoolId, Position, Role, State};
use super::paths::check_apart;
use super::{Compression, PoolFile, Settings, features, on_each};
use crate::code::Codec;
use crate::crypt::Keyring;
use crate::disk::s3::{Address, Terms};
use crate::disk::{BALLAST, Drive, Host, LABEL, LOCK, Lane, TRIAL, UNFINISHED};
use crate::error::{Context, Error, Result, fail};
use crate::text;

pub(crate) const MAX_DISKS: usize = 1024;
/// What a freshly formatted drive, or an attempt that was cut short, leaves in a directory.
const HARMLESS: [&str; 3] = ["lost+found", LOCK, BALLAST];

pub(crate) struct NewDisk {
    pub path: PathBuf,
    pub domain: Option<String>,
}

/// What a new pool uses beyond its code.
#[derive(Default)]
pub(crate) struct Choices<'a> {
    /// Those that nothing else here implies.
    pub features: &'a [&'a str],
    pub compression: Compression,
    pub keyring: Option<Keyring>,
}

/// The code for a pool whose owner named none.
pub(crate) fn default_code(disks: usize, parity: Option<usize>) -> Result<String> {
    let parity = parity.unwrap_or(if disks <= 3 { 1 } else { 2 });
    if parity == 0 || parity >= disks {
        return Err(Error::Usage(format!(
            "parity {parity} does not fit {}: a pool needs at least one parity disk \
             and one more for data",
            text::count(disks, "disk")
        )));
    }
    let n = disks.min((3 * parity).max(8));
    let family = if parity == 1 || n == parity + 1 {
        "rs"
    } else {
        "clay"
    };
    Ok(format!("{family}:n={n},k={}", n - parity))
}

/// Labels the disks and writes the pool file. Refuses before it changes anything.
pub(crate) fn create(
    host: &Arc<dyn Host>,
    file_path: &Path,
    disks: &[NewDisk],
    code: &Codec,
    choices: Choices,
    index: Option<PathBuf>,
) -> Result<PoolFile> {
    if !(code.shards()..=MAX_DISKS).contains(&disks.len()) {
        return Err(Error::Usage(format!(
            "{} takes from {} to {MAX_DISKS} disks, and {} were given",
            code.spec(),
            code.shards(),
            disks.len()
        )));
    }
    let paths: Vec<PathBuf> = disks.iter().map(|disk| disk.path.clone()).collect();
    check_apart(&paths)?;
    disks
        .iter()
        .try_for_each(|disk| check_domain(disk.domain.as_deref()))?;
    let id = choices
        .keyring
        .as_ref()
        .map_or_else(|| fastrand::u128(..), Keyring::pool);
    let mut file = PoolFile::new(file_path, PoolId(id), paths, index)?;
    file.is_encrypted = choices.keyring.is_some();
    let drives = drives_at(host, &file.disks);
    drives
        .iter()
        .try_for_each(|drive| check_unused(drive, |_| false))?;

    let mut members = Vec::new();
    for (disk, drive) in disks.iter().zip(&drives) {
        members.push(new_member(drive, disk.domain.clone(), &members)?);
    }
    let epoch = Epoch {
        number: 0,
        tag: fastrand::u64(..),
    };
    let more = choices
        .features
        .iter()
        .chain(file.is_encrypted.then_some(&features::ENCRYPTION));
    let mut state = State {
        features: code
            .features()
            .chain(more.map(|it| it.to_string()))
            .collect(),
        compression: Compression::default(),
        keyring: choices.keyring,
        epoch,
        history: Vec::new(),
        members,
        code: code.spec().to_owned(),
        tolerance: code.tolerance(),
        runs: Vec::new(),
        position: Position::default(),
        journal: Vec::new(),
    };
    state.set_compression(choices.compression);
    state.account_for_stores()?;
    let mut claimed = 0;
    let outcome = drives
        .iter()
        .zip(&state.members)
        .try_for_each(|(drive, member)| {
            let label = Label {
                pool: file.id,
                disk: member.id,
                reserved: 0,
                settled: epoch,
                state: state.clone(),
                writer: 0,
            };
            // Two endpoints may lead to one store.
            if drive.bucket().is_some() {
                check_unused(drive, |_| false)?;
            }
            claim(drive, &label).map(|()| claimed += 1)
        });
    outcome.and_then(|()| file.write_new()).inspect_err(|_| {
        on_each(&drives[..claimed], |disk, _| disk.delete(LABEL));
    })?;
    Ok(file)
}

/// Writes a pool file for the one pool whose labels are at these paths.
pub(crate) fn import(
    host: &Arc<dyn Host>,
    file_path: &Path,
    paths: Vec<PathBuf>,
    index: Option<PathBuf>,
) -> Result<PoolFile> {
    check_apart(&paths)?;
    let reads = on_each(&drives_at(host, &paths), |disk, _| disk.label());
    let (mut first, mut is_encrypted): (Option<(&Path, PoolId)>, bool) = (None, false);
    let mut of_stores = String::new();
    for (path, read) in paths.iter().zip(reads) {
        if let Some(error) = read.as_ref().err().filter(|_| Address::is_meant(path)) {
            of_stores += &format!("\n  {}: {error}", text::path(path));
        }
        match (Label::from_bytes(&read.unwrap_or_default()), first) {
            (Err(BadLabel::Damaged), _) => {}
            (Err(problem), _) => fail!("cannot use {}: {problem}", text::path(path)),
            (Ok(label), Some((other, id))) if label.pool != id => fail!(
                "{} and {} belong to different pools; name the disks of one",
                text::path(other),
                text::path(path)
            ),
            (Ok(label), _) => {
                first = Some((path, label.pool));
                is_encrypted |= label.state.keyring.is_some();
            }
        }
    }
    let Some((_, id)) = first else {
        if of_stores.is_empty() {
            fail!("none of these directories holds a regenfs label; are the drives mounted?")
        }
        fail!("none of these disks has a regenfs label that can be read:{of_stores}")
    };
    let file = PoolFile {
        is_encrypted,
        ..PoolFile::new(file_path, id, paths, index)?
    };
    file.write_new()?;
    Ok(file)
}

fn drives_at(host: &Arc<dyn Host>, paths: &[PathBuf]) -> Vec<Arc<Drive>> {
    let timeout = Settings::default().disk_timeout;
    paths
        .iter()
        .map(|path| Drive::new(host, path, timeout))
        .collect()
}

pub(super) fn check_unused(drive: &Arc<Drive>, may_reuse: impl Fn(&Label) -> bool) -> Result<()> {
    let (path, bucket) = (text::path(drive.path()), drive.bucket());
    if bucket.is_some_and(|it| it.address.size_bytes.is_none()) {
        return Err(Error::Usage(format!(
            "{path} needs a size to join the pool; give its whole address in quotes, as in 's3://BUCKET/PREFIX?size=10T&endpoint=URL'"
        )));
    }
    let (place, such) = match bucket {
        Some(_) => ("prefix", "an unused prefix"),
        None => ("directory", "an empty directory"),
    };
    let look = drive.submit(Lane::Metadata, |disk, _| {
        Ok((disk.list(".")?, disk.label().unwrap_or_default()))
    });
    let (names, label) = look.wait().context(|| format!("cannot use {path}"))?;
    if bucket.is_none() && names.is_empty() && !drive.path().parent().is_some_and(Path::is_dir) {
        fail!("neither {path} nor its parent exists; is the drive mounted?");
    }
    match Label::from_bytes(&label) {
        Ok(label) if may_reuse(&label) => return Ok(()),
        Ok(label) => fail!(
            "{path} holds a disk of pool {}; use `regenfs import` to open that pool, \
             or empty the {place} to destroy the disk",
            label.pool
        ),
        Err(_) => {}
    }
    let left_by_an_attempt = match bucket {
        Some(_) => TRIAL.to_owned(),
        None => format!("{LABEL}{UNFINISHED}"),
    };
    match names
        .iter()
        .find(|name| !HARMLESS.contains(&name.as_str()) && **name != left_by_an_attempt)
    {
        Some(name) => fail!(
            "{path} holds other files, such as \"{}\"; give {such}",
            text::plain(name.as_bytes())
        ),
        None => Ok(()),
    }
}

/// It writes to a store, to find out what that can do.
fn terms_of(drive: &Drive) -> Result<Option<Terms>> {
    let (terms, path) = (
        drive.bucket().map(|it| it.find_terms()),
        text::path(drive.path()),
    );
    terms
        .transpose()
        .context(|| format!("cannot write to {path}"))
}

/// Every label names every disk's domain, and must stay short enough to be read.
pub(crate) fn check_domain(name: Option<&str>) -> Result<()> {
    const MAX_DOMAIN_BYTES: usize = 1024;
    match name.map_or(0, str::len) {
        ..=MAX_DOMAIN_BYTES => Ok(()),
        length => Err(Error::Usage(format!(
            "a domain's name has at most {MAX_DOMAIN_BYTES} bytes, and this one has {length}; give a shorter one"
        ))),
    }
}

pub(super) fn new_member(
    drive: &Drive,
    domain: Option<String>,
    others: &[Member],
) -> Result<Member> {
    let mut ids = std::iter::repeat_with(|| DiskId(fastrand::u32(..)));
    let id = ids.find(|id| others.iter().all(|other| other.id != *id));
    Ok(Member {
        id: id.expect("the search is endless"),
        role: Role::Active,
        domain,
        last_path: drive.path().to_string_lossy().into_owned(),
        replaces: None,
        errors: Default::default(),
        store: terms_of(drive)?,
    })
}

/// Writes a disk's first label, making its directory if only the parent exists.
pub(super) fn claim(drive: &Arc<Drive>, label: &Label) -> Result<()> {
    let doing = || format!("cannot write to {}", text::path(drive.path()));
    let make = || std::fs::DirBuilder::new().mode(0o700).create(drive.path());
    match drive.bucket().is_none().then(make) {
        None => {}
        Some(Err(error)) if error.kind() == ErrorKind::AlreadyExists => {}
        Some(made) => made
            .and_then(|()| super::file::sync_parent(drive.path()))
            .context(doing)?,
    }
    let bytes = label.to_bytes();
    drive
        .submit(Lane::Metadata, move |disk, _| disk.claim(&bytes))
        .wait()
        .context(doing)
}
