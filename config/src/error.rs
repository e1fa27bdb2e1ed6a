//! The one error of this crate: a single line that says what is wrong and, for a file, where.

use std::path::Path;

use crate::keys::is_printable;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct ConfigError {
    message: String,
    /// The settings at fault, the likeliest first, so that the reader of a file can find a line to blame.
    pub(crate) settings: Vec<&'static str>,
}

impl ConfigError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self::about(&[], message.into())
    }

    pub(crate) fn about(settings: &[&'static str], message: String) -> Self {
        // Paths and names come from the file too, and are not quoted.
        let plain = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
        Self { message: message.chars().map(plain).collect(), settings: settings.to_vec() }
    }

    pub(crate) fn in_file(self, path: &Path, line: Option<usize>) -> Self {
        let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
        Self::new(format!("{}{line}: {}", path.display(), self.message))
    }
}

/// Quotes foreign text for a message: short, on one line, and harmless on a terminal.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN_CHARS: usize = 80;
    let mut shown = String::new();
    for character in text.chars().take(SHOWN_CHARS) {
        if is_printable(character) {
            shown.push(character);
        } else {
            shown.extend(character.escape_default());
        }
    }
    let more = if text.chars().nth(SHOWN_CHARS).is_some() { "..." } else { "" };
    format!("\"{shown}{more}\"")
}
