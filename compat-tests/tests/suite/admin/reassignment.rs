//! Moving replicas and leaders by hand.

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Client, Cluster, wait_for, wait_until};
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::alter_partition_reassignments_request::{ReassignablePartition, ReassignableTopic};
use kafka_protocol::messages::create_partitions_request::CreatePartitionsTopic;
use kafka_protocol::messages::elect_leaders_request::TopicPartitions;
use kafka_protocol::messages::*;

use super::{TOPIC, alter, versions};
use crate::support::partitions::create_on;
use crate::support::{numbered, options};

const THROTTLE: &str = "leader.replication.throttled.rate";

fn ids(nodes: &[BrokerId]) -> Vec<i32> {
    nodes.iter().map(|node| node.0).collect()
}

fn values() -> Vec<String> {
    numbered(&"x".repeat(100_000), 30)
}

/// Three nodes, and a topic whose one partition holds [`values`] on node 1 alone.
fn start() -> (Cluster, Client) {
    let cluster = Cluster::start(3, &options().hook("patient-peers"));
    let mut client = cluster.nodes[0].client();
    create_on(&cluster.nodes[0], TOPIC, &[&[1]], &[]);
    values().iter().for_each(|value| _ = client.produce(TOPIC, 0, &Batch::of_values([value])));
    (cluster, client)
}

fn request(replicas: Option<&[i32]>) -> AlterPartitionReassignmentsRequest {
    let partition =
        ReassignablePartition::default().with_replicas(replicas.map(|ids| ids.iter().copied().map(BrokerId).collect()));
    let topic = ReassignableTopic::default().with_name(text(TOPIC)).with_partitions(vec![partition]);
    AlterPartitionReassignmentsRequest::default().with_topics(vec![topic])
}

fn send(client: &mut Client, version: i16, request: &AlterPartitionReassignmentsRequest) -> Option<ResponseError> {
    error(only(only(client.call(version, request).responses).partitions).error_code)
}

fn reassign(client: &mut Client, replicas: Option<&[i32]>) -> Option<ResponseError> {
    send(client, 0, &request(replicas))
}

/// The replicas, those being added and those being removed.
fn ongoing(client: &mut Client) -> Option<[Vec<i32>; 3]> {
    let topic = client.call(0, &ListPartitionReassignmentsRequest::default().with_topics(None)).topics.pop()?;
    let each = only(topic.partitions);
    Some([ids(&each.replicas), ids(&each.adding_replicas), ids(&each.removing_replicas)])
}

#[track_caller]
fn await_replicas(client: &mut Client, expected: &[i32]) {
    wait_for("the move to end", || {
        let partition = client.topic_metadata(TOPIC).partitions.remove(0);
        let is_there = ids(&partition.replica_nodes) == expected && partition.isr_nodes.len() == expected.len();
        (is_there && ongoing(client).is_none()).then_some(()).ok_or_else(|| format!("{partition:?}"))
    });
}

fn elect(client: &mut Client, version: i16, election_type: i8) -> Option<ResponseError> {
    let topic = TopicPartitions::default().with_topic(text(TOPIC)).with_partitions(vec![0]);
    let request =
        ElectLeadersRequest::default().with_election_type(election_type).with_topic_partitions(Some(vec![topic]));
    error(only(only(client.call(version, &request).replica_election_results).partition_result).error_code)
}

#[test]
fn a_partition_moves_grows_and_shrinks_with_its_records() {
    let (cluster, mut client) = start();
    for version in versions::<AlterPartitionReassignmentsRequest>() {
        for wrong in [&[][..], &[2, 2], &[9], &[-1]] {
            assert_eq!(send(&mut client, version, &request(Some(wrong))), Some(InvalidReplicaAssignment), "{wrong:?}");
        }
        assert_eq!(send(&mut client, version, &request(None)), Some(NoReassignmentInProgress));
    }
    let same_count = |to| request(Some(to)).with_allow_replication_factor_change(false);
    assert_eq!(send(&mut client, 1, &same_count(&[1, 2])), Some(InvalidReplicationFactor));
    assert_eq!(send(&mut client, 1, &same_count(&[2])), None);
    await_replicas(&mut client, &[2]);
    assert_eq!(reassign(&mut client, Some(&[2, 3, 1])), None);
    await_replicas(&mut client, &[2, 3, 1]);

    assert_eq!(reassign(&mut client, Some(&[3, 1, 2])), None);
    assert_eq!(ongoing(&mut client), None, "a new order moves nothing");
    retrying("the preferred leader", || match elect(&mut client, 2, 0) {
        None | Some(ElectionNotNeeded) => (0, ()),
        Some(error) => (error.code(), ()),
    });
    assert_eq!(client.topic_metadata(TOPIC).partitions[0].leader_id, 3);

    assert_eq!(reassign(&mut client, Some(&[1, 2])), None);
    await_replicas(&mut client, &[1, 2]);
    let more = CreatePartitionsTopic::default().with_name(text(TOPIC)).with_count(2).with_assignments(None);
    assert_eq!(only(client.call(3, &CreatePartitionsRequest::default().with_topics(vec![more])).results).error_code, 0);
    assert_eq!(client.topic_metadata(TOPIC).partitions[1].replica_nodes.len(), 2, "new partitions follow");
    wait_until("node 1 to lead", || client.topic_metadata(TOPIC).partitions[0].leader_id == 1);
    assert!(cluster.nodes[0].client().read_values(TOPIC, 0) == values());
}

#[test]
fn a_move_to_a_node_that_is_down_can_be_cancelled() {
    let (mut cluster, mut client) = start();
    cluster.node(3).stop();
    assert_eq!(reassign(&mut client, Some(&[3])), None);
    assert_eq!(ongoing(&mut client), Some([vec![3, 1], vec![3], vec![1]]));
    assert_eq!(reassign(&mut client, None), None);
    await_replicas(&mut client, &[1]);
    assert!(client.read_values(TOPIC, 0) == values());
    for version in versions::<ElectLeadersRequest>() {
        assert_eq!(elect(&mut client, version, 0), Some(ElectionNotNeeded));
    }

    cluster.node(3).restart();
    cluster.node(1).stop();
    let mut client = cluster.node(2).client();
    wait_until("the leader to be missed", || elect(&mut client, 2, 0) == Some(PreferredLeaderNotAvailable));
    assert_eq!(elect(&mut client, 2, 1), Some(EligibleLeadersNotAvailable));
}

#[test]
fn a_throttle_holds_a_move_until_it_is_lifted() {
    let (_cluster, mut client) = start();
    assert_eq!(alter(&mut client, (BROKER_RESOURCE, "1"), THROTTLE, Some("1")), None);
    assert_eq!(reassign(&mut client, Some(&[2])), None);
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert!(ongoing(&mut client).is_some());
    assert_eq!(alter(&mut client, (BROKER_RESOURCE, "1"), THROTTLE, None), None);
    await_replicas(&mut client, &[2]);
}
