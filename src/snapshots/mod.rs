//! Taking, listing, deleting and going back to snapshots. `meta` keeps what they see.

mod diff;
mod rollback;
mod schedule;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::content::{Commits, Content, Room};
use crate::error::{Error, Result, fail};
use crate::fs::{Directories, Filesystem};
use crate::meta::{Ino, Snapshot, SnapshotId, Store, Time, Txn, catalog, holdings};
use crate::pool::Pool;
use crate::space::Ledger;
use crate::sync::Mutex;
use crate::text;
pub(crate) use diff::{Difference, diff};

/// They are all kept in memory.
pub(crate) const MAX_SNAPSHOTS: usize = 65_536;

#[derive(Clone, Copy)]
pub(crate) enum Naming<'a> {
    Given(&'a [u8]),
    Time,
    /// By the time too, and the schedule may delete it.
    Scheduled,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotStatus {
    pub name: String,
    pub created: i64,
    pub unique_bytes: u64,
    pub scheduled: bool,
    pub salvaged: bool,
    #[serde(default)]
    pub held: bool,
    /// It is mounted, or a program has something in it open or as its working directory.
    #[serde(default)]
    pub in_use: bool,
    /// Where `snapshot mount` has put it.
    #[serde(default)]
    pub mountpoints: Vec<String>,
    #[serde(skip)]
    pub id: Option<SnapshotId>,
}

pub(crate) struct Snapshots {
    pool: Arc<Pool>,
    ledger: Arc<Ledger>,
    store: Arc<Store>,
    content: Arc<Content>,
    commits: Arc<Commits>,
    room: Arc<Room>,
    fs: Arc<Filesystem>,
    /// Those whose time in the schedule is over, and that are still there.
    expired: Mutex<BTreeSet<SnapshotId>>,
}

impl Snapshots {
    pub(crate) fn new(
        pool: Arc<Pool>,
        ledger: Arc<Ledger>,
        store: Arc<Store>,
        content: Arc<Content>,
        commits: Arc<Commits>,
        room: Arc<Room>,
        fs: Arc<Filesystem>,
    ) -> Snapshots {
        Snapshots {
            pool,
            ledger,
            store,
            content,
            commits,
            room,
            fs,
            expired: Mutex::default(),
        }
    }

    /// By its name, or by how that is listed.
    pub(crate) fn id_of(&self, name: &[u8]) -> Result<SnapshotId> {
        let found = self.store.read(|txn| {
            let escaped = name.contains(&b'\\').then(|| txn.catalog().within(..));
            let mut escaped = escaped.into_iter().flatten();
            let listed = escaped.find(|(_, it)| text::plain(&it.name).as_bytes() == name);
            Ok((txn.catalog().named(name), listed.map(|(id, _)| id)))
        })?;
        match found {
            (Some(id), None) | (None, Some(id)) => Ok(id),
            (Some(_), Some(_)) => fail!(
                "that is one snapshot's name, and how another is listed; give \"{}\" for the first, \
                 and the second by its name under the snapshots' directory",
                text::plain(name)
            ),
            (None, None) => fail!(
                "there is no snapshot \"{}\"; `regenfs snapshot list` shows those there are",
                text::plain(name)
            ),
        }
    }

    /// The time in UTC, as Samba's `shadow_copy2` reads it by default. Waits for the next second if
    /// this one is taken, and goes on to later ones by itself if the clock does not.
    fn timed_name(&self, prefix: &str) -> Result<Vec<u8>> {
        let (deadline, mut ahead) = (self.pool.uptime() + Duration::from_secs(1), 0);
        loop {
            let time = text::date(Time::from(self.pool.now()).seconds + ahead);
            let time = time
                .trim_end_matches('Z')
                .replace(['-', ':'], ".")
                .replace('T', "-");
            let name = format!("{prefix}{time}").into_bytes();
            if self
                .store
                .read(|txn| Ok(txn.catalog().named(&name)))?
                .is_none()
            {
                return Ok(name);
            } else if self.pool.uptime() < deadline {
                self.pool.sleep(Duration::from_millis(100));
            } else {
                ahead += 1;
            }
        }
    }

    /// Fails if no snapshot could be taken now, under this name if there is one.
    pub(crate) fn check_takeable(&self, name: Option<&[u8]>) -> Result<()> {
        crate::meta::rollback::check_not_stalled(&self.store)?;
        self.content.check_writable()?;
        self.store.read(|txn| self.next_id(txn, name).map(drop))
    }

    fn next_id(&self, txn: &Txn, name: Option<&[u8]>) -> Result<SnapshotId> {
        let (catalog, directories) = (txn.catalog(), Directories::new(self.pool.clone()));
        name.map_or(Ok(()), text::check_name)
            .map_err(Error::Usage)?;
        if let Some(name) = name.filter(|name| catalog.named(name).is_some()) {
            fail!(
                "there is a snapshot \"{}\" already; choose another name, or delete that",
                text::plain(name)
            );
        } else if directories
            .find(txn, Ino::ROOT, directories.snapshot_dir())?
            .is_some()
        {
            fail!(
                "the pool has a /{} of its own; rename it, or set snapshot_dir in the pool file to \
                 another name and mount the pool again",
                text::plain(directories.snapshot_dir())
            );
        } else if catalog.count() >= MAX_SNAPSHOTS {
            fail!("a pool has at most {MAX_SNAPSHOTS} snapshots; delete some first");
        }
        let id = SnapshotId(catalog.last_id().map_or(1, |last| last.0 + 1));
        if id > SnapshotId::LAST || txn.next_ino()?.0 >= 1 << (Ino::PLAIN_BITS - 1) {
            fail!(
                "the pool has used up its numbers for snapshots or inodes; copy its files to a new pool"
            );
        }
        Ok(id)
    }

    fn add(&self, txn: &mut Txn, name: &[u8], is_scheduled: bool) -> Result<()> {
        let snapshot = Snapshot {
            name: name.to_vec(),
            created: self.pool.now().into(),
            next_ino: txn.next_ino()?,
            is_scheduled,
            is_salvaged: false,
            is_deleted: false,
        };
        catalog::set_snapshot(txn, self.next_id(txn, Some(name))?, Some(snapshot))
    }

    /// Takes a durable snapshot of all that the filesystem was given up to one moment, and returns
    /// its name. The pool must have the feature.
    pub(crate) fn take(&self, naming: Naming) -> Result<Vec<u8>> {
        self.room.admit_versions()?;
        let name = match naming {
            Naming::Given(name) => name.to_vec(),
            Naming::Time | Naming::Scheduled => self.timed_name("@GMT-")?,
        };
        let is_scheduled = matches!(naming, Naming::Scheduled);
        self.commits
            .commit_with_empty_buffers(|txn| self.add(txn, &name, is_scheduled))?;
        Ok(name)
    }

    /// Oldest first. Only the daemon knows which are in use.
    pub(crate) fn list(&self) -> Result<Vec<SnapshotStatus>> {
        let unique = holdings::held_alone(&self.store, Some)?;
        self.store.read(|txn| {
            let describe = |(id, snapshot): (SnapshotId, &Snapshot)| SnapshotStatus {
                name: text::plain(&snapshot.name),
                created: snapshot.created.seconds,
                unique_bytes: unique.get(&id).copied().unwrap_or(0),
                scheduled: snapshot.is_scheduled,
                salvaged: snapshot.is_salvaged,
                held: txn.catalog().is_held(id),
                in_use: false,
                mountpoints: Vec::new(),
                id: Some(id),
            };
            Ok(txn.catalog().within(..).map(describe).collect())
        })
    }

    /// Holds or releases all of them or none, durably.
    pub(crate) fn set_held(&self, ids: &BTreeSet<SnapshotId>, is_held: bool) -> Result<()> {
        self.content.check_changeable()?;
        self.content.maintain(|_, txn| {
            ids.iter()
                .try_for_each(|id| catalog::set_hold(txn, *id, is_held))
        })?;
        self.commits.commit()
    }

    /// The bytes of files that deleting all of these would free.
    pub(crate) fn freed_by_deleting(&self, ids: &BTreeSet<SnapshotId>) -> Result<u64> {
        let held = holdings::held_alone(&self.store, |id| ids.contains(&id).then_some(()))?;
        Ok(held.values().sum())
    }

    /// They are gone at once and together. A sweep then frees what they held.
    pub(crate) fn delete(&self, ids: &BTreeSet<SnapshotId>) -> Result<()> {
        self.content.check_changeable()?;
        self.content.maintain(|_, txn| {
            for (id, snapshot) in ids
                .iter()
                .filter_map(|id| Some((*id, txn.catalog().get(*id)?)))
                .collect::<Vec<_>>()
            {
                crate::meta::rollback::check_deletable(txn, id)?;
                let deleted = Snapshot {
                    is_deleted: true,
                    ..snapshot.clone()
                };
                catalog::set_snapshot(txn, id, Some(deleted))?;
            }
            Ok(())
        })?;
        self.commits.commit()
    }
}
