//! Produce: acknowledgements, timestamps and bad batches.

use bytes::{BufMut, Bytes};
use compat_tests::batch::{Batch, Codec, Record, now_ms, position, seal};
use compat_tests::requests::*;
use compat_tests::wait_until;
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::ApiVersionsRequest;
use uuid::Uuid;

use super::{broker, new_topic, one_partition, unique};

#[test]
fn a_produce_straight_after_creation_succeeds() {
    let broker = broker();
    let mut client = broker.client();
    for _ in 0..3 {
        let topic = new_topic(&mut client, 8, &[]);
        for partition in (0..8).rev() {
            assert_eq!(client.produce(&topic, partition, &Batch::of_values(["first"])), 0);
        }
    }
}

#[test]
fn records_come_back_as_sent_at_consecutive_offsets() {
    let (_broker, mut client, topic) = one_partition();
    let headers = [("twice", Some("1")), ("twice", Some("2")), ("null", None), ("", Some(""))];
    let headers = headers.map(|(name, value)| (name.to_owned(), value.map(Bytes::from))).to_vec();
    let mut sent = vec![
        Record::new(None, "no key"),
        Record::new(Some(""), ""),
        Record { value: None, ..Record::new(Some("tombstone"), "") },
        Record { headers, ..Record::new(Some("headers"), "v") },
        Record { timestamp: now_ms() - 5000, ..Record::new(Some("older"), &"large".repeat(50_000)) },
    ];
    assert_eq!(client.produce(&topic, 0, &Batch::new(sent[..2].to_vec())), 0);
    assert_eq!(client.produce(&topic, 0, &Batch::new(sent[2..].to_vec())), 2);
    (0..).zip(&mut sent).for_each(|(offset, record)| record.offset = offset);
    assert!(client.read_records(&topic, 0) == sent);
    assert_eq!(client.offset_at(&topic, 0, LATEST), 5);
}

#[test]
fn acks_0_gets_no_reply_and_the_others_get_one() {
    let (_broker, mut client, topic) = one_partition();
    let request = |acks: i16| produce_request(&topic, 0, Batch::of_values([acks.to_string()]).encode()).with_acks(acks);
    client.send(PRODUCE, &request(0));
    // A reply to the first would come out of turn here.
    for (acks, offset) in [(1, 1), (-1, 2)] {
        let reply = only(only(client.call(PRODUCE, &request(acks)).responses).partition_responses);
        assert_eq!((reply.error_code, reply.base_offset), (0, offset));
    }
    let reply = only(only(client.call(PRODUCE, &request(2)).responses).partition_responses);
    assert_eq!((error(reply.error_code), reply.base_offset), (Some(InvalidRequiredAcks), -1));
    assert_eq!(client.read_values(&topic, 0), ["0", "1", "-1"]);
}

#[test]
fn acks_0_records_are_stored_though_the_producer_hangs_up_at_once() {
    let (broker, mut client, topic) = one_partition();
    let mut hasty = broker.client();
    for _ in 0..20 {
        hasty.send(PRODUCE, &produce_request(&topic, 0, Batch::of_values(["v"]).encode()).with_acks(0));
    }
    drop(hasty);
    wait_until("the records", || client.offset_at(&topic, 0, LATEST) == 20);
}

#[test]
fn a_failed_acks_0_produce_closes_the_connection() {
    let (broker, mut client, topic) = one_partition();
    client.send(PRODUCE, &produce_request(&topic, 9, Batch::of_values(["v"]).encode()).with_acks(0));
    assert!(client.gets_closed());
    assert_eq!(broker.client().call(0, &ApiVersionsRequest::default()).error_code, 0);
}

