//! Logs and errors go to standard error, in the form that suits what is there.

use std::io::{IsTerminal, Write};

use log::{Level, LevelFilter};

use crate::error::Error;

/// Asked for each message, since a daemon moves its standard error to a file once it has mounted.
fn is_journal() -> bool {
    let stream =
        rustix::fs::fstat(std::io::stderr()).map(|seen| format!("{}:{}", seen.st_dev, seen.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// Each line with its syslog priority, which the journal shows as a colour and can filter by.
fn for_journal(level: Level, message: &str) -> String {
    let priority = match level {
        Level::Error => 3,
        Level::Warn => 4,
        Level::Info => 6,
        Level::Debug | Level::Trace => 7,
    };
    message
        .lines()
        .map(|line| format!("<{priority}>{line}\n"))
        .collect()
}

pub(super) fn complain(error: &Error) {
    let text = match is_journal() {
        true => for_journal(Level::Error, &error.to_string()),
        false => format!("regenfs: {error}\n"),
    };
    let _ = std::io::stderr().write_all(text.as_bytes());
}

/// A daemon also logs what goes well, with the time unless a terminal or the journal shows it.
/// `REGENFS_LOG=debug` shows more.
pub(super) fn start(is_daemon: bool) {
    let _ = env_logger::Builder::new()
        .filter_module(
            "regenfs",
            if is_daemon {
                LevelFilter::Info
            } else {
                LevelFilter::Warn
            },
        )
        .parse_env("REGENFS_LOG")
        // An encrypted pool's log must have no names.
        .filter_module(crate::fuse::REQUEST_LOG, LevelFilter::Warn)
        // They would show signed URLs.
        .filter_module("ureq", LevelFilter::Warn)
        .filter_module("rustls", LevelFilter::Off)
        .format(move |out, record| {
            if is_journal() {
                return out
                    .write_all(for_journal(record.level(), &record.args().to_string()).as_bytes());
            }
            if is_daemon && !std::io::stderr().is_terminal() {
                write!(out, "{} ", out.timestamp_seconds())?;
            }
            let level = match record.level() {
                Level::Error => "error: ",
                Level::Warn => "warning: ",
                _ => "",
            };
            writeln!(out, "{level}{}", record.args())
        })
        .try_init();
}
