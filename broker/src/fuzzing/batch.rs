//! Record batches. An input is tried as it is, and with its length and checksum made right.

use std::io::{Read, Write};

use anabranch_storage::batch::{self, MAX_INFLATED_BYTES};
use anabranch_storage::{Batch, BatchBuilder, Codec, Records};
use bytes::Bytes;
use fastrand::Rng;
use lz4_flex::frame::{BlockSize, FrameDecoder, FrameEncoder, FrameInfo};

use super::allocations::within;
use super::{pick, push_varint};

pub const CODECS: [Codec; 5] = [Codec::None, Codec::Gzip, Codec::Snappy, Codec::Lz4, Codec::Zstd];
const HEADER_BYTES: usize = 61;
const XERIAL_HEADER: &[u8; 16] = b"\x82SNAPPY\0\0\0\0\x01\0\0\0\x01";
/// A buffer that doubles up to the limit, one copy of it, and a codec's context.
const MAX_ALLOCATED_BYTES: usize = 3 * MAX_INFLATED_BYTES + (1 << 20);

pub fn check(input: &[u8]) -> bool {
    let _ = (Codec::of_header(input), batch::transaction_of_header(input));
    let _ = Batch::check(Bytes::copy_from_slice(input));
    if input.len() < HEADER_BYTES {
        return false;
    }
    let mut bytes = input.to_vec();
    seal(&mut bytes);
    let bytes = Bytes::from(bytes);
    let Ok(stored) = Batch::from_stored(bytes.clone()) else { return false };
    let checked = within(MAX_ALLOCATED_BYTES, || Batch::check_and_open(bytes.clone()));
    let verdict = Batch::check(bytes);
    assert_eq!(verdict.as_ref(), checked.as_ref().map(|(batch, _)| batch));

    // The base offset is ignored, which leaves it free to choose a codec.
    let other = CODECS[usize::from(input[7]) % CODECS.len()];
    if stored.codec() == Codec::None {
        let compressed = stored.clone().recompressed(other).unwrap();
        assert_eq!(Batch::check(compressed.bytes().clone()).err(), verdict.err(), "under {other:?}");
    }
    let Ok((batch, records)) = checked else {
        // Compaction and markers make batches that no producer may send.
        if let Ok(records) = stored.open() {
            assert_eq!(records.iter().count(), stored.record_count() as usize);
        }
        return false;
    };
    assert!(records.iter().map(|record| record.offset_delta as u32).eq(0..batch.offset_count()));
    assert_eq!(records.iter().map(|record| record.timestamp).max(), Some(batch.max_timestamp()));
    assert_eq!(batch.bytes()[43..], input[43..], "only the max timestamp may be corrected");
    assert_consumers_read(&batch);

    let mut builder = BatchBuilder::new(other);
    records.iter().for_each(|record| builder.push(&record));
    let (rebuilt, same) = Batch::check_and_open(builder.finish().bytes().clone()).unwrap();
    assert!(contents(&same).eq(contents(&records)), "routing changes the records");
    assert_consumers_read(&rebuilt);
    let stamped = Batch::from_stored(batch.with_append_time(7).bytes().clone()).unwrap();
    assert!(stamped.open().unwrap().iter().all(|record| record.timestamp == 7));
    true
}

fn contents(records: &Records) -> impl Iterator<Item = impl PartialEq> {
    records.iter().map(|record| (record.key, record.value(), record.timestamp))
}

/// A batch that the broker takes and a consumer cannot inflate would block its partition. Consumers use the codecs'
/// own streaming decoders, where the broker does the framing itself.
fn assert_consumers_read(batch: &Batch) {
    let (codec, mut body, mut raw) = (batch.codec(), &batch.bytes()[HEADER_BYTES..], Vec::new());
    let unsnap = |block| snap::raw::Decoder::new().decompress_vec(block).unwrap();
    let read = match codec {
        Codec::None => return,
        Codec::Gzip => flate2::bufread::MultiGzDecoder::new(body).read_to_end(&mut raw),
        Codec::Lz4 => FrameDecoder::new(body).read_to_end(&mut raw),
        Codec::Zstd => zstd::Decoder::with_buffer(body).unwrap().read_to_end(&mut raw),
        Codec::Snappy if body.starts_with(&XERIAL_HEADER[..8]) => {
            body = &body[XERIAL_HEADER.len()..];
            while let Some((length, rest)) = body.split_first_chunk() {
                let (block, rest) = rest.split_at(u32::from_be_bytes(*length) as usize);
                raw.extend(unsnap(block));
                body = rest;
            }
            Ok(raw.len())
        }
        Codec::Snappy => raw.write(&unsnap(body)),
    };
    read.unwrap_or_else(|error| panic!("the {codec:?} library refuses a batch that was taken: {error}"));
    let ours = batch.clone().recompressed(Codec::None).unwrap();
    assert!(ours.bytes()[HEADER_BYTES..] == raw, "the {codec:?} library reads other records");
}

