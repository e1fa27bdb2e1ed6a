//! The syntax of Java's properties files.

use crate::error::ConfigError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Property {
    pub name: String,
    /// Trimmed, as Kafka trims every value.
    pub value: String,
    pub line: usize,
}

/// The entries in the file's order. An error comes with its line.
pub(crate) fn parse(text: &str) -> Result<Vec<Property>, (usize, ConfigError)> {
    let mut lines = (1..).zip(text.lines().map(str::trim_start)).peekable();
    let mut properties = Vec::new();
    while let Some((line, mut part)) = lines.next() {
        if part.is_empty() || part.starts_with(['#', '!']) {
            continue;
        }
        let mut whole = String::new();
        while let Some(head) = continued(part, lines.peek().map_or("", |(_, next)| next)) {
            whole += head;
            part = lines.next().map_or("", |(_, next)| next);
        }
        whole += part;
        let (name, value) = split(&whole);
        let read = |text| unescape(text).map(|text| text.trim().to_owned()).map_err(|error| (line, error));
        properties.push(Property { name: read(name)?, value: read(value)?, line });
    }
    Ok(properties)
}

/// The line without its last backslash, if that joins it to the next.
fn continued<'a>(line: &'a str, next: &str) -> Option<&'a str> {
    let trimmed = line.trim_end();
    let backslashes = trimmed.len() - trimmed.trim_end_matches('\\').len();
    // To Java, a backslash before a stray space only escapes that space. It is taken so if a setting follows.
    let is_setting = |name: &str| name.contains('.') && name.chars().all(crate::address::is_name_character);
    let escapes_space =
        trimmed.len() < line.len() && next.split_once('=').is_some_and(|(name, _)| is_setting(name.trim_end()));
    (backslashes % 2 == 1 && !escapes_space).then(|| &trimmed[..trimmed.len() - 1])
}

/// A name ends at the first `=`, `:` or blank that is not escaped.
fn split(line: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let end = line.find(|c: char| {
        let ends = !is_escaped && (c == '=' || c == ':' || c.is_whitespace());
        is_escaped = !is_escaped && c == '\\';
        ends
    });
    let (name, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = rest.trim_start();
    (name, rest.strip_prefix(['=', ':']).unwrap_or(rest))
}

fn unescape(text: &str) -> Result<String, ConfigError> {
    // In UTF-16, since two escapes may make one character.
    let mut units = Vec::new();
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        let character = match character {
            '\\' => match characters.next() {
                Some('u') => {
                    let unit = (0..4).try_fold(0, |unit, _| Some(unit * 16 + characters.next()?.to_digit(16)? as u16));
                    let fault = "\\u must be followed by four hexadecimal digits; a backslash itself is written \\\\";
                    units.push(unit.ok_or_else(|| ConfigError::new(fault))?);
                    continue;
                }
                Some('t') => '\t',
                Some('n') => '\n',
                Some('r') => '\r',
                Some('f') => '\x0c',
                Some(other) => other,
                None => break,
            },
            plain => plain,
        };
        units.extend_from_slice(character.encode_utf16(&mut [0; 2]));
    }
    Ok(String::from_utf16_lossy(&units))
}
