//! Where the fields of a batch header lie. All are big-endian.

pub const BASE_OFFSET_AT: usize = 0;
pub const LENGTH_AT: usize = 8;
/// The length field counts from here.
pub const LENGTH_END: usize = 12;
pub const LEADER_EPOCH_AT: usize = 12;
pub const MAGIC_AT: usize = 16;
pub const CRC_AT: usize = 17;
/// The checksum covers everything from here on.
pub const CRC_END: usize = 21;
pub const ATTRIBUTES_AT: usize = 21;
pub const LAST_OFFSET_DELTA_AT: usize = 23;
pub const BASE_TIMESTAMP_AT: usize = 27;
pub const MAX_TIMESTAMP_AT: usize = 35;
pub const PRODUCER_ID_AT: usize = 43;
pub const PRODUCER_EPOCH_AT: usize = 51;
pub const BASE_SEQUENCE_AT: usize = 53;
pub const RECORD_COUNT_AT: usize = 57;
pub const HEADER_BYTES: usize = 61;

pub const MAGIC: u8 = 2;

pub const CODEC_MASK: u16 = 0b111;
pub const LOG_APPEND_TIME: u16 = 1 << 3;
pub const TRANSACTIONAL: u16 = 1 << 4;
pub const CONTROL: u16 = 1 << 5;

pub fn put<const N: usize>(bytes: &mut [u8], at: usize, value: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&value);
}

/// Finishes `bytes`, whose other fields are all in place.
pub fn put_length_and_crc(bytes: &mut [u8]) {
    put(bytes, LENGTH_AT, ((bytes.len() - LENGTH_END) as u32).to_be_bytes());
    put(bytes, CRC_AT, crc_fast::crc32_iscsi(&bytes[CRC_END..]).to_be_bytes());
}
