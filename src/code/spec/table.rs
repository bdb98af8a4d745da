//! The table of families. Parsing, hints and suggestions know them only from here.

use crate::code::family::{self, Family};

/// In the order that users see. Of names that are equally near a typo, the first wins.
pub(super) const FAMILIES: &[Family] = &[
    family::clay::FAMILY,
    family::det::FAMILY,
    family::gsd::FAMILY,
    family::gsrc::FAMILY,
    family::less::FAMILY,
    family::msr::FAMILY,
    family::rs::FAMILY,
    family::tamo_barg::FAMILY,
];

/// Whether some code needs the feature flag of this name.
pub(crate) fn is_feature(name: &str) -> bool {
    FAMILIES.iter().any(|it| it.features.contains(&name))
}
