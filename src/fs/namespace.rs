//! Looking up, listing, making, linking, removing and renaming.

use super::{Attributes, Filesystem, Listed, NewNode, directory, shelf};
use crate::error::{Errno, Result};
use crate::meta::{Body, Entry, Ino, Inode, keys};

const MAX_LINKS: u32 = 65_000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy)]
pub(crate) struct Rename<'a> {
    pub from: (Ino, &'a [u8]),
    pub to: (Ino, &'a [u8]),
    pub mode: RenameMode,
    /// Takes the old name in the same step. It is how overlayfs hides a file of a lower layer.
    pub whiteout: Option<&'a NewNode<'a>>,
}

impl Filesystem {
    /// `.` and `..` are answered too, which NFS needs to turn a file handle back into a path.
    pub(crate) fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Attributes> {
        self.content.look(|unsealed, txn| {
            let ino = self.directories.resolve(txn, directory, name)?;
            Ok(Attributes::of(unsealed, ino, &super::inode(txn, ino)?))
        })
    }

    /// Whether what a name leads to can change without the kernel's doing, as snapshots come and go.
    pub(crate) fn is_volatile(&self, directory: Ino, name: &[u8]) -> bool {
        directory == Ino::SNAPSHOTS
            || (directory == Ino::ROOT && name == self.directories.snapshot_dir())
    }

    /// About `most` entries behind the one whose cookie is `after`. A listing starts at 0.
    pub(crate) fn list(&self, directory: Ino, after: u64, most: usize) -> Result<Vec<Listed>> {
        let mut listed = Vec::new();
        if after < 2 {
            let parent = self
                .store
                .read(|txn| self.directories.parent(txn, directory))?;
            for (cookie, name, ino) in [(1, ".", directory), (2, "..", parent)]
                .into_iter()
                .skip(after as usize)
            {
                listed.push(Listed {
                    cookie,
                    entry: Entry {
                        name: name.into(),
                        ino,
                        kind: libc::S_IFDIR,
                        slot: 0,
                    },
                });
            }
            self.note_access(directory);
        }
        listed.extend(directory::entries(&self.store, directory, after, most)?);
        Ok(listed)
    }

    /// The same for the root, with the directory of snapshots that it otherwise hides.
    pub(crate) fn list_root_in_full(&self, after: u64, most: usize) -> Result<Vec<Listed>> {
        let mut listed = self.list(Ino::ROOT, after, most)?;
        let hidden = shelf::entry(self.directories.snapshot_dir());
        let found = self.lookup(Ino::ROOT, &hidden.entry.name);
        if after < hidden.cookie && found.is_ok_and(|seen| seen.ino == Ino::SNAPSHOTS) {
            listed.insert(
                listed.partition_point(|it| it.cookie < hidden.cookie),
                hidden,
            );
        }
        Ok(listed)
    }

    /// Those that the caller was really told of, which it may go on to read.
    pub(crate) fn note_listed(&self, listed: &[Listed]) {
        let files = listed.iter().filter(|it| it.entry.kind == libc::S_IFREG);
        self.reader.ahead.note_listed(files.map(|it| it.entry.ino));
    }

    /// Makes an inode of any type. Without a name it lasts while it is open, as `O_TMPFILE` asks.
    pub(crate) fn make(
        &self,
        parent: Ino,
        name: Option<&[u8]>,
        node: &NewNode,
    ) -> Result<Attributes> {
        self.make_room_for_records()?;
        let made = self.content.change(|unsealed, txn| {
            let (ino, inode) = self.directories.make_in(txn, parent, name, node)?;
            Ok(Attributes::of(unsealed, ino, &inode))
        })?;
        if name.is_none() {
            self.lifetimes.set_orphan(made.ino, true);
        }
        Ok(made)
    }

    pub(crate) fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attributes> {
        self.make_room_for_records()?;
        let _renames = self.commits.turn_to_rename();
        self.content
            .change(|unsealed, txn| {
                let mut inode = super::inode(txn, ino)?;
                txn.check_present(parent)?;
                match inode.links {
                    _ if txn.snapshot_of(ino).is_some() => return Err(Errno::XDEV.into()),
                    _ if matches!(inode.body, Body::Directory { .. }) => {
                        return Err(Errno::PERM.into());
                    }
                    MAX_LINKS.. => return Err(Errno::MLINK.into()),
                    0 => txn.delete(keys::orphan(ino))?,
                    _ => {}
                }
                self.directories
                    .add_name(txn, parent, name, ino, inode.mode)?;
                (inode.links, inode.changed) = (inode.links + 1, self.now());
                inode.place = self.directories.place(txn, parent, name);
                txn.put(keys::inode(ino), &inode)?;
                unsealed.note_renamed(ino, false);
                Ok(Attributes::of(unsealed, ino, &inode))
            })
            .inspect(|_| self.lifetimes.set_orphan(ino, false))
    }

    /// `unlink`, or with `is_directory` `rmdir`.
    pub(crate) fn remove(&self, parent: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        self.make_room_for_versions(|txn| self.directories.resolve(txn, parent, name))?;
        self.content
            .change(|_, txn| {
                self.directories.check_changeable(txn, parent, name)?;
                let entry = self
                    .directories
                    .find(txn, parent, name)?
                    .ok_or(Errno::NOENT)?;
                let orphan = self.directories.drop_link(txn, &entry, is_directory)?;
                self.directories
                    .repoint(txn, parent, name, Some(&entry), None)?;
                Ok(orphan)
            })
            .map(|orphan| self.note_orphan(orphan))
    }

    /// The kernel has already refused to move a directory into itself.
    pub(crate) fn rename(&self, rename: Rename) -> Result<()> {
        self.make_room_for_versions(|txn| {
            self.directories.resolve(txn, rename.from.0, rename.from.1)
        })?;
        let mut stored = Vec::new();
        loop {
            let too_large = self.try_rename(rename, &stored)?;
            if too_large.is_empty() {
                return Ok(());
            }
            self.commits.prepare_to_replace(&too_large)?;
            stored.extend(too_large);
        }
    }

    /// Returns the files that must be stored before they replace another. What was written to those
    /// in `stored` since then counts as written after the rename, however much it is.
    fn try_rename(
        &self,
        Rename {
            from,
            to,
            mode,
            whiteout,
        }: Rename,
        stored: &[Ino],
    ) -> Result<Vec<Ino>> {
        let _renames = self.commits.turn_to_rename();
        let mut too_large = Vec::new();
        self.content
            .change(|unsealed, txn| {
                for (directory, name) in [from, to] {
                    self.directories.check_changeable(txn, directory, name)?;
                }
                let moved = self
                    .directories
                    .find(txn, from.0, from.1)?
                    .ok_or(Errno::NOENT)?;
                let target = self.directories.find(txn, to.0, to.1)?;
                let swapped = target.iter().filter(|_| mode == RenameMode::Exchange);
                let arriving: Vec<Ino> = swapped.chain([&moved]).map(|entry| entry.ino).collect();
                let mut replacing = arriving.clone();
                replacing.retain(|ino| target.is_some() && !stored.contains(ino));
                if !unsealed.may_replace(&replacing) {
                    too_large = replacing;
                    return Ok(None);
                }
                let (mut orphan, mut returned) = (None, None);
                match (&target, mode) {
                    (Some(_), RenameMode::NoReplace) => return Err(Errno::EXIST.into()),
                    (None, RenameMode::Exchange) => return Err(Errno::NOENT.into()),
                    (Some(target), _) if target.ino == moved.ino => return Ok(None),
                    (Some(target), RenameMode::Exchange) => returned = Some(target),
                    (Some(target), RenameMode::Replace) => {
                        orphan =
                            self.directories
                                .drop_link(txn, target, moved.kind == libc::S_IFDIR)?;
                    }
                    (None, _) => {}
                }
                let moves = || {
                    [(&moved, to)]
                        .into_iter()
                        .chain(returned.map(|entry| (entry, from)))
                };
                self.directories.repoint(
                    txn,
                    to.0,
                    to.1,
                    target.as_ref(),
                    Some((moved.ino, moved.kind)),
                )?;
                self.directories.repoint(
                    txn,
                    from.0,
                    from.1,
                    Some(&moved),
                    returned.map(|it| (it.ino, it.kind)),
                )?;
                if let Some(node) = whiteout {
                    self.directories.make_in(txn, from.0, Some(from.1), node)?;
                }
                for (entry, (new_parent, name)) in moves() {
                    let mut inode = super::inode(txn, entry.ino)?;
                    if let Body::Directory { parent } = &mut inode.body {
                        *parent = new_parent;
                    }
                    txn.put(
                        keys::inode(entry.ino),
                        &Inode {
                            changed: self.now(),
                            place: self.directories.place(txn, new_parent, name),
                            ..inode
                        },
                    )?;
                }
                arriving
                    .iter()
                    .for_each(|ino| unsealed.note_renamed(*ino, replacing.contains(ino)));
                Ok(orphan)
            })
            .map(|orphan| self.note_orphan(orphan))?;
        Ok(too_large)
    }

    fn note_orphan(&self, orphan: Option<Ino>) {
        orphan.inspect(|ino| self.lifetimes.set_orphan(*ino, true));
    }
}