/// Sets the length and checksum of a batch, or of any frame of a segment.
pub fn seal(frame: &mut [u8]) {
    let (length, crc) = (frame.len() as u32 - 12, crc_fast::crc32_iscsi(&frame[21..]));
    frame[8..12].copy_from_slice(&length.to_be_bytes());
    frame[17..21].copy_from_slice(&crc.to_be_bytes());
}

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    let (codec, count) = (pick(rng, &CODECS), rng.u32(1..5));
    let mut raw = Vec::new();
    for offset_delta in 0..count {
        let mut record = vec![0];
        push_varint(&mut record, rng.usize(..1000));
        push_varint(&mut record, 2 * offset_delta as usize);
        push_field(rng, &mut record, true);
        push_field(rng, &mut record, true);
        let headers = rng.usize(..3);
        push_varint(&mut record, 2 * headers);
        (0..2 * headers).for_each(|nth| push_field(rng, &mut record, nth % 2 == 1));
        push_varint(&mut raw, 2 * record.len());
        raw.extend(record);
    }
    let mut bytes = batch::build(codec, &vec![(None, &[][..], 1000); count as usize]).bytes()[..HEADER_BYTES].to_vec();
    bytes[7] = rng.u8(..);
    compress(rng, codec, &raw, &mut bytes);
    seal(&mut bytes);
    bytes
}

fn push_field(rng: &mut Rng, record: &mut Vec<u8>, is_nullable: bool) {
    let length = pick(rng, &[0, 1, 3, 10, 100]);
    if is_nullable && rng.u8(..4) == 0 {
        return record.push(1);
    }
    push_varint(record, 2 * length);
    record.extend((0..length).map(|_| rng.u8(b'a'..b'c')));
}

/// With the libraries' own framing, in all the forms that clients use.
fn compress(rng: &mut Rng, codec: Codec, raw: &[u8], out: &mut Vec<u8>) {
    let parts = raw.chunks(raw.len().div_ceil(rng.usize(1..3)));
    let snap = |part| snap::raw::Encoder::new().compress_vec(part).unwrap();
    match codec {
        Codec::None => out.extend(raw),
        Codec::Gzip => parts.for_each(|part| {
            let plain = flate2::GzBuilder::new();
            let builder = if rng.bool() { plain } else { plain.filename("f").comment("c").extra([1, 0]) };
            let mut encoder = builder.write(&mut *out, flate2::Compression::new(rng.u32(..3)));
            encoder.write_all(part).unwrap();
            encoder.finish().unwrap();
        }),
        Codec::Snappy if rng.bool() => out.extend(snap(raw)),
        Codec::Snappy => {
            out.extend(XERIAL_HEADER);
            parts.map(snap).for_each(|block| out.extend([&(block.len() as u32).to_be_bytes(), &block[..]].concat()));
        }
        Codec::Lz4 => {
            let info = FrameInfo::new().block_size(pick(rng, &[BlockSize::Max64KB, BlockSize::Max256KB]));
            let info = info.block_checksums(rng.bool()).content_checksum(rng.bool());
            let mut encoder =
                FrameEncoder::with_frame_info(info.content_size(rng.bool().then_some(raw.len() as u64)), out);
            parts.for_each(|part| encoder.write_all(part).and_then(|()| encoder.flush()).unwrap());
            encoder.finish().unwrap();
        }
        Codec::Zstd if rng.bool() => out.extend(zstd::bulk::compress(raw, 1).unwrap()),
        Codec::Zstd => parts.for_each(|part| zstd::stream::copy_encode(part, &mut *out, 1).unwrap()),
    }
}
