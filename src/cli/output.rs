//! Results go to standard output. A closed pipe is no error.

use std::io::{self, ErrorKind, IsTerminal};
use std::sync::OnceLock;

use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;

use crate::error::{Result, fail};

static FIRST_FAILURE: OnceLock<io::Error> = OnceLock::new();

/// `println!` that leaves its failure to [`check`].
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        $crate::cli::output::note(writeln!(std::io::stdout(), $($text)*))
    }};
}
pub(super) use say;

pub(super) fn note(written: io::Result<()>) {
    if let Err(error) = written
        && error.kind() != ErrorKind::BrokenPipe
    {
        let _ = FIRST_FAILURE.set(error);
    }
}

/// Call it when all is said, so that output which was cut short does not pass for whole.
pub(super) fn check() -> Result<()> {
    match FIRST_FAILURE.get() {
        Some(error) => fail!("the command has run, but its output could not be written: {error}"),
        None => Ok(()),
    }
}

pub(super) fn print(value: &impl Serialize, as_json: bool, as_text: impl FnOnce()) {
    match as_json {
        true => say!(
            "{}",
            serde_json::to_string_pretty(value).expect("our replies always serialize")
        ),
        false => as_text(),
    }
}

/// Colours a word with an ANSI code, on a terminal only.
pub(super) fn coloured(word: &str, code: u8) -> String {
    let is_wanted = std::io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    if is_wanted {
        format!("\x1b[1;{code}m{word}\x1b[0m")
    } else {
        word.to_owned()
    }
}

/// Prints a table. A heading that starts with `>` is that of a column of numbers.
pub(super) fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(headings.iter().map(|it| it.trim_start_matches('>')))
        .add_rows(rows);
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((2, 0));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    say!("{}", table.trim_fmt());
}
