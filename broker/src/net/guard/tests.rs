//! Holds the guard and its shapes against kafka-protocol's own encoder and decoder.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use bytes::Bytes;
use fastrand::Rng;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::{Decodable, Encodable};

use super::*;

thread_local! {
    static ALLOCATED_BYTES: Cell<usize> = const { Cell::new(0) };
}

struct CountingAllocator;

// SAFETY: every call goes to the system allocator unchanged.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED_BYTES.set(ALLOCATED_BYTES.get().wrapping_add(layout.size()));
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

/// What kafka-protocol made of a frame.
struct Decoded {
    allocated_bytes: usize,
    /// The count of bytes left unread, and the request encoded again.
    outcome: anyhow::Result<(usize, Vec<u8>)>,
}

fn decode_as<R: Decodable + Encodable>(api: ApiKey, version: i16, frame: &[u8]) -> Decoded {
    let header_version = api.request_header_version(version);
    let mut frame = Bytes::copy_from_slice(frame);
    ALLOCATED_BYTES.set(0);
    let parts = RequestHeader::decode(&mut frame, header_version)
        .and_then(|header| Ok((header, R::decode(&mut frame, version)?)));
    let allocated_bytes = ALLOCATED_BYTES.get();
    let outcome = parts.and_then(|(header, request)| {
        let mut encoded = Vec::new();
        header.encode(&mut encoded, header_version)?;
        request.encode(&mut encoded, version)?;
        Ok((frame.len(), encoded))
    });
    Decoded { allocated_bytes, outcome }
}

type Decoder = fn(ApiKey, i16, &[u8]) -> Decoded;

const DECODERS: &[(ApiKey, Decoder)] = &[
    (ApiKey::ApiVersions, decode_as::<ApiVersionsRequest>),
    (ApiKey::Metadata, decode_as::<MetadataRequest>),
    (ApiKey::DescribeCluster, decode_as::<DescribeClusterRequest>),
    (ApiKey::Produce, decode_as::<ProduceRequest>),
    (ApiKey::InitProducerId, decode_as::<InitProducerIdRequest>),
    (ApiKey::Fetch, decode_as::<FetchRequest>),
    (ApiKey::ListOffsets, decode_as::<ListOffsetsRequest>),
    (ApiKey::OffsetForLeaderEpoch, decode_as::<OffsetForLeaderEpochRequest>),
    (ApiKey::FindCoordinator, decode_as::<FindCoordinatorRequest>),
    (ApiKey::JoinGroup, decode_as::<JoinGroupRequest>),
    (ApiKey::SyncGroup, decode_as::<SyncGroupRequest>),
    (ApiKey::Heartbeat, decode_as::<HeartbeatRequest>),
    (ApiKey::LeaveGroup, decode_as::<LeaveGroupRequest>),
    (ApiKey::OffsetCommit, decode_as::<OffsetCommitRequest>),
    (ApiKey::OffsetFetch, decode_as::<OffsetFetchRequest>),
    (ApiKey::ListGroups, decode_as::<ListGroupsRequest>),
    (ApiKey::DescribeGroups, decode_as::<DescribeGroupsRequest>),
    (ApiKey::DeleteGroups, decode_as::<DeleteGroupsRequest>),
    (ApiKey::CreateTopics, decode_as::<CreateTopicsRequest>),
    (ApiKey::DeleteTopics, decode_as::<DeleteTopicsRequest>),
    (ApiKey::CreatePartitions, decode_as::<CreatePartitionsRequest>),
    (ApiKey::DescribeConfigs, decode_as::<DescribeConfigsRequest>),
    (ApiKey::AlterConfigs, decode_as::<AlterConfigsRequest>),
    (ApiKey::IncrementalAlterConfigs, decode_as::<IncrementalAlterConfigsRequest>),
    (ApiKey::DeleteRecords, decode_as::<DeleteRecordsRequest>),
    (ApiKey::DescribeTopicPartitions, decode_as::<DescribeTopicPartitionsRequest>),
    (ApiKey::DescribeLogDirs, decode_as::<DescribeLogDirsRequest>),
    (ApiKey::ElectLeaders, decode_as::<ElectLeadersRequest>),
    (ApiKey::AlterPartitionReassignments, decode_as::<AlterPartitionReassignmentsRequest>),
    (ApiKey::ListPartitionReassignments, decode_as::<ListPartitionReassignmentsRequest>),
    (ApiKey::ConsumerGroupHeartbeat, decode_as::<ConsumerGroupHeartbeatRequest>),
    (ApiKey::ConsumerGroupDescribe, decode_as::<ConsumerGroupDescribeRequest>),
    (ApiKey::OffsetDelete, decode_as::<OffsetDeleteRequest>),
    (ApiKey::TxnOffsetCommit, decode_as::<TxnOffsetCommitRequest>),
    (ApiKey::AddPartitionsToTxn, decode_as::<AddPartitionsToTxnRequest>),
    (ApiKey::AddOffsetsToTxn, decode_as::<AddOffsetsToTxnRequest>),
    (ApiKey::EndTxn, decode_as::<EndTxnRequest>),
    (ApiKey::DescribeProducers, decode_as::<DescribeProducersRequest>),
    (ApiKey::DescribeTransactions, decode_as::<DescribeTransactionsRequest>),
    (ApiKey::ListTransactions, decode_as::<ListTransactionsRequest>),
    (ApiKey::SaslHandshake, decode_as::<SaslHandshakeRequest>),
    (ApiKey::SaslAuthenticate, decode_as::<SaslAuthenticateRequest>),
    (ApiKey::DescribeUserScramCredentials, decode_as::<DescribeUserScramCredentialsRequest>),
    (ApiKey::AlterUserScramCredentials, decode_as::<AlterUserScramCredentialsRequest>),
    (ApiKey::DescribeAcls, decode_as::<DescribeAclsRequest>),
    (ApiKey::CreateAcls, decode_as::<CreateAclsRequest>),
    (ApiKey::DeleteAcls, decode_as::<DeleteAclsRequest>),
    (ApiKey::DescribeClientQuotas, decode_as::<DescribeClientQuotasRequest>),
    (ApiKey::AlterClientQuotas, decode_as::<AlterClientQuotasRequest>),
];

