//! Someone who uses the filesystem at random, and checks all that they read.

use std::cell::RefCell;
use std::collections::BTreeSet;

use fastrand::Rng;

use super::album::{Album, Trees, are_alike};
use super::historian::OPERATORS_SNAPSHOT;
use super::machine::Machine;
use super::model::{Model, Tree};
use super::world::Room;
use crate::content::Allocation;
use crate::error::{Errno, Result};
use crate::fs::{Change, NewNode, Rename, RenameMode};
use crate::meta::Ino;
use crate::owners::Owners;
use crate::pool::features;
use crate::snapshots::Naming;

pub const FILE: NewNode = NewNode {
    mode: libc::S_IFREG | 0o644,
    umask: 0,
    uid: 0,
    gid: 0,
    device: 0,
    target: b"",
};

pub const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
/// More than the journal takes of data that finds no room.
const LARGE_WRITE_BYTES: usize = 4_400_000;
const MAX_SNAPSHOTS: usize = 4;

pub struct User {
    pub model: RefCell<Model>,
    pub album: RefCell<Album>,
    pub random: RefCell<Rng>,
    pub machine: Machine,
    names: &'static [&'static str],
    room: Room,
}

pub fn read_tree(owners: &Owners) -> Result<Tree> {
    read_below(owners, Ino::ROOT)
}

pub fn read_below(owners: &Owners, top: Ino) -> Result<Tree> {
    let (fs, mut tree) = (&owners.fs, Tree::new());
    owners.tree.walk(top, |_, _, entry| {
        let bytes = fs.read(entry.ino, 0, fs.attributes(entry.ino)?.size as usize)?;
        tree.insert(
            String::from_utf8(entry.name.clone()).unwrap(),
            (entry.ino.0, bytes.to_vec()),
        );
        Ok(true)
    })?;
    Ok(tree)
}

fn put(bytes: &mut Vec<u8>, offset: usize, data: &[u8]) {
    if !data.is_empty() {
        bytes.resize(bytes.len().max(offset + data.len()), 0);
        bytes[offset..offset + data.len()].copy_from_slice(data);
    }
}

