//! Checks the records against one another. After a loss of metadata it also mends them, so that
//! nothing that is left is deleted or passed off as something else.

use std::collections::BTreeMap;

use crate::content::extents::{self, LOST_STRIPE};
use crate::error::Result;
use crate::fs::{self, Directories, NewNode};
use crate::meta::{Body, Extent, Ino, Inode, Stripe, Txn, keys};
use crate::owners::Owners;
use crate::stripe::StripeId;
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
    Audit {
        owners,
        mends: false,
        report,
    }
    .run()
}

pub(crate) fn salvage(owners: &Owners) -> Result<()> {
    let last = inodes(owners).try_fold(0, |_, it| it.map(|(ino, _)| ino.0))?;
    owners.store.write(|txn| {
        let next = txn.get(&keys::next_ino())?.map_or(0, |next| next.0);
        txn.put(keys::next_ino(), &Ino(next.max(last) + SALVAGE_INO_GAP));
        Ok(())
    })?;
    Audit {
        owners,
        mends: true,
        report: &mut |problem| log::warn!("lost: {problem}"),
    }
    .run()?;
    owners.store.write(|txn| {
        txn.delete(keys::salvage_due());
        Ok(())
    })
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

    fn inodes(&self) -> impl Iterator<Item = Result<(Ino, Inode)>> + use<'_> {
        inodes(self.owners)
    }

    fn run(&mut self) -> Result<()> {
        let mut names = Names::default();
        names.add(Ino::ROOT);
        self.check_tree(Ino::ROOT, &mut names)?;
        // Tops of lost subtrees first, so that what is below them keeps its place.
        let owners = self.owners;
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
        self.check_counts(&names)?;
        self.check_stripes()
    }

    fn check_tree(&mut self, top: Ino, names: &mut Names) -> Result<()> {
        let (owners, directories) = (self.owners, Directories::new(self.owners.pool.clone()));
        owners.tree.walk(top, |directory, path, entry| {
            let path = text::plain(path);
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

    fn check_stripes(&mut self) -> Result<()> {
        let owners = self.owners;
        let mut referred: BTreeMap<StripeId, u64> = BTreeMap::new();
        let mut incomplete = Vec::new();
        for record in self.inodes() {
            let (
                ino,
                Inode {
                    body: Body::File(map),
                    ..
                },
            ) = record?
            else {
                continue;
            };
            let (mut mapped, mut has_stripes) = (0, true);
            owners.tree.each_extent(ino, |extent| {
                mapped += u64::from(extent.length);
                match referred.get_mut(&extent.stripe) {
                    Some(bytes) => *bytes += u64::from(extent.length),
                    None if owners
                        .store
                        .read(|txn| txn.stripe(extent.stripe))?
                        .is_none() =>
                    {
                        has_stripes = false
                    }
                    None => drop(referred.insert(extent.stripe, extent.length.into())),
                }
                Ok(())
            })?;
            incomplete.extend((mapped != map.mapped_bytes || !has_stripes).then_some(ino));
        }
        for record in owners.store.walk_stripes(StripeId(0)) {
            let (id, stripe) = record?;
            let live_bytes = referred.get(&id).copied().unwrap_or(0);
            if stripe.live_bytes != live_bytes {
                let problem = format!(
                    "stripe {id} counts {} live bytes, and has {live_bytes}",
                    stripe.live_bytes
                );
                self.found(problem, |txn| {
                    txn.put_stripe(
                        id,
                        Stripe {
                            live_bytes,
                            ..stripe.clone()
                        },
                    )
                })?;
            }
        }
        for ino in incomplete {
            let problem = format!("inode {} has lost extents or their stripes", ino.0);
            self.found(problem, |txn| {
                mark_lost_ranges(txn, ino, fs::inode(txn, ino)?)
            })?;
        }
        Ok(())
    }
}

fn inodes(owners: &Owners) -> impl Iterator<Item = Result<(Ino, Inode)>> {
    owners
        .store
        .walk(|ino| keys::inode(Ino(ino)), 0)
        .map(|record| record.map(|(ino, inode)| (Ino(ino), inode)))
}

fn put(txn: &mut Txn, ino: Ino, inode: &Inode) -> Result<()> {
    txn.put(keys::inode(ino), inode);
    Ok(())
}

/// Makes whatever may have been data read as an error, and not as zeros.
fn mark_lost_ranges(txn: &mut Txn, ino: Ino, mut inode: Inode) -> Result<()> {
    let size = inode.size;
    let map = extents::map_of(&mut inode)?;
    let present = extents::within(txn, ino, map, 0..u64::MAX).collect::<Result<Vec<_>>>()?;
    let mapped = present.iter().map(|extent| u64::from(extent.length)).sum();
    let lacks_extents = std::mem::replace(&mut map.mapped_bytes, mapped) != mapped;
    let (mut lost, mut at) = (Vec::new(), 0);
    for extent in &present {
        lost.extend(lacks_extents.then_some(at..extent.offset));
        lost.extend(
            txn.stripe(extent.stripe)?
                .is_none()
                .then_some(extent.range()),
        );
        at = extent.end();
    }
    lost.extend(lacks_extents.then_some(at..size));
    if txn.stripe(LOST_STRIPE)?.is_none() {
        txn.put_stripe(
            LOST_STRIPE,
            Stripe {
                data_bytes: 0,
                live_bytes: 0,
                owners: None,
                encoding: None,
            },
        )?;
    }
    for range in lost {
        for offset in range.clone().step_by(1 << 30) {
            let length = (range.end - offset).min(1 << 30) as u32;
            extents::insert(
                txn,
                ino,
                map,
                [Extent {
                    offset,
                    length,
                    stripe: LOST_STRIPE,
                    stripe_offset: 0,
                }],
            )?;
        }
    }
    put(txn, ino, &inode)
}
