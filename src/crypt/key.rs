//! The master key. It encrypts nothing itself: each record and each stripe has a key of its own,
//! derived from a fresh random salt, so no counter has to survive a crash or a rollback of the disks.

use ring::aead::{self, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hkdf, hmac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::error::{Error, Result};

pub(crate) const TAG_BYTES: usize = 16;
pub(super) const KEY_BYTES: usize = 32;

pub(crate) type Salt = [u8; 16];
pub(super) type KeyBytes = Zeroizing<[u8; KEY_BYTES]>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Cipher {
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Cipher {
    /// The faster one on this processor.
    fn suitable() -> Cipher {
        #[cfg(target_arch = "x86_64")]
        let has_aes = is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
        #[cfg(target_arch = "aarch64")]
        let has_aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let has_aes = false;
        if has_aes {
            Cipher::Aes256Gcm
        } else {
            Cipher::ChaCha20Poly1305
        }
    }

    fn algorithm(self) -> &'static aead::Algorithm {
        match self {
            Cipher::Aes256Gcm => &aead::AES_256_GCM,
            Cipher::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        }
    }
}

pub(super) fn fill_randomly(bytes: &mut [u8]) -> Result<()> {
    let filled = SystemRandom::new().fill(bytes);
    filled.map_err(|_| Error::Failed("the kernel gives no random numbers".to_owned()))
}

pub(super) fn fresh_salt() -> Result<Salt> {
    let mut salt = Salt::default();
    fill_randomly(&mut salt).map(|()| salt)
}

/// A key for messages that are numbered. Whoever seals must use each number once.
pub(super) struct MessageKey(LessSafeKey);

impl MessageKey {
    pub(super) fn new(cipher: Cipher, bytes: &KeyBytes) -> MessageKey {
        let key = UnboundKey::new(cipher.algorithm(), &bytes[..]);
        MessageKey(LessSafeKey::new(key.expect("both ciphers take 32 bytes")))
    }

    fn nonce(number: u64) -> Nonce {
        let mut nonce = [0; aead::NONCE_LEN];
        nonce[..8].copy_from_slice(&number.to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }

    /// Encrypts all but the end of `message` in place, and puts the tag there.
    pub(super) fn seal(&self, number: u64, context: &[u8], message: &mut [u8]) {
        let (text, end) = message.split_at_mut(message.len() - TAG_BYTES);
        let tag = self
            .0
            .seal_in_place_separate_tag(Self::nonce(number), Aad::from(context), text);
        end.copy_from_slice(tag.expect("messages are far below the limit").as_ref());
    }

    /// Fills `plain`, which is a tag shorter than the message. `None` if that is not authentic.
    pub(super) fn open(
        &self,
        number: u64,
        context: &[u8],
        message: &[u8],
        plain: &mut [u8],
    ) -> Option<()> {
        let (text, tag) = message
            .split_last_chunk::<TAG_BYTES>()
            .filter(|it| it.0.len() == plain.len())?;
        plain.copy_from_slice(text);
        let (nonce, tag) = (Self::nonce(number), Tag::from(*tag));
        let opened = self
            .0
            .open_in_place_separate_tag(nonce, Aad::from(context), tag, plain, 0..);
        opened.ok().map(drop)
    }
}

/// Binds each frame to its stripe and to its place there.
pub(crate) struct StripeKey {
    key: MessageKey,
    stripe: [u8; 8],
}

impl StripeKey {
    /// `frame` ends in room for the tag.
    pub(crate) fn seal(&self, number: usize, frame: &mut [u8]) {
        self.key.seal(number as u64, &self.stripe, frame);
    }

    pub(crate) fn open(&self, number: usize, frame: &[u8], plain: &mut [u8]) -> Option<()> {
        self.key.open(number as u64, &self.stripe, frame, plain)
    }
}

pub(crate) struct MasterKey {
    pub(super) bytes: KeyBytes,
    pub(super) cipher: Cipher,
    root: hkdf::Prk,
    names: hmac::Key,
}

impl MasterKey {
    pub(crate) fn generate() -> Result<MasterKey> {
        super::forbid_dumps();
        let mut bytes = KeyBytes::default();
        fill_randomly(&mut bytes[..])?;
        Ok(MasterKey::new(Cipher::suitable(), bytes))
    }

    pub(super) fn new(cipher: Cipher, bytes: KeyBytes) -> MasterKey {
        let root = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &bytes[..]);
        let names = root
            .expand(&[b"names"], hmac::HMAC_SHA256)
            .expect("one block is never too long")
            .into();
        MasterKey {
            bytes,
            cipher,
            root,
            names,
        }
    }

    /// The simulator's, which must order names alike each time that it replays a seed.
    #[cfg(test)]
    pub(crate) fn of_seed(seed: u64) -> MasterKey {
        let cipher = [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305][(seed / 11 % 2) as usize];
        MasterKey::new(cipher, Zeroizing::new([seed as u8; KEY_BYTES]))
    }

    fn derive(&self, purpose: &[u8], salt: &Salt) -> MessageKey {
        let context = [purpose, salt];
        let bytes = self.root.expand(&context, self.cipher.algorithm());
        MessageKey(LessSafeKey::new(
            bytes.expect("one block is never too long").into(),
        ))
    }

    /// Appends a salt, and the value as it is stored under this key and no other.
    pub(crate) fn seal_record(&self, key: &[u8], value: &[u8], sealed: &mut Vec<u8>) -> Result<()> {
        let salt = fresh_salt()?;
        sealed.reserve_exact(salt.len() + value.len() + TAG_BYTES);
        sealed.extend(salt);
        let start = sealed.len();
        sealed.extend(value);
        sealed.extend([0; TAG_BYTES]);
        self.derive(b"record", &salt)
            .seal(0, key, &mut sealed[start..]);
        Ok(())
    }

    /// `None` unless it is what was sealed under this key.
    pub(crate) fn open_record(&self, key: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, message) = sealed.split_first_chunk()?;
        let mut value = vec![0; message.len().checked_sub(TAG_BYTES)?];
        self.derive(b"record", salt)
            .open(0, key, message, &mut value)
            .map(|()| value)
    }

    pub(crate) fn new_stripe_key(&self, stripe: u64) -> Result<(Salt, StripeKey)> {
        fresh_salt().map(|salt| (salt, self.stripe_key(stripe, &salt)))
    }

    /// Only for reading.
    pub(crate) fn stripe_key(&self, stripe: u64, salt: &Salt) -> StripeKey {
        StripeKey {
            key: self.derive(b"stripe", salt),
            stripe: stripe.to_le_bytes(),
        }
    }

    /// What stands for a name in a record's key. It differs for each table and inode.
    pub(crate) fn hash_name(&self, table: u8, ino: u64, name: &[u8]) -> [u8; 16] {
        let mut hash = hmac::Context::with_key(&self.names);
        [&[table], &ino.to_be_bytes()[..], name]
            .iter()
            .for_each(|part| hash.update(part));
        *hash
            .sign()
            .as_ref()
            .first_chunk()
            .expect("SHA-256 gives 32 bytes")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::fuzz;

    #[test]
    fn a_record_opens_only_unchanged_and_under_its_own_key() {
        for master in [0, 11].map(MasterKey::of_seed) {
            let [mut sealed, mut again] = [Vec::new(), Vec::new()];
            master.seal_record(b"key", b"a value", &mut sealed).unwrap();
            master.seal_record(b"key", b"a value", &mut again).unwrap();
            assert!(sealed[..16] != again[..16] && sealed[16..] != again[16..]);
            assert_eq!(master.open_record(b"key", &sealed).unwrap(), b"a value");
            assert_eq!(master.open_record(b"kez", &sealed), None);
            assert_eq!(MasterKey::of_seed(22).open_record(b"key", &sealed), None);
            for mutant in fuzz::mutations(&sealed) {
                assert_eq!(
                    master.open_record(b"key", &mutant).is_some(),
                    mutant == sealed
                );
            }
        }
    }
}
