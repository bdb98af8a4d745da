//! `key`, and the first keys of a new pool. Passphrases and the master key stay in this process.

use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use serde_json::json;

use super::args::{Key, NewKey};
use super::client;
use super::output::{self, say, table};
use crate::crypt::{KeyKind, Keyring, MasterKey, Passphrase};
use crate::daemon::protocol::{Reply, Request};
use crate::error::{Result, fail};
use crate::meta::Time;
use crate::pool::{Compression, DiskState, PoolFile};
use crate::text;

fn now() -> i64 {
    Time::from(SystemTime::now()).seconds
}

pub(super) struct RecoveryKey {
    id: u32,
    text: Passphrase,
}

impl RecoveryKey {
    fn add(keyring: &mut Keyring, master: &MasterKey) -> Result<RecoveryKey> {
        let text = keyring.add_recovery_key(master, now())?;
        let id = keyring.slots.last().expect("one was just added").id;
        Ok(RecoveryKey { id, text })
    }

    /// Here even a closed pipe is an error.
    pub(super) fn show(&self, file: &PoolFile) -> Result<()> {
        let (id, pool) = (self.id, file.argument());
        writeln!(
            std::io::stdout(),
            "The recovery key opens the pool in place of a passphrase. It is shown only now, so keep it off this machine:\n\n  {}\n",
            String::from_utf8_lossy(self.text.bytes())
        )
        .or_else(|error| {
            fail!(
                "the pool's new recovery key could not be printed: {error}. Make another with \
                 `regenfs key add {pool} --recovery`, and drop this one with `regenfs key remove {pool} {id}`"
            )
        })
    }
}

/// Those of a new pool, with its id, and its recovery key.
pub(super) fn first_keys(
    passphrase: &Passphrase,
    compression: Compression,
) -> Result<(Keyring, RecoveryKey)> {
    let master = MasterKey::generate()?;
    let mut keyring = Keyring::new(&master, fastrand::u128(..));
    keyring.allow_compression(&master, compression.is_on());
    keyring.add_passphrase(&master, passphrase, now())?;
    let recovery_key = RecoveryKey::add(&mut keyring, &master)?;
    Ok((keyring, recovery_key))
}

pub(super) fn run(command: Key, load: impl Fn(&Path) -> Result<PoolFile>) -> Result<u8> {
    let (Key::Add {
        new: NewKey { pool, .. },
        ..
    }
    | Key::Change(NewKey { pool, .. })
    | Key::Remove { pool, .. }
    | Key::List { pool, .. }) = &command;
    let file = load(pool)?;
    // The pool itself needs no key for this.
    let locked = PoolFile {
        key: Default::default(),
        ..file.clone()
    };
    let Reply::Keys(old) = client::request(&locked, &Request::ListKeys)? else {
        fail!("the daemon is of another version; mount the pool again")
    };
    if let Key::List { format, .. } = command {
        list(&old, format.json);
        return Ok(0);
    }
    let ((master, given), mut new) = (file.key.unlock(&old, &file.name())?, old.clone());
    let (mut added, mut recovery_key) = (None, None);
    let removed = match &command {
        Key::Change(_) => Some(given),
        Key::Remove { id, .. } => Some(id.unwrap_or(given)),
        _ => None,
    };
    match &command {
        Key::Add { recovery: true, .. } => {
            recovery_key = Some(RecoveryKey::add(&mut new, &master)?)
        }
        Key::Add { new: key, .. } | Key::Change(key) => {
            let passphrase = Passphrase::choose(key.new_key_file.as_deref(), "--new-key-file")?;
            added = Some(new.add_passphrase(&master, &passphrase, now())?);
        }
        _ => {}
    }
    // Whoever has forgotten the passphrase comes with the recovery key, and must not lose that too.
    let is_recovery = |id: &u32| {
        old.slots
            .iter()
            .any(|it| it.id == *id && it.kind == KeyKind::Recovery)
    };
    let removed = removed.filter(|id| added.is_none() || !is_recovery(id));
    removed.map_or(Ok(()), |id| new.remove(id))?;
    if matches!(command, Key::Remove { id: None, .. })
        && new.slots.iter().all(|it| is_recovery(&it.id))
    {
        fail!(
            "only recovery keys would be left; if you have one, run `regenfs key remove {} {given}`",
            file.argument()
        );
    }
    new.check_count()?;
    client::request(&locked, &Request::SetKeys { old, new }).inspect_err(|_| {
        if added.and(removed).is_some() {
            log::warn!("some labels may have the change; keep both passphrases until one has opened the pool with all its disks");
        }
    })?;
    recovery_key.iter().try_for_each(|it| it.show(&file))?;
    added.inspect(|id| say!("Added key {id}."));
    if let Some(id) = removed {
        say!("Removed key {id}.");
        warn_of_old_labels(&locked);
        if id == given && file.key.given.is_none() && !file.key.is_empty() {
            log::warn!(
                "the key_file or key_command of {} still gives that key; change it before the next mount",
                text::path(&file.path)
            );
        }
    }
    Ok(0)
}

fn warn_of_old_labels(file: &PoolFile) {
    if let Ok(Reply::Status(status)) = client::request(file, &Request::Status) {
        for disk in status
            .disks
            .iter()
            .filter(|it| it.state != DiskState::Online)
        {
            log::warn!(
                "{} is away, and its label still has that key until it is back",
                disk.path
            );
        }
    }
}

fn list(keyring: &Keyring, as_json: bool) {
    let keys = keyring
        .slots
        .iter()
        .map(|it| json!({ "id": it.id, "kind": it.kind, "created": it.created }));
    output::print(
        &json!({ "keys": keys.collect::<Vec<_>>() }),
        as_json,
        || {
            let rows = keyring.slots.iter().map(|it| {
                vec![
                    it.id.to_string(),
                    text::name_of(&it.kind),
                    text::date(it.created),
                ]
            });
            table(&[">KEY", "KIND", "ADDED"], rows);
        },
    );
}
