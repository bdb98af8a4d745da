//! What one simulated disk holds: what it shows now, and what would outlast a power cut.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::disk::SHARDS;
use crate::disk::durable::parent_of;
use crate::space::Amount;

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, PartialEq)]
pub enum Node {
    Folder,
    File(usize),
}

#[derive(Clone, Default)]
struct File {
    shown: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    /// The bytes that the next sync writes.
    dirty: Range<usize>,
}

/// Changes to one folder that survive a power cut together or not at all.
type Edit = Vec<(String, Option<Node>)>;

#[derive(Clone, Default)]
pub struct Medium {
    files: Vec<File>,
    shown: BTreeMap<String, Node>,
    durable: BTreeMap<String, Node>,
    unsynced: Vec<Edit>,
}

fn apply(names: &mut BTreeMap<String, Node>, edit: &Edit) {
    for (name, node) in edit {
        match node {
            Some(node) => names.insert(name.clone(), *node),
            None => names.remove(name),
        };
    }
}

impl Medium {
    pub fn node(&self, name: &str) -> Option<Node> {
        self.shown.get(name).copied()
    }

    pub fn file(&self, name: &str) -> io::Result<usize> {
        match self.node(name) {
            Some(Node::File(file)) => Ok(file),
            _ => Err(ErrorKind::NotFound.into()),
        }
    }

    pub fn bytes(&self, file: usize) -> &[u8] {
        &self.files[file].shown
    }

    pub fn list(&self, folder: &str) -> Vec<String> {
        let inside = self.shown.keys().filter(|name| parent_of(name) == folder);
        inside
            .map(|name| name.rsplit('/').next().unwrap().to_owned())
            .collect()
    }

    /// Each file with its length, in the order of their names.
    pub fn objects(&self) -> impl Iterator<Item = (&String, u64)> {
        let names = self.shown.keys();
        names.filter_map(|name| Some((name, self.bytes(self.file(name).ok()?).len() as u64)))
    }

    /// Puts or deletes a file as a store does: whole, and durably.
    pub fn set_object(&mut self, name: &str, bytes: Option<&[u8]>) {
        let folders = name.match_indices('/').map(|(end, _)| &name[..end]);
        let mut edit: Edit = folders
            .map(|it| (it.to_owned(), Some(Node::Folder)))
            .collect();
        let file = bytes.map(|bytes| {
            let shown = Arc::new(bytes.to_vec());
            self.files.push(File {
                durable: shown.clone(),
                shown,
                dirty: 0..0,
            });
            Node::File(self.files.len() - 1)
        });
        edit.push((name.to_owned(), file));
        apply(&mut self.shown, &edit);
        apply(&mut self.durable, &edit);
    }

    fn named_files(&self) -> impl Iterator<Item = usize> {
        self.shown.keys().filter_map(|name| self.file(name).ok())
    }

    pub fn used(&self) -> Amount {
        let length = |node: &Node| match node {
            Node::File(file) => self.bytes(*file).len() as u64,
            Node::Folder => 0,
        };
        Amount {
            bytes: self.shown.values().map(length).sum(),
            files: self.shown.len() as u64,
        }
    }

    pub fn edit(&mut self, edit: Edit) {
        apply(&mut self.shown, &edit);
        self.unsynced.push(edit);
    }

    pub fn create(&mut self, name: &str) -> usize {
        self.files.push(File::default());
        self.edit(vec![(
            name.to_owned(),
            Some(Node::File(self.files.len() - 1)),
        )]);
        self.files.len() - 1
    }

    pub fn write(&mut self, file: usize, offset: usize, bytes: &[u8]) {
        let (File { shown, dirty, .. }, end) = (&mut self.files[file], offset + bytes.len());
        let shown = Arc::make_mut(shown);
        shown.resize(shown.len().max(end), 0);
        shown[offset..end].copy_from_slice(bytes);
        *dirty = if Range::is_empty(dirty) {
            offset..end
        } else {
            dirty.start.min(offset)..dirty.end.max(end)
        };
    }

