//! Checks the records against one another. After a loss of metadata it also mends them, so that
//! nothing that is left is deleted or passed off as something else.

use std::collections::BTreeMap;

use super::recount;
use crate::error::Result;
use crate::fs::{self, Directories, NewNode};
use crate::meta::recount::Mend;
use crate::meta::{Body, Ino, Inode, Snapshot, Txn, catalog, keys};
use crate::owners::Owners;
use crate::text;

const LOST_AND_FOUND: &[u8] = b"lost+found";
/// More inodes than the lost records can have named.
const SALVAGE_INO_GAP: u64 = 1 << 32;

/// How many names each inode has: a bit for the first, and a count only for those with more.
#[derive(Default)]
struct Names {
    first: BTreeMap<u64, u64>,
    more: BTreeMap<Ino, u32>,
}

impl Names {
    fn count(&self, ino: Ino) -> u32 {
        let first = self
            .first
            .get(&(ino.0 / 64))
            .map_or(0, |word| word >> (ino.0 % 64) & 1);
        first as u32 + self.more.get(&ino).unwrap_or(&0)
    }

    fn add(&mut self, ino: Ino) {
        match self.count(ino) {
            0 => *self.first.entry(ino.0 / 64).or_default() |= 1 << (ino.0 % 64),
            _ => *self.more.entry(ino).or_default() += 1,
        }
    }
}

struct Audit<'a> {
    owners: &'a Owners,
    mends: bool,
    report: &'a mut dyn FnMut(String),
}

/// Reports each inconsistency, and changes nothing. Changes by users wait meanwhile.
pub(crate) fn check(owners: &Owners, report: &mut dyn FnMut(String)) -> Result<()> {
    let _still = owners.content.freeze();
    if owners
        .store
        .read(|txn| Ok(txn.catalog().rollback().is_some()))?
    {
        report("a rollback was cut short; mount the pool to finish it, and check again".to_owned());
        return Ok(());
    }
    Audit {
        owners,
        mends: false,
        report,
    }
    .run()
}

pub(crate) fn salvage(owners: &Owners) -> Result<()> {
    if owners
        .store
        .read(|txn| Ok(txn.catalog().rollback().is_some()))?
    {
        log::warn!(
            "a rollback was cut short, and is given up; the files from before it are in the latest snapshot"
        );
    }
    // Even if its snapshot's record is lost, since that gets a new one.
    owners.store.write(|txn| catalog::set_rollback(txn, None))?;
    let last = inodes(owners).try_fold(0, |_, it| it.map(|(ino, _)| ino.0))?;
    owners.store.write(|txn| {
        let next = txn.get(&keys::next_ino())?.map_or(0, |next| next.0);
        txn.put(keys::next_ino(), &Ino(next.max(last) + SALVAGE_INO_GAP))?;
        for (id, snapshot) in txn.catalog().within(..) {
            let salvaged = Snapshot {
                is_salvaged: true,
                ..snapshot.clone()
            };
            catalog::set_snapshot(txn, id, Some(salvaged))?;
        }
        Ok(())
    })?;
    Audit {
        owners,
        mends: true,
        report: &mut |problem| log::warn!("lost: {problem}"),
    }
    .run()?;
    owners.store.write(|txn| txn.delete(keys::salvage_due()))
}

