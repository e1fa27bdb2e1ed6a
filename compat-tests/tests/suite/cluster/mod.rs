//! Several nodes as one broker.

mod dev;
mod failover;
mod founding;
mod moves;
mod repair;
mod routing;
mod stopping;

use std::collections::BTreeSet;

use compat_tests::batch::{Batch, Record};
use compat_tests::history::{Seen, Written};
use compat_tests::requests::*;
use compat_tests::{Broker, Client, Cluster, Options, Port, wait_for};
use kafka_protocol::messages::{BrokerId, FindCoordinatorRequest, MetadataResponse, OffsetFetchRequest};
use serde_json::Value;

use crate::support::assert_as_written;
use crate::support::files::{files, log_dir};
use crate::support::partitions::create_on;

const TOPIC: &str = "events";
const BY_HAND: [(&str, &str); 1] = [("partitioning.mode", "guarded")];

/// These tests say which node fails. One that is merely starved of CPU must not be taken for dead.
fn options() -> Options {
    crate::support::options().hook("patient-peers")
}

fn three_nodes() -> Cluster {
    Cluster::start(3, &options())
}

/// Starts one more node, which is told of one member only.
fn join(cluster: &mut Cluster, member: i32, options: Options) {
    let (id, port) = (cluster.nodes.len() + 1, Port::reserve());
    let peers = format!("{member}@{}", cluster.peer_ports[member as usize - 1].address());
    let node = options.set("node.id", id).set("peer.listen", port.address()).set("peers", peers).start();
    cluster.nodes.push(node);
    cluster.peer_ports.push(port);
}

/// A partition as Metadata shows it.
#[derive(Clone, Debug, PartialEq)]
struct View {
    leader: i32,
    epoch: i32,
    preferred: i32,
    replicas: BTreeSet<i32>,
    in_sync: BTreeSet<i32>,
    offline: BTreeSet<i32>,
}

fn metadata(node: &Broker, topic: &str) -> MetadataResponse {
    node.client().call(METADATA, &metadata_request(topic).with_allow_auto_topic_creation(false))
}

fn views(node: &Broker, topic: &str) -> Vec<View> {
    let ids = |nodes: &[BrokerId]| nodes.iter().map(|node| node.0).collect();
    let partitions = only(metadata(node, topic).topics).partitions.into_iter().map(|partition| View {
        leader: partition.leader_id.0,
        epoch: partition.leader_epoch,
        preferred: partition.replica_nodes[0].0,
        replicas: ids(&partition.replica_nodes),
        in_sync: ids(&partition.isr_nodes),
        offline: ids(&partition.offline_replicas),
    });
    partitions.collect()
}

#[track_caller]
fn await_views(node: &Broker, topic: &str, what: &str, holds: impl Fn(&View) -> bool) -> Vec<View> {
    wait_for(what, || {
        let views = views(node, topic);
        if !views.is_empty() && views.iter().all(&holds) { Ok(views) } else { Err(format!("{views:?}")) }
    })
}

/// Waits until every replica is in sync, and each partition is led by its preferred one.
#[track_caller]
fn await_calm(node: &Broker, topic: &str) -> Vec<View> {
    await_views(node, topic, "calm", |view| view.leader == view.preferred && view.in_sync == view.replicas)
}

/// Waits until the cluster has this many nodes, all up, and nothing to move or catch up on. Gives its description.
#[track_caller]
fn await_settled(node: &Broker, node_count: usize) -> Value {
    wait_for("the cluster to settle", || {
        let cluster = node.cli(&["cluster", "describe"]);
        let nodes = cluster["nodes"].as_array().unwrap();
        let counts = ["queued_transfers", "leaderless_partitions", "under_replicated_partitions"];
        let is_settled = nodes.len() == node_count
            && nodes.iter().all(|node| node["live"] == true)
            && counts.iter().all(|name| cluster[name] == 0)
            && cluster["transfers"].as_array().unwrap().is_empty()
            && !cluster["controller"].is_null();
        if is_settled { Ok(cluster) } else { Err(cluster.to_string()) }
    })
}

