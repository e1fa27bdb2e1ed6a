//! Retention by time and by size.

use compat_tests::batch::{Batch, Record, now_ms};
use compat_tests::requests::*;
use compat_tests::{Client, wait_until};
use kafka_protocol::ResponseError::OffsetOutOfRange;

use super::{against_kafka, await_kafka_leaders, broker, new_topic, options, start};

const HOUR_MS: i64 = 3_600_000;
const AN_HOUR: (&str, &str) = ("retention.ms", "3600000");

/// The setting for segments of 1 KiB, which Kafka allows under another name only.
pub fn small_segments() -> (&'static str, &'static str) {
    (if against_kafka() { "internal.segment.bytes" } else { "segment.bytes" }, "1024")
}

/// Writes batches of one record each, of which a small segment holds two or three.
fn fill(client: &mut Client, topic: &str, count: usize, age_ms: i64) {
    for _ in 0..count {
        let record = Record { timestamp: now_ms() - age_ms, ..Record::new(None, &"x".repeat(400)) };
        client.produce(topic, 0, &Batch::new([record]));
    }
}

#[test]
fn old_segments_go_and_young_ones_stay() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[small_segments(), AN_HOUR]);
    let for_ever = new_topic(&mut client, 1, &[small_segments(), ("retention.ms", "-1")]);
    fill(&mut client, &for_ever, 10, 1000 * HOUR_MS);
    fill(&mut client, &topic, 20, 2 * HOUR_MS);
    fill(&mut client, &topic, 10, 0);
    wait_until("the old records to go", || client.offset_at(&topic, 0, EARLIEST) >= 18);
    let start = client.offset_at(&topic, 0, EARLIEST);
    assert!(start <= 20, "young records went too: the log starts at {start}");
    assert_eq!(error(client.fetch(&topic, 0, 0).error_code), Some(OffsetOutOfRange));
    let young = client.fetch(&topic, 0, 20);
    assert!((18..=20).contains(&young.log_start_offset));
    assert_eq!(records(&young)[0].offset, 20);
    assert_eq!(client.read_records(&for_ever, 0).len(), 10);
}

#[test]
fn a_log_over_its_size_loses_its_oldest_segments() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[small_segments(), ("retention.bytes", "5000")]);
    fill(&mut client, &topic, 40, 0);
    // Ten batches are within the size, and one more segment may stay.
    wait_until("the log to shrink", || client.offset_at(&topic, 0, EARLIEST) >= 26);
    let start = client.offset_at(&topic, 0, EARLIEST);
    assert!(start <= 32, "too much went: the log starts at {start}");
    assert_eq!(records(&client.fetch(&topic, 0, 32))[0].offset, 32);
}

#[test]
fn a_log_that_expired_whole_keeps_its_offsets_also_across_a_restart() {
    let mut broker = start(options());
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[AN_HOUR]);
    fill(&mut client, &topic, 3, 2 * HOUR_MS);
    wait_until("the log to empty", || client.offset_at(&topic, 0, EARLIEST) == 3);
    broker.kill();
    broker.restart();
    let mut client = broker.client();
    await_kafka_leaders(&mut client, &topic, 1);
    assert_eq!([EARLIEST, LATEST].map(|end| client.offset_at(&topic, 0, end)), [3, 3]);
    assert_eq!(client.produce(&topic, 0, &Batch::of_values(["young"])), 3);
    assert_eq!(client.read_values(&topic, 0), ["young"]);
}
