//! Topics made from other topics' key ranges.

mod clients;
mod faults;
mod one_node;

use std::time::{Duration, Instant};

use compat_tests::batch::{Batch, Record};
use compat_tests::requests::*;
use compat_tests::{Broker, Options, PATIENCE, wait_for, wait_until};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use crate::disk::{await_leading, create_on, data_files, log_dir, write};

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
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", node.address()).set("group.id", "unused").set("enable.auto.commit", "false");
    config.set("enable.partition.eof", "true").set("check.crcs", "true").set("fetch.wait.max.ms", "10");
    settings.iter().for_each(|(name, value)| _ = config.set(*name, *value));
    let (consumer, mut assignment) = (config.create::<BaseConsumer>().unwrap(), TopicPartitionList::new());
    let start = node.client().connect_to_leader(topic, partition).offset_at(topic, partition, EARLIEST);
    assignment.add_partition_offset(topic, partition, Offset::Offset(start)).unwrap();
    consumer.assign(&assignment).unwrap();
    let (began, mut rows) = (Instant::now(), Vec::new());
    let text = |bytes: Option<&[u8]>| String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned();
    while began.elapsed() < PATIENCE {
        match consumer.poll(Duration::from_millis(100)) {
            Some(Ok(each)) => rows.push(format!("{}:{}={}", each.offset(), text(each.key()), text(each.payload()))),
            Some(Err(KafkaError::PartitionEOF(_))) => return rows.join(" "),
            // Such as for a node that is down.
            _ => {}
        }
    }
    panic!("the consumer did not reach the end of {topic}-{partition}: {rows:?}");
}

#[track_caller]
fn consumed(node: &Broker, topic: &str, partition: i32) -> String {
    consumed_as(node, topic, partition, &[])
}
