//! Disks that fill up, fail or flip bytes, and a process without file descriptors.

mod descriptors;
mod failures;
mod full;

use std::fs;
use std::path::PathBuf;

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Options, wait_for};
use kafka_protocol::ResponseError::KafkaStorageError;
use kafka_protocol::messages::BrokerId;
use kafka_protocol::messages::create_topics_request::CreatableReplicaAssignment;

use crate::support::numbered;

const TOPIC: &str = "events";

/// With a disk that obeys [`set_faults`], and loses what was not synced when the broker is killed.
fn options() -> Options {
    let options = crate::support::options().set("log.retention.check.interval.ms", 100);
    options.hook("lossy-disk").hook("disk-faults").hook("patient-peers")
}

/// Any of `writes`, `syncs` and `free=BYTES`. They apply from the broker's next write on.
fn set_faults(node: &Broker, faults: &str) {
    let [new, path] = ["faults.new", "faults"].map(|name| node.data_dir().join(name));
    fs::write(&new, faults).and_then(|()| fs::rename(new, path)).unwrap();
}

/// Creates a topic of one partition. The first of `replicas` leads whenever it can.
pub fn create_on(node: &Broker, name: &str, replicas: &[i32], configs: &[(&str, &str)]) {
    let replicas =
        CreatableReplicaAssignment::default().with_broker_ids(replicas.iter().copied().map(BrokerId).collect());
    let created = node.client().try_create_topic(creatable_topic(name, -1, configs).with_assignments(vec![replicas]));
    assert_eq!(error(created.error_code), None, "{:?}", created.error_message);
}

pub fn log_dir(node: &Broker, topic: &str, partition: i32) -> PathBuf {
    node.data_dir().join(format!("logs/{}-{partition}", node.client().topic_metadata(topic).topic_id))
}

/// Of partition 0, oldest first.
pub fn data_files(node: &Broker, topic: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(log_dir(node, topic, 0)).into_iter().flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
    paths.sort();
    paths
}

/// Writes once, however often it takes to send, and gives the base offset.
#[track_caller]
pub fn write(node: &Broker, topic: &str, partition: i32, batch: Batch) -> i64 {
    let batch = batch.by(node.client().new_producer()).encode();
    let reply = retrying("a write", || {
        let reply = node.client().connect_to_leader(topic, partition).try_produce(topic, partition, batch.clone());
        (reply.error_code, reply)
    });
    assert_eq!(error(reply.error_code), None, "{:?}", reply.error_message);
    reply.base_offset
}

/// Waits until `node` leads partition 0.
#[track_caller]
pub fn await_leading(node: &Broker, topic: &str) -> Client {
    let mut client = node.client();
    wait_for("the node to lead", || {
        error(client.list_offset(topic, 0, LATEST).error_code).map_or(Ok(()), |e| Err(e.to_string()))
    });
    client
}

/// The message with which a write is refused.
#[track_caller]
fn refusal(client: &mut Client, topic: &str, batch: &Batch) -> String {
    let reply = client.try_produce(topic, 0, batch.encode());
    assert_eq!(error(reply.error_code), Some(KafkaStorageError), "{:?}", reply.error_message);
    reply.error_message.unwrap().to_string()
}
