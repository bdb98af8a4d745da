//! Someone who uses the filesystem at random, and checks all that they read.

use std::cell::RefCell;

use fastrand::Rng;

use super::machine::Machine;
use super::model::{Model, Tree};
use super::world::Room;
use crate::content::Allocation;
use crate::error::{Errno, Result};
use crate::fs::{Change, NewNode, Rename, RenameMode};
use crate::meta::Ino;
use crate::owners::Owners;

pub const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
/// More than the journal takes of data that finds no room.
const LARGE_WRITE_BYTES: usize = 4_400_000;

pub struct User {
    pub model: RefCell<Model>,
    pub random: RefCell<Rng>,
    pub machine: Machine,
    names: &'static [&'static str],
    room: Room,
}

pub fn read_tree(owners: &Owners) -> Result<Tree> {
    let (fs, mut tree) = (&owners.fs, Tree::new());
    owners.tree.walk(Ino::ROOT, |_, _, entry| {
        let bytes = fs.read(entry.ino, 0, fs.attributes(entry.ino)?.size as usize)?;
        tree.insert(
            String::from_utf8(entry.name.clone()).unwrap(),
            (entry.ino.0, bytes.to_vec()),
        );
        Ok(true)
    })?;
    Ok(tree)
}

impl User {
    pub fn new(machine: Machine, random: Rng, names: &'static [&'static str], room: Room) -> User {
        User {
            model: RefCell::new(Model::of(Tree::new())),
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
            self.random.borrow_mut().u8(..20),
        );
        let names = [0; 2].map(|_| self.names[self.random.borrow_mut().usize(..self.names.len())]);
        let [is_new, is_other_new] = names.map(|name| before.contents(name).is_none());
        let adds = deed <= 6 || is_new || (deed == 17 && is_other_new);
        let may_lack_room = match self.room {
            Room::Ample => false,
            Room::Scarce => adds,
            Room::Shared => adds || deed < 19,
        };
        match self.try_to_act(owners, deed, names) {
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

    /// Fails unless this user's part of a recovered tree is one that may be shown.
    pub fn check_recovery(&self, tree: &Tree) -> Result<(), String> {
        let mut own = tree.clone();
        own.retain(|name, _| {
            self.names.contains(&name.as_str()) || !NAMES.contains(&name.as_str())
        });
        self.model.borrow().check_recovery(&own)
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
            let node = NewNode {
                mode: libc::S_IFREG | 0o644,
                umask: 0,
                uid: 0,
                gid: 0,
                device: 0,
                target: b"",
            };
            return fs.make(Ino::ROOT, Some(name.as_bytes()), &node).map(drop);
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
        let is_alive = || !self.machine.0.lock().is_dead;
        match deed {
            0..=6 => {
                let mut data = vec![0; length];
                random.fill(&mut data);
                model.edit(name, |bytes| {
                    bytes.resize(bytes.len().max(offset + length), 0);
                    bytes[offset..offset + length].copy_from_slice(&data);
                });
                fs.write(ino, offset as u64, data)
            }
            7..=10 => fs.sync_file(ino).map(|()| {
                if is_alive() {
                    model.acknowledge(Some(name))
                }
            }),
            11 => fs.sync().map(|()| {
                if is_alive() {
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
