//! How bytes, sizes and names appear in messages and JSON.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

pub(crate) const MAX_NAME_BYTES: usize = 255;

/// Says why no file could have this name.
pub(crate) fn check_name(name: &[u8]) -> Result<(), String> {
    if name.len() > MAX_NAME_BYTES {
        let length = name.len();
        Err(format!(
            "a name has at most {MAX_NAME_BYTES} bytes, and this one has {length}"
        ))
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        let name = plain(name);
        Err(format!(
            "\"{name}\" cannot be a directory's name; give one without a slash, other than . and .."
        ))
    } else {
        Ok(())
    }
}

/// A name as one line of plain text. A backslash is doubled, and control characters and
/// bytes that are not UTF-8 become `\xNN`, so different names never look alike.
pub(crate) fn plain(name: &[u8]) -> String {
    fn escape(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' => text.push_str("\\\\"),
                _ if letter.is_control() => {
                    escape(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(letter),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

pub(crate) fn path(path: &Path) -> String {
    plain(path.as_os_str().as_bytes())
}

/// A word that a shell reads back unchanged, for commands that we suggest.
pub(crate) fn shell_word(word: &str) -> String {
    let is_safe = |letter: char| letter.is_alphanumeric() || "/._-+=:,@".contains(letter);
    if !word.is_empty() && word.chars().all(is_safe) {
        word.to_owned()
    } else if word.chars().any(char::is_control) {
        format!("$'{}'", plain(word.as_bytes()).replace('\'', "\\'"))
    } else {
        format!("'{}'", word.replace('\'', "'\\''"))
    }
}

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// A Unix time as `2026-12-21T06:00:00Z`, within the years that this form has.
pub(crate) fn date(seconds: i64) -> String {
    const END_OF_9999: i64 = 253_402_300_799;
    let time = UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, END_OF_9999) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}

/// Reads `100MiB` or `4TB`. A bare letter, as in `100M`, is binary, as it is for `dd` and `df`.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let mut spelled = text.trim().to_uppercase();
    if spelled.ends_with(['K', 'M', 'G', 'T', 'P']) {
        spelled.push_str("IB");
    }
    let size = spelled.parse::<bytesize::ByteSize>();
    size.map(|size| size.0)
        .map_err(|_| format!("{text:?} is not a size such as 100M or 4TB"))
}

/// In the currency of the prices.
pub(crate) fn money(amount: f64) -> String {
    match amount > 0.0 && amount < 0.005 {
        true => "<0.01".to_owned(),
        false => format!("{amount:.2}"),
    }
}

/// The word that JSON has for one of a few choices.
pub(crate) fn name_of(choice: &impl serde::Serialize) -> String {
    let value = serde_json::to_value(choice).unwrap_or_default();
    value.as_str().unwrap_or_default().to_owned()
}

/// "1 disk", "2 disks".
pub(crate) fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

/// The known word that is closest to a misspelt one.
pub(crate) fn nearest<'a>(word: &str, known: &[&'a str]) -> &'a str {
    let distance = |candidate: &&str| strsim::damerau_levenshtein(word, candidate);
    known.iter().copied().min_by_key(distance).unwrap_or("")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_names_stay_on_one_line_and_distinct() {
        assert_eq!(plain("é\n".as_bytes()), "é\\x0a");
        assert_eq!(plain(b"\xff\x1b[0m"), "\\xff\\x1b[0m");
        assert_ne!(plain(b"\\xff"), plain(b"\xff"));
    }

    #[test]
    fn suggested_commands_quote_their_words() {
        assert_eq!(shell_word("/mnt/d1"), "/mnt/d1");
        assert_eq!(shell_word("it's $HOME"), "'it'\\''s $HOME'");
        assert_eq!(shell_word("a\nb"), "$'a\\x0ab'");
    }
}
