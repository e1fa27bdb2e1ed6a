//! LZ4 frames. The framing is done here because lz4_flex's allocates and zeroes whole blocks for every frame.

use std::cell::RefCell;

use lz4_flex::block::{self, CompressTable, DecompressError};
use twox_hash::XxHash32;

use super::{BatchError, Output, take};

const CORRUPT: BatchError = BatchError::Corrupt("its lz4 frame is malformed");
const MAGIC: [u8; 4] = 0x184d_2204u32.to_le_bytes();
const VERSION_1: u8 = 1 << 6;
const INDEPENDENT_BLOCKS: u8 = 1 << 5;
const HAS_BLOCK_CHECKSUMS: u8 = 1 << 4;
const HAS_CONTENT_SIZE: u8 = 1 << 3;
const HAS_CONTENT_CHECKSUM: u8 = 1 << 2;
const BLOCKS_OF_64_KIB: u8 = 4 << 4;
const STORED_BLOCK: u32 = 1 << 31;
/// Just under 64 KiB, where the compressor still uses its small table.
const WRITTEN_BLOCK_BYTES: usize = 65_000;

struct Header {
    flags: u8,
    max_block_bytes: usize,
    content_size: Option<u64>,
}

pub fn inflate(mut input: &[u8], output: &mut Output) -> Result<(), BatchError> {
    let header = take_header(&mut input).ok_or(CORRUPT)?;
    if header.flags & INDEPENDENT_BLOCKS == 0 {
        return Err(BatchError::Corrupt("its lz4 blocks are linked, which Java consumers cannot read"));
    }
    loop {
        let word = u32::from_le_bytes(take(&mut input).ok_or(CORRUPT)?);
        if word == 0 {
            break;
        }
        let block = input.split_off(..(word & !STORED_BLOCK) as usize).ok_or(CORRUPT)?;
        if header.flags & HAS_BLOCK_CHECKSUMS != 0 && take(&mut input) != Some(checksum(block)) {
            return Err(CORRUPT);
        }
        let start = output.filled;
        if word & STORED_BLOCK != 0 {
            output.reserve_within_limit(block.len())?;
            output.push(block);
        } else {
            inflate_block(block, output)?;
        }
        if block.len().max(output.filled - start) > header.max_block_bytes {
            return Err(CORRUPT);
        }
    }
    if header.flags & HAS_CONTENT_CHECKSUM != 0 && take(&mut input) != Some(checksum(output.filled())) {
        return Err(CORRUPT);
    }
    if !input.is_empty() || header.content_size.is_some_and(|size| size != output.filled as u64) {
        return Err(CORRUPT);
    }
    Ok(())
}

fn inflate_block(block: &[u8], output: &mut Output) -> Result<(), BatchError> {
    loop {
        match block::decompress_into(block, output.room()) {
            Ok(written) => {
                output.filled += written;
                return Ok(());
            }
            Err(DecompressError::OutputTooSmall { .. }) => output.double_within_limit()?,
            Err(_) => return Err(CORRUPT),
        }
    }
}

fn take_header(input: &mut &[u8]) -> Option<Header> {
    *input = input.strip_prefix(&MAGIC)?;
    let descriptor = *input;
    let [flags, block_size] = take(input)?;
    let options = INDEPENDENT_BLOCKS | HAS_BLOCK_CHECKSUMS | HAS_CONTENT_SIZE | HAS_CONTENT_CHECKSUM;
    if flags & !options != VERSION_1 || !matches!(block_size, 0x40 | 0x50 | 0x60 | 0x70) {
        return None;
    }
    let content_size = if flags & HAS_CONTENT_SIZE != 0 { Some(u64::from_le_bytes(take(input)?)) } else { None };
    let expected = descriptor_checksum(&descriptor[..descriptor.len() - input.len()]);
    (take(input)? == [expected]).then_some(Header { flags, max_block_bytes: 256 << (block_size >> 3), content_size })
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    XxHash32::oneshot(0, bytes).to_le_bytes()
}

fn descriptor_checksum(descriptor: &[u8]) -> u8 {
    checksum(descriptor)[1]
}

pub fn deflate(raw: &[u8], output: &mut Output) {
    thread_local!(static TABLE: RefCell<CompressTable> = RefCell::new(CompressTable::small()));
    let descriptor = [VERSION_1 | INDEPENDENT_BLOCKS, BLOCKS_OF_64_KIB];
    output.push(&MAGIC);
    output.push(&descriptor);
    output.push(&[descriptor_checksum(&descriptor)]);
    for chunk in raw.chunks(WRITTEN_BLOCK_BYTES) {
        let (word, room) = output.reserve(4 + block::get_maximum_output_size(chunk.len())).split_at_mut(4);
        let written = TABLE.with_borrow_mut(|table| block::compress_into_with_table(chunk, room, table));
        let written = written.expect("room was reserved");
        if written < chunk.len() {
            word.copy_from_slice(&(written as u32).to_le_bytes());
            output.filled += 4 + written;
        } else {
            output.push(&(chunk.len() as u32 | STORED_BLOCK).to_le_bytes());
            output.push(chunk);
        }
    }
    output.push(&[0; 4]);
}
