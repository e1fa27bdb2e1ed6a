//! Where records are stored, and what producers are told about it.

use bytes::Bytes;
use compat_tests::batch::{Batch, Codec, Record, now_ms, position};
use compat_tests::requests::*;
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::CreatePartitionsRequest;
use kafka_protocol::messages::create_partitions_request::CreatePartitionsTopic;

use super::{TOPIC, contents, one_range, states};
use crate::support::options;

#[test]
fn records_go_to_the_owner_of_their_key_at_the_time_and_never_move() {
    let (mut broker, mut client) = one_range(&[]);
    client.produce(TOPIC, 0, &Batch::of_keys(["a1", "z1"]));
    broker.split(TOPIC, "m");
    client.produce(TOPIC, 0, &Batch::of_keys(["z2", "a2", "m", "lzzz"]));
    client.produce(TOPIC, 1, &Batch::of_keys(["a3"]));
    broker.merge(TOPIC, 0, 1);
    // Sealed partitions are still good addresses.
    for (ingress, key) in [(0, "z4"), (1, "a4"), (2, "m4")] {
        client.produce(TOPIC, ingress, &Batch::of_keys([key]));
    }
    let expected = ["a1 z1 a2 lzzz a3", "z2 m", "z4 a4 m4"];
    assert_eq!(contents(&broker), expected);
    assert_eq!(states(&broker), ["sealed", "sealed", "active"]);
    let described = broker.partitions(TOPIC);
    assert_eq!(described.iter().map(|partition| &partition.parents[..]).collect::<Vec<_>>(), [&[][..], &[0], &[0, 1]]);
    broker.restart();
    assert_eq!(broker.partitions(TOPIC), described);
    assert_eq!(contents(&broker), expected);
}

#[test]
fn the_base_offset_is_true_for_a_batch_that_stayed_whole_where_it_was_sent_and_else_minus_one() {
    let (broker, mut client) = one_range(&[]);
    assert_eq!(client.produce(TOPIC, 0, &Batch::of_keys(["a", "z"])), 0);
    broker.split(TOPIC, "m");
    let cases = [
        (0, ["a", "b"], 2),
        (1, ["y", "z"], 0),
        (0, ["y", "z"], -1),
        (1, ["a", "b"], -1),
        (0, ["a", "z"], -1),
        (1, ["a", "z"], -1),
        (0, ["a", "b"], 8),
        (1, ["y", "z"], 6),
    ];
    for (ingress, keys, expected) in cases {
        assert_eq!(client.produce(TOPIC, ingress, &Batch::of_keys(keys)), expected, "{keys:?} sent to {ingress}");
    }
}

#[test]
fn a_divided_batch_keeps_every_field_of_its_records_and_its_codec() {
    let (broker, mut client) = one_range(&[]);
    broker.split(TOPIC, "m");
    let headers = vec![("h".to_owned(), Some(Bytes::from("1"))), ("h".to_owned(), None)];
    let sent = [
        Record { headers: headers.clone(), ..Record::new(Some("z"), "headers") },
        Record { value: None, ..Record::new(Some("a"), "") },
        Record { timestamp: now_ms() - 5000, ..Record::new(Some("y"), "older") },
        Record { headers, ..Record::new(Some(""), "an empty key is the lowest") },
    ];
    let codecs = [Codec::None, Codec::Gzip, Codec::Snappy, Codec::Lz4, Codec::Zstd];
    for codec in codecs {
        client.produce(TOPIC, 0, &Batch::new(sent.clone()).compressed(codec));
    }
    for (partition, own) in [(0, [1, 3]), (1, [0, 2])] {
        let stored = broker.client().read_batches(TOPIC, partition);
        assert_eq!(stored.len(), codecs.len());
        for (batch, codec) in stored.into_iter().zip(codecs) {
            assert_eq!(if batch.codec == Codec::XerialSnappy { Codec::Snappy } else { batch.codec }, codec);
            let records: Vec<Record> = batch.records.into_iter().map(|record| Record { offset: 0, ..record }).collect();
            assert_eq!(records, own.map(|index| sent[index].clone()));
        }
    }
}

#[test]
fn a_bad_batch_or_address_stores_nothing_and_spares_its_neighbours() {
    let (broker, mut client) = one_range(&[]);
    broker.split(TOPIC, "m");
    let mut corrupt = Batch::of_keys(["a-bad", "z-bad"]).encode();
    corrupt[position::CRC] ^= 1;
    let mut request = produce_request(TOPIC, 0, corrupt);
    for (ingress, keys) in [(1, ["a", "z"]), (2, ["a-astray", "z-astray"])] {
        let more = only(produce_request(TOPIC, ingress, Batch::of_keys(keys).encode()).topic_data);
        request.topic_data[0].partition_data.extend(more.partition_data);
    }
    let replies = only(client.call(PRODUCE, &request).responses).partition_responses;
    let errors: Vec<_> = replies.iter().map(|reply| (reply.index, error(reply.error_code))).collect();
    assert_eq!(errors, [(0, Some(CorruptMessage)), (1, None), (2, Some(UnknownTopicOrPartition))]);
    assert_eq!(contents(&broker), ["a", "z"]);
}

