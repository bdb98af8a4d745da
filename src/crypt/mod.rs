//! Encryption: the master key and what is derived from it, the passphrases that wrap it, and where
//! those come from. The only folder that names a cryptographic library.

mod key;
mod keyring;
mod passphrase;
mod source;
mod terminal;

use std::sync::Arc;

use crate::error::{Error, Result};
pub(crate) use key::{MasterKey, Salt, StripeKey, TAG_BYTES};
pub(crate) use keyring::{KeyKind, Keyring};
pub(crate) use passphrase::Passphrase;
pub(crate) use source::KeySource;

/// What a process can do with a pool's contents and records.
#[derive(Clone)]
pub(crate) enum Access {
    Plain,
    /// It has only what a repair needs.
    Locked,
    Unlocked(Arc<MasterKey>),
}

impl Access {
    /// `None` for a pool that is not encrypted.
    pub(crate) fn key(&self) -> Result<Option<&MasterKey>> {
        match self {
            Access::Plain => Ok(None),
            Access::Unlocked(key) => Ok(Some(key)),
            Access::Locked => Err(Error::Failed(
                "the pool is open without its key; try again when the command that opened it is done".to_owned(),
            )),
        }
    }

    pub(crate) fn is_locked(&self) -> bool {
        matches!(self, Access::Locked)
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        !matches!(self, Access::Plain)
    }
}

/// Call it before a secret enters the process. Keeps it out of core dumps, and from debuggers.
fn forbid_dumps() {
    use rustix::process::{DumpableBehavior, set_dumpable_behavior};
    let _ = set_dumpable_behavior(DumpableBehavior::NotDumpable);
}
