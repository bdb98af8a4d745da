//! A passphrase, and the forms in which a key may have been made from it.
//!
//! Editors and keyboards give different bytes for the same words, so text is stored in one normal
//! form. Release 0.1.0 stored what it read, and a key does not say which release made it. So to
//! open a pool the exact bytes are tried first, and the other forms after them.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::error::{Result, fail};
use crate::text;

pub(super) const MAX_PASSPHRASE_BYTES: usize = 64 << 10;
pub(super) const RECOVERY_KEY_DIGITS: usize = 40;
const BYTE_ORDER_MARK: &str = "\u{feff}";

pub(super) type Secret = Zeroizing<Vec<u8>>;
type SecretText = Zeroizing<String>;

#[derive(Clone, PartialEq)]
pub(crate) struct Passphrase {
    bytes: Secret,
    /// If it was typed: what the prompt of release 0.1.0 made of the same keystrokes.
    old_prompt: Option<Secret>,
}

impl std::fmt::Debug for Passphrase {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("(a passphrase)")
    }
}

/// With all its room at once, since growing would leave copies behind.
pub(super) fn collect_secret(bytes: impl Iterator<Item = u8> + Clone) -> Secret {
    let mut secret = Zeroizing::new(Vec::with_capacity(bytes.clone().count()));
    secret.extend(bytes);
    secret
}

pub(super) fn utf8(letters: impl Iterator<Item = char> + Clone) -> Secret {
    collect_secret(letters.flat_map(|letter| {
        let mut bytes = [0; 4];
        let length = letter.encode_utf8(&mut bytes).len();
        bytes.into_iter().take(length)
    }))
}

impl Passphrase {
    pub(crate) fn new(bytes: Secret) -> Result<Passphrase> {
        match bytes.len() {
            0 => fail!("the passphrase is empty"),
            1..=MAX_PASSPHRASE_BYTES => Ok(Passphrase {
                bytes,
                old_prompt: None,
            }),
            _ => fail!(
                "the passphrase is longer than {}",
                text::size(MAX_PASSPHRASE_BYTES as u64)
            ),
        }
    }

    pub(super) fn with_old_prompt(self, old_prompt: Option<Secret>) -> Passphrase {
        Passphrase { old_prompt, ..self }
    }

    /// As they were given.
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// `None` unless it is UTF-8, or UTF-16 with a byte-order mark.
    fn decoded(&self) -> Option<SecretText> {
        let unit = match self.bytes[..] {
            [0xff, 0xfe, ..] => u16::from_le_bytes,
            [0xfe, 0xff, ..] => u16::from_be_bytes,
            _ => {
                let text = str::from_utf8(&self.bytes).ok()?;
                return Some(text.trim_start_matches(BYTE_ORDER_MARK).to_owned().into());
            }
        };
        // In big-endian order, reading has dropped the second half of a last line end.
        let (pairs, [] | [0]) = self.bytes[2..].as_chunks() else {
            return None;
        };
        let mut text = SecretText::new(String::with_capacity(3 * pairs.len()));
        for letter in char::decode_utf16(pairs.iter().map(|pair| unit(*pair))) {
            text.push(letter.ok()?);
        }
        // Random bytes mostly decode too, but to ideographs and without a line end.
        let is_text = text.ends_with('\n') || text.chars().all(|letter| letter < '\u{3000}');
        is_text.then_some(text)
    }

    /// The one line of text that it has among blank ones, in Unicode's composed form.
    fn words(&self) -> Option<Secret> {
        let text = self.decoded()?;
        let mut lines = text.split(['\r', '\n']).filter(|it| !it.trim().is_empty());
        let line = lines.next().filter(|_| lines.next().is_none())?;
        let is_typable = line.chars().all(|it| it == '\t' || !it.is_control());
        is_typable.then(|| utf8(line.nfc()))
    }

    /// What a new key is made from.
    pub(super) fn normal_form(&self) -> Secret {
        self.words().unwrap_or_else(|| self.bytes.clone())
    }

