//! Puts an open pool together. Each owner is handed what it uses, and hands on nothing.

use std::path::Path;
use std::sync::Arc;

use crate::content::{Commits, Content, Linker, Reader, Repacker, Room, Sealer, Timer, Writer};
use crate::crypt::Access;
use crate::error::Result;
use crate::fs::{Directories, Filesystem, Foundation, Tree};
use crate::health::Examiner;
use crate::meta::Store;
use crate::pool::Pool;
use crate::snapshots::Snapshots;
use crate::space::Ledger;
use crate::stripe::helper::Helpers;
use crate::stripe::{Garbage, Stripes, Suspects, stripe_capacity};

/// For the jobs and the commands, which work with all of them.
pub(crate) struct Owners {
    pub pool: Arc<Pool>,
    pub ledger: Arc<Ledger>,
    pub suspects: Arc<Suspects>,
    pub helpers: Arc<Helpers>,
    pub stripes: Arc<Stripes>,
    pub store: Arc<Store>,
    pub content: Arc<Content>,
    pub commits: Arc<Commits>,
    pub reader: Arc<Reader>,
    pub repacker: Arc<Repacker>,
    pub room: Arc<Room>,
    pub timer: Timer,
    pub fs: Arc<Filesystem>,
    pub tree: Arc<Tree>,
    pub snapshots: Snapshots,
    pub examiner: Examiner,
}

impl Owners {
    /// Recovers the records, changing nothing on the pool's disks.
    pub(crate) fn open(
        pool: Arc<Pool>,
        access: Access,
        folder: &Path,
        tracks_access: bool,
        is_daemon: bool,
    ) -> Result<Owners> {
        let ledger = Arc::new(Ledger::new(pool.clone(), stripe_capacity));
        let garbage = Arc::new(Garbage::new(pool.clone(), ledger.clone()));
        let (helpers, suspects) = (Arc::<Helpers>::default(), Arc::<Suspects>::default());
        let stripes = Arc::new(Stripes::new(
            pool.clone(),
            garbage.clone(),
            helpers.clone(),
            ledger.clone(),
            suspects.clone(),
            folder,
        ));
        let store = Arc::new(Store::open(
            pool.clone(),
            ledger.clone(),
            garbage.clone(),
            access,
            folder,
            is_daemon,
        )?);
        let sealer = Arc::new(Sealer::new(pool.clone(), store.clone(), stripes.clone()));
        let content = Arc::new(Content::new(
            pool.clone(),
            ledger.clone(),
            store.clone(),
            sealer.clone(),
        ));
        let commits = Arc::new(Commits::new(ledger.clone(), store.clone(), content.clone()));
        let reader = Arc::new(Reader::new(pool.clone(), content.clone(), stripes.clone()));
        let repacker = Arc::new(Repacker::new(
            pool.clone(),
            ledger.clone(),
            store.clone(),
            stripes.clone(),
            sealer,
            content.clone(),
            folder,
        ));
        let room = Arc::new(Room::new(
            pool.clone(),
            reader.clone(),
            ledger.clone(),
            store.clone(),
            content.clone(),
            commits.clone(),
            repacker.clone(),
        ));
        let writer = Arc::new(Writer::new(
            pool.clone(),
            content.clone(),
            commits.clone(),
            repacker.clone(),
            room.clone(),
        ));
        let timer = Timer::new(
            pool.clone(),
            store.clone(),
            content.clone(),
            commits.clone(),
            repacker.clone(),
            ledger.clone(),
        );
        let foundation = Foundation {
            pool: pool.clone(),
            store: store.clone(),
            content: content.clone(),
            commits: commits.clone(),
            reader: reader.clone(),
            writer,
            linker: Arc::new(Linker::new(pool.clone(), stripes.clone(), content.clone())),
            room: room.clone(),
        };
        let fs = Arc::new(Filesystem::new(foundation, tracks_access));
        let tree = Arc::new(Tree::new(store.clone(), Directories::new(pool.clone())));
        let snapshots = Snapshots::new(
            pool.clone(),
            ledger.clone(),
            store.clone(),
            content.clone(),
            commits.clone(),
            room.clone(),
            fs.clone(),
        );
        let examiner = Examiner::open(
            pool.clone(),
            ledger.clone(),
            suspects.clone(),
            store.clone(),
            content.clone(),
            tree.clone(),
            folder,
        );
        Ok(Owners {
            pool,
            ledger,
            suspects,
            helpers,
            stripes,
            store,
            content,
            commits,
            reader,
            repacker,
            room,
            timer,
            fs,
            tree,
            snapshots,
            examiner,
        })
    }
}
