//! How new stripes are compressed, as the label has it and as users write it.

use serde::{Deserialize, Serialize};

/// Higher levels gain nothing in frames as short as ours.
const HIGHEST_LEVEL: u8 = 19;

/// A level of zstd, or 0 for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Compression(pub u8);

impl Compression {
    pub(crate) fn is_on(self) -> bool {
        self.0 > 0
    }

    pub(super) fn is_known(self) -> bool {
        self.0 <= HIGHEST_LEVEL
    }

    pub(crate) fn parse(word: &str) -> Result<Compression, String> {
        let level = match word {
            "none" => return Ok(Compression(0)),
            "zstd" => Some(1),
            _ => word
                .strip_prefix("zstd-")
                .and_then(|level| level.parse().ok()),
        };
        let known = level
            .map(Compression)
            .filter(|it| it.is_on() && it.is_known());
        known.ok_or_else(|| format!("give zstd, zstd-1 to zstd-{HIGHEST_LEVEL}, or none"))
    }
}

impl std::fmt::Display for Compression {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            0 => out.write_str("none"),
            level => write!(out, "zstd-{level}"),
        }
    }
}
