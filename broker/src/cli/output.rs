//! What commands print: aligned tables for people, and JSON for scripts. Keys, names and client ids are other people's
//! words, and nothing in them may steer a terminal.

use std::fmt::Write as _;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Whether standard output's reader has gone, for commands that would otherwise run for ever.
pub fn is_closed() -> bool {
    let mut stdout = libc::pollfd { fd: libc::STDOUT_FILENO, events: 0, revents: 0 };
    // SAFETY: the pointer is to one `pollfd`, which outlives the call.
    unsafe { libc::poll(&mut stdout, 1, 0) > 0 }
}

pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    print(&(harmless_json(serde_json::to_string_pretty(value)?) + "\n"))
}

/// Controls, which include the escape character, and the invisible characters that reorder text or break its line.
fn steers(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{fff9}'..='\u{fffb}')
}

/// The same JSON value, with escapes for what serde_json leaves as it is. That can only occur inside strings.
pub fn harmless_json(json: String) -> String {
    let is_left = |character: char| character != '\n' && steers(character);
    if !json.contains(is_left) {
        return json;
    }
    escaped(&json, is_left, |text, character| _ = write!(text, "\\u{:04x}", u32::from(character)))
}

/// Text that may hold a client's words, made harmless on a terminal: such characters appear as `\xNN`, as in keys.
pub fn one_line(text: &str) -> String {
    escaped(text, steers, |text, character| {
        character.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    })
}

fn escaped(text: &str, needs_it: impl Fn(char) -> bool, escape: impl Fn(&mut String, char)) -> String {
    let mut result = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_it(character) { escape(&mut result, character) } else { result.push(character) }
    }
    result
}

pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows = rows.into_iter().map(|row| row.map(|cell| one_line(&cell)));
    let rows: Vec<_> = std::iter::once(headings.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let mut text = String::new();
    for row in &rows {
        let line: String =
            row.iter().zip(widths).map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.width() + 2)).collect();
        text += line.trim_end();
        text.push('\n');
    }
    text
}

/// On standard error, which leaves the output fit for programs.
pub fn warn(text: &str) {
    complain("warning", text);
}

pub fn complain(level: &str, text: &str) {
    let _ = writeln!(io::stderr(), "{level}: {}", one_line(&text.replace('\n', " ")));
}

/// A line of progress on standard error, if that is a terminal. It is wiped when it is dropped.
pub fn progress(message: &str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}").expect("the template is valid");
    let line = ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear);
    let line = line.with_message(one_line(message));
    if !line.is_hidden() {
        line.enable_steady_tick(Duration::from_millis(100));
    }
    line
}

/// Shows [`progress`] for as long as `work` takes.
pub fn during<T>(message: &str, work: impl FnOnce() -> T) -> T {
    let line = progress(message);
    let outcome = work();
    line.finish_and_clear();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_behind_wide_combining_and_escaped_characters() {
        let rows = ["東京", "e\u{301}", "\u{1b}"].map(|key| [key.to_owned(), "1".to_owned()]);
        assert_eq!(table(["K", "N"], rows), "K     N\n東京  1\ne\u{301}     1\n\\x1b  1\n");
    }

    #[test]
    fn json_keeps_its_value_and_loses_what_steers() {
        let all: String = ('\0'..='\u{ffff}').collect();
        let json = harmless_json(serde_json::to_string(&all).unwrap());
        assert!(!json.contains(steers));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), all);
    }

    #[test]
    fn keys_hold_nothing_that_steers() {
        let all: String = ('\0'..='\u{ffff}').filter(|character| steers(*character)).collect();
        assert_eq!(anabranch_config::format_key(all.as_bytes()), one_line(&all));
    }
}
