//! As much of HTTP/1.1 as the proxy needs.

use std::io::{self, BufRead, Read, Write};
use std::time::{SystemTime, UNIX_EPOCH};

/// A request or a reply.
pub struct Message {
    /// The first line, and then the headers.
    lines: Vec<String>,
    /// As it was sent, so with its framing if it is chunked.
    pub body: Vec<u8>,
}

fn read_line(from: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    match from.read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end().to_owned()),
    }
}

fn value<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    let (found, value) = line.split_once(':')?;
    found.eq_ignore_ascii_case(name).then(|| value.trim())
}

impl Message {
    /// An error as S3 words it.
    pub fn error(status: &str, code: &str) -> Message {
        let body = format!("<?xml version=\"1.0\"?><Error><Code>{code}</Code></Error>");
        Message {
            lines: vec![
                format!("HTTP/1.1 {status}"),
                format!("Content-Length: {}", body.len()),
            ],
            body: body.into_bytes(),
        }
    }

    /// The reply to a HEAD has a length, but no body.
    pub fn read(from: &mut impl BufRead, has_body: bool) -> io::Result<Message> {
        let (mut lines, body) = (vec![read_line(from)?], Vec::new());
        loop {
            match read_line(from)? {
                line if line.is_empty() => break,
                line => lines.push(line),
            }
        }
        let mut message = Message { lines, body };
        if has_body && message.header("Transfer-Encoding") == Some("chunked") {
            message.read_chunks(from)?;
        } else if let Some(length) = message.header("Content-Length").filter(|_| has_body) {
            message.read_body(from, length.parse().unwrap())?;
        }
        Ok(message)
    }

    fn read_body(&mut self, from: &mut impl Read, length: usize) -> io::Result<()> {
        let start = self.body.len();
        self.body.resize(start + length, 0);
        from.read_exact(&mut self.body[start..])
    }

    fn read_chunks(&mut self, from: &mut impl BufRead) -> io::Result<()> {
        loop {
            let length = usize::from_str_radix(&read_line(from)?, 16).unwrap();
            write!(self.body, "{length:x}\r\n")?;
            self.read_body(from, length + 2)?;
            if length == 0 {
                return Ok(());
            }
        }
    }

    pub fn write(&self, to: &mut impl Write) -> io::Result<()> {
        to.write_all((self.lines.join("\r\n") + "\r\n\r\n").as_bytes())?;
        to.write_all(&self.body)
    }

    /// A word of the first line.
    pub fn word(&self, at: usize) -> &str {
        self.lines[0].split(' ').nth(at).unwrap()
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.lines[1..].iter().find_map(|line| value(line, name))
    }

    pub fn remove(&mut self, name: &str) {
        self.lines.retain(|line| value(line, name).is_none());
    }

    pub fn set_date(&mut self, time: SystemTime) {
        let days = time.duration_since(UNIX_EPOCH).unwrap().as_secs() as usize / 86_400;
        let stamp = humantime::format_rfc3339_seconds(time).to_string();
        let (year, day, clock) = (&stamp[..4], &stamp[8..10], &stamp[11..19]);
        let month = stamp[5..7].parse::<usize>().unwrap() - 1;
        let month = &"JanFebMarAprMayJunJulAugSepOctNovDec"[3 * month..][..3];
        let weekday = &"ThuFriSatSunMonTueWed"[3 * (days % 7)..][..3];
        self.remove("Date");
        self.lines
            .push(format!("Date: {weekday}, {day} {month} {year} {clock} GMT"));
    }
}
