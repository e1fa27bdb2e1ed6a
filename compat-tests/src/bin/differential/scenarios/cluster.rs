//! What describes the cluster, and what moves its replicas and leaders.

use compat_tests::requests::*;
use kafka_protocol::messages::alter_partition_reassignments_request::{ReassignablePartition, ReassignableTopic};
use kafka_protocol::messages::describe_log_dirs_request::DescribableLogDirTopic;
use kafka_protocol::messages::describe_topic_partitions_request::{Cursor, TopicRequest};
use kafka_protocol::messages::elect_leaders_request::TopicPartitions;
use kafka_protocol::messages::list_partition_reassignments_request::ListPartitionReassignmentsTopics;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::*;

use crate::session::Session;

pub fn describe(s: &mut Session) {
    for (case, name) in [("plain", "client"), ("illegal software name", "a b")] {
        s.ask(
            case,
            new!(ApiVersionsRequest { client_software_name: text(name), client_software_version: text("1.0") }),
        );
    }
    s.ask("plain", DescribeClusterRequest::default());
    s.ask("operations", new!(DescribeClusterRequest { include_cluster_authorized_operations: true }));
    s.ask("fenced too", new!(DescribeClusterRequest { include_fenced_brokers: true }));
    s.ask("controllers", new!(DescribeClusterRequest { endpoint_type: 2 }));
    s.ask("unknown endpoint type", new!(DescribeClusterRequest { endpoint_type: 9 }));
    for (case, key_type, key) in [
        ("group", 0, "g"),
        ("transaction", 1, "t"),
        ("empty key", 0, ""),
        ("share group", 2, "s"),
        ("unknown type", 9, "g"),
    ] {
        let mut request = new!(FindCoordinatorRequest { key_type: key_type });
        match s.version::<FindCoordinatorRequest>() {
            ..4 => request.key = text(key),
            _ => request.coordinator_keys = vec![text(key), text("other")],
        }
        s.ask(case, request);
    }
    s.create("a", 3, &[]);
    s.create("b", 2, &[]);
    metadata(s);
    pages(s);
}

fn metadata(s: &mut Session) {
    let named = |s: &Session, names: &[&str]| {
        let topics = names.iter().map(|name| new!(MetadataRequestTopic { name: Some(s.name(name)) }));
        new!(MetadataRequest { topics: Some(topics.collect()) })
    };
    s.ask("known", named(s, &["a", "b", "a"]));
    s.ask("empty list", named(s, &[]));
    if s.version::<MetadataRequest>() >= 1 {
        s.ask("all", new!(MetadataRequest { topics: None }));
    }
    s.ask("illegal name", named(s, &["no/slash"]));
    let without_creation = named(s, &["a", "unknown", "no/slash"]).with_allow_auto_topic_creation(false);
    s.ask("unknown", without_creation.clone());
    s.ask("topic operations", without_creation.with_include_topic_authorized_operations(true));
    s.ask("cluster operations", named(s, &["a"]).with_include_cluster_authorized_operations(true));
    if s.version::<MetadataRequest>() >= 10 {
        // Cases of their own, so that their listed difference does not excuse later versions.
        let age = if s.version::<MetadataRequest>() < 12 { " before 12" } else { "" };
        for (case, topic) in [("by id", "a"), ("by unknown id", "unknown")] {
            let topic = new!(MetadataRequestTopic { topic_id: s.topic_id(topic), name: None });
            s.ask(&format!("{case}{age}"), new!(MetadataRequest { topics: Some(vec![topic]) }));
        }
    }
    s.change("auto-creation", named(s, &["new"]));
    s.topic_id("new");
    s.ask("after auto-creation", named(s, &["new"]));
}

fn pages(s: &mut Session) {
    let page = |s: &Session, names: &[&str], limit, cursor: Option<(&str, i32)>| {
        new!(DescribeTopicPartitionsRequest {
            topics: names.iter().map(|name| new!(TopicRequest { name: s.name(name) })).collect(),
            response_partition_limit: limit,
            cursor: cursor.map(|(name, at)| new!(Cursor { topic_name: s.name(name), partition_index: at })),
        })
    };
    s.ask("all", page(s, &[], 2000, None));
    s.ask("unknown", page(s, &["b", "unknown", "no/slash", "b"], 10, None));
    s.ask("cursor not among the topics", page(s, &["b"], 10, Some(("a", 0))));
    s.ask("negative cursor", page(s, &["a"], 10, Some(("a", -1))));
    s.ask("cursor past the end", page(s, &["a", "b"], 10, Some(("a", 7))));
    for _ in 0..6 {
        let (limit, cursor) =
            (s.random.i32(-1..7), s.random.choice([None, Some(("a", 1)), Some(("a", 2)), Some(("b", 1))]));
        s.ask("page", page(s, &["b", "a", "unknown"], limit, cursor.flatten()));
    }
}

pub fn replicas(s: &mut Session) {
    s.create("a", 2, &[]);
    let some = ["a", "unknown"].map(|name| s.name::<TopicName>(name));
    let dirs = some.iter().map(|name| new!(DescribableLogDirTopic { topic: name.clone(), partitions: vec![1, 5] }));
    s.ask("some", new!(DescribeLogDirsRequest { topics: Some(dirs.collect()) }));
    s.ask("none", new!(DescribeLogDirsRequest { topics: Some(Vec::new()) }));
    s.ask("all", new!(DescribeLogDirsRequest { topics: None }));

    for (case, kind) in [("preferred", 0), ("unclean", 1), ("unknown type", 9)] {
        let topics = some.iter().map(|name| new!(TopicPartitions { topic: name.clone(), partitions: vec![0, 5] }));
        s.ask(case, new!(ElectLeadersRequest { election_type: kind, topic_partitions: Some(topics.collect()) }));
    }
    s.ask("all", new!(ElectLeadersRequest { topic_partitions: None }));

    let targets: [(&str, Option<&[i32]>); 5] = [
        ("same place", Some(&[1])),
        ("cancel", None),
        ("nowhere", Some(&[])),
        ("twice", Some(&[1, 1])),
        ("unknown node", Some(&[9])),
    ];
    for (case, replicas) in targets {
        let replicas = replicas.map(|ids| ids.iter().copied().map(BrokerId).collect());
        let partitions =
            [0, 5].map(|index| new!(ReassignablePartition { partition_index: index, replicas: replicas.clone() }));
        let topics =
            some.iter().map(|name| new!(ReassignableTopic { name: name.clone(), partitions: partitions.to_vec() }));
        let request = new!(AlterPartitionReassignmentsRequest { topics: topics.collect() });
        s.ask(case, request.clone());
        s.ask(&format!("{case}, same count"), request.with_allow_replication_factor_change(false));
    }
    let topics = some.map(|name| new!(ListPartitionReassignmentsTopics { name: name, partition_indexes: vec![0, 5] }));
    s.ask("some", new!(ListPartitionReassignmentsRequest { topics: Some(topics.to_vec()) }));
    s.ask("all", new!(ListPartitionReassignmentsRequest { topics: None }));
}
