//! The pool file: TOML that people edit, naming the disks, the index and any settings.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use toml_edit::{Array, Document, DocumentMut, Item, Value};

use super::create::MAX_DISKS;
use super::paths::{default_index, locate, names_disk, pool_files, resolved};
use super::{Leasing, PoolId, Retention, Settings};
use crate::crypt::{Access, KeySource, Keyring};
use crate::disk::s3::Address;
use crate::error::{Context, Error, Result, fail};
use crate::text;

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PoolFile {
    pub path: PathBuf,
    pub id: PoolId,
    pub disks: Vec<PathBuf>,
    pub index: PathBuf,
    pub settings: Settings,
    pub keep_snapshots: Retention,
    /// Disks that say otherwise are refused, or someone could have us write in the clear.
    pub is_encrypted: bool,
    pub key: KeySource,
    /// A program and its arguments, or nothing.
    pub on_event: Vec<String>,
    /// The command of each helper.
    pub helpers: Vec<Vec<String>>,
    /// From the command line, and never from the file.
    pub leasing: Leasing,
}

impl PoolFile {
    /// A pool file that is yet to be written.
    pub(super) fn new(
        path: &Path,
        id: PoolId,
        disks: Vec<PathBuf>,
        index: Option<PathBuf>,
    ) -> Result<PoolFile> {
        if path.is_dir() {
            return Err(Error::Usage(format!(
                "{} is a directory; give the pool a name first, as in `tank {0} ...`",
                text::path(path)
            )));
        } else if path.symlink_metadata().is_ok() {
            fail!(
                "{} already exists; choose another name, or remove it",
                text::path(path)
            );
        }
        let index = index.map_or_else(default_index, Ok)?;
        for own in [path, &index] {
            if let Some(disk) = disks
                .iter()
                .find(|it| resolved(own).starts_with(resolved(it)))
            {
                let (own, disk) = (text::path(own), text::path(disk));
                fail!(
                    "{own} is inside the disk {disk}, and would be lost with it; put it elsewhere"
                );
            }
        }
        Ok(PoolFile {
            path: path.to_owned(),
            id,
            disks,
            index,
            settings: Settings::default(),
            keep_snapshots: Retention::default(),
            is_encrypted: false,
            key: KeySource::default(),
            on_event: Vec::new(),
            helpers: Vec::new(),
            leasing: Leasing::default(),
        })
    }

    pub(crate) fn load(path: &Path) -> Result<PoolFile> {
        PoolFile::parse(path, &read_text(path)?)
    }

