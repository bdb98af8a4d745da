//! Paths as users give them, and the standard places for pool files and indexes.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::s3::Address;
use crate::error::{Context, Error, Result, fail};
use crate::text;

const PATH_PATIENCE: Duration = Duration::from_secs(5);

/// The file that a `POOL` argument means.
pub(crate) fn locate(pool: &Path) -> Result<PathBuf> {
    let name = pool.to_string_lossy();
    if name.is_empty() || name.contains('/') || name.ends_with(".toml") {
        return absolute(pool);
    }
    absolute(
        &named_pools_folder()?
            .join(pool)
            .with_added_extension("toml"),
    )
}

fn standard_folder(for_root: &str, variable: &str, in_home: &str) -> Result<PathBuf> {
    let from = |variable| {
        std::env::var_os(variable)
            .map(PathBuf::from)
            .filter(|it| it.is_absolute())
    };
    let base = if rustix::process::geteuid().is_root() {
        Some(PathBuf::from(for_root))
    } else {
        from(variable).or_else(|| Some(from("HOME")?.join(in_home)))
    };
    match base {
        Some(base) => Ok(base.join("regenfs")),
        None => fail!("neither {variable} nor HOME is set; set one, or give full paths"),
    }
}

pub(super) fn default_index() -> Result<PathBuf> {
    standard_folder("/var/lib", "XDG_STATE_HOME", ".local/state")
}

/// The files of the pools that have names, in order.
pub(crate) fn pool_files() -> Result<Vec<PathBuf>> {
    let entries = std::fs::read_dir(named_pools_folder()?)
        .into_iter()
        .flatten()
        .flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    paths.retain(|path| path.extension().is_some_and(|it| it == "toml"));
    paths.sort();
    Ok(paths)
}

fn named_pools_folder() -> Result<PathBuf> {
    standard_folder("/etc", "XDG_CONFIG_HOME", ".config")
}

/// A path as the pool file stores it. Links are kept, since they may be the stable name.
pub(crate) fn absolute(path: &Path) -> Result<PathBuf> {
    let full =
        std::path::absolute(path).context(|| format!("bad path \"{}\"", text::path(path)))?;
    if full.to_str().is_none() {
        return Err(Error::Usage(format!(
            "{} is not UTF-8, which a pool file cannot hold; make a link to it and use that",
            text::path(&full)
        )));
    }
    Ok(full.components().collect())
}

/// The same for a disk, which may have an address instead.
pub(crate) fn disk_path(word: &Path) -> Result<PathBuf> {
    if !Address::is_meant(word) {
        return absolute(word);
    }
    match Address::parse(&word.to_string_lossy()) {
        Ok(_) => Ok(word.to_owned()),
        Err(problem) => Err(Error::Usage(format!("bad S3 address: {problem}"))),
    }
}

/// Whether a path that the user gave picks out the disk at another.
pub(crate) fn names_disk(given: &Path, disk: &Path) -> bool {
    match Address::of(given).zip(Address::of(disk)) {
        Some((given, disk)) => given.names(&disk),
        None => given == disk,
    }
}

/// Looks at a path on a thread of its own, and gives up if its drive hangs.
fn look_at<T: Send + 'static>(path: &Path, look: fn(&Path) -> T) -> Option<T> {
    let (path, (sender, answer)) = (path.to_owned(), crossbeam_channel::bounded(1));
    std::thread::Builder::new()
        .spawn(move || sender.send(look(&path)).is_ok())
        .ok()?;
    answer.recv_timeout(PATH_PATIENCE).ok()
}

/// The path with the links in its existing part resolved. An address becomes its objects' URL.
pub(crate) fn resolved(path: &Path) -> PathBuf {
    if let Some(address) = Address::of(path) {
        return address.place().into();
    }
    fn resolve(path: &Path) -> PathBuf {
        match (path.canonicalize(), path.parent(), path.file_name()) {
            (Ok(real), ..) => real,
            (_, Some(parent), Some(name)) => resolve(parent).join(name),
            _ => path.to_owned(),
        }
    }
    look_at(path, resolve).unwrap_or_else(|| path.to_owned())
}

/// Fails if a path is one of the others, or is inside or around one.
pub(crate) fn check_outside(path: &Path, others: &[PathBuf]) -> Result<()> {
    let real = resolved(path);
    for other in others {
        let (inner, relation, outer) = match resolved(other) {
            it if it == real => (path, "is the same directory as", &**other),
            it if real.starts_with(&it) => (path, "is inside", &**other),
            it if it.starts_with(&real) => (&**other, "is inside", path),
            _ => continue,
        };
        fail!(
            "{} {relation} {}; keep them apart",
            text::path(inner),
            text::path(outer)
        );
    }
    Ok(())
}

pub(super) fn check_apart(paths: &[PathBuf]) -> Result<()> {
    let real: Vec<PathBuf> = paths.iter().map(|path| resolved(path)).collect();
    // Bind mounts give one directory two real paths.
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    let identities: Vec<_> = real
        .iter()
        .map(|path| look_at(path, identity).flatten())
        .collect();
    for inner in 0..paths.len() {
        for outer in (0..paths.len()).filter(|outer| *outer != inner) {
            let is_bound = identities[inner].is_some() && identities[inner] == identities[outer];
            let relation = if real[inner] == real[outer] || is_bound {
                "is the same directory as"
            } else if real[inner].starts_with(&real[outer]) {
                "is inside"
            } else {
                continue;
            };
            let (inner, outer) = (text::path(&paths[inner]), text::path(&paths[outer]));
            let advice = match Address::is_meant(inner.as_ref()) {
                true => "give each disk a prefix of its own",
                false => "give one directory on each drive",
            };
            fail!("{inner} {relation} {outer}; {advice}");
        }
    }
    Ok(())
}
