//! Finding offsets by time and by leader epoch.

use compat_tests::Client;
use compat_tests::batch::{Batch, Codec, Record, now_ms};
use compat_tests::requests::*;
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::offset_for_leader_epoch_request::{OffsetForLeaderPartition, OffsetForLeaderTopic};
use kafka_protocol::messages::{BrokerId, OffsetForLeaderEpochRequest};

use super::retention::small_segments;
use super::versions::leader_epoch;
use super::{await_kafka_leaders, broker, new_topic, one_partition, options, start};

pub fn epoch_request(topic: &str, epoch: i32) -> OffsetForLeaderEpochRequest {
    let partition = OffsetForLeaderPartition::default().with_leader_epoch(epoch);
    let topic = OffsetForLeaderTopic::default().with_topic(text(topic)).with_partitions(vec![partition]);
    OffsetForLeaderEpochRequest::default().with_replica_id(BrokerId(-1)).with_topics(vec![topic])
}

fn lookup(client: &mut Client, topic: &str, timestamp: i64) -> (i64, i64) {
    let reply = client.list_offset(topic, 0, timestamp);
    assert_eq!(error(reply.error_code), None);
    (reply.offset, reply.timestamp)
}

#[test]
fn a_time_lookup_gives_the_first_record_at_or_after_that_time() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[small_segments()]);
    let mut rng = fastrand::Rng::with_seed(1);
    let base = now_ms() - 10_000;
    // Rising on the whole, but out of order within batches, between them and across segments.
    let times: Vec<i64> = (0..150).map(|index| base + 2 * index + rng.i64(0..60)).collect();
    let codecs = [Codec::None, Codec::Gzip, Codec::Snappy, Codec::XerialSnappy, Codec::Lz4, Codec::Zstd];
    for (chunk, &codec) in times.chunks(5).zip(codecs.iter().cycle()) {
        let records = chunk.iter().map(|&timestamp| Record { timestamp, ..Record::new(None, &"v".repeat(60)) });
        client.produce(&topic, 0, &Batch::new(records).compressed(codec));
    }
    for asked in (base - 1..base + 365).chain([0, i64::MAX]) {
        let expected = (0..).zip(times.iter().copied()).find(|&(_, time)| time >= asked).unwrap_or((-1, -1));
        assert_eq!(lookup(&mut client, &topic, asked), expected, "at {asked}");
    }
    let newest = *times.iter().max().unwrap();
    let offset = times.iter().position(|&time| time == newest).unwrap() as i64;
    assert_eq!(lookup(&mut client, &topic, MAX_TIMESTAMP), (offset, newest));
}

#[test]
fn an_empty_partition_has_ends_but_no_times() {
    let (_broker, mut client, topic) = one_partition();
    for (asked, expected) in [(EARLIEST, (0, -1)), (LATEST, (0, -1)), (0, (-1, -1)), (MAX_TIMESTAMP, (-1, -1))] {
        assert_eq!(lookup(&mut client, &topic, asked), expected, "at {asked}");
    }
    let missing = client.list_offset(&topic, 1, LATEST);
    assert_eq!((error(missing.error_code), missing.offset, missing.timestamp), (Some(UnknownTopicOrPartition), -1, -1));
}

#[test]
fn leader_epochs_end_where_the_next_begins_and_fence_stale_readers() {
    let mut broker = start(options());
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[]);
    client.produce(&topic, 0, &Batch::of_values(["a", "b", "c"]));
    let old = leader_epoch(&mut client, &topic);
    broker.restart();
    let mut client = broker.client();
    await_kafka_leaders(&mut client, &topic, 1);
    assert_eq!(client.produce(&topic, 0, &Batch::of_values(["d", "e"])), 3);
    let current = leader_epoch(&mut client, &topic);
    assert!(current > old, "a restart begins a new epoch");
    let stored: Vec<i32> = client.read_batches(&topic, 0).iter().map(|batch| batch.leader_epoch).collect();
    assert_eq!(stored, [old, current]);

    for (asked, expected) in [(current, (current, 5)), (old, (old, 3)), (current + 1, (-1, -1))] {
        let end = only(only(client.call(4, &epoch_request(&topic, asked)).topics).partitions);
        assert_eq!((end.error_code, (end.leader_epoch, end.end_offset)), (0, expected), "epoch {asked}");
    }

    for (believed, expected) in
        [(old, Some(FencedLeaderEpoch)), (current, None), (current + 1, Some(UnknownLeaderEpoch))]
    {
        let mut fetch = fetch_request(&topic, &[(0, 0)]);
        fetch.topics[0].partitions[0].current_leader_epoch = believed;
        assert_eq!(error(client.call(FETCH, &fetch).responses[0].partitions[0].error_code), expected);
        let mut list = list_offsets_request(&topic, 0, LATEST);
        list.topics[0].partitions[0].current_leader_epoch = believed;
        assert_eq!(error(client.call(LIST_OFFSETS, &list).topics[0].partitions[0].error_code), expected);
        let mut end = epoch_request(&topic, old);
        end.topics[0].partitions[0].current_leader_epoch = believed;
        assert_eq!(error(client.call(4, &end).topics[0].partitions[0].error_code), expected);
    }
}
