//! Directory entries, keyed by a hash of their name. An entry's place in a listing is fixed for
//! its life, so a listing neither skips nor repeats one, however the directory changes.

use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::{shelf, xattr};
use crate::error::{Errno, Error, Result};
use crate::meta::{Body, Entry, ExtentMap, Ino, Inode, Place, Store, Time, Txn, keys};
use crate::pool::Pool;
use crate::text::MAX_NAME_BYTES;

const SLOT_BITS: u32 = 8;
/// A [`Place`] has the hash without this many of its bits, which leaves 21.
pub(super) const BUCKET_SHIFT: u32 = 34;
/// A listing lets go of the lock after this many records, even if a snapshot has none of them.
const RECORDS_PER_LOOK: usize = 1024;

/// An entry of a listing. Listing again from `cookie` continues behind it.
pub(crate) struct Listed {
    pub cookie: u64,
    pub entry: Entry,
}

pub(crate) struct NewNode<'a> {
    /// With the type bits.
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
}

pub(super) fn blank(mode: u32, uid: u32, gid: u32, body: Body, now: Time) -> Inode {
    let size = if let Body::Symlink(target) = &body {
        target.len() as u64
    } else {
        0
    };
    let (accessed, modified, changed, born) = (now, now, now, now);
    Inode {
        mode,
        uid,
        gid,
        links: 0,
        size,
        accessed,
        modified,
        changed,
        born,
        attribute_bytes: 0,
        body,
        place: None,
    }
}

/// Changes to directories, inside a transaction.
pub(crate) struct Directories {
    pool: Arc<Pool>,
}

impl Directories {
    pub(crate) fn new(pool: Arc<Pool>) -> Directories {
        Directories { pool }
    }

    fn now(&self) -> Time {
        self.pool.now().into()
    }

