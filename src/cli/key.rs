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

/// Those of a new pool, with its id, and its recovery key.
pub(super) fn first_keys(
    passphrase: &Passphrase,
    compression: Compression,
) -> Result<(Keyring, Passphrase)> {
    let master = MasterKey::generate()?;
    let mut keyring = Keyring::new(&master, fastrand::u128(..));
    keyring.allow_compression(&master, compression.is_on());
    keyring.add_passphrase(&master, passphrase, now())?;
    let recovery_key = keyring.add_recovery_key(&master, now())?;
    Ok((keyring, recovery_key))
}

/// Here even a closed pipe is an error.
pub(super) fn show_recovery_key(key: &Passphrase) -> Result<()> {
    writeln!(
        std::io::stdout(),
        "The recovery key opens the pool in place of a passphrase. It is shown only now, so keep it off this machine:\n\n  {}\n",
        String::from_utf8_lossy(key.bytes())
    )
    .or_else(|error| {
        fail!(
            "the pool has a new recovery key that could not be printed: {error}. \
             Drop it with `regenfs key remove`, and make another with `regenfs key add --recovery`"
        )
    })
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
            recovery_key = Some(new.add_recovery_key(&master, now())?)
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
    new.check_count()?;
    client::request(&locked, &Request::SetKeys { old, new }).inspect_err(|_| {
        if added.and(removed).is_some() {
            log::warn!("some labels may have the change; keep both passphrases until one has opened the pool with all its disks");
        }
    })?;
    recovery_key.iter().try_for_each(show_recovery_key)?;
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