    /// Fails if it is unfit for a new key, and warns if its owner may be unable to type it.
    pub(super) fn check_new(&self) -> Result<()> {
        let is_blank = |text: SecretText| text.trim_matches(['\r', '\n']).is_empty();
        match self.words() {
            None if self.decoded().is_some_and(is_blank) => fail!("the passphrase is empty"),
            None if self.old_prompt.is_some() => log::warn!(
                "the passphrase is not UTF-8 text, so its bytes are kept as they are; \
                 only a terminal with the same encoding will open the pool with it"
            ),
            None => log::warn!(
                "the key is not one line of UTF-8 text, so its bytes are kept as they are; \
                 keep an exact copy, since typing it may not open the pool"
            ),
            Some(words) if words.trim_ascii().len() < words.len() => {
                log::warn!("the passphrase begins or ends with a space, which is part of it")
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// The digits of each recovery key in it. One may have been copied from paper, or saved with
    /// all else that was printed.
    pub(super) fn recovery_keys(&self) -> Vec<Secret> {
        let text = self.decoded().unwrap_or_default();
        let digits = |part: &str| {
            let is_dash = |it: &char| matches!(it, '-' | '\u{2010}'..='\u{2015}' | '\u{2212}');
            let letters = part
                .chars()
                .filter(|it| !it.is_whitespace() && !is_dash(it));
            utf8(letters.map(|letter| letter.to_ascii_lowercase()))
        };
        let parts = text.split(['\r', '\n']).chain([text.as_str()]).map(digits);
        parts
            .filter(|it| it.len() == RECOVERY_KEY_DIGITS && it.iter().all(u8::is_ascii_hexdigit))
            .collect()
    }

    /// What release 0.1.0 may have stored for the same words: what its prompt read, or what it read
    /// from the usual kinds of file. They are few, since each takes time to try.
    pub(super) fn old_forms(&self) -> Vec<Secret> {
        let mut forms = Vec::from_iter(self.old_prompt.clone());
        if let Some(Ok(words)) = self.words().as_ref().map(|it| str::from_utf8(it)) {
            forms.push(utf8(words.nfd()));
            for parts in [
                [BYTE_ORDER_MARK, words, ""],
                [BYTE_ORDER_MARK, words, "\r\n"],
                ["", words, "\n"],
                ["", words, "\r\n"],
            ] {
                forms.push(collect_secret(parts.into_iter().flat_map(str::bytes)));
            }
            for end in ["", "\r\n"] {
                let units = [BYTE_ORDER_MARK, words, end].map(str::encode_utf16);
                let bytes = units.into_iter().flatten().flat_map(u16::to_le_bytes);
                forms.push(collect_secret(bytes));
            }
        }
        forms
    }

    /// Whether this one of its forms has lost letters, and so is that of other words too.
    pub(super) fn is_garbled(&self, form: &Secret) -> bool {
        self.old_prompt.as_ref() == Some(form) && str::from_utf8(&self.bytes).is_err()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORDS: &str = "grüne Äpfel";

    fn given(bytes: &[u8]) -> Passphrase {
        Passphrase::read(bytes, "a test").unwrap()
    }

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        let marked = format!("{BYTE_ORDER_MARK}{text}");
        marked.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn text_has_one_normal_form_however_it_was_saved() {
        for end in ["", "\n", "\r", "\r\n", "\n\n", "\r\n \r\n"] {
            for text in [WORDS, "gru\u{308}ne A\u{308}pfel", "\ngrüne Äpfel"] {
                let text = format!("{text}{end}");
                for file in [
                    text.clone().into_bytes(),
                    format!("{BYTE_ORDER_MARK}{text}").into_bytes(),
                    utf16(&text, u16::to_le_bytes),
                    utf16(&text, u16::to_be_bytes),
                ] {
                    assert_eq!(*given(&file).normal_form(), WORDS.as_bytes(), "{file:x?}");
                }
            }
        }
    }

    #[test]
    fn spaces_several_lines_and_binary_keys_stay_as_they_are() {
        for key in [&b" a\tb "[..], b"a\r\nb", b"gr\xfcne", b"\xef\xbb\xbfa\0"] {
            assert_eq!(*given(key).normal_form(), key);
        }
        let mut rng = fastrand::Rng::with_seed(1);
        for start in [&b""[..], b"\xff\xfe", b"\xfe\xff", b"\xef\xbb\xbf"].repeat(500) {
            let mut key = [0; 32];
            rng.fill(&mut key);
            key[..start.len()].copy_from_slice(start);
            assert_eq!(*given(&key).normal_form(), given(&key).bytes());
        }
    }

    #[test]
    fn a_recovery_key_is_found_however_it_was_copied() {
        let key = "01234-56789-abcde-f0123-45678-9abcd-ef012-34567";
        for copy in [
            format!("  {key}\n\n").into_bytes(),
            format!("Keep it:\r\n\r\n\t{key}\r\n\r\nNext: mount\r\n").into_bytes(),
            key.to_uppercase().replace('-', "\u{2013}").into_bytes(),
            key.replacen('-', "\n", 3).into_bytes(),
            utf16(key, u16::to_le_bytes),
        ] {
            let found = given(&copy).recovery_keys();
            assert_eq!(*found[0], key.replace('-', "").as_bytes());
        }
        assert!(given(&key.as_bytes()[1..]).recovery_keys().is_empty());
    }
}