fn every_version() -> impl Iterator<Item = (ApiKey, i16, Decoder)> {
    DECODERS.iter().flat_map(|&(api, decode)| {
        let (versions, _) = shapes::of(api).unwrap();
        (versions.min..=versions.max).map(move |version| (api, version, decode))
    })
}

/// Writes a random request of a given shape.
struct Writer<'a> {
    rng: &'a mut Rng,
    out: Vec<u8>,
    version: i16,
    flexible: bool,
    /// Declare any size for the tagged fields that the crate knows.
    false_sizes: bool,
}

fn random_request(rng: &mut Rng, api: ApiKey, version: i16) -> Vec<u8> {
    let false_sizes = rng.bool();
    let mut writer = Writer { rng, out: Vec::new(), version, flexible: false, false_sizes };
    writer.write(&shapes::HEADER);
    writer.flexible = api.request_header_version(version) >= 2;
    writer.write(&Shape::Struct(&[]));
    writer.write(&Shape::Struct(shapes::of(api).unwrap().1));
    writer.out
}

fn push_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

impl Writer<'_> {
    fn write(&mut self, shape: &Shape) {
        match *shape {
            Shape::Fixed(size) => (0..size).for_each(|_| self.out.push(self.rng.u8(..))),
            Shape::Str | Shape::Blob => {
                let length = if self.rng.u8(..16) == 0 { 200 } else { self.rng.usize(..6) };
                self.length(length, if matches!(shape, Shape::Str) { 2 } else { 4 });
                (0..length).for_each(|_| self.out.push(self.rng.alphanumeric() as u8));
            }
            Shape::Array(element) => {
                let count = self.rng.usize(..4);
                self.length(count, 4);
                (0..count).for_each(|_| self.write(element));
            }
            Shape::Struct(fields) => {
                fields.iter().for_each(|field| self.write(field));
                if self.flexible {
                    self.tagged_fields(fields);
                }
            }
            Shape::Nullable(shape) if self.rng.bool() => {
                self.out.push(1);
                self.write(shape);
            }
            Shape::Nullable(_) => self.out.push(0xff),
            Shape::Since(first, shape) if self.version >= first => self.write(shape),
            Shape::Until(last, shape) if self.version <= last => self.write(shape),
            Shape::Since(..) | Shape::Until(..) | Shape::Tagged { .. } => {}
        }
    }

    fn length(&mut self, length: usize, classic_bytes: usize) {
        if self.flexible {
            push_varint(&mut self.out, length + 1);
        } else {
            self.out.extend(&(length as u32).to_be_bytes()[4 - classic_bytes..]);
        }
    }

    /// Low tags that the shapes do not list are written as unknown ones, which fails if the crate knows them.
    fn tagged_fields(&mut self, fields: &[Shape]) {
        let mut tags: Vec<usize> = (0..5).filter(|_| self.rng.u8(..4) == 0).collect();
        tags.retain(|&tag| shapes::tagged(fields, tag).is_none_or(|(since, _)| self.version >= since));
        push_varint(&mut self.out, tags.len());
        for tag in tags {
            push_varint(&mut self.out, tag);
            let known = shapes::tagged(fields, tag).map(|(_, shape)| shape);
            let start = self.out.len();
            self.write(known.unwrap_or(&Shape::Fixed(3)));
            let value = self.out.split_off(start);
            let size = if known.is_some() && self.false_sizes { self.rng.usize(..40) } else { value.len() };
            push_varint(&mut self.out, size);
            self.out.extend(value);
        }
    }
}

