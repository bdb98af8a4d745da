//! The wrapping of every stored structure but shards: a magic, a version, a length, the
//! postcard body and a checksum over them all.

use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

const VERSION: u32 = 1;
const HEAD_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 8;

/// One kind of structure. The salt ties its bytes to the place where they belong.
#[derive(Clone, Copy)]
pub(crate) struct Envelope {
    pub magic: &'static [u8; 8],
    pub salt: u64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("it is damaged")]
    Damaged,
    #[error("it has format version {0}, and this regenfs knows only version {VERSION}")]
    Version(u32),
}

impl Envelope {
    pub(crate) fn seal(self, body: &impl Serialize) -> Vec<u8> {
        let head = [&self.magic[..], &VERSION.to_le_bytes(), &[0; 4]].concat();
        let mut bytes = postcard::to_extend(body, head).expect("our structures always serialize");
        let length = u32::try_from(bytes.len() - HEAD_BYTES).expect("no structure nears 4 GiB");
        bytes[12..HEAD_BYTES].copy_from_slice(&length.to_le_bytes());
        let checksum = XxHash3_64::oneshot_with_seed(self.salt, &bytes);
        bytes.extend(checksum.to_le_bytes());
        bytes
    }

    /// The length of what [`Envelope::seal`] gives.
    pub(crate) fn sealed_bytes(body: &impl Serialize) -> usize {
        let counted = postcard::serialize_with_flavor(body, postcard::ser_flavors::Size::default());
        HEAD_BYTES + counted.expect("our structures always serialize") + CHECKSUM_BYTES
    }

    /// The structure at the start of `bytes`, and how many bytes it takes.
    pub(crate) fn open<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<(T, usize), Unreadable> {
        let (version, body) = self.verify(bytes).ok_or(Unreadable::Damaged)?;
        if version != VERSION {
            return Err(Unreadable::Version(version));
        }
        let value = postcard::from_bytes(body).or(Err(Unreadable::Damaged))?;
        Ok((value, HEAD_BYTES + body.len() + CHECKSUM_BYTES))
    }

    fn verify(self, bytes: &[u8]) -> Option<(u32, &[u8])> {
        let (version, rest) = bytes.strip_prefix(self.magic)?.split_first_chunk::<4>()?;
        let (length, rest) = rest.split_first_chunk::<4>()?;
        let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        let checksum = XxHash3_64::oneshot_with_seed(self.salt, &bytes[..HEAD_BYTES + body.len()]);
        let is_intact = rest.first_chunk() == Some(&checksum.to_le_bytes());
        is_intact.then_some((u32::from_le_bytes(*version), body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEST: Envelope = Envelope {
        magic: b"testtest",
        salt: 7,
    };

    #[test]
    fn any_flipped_or_missing_byte_is_damage() {
        let sealed = TEST.seal(&"body");
        assert_eq!(TEST.open(&sealed), Ok(("body".to_owned(), sealed.len())));
        for at in 0..sealed.len() {
            let mut flipped = sealed.clone();
            flipped[at] ^= 1;
            assert_eq!(TEST.open::<String>(&flipped), Err(Unreadable::Damaged));
            assert_eq!(TEST.open::<String>(&sealed[..at]), Err(Unreadable::Damaged));
        }
    }

    #[test]
    fn bytes_from_another_place_are_damage() {
        let elsewhere = Envelope { salt: 8, ..TEST }.seal(&"body");
        assert_eq!(TEST.open::<String>(&elsewhere), Err(Unreadable::Damaged));
    }
}
