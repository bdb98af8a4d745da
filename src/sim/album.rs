//! What a user's snapshots should hold, and which of them a recovery may show.

use std::collections::BTreeMap;

use super::model::Tree;
use super::user::read_below;
use crate::error::Result;
use crate::meta::Ino;
use crate::owners::Owners;

pub type Trees = BTreeMap<String, Tree>;

/// Every snapshot of the pool.
pub fn read_snapshots(owners: &Owners) -> Result<Trees> {
    let mut trees = Trees::new();
    for listed in owners.fs.list(Ino::SNAPSHOTS, 2, usize::MAX)? {
        let name = String::from_utf8(listed.entry.name).unwrap();
        trees.insert(name, read_below(owners, listed.entry.ino)?);
    }
    Ok(trees)
}

/// Whether two trees have the same names and bytes, and the same names for one file.
pub fn are_alike(a: &Tree, b: &Tree) -> bool {
    let twins = |tree: &Tree| -> Vec<bool> {
        let inos = || tree.values().map(|(ino, _)| *ino);
        inos()
            .flat_map(|one| inos().map(move |other| one == other))
            .collect()
    };
    let contents = |tree| Tree::iter(tree).map(|(name, (_, bytes))| (name, bytes));
    contents(a).eq(contents(b)) && twins(a) == twins(b)
}

#[derive(Clone, Default)]
pub struct Album {
    /// Each with whether the pool must have it. One that is being taken or deleted need not.
    pub snapshots: BTreeMap<String, (Tree, bool)>,
    /// Counts them, so that no name is used twice.
    pub taken: usize,
}

impl Album {
    pub fn check(&self, found: &Trees) -> Result<(), String> {
        for (name, (tree, is_sure)) in &self.snapshots {
            match found.get(name) {
                None if *is_sure => return Err(format!("the snapshot {name} is gone")),
                Some(found) if !are_alike(found, tree) => {
                    return Err(format!("the snapshot {name} has changed"));
                }
                _ => {}
            }
        }
        match found
            .keys()
            .find(|name| !self.snapshots.contains_key(*name))
        {
            Some(name) => Err(format!("the snapshot {name} is back")),
            None => Ok(()),
        }
    }

    /// The pool was seen to have just these, durably.
    pub fn settle(&mut self, found: &Trees) {
        self.snapshots.retain(|name, (_, is_sure)| {
            *is_sure = true;
            found.contains_key(name)
        });
    }
}
