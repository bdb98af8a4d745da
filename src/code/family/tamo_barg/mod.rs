//! Tamo-Barg codes over racks (Cai, Miao, Schwartz and Tang, "Repairing Schemes for Tamo-Barg
//! Codes", Constructions A and B): `tamo-barg:racks=4,disks=3,r=2,data-racks=2`.
//!
//! The paper's m is `racks`, L is `disks` and m1 is `data-racks`. The points of rack j lie in a
//! *fibre*, the w roots of h(x) = y_j. Its disks hold the values of a polynomial f_j of degree below r,
//! and across the racks each coefficient of f_j is a Reed-Solomon codeword in y_j. The data is on the
//! first r disks of the first m1 racks.
//!
//! That leaves the field open, on which the repair of a rack depends. [`tower`] has the paper's own,
//! and [`light`] and [`split`] are ours.

mod light;
mod racks;
mod split;
mod survey;
mod tower;

use super::{Family, Params, Refusal, quoted};
use crate::code::engine::Code;

pub(in crate::code) const FAMILY: Family = Family {
    name: "tamo-barg",
    keys: &["racks", "disks", "r", "data-racks", "helpers", "tower"],
    features: &[racks::UNEQUAL, split::FEATURE, tower::FEATURE],
    example: "racks=4,disks=3,r=2,data-racks=2",
    build,
    propose,
};

fn build(params: &Params) -> Result<Box<dyn Code>, Refusal> {
    match (params.get("tower"), params.get("helpers")) {
        (None, None) => light::build(params),
        (None, Some(_)) => split::build(params),
        (Some("paper"), _) => tower::build(params),
        (Some(other), _) => {
            let reason = format!("`tower` can only be `paper`, not {}", quoted(other));
            Err(Refusal::new(reason).suggest("tower", "paper"))
        }
    }
}

/// For each size of rack, the fewest parity racks that do. With one, a lost rack could only be decoded.
fn propose(disks: usize, parity: usize) -> Vec<String> {
    let shape = |size: usize| {
        let (racks, r) = ((disks / size).min(8), size - 1);
        let data_racks = racks.checked_sub((parity - 1).div_ceil(size).max(2))?;
        let spec = format!("racks={racks},disks={size},r={r},data-racks={data_racks}");
        match (racks, data_racks) {
            (_, 0 | 1) => None,
            // Here two cells meet the bound.
            (4, _) => Some(spec),
            _ => Some(format!("{spec},helpers={}", data_racks + 1)),
        }
    };
    (3..=5).filter_map(shape).collect()
}