impl Audit<'_> {
    fn found(&mut self, problem: String, mend: impl FnMut(&mut Txn) -> Result<()>) -> Result<()> {
        (self.report)(problem);
        if self.mends {
            self.owners.store.write(mend)?;
            self.owners.commits.limit_backlog()?;
        }
        Ok(())
    }

    fn run(&mut self) -> Result<()> {
        // First, since a snapshot's copy of whatever else is mended adds to these counts.
        let (owners, mends) = (self.owners, self.mends);
        recount::check(owners, mends, &mut |problem: String, mend: Mend| {
            self.found(problem, mend)
        })?;
        let mut names = Names::default();
        names.add(Ino::ROOT);
        self.check_tree(Ino::ROOT, &mut names)?;
        // Tops of lost subtrees first, so that what is below them keeps its place.
        for round in 0..3 {
            for record in inodes(owners) {
                let (ino, inode) = record?;
                let is_top = |parent: Ino| {
                    names.count(parent) > 0
                        || owners.store.read(|it| fs::inode(it, parent)).is_err()
                };
                let is_due = match inode.body {
                    Body::Directory { parent } => round > 0 || is_top(parent),
                    _ => round == 2,
                };
                if is_due
                    && names.count(ino) == 0
                    && owners
                        .store
                        .read(|txn| txn.get(&keys::orphan(ino)))?
                        .is_none()
                {
                    self.adopt(ino, &inode, &mut names)?;
                }
            }
        }
        self.check_counts(&names)
    }

    fn check_tree(&mut self, top: Ino, names: &mut Names) -> Result<()> {
        let (owners, directories) = (self.owners, Directories::new(self.owners.pool.clone()));
        owners.tree.walk(top, |directory, path, entry| {
            // A salvage writes to the log, where an encrypted pool has no names.
            let path = match self.mends && owners.store.access.is_encrypted() {
                true => format!(
                    "an entry for inode {} in inode {}",
                    entry.ino.0, directory.0
                ),
                false => text::plain(path),
            };
            let inode = owners.store.read(|txn| txn.get(&keys::inode(entry.ino)))?;
            let is_second_name = entry.kind == libc::S_IFDIR && names.count(entry.ino) > 0;
            let Some(inode) =
                inode.filter(|it| it.mode & libc::S_IFMT == entry.kind && !is_second_name)
            else {
                let problem = format!("{path} names an inode that is gone or elsewhere");
                return self
                    .found(problem, |txn| {
                        directories.set_entry(txn, directory, &entry.name, None)
                    })
                    .map(|()| false);
            };
            names.add(entry.ino);
            if matches!(inode.body, Body::Directory { parent } if parent != directory) {
                let inode = Inode {
                    body: Body::Directory { parent: directory },
                    ..inode
                };
                self.found(format!("{path} has the wrong parent"), |txn| {
                    put(txn, entry.ino, &inode)
                })?;
            }
            Ok(true)
        })
    }

    fn adopt(&mut self, ino: Ino, inode: &Inode, names: &mut Names) -> Result<()> {
        let directories = Directories::new(self.owners.pool.clone());
        let mut made = None;
        self.found(
            format!(
                "inode {} has no name; salvage calls it /lost+found/{0}",
                ino.0
            ),
            |txn| {
                let existing = directories.find(txn, Ino::ROOT, LOST_AND_FOUND)?;
                let parent = match existing.as_ref().map(|entry| (entry.ino, entry.kind)) {
                    Some((parent, libc::S_IFDIR)) => parent,
                    Some(_) => Ino::ROOT,
                    None => {
                        let Inode { uid, gid, .. } = fs::inode(txn, Ino::ROOT)?;
                        let node = NewNode {
                            mode: libc::S_IFDIR | 0o700,
                            umask: 0,
                            uid,
                            gid,
                            device: 0,
                            target: b"",
                        };
                        *made.insert(
                            directories
                                .make_in(txn, Ino::ROOT, Some(LOST_AND_FOUND), &node)?
                                .0,
                        )
                    }
                };
                if matches!(inode.body, Body::Directory { .. }) {
                    put(
                        txn,
                        ino,
                        &Inode {
                            body: Body::Directory { parent },
                            ..inode.clone()
                        },
                    )?;
                }
                let mut name = ino.0.to_string();
                while directories.find(txn, parent, name.as_bytes())?.is_some() {
                    name.push('+');
                }
                directories.add_name(txn, parent, name.as_bytes(), ino, inode.mode)
            },
        )?;
        made.into_iter().chain([ino]).for_each(|ino| names.add(ino));
        self.check_tree(ino, names)
    }

    fn check_counts(&mut self, names: &Names) -> Result<()> {
        let owners = self.owners;
        for record in inodes(owners) {
            let (ino, inode) = record?;
            let (mut links, mut size) = (names.count(ino), inode.size);
            if links > 0 && matches!(inode.body, Body::Directory { .. }) {
                (links, size) = (2, 0);
                owners.tree.walk(ino, |_, _, entry| {
                    (links, size) = (links + u32::from(entry.kind == libc::S_IFDIR), size + 1);
                    Ok(false)
                })?;
            }
            if (links, size) != (inode.links, inode.size) {
                let problem = format!("inode {} miscounts its links or entries", ino.0);
                self.found(problem, |txn| {
                    put(
                        txn,
                        ino,
                        &Inode {
                            links,
                            size,
                            ..inode.clone()
                        },
                    )
                })?;
            }
        }
        Ok(())
    }
}

pub(super) fn inodes(owners: &Owners) -> impl Iterator<Item = Result<(Ino, Inode)>> {
    owners
        .store
        .walk(|ino| keys::inode(Ino(ino)), 0)
        .map(|record| record.map(|(ino, inode)| (Ino(ino), inode)))
}

fn put(txn: &mut Txn, ino: Ino, inode: &Inode) -> Result<()> {
    txn.put(keys::inode(ino), inode)
}
