//! Kafka's four compression codecs, over one reused buffer and reused contexts per thread.

mod gzip;
mod lz4;
mod snappy;
mod zstd;

use std::cell::Cell;

use super::layout::{ATTRIBUTES_AT, CODEC_MASK};
use super::{BatchError, MAX_INFLATED_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Codec {
    None = 0,
    Gzip = 1,
    Snappy = 2,
    Lz4 = 3,
    Zstd = 4,
}

impl Codec {
    /// The codec that a batch's header names, before anything about the batch has been checked.
    pub fn of_header(batch: &[u8]) -> Option<Codec> {
        Self::from_id(u16::from_be_bytes(*batch.get(ATTRIBUTES_AT..)?.first_chunk()?) & CODEC_MASK)
    }

    pub(super) fn from_id(id: u16) -> Option<Codec> {
        [Codec::None, Codec::Gzip, Codec::Snappy, Codec::Lz4, Codec::Zstd].get(usize::from(id)).copied()
    }
}

const TOO_LARGE: BatchError = BatchError::TooLarge { limit: MAX_INFLATED_BYTES };

thread_local!(static INFLATED_BYTES: Cell<u64> = const { Cell::new(0) });

/// All that this thread has decompressed so far.
pub fn inflated_bytes() -> u64 {
    INFLATED_BYTES.get()
}

/// Hands `body` to `take`, decompressed.
pub(super) fn with_inflated<T>(codec: Codec, body: &[u8], take: impl FnOnce(&[u8]) -> T) -> Result<T, BatchError> {
    let inflate = match codec {
        Codec::None => return Ok(take(body)),
        Codec::Gzip => gzip::inflate,
        Codec::Snappy => snappy::inflate,
        Codec::Lz4 => lz4::inflate,
        Codec::Zstd => zstd::inflate,
    };
    Output::with(|output| {
        let inflated = inflate(body, output);
        INFLATED_BYTES.set(
            INFLATED_BYTES.get() + if inflated == Err(TOO_LARGE) { MAX_INFLATED_BYTES } else { output.filled } as u64,
        );
        inflated.map(|()| take(output.filled()))
    })
}

/// Hands `raw` to `take`, compressed.
pub(super) fn with_deflated<T>(codec: Codec, raw: &[u8], take: impl FnOnce(&[u8]) -> T) -> T {
    let deflate = match codec {
        Codec::None => return take(raw),
        Codec::Gzip => gzip::deflate,
        Codec::Snappy => snappy::deflate,
        Codec::Lz4 => lz4::deflate,
        Codec::Zstd => zstd::deflate,
    };
    Output::with(|output| {
        deflate(raw, output);
        take(output.filled())
    })
}

/// A buffer that stays initialised between uses, so that codecs can write into it without it being zeroed again.
struct Output {
    buffer: Vec<u8>,
    filled: usize,
}

impl Output {
    const FIRST_BYTES: usize = 256 << 10;
    /// A thread does not hold on to a buffer that an outsize batch blew up.
    const KEPT_BYTES: usize = 8 << 20;

    fn with<T>(work: impl FnOnce(&mut Output) -> T) -> T {
        thread_local!(static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });
        let mut output = Output { buffer: BUFFER.take(), filled: 0 };
        output.reserve(Self::FIRST_BYTES);
        let result = work(&mut output);
        if output.buffer.len() <= Self::KEPT_BYTES {
            BUFFER.set(output.buffer);
        }
        result
    }

    fn filled(&self) -> &[u8] {
        &self.buffer[..self.filled]
    }

    fn room(&mut self) -> &mut [u8] {
        &mut self.buffer[self.filled..]
    }

    /// Makes room for at least `bytes` more. Sizes are powers of two, so they meet the inflation limit exactly.
    fn reserve(&mut self, bytes: usize) -> &mut [u8] {
        if self.room().len() < bytes {
            // Fresh zeroed pages cost nothing until they are written, unlike `resize`.
            let mut larger = vec![0; (self.filled + bytes).next_power_of_two()];
            larger[..self.filled].copy_from_slice(self.filled());
            self.buffer = larger;
        }
        self.room()
    }

    fn reserve_within_limit(&mut self, bytes: usize) -> Result<&mut [u8], BatchError> {
        if bytes > MAX_INFLATED_BYTES - self.filled { Err(TOO_LARGE) } else { Ok(self.reserve(bytes)) }
    }

    fn double_within_limit(&mut self) -> Result<(), BatchError> {
        let more = self.room().len() + 1;
        self.reserve_within_limit(more).map(drop)
    }

    fn push(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len())[..bytes.len()].copy_from_slice(bytes);
        self.filled += bytes.len();
    }
}

const _: () = assert!(MAX_INFLATED_BYTES.is_power_of_two() && Output::KEPT_BYTES <= MAX_INFLATED_BYTES);

/// Takes `N` bytes off the front of `input`.
fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}