#[test]
fn an_initial_count_divides_the_first_byte_evenly() {
    let broker = options().start();
    broker.cli(&["topic", "create", TOPIC, "--dynamic", "--partitions", "4"]);
    let keyed = |byte: u8| Record { key: Some(vec![byte, 7].into()), ..Record::new(None, &format!("{byte:02x}")) };
    broker.client().produce(TOPIC, 0, &Batch::new([0x00, 0x3f, 0x40, 0x7f, 0x80, 0xbf, 0xc0, 0xff].map(keyed)));
    assert_eq!(contents(&broker), ["00 3f", "40 7f", "80 bf", "c0 ff"]);
}

#[test]
fn keyless_records_stay_with_their_address_and_spread_over_the_ranges() {
    let broker = options().start();
    broker.cli(&["topic", "create", TOPIC, "--dynamic", "--partitions", "2", "--config", "reserved.partitions=16"]);
    let mut client = broker.client();
    for ingress in (0..16).chain(0..16) {
        client.produce(TOPIC, ingress, &Batch::of_values([ingress.to_string(), ingress.to_string()]));
    }
    let (low, high) = (client.read_values(TOPIC, 0), client.read_values(TOPIC, 1));
    assert_eq!(low.len() + high.len(), 64);
    assert!(!low.is_empty() && !high.is_empty() && low.iter().all(|value| !high.contains(value)), "{low:?} {high:?}");
}

#[test]
fn the_hash_key_space_spreads_ever_growing_keys() {
    let broker = options().start();
    broker.cli(&["topic", "create", TOPIC, "--dynamic", "--partitions", "4", "--config", "key.space=hash"]);
    let mut client = broker.client();
    let keys = crate::support::numbered("order-", 400);
    client.produce(TOPIC, 3, &Batch::of_keys(&keys));
    for partition in 0..4 {
        let is_owned = |key: &&String| xxhash_rust::xxh64::xxh64(key.as_bytes(), 0) >> 62 == partition as u64;
        assert_eq!(client.read_values(TOPIC, partition), keys.iter().filter(is_owned).cloned().collect::<Vec<_>>());
    }
    let before = client.read_values(TOPIC, 0);
    broker.cli(&["topic", "split", TOPIC, "--partition", "0"]);
    client.produce(TOPIC, 0, &Batch::of_keys(&before));
    let (kept, moved) =
        (client.read_values(TOPIC, 0).len() - before.len(), broker.client().read_values(TOPIC, 4).len());
    assert!(kept > 0 && moved > 0 && kept + moved == before.len(), "{kept} kept, {moved} moved");
}

#[test]
fn senseless_changes_are_refused_and_change_nothing() {
    let (broker, mut client) = one_range(&[]);
    client.create_topic("static", 2, &[]);
    for at in ["h", "p", "t"] {
        broker.split(TOPIC, at);
    }
    // Empty, the two would soon turn from sealed to free.
    client.produce(TOPIC, 0, &Batch::of_keys(["q", "z"]));
    broker.merge(TOPIC, 2, 3);
    let before = broker.partitions(TOPIC);
    let refused: [&[&str]; 10] = [
        &["split", TOPIC, "--at", "h"],
        &["split", TOPIC, "--partition", "2"],
        &["split", TOPIC, "--partition", "99"],
        &["split", "static", "--at", "h"],
        &["split", "unknown", "--at", "h"],
        &["merge", TOPIC, "0", "4"],
        &["merge", TOPIC, "1", "1"],
        &["merge", TOPIC, "1", "2"],
        &["merge", TOPIC, "1", "99"],
        &["merge", "static", "0", "1"],
    ];
    for args in refused {
        let outcome = broker.try_cli(&[&["topic"], args].concat());
        assert!(outcome.as_ref().is_err_and(|message| !message.is_empty()), "{args:?}: {outcome:?}");
    }
    let grown = CreatePartitionsTopic::default().with_name(text(TOPIC)).with_count(9).with_assignments(None);
    assert_ne!(
        only(client.call(3, &CreatePartitionsRequest::default().with_topics(vec![grown])).results).error_code,
        0
    );
    assert_eq!(broker.partitions(TOPIC), before);
}
