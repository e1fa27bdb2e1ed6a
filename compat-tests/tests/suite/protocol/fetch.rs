//! Fetch: byte limits, errors and the long poll.

use std::time::{Duration, Instant};

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Client, wait_for};
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::{DeleteTopicsRequest, FetchRequest};
use uuid::Uuid;

use super::{broker, new_topic, one_partition, options, start, unique};

const A_WHILE: Duration = Duration::from_millis(300);

/// A request that waits for `min_bytes` for longer than any test does.
fn long_poll(topic: &str, positions: &[(i32, i64)], min_bytes: i32) -> FetchRequest {
    fetch_request(topic, positions).with_min_bytes(min_bytes).with_max_wait_ms(10 * TIMEOUT_MS)
}

fn batch_counts(client: &mut Client, request: &FetchRequest) -> Vec<usize> {
    only(client.call(FETCH, request).responses).partitions.iter().map(|data| batches(data).len()).collect()
}

#[test]
fn records_is_never_null_not_even_beside_an_error() {
    let (_broker, mut client, topic) = one_partition();
    let cases = [
        (topic.clone(), 0, 0, None),
        (topic.clone(), 0, 1, Some(OffsetOutOfRange)),
        (topic.clone(), 0, -5, Some(OffsetOutOfRange)),
        (topic, 3, 0, Some(UnknownTopicOrPartition)),
        (unique("unknown"), 0, 0, Some(UnknownTopicOrPartition)),
    ];
    for (topic, partition, offset, expected) in cases {
        let data = client.fetch(&topic, partition, offset);
        assert_eq!((error(data.error_code), data.records), (expected, Some(bytes::Bytes::new())));
    }
    let mut by_id = fetch_request("", &[(0, 0)]);
    by_id.topics[0].topic_id = Uuid::from_u128(77);
    let data = only(only(client.call(13, &by_id).responses).partitions);
    assert_eq!((error(data.error_code), data.records), (Some(UnknownTopicId), Some(bytes::Bytes::new())));
}

#[test]
fn the_first_partition_with_data_gives_a_whole_batch_and_later_ones_keep_to_the_limits() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 3, &[]);
    let batch = Batch::of_values(["x".repeat(1000)]);
    let size = batch.encode().len() as i32;
    for partition in [1, 1, 1, 2, 2, 2] {
        client.produce(&topic, partition, &batch);
    }
    let limited = |total: i32, each: i32| {
        let mut request = fetch_request(&topic, &[(0, 0), (1, 0), (2, 0)]).with_max_bytes(total);
        request.topics[0].partitions.iter_mut().for_each(|partition| partition.partition_max_bytes = each);
        request
    };
    assert_eq!(batch_counts(&mut client, &limited(1, i32::MAX)), [0, 1, 0]);
    assert_eq!(batch_counts(&mut client, &limited(i32::MAX, 1)), [0, 1, 0]);
    assert_eq!(batch_counts(&mut client, &limited(0, 0)), [0, 1, 0]);
    assert_eq!(batch_counts(&mut client, &limited(i32::MAX, size * 5 / 2)), [0, 2, 2]);
    assert_eq!(batch_counts(&mut client, &limited(size * 9 / 2, i32::MAX)), [0, 3, 1]);
    assert_eq!(batch_counts(&mut client, &limited(i32::MAX, i32::MAX)), [0, 3, 3]);
}

#[test]
fn a_fetch_from_inside_a_batch_gives_that_whole_batch() {
    let (_broker, mut client, topic) = one_partition();
    for _ in 0..3 {
        client.produce(&topic, 0, &Batch::of_values(["a", "b", "c"]));
    }
    for offset in 0..9 {
        let offsets: Vec<i64> = records(&client.fetch(&topic, 0, offset)).iter().map(|record| record.offset).collect();
        assert_eq!(offsets, Vec::from_iter(offset / 3 * 3..9));
    }
}

