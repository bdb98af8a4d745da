//! The names that a label may list. Each announces something that older releases must not touch.

use crate::code;

/// Extents of several files may name the same bytes.
pub(crate) const REFLINKS: &str = "reflinks";
pub(crate) const SNAPSHOTS: &str = "snapshots";
/// Snapshots may be held, and must then not be deleted.
pub(crate) const HOLDS: &str = "holds";
pub(crate) const COMPRESSION: &str = "compression";
pub(crate) const ENCRYPTION: &str = "encryption";
/// Some members are, or were, in S3 stores.
pub(crate) const S3: &str = "s3";

pub(super) fn is_known(name: &str) -> bool {
    [REFLINKS, SNAPSHOTS, HOLDS, COMPRESSION, ENCRYPTION, S3].contains(&name)
        || code::is_feature(name)
}
