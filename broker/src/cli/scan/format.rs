//! A record as one line, from which all its bytes can be had back.

use anabranch_config::format_key;
use anabranch_storage::{Offset, Record};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;

use crate::cli::output::harmless_json;

/// Key, value and a `NAME=VALUE` for each header, between tabs. No other field can read `\N`, which is null.
pub fn text(record: &Record<'_>) -> String {
    let field = |bytes: Option<&[u8]>| bytes.map_or_else(|| r"\N".to_owned(), format_key);
    let mut line = format!("{}\t{}", field(record.key), field(record.value()));
    for (name, value) in record.headers() {
        line += &format!("\t{}={}", format_key(name).replace('=', r"\x3d"), field(value));
    }
    line
}

#[derive(Serialize)]
struct Line<'a> {
    partition: i32,
    offset: Offset,
    timestamp: i64,
    key: Option<Field<'a>>,
    value: Option<Field<'a>>,
    headers: Vec<Header<'a>>,
}

#[derive(Serialize)]
struct Header<'a> {
    name: Field<'a>,
    value: Option<Field<'a>>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Field<'a> {
    Text(&'a str),
    Binary { base64: String },
}

fn field(bytes: &[u8]) -> Field<'_> {
    str::from_utf8(bytes).map_or_else(|_| Field::Binary { base64: BASE64_STANDARD.encode(bytes) }, Field::Text)
}

pub fn json(partition: i32, offset: Offset, record: &Record<'_>) -> String {
    let headers = record.headers().map(|(name, value)| Header { name: field(name), value: value.map(field) });
    let (key, value) = (record.key.map(field), record.value().map(field));
    let line = Line { partition, offset, timestamp: record.timestamp, key, value, headers: headers.collect() };
    harmless_json(serde_json::to_string(&line).expect("our own types always encode"))
}
