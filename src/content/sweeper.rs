//! Frees what deleted snapshots held, a little at a time, for the job and for writers that need room.

use std::sync::Arc;

use super::Content;
use crate::error::Result;
use crate::meta::{SnapshotId, versions};
use crate::sync::Mutex;

#[derive(Default)]
struct Progress {
    /// The snapshot under way, and the key that it has reached. Starting over is only slower.
    reached: Option<(SnapshotId, Vec<u8>)>,
    freed_bytes: u64,
}

pub(crate) struct Sweeper {
    content: Arc<Content>,
    progress: Mutex<Progress>,
}

impl Sweeper {
    pub(crate) fn new(content: Arc<Content>) -> Sweeper {
        Sweeper {
            content,
            progress: Mutex::default(),
        }
    }

    /// Since the pool was opened.
    pub(crate) fn freed_bytes(&self) -> u64 {
        self.progress.lock().freed_bytes
    }

    /// Returns the bytes of the keys that it went through, or `None` if there was nothing to do.
    pub(crate) fn sweep_some(&self) -> Result<Option<u64>> {
        let progress = &mut *self.progress.lock();
        let oldest = self
            .content
            .look(|_, txn| Ok(txn.catalog().deleted().first().copied()))?;
        let Some((id, from)) = progress
            .reached
            .take()
            .or(oldest.map(|id| (id, Vec::new())))
        else {
            return Ok(None);
        };
        let weights = self.content.store.weights();
        let (swept, freed_bytes) = self
            .content
            .maintain(|_, txn| Ok((versions::sweep(txn, id, &from)?, weights.freed_by(txn))))?;
        progress.freed_bytes += freed_bytes;
        let key_bytes = swept.iter().map(|key| key.len() as u64).sum();
        progress.reached = swept.into_iter().next_back().map(|key| (id, key));
        Ok(Some(key_bytes))
    }
}
