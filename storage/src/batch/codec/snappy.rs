//! Snappy: one raw block (librdkafka), or blocks in xerial's framing (Java). Every client reads both.

use std::cell::RefCell;

use snap::raw::{Decoder, Encoder, decompress_len, max_compress_len};

use super::{BatchError, Output, take};

const CORRUPT: BatchError = BatchError::Corrupt("its snappy stream is malformed");
const XERIAL_MAGIC: &[u8] = b"\x82SNAPPY\0";
/// The magic and two version numbers.
const XERIAL_HEADER_BYTES: usize = 16;

pub fn inflate(input: &[u8], output: &mut Output) -> Result<(), BatchError> {
    if !input.starts_with(XERIAL_MAGIC) {
        return inflate_block(input, output);
    }
    let mut rest = input.get(XERIAL_HEADER_BYTES..).ok_or(CORRUPT)?;
    while !rest.is_empty() {
        let length = u32::from_be_bytes(take(&mut rest).ok_or(CORRUPT)?);
        inflate_block(rest.split_off(..length as usize).ok_or(CORRUPT)?, output)?;
    }
    Ok(())
}

fn inflate_block(block: &[u8], output: &mut Output) -> Result<(), BatchError> {
    let room = output.reserve_within_limit(decompress_len(block).map_err(|_| CORRUPT)?)?;
    output.filled += Decoder::new().decompress(block, room).map_err(|_| CORRUPT)?;
    Ok(())
}

pub fn deflate(raw: &[u8], output: &mut Output) {
    thread_local!(static ENCODER: RefCell<Encoder> = RefCell::new(Encoder::new()));
    let room = output.reserve(max_compress_len(raw.len()));
    output.filled += ENCODER.with_borrow_mut(|encoder| encoder.compress(raw, room)).expect("room was reserved");
}