    /// With its slot, a hash makes a positive `off_t` that is clear of those of `.` and `..`.
    fn name_hash(&self, txn: &Txn, directory: Ino, name: &[u8]) -> Result<u64> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        let hash = match txn.access().key()? {
            Some(key) => keys::number(&key.hash_name(keys::ENTRY_TABLE, directory.plain().0, name)),
            None => XxHash3_64::oneshot_with_seed(self.pool.id.0 as u64, name),
        };
        Ok((hash >> (SLOT_BITS + 1)).max(1))
    }

    /// The hint for an inode that gets this name, in a pool whose format has those.
    pub(super) fn place(&self, txn: &Txn, directory: Ino, name: &[u8]) -> Option<Place> {
        if !self.pool.state().may_share() {
            return None;
        }
        let bucket = (self.name_hash(txn, directory, name).ok()? >> BUCKET_SHIFT) as u32;
        Some(Place { directory, bucket })
    }

    /// The name that leads from the root to the snapshots, while there are any and no file has it.
    pub(crate) fn snapshot_dir(&self) -> &[u8] {
        self.pool.settings.snapshot_dir.as_bytes()
    }

    fn may_lead_to_snapshots(&self, txn: &Txn, directory: Ino, name: &[u8]) -> bool {
        directory == Ino::ROOT && txn.catalog().count() > 0 && name == self.snapshot_dir()
    }

    /// Fails for a name in a snapshot, and for those that lead there.
    pub(super) fn check_changeable(&self, txn: &Txn, directory: Ino, name: &[u8]) -> Result<()> {
        if self.may_lead_to_snapshots(txn, directory, name)
            && self.find(txn, directory, name)?.is_none()
        {
            return Err(Errno::ROFS.into());
        }
        txn.check_present(directory)
    }

    /// Only what is stored: not the way to the snapshots.
    pub(crate) fn find(&self, txn: &Txn, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
        let entries = txn.get(&keys::entries(
            directory,
            self.name_hash(txn, directory, name)?,
        ))?;
        let found = entries
            .into_iter()
            .flatten()
            .find(|entry| entry.name == name);
        Ok(found.map(|entry| seen_in(txn, directory, entry)))
    }

    /// Points a name at an inode of some kind, or removes it. Leaves the directory's inode alone.
    pub(crate) fn set_entry(
        &self,
        txn: &mut Txn,
        directory: Ino,
        name: &[u8],
        target: Option<(Ino, u32)>,
    ) -> Result<()> {
        let key = keys::entries(directory, self.name_hash(txn, directory, name)?);
        let mut entries = txn.get(&key)?.unwrap_or_default();
        let old = entries.extract_if(.., |entry| entry.name == name).next();
        if let Some((ino, mode)) = target {
            let free =
                || (0..=u8::MAX).find(|slot| entries.iter().all(|entry| entry.slot != *slot));
            let slot = old.map(|old| old.slot).or_else(free).ok_or(Errno::NOSPC)?;
            entries.push(Entry {
                name: name.to_vec(),
                ino,
                kind: mode & libc::S_IFMT,
                slot,
            });
            entries.sort_by_key(|entry| entry.slot);
        }
        match entries.is_empty() {
            true => txn.delete(key),
            false => txn.put(key, &entries),
        }
    }

    pub(super) fn resolve(&self, txn: &Txn, directory: Ino, name: &[u8]) -> Result<Ino> {
        match name {
            b"." => Ok(directory),
            b".." => self.parent(txn, directory),
            _ if directory == Ino::SNAPSHOTS => {
                self.name_hash(txn, directory, name)?;
                Ok(shelf::find(txn, name).ok_or(Errno::NOENT)?)
            }
            _ => match self.find(txn, directory, name)? {
                Some(entry) => Ok(entry.ino),
                None if self.may_lead_to_snapshots(txn, directory, name) => Ok(Ino::SNAPSHOTS),
                None => Err(Errno::NOENT.into()),
            },
        }
    }

    pub(super) fn parent(&self, txn: &Txn, directory: Ino) -> Result<Ino> {
        let snapshot = txn
            .snapshot_of(directory)
            .filter(|_| directory != Ino::SNAPSHOTS);
        match super::inode(txn, directory)?.body {
            _ if snapshot.is_some() && directory.plain() == Ino::ROOT => Ok(Ino::SNAPSHOTS),
            Body::Directory { parent } => Ok(parent.at(snapshot)),
            _ => Err(Errno::NOTDIR.into()),
        }
    }

    pub(crate) fn make_in(
        &self,
        txn: &mut Txn,
        parent: Ino,
        name: Option<&[u8]>,
        node: &NewNode,
    ) -> Result<(Ino, Inode)> {
        let directory = self.live_directory(txn, parent)?;
        let body = match node.mode & libc::S_IFMT {
            libc::S_IFREG => Body::File(ExtentMap::default()),
            libc::S_IFDIR => Body::Directory { parent },
            libc::S_IFLNK => Body::Symlink(node.target.to_vec()),
            libc::S_IFIFO | libc::S_IFSOCK | libc::S_IFCHR | libc::S_IFBLK => Body::Special {
                device: node.device,
            },
            _ => return Err(Errno::INVAL.into()),
        };
        let ino = txn.next_ino()?;
        if txn.access().is_encrypted() && txn.get(&keys::inode(ino))?.is_some() {
            return Err(Error::DataLost(format!(
                "inode {} is in use, and the records call it free; someone has altered the disks",
                ino.0
            )));
        }
        txn.put(keys::next_ino(), &Ino(ino.0 + 1))?;
        let is_directory = matches!(body, Body::Directory { .. });
        let mut inode = blank(node.mode, node.uid, node.gid, body, self.now());
        if directory.mode & libc::S_ISGID != 0 {
            inode.gid = directory.gid;
            inode.mode |= if is_directory { libc::S_ISGID } else { 0 };
        }
        if !matches!(inode.body, Body::Symlink(_)) {
            xattr::inherit(txn, (parent, &directory), ino, &mut inode, node.umask)?;
        }
        match name {
            Some(name) => {
                self.add_name(txn, parent, name, ino, inode.mode)?;
                (inode.links, inode.place) =
                    (1 + u32::from(is_directory), self.place(txn, parent, name));
            }
            None => txn.put(keys::orphan(ino), &())?,
        }
        txn.put(keys::inode(ino), &inode)?;
        Ok((ino, inode))
    }

    fn live_directory(&self, txn: &Txn, ino: Ino) -> Result<Inode> {
        txn.check_present(ino)?;
        match super::inode(txn, ino)? {
            Inode { links: 0, .. } => Err(Errno::NOENT.into()),
            directory @ Inode {
                body: Body::Directory { .. },
                ..
            } => Ok(directory),
            _ => Err(Errno::NOTDIR.into()),
        }
    }

    pub(crate) fn add_name(
        &self,
        txn: &mut Txn,
        parent: Ino,
        name: &[u8],
        ino: Ino,
        mode: u32,
    ) -> Result<()> {
        self.check_changeable(txn, parent, name)?;
        match self.find(txn, parent, name)? {
            Some(_) => Err(Errno::EXIST.into()),
            None => self.repoint(txn, parent, name, None, Some((ino, mode & libc::S_IFMT))),
        }
    }

    /// Changes what a name points at, and the directory's counts and times with it.
    pub(super) fn repoint(
        &self,
        txn: &mut Txn,
        parent: Ino,
        name: &[u8],
        old: Option<&Entry>,
        new: Option<(Ino, u32)>,
    ) -> Result<()> {
        let mut directory = self.live_directory(txn, parent)?;
        self.set_entry(txn, parent, name, new)?;
        let (old, new) = (old.map(|entry| entry.kind), new.map(|(_, kind)| kind));
        let subdirectories = |kind: Option<u32>| u32::from(kind == Some(libc::S_IFDIR));
        let links = directory
            .links
            .checked_add(subdirectories(new))
            .ok_or(Errno::MLINK)?;
        directory.links = links.saturating_sub(subdirectories(old));
        directory.size =
            (directory.size + u64::from(new.is_some())).saturating_sub(old.is_some().into());
        let now = self.now();
        txn.put(
            keys::inode(parent),
            &Inode {
                modified: now,
                changed: now,
                ..directory
            },
        )
    }

    /// Counts a name of the inode as gone. Returns the inode if that was its last.
    pub(super) fn drop_link(
        &self,
        txn: &mut Txn,
        entry: &Entry,
        must_be_directory: bool,
    ) -> Result<Option<Ino>> {
        let mut inode = super::inode(txn, entry.ino)?;
        inode.links = match (entry.kind == libc::S_IFDIR, must_be_directory) {
            (true, false) => return Err(Errno::ISDIR.into()),
            (false, true) => return Err(Errno::NOTDIR.into()),
            (true, true) if inode.size > 0 => return Err(Errno::NOTEMPTY.into()),
            (true, true) => 0,
            (false, false) => inode.links.saturating_sub(1),
        };
        inode.changed = self.now();
        txn.put(keys::inode(entry.ino), &inode)?;
        if inode.links == 0 {
            txn.put(keys::orphan(entry.ino), &())?;
        }
        Ok((inode.links == 0).then_some(entry.ino))
    }
}

