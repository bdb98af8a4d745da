//! A spec's keys and values as a family reads them, and how it refuses them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{Family, closest, quoted};

/// No number in a spec is larger, so that a family can multiply a few without overflow.
const MAX_NUMBER: usize = 9999;

/// Why parameters do not work.
pub(in crate::code) struct Refusal {
    pub reason: String,
    pub hint: Option<(&'static str, String)>,
}

impl Refusal {
    pub fn new(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            hint: None,
        }
    }

    /// Names a change to try first in the search for a spec that works.
    pub fn suggest(self, key: &'static str, value: impl ToString) -> Self {
        Self {
            hint: Some((key, value.to_string())),
            ..self
        }
    }
}

/// Values by key, in lower case and without spaces. Every key is one of the family's.
#[derive(Clone, Default)]
pub(in crate::code) struct Params {
    pub values: BTreeMap<&'static str, String>,
}

impl Params {
    /// Reads `key=value,...`. On a mistake it goes on with its best guess, for the suggestion's
    /// sake, and also returns the first complaint.
    pub fn parse(family: &Family, text: &str) -> (Params, Option<String>) {
        let mut params = Params::default();
        let mut complaints = Vec::new();
        for item in text.split(',').filter(|item| !item.is_empty()) {
            let Some((typed, value)) = item.split_once('=') else {
                complaints.push(format!("{} is not of the form key=value", quoted(item)));
                continue;
            };
            if let Some(key) = family.keys.iter().find(|&&key| key == typed) {
                if params.values.insert(key, value.to_owned()).is_some() {
                    complaints.push(format!("`{key}` is given twice"));
                }
                continue;
            }
            let keys = family.keys.join(", ");
            complaints.push(format!(
                "{} has no key {} (it takes {keys})",
                family.name,
                quoted(typed)
            ));
            let unset = family
                .keys
                .iter()
                .copied()
                .filter(|key| !params.values.contains_key(key));
            if let Some(key) = closest(typed, unset, |key| key) {
                params.values.insert(key, value.to_owned());
            }
        }
        (params, complaints.into_iter().next())
    }

    /// The value of a key, if it was given.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }

    /// The value of a required key.
    pub fn text(&self, key: &str) -> Result<&str, Refusal> {
        self.get(key)
            .ok_or_else(|| Refusal::new(format!("`{key}` is missing")))
    }

    /// The value of a required key, as a whole number.
    pub fn number(&self, key: &str) -> Result<usize, Refusal> {
        let text = self.text(key)?;
        number(text).ok_or_else(|| {
            Refusal::new(format!(
                "`{key}` must be a whole number up to {MAX_NUMBER}, not {}",
                quoted(text)
            ))
        })
    }
}

/// `value`, if it is one that `key` may have. `why` ends the refusal.
pub(super) fn within(
    key: &'static str,
    value: usize,
    range: RangeInclusive<usize>,
    why: &str,
) -> Result<usize, Refusal> {
    let (least, most) = (*range.start(), *range.end());
    if range.contains(&value) {
        return Ok(value);
    }
    let reason = match least == most {
        true => format!("{key} must be {least}{why}"),
        false => format!("{key} must be from {least} to {most}{why}"),
    };
    Err(Refusal::new(reason).suggest(key, value.clamp(least, most)))
}

/// A number as specs write it: only digits, and at most [`MAX_NUMBER`].
pub(in crate::code) fn number(text: &str) -> Option<usize> {
    let digits = text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse()
        .ok()
        .filter(|&number| digits && number <= MAX_NUMBER)
}
