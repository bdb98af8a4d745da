//! Who holds each inode, and the end of those that have no name left.
//!
//! An orphan is destroyed when nobody holds it any more, or else at the next start.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::references::References;
use super::{Foundation, xattr};
use crate::content::{Commits, Content, Reader, Writer, extents};
use crate::error::{Error, Result};
use crate::meta::{Body, Ino, Store, Txn, attributes, keys};
use crate::sync::Mutex;

#[derive(Default)]
struct Held {
    references: References,
    /// How often each open file is open.
    handles: FxHashMap<Ino, usize>,
    /// Inodes with no name left, which the kernel may still be using.
    orphans: BTreeSet<Ino>,
    /// How many are being destroyed.
    dying: usize,
}

pub(super) struct Lifetimes {
    store: Arc<Store>,
    content: Arc<Content>,
    commits: Arc<Commits>,
    reader: Arc<Reader>,
    writer: Arc<Writer>,
    held: Mutex<Held>,
}

fn warn_of_kept_space(error: &Error) {
    log::warn!("a deleted file keeps its space until the next mount: {error}");
}

impl Lifetimes {
    pub(super) fn new(below: &Foundation) -> Lifetimes {
        Lifetimes {
            store: below.store.clone(),
            content: below.content.clone(),
            commits: below.commits.clone(),
            reader: below.reader.clone(),
            writer: below.writer.clone(),
            held: Mutex::default(),
        }
    }

    pub(super) fn open(&self, ino: Ino) {
        let mut held = self.held.lock();
        held.references.add(ino);
        let handles = held.handles.entry(ino).or_default();
        *handles += 1;
        if *handles == 1 {
            self.reader.ahead.follow(ino, true);
        }
    }

    pub(super) fn release(&self, ino: Ino) {
        let mut held = self.held.lock();
        let Some(handles) = held.handles.get_mut(&ino) else {
            return;
        };
        *handles -= 1;
        if *handles == 0 {
            held.handles.remove(&ino);
            self.reader.ahead.follow(ino, false);
        }
        drop(held);
        self.forget(ino, 1);
    }

    pub(super) fn remember(&self, ino: Ino) {
        self.held.lock().references.add(ino);
    }

    /// Returns whether nobody holds the inode now.
    pub(super) fn forget(&self, ino: Ino, count: u64) -> bool {
        let mut held = self.held.lock();
        let is_free = held.references.remove(ino, count);
        if is_free && held.orphans.remove(&ino) {
            held.dying += 1;
            drop(held);
            // A salvage counts what files hold, and destroys the orphans when it is done.
            if self.content.is_started()
                && let Err(error) = self.destroy(ino)
            {
                warn_of_kept_space(&error);
            }
            self.held.lock().dying -= 1;
        }
        is_free
    }

    /// The caller of a call that takes an inode's last name, or gives it its first, holds it.
    pub(super) fn set_orphan(&self, ino: Ino, is_orphan: bool) {
        let orphans = &mut self.held.lock().orphans;
        match is_orphan {
            true => orphans.insert(ino),
            false => orphans.remove(&ino),
        };
    }

    /// The kernel lets go of an unlinked file only after `unlink` has returned.
    pub(super) fn is_deleting(&self) -> bool {
        let held = self.held.lock();
        held.dying > 0
            || held
                .orphans
                .iter()
                .any(|ino| !held.handles.contains_key(ino))
    }

    /// Those that the kernel still holds as well, since it will not ask for them again.
    pub(super) fn destroy_all_orphans(&self) -> Result<()> {
        self.held.lock().orphans.clear();
        self.destroy_orphans()
    }

    pub(super) fn destroy_orphans(&self) -> Result<()> {
        let is_held = |ino: u64| self.held.lock().orphans.contains(&Ino(ino));
        self.store
            .walk(|ino| keys::orphan(Ino(ino)), 0)
            .filter(|it| !it.as_ref().is_ok_and(|it| is_held(it.0)))
            .try_for_each(|it| match self.destroy(Ino(it?.0)) {
                // The pool must start all the same, or no snapshot could be deleted.
                Err(error @ Error::NoSpace(_)) => {
                    warn_of_kept_space(&error);
                    Ok(())
                }
                other => other,
            })
    }

    fn destroy(&self, ino: Ino) -> Result<()> {
        let is_nameless =
            |txn: &Txn| Ok(txn.get(&keys::inode(ino))?.filter(|inode| inode.links == 0));
        if let Some(inode) = self.store.read(is_nameless)? {
            if inode.attribute_bytes > 0 {
                self.store.check_headroom_to_preserve(ino)?;
            }
            self.writer.shed_extents(ino, 0..u64::MAX, true)?;
        }
        self.content.maintain(|unsealed, txn| {
            txn.delete(keys::orphan(ino))?;
            if let Some(mut inode) = is_nameless(txn)? {
                if let Body::File(map) = &mut inode.body {
                    extents::punch(txn, ino, map, &(0..u64::MAX))?;
                }
                for name in xattr::names(txn, ino, &inode)? {
                    attributes::set(txn, ino, &name, None)?;
                }
                txn.delete(keys::inode(ino))?;
                unsealed.resize(ino, 0);
            }
            Ok(())
        })?;
        self.commits.limit_backlog()
    }
}