    pub(crate) fn name(&self) -> String {
        self.path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    pub(crate) fn has_stores(&self) -> bool {
        self.disks.iter().any(|disk| Address::is_meant(disk))
    }

    /// A bucket and a prefix alone stand for the address that is listed with them.
    pub(crate) fn spelled_out(&self, disk: PathBuf) -> PathBuf {
        let is_bare = Address::is_meant(&disk) && !disk.to_string_lossy().contains('?');
        let named = self
            .disks
            .iter()
            .filter(|it| is_bare && names_disk(&disk, it));
        match named.collect::<Vec<_>>()[..] {
            [listed] => listed.clone(),
            _ => disk,
        }
    }

    /// The pool as a word for a command line.
    pub(crate) fn argument(&self) -> String {
        let is_standard = locate(Path::new(&self.name())).is_ok_and(|path| path == self.path);
        text::shell_word(&if is_standard {
            self.name()
        } else {
            self.path.to_string_lossy().into()
        })
    }

    /// What this process may do with a pool whose label has these keys. Unless it `needs_key`, it
    /// uses one only if that is at hand.
    pub(crate) fn access(&self, keyring: Option<&Keyring>, needs_key: bool) -> Result<Access> {
        let Some(keyring) = keyring else {
            if self.is_encrypted || !self.key.is_empty() {
                fail!(
                    "the disks say that the pool is not encrypted. If it never was, give no key, and have \
                     no encrypted, key_file or key_command in {}",
                    text::path(&self.path)
                );
            }
            return Ok(Access::Plain);
        };
        if keyring.pool() != self.id.0 {
            fail!(
                "the keys in the labels are those of another pool; someone has altered the disks"
            );
        }
        let key = match needs_key {
            true => Some(self.key.unlock(keyring, &self.name())?.0),
            false => self.key.try_unlock(keyring, &self.name())?,
        };
        Ok(key.map_or(Access::Locked, |key| Access::Unlocked(key.into())))
    }

    /// This pool's own folder in the index directory, which pools may share.
    pub(crate) fn state_folder(&self) -> PathBuf {
        self.index.join(self.id.to_string())
    }

    fn parse(path: &Path, source: &str) -> Result<PoolFile> {
        let at = |span: Option<std::ops::Range<usize>>, problem: &str| {
            let before = &source.as_bytes()[..span.map_or(0, |span| span.start)];
            let line = 1 + before.iter().filter(|byte| **byte == b'\n').count();
            Error::Failed(format!("{}, line {line}: {problem}", text::path(path)))
        };
        let document =
            Document::parse(source).map_err(|error| at(error.span(), error.message()))?;
        let (mut id, mut disks, mut index) = (None, None, None);
        let (mut settings, mut on_event, mut helpers) =
            (Settings::default(), Vec::new(), Vec::new());
        let (mut keep_snapshots, mut is_encrypted, mut key_source) =
            (Retention::default(), false, KeySource::default());
        for (key, item) in document.iter() {
            let span = document.key(key).and_then(|key| key.span());
            let needs = |what: &str| at(span.clone(), &format!("{key} must be {what}"));
            match key {
                "id" => {
                    let number = item
                        .as_str()
                        .and_then(|id| u128::from_str_radix(id.trim(), 16).ok());
                    id = Some(PoolId(
                        number.ok_or_else(|| needs("32 hex digits, in quotes"))?,
                    ));
                }
                "index" => {
                    let folder = item.as_value().and_then(|value| path_in(path, value));
                    index = Some(folder.ok_or_else(|| needs("a path, in quotes"))?);
                }
                "disks" => {
                    let list = item
                        .as_array()
                        .filter(|list| (1..=MAX_DISKS).contains(&list.len()));
                    for disk in list.into_iter().flatten() {
                        if let Some(Err(problem)) = address_in(disk).map(Address::parse) {
                            return Err(at(disk.span(), &format!("bad S3 address: {problem}")));
                        }
                    }
                    let paths =
                        list.and_then(|list| list.iter().map(|it| disk_in(path, it)).collect());
                    let what = format!("a list of 1 to {MAX_DISKS} paths in quotes");
                    disks = Some(paths.ok_or_else(|| needs(&what))?);
                }
                "keep_snapshots" => {
                    keep_snapshots =
                        Retention::parse(item).map_err(|problem| at(span, &problem))?;
                }
                "encrypted" => {
                    is_encrypted = item.as_bool().ok_or_else(|| needs("true or false"))?
                }
                "key_file" | "key_command" if !key_source.is_empty() => {
                    return Err(at(span, "give key_file or key_command, not both"));
                }
                "key_file" => {
                    let file = item.as_value().and_then(|value| path_in(path, value));
                    key_source.file = Some(file.ok_or_else(|| needs("a path, in quotes"))?);
                }
                "key_command" => {
                    key_source.command = command_in(item).ok_or_else(|| needs(A_COMMAND))?
                }
                "snapshot_dir" if !item.is_str() => return Err(needs("a name, in quotes")),
                "on_event" => on_event = command_in(item).ok_or_else(|| needs(A_COMMAND))?,
                "helper" => {
                    for table in item
                        .as_array_of_tables()
                        .ok_or_else(|| needs("written [[helper]]"))?
                    {
                        if let Some((stray, _)) = table.iter().find(|(key, _)| *key != "command") {
                            let problem = format!(
                                "a helper has only a command; settings go above the first [[helper]], and {stray:?} is below"
                            );
                            return Err(at(table.key(stray).and_then(|key| key.span()), &problem));
                        }
                        let command = table.get("command").and_then(command_in);
                        helpers.push(command.ok_or_else(|| {
                            at(
                                table.span(),
                                &format!("a helper's command must be {A_COMMAND}"),
                            )
                        })?);
                    }
                }
                _ if Settings::KEYS.contains(&key) => {
                    let value = item
                        .as_str()
                        .map_or_else(|| item.to_string(), str::to_owned);
                    settings
                        .set(key, &value)
                        .map_err(|problem| at(span, &problem))?;
                }
                _ => {
                    let keys = [
                        &[
                            "id",
                            "index",
                            "disks",
                            "keep_snapshots",
                            "encrypted",
                            "key_file",
                            "key_command",
                            "on_event",
                            "helper",
                        ][..],
                        &Settings::KEYS,
                    ]
                    .concat();
                    let nearest = text::nearest(key, &keys);
                    return Err(at(
                        span,
                        &format!("unknown key {key:?}; did you mean {nearest}?"),
                    ));
                }
            }
        }
        let (Some(id), Some(disks)) = (id, disks) else {
            fail!(
                "{} lacks `id` or `disks`; `regenfs import` writes a new one",
                text::path(path)
            )
        };
        let index = index.map_or_else(default_index, Ok)?;
        Ok(PoolFile {
            path: path.to_owned(),
            id,
            disks,
            index,
            settings,
            keep_snapshots,
            is_encrypted,
            key: key_source,
            on_event,
            helpers,
            leasing: Leasing::default(),
        })
    }

    pub(super) fn write_new(&self) -> Result<()> {
        let mut disks = Array::new();
        self.disks
            .iter()
            .for_each(|disk| push_path(&mut disks, disk));
        disks.set_trailing("\n");
        disks.set_trailing_comma(true);
        let encryption = match self.is_encrypted {
            true => "encrypted = true\n# key_file = \"/etc/regenfs/secret.key\"\n\n",
            false => "",
        };
        let source = format!(
            "# A regenfs pool. If this file is lost, `regenfs import` writes it again.\n\
             id = \"{}\"\n\n\
             # Where to look for disks. Each is known by its label, so order does not matter.\n\
             disks = {disks}\n\n\
             # The index is a cache of what is on the disks. Keep it on a fast drive.\n\
             index = {}\n\n\
             {encryption}\
             # scan_interval = \"1d\"\n\
             # scrub_interval = \"30d\"\n\
             # keep_snapshots = {{ hourly = 24, daily = 14, monthly = 6 }}\n",
            self.id,
            Value::from(&*self.index.to_string_lossy()),
        );
        write_durably(&self.path, &source)
    }

    /// Adds and removes disk paths in the file as it now stands, keeping its comments.
    pub(crate) fn edit_disks(&self, add: &[PathBuf], remove: &[PathBuf]) -> Result<()> {
        let source = read_text(&self.path)?;
        let listed = PoolFile::parse(&self.path, &source)?.disks;
        let mut document: DocumentMut = source.parse().expect("it has just been parsed");
        if let Some(disks) = document.get_mut("disks").and_then(Item::as_array_mut) {
            let place = |path: &Path| Address::of(path).map(|it| it.place());
            let is_respelled = |old: &PathBuf| {
                !add.contains(old)
                    && place(old).is_some()
                    && add.iter().any(|it| place(it) == place(old))
            };
            disks.retain(|it| {
                !disk_in(&self.path, it).is_some_and(|it| remove.contains(&it) || is_respelled(&it))
            });
            add.iter()
                .filter(|it| !listed.contains(it))
                .for_each(|it| push_path(disks, it));
        }
        write_durably(&resolved(&self.path), &document.to_string())
    }
}

/// A path in the pool file. A relative one starts at the file's folder.
fn path_in(file: &Path, value: &Value) -> Option<PathBuf> {
    let path = value.as_str().filter(|path| !path.is_empty())?;
    Some(file.parent()?.join(path).components().collect())
}

fn address_in(value: &Value) -> Option<&str> {
    value.as_str().filter(|it| Address::is_meant(it.as_ref()))
}

fn disk_in(file: &Path, value: &Value) -> Option<PathBuf> {
    address_in(value).map_or_else(|| path_in(file, value), |it| Some(it.into()))
}

const A_COMMAND: &str = "a program and its arguments, as in [\"/bin/program\", \"argument\"]";

fn command_in(item: &Item) -> Option<Vec<String>> {
    let words = item.as_array().filter(|words| !words.is_empty())?;
    words
        .iter()
        .map(|word| word.as_str().map(str::to_owned))
        .collect()
}

fn push_path(list: &mut Array, path: &Path) {
    list.push_formatted(Value::from(&*path.to_string_lossy()).decorated("\n    ", ""));
}

/// The end of a message about a pool that was not found.
fn known_pools() -> String {
    let paths = pool_files().unwrap_or_default();
    let names: Vec<String> = paths
        .iter()
        .filter_map(|path| Some(text::path(path.file_stem()?.as_ref())))
        .collect();
    match names.is_empty() {
        true => String::new(),
        false => format!(". The pools here are: {}", names.join(", ")),
    }
}

/// Reads UTF-8, or UTF-16 where a byte-order mark says so.
fn read_text(path: &Path) -> Result<String> {
    let shown = text::path(path);
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| {
        io::Read::read_to_end(&mut io::Read::take(file, MAX_FILE_BYTES + 1), &mut bytes)
    });
    match read {
        Err(error) if error.kind() == ErrorKind::NotFound => fail!(
            "there is no pool file {shown}; make a pool with `regenfs create`, \
             or recover its file with `regenfs import`{}",
            known_pools()
        ),
        Err(error) if error.kind() == ErrorKind::IsADirectory => fail!(
            "no pool is mounted on {shown}; give a pool's name, or the path of its pool file{}",
            known_pools()
        ),
        Ok(length) if length as u64 > MAX_FILE_BYTES => {
            fail!("{shown} is over 1 MiB, too large for a pool file")
        }
        other => other.context(|| format!("cannot read {shown}"))?,
    };
    let wide = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    let source = match bytes[..] {
        [0xff, 0xfe, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8(bytes.clone()).ok(),
    };
    match source {
        Some(source) => Ok(source.trim_start_matches('\u{feff}').to_owned()),
        None => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let line = 1 + valid.matches('\n').count();
            fail!("{shown}, line {line}: this is not UTF-8; save the file as UTF-8")
        }
    }
}

