//! Holds the guard and its shapes against kafka-protocol's own encoder and decoder.

use fastrand::Rng;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Encodable;

use super::*;
use crate::fuzzing::push_varint;
use crate::fuzzing::requests::{DECODERS, Decoder, decode_as, random_request};

fn every_version() -> impl Iterator<Item = (ApiKey, i16, Decoder)> {
    DECODERS.iter().flat_map(|&(api, decode)| {
        let (versions, _) = shapes::of(api).unwrap();
        (versions.min..=versions.max).map(move |version| (api, version, decode))
    })
}

#[test]
fn every_known_request_is_tested() {
    for api in (0..200).filter_map(|key: i16| ApiKey::try_from(key).ok()) {
        assert_eq!(knows(api), DECODERS.iter().any(|(tested, _)| *tested == api), "{api:?}");
    }
}

#[test]
fn shapes_agree_with_the_decoder_and_the_encoder() {
    let mut rng = Rng::with_seed(1);
    for (api, version, decode) in every_version() {
        for _ in 0..40 {
            let frame = random_request(&mut rng, api, version);
            assert_eq!(walk_request(api, version, &frame).map(|walker| walker.rest), Ok(&[][..]), "{api:?} v{version}");
            let (unread, encoded) =
                decode(api, version, &frame).outcome.unwrap_or_else(|error| panic!("{api:?} v{version}: {error}"));
            assert_eq!(unread, 0, "{api:?} v{version}");
            assert_eq!(
                walk_request(api, version, &encoded).map(|walker| walker.rest),
                Ok(&[][..]),
                "{api:?} v{version}"
            );
            let cut = rng.usize(..frame.len());
            assert!(check_request(api, version, &frame[..cut]).is_err(), "{api:?} v{version} cut at {cut}");
        }
    }
}

/// A header with a null client id, then `body`.
fn frame(api: ApiKey, version: i16, body: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    let header = RequestHeader::default().with_request_api_key(api as i16).with_request_api_version(version);
    header.with_client_id(None).encode(&mut frame, api.request_header_version(version)).unwrap();
    frame.extend(body);
    frame
}

fn check_body(api: ApiKey, version: i16, body: &[u8]) -> Result<(), GuardError> {
    check_request(api, version, &frame(api, version, body))
}

#[test]
fn counts_need_bytes_behind_them() {
    let unbacked = |claimed: u32| Err(GuardError::UnbackedCount { claimed: claimed as usize, remaining: 0 });
    assert_eq!(check_body(ApiKey::Metadata, 1, &i32::MAX.to_be_bytes()), unbacked(u32::MAX / 2));
    assert_eq!(check_body(ApiKey::Metadata, 9, &[0xff, 0xff, 0xff, 0xff, 0x0f]), unbacked(u32::MAX - 1));
    assert_eq!(check_body(ApiKey::Metadata, 1, &(-2i32).to_be_bytes()), Err(GuardError::BadLength));
    assert_eq!(check_body(ApiKey::Metadata, 1, &(-1i32).to_be_bytes()), Ok(()));
}

#[test]
fn varints_beyond_32_bits_are_refused() {
    assert_eq!(check_body(ApiKey::DeleteGroups, 2, &[0x81, 0x80, 0x80, 0x80, 0x00, 0]), Ok(()));
    assert_eq!(check_body(ApiKey::DeleteGroups, 2, &[0x81, 0x80, 0x80, 0x80, 0x10, 0]), Err(GuardError::BadLength));
    assert_eq!(check_body(ApiKey::DeleteGroups, 2, &[0x81, 0x80, 0x80, 0x80, 0x80, 0, 0]), Err(GuardError::BadLength));
}

#[test]
fn the_costliest_request_within_the_limit_stays_small() {
    // Topics with an empty name and one tagged field each, which costs the crate a tree node.
    let metadata = |topics: usize| {
        let mut body = Vec::new();
        push_varint(&mut body, topics + 1);
        body.extend([1, 1, 0, 0].repeat(topics));
        body.extend([0; 4]);
        frame(ApiKey::Metadata, 9, &body)
    };
    let largest = metadata(MAX_ELEMENTS / 2);
    assert_eq!(check_request(ApiKey::Metadata, 9, &largest), Ok(()));
    let decoded = decode_as::<MetadataRequest>(ApiKey::Metadata, 9, &largest);
    assert_eq!(decoded.outcome.unwrap().0, 0);
    assert!((1 << 20..64 << 20).contains(&decoded.allocated_bytes), "{} bytes", decoded.allocated_bytes);
    assert_eq!(check_request(ApiKey::Metadata, 9, &metadata(MAX_ELEMENTS / 2 + 1)), Err(GuardError::TooManyElements));
}

#[test]
fn a_known_tag_cannot_hide_a_count_in_its_declared_size() {
    let huge_count = [0xff, 0xff, 0xff, 0xff, 0x0f];
    let mut body = vec![0; 21];
    body.push(2); // One topic,
    body.extend([0; 16]);
    body.push(2); // with one partition,
    body.extend([0; 32]);
    body.extend([1, 0, 16 + 6]); // whose tag 0, a UUID, claims six more bytes.
    body.extend([0; 16]);
    body.push(0); // To the crate these are the topic's tagged fields
    body.extend(huge_count); // and the count of forgotten topics.
    body.extend([0, 1, 1, 0]); // Going by the declared size, the request ends harmlessly.
    assert!(matches!(check_body(ApiKey::Fetch, 17, &body), Err(GuardError::UnbackedCount { .. })));
}

#[test]
fn strings_are_limited_in_flexible_versions_too() {
    let delete_group = |name_bytes: usize| {
        let mut body = vec![2];
        push_varint(&mut body, name_bytes + 1);
        body.extend(vec![b'g'; name_bytes]);
        body.push(0);
        check_body(ApiKey::DeleteGroups, 2, &body)
    };
    assert_eq!(delete_group(32_767), Ok(()));
    assert_eq!(delete_group(32_768), Err(GuardError::LongString(32_768)));
}

#[test]
fn unknown_layouts_are_refused() {
    assert_eq!(check_request(ApiKey::Produce, 2, &[0; 64]), Err(GuardError::Unsupported(ApiKey::Produce, 2)));
    assert_eq!(check_request(ApiKey::Vote, 0, &[0; 64]), Err(GuardError::Unsupported(ApiKey::Vote, 0)));
}
