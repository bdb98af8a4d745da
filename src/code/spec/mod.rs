//! Parses `family:key=value,...` into a code, or says why not and what would work.

mod nearest;
mod suggest;
mod table;

pub(crate) use suggest::suggestions;
use table::FAMILIES;
pub(crate) use table::is_feature;

use crate::code::engine::{Code, Codec};
use crate::code::family::{Params, closest, quoted};

/// Longer than any real spec, and short enough to bound all work on it.
const MAX_SPEC_BYTES: usize = 16 << 10;

/// Why a spec was refused, and the nearest one that works.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}; the nearest code that works is `{nearest}`")]
pub struct SpecError {
    reason: String,
    nearest: String,
}

impl SpecError {
    /// What is wrong with the spec.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// A similar spec that parses.
    pub fn nearest(&self) -> &str {
        &self.nearest
    }
}

// Here, so that the engine need not know the table.
impl Codec {
    /// Parses a spec such as `rs:n=6,k=4` or `clay:n=6,k=4`. Case and spaces do not matter.
    pub fn parse(spec: &str) -> Result<Codec, SpecError> {
        parse(spec).map(Codec::new)
    }
}

fn parse(spec: &str) -> Result<Box<dyn Code>, SpecError> {
    let head = &spec[..spec.floor_char_boundary(MAX_SPEC_BYTES)];
    let text = head
        .split_whitespace()
        .collect::<String>()
        .to_ascii_lowercase();
    let (name, rest) = text.split_once(':').unwrap_or((&text, ""));
    let family = closest(name, FAMILIES, |family| family.name).expect("there are families");
    let (params, complaint) = Params::parse(family, rest);

    let reason = if head.len() < spec.len() {
        format!("a spec can be at most {MAX_SPEC_BYTES} bytes long")
    } else if family.name != name {
        let names: Vec<&str> = FAMILIES.iter().map(|family| family.name).collect();
        format!(
            "{} is not a code family (there are {})",
            quoted(name),
            names.join(", ")
        )
    } else if let Some(complaint) = complaint {
        complaint
    } else {
        match (family.build)(&params) {
            Ok(code) => return Ok(code),
            Err(refusal) => refusal.reason,
        }
    };
    Err(SpecError {
        reason,
        nearest: nearest::nearest(family, params),
    })
}