pub(super) fn write_durably(path: &Path, source: &str) -> Result<()> {
    if source.len() as u64 > MAX_FILE_BYTES {
        fail!(
            "{} would be over 1 MiB, too large for a pool file; shorten its comments or paths",
            text::path(path)
        );
    }
    let write = || -> io::Result<()> {
        let folder = path.parent().unwrap_or(Path::new("/"));
        fs::create_dir_all(folder)?;
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        if let Ok(old) = path.metadata() {
            draft.as_file().set_permissions(old.permissions())?;
        }
        draft.write_all(source.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        sync_parent(path)
    };
    write().context(|| format!("cannot write {}", text::path(path)))
}

pub(super) fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::fuzz;

    #[test]
    fn mutated_pool_files_are_parsed_or_refused() {
        let valid = "id = \"1f\"\ndisks = [\"a\", \"/b\", \"s3://c/d?size=1G\"]\nindex = \"é\"\nscan_interval = \"2d\"\njob_rate = \"9M\"\non_event = [\"x\"]\nkeep_snapshots = { daily = 3 }\n";
        let parse = |bytes: Vec<u8>| {
            PoolFile::parse(Path::new("/tank.toml"), &String::from_utf8_lossy(&bytes))
        };
        fuzz::assert_mixed(fuzz::mutations(valid.as_bytes()).map(|bytes| parse(bytes).is_ok()));
    }
}
