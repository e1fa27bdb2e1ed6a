//! Topics made from other topics' key ranges.

mod clients;
mod faults;
mod one_node;
mod transactions;

use compat_tests::batch::{Batch, Record};
use compat_tests::requests::*;
use compat_tests::{Broker, Options, wait_for, wait_until};
use rdkafka::Offset;

use crate::support::files::{assert_no_orphans, data_files, has_on_disk, log_dir};
use crate::support::partitions::{await_leading, consume_to_end, create_on, write};

fn options() -> Options {
    let options = crate::support::options().set("log.retention.check.interval.ms", 100);
    options.set("log.cleaner.backoff.ms", 50).hook("patient-peers")
}

fn try_clone(node: &Broker, name: &str, sources: &[&str], more: &[&str]) -> Result<(), String> {
    let sources = sources.iter().flat_map(|source| ["--source", source]);
    node.try_cli(&["topic", "clone", name].into_iter().chain(sources).chain(more.iter().copied()).collect::<Vec<_>>())
        .map(drop)
}

#[track_caller]
fn clone(node: &Broker, name: &str, sources: &[&str]) {
    try_clone(node, name, sources, &[]).unwrap();
}

/// `a=1 =2` is a value for `a` and one without a key.
fn batch(records: &str) -> Batch {
    let pairs = records.split(' ').map(|word| word.split_once('=').unwrap());
    Batch::new(pairs.map(|(key, value)| Record::new(Some(key).filter(|key| !key.is_empty()), value)))
}

/// What librdkafka hands an application until it reports the partition's end, as `OFFSET:KEY=VALUE`.
#[track_caller]
fn consumed_as(node: &Broker, topic: &str, partition: i32, settings: &[(&str, &str)]) -> String {
    let start = node.client().connect_to_leader(topic, partition).offset_at(topic, partition, EARLIEST);
    let rows = consume_to_end(node, topic, partition, Offset::Offset(start), settings).into_iter();
    let shown =
        rows.map(|(offset, key, value)| format!("{offset}:{}={}", key.unwrap_or_default(), value.unwrap_or_default()));
    shown.collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn consumed(node: &Broker, topic: &str, partition: i32) -> String {
    consumed_as(node, topic, partition, &[])
}
