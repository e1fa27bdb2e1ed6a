//! Compacted topics.

mod lineage;
mod moves;
mod one_node;
mod replicas;
mod transactions;

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use compat_tests::batch::{Batch, Record};
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Options, PATIENCE, wait_for};
use kafka_protocol::ResponseError::{NotLeaderOrFollower, OffsetOutOfRange};
use rdkafka::Offset;

use crate::support::files::{data_on_disk, has_on_disk, log_dir};
use crate::support::partitions::{ask_leader, await_leading, consume_to_end, create_on, write};

const TOPIC: &str = "table";
const BACKOFF: &str = "log.cleaner.backoff.ms";
/// Everything is compacted soon after it is written, and tombstones stay.
const EAGER: [(&str, &str); 3] =
    [("cleanup.policy", "compact"), ("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0")];
const NO_TOMBSTONES: (&str, &str) = ("delete.retention.ms", "0");

/// A record's offset, key and value.
type Row = (i64, String, Option<String>);

fn options() -> Options {
    crate::support::options().set(BACKOFF, 50).set("log.retention.check.interval.ms", 100).hook("patient-peers")
}

fn eager<'a>(more: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
    [&EAGER, more].concat()
}

/// `a=1 b` is a value for `a` and a tombstone for `b`.
fn batch(records: &str) -> Batch {
    Batch::new(records.split(' ').map(|word| match word.split_once('=') {
        Some((key, value)) => Record::new(Some(key), value),
        None => Record { value: None, ..Record::new(Some(word), "") },
    }))
}

/// As [`batch`] takes them, each behind its offset.
fn shown(rows: &[Row]) -> String {
    let show = |(offset, key, value): &Row| match value {
        Some(value) => format!("{offset}:{key}={value}"),
        None => format!("{offset}:{key}"),
    };
    rows.iter().map(show).collect::<Vec<_>>().join(" ")
}

/// All that a partition holds, by raw fetches. Markers have the key `commit` or `abort`.
#[track_caller]
fn stored(node: &Broker, partition: i32) -> Vec<Row> {
    ask_leader(node, TOPIC, partition, |leader| {
        let [start, end] = [EARLIEST, LATEST].map(|timestamp| leader.list_offset(TOPIC, partition, timestamp));
        if let Some(code) = [start.error_code, end.error_code].into_iter().find(|code| *code != 0) {
            return (code, Vec::new());
        }
        let (mut next, mut rows) = (start.offset, Vec::new());
        while next < end.offset {
            let data = leader.fetch(TOPIC, partition, next);
            match error(data.error_code) {
                None => {}
                // The log start may have moved on, which is worth another try too.
                Some(OffsetOutOfRange) => return (NotLeaderOrFollower.code(), rows),
                Some(_) => return (data.error_code, rows),
            }
            rows.extend(records(&data).iter().filter(|record| record.offset >= next).map(|record| {
                match record.key.as_deref() {
                    Some([0, 0, 0, commits]) => {
                        (record.offset, ["abort", "commit"][usize::from(*commits)].to_owned(), None)
                    }
                    _ => (record.offset, record.key_text(), record.value.as_ref().map(|_| record.value_text())),
                }
            }));
            next = end_of(data.records.as_ref().unwrap()).filter(|after| *after > next).expect("a fetch gets further");
        }
        (0, rows)
    })
}

/// The offset after the last batch, which may have lost its last records.
fn end_of(mut batches: &[u8]) -> Option<i64> {
    let mut end = None;
    while !batches.is_empty() {
        let number = |at: usize, size| batches[at..at + size].iter().fold(0, |sum, byte| sum << 8 | i64::from(*byte));
        end = Some(number(0, 8) + number(23, 4) + 1);
        batches = &batches[12 + number(8, 4) as usize..];
    }
    end
}

#[track_caller]
fn await_stored(node: &Broker, partition: i32, expected: &str) {
    wait_for(&format!("partition {partition} to hold {expected}"), || {
        let found = shown(&stored(node, partition));
        if found == expected { Ok(()) } else { Err(found) }
    });
}

/// What librdkafka hands a `read_committed` application, from `from` until it reports the partition's end.
#[track_caller]
fn consumed(node: &Broker, partition: i32, from: Offset) -> Vec<Row> {
    let rows = consume_to_end(node, TOPIC, partition, from, &[("auto.offset.reset", "earliest")]);
    rows.into_iter().map(|(offset, key, value)| (offset, key.expect("a compacted record has a key"), value)).collect()
}

/// What an application that reads these in order ends up with.
fn table_of(rows: impl IntoIterator<Item = Row>) -> BTreeMap<String, String> {
    let newest: BTreeMap<_, _> = rows.into_iter().map(|(_, key, value)| (key, value)).collect();
    newest.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

/// What compaction leaves of these in the end.
fn live(written: &[Row]) -> Vec<Row> {
    let newest: BTreeMap<_, _> = written.iter().map(|row| (&row.1, row.0)).collect();
    written.iter().filter(|row| newest[&row.1] == row.0 && row.2.is_some()).cloned().collect()
}

/// Gives the cleaner a whole round, for a test that it leaves something alone: it must compact another topic twice.
fn await_rounds(node: &Broker, name: &str) {
    node.client().create_topic(name, 1, &EAGER);
    for offset in 1..=3 {
        let mut leader = node.client().connect_to_leader(name, 0);
        leader.produce(name, 0, &batch(if offset == 1 { "a=1 a=1" } else { "a=1" }));
        compat_tests::wait_until("a round of the cleaner", || {
            records(&leader.fetch(name, 0, 0)).first().is_some_and(|first| first.offset == offset)
        });
    }
}
