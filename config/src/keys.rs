//! Record keys as text, and the guard keys that give a topic its first boundaries.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use crate::codec::Codec;
use crate::error::{ConfigError, quoted};
use crate::setting::{MAX_VALUE_BYTES, ValueType};
use crate::text_file;

const MAX_SAMPLE_BYTES: u64 = 64 << 20;
/// The longest boundary that a key range may have.
const MAX_KEY_BYTES: usize = 1024;

/// Where a topic's key space is cut at creation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum GuardKeys {
    #[default]
    None,
    Uniform,
    /// Sorted and distinct, and none is empty.
    Keys(Vec<Vec<u8>>),
}

/// Writes a key so that a terminal shows it and [`parse_key`] reads it back: printable UTF-8 stays as it is, and
/// every other byte, the backslash included, becomes `\xNN`.
pub fn format_key(key: &[u8]) -> String {
    let mut text = String::with_capacity(key.len());
    for chunk in key.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character != '\\' && is_printable(character) {
                text.push(character);
            } else {
                push_escaped(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        push_escaped(&mut text, chunk.invalid());
    }
    text
}

/// Reads a key written as text, in which `\xNN` stands for one byte.
pub fn parse_key(text: &str) -> Result<Vec<u8>, ConfigError> {
    let mut pieces = text.split('\\');
    let mut key = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let digit = |at: usize| char::from(*piece.as_bytes().get(at)?).to_digit(16);
        let (true, Some(high), Some(low)) = (piece.starts_with('x'), digit(1), digit(2)) else {
            return Err(ConfigError::new(format!(
                "the key {} has a backslash that does not start \\xNN; a backslash itself is written \\x5c",
                quoted(text)
            )));
        };
        key.push((high * 16 + low) as u8);
        key.extend_from_slice(&piece.as_bytes()[3..]);
    }
    Ok(key)
}

pub(crate) fn is_printable(character: char) -> bool {
    if character.is_ascii() {
        return !character.is_ascii_control();
    }
    // The standard library knows which characters print, and spares combining marks only after a first character.
    String::from_iter(['a', character]).escape_debug().count() == 2
}

fn push_escaped(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

/// Reads a file with one key a line, and gives the value of `guard.keys` that cuts those keys into `partitions`
/// shares of about equal size. A key that is listed more often weighs more.
pub fn guard_keys_from_sample(path: &Path, partitions: Option<i32>) -> Result<String, ConfigError> {
    let refuse = |message: String| ConfigError::new(message).in_file(path, None);
    let text = text_file::read(path, MAX_SAMPLE_BYTES)?;
    let Some(shares) = partitions.and_then(|count| usize::try_from(count).ok()).filter(|&count| count >= 2) else {
        return Err(refuse("guard keys from a sample need a partition count of 2 or more".to_owned()));
    };
    let mut weights = BTreeMap::<Vec<u8>, usize>::new();
    for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        let mut key = parse_key(line.trim()).map_err(|error| error.in_file(path, Some(index + 1)))?;
        key.truncate(MAX_KEY_BYTES);
        *weights.entry(key).or_default() += 1;
    }
    if weights.len() < shares {
        return Err(refuse(format!("{} different keys are too few for {shares} partitions", weights.len())));
    }
    Ok(KeyList.show(&GuardKeys::Keys(quantiles(weights, shares))))
}

/// The `shares - 1` keys at which a share starts. Each share gets a key of its own, however heavy its neighbours.
fn quantiles(weights: BTreeMap<Vec<u8>, usize>, shares: usize) -> Vec<Vec<u8>> {
    let mut weight_left: usize = weights.values().sum();
    let mut keys_left = weights.len();
    let mut share_weight = 0;
    let mut cuts = Vec::new();
    for (key, weight) in weights {
        let cuts_left = shares - 1 - cuts.len();
        let share_is_full = share_weight * cuts_left >= weight_left;
        if cuts_left > 0 && (share_is_full || keys_left == cuts_left) {
            cuts.push(key);
            share_weight = 0;
        }
        share_weight += weight;
        weight_left -= weight;
        keys_left -= 1;
    }
    cuts
}

/// `uniform`, or keys between commas. A leading `@` is refused: on a command line it names a sample file.
pub(crate) struct KeyList;

impl Codec<GuardKeys> for KeyList {
    fn value_type(&self) -> ValueType {
        ValueType::List
    }

    fn wanted(&self) -> String {
        format!("\"uniform\" or a list of keys, each of 1 to {MAX_KEY_BYTES} bytes and {MAX_VALUE_BYTES} in all")
    }

    fn parse(&self, text: &str) -> Option<GuardKeys> {
        if text.is_empty() {
            return Some(GuardKeys::None);
        }
        if text.eq_ignore_ascii_case("uniform") {
            return Some(GuardKeys::Uniform);
        }
        if text.starts_with('@') {
            return None;
        }
        let parse = |item: &str| parse_key(item.trim()).ok().filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()));
        let mut keys = text.split(',').map(parse).collect::<Option<Vec<_>>>()?;
        keys.sort();
        keys.dedup();
        Some(GuardKeys::Keys(keys))
    }

    fn show(&self, value: &GuardKeys) -> String {
        match value {
            GuardKeys::None => String::new(),
            GuardKeys::Uniform => "uniform".to_owned(),
            GuardKeys::Keys(keys) => keys.iter().map(|key| list_item(key)).collect::<Vec<_>>().join(","),
        }
    }
}

/// One key of a list, with everything escaped that the list's own syntax would claim.
fn list_item(key: &[u8]) -> String {
    let mut item = String::new();
    let reserved = key.starts_with(b"@") || key.eq_ignore_ascii_case(b"uniform");
    let (head, tail) = key.split_at(usize::from(reserved));
    push_escaped(&mut item, head);
    item + &format_key(tail).replace(',', "\\x2c").replace(' ', "\\x20")
}
