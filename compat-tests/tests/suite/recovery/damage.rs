//! Files that were torn, deleted or garbled while the broker was down.

use std::fs;
use std::path::{Path, PathBuf};

use compat_tests::Broker;
use compat_tests::batch::{Batch, Record, now_ms};
use compat_tests::requests::*;
use kafka_protocol::ResponseError::KafkaStorageError;

use crate::support::files::{files, log_dir};
use crate::support::numbered;

const TOPIC: &str = "audit";

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn find(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap()
}

/// A broker whose two partitions each hold the values, one to a batch, and the only segment of partition 0.
fn filled(values: &[String]) -> (Broker, PathBuf) {
    let broker = Broker::start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 2, &[]);
    for value in values {
        (0..2).for_each(|partition| _ = client.produce(TOPIC, partition, &Batch::of_values([value])));
    }
    let segment = only(files(&log_dir(&broker, TOPIC, 0), "log"));
    (broker, segment)
}

#[test]
fn a_torn_tail_is_trimmed_and_the_log_goes_on() {
    let mut values = numbered("value-", 5);
    let (mut broker, segment) = filled(&values);
    let unfinished = |offset: usize, length: usize| {
        let mut bytes = Batch::of_values(["never acknowledged"]).encode();
        bytes[..8].copy_from_slice(&(offset as i64).to_be_bytes());
        bytes[..length].to_vec()
    };
    for tail in [unfinished(5, 70), unfinished(6, 10), vec![0; 4096]] {
        broker.kill();
        edit(&segment, |bytes| bytes.extend(tail));
        broker.restart();
        let mut client = broker.client();
        assert_eq!(client.read_values(TOPIC, 0), values);
        assert_eq!(client.produce(TOPIC, 0, &Batch::of_values(["more"])), values.len() as i64);
        values.push("more".to_owned());
    }
    broker.restart();
    assert_eq!(broker.client().read_values(TOPIC, 0), values);
}

#[test]
fn deleted_or_garbled_indexes_are_rebuilt() {
    let mut broker = Broker::start();
    let mut client = broker.client();
    client.create_topic(TOPIC, 1, &[("segment.bytes", "20000")]);
    let (start, values) = (now_ms() - 1000, numbered(&"x".repeat(1000), 70));
    for (timestamp, value) in (start..).zip(&values) {
        client.produce(TOPIC, 0, &Batch::new([Record { timestamp, ..Record::new(None, value) }]));
    }
    let dir = log_dir(&broker, TOPIC, 0);
    let harms: [fn(&Path); 4] = [
        |path| fs::remove_file(path).unwrap(),
        |path| edit(path, |bytes| fastrand::Rng::with_seed(1).fill(bytes)),
        |path| edit(path, |bytes| bytes.truncate(bytes.len() / 2)),
        |path| edit(path, |bytes| bytes.iter_mut().rev().take(8).for_each(|byte| *byte ^= 1)),
    ];
    for harm in harms {
        broker.stop();
        let indexes = files(&dir, "index");
        assert!(indexes.len() >= 3, "{indexes:?}");
        indexes.iter().for_each(|path| harm(path));
        broker.restart();
        let mut client = broker.client();
        for offset in (0..70).step_by(3) {
            assert_eq!(client.offset_at(TOPIC, 0, start + offset), offset);
            assert_eq!(records(&client.fetch(TOPIC, 0, offset))[0].offset, offset);
        }
        assert!(client.read_values(TOPIC, 0) == values);
    }
}

#[test]
fn a_flipped_byte_is_reported_and_harms_no_other_partition() {
    let values = numbered("value-", 5);
    let (mut broker, segment) = filled(&values);
    let flip = |bytes: &mut Vec<u8>| {
        let at = find(bytes, "alue-2") - 1;
        bytes[at] ^= 1;
    };
    broker.kill();
    edit(&segment, flip);
    let damaged = fs::read(&segment).unwrap();
    broker.restart();

    let mut client = broker.client();
    assert_eq!(client.read_values(TOPIC, 1), values);
    assert_eq!(client.produce(TOPIC, 1, &Batch::of_values(["more"])), 5);
    assert_eq!(error(client.fetch(TOPIC, 0, 0).error_code), Some(KafkaStorageError));
    assert_eq!(error(client.list_offset(TOPIC, 0, LATEST).error_code), Some(KafkaStorageError));
    assert_eq!(
        error(client.try_produce(TOPIC, 0, Batch::of_values(["more"]).encode()).error_code),
        Some(KafkaStorageError)
    );
    assert!(broker.log().contains(segment.to_str().unwrap()), "the log does not name the file");

    // Nothing was thrown away, so mending the byte brings everything back.
    broker.stop();
    assert!(fs::read(&segment).unwrap() == damaged);
    edit(&segment, flip);
    broker.restart();
    assert_eq!(broker.client().read_values(TOPIC, 0), values);
}