#[test]
fn a_fetch_short_of_its_minimum_returns_at_its_deadline_and_no_sooner() {
    let (_broker, mut client, topic) = one_partition();
    client.produce(&topic, 0, &Batch::of_values(["small"]));
    for (offset, min_bytes, batch_count) in [(1, 1, 0), (0, 100_000, 1)] {
        let started = Instant::now();
        let request = fetch_request(&topic, &[(0, offset)]).with_min_bytes(min_bytes).with_max_wait_ms(400);
        assert_eq!(batch_counts(&mut client, &request), [batch_count]);
        // Kafka's timer counts whole milliseconds.
        assert!(started.elapsed() >= Duration::from_millis(398), "{:?}", started.elapsed());
    }
}

#[test]
fn a_waiting_fetch_returns_once_its_partitions_together_have_the_minimum() {
    let broker = broker();
    let (mut reader, mut writer) = (broker.client(), broker.client());
    let topic = new_topic(&mut writer, 2, &[]);
    let batch = Batch::of_values(["x".repeat(1000)]);
    let pending = reader.send(FETCH, &long_poll(&topic, &[(0, 0), (1, 0)], 1500));
    writer.produce(&topic, 0, &batch);
    assert!(reader.stays_silent_for(A_WHILE));
    writer.produce(&topic, 1, &batch);
    for data in only(reader.receive(pending).responses).partitions {
        assert_eq!((records(&data).len(), data.high_watermark), (1, 1));
    }
}

#[test]
fn a_fetch_with_an_error_or_no_minimum_does_not_wait() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 2, &[]);
    for request in [long_poll(&topic, &[(0, 0), (1, 7)], 1), long_poll(&topic, &[(2, 0)], 1)] {
        assert_ne!(only(client.call(FETCH, &request).responses).partitions.last().unwrap().error_code, 0);
    }
    assert_eq!(batch_counts(&mut client, &long_poll(&topic, &[(0, 0)], 0)), [0]);
}

#[test]
fn deleting_a_topic_ends_the_fetches_that_wait_on_it() {
    let (broker, mut client, topic) = one_partition();
    let pending = client.send(FETCH, &long_poll(&topic, &[(0, 0)], 1));
    assert!(client.stays_silent_for(A_WHILE));
    broker
        .client()
        .call(5, &DeleteTopicsRequest::default().with_topic_names(vec![text(&topic)]).with_timeout_ms(TIMEOUT_MS));
    let refusal = error(only(only(client.receive(pending).responses).partitions).error_code);
    assert!(matches!(refusal, Some(UnknownTopicOrPartition | NotLeaderOrFollower)), "{refusal:?}");
}

#[test]
fn without_transactions_both_isolation_levels_read_everything() {
    let (_broker, mut client, topic) = one_partition();
    client.produce(&topic, 0, &Batch::of_values(["a", "b"]));
    for level in [0, 1] {
        let reply = client.call(FETCH, &fetch_request(&topic, &[(0, 0)]).with_isolation_level(level));
        let data = only(only(reply.responses).partitions);
        assert_eq!((records(&data).len(), data.last_stable_offset), (2, 2));
        assert_eq!(data.aborted_transactions.unwrap_or_default(), []);
    }
}

#[test]
fn a_restarted_broker_gives_current_watermarks_or_a_retriable_error() {
    let mut broker = start(options());
    let topic = new_topic(&mut broker.client(), 4, &[]);
    for partition in 0..4 {
        broker.client().produce(&topic, partition, &Batch::of_values(["a", "b", "c"]));
    }
    broker.kill();
    broker.launch();
    // Asks from the first moment that the port is open, and never produces again.
    let mut client = wait_for("the port", || Client::try_connect(broker.address()).map_err(|error| error.to_string()));
    for partition in 0..4 {
        let data = retrying("a fetch", || {
            let data = client.fetch(&topic, partition, 0);
            (data.error_code, data)
        });
        assert_eq!((data.error_code, data.high_watermark, records(&data).len()), (0, 3, 3));
        assert_eq!(client.offset_at(&topic, 3 - partition, LATEST), 3);
    }
    assert_eq!(client.produce(&topic, 0, &Batch::of_values(["d"])), 3);
}
