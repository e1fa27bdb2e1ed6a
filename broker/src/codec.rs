//! The compact encoding of stored values and peer messages.
//!
//! Postcard names no fields, so a stored type may only gain enum variants at the end. Any other change needs a new
//! `VERSION` and a migration in `decode`.

use std::io;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

const VERSION: u8 = 1;

pub fn encode<T: Serialize>(value: &T) -> Bytes {
    postcard::to_extend(value, vec![VERSION]).expect("our own types always encode").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let cause = match bytes {
        [VERSION, rest @ ..] => match postcard::from_bytes(rest) {
            Ok(value) => return Ok(value),
            Err(error) => error.to_string(),
        },
        [version, ..] => format!("it has format version {version}, and this release reads version {VERSION}"),
        [] => "it is empty".to_owned(),
    };
    Err(io::Error::new(io::ErrorKind::InvalidData, format!("cannot read a {}: {cause}", std::any::type_name::<T>())))
}
