//! Reads a text file the same however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::error::ConfigError;

/// The file's text, with no byte-order mark and with `\n` for every kind of line end.
pub(crate) fn read(path: &Path, max_bytes: u64) -> Result<String, ConfigError> {
    read_with(path, max_bytes, decode)
}

/// For Java's properties files, whose own encoding is ISO 8859-1.
pub(crate) fn read_or_latin1(path: &Path, max_bytes: u64) -> Result<String, ConfigError> {
    read_with(path, max_bytes, |bytes| match decode(bytes) {
        Err(_) if !bytes.contains(&0) => {
            Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).iter().copied().map(char::from).collect())
        }
        decoded => decoded,
    })
}

fn read_with(path: &Path, max_bytes: u64, decode: fn(&[u8]) -> Result<String, String>) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .map_err(|error| ConfigError::new(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > max_bytes {
        return Err(ConfigError::new(format!("the file is larger than {} MiB", max_bytes >> 20)).in_file(path, None));
    }
    match decode(&bytes) {
        // Old Windows tools end a file with Ctrl-Z.
        Ok(text) => Ok(unify_line_ends(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}'))),
        Err(readable) => {
            let line = unify_line_ends(&readable).matches('\n').count() + 1;
            Err(ConfigError::new("this is neither UTF-8 nor UTF-16; save the file as UTF-8").in_file(path, Some(line)))
        }
    }
}

fn unify_line_ends(text: &str) -> String {
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// The text, or as an error the part of it before the first fault.
fn decode(bytes: &[u8]) -> Result<String, String> {
    match bytes {
        // Without a mark, UTF-16 shows in the zero half of its first character.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => match str::from_utf8(bytes) {
            Ok(text) => Ok(text.to_owned()),
            Err(error) => Err(String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned()),
        },
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok(character) if character != '\0' => text.push(character),
            _ => return Err(text),
        }
    }
    if rest.is_empty() { Ok(text) } else { Err(text) }
}
