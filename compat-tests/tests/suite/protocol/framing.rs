//! Version negotiation, frames and the order of replies.

use std::time::Duration;

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Decodable;

use super::{broker, one_partition};

#[test]
fn an_api_versions_from_the_future_gets_our_range_in_v0_and_may_retry() {
    let broker = broker();
    let mut client = broker.client();
    let pending = client.send_body::<ApiVersionsRequest>(99, b"\x02a\x021 and fields not yet invented");
    let mut frame = client.read_frame().unwrap();
    assert_eq!(ResponseHeader::decode(&mut frame, 0).unwrap().correlation_id, pending.correlation_id);
    let refusal = ApiVersionsResponse::decode(&mut frame, 0).unwrap();
    assert!(frame.is_empty());
    assert_eq!(error(refusal.error_code), Some(UnsupportedVersion));
    let range = refusal.api_keys.iter().find(|api| api.api_key == ApiKey::ApiVersions as i16).unwrap();
    assert!(range.min_version == 0 && range.max_version >= 3, "{range:?}");
    assert_eq!(client.call(0, &ApiVersionsRequest::default()).error_code, 0);
}

#[test]
fn the_ranges_hold_the_versions_by_which_old_librdkafka_detects_features() {
    let advertised = broker().client().call(0, &ApiVersionsRequest::default()).api_keys;
    let needed: [(ApiKey, &[i16]); 11] = [
        (ApiKey::Produce, &[0, 3, 7]),
        (ApiKey::Fetch, &[4, 10]),
        (ApiKey::ListOffsets, &[1]),
        (ApiKey::FindCoordinator, &[0]),
        (ApiKey::OffsetCommit, &[2]),
        (ApiKey::OffsetFetch, &[1]),
        (ApiKey::InitProducerId, &[0]),
        (ApiKey::JoinGroup, &[0]),
        (ApiKey::SyncGroup, &[0]),
        (ApiKey::Heartbeat, &[0]),
        (ApiKey::LeaveGroup, &[0]),
    ];
    for (key, versions) in needed {
        let api = advertised.iter().find(|api| api.api_key == key as i16).unwrap_or_else(|| panic!("no {key:?}"));
        assert!(versions.iter().all(|version| (api.min_version..=api.max_version).contains(version)), "{api:?}");
    }
}

#[test]
fn produce_before_v3_is_refused_and_stores_nothing() {
    let (broker, mut client, topic) = one_partition();
    let mut body = Vec::new();
    let request = produce_request(&topic, 0, Batch::of_values(["old"]).encode());
    kafka_protocol::protocol::Encodable::encode(&request, &mut body, 3).unwrap();
    for version in 0..3 {
        let mut old = broker.client();
        // The old versions lack only the leading transactional id.
        old.send_body::<ProduceRequest>(version, &body[2..]);
        assert!(old.gets_closed(), "v{version}");
    }
    assert_eq!(client.offset_at(&topic, 0, LATEST), 0);
}

#[test]
fn metadata_v0_may_follow_api_versions_at_once() {
    let (broker, _, topic) = one_partition();
    let mut client = broker.client();
    let versions = client.send(0, &ApiVersionsRequest::default());
    let metadata = client.send(0, &MetadataRequest::default().with_topics(Some(Vec::new())));
    assert_eq!(client.receive(versions).error_code, 0);
    assert!(client.receive(metadata).topics.iter().any(|listed| listed.name == Some(text(&topic))));
}

#[test]
fn replies_leave_in_request_order_when_a_later_request_finishes_first() {
    let (broker, mut client, topic) = one_partition();
    let slow = client.send(FETCH, &fetch_request(&topic, &[(0, 0)]).with_min_bytes(1).with_max_wait_ms(i32::MAX));
    let quick = client.send(0, &ApiVersionsRequest::default());
    assert!(client.stays_silent_for(Duration::from_millis(200)));
    broker.client().produce(&topic, 0, &Batch::of_values(["wake"]));
    assert_eq!(records(&client.receive(slow).responses[0].partitions[0]).len(), 1);
    assert_eq!(client.receive(quick).error_code, 0);
}

#[test]
fn pipelined_produces_are_stored_in_the_order_sent() {
    let (_broker, mut client, topic) = one_partition();
    let values = crate::support::numbered("v", 200);
    let request = |value| produce_request(&topic, 0, Batch::of_values([value]).encode());
    let pending: Vec<_> = values.iter().map(|value| client.send(PRODUCE, &request(value))).collect();
    for (offset, pending) in (0..).zip(pending) {
        assert_eq!(client.receive(pending).responses[0].partition_responses[0].base_offset, offset);
    }
    assert_eq!(client.read_values(&topic, 0), values);
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time_and_without_a_client_id() {
    let broker = broker();
    let mut client = broker.client();
    for byte in b"\0\0\0\x0a\0\x12\0\0\0\0\0\x07\xff\xff" {
        client.send_bytes(&[*byte]).unwrap();
    }
    assert_eq!(client.read_frame().unwrap()[..6], *b"\0\0\0\x07\0\0");
}

#[test]
fn a_senseless_frame_closes_its_connection_only() {
    let broker = broker();
    let mut bystander = broker.client();
    let frames: [(&str, &[u8]); 7] = [
        ("a negative length", b"\xff\xff\xff\xff"),
        ("a length of 2 GiB", b"\x7f\xff\xff\xff"),
        ("HTTP", b"GET / HTTP/1.1\r\n\r\n"),
        ("half a header", b"\0\0\0\x03\0\x03\0"),
        ("an unknown API key", b"\0\0\0\x0a\x03\xe7\0\0\0\0\0\x01\xff\xff"),
        ("an unknown version", b"\0\0\0\x0b\0\x03\0\x63\0\0\0\x01\xff\xff\0"),
        ("a client id longer than the frame", b"\0\0\0\x0a\0\x03\0\0\0\0\0\x01\x7f\xff"),
    ];
    for (what, frame) in frames {
        let mut client = broker.client();
        client.send_bytes(frame).unwrap();
        assert!(client.gets_closed(), "{what}");
        assert_eq!(bystander.call(0, &ApiVersionsRequest::default()).error_code, 0);
    }
}
