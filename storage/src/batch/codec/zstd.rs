//! Zstandard. Frames are inflated in one call, straight into the output, so no window is allocated whatever size a
//! frame asks for.

use std::cell::RefCell;

use zstd::zstd_safe::zstd_sys::ZSTD_ErrorCode::ZSTD_error_dstSize_tooSmall;
use zstd::zstd_safe::{self, CCtx, DCtx};

use super::{BatchError, Output};

const CORRUPT: BatchError = BatchError::Corrupt("its zstd frame is malformed");
const SINGLE_SEGMENT: u8 = 1 << 5;
/// The window descriptor for 128 MiB, the most that a consumer's streaming decoder accepts by default.
const MAX_WINDOW: u8 = (27 - 10) << 3;

thread_local! {
    static INFLATER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
    static DEFLATER: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
}

pub fn inflate(mut input: &[u8], output: &mut Output) -> Result<(), BatchError> {
    while !input.is_empty() {
        let size = zstd_safe::find_frame_compressed_size(input).map_err(|_| CORRUPT)?;
        let frame = input.split_off(..size).ok_or(CORRUPT)?;
        if let [0x28, 0xb5, 0x2f, 0xfd, flags, window, ..] = *frame
            && flags & SINGLE_SEGMENT == 0
            && window > MAX_WINDOW
        {
            return Err(super::TOO_LARGE);
        }
        output.filled += loop {
            match INFLATER.with_borrow_mut(|inflater| inflater.decompress(output.room(), frame)) {
                Ok(written) => break written,
                Err(code) if zstd_safe::is_error_kind(code, ZSTD_error_dstSize_tooSmall) => {
                    output.double_within_limit()?
                }
                Err(_) => return Err(CORRUPT),
            }
        };
    }
    Ok(())
}

pub fn deflate(raw: &[u8], output: &mut Output) {
    let room = output.reserve(zstd_safe::compress_bound(raw.len()));
    let written = DEFLATER.with_borrow_mut(|deflater| deflater.compress(room, raw, zstd::DEFAULT_COMPRESSION_LEVEL));
    output.filled += written.expect("room was reserved");
}
