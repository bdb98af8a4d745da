//! Seeded files and trees, and their comparison.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::MIB;

pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Writes seeded bytes and syncs them.
pub fn write(path: &Path, seed: u64, length: usize) {
    let mut file = fs::File::create(path).unwrap();
    for (at, start) in (0..length).step_by(MIB).enumerate() {
        file.write_all(&bytes(seed << 32 | at as u64, MIB.min(length - start)))
            .unwrap();
    }
    file.sync_all().unwrap();
}

#[track_caller]
pub fn verify(path: &Path, seed: u64, length: usize) {
    let file = fs::File::open(path).unwrap();
    assert_eq!(file.metadata().unwrap().len(), length as u64);
    for (at, start) in (0..length).step_by(MIB).enumerate() {
        let mut read = vec![0; MIB.min(length - start)];
        file.read_exact_at(&mut read, start as u64).unwrap();
        assert!(
            read == bytes(seed << 32 | at as u64, read.len()),
            "{path:?} differs after {start}"
        );
    }
}

/// A tree with a little of everything, and one file of `large_bytes`.
pub fn plant(root: &Path, large_bytes: usize) {
    let mut random = fastrand::Rng::with_seed(7);
    for number in 0..120 {
        let folder = root.join(format!("folder{}/inner{}", number % 5, number % 3));
        fs::create_dir_all(&folder).unwrap();
        let length = random.usize(..1 << random.clone().u32(1..18));
        fs::write(folder.join(format!("file{number}")), bytes(number, length)).unwrap();
    }
    fs::write(root.join("large"), bytes(1000, large_bytes)).unwrap();
    fs::write(root.join(OsStr::from_bytes(b"odd \xff\n name")), "odd").unwrap();
    fs::File::create(root.join("sparse"))
        .unwrap()
        .write_all_at(b"far", 3 << 20)
        .unwrap();
    fs::hard_link(root.join("sparse"), root.join("folder0/twin")).unwrap();
    std::os::unix::fs::symlink("../large", root.join("folder1/link")).unwrap();
    fs::set_permissions(root.join("large"), fs::Permissions::from_mode(0o640)).unwrap();
}

/// Everything below a directory, in order. Links are not followed.
pub fn below(folder: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        paths.push(entry.path());
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            paths.extend(below(&entry.path()));
        }
    }
    paths.sort();
    paths
}

/// Each path's mode, number of links, length and a hash of its contents.
pub type Tree = BTreeMap<PathBuf, (u32, u64, usize, u64)>;

pub fn tree(root: &Path) -> Tree {
    let describe = |path: PathBuf| {
        let seen = path.symlink_metadata().unwrap();
        let contents = match seen.file_type() {
            kind if kind.is_file() => {
                fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"))
            }
            kind if kind.is_symlink() => fs::read_link(&path)
                .unwrap()
                .as_os_str()
                .as_bytes()
                .to_vec(),
            _ => Vec::new(),
        };
        // Filesystems differ in how they count a directory's links.
        let links = if seen.is_dir() { 0 } else { seen.nlink() };
        let hash = twox_hash::XxHash3_64::oneshot(&contents);
        (
            path.strip_prefix(root).unwrap().to_owned(),
            (seen.mode(), links, contents.len(), hash),
        )
    };
    below(root).into_iter().map(describe).collect()
}

#[track_caller]
pub fn assert_tree(root: &Path, expected: &Tree) {
    let found = tree(root);
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(found.get(path), expected.get(path), "{path:?} differs");
    }
}

/// Plants a tree in the mount, and returns what the same tree looks like in a plain directory.
pub fn fill(pool: &super::Pool, large_bytes: usize) -> Tree {
    let plain = tempfile::tempdir().unwrap();
    plant(plain.path(), large_bytes);
    plant(&pool.mnt, large_bytes);
    pool.ok("sync POOL");
    tree(plain.path())
}

/// Opens for reading and writing, with further flags.
pub fn open(path: &Path, flags: i32) -> fs::File {
    let mut options = fs::File::options();
    options
        .read(true)
        .write(true)
        .custom_flags(flags)
        .open(path)
        .unwrap()
}

/// A shared map of the whole file. Touch nothing beyond the file's end.
pub fn map(file: &fs::File) -> memmap2::MmapMut {
    // SAFETY: the tests that use it look at the map and change the file in turn.
    unsafe { memmap2::MmapMut::map_mut(file).unwrap() }
}

/// A new file of this length, all hole, that only its map keeps open.
pub fn new_map(path: &Path, length: usize) -> memmap2::MmapMut {
    let file = open(path, libc::O_CREAT);
    file.set_len(length as u64).unwrap();
    map(&file)
}

/// What a program gets that skips holes, as `cp` and `tar -S` do.
pub fn read_sparsely(path: &Path) -> std::io::Result<Vec<u8>> {
    use rustix::fs::{SeekFrom, seek};
    let file = fs::File::open(path)?;
    let seen = file.metadata()?;
    if !seen.is_file() {
        return Ok(Vec::new());
    }
    let (mut bytes, mut at) = (vec![0; seen.len() as usize], 0);
    while let Some(start) = seek(&file, SeekFrom::Data(at))
        .ok()
        .filter(|_| seen.blocks() > 0)
    {
        at = seek(&file, SeekFrom::Hole(start))?;
        file.read_exact_at(&mut bytes[start as usize..at as usize], start)?;
    }
    Ok(bytes)
}

pub fn free_bytes(path: &Path) -> u64 {
    let figures = rustix::fs::statvfs(path).unwrap();
    figures.f_bavail * figures.f_frsize
}

/// `copy_file_range` of just so many bytes, into a file that may be new.
pub fn copy(from: &Path, mut start: u64, to: &Path, mut offset: u64, length: usize) {
    let (from, to, end) = (
        fs::File::open(from).unwrap(),
        open(to, libc::O_CREAT),
        start + length as u64,
    );
    while start < end {
        let left = (end - start) as usize;
        assert!(
            rustix::fs::copy_file_range(&from, Some(&mut start), &to, Some(&mut offset), left)
                .unwrap()
                > 0
        );
    }
}

/// Overwrites a range with seeded bytes, and the same range of what the file should hold.
pub fn patch(path: &Path, expected: &mut [u8], seed: u64, range: std::ops::Range<usize>) {
    let new = bytes(seed, range.len());
    open(path, 0)
        .write_all_at(&new, range.start as u64)
        .unwrap();
    expected[range].copy_from_slice(&new);
}

/// Seeded words, which zstd makes about a third as long.
pub fn text(seed: u64, length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let word = |_| {
        (0..random.usize(2..12))
            .map(|_| random.u8(b'a'..=b'z'))
            .chain([b' '])
            .collect()
    };
    let (words, mut text): (Vec<Vec<u8>>, _) = (
        (0..300).map(word).collect(),
        Vec::with_capacity(length + 12),
    );
    while text.len() < length {
        text.extend(&words[random.usize(..words.len())]);
    }
    text.truncate(length);
    text
}
