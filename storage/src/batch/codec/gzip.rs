//! Gzip (RFC 1952). The wrapping is done here because flate2 can only reset a context to bare deflate.

use std::cell::RefCell;

use crc_fast::crc32_iso_hdlc;
use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};

use super::{BatchError, Output, take};

const CORRUPT: BatchError = BatchError::Corrupt("its gzip stream is malformed");
/// Magic, deflate, no flags, no time, unknown system.
const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
const HAS_HEADER_CRC: u8 = 1 << 1;
const HAS_EXTRA: u8 = 1 << 2;
const HAS_NAME: u8 = 1 << 3;
const HAS_COMMENT: u8 = 1 << 4;
const RESERVED: u8 = 0b111 << 5;

thread_local! {
    static INFLATER: RefCell<Decompress> = RefCell::new(Decompress::new(false));
    static DEFLATER: RefCell<Compress> = RefCell::new(Compress::new(Compression::default(), false));
}

pub fn inflate(mut input: &[u8], output: &mut Output) -> Result<(), BatchError> {
    while !input.is_empty() {
        skip_header(&mut input).ok_or(CORRUPT)?;
        let start = output.filled;
        INFLATER.with_borrow_mut(|inflater| inflate_member(inflater, &mut input, output))?;
        if take(&mut input) != Some(trailer(&output.filled()[start..])) {
            return Err(CORRUPT);
        }
    }
    Ok(())
}

fn inflate_member(inflater: &mut Decompress, input: &mut &[u8], output: &mut Output) -> Result<(), BatchError> {
    inflater.reset(false);
    loop {
        let (read, written) = (inflater.total_in(), inflater.total_out());
        let status = inflater.decompress(input, output.room(), FlushDecompress::None).map_err(|_| CORRUPT)?;
        *input = &input[(inflater.total_in() - read) as usize..];
        output.filled += (inflater.total_out() - written) as usize;
        match status {
            Status::StreamEnd => return Ok(()),
            _ if output.room().is_empty() => output.double_within_limit()?,
            _ => return Err(CORRUPT),
        }
    }
}

fn skip_header(input: &mut &[u8]) -> Option<()> {
    let whole = *input;
    let fixed: [u8; 10] = take(input)?;
    let flags = fixed[3];
    if fixed[..3] != HEADER[..3] || flags & RESERVED != 0 {
        return None;
    }
    if flags & HAS_EXTRA != 0 {
        let length = u16::from_le_bytes(take(input)?);
        input.split_off(..usize::from(length))?;
    }
    for text in [HAS_NAME, HAS_COMMENT] {
        if flags & text != 0 {
            let end = input.iter().position(|&byte| byte == 0)?;
            *input = &input[end + 1..];
        }
    }
    if flags & HAS_HEADER_CRC != 0 {
        let crc = crc32_iso_hdlc(&whole[..whole.len() - input.len()]) as u16;
        return (take(input)? == crc.to_le_bytes()).then_some(());
    }
    Some(())
}

fn trailer(raw: &[u8]) -> [u8; 8] {
    (u64::from(crc32_iso_hdlc(raw)) | (raw.len() as u64) << 32).to_le_bytes()
}

pub fn deflate(raw: &[u8], output: &mut Output) {
    output.push(&HEADER);
    DEFLATER.with_borrow_mut(|deflater| {
        deflater.reset();
        loop {
            let (rest, written) = (&raw[deflater.total_in() as usize..], deflater.total_out());
            let status = deflater.compress(rest, output.reserve(rest.len() + 1024), FlushCompress::Finish);
            output.filled += (deflater.total_out() - written) as usize;
            if status.expect("deflate takes any input") == Status::StreamEnd {
                break;
            }
        }
    });
    output.push(&trailer(raw));
}
