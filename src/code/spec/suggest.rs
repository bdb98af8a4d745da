//! Sensible codes for a number of disks. Families propose, and this keeps what fits.

use super::table::FAMILIES;
use crate::code::engine::Code;
use crate::code::family::{Family, MAX_SHARDS, Params};

const PER_FAMILY: usize = 3;
/// Up to here, planning the repair of every shard in turn takes a fraction of a second.
const MAX_CELLS_PER_STRIPE: usize = 8192;

/// Canonical specs of codes that use at most `disks` shards and survive the loss of `parity`.
///
/// There are at most three from each family. None survives much more than was asked, since that
/// costs space, and all are quick to plan. The list is empty unless `disks` exceeds `parity`.
pub(crate) fn suggestions(disks: usize, parity: usize) -> Vec<String> {
    let (disks, parity) = (disks.min(MAX_SHARDS), parity.max(1));
    if parity >= disks {
        return Vec::new();
    }
    let tolerances = parity..=parity + parity.div_ceil(2);
    let of_family = |family: &Family| {
        let mut specs = Vec::new();
        for params in (family.propose)(disks, parity) {
            let Some(layout) = build(family, &params).map(|code| code.layout()) else {
                continue;
            };
            if layout.shards <= disks
                && tolerances.contains(&layout.tolerance)
                && layout.shards * layout.cells_per_shard <= MAX_CELLS_PER_STRIPE
                && !specs.contains(&layout.spec)
            {
                specs.push(layout.spec);
            }
        }
        specs.truncate(PER_FAMILY);
        specs
    };
    FAMILIES.iter().flat_map(of_family).collect()
}

/// The code for `key=value,...`, without the cost of explaining a refusal.
fn build(family: &Family, params: &str) -> Option<Box<dyn Code>> {
    (family.build)(&Params::parse(family, params).0).ok()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::{FAMILIES, suggestions};
    use crate::code::engine::{Cell, Codec, Minimize, Request};

    #[test]
    fn every_suggestion_fits_and_there_always_is_one() {
        for disks in (2..=24).chain([60, 255, usize::MAX]) {
            for parity in 1..disks.min(9) {
                let specs = suggestions(disks, parity);
                assert!(specs.iter().any(|spec| spec.starts_with("rs:")));
                assert_eq!(specs.iter().collect::<BTreeSet<_>>().len(), specs.len());
                for spec in specs {
                    let codec = Codec::parse(&spec).unwrap();
                    assert_eq!(codec.spec(), spec);
                    assert!(codec.shards() <= disks, "{spec}");
                    assert!((parity..=2 * parity).contains(&codec.tolerance()), "{spec}");
                }
            }
        }
    }

    #[test]
    fn every_family_has_its_turn() {
        let specs = [suggestions(14, 3), suggestions(14, 5)].concat();
        let families: BTreeSet<_> = specs.iter().map(|spec| spec.split(':').next()).collect();
        assert_eq!(families.len(), FAMILIES.len(), "{specs:?}");
    }

    #[test]
    fn a_rack_of_every_suggested_code_is_rebuilt_for_less_than_a_decode() {
        let all = (8..=40).flat_map(|disks| (1..12).flat_map(move |it| suggestions(disks, it)));
        let specs: BTreeSet<String> = all.filter(|it| it.starts_with("tamo-barg")).collect();
        assert!(specs.len() > 5);
        for codec in specs.iter().map(|spec| Codec::parse(spec).unwrap()) {
            let cells =
                |shard| (0..codec.cells_per_shard()).map(move |index| Cell { shard, index });
            let rack = Request::new(codec.racks()[0].clone().flat_map(cells));
            let plan = codec.plan(&rack.minimize(Minimize::Sent)).unwrap();
            assert!(plan.cells_sent() < codec.data_cells().len(), "{codec:?}");
        }
    }

    #[test]
    fn every_family_since_format_1_has_a_flag() {
        let released = ["clay", "det", "gsd", "gsrc", "msr", "rs", "tamo-barg"];
        for family in FAMILIES {
            let codec = Codec::parse(&format!("{}:{}", family.name, family.example)).unwrap();
            assert_eq!(
                codec.features().count() == 0,
                released.contains(&family.name)
            );
            assert!(codec.features().all(|it| crate::code::is_feature(&it)));
        }
    }

    #[test]
    fn an_impossible_wish_gets_none() {
        for (disks, parity) in [(0, 0), (1, 1), (4, 4), (9, usize::MAX)] {
            assert_eq!(suggestions(disks, parity), [""; 0]);
        }
    }
}
