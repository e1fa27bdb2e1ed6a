//! Placing, writing and reading partitions, whichever node leads them.

use std::time::{Duration, Instant};

use compat_tests::batch::Batch;
use compat_tests::clients::Settings;
use compat_tests::requests::*;
use compat_tests::{Broker, Client, PATIENCE, wait_for};
use kafka_protocol::messages::BrokerId;
use kafka_protocol::messages::create_topics_request::CreatableReplicaAssignment;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

/// Creates a topic with these replicas for each partition. The first of each leads whenever it can.
#[track_caller]
pub fn create_on(node: &Broker, name: &str, replicas: &[&[i32]], configs: &[(&str, &str)]) {
    let assign = |(partition, nodes): (i32, &&[i32])| {
        let nodes = nodes.iter().copied().map(BrokerId).collect();
        CreatableReplicaAssignment::default().with_partition_index(partition).with_broker_ids(nodes)
    };
    let topic = creatable_topic(name, -1, configs).with_assignments((0..).zip(replicas).map(assign).collect());
    let result = node.client().try_create_topic(topic);
    assert_eq!(error(result.error_code), None, "creating {name}: {:?}", result.error_message);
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

/// Repeats a call to the partition's leader while its error code is a retriable one. Panics at any other error.
#[track_caller]
pub fn ask_leader<T>(node: &Broker, topic: &str, partition: i32, mut call: impl FnMut(&mut Client) -> (i16, T)) -> T {
    let (code, reply) = retrying("the leader's answer", || {
        let (code, reply) = call(&mut node.client().connect_to_leader(topic, partition));
        (code, (code, reply))
    });
    assert_eq!(error(code), None, "the answer of the leader of {topic}-{partition}");
    reply
}

/// Writes once, however often it takes to send, and gives the base offset.
#[track_caller]
pub fn write(node: &Broker, topic: &str, partition: i32, batch: Batch) -> i64 {
    let batch = batch.by(node.client().new_producer()).encode();
    ask_leader(node, topic, partition, |leader| {
        let reply = leader.try_produce(topic, partition, batch.clone());
        (reply.error_code, reply.base_offset)
    })
}

/// The offsets, keys and values that librdkafka hands an application, from `from` until it reports the partition's end.
#[track_caller]
pub fn consume_to_end(
    node: &Broker,
    topic: &str,
    partition: i32,
    from: Offset,
    settings: &Settings,
) -> Vec<(i64, Option<String>, Option<String>)> {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", node.address()).set("group.id", "unused").set("enable.auto.commit", "false");
    config.set("enable.partition.eof", "true").set("check.crcs", "true").set("fetch.wait.max.ms", "10");
    for &(name, value) in settings {
        config.set(name, value);
    }
    let consumer: BaseConsumer = config.create().unwrap();
    let mut assignment = TopicPartitionList::new();
    assignment.add_partition_offset(topic, partition, from).unwrap();
    consumer.assign(&assignment).unwrap();
    let (began, mut rows) = (Instant::now(), Vec::new());
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    while began.elapsed() < PATIENCE {
        match consumer.poll(Duration::from_millis(100)) {
            Some(Ok(message)) => rows.push((message.offset(), message.key().map(text), message.payload().map(text))),
            Some(Err(KafkaError::PartitionEOF(_))) => return rows,
            // Such as for a node that is down.
            _ => {}
        }
    }
    panic!("the consumer did not reach the end of {topic}-{partition}: {rows:?}");
}