fn mutate(rng: &mut Rng, frame: &mut Vec<u8>) {
    const PATCHES: &[&[u8]] = &[
        &[0],
        &[0x7f],
        &[0xff, 0xff],
        &[0xff, 0xff, 0xff, 0xff],
        &[0x00, 0x0f, 0xff, 0xff],
        &[0x7f, 0xff, 0xff, 0xff],
        &[0xff, 0xff, 0x3f],
        &[0xff, 0xff, 0xff, 0xff, 0x0f],
        &[0x82, 0x80, 0x00],
        &[0x81, 0x80, 0x80, 0x80, 0x80],
        &[0x81, 0x80, 0x80, 0x80, 0x70],
    ];
    let at = rng.usize(..=frame.len());
    let random = [rng.u8(..)];
    let patch = if rng.bool() { PATCHES[rng.usize(..PATCHES.len())] } else { &random };
    let replaced = [0, 1, patch.len(), patch.len()][rng.usize(..4)];
    frame.splice(at..frame.len().min(at + replaced), patch.iter().copied());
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

#[test]
fn whatever_passes_decodes_in_step_and_in_little_memory() {
    let mut rng = Rng::with_seed(2);
    let (mut passed, mut refused) = (0, 0);
    for (api, version, decode) in every_version() {
        for _ in 0..400 {
            let mut frame = random_request(&mut rng, api, version);
            (0..rng.usize(1..4)).for_each(|_| mutate(&mut rng, &mut frame));
            let Ok(Walker { rest, .. }) = walk_request(api, version, &frame) else {
                refused += 1;
                continue;
            };
            passed += 1;
            let decoded = decode(api, version, &frame);
            // The constant covers an error's backtrace.
            assert!(decoded.allocated_bytes < 65_536 + 256 * frame.len(), "{api:?} v{version}: {frame:02x?}");
            if let Ok((unread, _)) = decoded.outcome {
                assert_eq!(unread, rest.len(), "{api:?} v{version}: {frame:02x?}");
            }
        }
    }
    assert!(passed > 5000 && refused > 5000, "{passed} passed and {refused} were refused");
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
