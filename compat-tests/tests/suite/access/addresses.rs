//! A client is given only addresses of the listener that it came by.

use compat_tests::{Cluster, wait_until};
use kafka_protocol::ResponseError::*;

use super::*;

#[test]
fn a_node_without_the_clients_listener_is_left_out() {
    let mut cluster = Cluster::start(3, &options());
    let on_third = create_topics_request::CreatableReplicaAssignment::default().with_broker_ids(vec![BrokerId(3)]);
    let topic = creatable_topic("t", -1, &[]).with_assignments(vec![on_third]);
    assert_eq!(cluster.nodes[0].client().try_create_topic(topic).error_code, 0);
    cluster.node(3).reconfigure(|options| options.set("listeners", ""));
    cluster.node(3).restart();
    let mut alice = user(&cluster.nodes[0], "alice");
    grant(&cluster.nodes[0], "alice", &[(Op::Read, On::Topic("t")), (Op::Read, On::Group("*"))]);
    let mut partition_error =
        |version| error(only(only(alice.call(version, &metadata_request("t")).topics).partitions).error_code);
    wait_until("the third node to lead again", || partition_error(METADATA) == Some(ListenerNotFound));
    assert_eq!(partition_error(5), Some(LeaderNotAvailable));

    let own = [0, 1].map(|at| cluster.nodes[at].listener("SASL_PLAINTEXT"));
    let nodes = alice.call(1, &DescribeClusterRequest::default()).brokers;
    assert_eq!(Vec::from_iter(nodes.iter().map(|node| format!("{}:{}", node.host, node.port))), own);
    let nodes = alice.call(METADATA, &metadata_request("t")).brokers;
    assert_eq!(Vec::from_iter(nodes.iter().map(|node| format!("{}:{}", node.host, node.port))), own);
    let groups = crate::support::numbered("g", 50).iter().map(|name| text(name)).collect();
    let found = alice.call(4, &FindCoordinatorRequest::default().with_coordinator_keys(groups)).coordinators;
    assert!(found.iter().any(|each| each.error_code == 0));
    for each in found {
        let is_own = own.contains(&format!("{}:{}", each.host, each.port));
        assert!(is_own || error(each.error_code) == Some(CoordinatorNotAvailable), "{each:?}");
    }
}