/// Repeats a call to the partition's leader until it gives no error code, as clients do: leaders move.
#[track_caller]
fn at_leader<T>(node: &Broker, topic: &str, partition: i32, mut call: impl FnMut(&mut Client) -> (i16, T)) -> T {
    wait_for(&format!("an answer from the leader of {topic}-{partition}"), || {
        let MetadataResponse { brokers, topics, .. } = metadata(node, topic);
        let leader = only(topics).partitions.get(partition as usize).ok_or("there is no such partition")?.leader_id;
        let leader = brokers.iter().find(|broker| broker.node_id == leader).ok_or("there is no leader")?;
        let address = format!("{}:{}", leader.host, leader.port);
        let (code, reply) = call(&mut Client::try_connect(&address).map_err(|error| error.to_string())?);
        error(code).map_or(Ok(reply), |error| Err(format!("{error:?}")))
    })
}

/// Gives the base offset. The batch must be idempotent, since it may be sent more than once.
#[track_caller]
fn produce(node: &Broker, topic: &str, partition: i32, batch: &Batch) -> i64 {
    assert!(batch.producer.is_some());
    at_leader(node, topic, partition, |leader| {
        let reply = leader.try_produce(topic, partition, batch.encode());
        (reply.error_code, reply.base_offset)
    })
}

/// Writes each value in a batch of its own.
fn fill(node: &Broker, topic: &str, partition: i32, values: &[String]) {
    let producer = node.client().new_producer();
    for (sequence, value) in (0..).zip(values) {
        produce(node, topic, partition, &Batch::of_values([value]).by(producer.at(sequence)));
    }
}

#[track_caller]
fn offset_at(node: &Broker, topic: &str, partition: i32, timestamp: i64) -> i64 {
    at_leader(node, topic, partition, |leader| {
        let reply = leader.list_offset(topic, partition, timestamp);
        (reply.error_code, reply.offset)
    })
}

/// All that a partition holds.
#[track_caller]
fn read(node: &Broker, topic: &str, partition: i32) -> Vec<Record> {
    let [mut next, end] = [EARLIEST, LATEST].map(|timestamp| offset_at(node, topic, partition, timestamp));
    let mut all = Vec::new();
    while next < end {
        let data = at_leader(node, topic, partition, |leader| {
            let data = leader.fetch(topic, partition, next);
            (data.error_code, data)
        });
        let found = records(&data);
        assert_eq!(found.first().map(|record| record.offset), Some(next), "{topic}-{partition} ends at {end}");
        next += found.len() as i64;
        all.extend(found);
    }
    all
}

#[track_caller]
fn values(node: &Broker, topic: &str, partition: i32) -> Vec<String> {
    read(node, topic, partition).iter().map(Record::value_text).collect()
}

/// As [`crate::support::assert_stored`], but a leader may move in the middle of the reading.
#[track_caller]
fn assert_stored(node: &Broker, topic: &str, written: &Written) -> Vec<Seen> {
    assert_as_written(topic, written, node.stored_by(topic, |partition| read(node, topic, partition)))
}

/// Repeats a call to the group's coordinator until it gives no error code. Also gives the coordinator's id.
#[track_caller]
fn at_coordinator<T>(node: &Broker, group: &str, mut call: impl FnMut(&mut Client) -> (i16, T)) -> (i32, T) {
    wait_for(&format!("an answer from the coordinator of {group}"), || {
        let found = node.client().call(3, &FindCoordinatorRequest::default().with_key(text(group)));
        let failure = |code| error(code).map_or(Ok(()), |error| Err(format!("{error:?}")));
        failure(found.error_code)?;
        let address = format!("{}:{}", found.host, found.port);
        let (code, reply) = call(&mut Client::try_connect(&address).map_err(|error| error.to_string())?);
        failure(code).map(|()| (found.node_id.0, reply))
    })
}

/// Commits for partition 0 of [`TOPIC`], and gives the coordinator's id.
#[track_caller]
fn commit(node: &Broker, group: &str, offset: i64) -> i32 {
    let request = commit_request(group, TOPIC, 0, offset);
    let send =
        |client: &mut Client| (only(only(client.call(OFFSET_COMMIT, &request).topics).partitions).error_code, ());
    at_coordinator(node, group, send).0
}

/// The coordinator's id, and the group's commits.
#[track_caller]
fn committed(node: &Broker, group: &str) -> (i32, Vec<i64>) {
    let request = OffsetFetchRequest::default().with_group_id(text(group)).with_topics(None);
    at_coordinator(node, group, |client| {
        let reply = client.call(OFFSET_FETCH, &request);
        let partitions = reply.topics.iter().flat_map(|topic| &topic.partitions);
        (reply.error_code, partitions.map(|partition| partition.committed_offset).collect())
    })
}
