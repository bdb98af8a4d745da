//! Reading a passphrase from a terminal, unseen and in whatever encoding that sends.

use std::fs::File;
use std::io::{self, Cursor, Read, Write};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Signal, getpid, kill_process};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use zeroize::Zeroizing;

use super::passphrase::{MAX_PASSPHRASE_BYTES, Passphrase, Secret, collect_secret, utf8};
use crate::error::{Context, Result};

const CONTROL_C: u8 = 3;
const CONTROL_D: u8 = 4;
/// What follows a line sooner than this was pasted with it.
const PASTE_GAP: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 100_000_000,
};
/// The last 256 code points for private use stand for bytes while a line is edited.
const FIRST_STAND_IN: u32 = 0x10_ff00;

/// Asks, and runs `read` while the terminal shows nothing and has these further modes off.
fn unseen<T>(
    terminal: &File,
    question: &str,
    modes: LocalModes,
    read: impl FnOnce() -> io::Result<T>,
) -> Result<T> {
    super::forbid_dumps();
    let ask = || {
        let before = tcgetattr(terminal)?;
        let mut silent = before.clone();
        // A signal would end the process with the echo off, so Ctrl-C only ends the line.
        silent.local_modes -= modes | LocalModes::ECHO | LocalModes::ECHONL | LocalModes::ISIG;
        silent.special_codes[SpecialCodeIndex::VEOL] = CONTROL_C;
        silent.special_codes[SpecialCodeIndex::VMIN] = 1;
        silent.special_codes[SpecialCodeIndex::VTIME] = 0;
        tcsetattr(terminal, OptionalActions::Now, &silent)?;
        show(terminal, &format!("{question}: "));
        let answer = read();
        show(terminal, "\n");
        tcsetattr(terminal, OptionalActions::Now, &before)?;
        if matches!(&answer, Err(error) if error.kind() == io::ErrorKind::Interrupted) {
            kill_process(getpid(), Signal::INT)?;
        }
        answer
    };
    ask().context(|| "cannot read the passphrase")
}

/// A key file is open only for reading.
fn show(mut terminal: &File, text: &str) {
    let shown = terminal.write_all(text.as_bytes());
    let _ = shown.or_else(|_| io::stderr().write_all(text.as_bytes()));
}

/// Appends bytes up to and with the one that `is_last`. Returns false if the input ends first.
fn read_until(
    mut terminal: &File,
    bytes: &mut Secret,
    is_last: impl Fn(&[u8]) -> bool,
) -> io::Result<bool> {
    let mut byte = [0];
    while bytes.len() < bytes.capacity() && terminal.read(&mut byte)? == 1 {
        if byte == [CONTROL_C] {
            return Err(io::ErrorKind::Interrupted.into());
        }
        bytes.extend(byte);
        if is_last(bytes) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn buffer() -> Secret {
    Zeroizing::new(Vec::with_capacity(2 * MAX_PASSPHRASE_BYTES))
}

/// What is left of keystrokes once erasing is done and other control keys are dropped. Anything
/// that is not UTF-8 becomes U+FFFD, together with up to three of the bytes after it.
fn edited(keystrokes: Secret) -> Result<Zeroizing<String>> {
    let input = Cursor::new(keystrokes).chain(&b"\n\n\n\n"[..]);
    let config = rpassword::ConfigBuilder::new().input_reader(input);
    let line = rpassword::read_password_with_config(config.output_discard().build());
    line.map(Zeroizing::new)
        .context(|| "cannot read the passphrase")
}

/// The same editing, but every byte of a letter is kept, and so is a tab.
fn edited_exactly(keystrokes: &[u8]) -> Result<Secret> {
    let hide = |letter: char, is_hidden: bool| {
        let stand_in = char::from_u32(FIRST_STAND_IN + u32::from(letter));
        stand_in.filter(|_| is_hidden).unwrap_or(letter)
    };
    let line = edited(match str::from_utf8(keystrokes) {
        Ok(text) => utf8(text.chars().map(|letter| hide(letter, letter == '\t'))),
        Err(_) => {
            let bytes = keystrokes.iter();
            utf8(bytes.map(|byte| hide(char::from(*byte), *byte == b'\t' || !byte.is_ascii())))
        }
    })?;
    Ok(collect_secret(line.chars().flat_map(|letter| {
        let mut bytes = [u32::from(letter) as u8; 4];
        let length = match u32::from(letter) {
            FIRST_STAND_IN.. => 1,
            _ => letter.encode_utf8(&mut bytes).len(),
        };
        bytes.into_iter().take(length)
    })))
}

pub(super) fn prompt(terminal: &File, question: &str) -> Result<Passphrase> {
    let mut keystrokes = buffer();
    unseen(terminal, question, LocalModes::ICANON, || {
        read_until(terminal, &mut keystrokes, |bytes| {
            matches!(bytes, [CONTROL_D] | [.., b'\r' | b'\n'])
        })
    })?;
    let passphrase = Passphrase::new(edited_exactly(&keystrokes)?)?;
    Ok(passphrase.with_old_prompt(edited(keystrokes).ok().map(|it| utf8(it.chars()))))
}

/// For a key file that is a terminal: one line, or all up to Ctrl-D if more was pasted with it.
/// Also returns whether it was a line that somebody typed.
pub(super) fn read_as_file(terminal: &File, question: &str) -> Result<(Passphrase, bool)> {
    let mut bytes = buffer();
    let is_typed = unseen(terminal, question, LocalModes::empty(), || {
        let is_line = read_until(terminal, &mut bytes, |bytes| bytes.ends_with(b"\n"))?;
        let mut more = [PollFd::new(terminal, PollFlags::IN)];
        if is_line && poll(&mut more, Some(&PASTE_GAP))? > 0 {
            show(terminal, "(end it with Ctrl-D)");
            return read_until(terminal, &mut bytes, |_| false);
        }
        Ok(is_line)
    })?;
    Ok((Passphrase::read(&bytes[..], "what was typed")?, is_typed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn editing_keeps_every_byte_of_the_letters_that_are_left() {
        for (keystrokes, line) in [
            (
                &b"\xd0\xc1\xd2\xcf\xcc\xd8\n"[..],
                &b"\xd0\xc1\xd2\xcf\xcc\xd8"[..],
            ),
            (b"gr\xf6\x7f\xfcne\x85\r", b"gr\xfcne\x85"),
            ("grö\x08üne\n".as_bytes(), "grüne".as_bytes()),
            (b"no\x15a\tb c\x17\x1b[Dd\n", b"a\tb d"),
        ] {
            assert_eq!(*edited_exactly(keystrokes).unwrap(), line);
        }
    }
}
