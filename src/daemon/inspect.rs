//! Where one file's bytes are, and how safe.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;

use super::Service;
use super::protocol::{Inspection, StripeStatus};
use crate::error::{Error, Result};
use crate::meta::Ino;
use crate::stripe::StripeId;
use crate::text;

impl Service {
    /// `path` starts at the pool's root, or else leads through its mount point.
    pub(super) fn resolve(&self, path: &[u8]) -> Result<Ino> {
        let point = self
            .mount
            .get()
            .map(|mount| mount.point.as_os_str().as_bytes());
        let inside = point
            .and_then(|point| path.strip_prefix(point))
            .filter(|rest| rest.starts_with(b"/"));
        inside
            .and_then(|inside| self.fs.resolve(inside).ok())
            .map_or_else(|| self.fs.resolve(path), Ok)
            .map_err(|error| {
                Error::Failed(format!(
                    "cannot find {} in the pool: {error}; give a path from its root",
                    text::plain(path)
                ))
            })
    }

    pub(super) fn inspect(&self, path: &[u8]) -> Result<Inspection> {
        let (fs, store, ino) = (&self.fs, &self.fs.store, self.resolve(path)?);
        if store.has_begun() {
            let _ = self.take_mapped_pages();
            fs.sync_file(ino)?;
        }
        let (mut extents, mut bytes_in) = (0, BTreeMap::<StripeId, u64>::new());
        fs.each_extent(ino, |extent| {
            extents += 1;
            *bytes_in.entry(extent.stripe).or_default() += u64::from(extent.length);
            Ok(())
        })?;
        let (mut stripes, mut journaled_bytes) = (Vec::new(), 0);
        for (id, bytes) in bytes_in {
            let Some(stripe) = store.pin(id)? else {
                journaled_bytes += bytes;
                continue;
            };
            stripes.push(StripeStatus {
                id: id.to_string(),
                code: stripe.code.clone(),
                bytes,
                tolerance_left: store.stripes.spare(&stripe)?.max(0) as usize,
                disks: stripe
                    .shards
                    .iter()
                    .map(|shard| shard.disk.map(|disk| disk.to_string()))
                    .collect(),
            });
        }
        let of_metadata = store
            .pool()
            .state()
            .tolerance
            .saturating_sub(store.pool().missing());
        Ok(Inspection {
            path: text::plain(path),
            inode: ino.0,
            size: fs.attributes(ino)?.size,
            extents,
            journaled_bytes,
            tolerance_left: stripes
                .iter()
                .map(|stripe| stripe.tolerance_left)
                .fold(of_metadata, usize::min),
            stripes,
        })
    }
}
