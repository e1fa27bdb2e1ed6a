//! Creating, growing and deleting topics.

use compat_tests::requests::*;
use kafka_protocol::messages::create_partitions_request::{CreatePartitionsAssignment, CreatePartitionsTopic};
use kafka_protocol::messages::create_topics_request::{CreatableReplicaAssignment, CreatableTopic};
use kafka_protocol::messages::delete_topics_request::DeleteTopicState;
use kafka_protocol::messages::*;

use crate::session::Session;

pub fn lifecycle(s: &mut Session) {
    create(s);
    grow(s);
    delete(s);
}

fn nodes(ids: &[i32]) -> Vec<BrokerId> {
    ids.iter().copied().map(BrokerId).collect()
}

fn create(s: &mut Session) {
    let topic =
        |s: &Session, name, count, configs: &[(&str, &str)]| creatable_topic(&s.full_name(name), count, configs);
    let assigned = |s: &Session, name, replicas: &[(i32, &[i32])]| {
        let each = |&(index, ids)| new!(CreatableReplicaAssignment { partition_index: index, broker_ids: nodes(ids) });
        topic(s, name, -1, &[]).with_assignments(replicas.iter().map(each).collect())
    };
    let mut null_value = topic(s, "x", 1, &[("retention.ms", "")]);
    null_value.configs[0].value = None;
    s.ask("validate only", create_request(topic(s, "a", 2, &[])).with_validate_only(true));
    let good = vec![
        topic(s, "a", 2, &[("retention.ms", "1000000")]),
        topic(s, "b.c", -1, &[]),
        assigned(s, "d", &[(1, &[1]), (0, &[1])]),
    ];
    s.change("new", new!(CreateTopicsRequest { topics: good }));
    let cases: [(&str, Vec<CreatableTopic>); 17] = [
        ("exists", vec![topic(s, "a", 1, &[])]),
        ("twice", vec![topic(s, "x", 1, &[]); 2]),
        (
            "illegal name",
            vec![topic(s, "no/slash", 1, &[]), creatable_topic("", 1, &[]), creatable_topic("..", 1, &[])],
        ),
        ("long name", vec![topic(s, &"x".repeat(249), 1, &[])]),
        ("dot and underscore", vec![topic(s, "b_c", 1, &[])]),
        ("no partitions", vec![topic(s, "x", 0, &[]), topic(s, "y", -2, &[])]),
        (
            "no replicas",
            vec![topic(s, "x", 1, &[]).with_replication_factor(0), topic(s, "y", 1, &[]).with_replication_factor(-2)],
        ),
        ("too many replicas", vec![topic(s, "x", 1, &[]).with_replication_factor(2)]),
        ("count and assignments", vec![assigned(s, "x", &[(0, &[1])]).with_num_partitions(1)]),
        ("gap in assignments", vec![assigned(s, "x", &[(1, &[1])]), assigned(s, "y", &[(0, &[1]), (0, &[1])])]),
        (
            "wrong nodes",
            vec![assigned(s, "x", &[(0, &[9])]), assigned(s, "y", &[(0, &[1, 1])]), assigned(s, "z", &[(0, &[])])],
        ),
        ("unknown setting", vec![topic(s, "x", 1, &[("no.such", "1")])]),
        (
            "bad value",
            vec![topic(s, "x", 1, &[("retention.ms", "soon")]), topic(s, "y", 1, &[("cleanup.policy", "tidy")])],
        ),
        ("null value", vec![null_value]),
        ("crossed lags", vec![topic(s, "x", 1, &[("min.compaction.lag.ms", "9"), ("max.compaction.lag.ms", "5")])]),
        ("tiered storage", vec![topic(s, "x", 1, &[("remote.storage.enable", "true")])]),
        ("small segments", vec![topic(s, "x", 1, &[("segment.bytes", "2000")])]),
    ];
    for (case, topics) in cases {
        s.ask(case, new!(CreateTopicsRequest { topics: topics, validate_only: true }));
    }
}

fn grow(s: &mut Session) {
    let to = |s: &Session, name, count, assignments: Option<&[&[i32]]>| {
        let each = |ids: &&[i32]| new!(CreatePartitionsAssignment { broker_ids: nodes(ids) });
        new!(CreatePartitionsTopic {
            name: s.name(name),
            count: count,
            assignments: assignments.map(|all| all.iter().map(each).collect())
        })
    };
    let request = |topics| new!(CreatePartitionsRequest { topics: topics, timeout_ms: TIMEOUT_MS });
    s.ask("validate only", request(vec![to(s, "a", 9, None)]).with_validate_only(true));
    s.ask("no increase", request(vec![to(s, "a", 2, None), to(s, "d", 1, None)]));
    s.ask("unknown", request(vec![to(s, "unknown", 2, None)]));
    s.ask("twice", request(vec![to(s, "a", 3, None); 2]));
    s.ask("wrong assignments", request(vec![to(s, "a", 4, Some(&[&[1]])), to(s, "d", 3, Some(&[&[9]]))]));
    s.change("more", request(vec![to(s, "a", 3, None), to(s, "d", 3, Some(&[&[1]]))]));
    s.ask("grown", metadata_request(&s.full_name("a")));
}

fn delete(s: &mut Session) {
    let by_names = |s: &Session, names: &[&str]| {
        let (mut request, names) =
            (new!(DeleteTopicsRequest { timeout_ms: TIMEOUT_MS }), names.iter().map(|name| s.name(name)));
        match s.version::<DeleteTopicsRequest>() {
            ..6 => request.topic_names = names.collect(),
            _ => request.topics = names.map(|name| new!(DeleteTopicState { name: Some(name) })).collect(),
        }
        request
    };
    let (id, unknown_id) = (s.topic_id("d"), s.topic_id("unknown"));
    s.ask("unknown", by_names(s, &["unknown", "no/slash"]));
    s.ask("twice", by_names(s, &["a", "a"]));
    let cases = [
        ("name and id", Some("d"), id),
        ("neither", None, uuid::Uuid::nil()),
        ("unknown id", None, unknown_id),
        ("by id", None, id),
    ];
    for (case, name, id) in cases {
        let topic = new!(DeleteTopicState { name: name.map(|name| s.name(name)), topic_id: id });
        s.ask(case, new!(DeleteTopicsRequest { topics: vec![topic], timeout_ms: TIMEOUT_MS }));
    }
    s.change("by name", by_names(s, &["a", "b.c"]));
    s.ask("deleted", metadata_request(&s.full_name("a")).with_allow_auto_topic_creation(false));
}
