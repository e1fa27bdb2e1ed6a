//! A compacted partition that moves to a node which has never had it.

use compat_tests::{Cluster, wait_until};
use kafka_protocol::messages::alter_partition_reassignments_request::{ReassignablePartition, ReassignableTopic};
use kafka_protocol::messages::{AlterPartitionReassignmentsRequest, BrokerId};

use super::*;

/// All batches here have one record, so the last one's offset is where the next fetch begins.
fn rows(node: &Broker) -> Vec<String> {
    let (mut leader, mut rows, mut next) = (await_leading(node, TOPIC), Vec::new(), 0);
    while let found @ [.., last] = &records(&leader.fetch(TOPIC, 0, next))[..] {
        rows.extend(
            found.iter().map(|record| format!("{}:{}={}", record.offset, record.key_text(), record.value_text())),
        );
        next = last.offset + 1;
    }
    rows
}

#[test]
fn a_compacted_partition_moves_with_its_offsets_and_goes_on_compacting() {
    let mut cluster = Cluster::start(2, &options());
    create_on(cluster.node(1), TOPIC, &[&[1]], &EAGER);
    let put = |node: &Broker, key, value| write(node, TOPIC, 0, Batch::new([Record::new(Some(key), value)]));
    for (key, value) in [("a", "1"), ("b", "1"), ("a", "2"), ("c", "1"), ("c", "2")] {
        put(cluster.node(1), key, value);
    }
    wait_until("compaction", || rows(cluster.node(1)) == ["1:b=1", "2:a=2", "4:c=2"]);

    let partition = ReassignablePartition::default().with_replicas(Some(vec![BrokerId(2)]));
    let topic = ReassignableTopic::default().with_name(text(TOPIC)).with_partitions(vec![partition]);
    let reply =
        cluster.node(1).client().call(0, &AlterPartitionReassignmentsRequest::default().with_topics(vec![topic]));
    assert_eq!(error(only(only(reply.responses).partitions).error_code), None);
    let old = log_dir(cluster.node(1), TOPIC, 0);
    wait_until("the old copy to go", || !old.exists());
    assert_eq!(rows(cluster.node(2)), ["1:b=1", "2:a=2", "4:c=2"]);

    cluster.node(2).restart();
    assert_eq!(put(cluster.node(2), "b", "2"), 5);
    wait_until("compaction on the new node", || rows(cluster.node(2)) == ["2:a=2", "4:c=2", "5:b=2"]);
}
