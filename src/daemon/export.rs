//! Copies files out of a pool without FUSE, salvaging whatever can be decoded.
//!
//! Every entry is made anew, by one plain name, inside a directory that we made and hold open.
//! So no name or link in the pool can lead a write out of the destination.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;

use rustix::fs::{self as sys, AtFlags, FileType, Mode, OFlags, Timespec, Timestamps, XattrFlags};

use super::Service;
use super::protocol::{Export, LostRange};
use crate::error::{Context, Errno, Error, Result, fail};
use crate::fs::{Attributes, Filesystem, LostRanges};
use crate::jobs::Jobs;
use crate::meta::{Extent, Ino, Time};
use crate::owners::Owners;
use crate::text;

const READ_BYTES: u64 = 1 << 20;
/// A range that cannot be read is narrowed down to about this.
const SMALLEST_READ_BYTES: u64 = 512;
const NEW: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);

struct Exporter<'a> {
    owners: &'a Owners,
    jobs: &'a Jobs,
    known_lost: LostRanges,
    destination: OwnedFd,
    /// The directories from the top down to the one being filled.
    open: Vec<(Attributes, OwnedFd)>,
    /// Where each file with several names was first written.
    linked: HashMap<Ino, Vec<u8>>,
    report: Export,
}

impl Service {
    pub(super) fn export(&self, destination: &Path, path: &[u8]) -> Result<Export> {
        let shown = text::path(destination);
        self.check_outside_mount(destination)?;
        crate::pool::check_outside(destination, &self.file.disks)?;
        let top = self.resolve(path)?;
        let unmapped = self.take_mapped_pages().err();
        // What cannot be flushed is read from memory.
        let _ = self.owners.commits.sync();
        let mut builder = std::fs::DirBuilder::new();
        builder
            .recursive(true)
            .mode(0o700)
            .create(destination)
            .context(|| format!("cannot make {shown}"))?;
        if destination
            .read_dir()
            .context(|| format!("cannot read {shown}"))?
            .next()
            .is_some()
        {
            fail!("{shown} is not empty; give a new or empty directory");
        }
        let mut exporter = Exporter {
            owners: &self.owners,
            jobs: &self.jobs,
            known_lost: self.owners.examiner.lost_ranges()?,
            destination: File::open(destination)
                .context(|| format!("cannot open {shown}"))?
                .into(),
            open: Vec::new(),
            linked: HashMap::new(),
            report: Export {
                metadata_loss: self.owners.store.loss(),
                failures: unmapped.iter().map(Error::to_string).collect(),
                ..Export::default()
            },
        };
        if self.owners.fs.attributes(top)?.mode & libc::S_IFMT == libc::S_IFDIR {
            self.owners.tree.walk(top, |parent, path, entry| {
                exporter.visit(parent, path, &entry.name, entry.ino)
            })?;
        } else {
            let name = path
                .rsplit(|byte| *byte == b'/')
                .find(|name| !name.is_empty())
                .unwrap_or_default();
            exporter.visit(top, &[b"/", name].concat(), name, top)?;
        }
        exporter.check_running()?;
        exporter.close_until(top);
        sys::syncfs(&exporter.destination).context(|| format!("cannot sync {shown}"))?;
        Ok(exporter.report)
    }
}