impl User {
    pub fn new(machine: Machine, random: Rng, names: &'static [&'static str], room: Room) -> User {
        User {
            model: RefCell::new(Model::of(Tree::new())),
            album: RefCell::default(),
            random: RefCell::new(random),
            machine,
            names,
            room,
        }
    }

    /// Faults stay within the pool's tolerance, so only the death of the process or want of room
    /// may fail a call. Without outsiders, only a write or a new name may find no
    /// room, and deleting always works.
    pub fn act(&self, owners: &Owners) {
        let (before, deed) = (
            self.model.borrow().clone(),
            self.random.borrow_mut().u8(..27),
        );
        let names = [0; 2].map(|_| self.names[self.random.borrow_mut().usize(..self.names.len())]);
        let [is_new, is_other_new] = names.map(|name| before.contents(name).is_none());
        let adds = deed <= 6 || (20..23).contains(&deed) || is_new || (deed == 17 && is_other_new);
        let may_lack_room = match self.room {
            Room::Ample => false,
            Room::Scarce => adds,
            Room::Shared => adds || deed != 19,
        };
        let outcome = match deed {
            23.. => self.use_snapshots(owners, deed),
            _ => self.try_to_act(owners, deed, names),
        };
        match outcome {
            _ if self.machine.0.lock().is_dead => {}
            Err(error) if error.errno() == Errno::NOSPC && may_lack_room => {
                log::debug!("deed {deed} finds no room");
                self.model.replace(before);
            }
            outcome => {
                outcome.unwrap_or_else(|error| panic!("a user's call {deed} failed: {error}"))
            }
        }
    }

    fn own_part(&self, tree: &Tree) -> Tree {
        let mut own = tree.clone();
        own.retain(|name, _| {
            self.names.contains(&name.as_str()) || !NAMES.contains(&name.as_str())
        });
        own
    }

    /// Fails unless this user's part of a recovered pool is one that may be shown.
    pub fn check_recovery(&self, tree: &Tree, snapshots: &Trees) -> Result<(), String> {
        let is_foreign = |name: &str| {
            name == OPERATORS_SNAPSHOT
                || name.split_once('#').is_some_and(|it| it.0 != self.names[0])
        };
        let own = snapshots.iter().filter(|(name, _)| !is_foreign(name));
        let own = own.map(|(name, tree)| (name.clone(), self.own_part(tree)));
        self.album.borrow().check(&own.collect())?;
        self.model.borrow().check_recovery(&self.own_part(tree))
    }

    fn is_alive(&self) -> bool {
        !self.machine.0.lock().is_dead
    }

    fn use_snapshots(&self, owners: &Owners, deed: u8) -> Result<()> {
        let album = self.album.borrow().snapshots.clone();
        let sure: Vec<_> = album.iter().filter(|(_, it)| it.1).collect();
        let is_crowded = sure.len() >= MAX_SNAPSHOTS;
        let chosen = self.random.borrow_mut().choice(sure);
        match (deed, chosen) {
            (23 | 24, _) if !is_crowded && owners.pool.state().has(features::SNAPSHOTS) => {
                self.take_snapshot(owners)
            }
            (23..=25, Some((name, _))) => self.delete_snapshots(owners, &[name.clone()].into()),
            (_, Some((name, (tree, _)))) => {
                let top = owners
                    .tree
                    .resolve(format!(".snapshots/{name}").as_bytes())?;
                let found = self.own_part(&read_below(owners, top)?);
                assert!(are_alike(&found, tree), "the snapshot {name} reads wrong");
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn take_snapshot(&self, owners: &Owners) -> Result<()> {
        let (album, model) = (&mut *self.album.borrow_mut(), &mut *self.model.borrow_mut());
        album.taken += 1;
        let name = format!("{}#{}", self.names[0], album.taken);
        log::debug!("the snapshot {name} is taken");
        let (_, is_sure) = album
            .snapshots
            .entry(name.clone())
            .or_insert((model.tree(), false));
        owners.snapshots.take(Naming::Given(name.as_bytes()))?;
        if self.is_alive() {
            *is_sure = true;
            model.acknowledge(None);
        }
        Ok(())
    }

    pub fn delete_snapshots(&self, owners: &Owners, names: &BTreeSet<String>) -> Result<()> {
        log::debug!("the snapshots {names:?} are deleted");
        let album = &mut self.album.borrow_mut().snapshots;
        album
            .iter_mut()
            .for_each(|(name, it)| it.1 &= !names.contains(name));
        let ids = names
            .iter()
            .map(|name| owners.snapshots.id_of(name.as_bytes()));
        owners.snapshots.delete(&ids.collect::<Result<_>>()?)?;
        album.retain(|name, _| !(names.contains(name) && self.is_alive()));
        Ok(())
    }

    /// Some file to copy from, which may be in a snapshot, and its bytes.
    fn source(&self, name: &str, model: &Model, random: &mut Rng) -> Option<(String, Vec<u8>)> {
        let album = self.album.borrow();
        let kept =
            album
                .snapshots
                .iter()
                .filter(|(_, it)| it.1)
                .filter_map(|(snapshot, (tree, _))| {
                    Some((
                        format!(".snapshots/{snapshot}/{name}"),
                        tree.get(name)?.1.clone(),
                    ))
                });
        let present = model
            .contents(name)
            .map(|bytes| (name.to_owned(), bytes.to_vec()));
        let kept = random.choice(kept.collect::<Vec<_>>());
        random.choice(kept.into_iter().chain(present).collect::<Vec<_>>())
    }

    /// The model changes first: a call that is cut short may still have had its effect.
    fn try_to_act(&self, owners: &Owners, deed: u8, [name, other]: [&str; 2]) -> Result<()> {
        let (fs, has_outsiders) = (&owners.fs, self.room == Room::Shared);
        let (model, random) = (
            &mut *self.model.borrow_mut(),
            &mut *self.random.borrow_mut(),
        );
        let Some(contents) = model.contents(name) else {
            model.create(name);
            return fs.make(Ino::ROOT, Some(name.as_bytes()), &FILE).map(drop);
        };
        let ino = owners.tree.resolve(name.as_bytes())?;
        let most = match random.usize(..40) {
            0 if has_outsiders => LARGE_WRITE_BYTES,
            other => [300, 20_000, 260_000, 260_000][other % 4],
        };
        let (offset, length) = (
            random.usize(..=contents.len().min(150_000) + 1000),
            random.usize(most / 2..most),
        );
        match deed {
            0..=6 => {
                let mut data = vec![0; length];
                random.fill(&mut data);
                let plain = random.usize(..2 * length);
                data.iter_mut()
                    .skip(plain / 2)
                    .take(plain)
                    .for_each(|byte| *byte &= 3);
                model.edit(name, |bytes| put(bytes, offset, &data));
                fs.write(ino, offset as u64, data)
            }
            7..=10 => fs.sync_file(ino).map(|()| {
                if self.is_alive() {
                    model.acknowledge(Some(name))
                }
            }),
            11 => fs.sync().map(|()| {
                if self.is_alive() {
                    model.acknowledge(None)
                }
            }),
            12..=14 => {
                let expected = contents
                    .get(offset..contents.len().min(offset + length))
                    .unwrap_or_default();
                fs.read(ino, offset as u64, length)
                    .map(|read| assert!(read == expected, "{name} reads wrong at {offset}"))
            }
            15 => {
                model.edit(name, |bytes| bytes.resize(offset, 0));
                fs.set_attributes(
                    ino,
                    &Change {
                        size: Some(offset as u64),
                        ..Change::default()
                    },
                )
                .map(drop)
            }
            16 => {
                model.edit(name, |bytes| {
                    bytes
                        .iter_mut()
                        .skip(offset)
                        .take(length)
                        .for_each(|byte| *byte = 0)
                });
                fs.allocate(
                    ino,
                    offset as u64,
                    length as u64,
                    Allocation {
                        zeroes: true,
                        keeps_size: true,
                        needs_room: false,
                    },
                )
            }
            20..=22 => {
                let Some((path, bytes)) = self.source(other, model, random) else {
                    return Ok(());
                };
                let (source, start) = (
                    owners.tree.resolve(path.as_bytes())?,
                    random.usize(..=bytes.len()),
                );
                // As the kernel does, which refuses an overlap and stops where the source ends.
                let most = if source == ino {
                    start.abs_diff(offset).min(bytes.len() - start)
                } else {
                    length
                };
                let (before, data) = (
                    model.clone(),
                    &bytes[start..bytes.len().min(start + length.min(most))],
                );
                model.edit(name, |bytes| put(bytes, offset, data));
                let copied = fs.copy(
                    (source, start as u64),
                    (ino, offset as u64),
                    length.min(most) as u64,
                )? as usize;
                if copied != data.len() && self.is_alive() {
                    assert!(self.room != Room::Ample, "a copy stopped short");
                    *model = before;
                    model.edit(name, |bytes| put(bytes, offset, &data[..copied]));
                }
                Ok(())
            }
            17 if model.contents(other).is_none() => {
                model.relink(name, true, Some(other), has_outsiders);
                fs.link(ino, Ino::ROOT, other.as_bytes()).map(drop)
            }
            17 | 18 => {
                let replaced = owners.tree.resolve(other.as_bytes()).ok();
                model.relink(name, false, Some(other), has_outsiders);
                fs.rename(Rename {
                    from: (Ino::ROOT, name.as_bytes()),
                    to: (Ino::ROOT, other.as_bytes()),
                    mode: RenameMode::Replace,
                    whiteout: None,
                })?;
                replaced.into_iter().for_each(|ino| {
                    fs.forget(ino, 0);
                });
                Ok(())
            }
            _ => {
                model.relink(name, false, None, has_outsiders);
                fs.remove(Ino::ROOT, name.as_bytes(), false).map(|()| {
                    fs.forget(ino, 0);
                })
            }
        }
    }
}