/// An entry of a snapshot's directory names that snapshot's inode.
fn seen_in(txn: &Txn, directory: Ino, entry: Entry) -> Entry {
    Entry {
        ino: entry.ino.at(txn.snapshot_of(directory)),
        ..entry
    }
}

/// About `most` entries behind the one whose cookie is `after`, without `.` and `..`. Fewer mean
/// that the directory ends there.
pub(super) fn entries(
    store: &Store,
    directory: Ino,
    after: u64,
    most: usize,
) -> Result<Vec<Listed>> {
    if directory == Ino::SNAPSHOTS {
        return store.read(|txn| Ok(shelf::list(txn, after, most)));
    }
    let (mut listed, mut next_hash) = (Vec::new(), Some(after >> SLOT_BITS));
    while let Some(first_hash) = next_hash {
        let (most, more) = (most.max(1) - listed.len(), &mut Vec::new());
        next_hash = store.read(|txn| {
            more.clear();
            for (passed, record) in txn
                .scan_with_gaps(keys::entries(directory, first_hash))
                .enumerate()
            {
                let (key, entries) = record?;
                let hash = keys::number(&key);
                let all = entries.into_iter().flatten().map(|entry| Listed {
                    cookie: hash << SLOT_BITS | u64::from(entry.slot),
                    entry: seen_in(txn, directory, entry),
                });
                more.extend(all.filter(|it| it.cookie > after));
                if more.len() >= most || passed >= RECORDS_PER_LOOK {
                    return Ok((more.len() < most).then_some(hash + 1));
                }
            }
            Ok(None)
        })?;
        listed.append(more);
    }
    Ok(listed)
}
