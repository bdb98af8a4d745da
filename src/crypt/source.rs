//! Where a passphrase comes from: a file, a command, a terminal, or systemd.

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use zeroize::Zeroizing;

use super::{Keyring, MasterKey};
use crate::error::{Context, Error, Result, fail};
use crate::text;

const MAX_PASSPHRASE_BYTES: usize = 64 << 10;
const PROMPTS: usize = 3;
/// The name that `LoadCredential=` must give it.
const CREDENTIAL: &str = "regenfs-key";
/// systemd sets this for what it starts.
const SYSTEMD_VARIABLE: &str = "SYSTEMD_EXEC_PID";

#[derive(Clone, PartialEq)]
pub(crate) struct Passphrase(Zeroizing<Vec<u8>>);

impl std::fmt::Debug for Passphrase {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("(a passphrase)")
    }
}

impl Passphrase {
    pub(crate) fn new(bytes: Zeroizing<Vec<u8>>) -> Result<Passphrase> {
        match bytes.len() {
            0 => fail!("the passphrase is empty"),
            1..=MAX_PASSPHRASE_BYTES => Ok(Passphrase(bytes)),
            _ => fail!(
                "the passphrase is longer than {}",
                text::size(MAX_PASSPHRASE_BYTES as u64)
            ),
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// All of the input but one line end, so that a file gives what would be typed.
    fn read(input: impl Read, origin: &str) -> Result<Passphrase> {
        super::forbid_dumps();
        // With all its room at once, since growing would leave copies behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_PASSPHRASE_BYTES));
        let read = input
            .take(MAX_PASSPHRASE_BYTES as u64 + 3)
            .read_to_end(&mut bytes);
        read.context(|| format!("cannot read the key from {origin}"))?;
        if bytes.pop_if(|last| *last == b'\n').is_some() {
            bytes.pop_if(|last| *last == b'\r');
        }
        Passphrase::new(bytes).or_else(|error| fail!("{error}, in {origin}"))
    }

    /// `-` is standard input.
    pub(crate) fn from_file(path: &Path) -> Result<Passphrase> {
        if path == Path::new("-") {
            return Passphrase::read(std::io::stdin(), "standard input");
        }
        let shown = text::path(path);
        Passphrase::read(
            File::open(path).context(|| format!("cannot open the key file {shown}"))?,
            &shown,
        )
    }

    fn from_command(words: &[String]) -> Result<Passphrase> {
        let origin = format!("the output of {:?}", words[0]);
        let mut command = Command::new(&words[0]);
        command
            .args(&words[1..])
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stdout(Stdio::piped());
        let mut child = command
            .spawn()
            .context(|| format!("cannot run {:?} for the key", words[0]))?;
        let read = Passphrase::read(child.stdout.take().expect("it is piped"), &origin);
        match child
            .wait()
            .context(|| format!("cannot wait for {:?}", words[0]))?
        {
            status if status.success() => read,
            status => fail!("{:?} gave no key ({status})", words[0]),
        }
    }

    /// `None` if nobody is there to ask.
    fn ask(question: &str) -> Result<Option<Passphrase>> {
        let is_attended = std::io::stdin().is_terminal() || std::io::stderr().is_terminal();
        if !is_attended || File::open("/dev/tty").is_err() {
            return Ok(None);
        }
        super::forbid_dumps();
        let typed = rpassword::prompt_password(format!("{question}: "))
            .context(|| "cannot read the passphrase")?;
        Passphrase::new(Zeroizing::new(typed.into_bytes())).map(Some)
    }

    /// From the file, or else typed twice. `flag` is how the user gives a file.
    pub(crate) fn choose(file: Option<&Path>, flag: &str) -> Result<Passphrase> {
        if let Some(path) = file {
            return Passphrase::from_file(path);
        }
        let Some(first) = Passphrase::ask("New passphrase")? else {
            return Err(Error::Usage(format!(
                "there is no terminal to ask for a passphrase; give {flag} FILE"
            )));
        };
        if Passphrase::ask("The same again")?.as_ref() != Some(&first) {
            fail!("the two passphrases differ, and nothing was changed; try again");
        }
        Ok(first)
    }
}

/// The first that is there counts.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct KeySource {
    /// On the command line.
    pub given: Option<Passphrase>,
    pub file: Option<PathBuf>,
    /// A program and its arguments, or nothing.
    pub command: Vec<String>,
}

impl KeySource {
    pub(crate) fn is_empty(&self) -> bool {
        *self == KeySource::default()
    }

    fn unattended(&self) -> Result<Option<Passphrase>> {
        let credential =
            std::env::var_os("CREDENTIALS_DIRECTORY").map(|it| Path::new(&it).join(CREDENTIAL));
        match (&self.given, &self.file) {
            (Some(given), _) => Ok(given.clone()),
            (_, Some(path)) => Passphrase::from_file(path),
            _ if !self.command.is_empty() => Passphrase::from_command(&self.command),
            _ => {
                return credential
                    .filter(|it| it.exists())
                    .map(|it| Passphrase::from_file(&it))
                    .transpose();
            }
        }
        .map(Some)
    }

    /// The master key, and the id of the key that opened it.
    pub(crate) fn unlock(&self, keyring: &Keyring, pool: &str) -> Result<(MasterKey, u32)> {
        self.find(keyring, pool).map(|(unlocked, _)| unlocked)
    }

    /// Gets a right passphrase now and keeps it, so that nobody is asked twice.
    pub(crate) fn settle(&mut self, keyring: &Keyring, pool: &str) -> Result<()> {
        self.given = Some(self.find(keyring, pool)?.1);
        Ok(())
    }

    fn find(&self, keyring: &Keyring, pool: &str) -> Result<((MasterKey, u32), Passphrase)> {
        let pool = text::plain(pool.as_bytes());
        let wrong = || {
            Error::Failed(format!(
                "that is no key of the pool {pool}; try another, or its recovery key"
            ))
        };
        if let Some(passphrase) = self.unattended()? {
            return Ok((keyring.unlock(&passphrase)?.ok_or_else(wrong)?, passphrase));
        }
        for attempt in 0..PROMPTS {
            let question = format!(
                "{} for the regenfs pool {pool}",
                ["Passphrase", "Wrong. Passphrase"][attempt.min(1)]
            );
            let passphrase = match Passphrase::ask(&question)? {
                Some(typed) => typed,
                None if std::env::var_os(SYSTEMD_VARIABLE).is_some() => {
                    let words = [
                        "systemd-ask-password",
                        "--no-tty",
                        "--timeout=0",
                        "--",
                        &format!("{question}:"),
                    ];
                    Passphrase::from_command(&words.map(str::to_owned))?
                }
                None => fail!(
                    "the pool {pool} is encrypted, and there is no terminal to ask for its passphrase; \
                     give --key-file FILE, or set key_file or key_command in its pool file"
                ),
            };
            if let Some(unlocked) = keyring.unlock(&passphrase)? {
                return Ok((unlocked, passphrase));
            }
        }
        Err(wrong())
    }

    /// For a command that can do without: it asks nobody, and fails only for a key that was given.
    pub(crate) fn try_unlock(&self, keyring: &Keyring, pool: &str) -> Result<Option<MasterKey>> {
        if self.given.is_none() && self.file.is_none() {
            return Ok(None);
        }
        match self.unlock(keyring, pool) {
            Err(error) if self.given.is_none() => {
                log::warn!("going on without the key: {error}");
                Ok(None)
            }
            unlocked => Ok(Some(unlocked?.0)),
        }
    }
}
