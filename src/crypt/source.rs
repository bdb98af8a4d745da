//! Where a passphrase comes from: a file, a command, a terminal, or systemd.

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use zeroize::Zeroizing;

use super::passphrase::MAX_PASSPHRASE_BYTES;
use super::{Keyring, MasterKey, Passphrase, terminal};
use crate::error::{Context, Error, Result, fail};
use crate::text;

const PROMPTS: usize = 3;
/// The name that `LoadCredential=` must give it.
const CREDENTIAL: &str = "regenfs-key";
/// systemd sets this for what it starts.
const SYSTEMD_VARIABLE: &str = "SYSTEMD_EXEC_PID";

/// `-` is standard input. Also returns what to call it.
fn open_key_file(path: &Path) -> Result<(File, String)> {
    if path == Path::new("-") {
        let input = std::io::stdin().as_fd().try_clone_to_owned();
        let input = input.context(|| "cannot read standard input")?;
        return Ok((input.into(), "standard input".to_owned()));
    }
    let shown = text::path(path);
    let file = File::open(path).context(|| format!("cannot open the key file {shown}"))?;
    Ok((file, shown))
}

impl Passphrase {
    /// All of the input but one line end, so that a file gives what would be typed.
    pub(super) fn read(input: impl Read, origin: &str) -> Result<Passphrase> {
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

    pub(crate) fn from_file(path: &Path) -> Result<Passphrase> {
        match open_key_file(path)? {
            (file, _) if file.is_terminal() => Ok(terminal::read_as_file(&file, "Passphrase")?.0),
            (file, origin) => Passphrase::read(file, &origin),
        }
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
        let terminal = File::options().read(true).write(true).open("/dev/tty");
        let terminal = terminal.ok().filter(|_| is_attended);
        terminal
            .map(|it| terminal::prompt(&it, question))
            .transpose()
    }

    /// From the file, or else typed twice. `flag` is how the user gives a file.
    pub(crate) fn choose(file: Option<&Path>, flag: &str) -> Result<Passphrase> {
        let (question, again) = ("New passphrase", "The same again");
        let (first, second) = match file.map(open_key_file).transpose()? {
            Some((file, _)) if file.is_terminal() => {
                let (first, is_typed) = terminal::read_as_file(&file, question)?;
                let second = is_typed.then(|| terminal::read_as_file(&file, again));
                (first, second.transpose()?.map(|(second, _)| second))
            }
            Some((file, origin)) => (Passphrase::read(file, &origin)?, None),
            None => match Passphrase::ask(question)? {
                Some(first) => (first, Passphrase::ask(again)?),
                None => {
                    return Err(Error::Usage(format!(
                        "there is no terminal to ask for a passphrase; give {flag} FILE"
                    )));
                }
            },
        };
        if second.is_some_and(|it| it.normal_form() != first.normal_form()) {
            fail!("the two passphrases differ, and nothing was changed; try again");
        }
        first.check_new().map(|()| first)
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
            (_, Some(path)) => Passphrase::from_file(path).or_else(|error| {
                fail!("{error}; to type the passphrase instead, give --key-file -")
            }),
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