#[test]
fn a_bad_partition_fails_its_own_entry_only() {
    let (_broker, mut client, topic) = one_partition();
    let (batch, unknown) = (Batch::of_values(["v"]).encode(), unique("unknown"));
    let mut request = produce_request(&topic, -1, batch.clone());
    request.topic_data[0]
        .partition_data
        .extend(only(produce_request(&topic, 0, batch.clone()).topic_data).partition_data);
    request.topic_data.extend(produce_request(&unknown, 0, batch).topic_data);
    let mut outcomes = Vec::new();
    for reply in client.call(PRODUCE, &request).responses {
        let outcome =
            reply.partition_responses.iter().map(|p| (reply.name.to_string(), p.index, p.error_code, p.base_offset));
        outcomes.extend(outcome);
    }
    outcomes.sort();
    let code = UnknownTopicOrPartition.code();
    assert_eq!(outcomes, [(topic.clone(), -1, code, -1), (topic, 0, 0, 0), (unknown, 0, code, -1)]);
}

#[test]
fn an_unknown_topic_id_is_refused() {
    let broker = broker();
    let mut request = produce_request("", 0, Batch::of_values(["v"]).encode());
    request.topic_data[0].topic_id = Uuid::from_u128(77);
    let reply = only(only(broker.client().call(13, &request).responses).partition_responses);
    assert_eq!((error(reply.error_code), reply.base_offset), (Some(UnknownTopicId), -1));
}

#[test]
fn a_max_timestamp_of_minus_one_is_derived_from_the_records() {
    let (_broker, mut client, topic) = one_partition();
    let time = now_ms();
    for codec in [Codec::None, Codec::Gzip] {
        let records = [0, 20, 10].map(|delta| Record { timestamp: time + delta, ..Record::new(None, "v") });
        let mut bytes = Batch::new(records).compressed(codec).encode();
        (&mut bytes[position::MAX_TIMESTAMP..]).put_i64(-1);
        seal(&mut bytes);
        assert_eq!(client.try_produce(&topic, 0, bytes).error_code, 0);
    }
    // Reading checks the CRC too.
    let stored: Vec<i64> = client.read_batches(&topic, 0).iter().map(|batch| batch.max_timestamp).collect();
    assert_eq!(stored, [time + 20; 2]);
    assert_eq!(client.offset_at(&topic, 0, time + 15), 1);
}

#[test]
fn the_append_time_is_the_stored_one_on_a_log_append_time_topic_and_else_minus_one() {
    let (_broker, mut client, plain) = one_partition();
    let stamped = new_topic(&mut client, 1, &[("message.timestamp.type", "LogAppendTime")]);
    let before = now_ms();
    let batch = Batch::new([Record { timestamp: before - 60_000, ..Record::new(None, "v") }]);
    assert_eq!(client.try_produce(&plain, 0, batch.encode()).log_append_time_ms, -1);
    assert_eq!(only(client.read_records(&plain, 0)).timestamp, before - 60_000);
    for codec in [Codec::None, Codec::Lz4] {
        let time = client.try_produce(&stamped, 0, batch.clone().compressed(codec).encode()).log_append_time_ms;
        assert!((before..=now_ms()).contains(&time), "{time}");
        assert_eq!(client.read_records(&stamped, 0).last().unwrap().timestamp, time);
    }
}

#[test]
fn a_batch_with_a_wrong_checksum_is_refused_as_corrupt() {
    let (_broker, mut client, topic) = one_partition();
    let mut bytes = Batch::of_values(["value"]).encode();
    let in_value = bytes.len() - 2;
    bytes[in_value] ^= 1;
    let reply = client.try_produce(&topic, 0, bytes);
    assert_eq!((error(reply.error_code), reply.base_offset), (Some(CorruptMessage), -1));
    assert_eq!(client.offset_at(&topic, 0, LATEST), 0);
}

