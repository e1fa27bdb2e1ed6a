//! The fields with which every request begins, whatever its version.

use std::io;

pub struct Head {
    pub key: i16,
    pub version: i16,
    pub correlation_id: i32,
}

impl Head {
    /// Allocates nothing.
    pub fn peek(frame: &[u8]) -> Option<Self> {
        let &[k0, k1, v0, v1, c0, c1, c2, c3] = frame.first_chunk()?;
        let (key, version) = (i16::from_be_bytes([k0, k1]), i16::from_be_bytes([v0, v1]));
        Some(Self { key, version, correlation_id: i32::from_be_bytes([c0, c1, c2, c3]) })
    }

    pub fn of(frame: &[u8]) -> io::Result<Self> {
        Self::peek(frame).ok_or_else(|| super::bad_request("a request is too short to have a header"))
    }
}
