//! Reads the fields that features have added behind a record's last. Each is an option, and those
//! that are empty are left out from the end, as all are in a pool without those features.

use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};

struct Trailing<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Trailing<T> {
    type Value = Option<T>;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("an option, or the end of the record")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut rest: A) -> Result<Option<T>, A::Error> {
        // Reading one byte fails only at the end.
        match rest.next_element::<u8>() {
            Err(_) | Ok(None | Some(0)) => Ok(None),
            Ok(Some(1)) => rest.next_element(),
            Ok(Some(_)) => Err(A::Error::custom("an option is 0 or 1")),
        }
    }
}

pub(super) fn trailing<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    rest: D,
) -> Result<Option<T>, D::Error> {
    rest.deserialize_tuple(2, Trailing(PhantomData))
}