#[test]
fn malformed_batches_are_refused_and_store_nothing() {
    let (_broker, mut client, topic) = one_partition();
    let good = Batch::of_values(["one", "two"]).encode();
    let resealed = |at: usize, patch: &[u8]| {
        let mut bytes = good.clone();
        bytes[at..at + patch.len()].copy_from_slice(patch);
        seal(&mut bytes);
        bytes
    };
    let cases = [
        ("no bytes", Vec::new()),
        ("half a header", good[..30].to_vec()),
        ("a cut-off tail", good[..good.len() - 3].to_vec()),
        ("no records", Batch::default().encode()),
        ("two batches", good.repeat(2)),
        ("too high a record count", resealed(position::RECORD_COUNT, &i32::MAX.to_be_bytes())),
        ("too low a record count", resealed(position::RECORD_COUNT, &1i32.to_be_bytes())),
        ("a negative record count", resealed(position::RECORD_COUNT, &(-2i32).to_be_bytes())),
        ("a wrong last offset", resealed(position::LAST_OFFSET_DELTA, &7i32.to_be_bytes())),
        ("a record longer than the batch", resealed(position::RECORDS, &[0x7e])),
        ("a control batch", resealed(position::ATTRIBUTES, &[0, 1 << 5])),
        ("an unknown codec", resealed(position::ATTRIBUTES, &[0, 7])),
        ("plain bytes marked as gzip", resealed(position::ATTRIBUTES, &[0, 1])),
        ("plain bytes marked as zstd", resealed(position::ATTRIBUTES, &[0, 4])),
    ];
    for (what, bytes) in cases {
        let reply = client.try_produce(&topic, 0, bytes);
        // Kafka has no better name than an unknown error for some of these.
        let unnamed = super::against_kafka() && reply.error_code == UnknownServerError.code();
        let refusal = error(reply.error_code);
        assert!(matches!(refusal, Some(CorruptMessage | InvalidRecord)) || unnamed, "{what}: {refusal:?}");
        assert_eq!(reply.base_offset, -1, "{what}");
    }
    assert_eq!(client.try_produce(&topic, 0, good).base_offset, 0);
}

#[test]
fn a_batch_over_max_message_bytes_is_refused() {
    let (_broker, mut client, by_default) = one_partition();
    let of_length = |length| Batch::of_values(["x".repeat(length)]).encode();
    let limit = of_length(1000).len().to_string();
    let limited = new_topic(&mut client, 1, &[("max.message.bytes", &limit)]);
    for (topic, fits, too_long) in [(&limited, 1000, 1001), (&by_default, 1_000_000, 1_100_000)] {
        let reply = client.try_produce(topic, 0, of_length(too_long));
        assert_eq!((error(reply.error_code), reply.base_offset), (Some(MessageTooLarge), -1));
        assert_eq!(client.try_produce(topic, 0, of_length(fits)).base_offset, 0);
    }
}

/// Producers tell the application which of a batch's records were at fault, and which only shared their fate.
#[test]
fn a_refused_batch_names_the_records_at_fault() {
    const FIRST_VERSION_THAT_NAMES: i16 = 8;
    let broker = broker();
    let mut client = broker.client();
    let compacted = new_topic(&mut client, 1, &[("cleanup.policy", "compact")]);
    let plain = new_topic(&mut client, 1, &[("message.timestamp.after.max.ms", "3600000")]);
    let (good, keyless) = (Record::new(Some("k"), "v"), Record::new(None, "v"));
    let early = Record { timestamp: now_ms() + 86_400_000, ..good.clone() };
    for (topic, records, code, at_fault) in [
        (&compacted, [&keyless, &good, &keyless, &good], InvalidRecord, [0, 2]),
        (&compacted, [&good, &keyless, &good, &early], InvalidTimestamp, [1, 3]),
        (&plain, [&keyless, &early, &early, &good], InvalidTimestamp, [1, 2]),
    ] {
        for (version, codec) in (3..=12).zip([Codec::None, Codec::Gzip].into_iter().cycle()) {
            let batch = Batch::new(records.map(Record::clone)).compressed(codec);
            let reply = client.call(version, &produce_request(topic, 0, batch.encode()));
            let reply = only(only(reply.responses).partition_responses);
            let named: Vec<_> = reply.record_errors.iter().map(|record| record.batch_index).collect();
            let expected = if version < FIRST_VERSION_THAT_NAMES { &[][..] } else { &at_fault };
            assert_eq!((error(reply.error_code), &named[..]), (Some(code), expected), "version {version}");
        }
        assert_eq!(client.offset_at(topic, 0, LATEST), 0);
    }
}
