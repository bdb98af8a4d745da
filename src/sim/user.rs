//! Someone who uses the filesystem at random, and checks all that they read.

use std::cell::RefCell;

use fastrand::Rng;

use super::machine::Machine;
use super::model::{Model, Tree};
use crate::content::Allocation;
use crate::error::Result;
use crate::fs::{Change, NewNode, RenameMode};
use crate::meta::Ino;
use crate::owners::Owners;

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

pub struct User {
    pub model: RefCell<Model>,
    pub random: RefCell<Rng>,
    pub machine: Machine,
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
    /// Faults stay within the pool's tolerance, so only the death of the process may fail a call.
    pub fn act(&self, owners: &Owners) {
        let outcome = self.try_to_act(owners);
        if !self.machine.0.lock().is_dead {
            outcome.unwrap_or_else(|error| panic!("a user's call failed: {error}"));
        }
    }

    /// The model changes first: a call that is cut short may still have had its effect.
    fn try_to_act(&self, owners: &Owners) -> Result<()> {
        let fs = &owners.fs;
        let (model, random) = (
            &mut *self.model.borrow_mut(),
            &mut *self.random.borrow_mut(),
        );
        let [name, other] = [0; 2].map(|_| NAMES[random.usize(..NAMES.len())]);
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
        let most = [300, 20_000, 260_000, 260_000][random.usize(..4)];
        let (offset, length) = (
            random.usize(..=contents.len().min(150_000) + 1000),
            random.usize(most / 2..most),
        );
        let is_alive = || !self.machine.0.lock().is_dead;
        match random.u8(..20) {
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
                model.relink(name, true, Some(other));
                fs.link(ino, Ino::ROOT, other.as_bytes()).map(drop)
            }
            17 | 18 => {
                let replaced = owners.tree.resolve(other.as_bytes()).ok();
                model.relink(name, false, Some(other));
                fs.rename(
                    (Ino::ROOT, name.as_bytes()),
                    (Ino::ROOT, other.as_bytes()),
                    RenameMode::Replace,
                )?;
                replaced.into_iter().for_each(|ino| {
                    fs.forget(ino, 0);
                });
                Ok(())
            }
            _ => {
                model.relink(name, false, None);
                fs.remove(Ino::ROOT, name.as_bytes(), false).map(|()| {
                    fs.forget(ino, 0);
                })
            }
        }
    }
}