    /// As on Linux, a sync that fails leaves the bytes readable and marked clean, so that a
    /// second one succeeds without having written them.
    pub fn sync(&mut self, file: usize, succeeds: bool) {
        let File {
            shown,
            durable,
            dirty,
        } = &mut self.files[file];
        let dirty = std::mem::take(dirty);
        if succeeds && dirty.len() == shown.len() {
            *durable = shown.clone();
        } else if succeeds {
            let durable = Arc::make_mut(durable);
            durable.resize(shown.len(), 0);
            durable[dirty.clone()].copy_from_slice(&shown[dirty]);
        }
    }

    pub fn sync_folder(&mut self, folder: &str) {
        for edit in self
            .unsynced
            .extract_if(.., |edit| parent_of(&edit[0].0) == folder)
        {
            apply(&mut self.durable, &edit);
        }
    }

    /// Of the files that a power cut could bring back.
    pub fn deleted_bytes(&self) -> u64 {
        let length = |(name, node): (&String, &Node)| match node {
            Node::File(file) if self.node(name).is_none() => self.bytes(*file).len() as u64,
            _ => 0,
        };
        self.durable.iter().map(length).sum()
    }

    pub fn sync_deletions(&mut self) {
        let is_deletion = |edit: &&Edit| matches!(edit[..], [(_, None)]);
        while let Some(edit) = self.unsynced.iter().find(is_deletion) {
            let folder = parent_of(&edit[0].0).to_owned();
            self.sync_folder(&folder);
        }
    }

    /// Keeps any subset of the unsynced changes to names, and of the unsynced sectors.
    pub fn cut_power(&mut self, random: &mut Rng) {
        for edit in std::mem::take(&mut self.unsynced)
            .iter()
            .filter(|_| random.bool())
        {
            apply(&mut self.durable, edit);
        }
        self.shown.clear();
        for (name, node) in &self.durable {
            if parent_of(name).is_empty() || self.shown.contains_key(parent_of(name)) {
                self.shown.insert(name.clone(), *node);
            }
        }
        self.durable = self.shown.clone();
        for File {
            shown,
            durable,
            dirty,
        } in &mut self.files
        {
            let (old, new) = (durable.len(), shown.len());
            if !Range::is_empty(dirty) {
                let (length, loses_sectors) = (
                    [old, new, new, random.usize(old..=new)][random.usize(..4)],
                    random.bool(),
                );
                let torn = Arc::make_mut(durable);
                torn.resize(length, 0);
                for start in (dirty.start..length.min(dirty.end))
                    .step_by(SECTOR_BYTES)
                    .filter(|_| !loses_sectors || random.bool())
                {
                    let end = length.min(dirty.end).min(start + SECTOR_BYTES);
                    torn[start..end].copy_from_slice(&shown[start..end]);
                }
            }
            (*shown, *dirty) = (durable.clone(), 0..0);
        }
    }

    pub fn lose_shards(&mut self) {
        for names in [&mut self.shown, &mut self.durable] {
            names.retain(|name, node| *node == Node::Folder || !name.starts_with(SHARDS));
        }
    }

    /// Flips one byte in every shard.
    pub fn rot_shards(&mut self, random: &mut Rng) {
        let shards = self.shown.keys().filter(|name| name.starts_with(SHARDS));
        for file in shards
            .filter_map(|name| self.file(name).ok())
            .collect::<Vec<_>>()
        {
            let File { shown, durable, .. } = &mut self.files[file];
            let at = random.usize(..=shown.len());
            for copy in [shown, durable] {
                Arc::make_mut(copy)
                    .get_mut(at)
                    .into_iter()
                    .for_each(|byte| *byte = !*byte);
            }
        }
    }

    /// Overwrites part of some file without a word, as rot or a misdirected write does.
    pub fn scribble(&mut self, random: &mut Rng, bytes: &[u8], at: Option<usize>) {
        let Some(file) = random.choice(self.named_files().collect::<Vec<_>>()) else {
            return;
        };
        let File { shown, durable, .. } = &mut self.files[file];
        let at = at.unwrap_or_else(|| random.usize(..=shown.len()));
        for copy in [shown, durable] {
            Arc::make_mut(copy)
                .iter_mut()
                .skip(at)
                .zip(bytes)
                .for_each(|(old, new)| *old = *new);
        }
    }
}
