//! The master key, wrapped once for each passphrase. Every label has all of them.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::key::{self, Cipher, KEY_BYTES, KeyBytes, MasterKey, MessageKey, Salt, TAG_BYTES};
use super::passphrase::{Passphrase, RECOVERY_KEY_DIGITS, Secret};
use crate::error::{Error, Result, fail};

/// A wrong passphrase is tried against each.
const MAX_KEYS: usize = 16;
/// The second choice of RFC 9106, in one lane. Unit tests open thousands of pools.
const PASSPHRASE_COST: Cost = if cfg!(test) {
    LEAST_COST
} else {
    Cost {
        memory_kib: 64 << 10,
        passes: 3,
    }
};
/// A recovery key cannot be guessed anyway.
const LEAST_COST: Cost = Cost {
    memory_kib: 8,
    passes: 1,
};
/// A label that asks for more is damaged.
const HIGHEST_COST: Cost = Cost {
    memory_kib: 1 << 20,
    passes: 16,
};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum KeyKind {
    Passphrase,
    Recovery,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Cost {
    memory_kib: u32,
    passes: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Slot {
    pub id: u32,
    pub kind: KeyKind,
    /// Unix time.
    pub created: i64,
    cost: Cost,
    salt: Salt,
    wrapped: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Keyring {
    /// Its id. No key opens under another, or someone could slip in the keys of a pool that they share.
    pool: [u8; 16],
    cipher: Cipher,
    /// No id is used twice.
    last_id: u32,
    pub slots: Vec<Slot>,
    /// Shows that compression was asked for with the key. Whoever else could switch it on would
    /// learn of the files from the lengths of stripes.
    compression_proof: Option<[u8; 16]>,
}

fn compression_proof(master: &MasterKey) -> [u8; 16] {
    master.hash_name(0, 0, b"compression")
}

impl Slot {
    fn wrapping_key(&self, cipher: Cipher, secret: &[u8]) -> Result<MessageKey> {
        let failed = |error: argon2::Error| Error::Failed(format!("cannot derive a key: {error}"));
        let params = Params::new(self.cost.memory_kib, self.cost.passes, 1, Some(KEY_BYTES))
            .map_err(failed)?;
        let (mut memory, mut bytes) = (
            Zeroizing::new(vec![Block::new(); params.block_count()]),
            KeyBytes::default(),
        );
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(secret, &self.salt, &mut bytes[..], &mut memory[..])
            .map_err(failed)?;
        Ok(MessageKey::new(cipher, &bytes))
    }
}

impl Keyring {
    /// It is of no use until it has a key.
    pub(crate) fn new(master: &MasterKey, pool: u128) -> Keyring {
        Keyring {
            pool: pool.to_le_bytes(),
            cipher: master.cipher,
            last_id: 0,
            slots: Vec::new(),
            compression_proof: None,
        }
    }

    pub(crate) fn allow_compression(&mut self, master: &MasterKey, is_allowed: bool) {
        self.compression_proof = is_allowed.then(|| compression_proof(master));
    }

    pub(crate) fn allows_compression(&self, master: &MasterKey) -> bool {
        self.compression_proof == Some(compression_proof(master))
    }

    pub(crate) fn pool(&self) -> u128 {
        u128::from_le_bytes(self.pool)
    }

    pub(crate) fn is_plausible(&self) -> bool {
        let is_bounded = |Slot { cost, .. }: &Slot| {
            (LEAST_COST.memory_kib..=HIGHEST_COST.memory_kib).contains(&cost.memory_kib)
                && (LEAST_COST.passes..=HIGHEST_COST.passes).contains(&cost.passes)
        };
        (1..=MAX_KEYS).contains(&self.slots.len())
            && self.last_id < u32::MAX
            && self.slots.iter().all(is_bounded)
    }

    /// The master key and the id of the key that opened it, or `None` for a wrong passphrase.
    pub(crate) fn unlock(&self, passphrase: &Passphrase) -> Result<Option<(MasterKey, u32)>> {
        self.unlock_with(passphrase, passphrase.old_forms())
    }

    fn unlock_with(
        &self,
        passphrase: &Passphrase,
        old_forms: Vec<Secret>,
    ) -> Result<Option<(MasterKey, u32)>> {
        let mut forms = vec![(KeyKind::Passphrase, passphrase.bytes().to_vec().into())];
        let recovery_keys = passphrase.recovery_keys().into_iter();
        forms.extend(recovery_keys.map(|it| (KeyKind::Recovery, it)));
        let others = [passphrase.normal_form()].into_iter().chain(old_forms);
        forms.extend(others.map(|it| (KeyKind::Passphrase, it)));
        for (at, form @ (kind, secret)) in forms.iter().enumerate() {
            if !forms[..at].contains(form)
                && let Some((master, id)) = self.unwrap_with(*kind, secret)?
            {
                if passphrase.is_garbled(secret) {
                    log::warn!(
                        "key {id} was made without the letters that this terminal does not send as UTF-8, \
                         so other words open the pool too; run `regenfs key change`, and give the same passphrase or a new one"
                    );
                }
                return Ok(Some((master, id)));
            }
        }
        Ok(None)
    }

    fn unwrap_with(&self, kind: KeyKind, secret: &[u8]) -> Result<Option<(MasterKey, u32)>> {
        for slot in self.slots.iter().filter(|slot| slot.kind == kind) {
            let (key, mut bytes) = (slot.wrapping_key(self.cipher, secret)?, KeyBytes::default());
            if key
                .open(0, &self.pool, &slot.wrapped, &mut bytes[..])
                .is_some()
            {
                return Ok(Some((MasterKey::new(self.cipher, bytes), slot.id)));
            }
        }
        Ok(None)
    }

    /// Returns the new key's id.
    pub(crate) fn add_passphrase(
        &mut self,
        master: &MasterKey,
        passphrase: &Passphrase,
        now: i64,
    ) -> Result<u32> {
        // Without the old forms, so that a key in one of them can be changed to the same words.
        if let Some((_, id)) = self.unlock_with(passphrase, Vec::new())? {
            // Removing one of the two would seem to have revoked it.
            fail!("that is key {id} already; choose another passphrase");
        }
        self.add(master, KeyKind::Passphrase, &passphrase.normal_form(), now)
    }

    /// Returns the key, which is stored nowhere.
    pub(crate) fn add_recovery_key(&mut self, master: &MasterKey, now: i64) -> Result<Passphrase> {
        let (mut random, mut text) = (
            Zeroizing::new([0; RECOVERY_KEY_DIGITS / 2]),
            Zeroizing::new(Vec::with_capacity(64)),
        );
        key::fill_randomly(&mut random[..])?;
        for (at, digit) in random
            .iter()
            .flat_map(|byte| [byte >> 4, byte & 15])
            .enumerate()
        {
            text.extend((at > 0 && at % 5 == 0).then_some(b'-'));
            text.push(b"0123456789abcdef"[usize::from(digit)]);
        }
        let recovery_key = Passphrase::new(text)?;
        self.add(
            master,
            KeyKind::Recovery,
            &recovery_key.recovery_keys()[0],
            now,
        )
        .map(|_| recovery_key)
    }

    fn add(
        &mut self,
        master: &MasterKey,
        kind: KeyKind,
        secret: &[u8],
        created: i64,
    ) -> Result<u32> {
        self.last_id += 1;
        let mut slot = Slot {
            id: self.last_id,
            kind,
            created,
            cost: if kind == KeyKind::Recovery {
                LEAST_COST
            } else {
                PASSPHRASE_COST
            },
            salt: key::fresh_salt()?,
            wrapped: Vec::new(),
        };
        let key = slot.wrapping_key(self.cipher, secret)?;
        slot.wrapped = [&master.bytes[..], &[0; TAG_BYTES]].concat();
        key.seal(0, &self.pool, &mut slot.wrapped);
        self.slots.push(slot);
        Ok(self.last_id)
    }

    /// Call it when all changes are made.
    pub(crate) fn check_count(&self) -> Result<()> {
        if self.slots.len() > MAX_KEYS {
            fail!("a pool has at most {MAX_KEYS} keys; remove one first");
        }
        Ok(())
    }

    pub(crate) fn remove(&mut self, id: u32) -> Result<()> {
        match self.slots.iter().position(|slot| slot.id == id) {
            None => fail!("there is no key {id}; `regenfs key list` shows those there are"),
            Some(_) if self.slots.len() == 1 => {
                fail!(
                    "that is the last key, and nothing could be read without it; add another first"
                )
            }
            Some(at) => self.slots.remove(at),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_open_a_key_that_was_made_from_the_bytes_of_an_editors_file() {
        let master = MasterKey::of_seed(1);
        let read = |bytes: &[u8]| Passphrase::read(bytes, "a test").unwrap();
        for file in [
            &b"\xef\xbb\xbf\xc3\xbc\r\n"[..],
            b"\xc3\xbc\n\n",
            b"\xc3\xbc\r\n\r\n",
            b"u\xcc\x88\n",
            b"\xff\xfe\xfc\0",
            b"\xff\xfe\xfc\0\r\0\n\0",
        ] {
            let mut keyring = Keyring::new(&master, 7);
            keyring
                .add(&master, KeyKind::Passphrase, read(file).bytes(), 0)
                .unwrap();
            let opens = |bytes: &[u8]| keyring.unlock(&read(bytes)).unwrap().is_some();
            assert!(opens(file) && opens("ü".as_bytes()) && !opens("ö".as_bytes()));
            keyring
                .add_passphrase(&master, &read("ü".as_bytes()), 0)
                .unwrap();
        }
    }

    #[test]
    fn keys_open_only_for_their_own_pool() {
        let master = MasterKey::of_seed(1);
        let mut keyring = Keyring::new(&master, 7);
        let key = keyring.add_recovery_key(&master, 0).unwrap();
        assert!(keyring.unlock(&key).unwrap().is_some());
        keyring.pool[0] += 1;
        assert!(keyring.unlock(&key).unwrap().is_none());
    }
}
