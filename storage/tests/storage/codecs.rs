//! The codecs against the libraries' own framing, and the limit on inflation.

use std::io::{Read, Write};

use anabranch_storage::batch::{self, MAX_INFLATED_BYTES};
use anabranch_storage::{Batch, BatchError, Codec};
use fastrand::Rng;
use lz4_flex::frame::{BlockMode, BlockSize, FrameDecoder, FrameEncoder, FrameInfo};

use crate::support::*;

/// A megabyte, of which one half compresses and the other does not.
fn sample(codec: Codec) -> Batch {
    let (plain, random) = (b"anabranch ".repeat(50_000), noise(&mut Rng::with_seed(1), 500_000));
    batch::build(codec, &[(None, &plain, 1), (None, &random, 2)])
}

fn raw_sample() -> Vec<u8> {
    sample(Codec::None).bytes()[61..].to_vec()
}

/// Checks the sample's header in front of `body`.
fn check(codec: Codec, body: &[u8]) -> Result<(), BatchError> {
    let mut bytes = [&sample(Codec::None).bytes()[..61], body].concat();
    bytes[22] = codec as u8;
    let (_, records) = Batch::check_and_open(resealed(bytes))?;
    let expected = sample(Codec::None).open().unwrap();
    assert!(records.iter().map(|record| record.value()).eq(expected.iter().map(|record| record.value())));
    Ok(())
}

fn lz4(info: FrameInfo) -> Vec<u8> {
    let mut encoder = FrameEncoder::with_frame_info(info, Vec::new());
    encoder.write_all(&raw_sample()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn other_decoders_read_what_we_write() {
    let read = |mut decoder: Box<dyn Read + '_>| {
        let mut raw = Vec::new();
        decoder.read_to_end(&mut raw).unwrap();
        raw == raw_sample()
    };
    assert!(read(Box::new(flate2::read::GzDecoder::new(&sample(Codec::Gzip).bytes()[61..]))));
    assert!(read(Box::new(FrameDecoder::new(&sample(Codec::Lz4).bytes()[61..]))));
    assert!(read(Box::new(zstd::Decoder::new(&sample(Codec::Zstd).bytes()[61..]).unwrap())));
    assert!(snap::raw::Decoder::new().decompress_vec(&sample(Codec::Snappy).bytes()[61..]).unwrap() == raw_sample());
}

#[test]
fn lz4_frames_may_have_any_option_that_java_reads() {
    let everything = FrameInfo::new().block_checksums(true).content_checksum(true);
    let everything = everything.content_size(Some(raw_sample().len() as u64));
    for size in [BlockSize::Max64KB, BlockSize::Max256KB, BlockSize::Max1MB, BlockSize::Max4MB] {
        assert_eq!(check(Codec::Lz4, &lz4(FrameInfo::new().block_size(size))), Ok(()));
        assert_eq!(check(Codec::Lz4, &lz4(everything.clone().block_size(size))), Ok(()));
    }
    let linked = lz4(FrameInfo::new().block_size(BlockSize::Max64KB).block_mode(BlockMode::Linked));
    assert!(matches!(check(Codec::Lz4, &linked), Err(BatchError::Corrupt(cause)) if cause.contains("linked")));
    let mut wrong_checksum = lz4(everything);
    *wrong_checksum.last_mut().unwrap() ^= 1;
    assert!(matches!(check(Codec::Lz4, &wrong_checksum), Err(BatchError::Corrupt(_))));
}

#[test]
fn gzip_may_have_several_members_and_optional_fields() {
    let mut body = Vec::new();
    for part in raw_sample().chunks(300_000) {
        let builder = flate2::GzBuilder::new().filename("name").comment("comment").extra([1, 0, 3]);
        let mut encoder = builder.write(&mut body, flate2::Compression::fast());
        encoder.write_all(part).unwrap();
        encoder.finish().unwrap();
    }
    assert_eq!(check(Codec::Gzip, &body), Ok(()));
    *body.last_mut().unwrap() ^= 1;
    assert!(matches!(check(Codec::Gzip, &body), Err(BatchError::Corrupt(_))));
}

#[test]
fn zstd_may_have_several_frames_and_any_window_that_consumers_take() {
    let streamed = |window_log| {
        let mut body = Vec::new();
        for part in raw_sample().chunks(300_000) {
            let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
            encoder.write_all(part).unwrap();
            let mut frame = encoder.finish().unwrap();
            assert_eq!(frame[4], 0, "a streamed frame has a window descriptor and no content size");
            frame[5] = (window_log - 10) << 3;
            body.extend(frame);
        }
        body
    };
    assert_eq!(check(Codec::Zstd, &streamed(27u8)), Ok(()));
    assert!(matches!(check(Codec::Zstd, &streamed(28)), Err(BatchError::TooLarge { .. })));
}

#[test]
fn every_codec_stops_at_the_inflation_limit() {
    let zeros = vec![0; MAX_INFLATED_BYTES];
    for codec in CODECS.into_iter().skip(1) {
        let too_large = batch::build(codec, &[(None, &zeros, 1)]);
        let refused = Err(BatchError::TooLarge { limit: MAX_INFLATED_BYTES });
        assert_eq!(Batch::check(too_large.bytes().clone()), refused, "{codec:?}");
        let fitting = batch::build(codec, &[(None, &zeros[100..], 1)]);
        assert_eq!(Batch::check(fitting.bytes().clone()), Ok(fitting), "{codec:?}");
    }
    let claims_4_gib = [0xff, 0xff, 0xff, 0xff, 0x0f];
    assert!(matches!(check(Codec::Snappy, &claims_4_gib), Err(BatchError::TooLarge { .. })));
}