impl Exporter<'_> {
    /// Returns whether the entry was made. Only a full destination ends the export.
    fn visit(&mut self, parent: Ino, path: &[u8], name: &[u8], ino: Ino) -> Result<bool> {
        self.check_running()?;
        self.close_until(parent);
        match self.copy(path, name, ino) {
            Ok(()) => return Ok(true),
            Err(Error::Posix(Errno::NOSPC)) => {
                fail!("the destination is full, at {}", text::plain(path))
            }
            Err(error) => self
                .report
                .failures
                .push(format!("{}: {error}", text::plain(path))),
        }
        Ok(false)
    }

    fn check_running(&self) -> Result<()> {
        if self.jobs.is_stopping() {
            fail!(
                "the pool was unmounted before the export was done; run it again into an empty directory"
            );
        }
        Ok(())
    }

    /// A directory gets its mode and times last, since filling it would need or change them.
    fn close_until(&mut self, directory: Ino) {
        while let Some((seen, folder)) = self.open.pop_if(|(seen, _)| seen.ino != directory) {
            self.set_attributes(&folder, &seen);
        }
    }

    fn copy(&mut self, path: &[u8], name: &[u8], ino: Ino) -> Result<()> {
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
            fail!("no directory can hold this name");
        }
        let seen = self.owners.fs.attributes(ino)?;
        let parent = self
            .open
            .last()
            .map_or(&self.destination, |(_, folder)| folder)
            .as_fd();
        let link = |first: &Vec<u8>| {
            sys::linkat(
                &self.destination,
                &first[1..],
                parent,
                name,
                AtFlags::empty(),
            )
        };
        if self
            .linked
            .get(&ino)
            .is_some_and(|first| link(first).is_ok())
        {
            return Ok(());
        }
        match FileType::from_raw_mode(seen.mode) {
            FileType::Directory => {
                sys::mkdirat(parent, name, Mode::RWXU)?;
                let folder = sys::openat(parent, name, NEW | OFlags::DIRECTORY, Mode::empty())?;
                self.open.push((seen, folder));
                return Ok(());
            }
            FileType::RegularFile => {
                let flags = NEW | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
                let file = File::from(sys::openat(parent, name, flags, Mode::RUSR | Mode::WUSR)?);
                self.copy_contents(&file, path, &seen)?;
                self.set_attributes(&file, &seen);
            }
            kind => {
                match kind {
                    FileType::Symlink => {
                        sys::symlinkat(self.owners.fs.read_link(ino)?, parent, name)?
                    }
                    _ => sys::mknodat(
                        parent,
                        name,
                        kind,
                        Mode::from_raw_mode(seen.mode),
                        seen.device.into(),
                    )?,
                }
                let (uid, gid) = owner(&seen);
                let _ = sys::chownat(parent, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW);
                let _ = sys::utimensat(parent, name, &times(&seen), AtFlags::SYMLINK_NOFOLLOW);
            }
        }
        if seen.links > 1 {
            self.linked.entry(ino).or_insert_with(|| path.to_vec());
        }
        self.report.files += 1;
        Ok(())
    }

    /// As far as the destination and our rights allow. Setuid is kept only with the owner.
    fn set_attributes(&self, file: impl AsFd, seen: &Attributes) {
        let (uid, gid) = owner(seen);
        let kept = if sys::fchown(&file, uid, gid).is_ok() {
            0o7777
        } else {
            0o1777
        };
        for name in self
            .owners
            .fs
            .list_attributes(seen.ino, || true)
            .unwrap_or_default()
        {
            if let Ok(value) = self.owners.fs.get_attribute(seen.ino, &name) {
                let _ = sys::fsetxattr(&file, &name, &value, XattrFlags::empty());
            }
        }
        let _ = sys::fchmod(&file, Mode::from_raw_mode(seen.mode & kept));
        let _ = sys::futimens(&file, &times(seen));
    }

    /// Leaves a hole for each range that is lost.
    fn copy_contents(&mut self, file: &File, path: &[u8], seen: &Attributes) -> Result<()> {
        let (owners, fs, mut lost) = (self.owners, &self.owners.fs, Vec::new());
        // Opening starts readahead, and fails if some of the file's extents are lost.
        let is_open = fs.open(seen.ino, false).is_ok();
        // A pool that has stopped taking writes may still hold some in memory.
        let (buffered, mut mapped_until) = (owners.content.buffered_ranges(seen.ino), 0);
        let copied = owners
            .tree
            .each_extent(seen.ino, |extent| {
                lost.extend((!is_open).then_some(mapped_until..extent.offset));
                self.check_running()?;
                let mut at = extent.offset;
                for hole in self
                    .known_holes(&extent)
                    .into_iter()
                    .chain(Some(extent.end()..extent.end()))
                {
                    for start in (at..hole.start).step_by(READ_BYTES as usize) {
                        self.report.bytes += salvage(
                            fs,
                            seen.ino,
                            file,
                            start..hole.start.min(start + READ_BYTES),
                            &mut lost,
                        )?;
                    }
                    at = hole.end;
                    lost.push(hole);
                }
                mapped_until = extent.end();
                Ok(())
            })
            .and_then(|()| {
                buffered
                    .into_iter()
                    .try_for_each(|range| salvage(fs, seen.ino, file, range, &mut lost).map(drop))
            });
        match is_open {
            true => fs.release(seen.ino),
            false => lost.push(mapped_until..seen.size),
        }
        crate::stripe::coalesce(&mut lost);
        let describe = |range: Range<u64>| LostRange {
            path: text::plain(path),
            offset: range.start,
            length: range.end - range.start,
        };
        self.report
            .lost_ranges
            .extend(lost.into_iter().map(describe));
        copied.and_then(|()| Ok(sys::ftruncate(file, seen.size)?))
    }

    /// The ranges of an extent that are not worth trying.
    fn known_holes(&self, extent: &Extent) -> Vec<Range<u64>> {
        let in_file = |at: u32| {
            let inside = (at as usize).clamp(extent.in_stripe().start, extent.in_stripe().end);
            extent.offset + (inside - extent.in_stripe().start) as u64
        };
        let ranges = self.known_lost.get(&extent.stripe).into_iter().flatten();
        ranges
            .map(|range| in_file(range.start)..in_file(range.end))
            .filter(|range| !range.is_empty())
            .collect()
    }
}

/// Copies what it can of a range, and returns how much that was.
fn salvage(
    fs: &Filesystem,
    ino: Ino,
    file: &File,
    range: Range<u64>,
    lost: &mut Vec<Range<u64>>,
) -> Result<u64> {
    match fs.read(ino, range.start, (range.end - range.start) as usize) {
        Ok(bytes) => {
            file.write_all_at(&bytes, range.start)
                .map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?;
            Ok(bytes.len() as u64)
        }
        Err(_) if range.end - range.start > SMALLEST_READ_BYTES => {
            let middle = range.start.midpoint(range.end);
            Ok(salvage(fs, ino, file, range.start..middle, lost)?
                + salvage(fs, ino, file, middle..range.end, lost)?)
        }
        Err(_) => {
            lost.push(range);
            Ok(0)
        }
    }
}

fn owner(seen: &Attributes) -> (Option<sys::Uid>, Option<sys::Gid>) {
    (
        Some(sys::Uid::from_raw(seen.uid)),
        Some(sys::Gid::from_raw(seen.gid)),
    )
}

fn times(seen: &Attributes) -> Timestamps {
    let spec = |time: Time| Timespec {
        tv_sec: time.seconds,
        tv_nsec: time.nanoseconds.into(),
    };
    Timestamps {
        last_access: spec(seen.accessed),
        last_modification: spec(seen.modified),
    }
}
