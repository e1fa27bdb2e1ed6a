//! What one rule for each request does not show: mixed requests, alternatives, and rights that change.

use compat_tests::batch::Batch;
use compat_tests::clients::security::{ADMIN, ADMIN_PASSWORD};
use compat_tests::transactor::Transactor;
use kafka_protocol::ResponseError::*;
use serde_json::json;

use super::On::*;
use super::Op::*;
use super::*;

const OURS: On = Topic("ours");

fn two_topics(options: Options) -> (Broker, Client) {
    let broker = options.start();
    ["ours", "theirs"].iter().for_each(|topic| broker.client().create_topic(topic, 1, &[]));
    let alice = user(&broker, "alice");
    (broker, alice)
}

fn write(client: &mut Client, topic: &str) -> Option<kafka_protocol::ResponseError> {
    error(client.try_produce(topic, 0, Batch::of_values(["v"]).encode()).error_code)
}

#[test]
fn patterns_hosts_denials_and_super_users_decide() {
    let (broker, mut alice) = two_topics(options().set("allow.everyone.if.no.acl.found", true));
    let (mut client, denied) = (broker.client(), Some(TopicAuthorizationFailed));
    let mut after = |acl: AclCreation| {
        create(&mut client, vec![acl]);
        ["ours", "theirs"].map(|topic| write(&mut alice, topic))
    };
    assert_eq!(after(acl("bob", (Read, OURS))), [denied, None]);
    assert_eq!(after(acl("alice", (Write, OURS)).with_host(text("192.0.2.1"))), [denied, None]);
    assert_eq!(after(acl("bob", (Read, Topic("*")))), [denied, denied]);
    let prefixed = acl("alice", (Write, Topic("ou"))).with_resource_pattern_type(PREFIXED);
    assert_eq!(after(prefixed.with_host(text("127.0.0.0/8"))), [None, denied]);
    assert_eq!(after(acl("*", (Write, Topic("*")))), [None, None]);
    assert_eq!(after(acl("*", (Write, OURS)).with_permission_type(DENY).with_host(text("127.0.0.1"))), [denied, None]);
    assert_eq!([write(&mut client, "ours"), write(&mut broker.client_as(ADMIN, ADMIN_PASSWORD), "ours")], [None; 2]);

    (0..300).for_each(|_| assert_eq!(write(&mut alice, "ours"), denied));
    let lines = broker.log().matches("\"User:alice\" from 127.0.0.1 was denied Write on Topic \"ours\"").count();
    assert!((1..200).contains(&lines), "{lines} lines");
}

#[test]
fn a_denied_topic_fails_its_own_entry_and_is_left_out_of_descriptions() {
    let (broker, mut alice) = two_topics(options());
    let mut client = broker.client();
    grant(&broker, "alice", &[(Write, OURS), (Describe, Group("g")), (Describe, Transaction("t"))]);
    let mut both = produce_request("theirs", 0, Batch::of_values(["v"]).encode());
    both.topic_data.push(both.topic_data[0].clone().with_name(text("ours")));
    let codes =
        alice.call(PRODUCE, &both).responses.into_iter().map(|topic| only(topic.partition_responses).error_code);
    assert_eq!(Vec::from_iter(codes.map(error)), [Some(TopicAuthorizationFailed), None]);
    assert_eq!(["theirs", "ours"].map(|topic| client.offset_at(topic, 0, LATEST)), [0, 1]);
    // Whoever may write to some topic may do so idempotently.
    let producer = alice.new_producer();
    alice.produce("ours", 0, &Batch::of_values(["v"]).by(producer));

    client.coordinator("g");
    let mut transactor = Transactor::start(&mut client, "t", TIMEOUT_MS);
    for topic in ["ours", "theirs"] {
        client.commit("g", topic, 0, 1);
        assert_eq!(transactor.add_partition(3, topic, 0), None);
    }
    for reply in [
        format!("{:?}", alice.committed_offsets("g")),
        format!("{:?}", alice.call(0, &DescribeTransactionsRequest::default().with_transactional_ids(vec![text("t")]))),
        admin(&mut alice, json!({"describe_group": {"name": "g"}})).to_string(),
    ] {
        assert!(reply.contains("ours") && !reply.contains("theirs"), "{reply}");
    }
}

#[test]
fn a_topic_is_created_on_first_use_only_by_one_who_may_create_it() {
    let (broker, mut alice) = two_topics(options());
    let mut ask = |name: &str, rights: &[Right]| {
        grant(&broker, "alice", rights);
        let code = only(alice.call(METADATA, &metadata_request(name)).topics).error_code;
        (error(code), broker.client().topic_metadata(name).error_code == 0)
    };
    assert_eq!(ask("a", &[(Write, Topic("a"))]), (Some(TopicAuthorizationFailed), false));
    assert_eq!(ask("a", &[(Create, Cluster)]), (Some(TopicAuthorizationFailed), false));
    assert_eq!(ask("a", &[(Write, Topic("a")), (Create, Topic("a"))]), (None, true));
    assert_eq!(ask("b", &[(Write, Topic("b")), (Create, Cluster)]), (None, true));
    let created = alice.try_create_topic(creatable_topic("c", 1, &[]));
    assert_eq!(
        [created.error_code, created.topic_config_error_code].map(error),
        [None, Some(TopicAuthorizationFailed)]
    );
    assert_eq!(created.configs.unwrap_or_default(), []);
}

#[test]
fn a_fetch_session_loses_and_regains_a_topic_with_its_acl() {
    let (broker, mut alice) = two_topics(options());
    grant(&broker, "alice", &[(Read, OURS)]);
    let session = alice.call(FETCH, &fetch_request("ours", &[(0, 0)]).with_session_epoch(0)).session_id;
    let mut next = |epoch| {
        let reply = alice.call(FETCH, &FetchRequest::default().with_session_id(session).with_session_epoch(epoch));
        let data = only(only(reply.responses).partitions);
        (error(data.error_code), data.high_watermark, records(&data).len())
    };
    grant(&broker, "alice", &[(Describe, OURS)]);
    write(&mut broker.client(), "ours");
    assert_eq!(next(1), (Some(TopicAuthorizationFailed), -1, 0));
    grant(&broker, "alice", &[(Read, OURS)]);
    assert_eq!(next(2), (None, 1, 1));

    // So does a fetch that is waiting.
    let waiting = alice.send(FETCH, &fetch_request("ours", &[(0, 1)]).with_min_bytes(1).with_max_wait_ms(TIMEOUT_MS));
    grant(&broker, "alice", &[]);
    write(&mut broker.client(), "ours");
    assert_eq!(
        error(only(only(alice.receive(waiting).responses).partitions).error_code),
        Some(TopicAuthorizationFailed)
    );
}

#[test]
fn authorized_operations_are_the_askers() {
    let (broker, mut alice) = two_topics(options());
    let bits = |operations: &[Op]| operations.iter().map(|operation| 1 << *operation as i32).sum::<i32>();
    let cluster = DescribeClusterRequest::default().with_include_cluster_authorized_operations(true);
    grant(&broker, "alice", &[(Create, Cluster)]);
    assert_eq!(alice.call(0, &cluster).cluster_authorized_operations, 0);
    grant(&broker, "alice", &[(Alter, Cluster), (Write, OURS), (AlterConfigs, OURS), (Read, Group("g"))]);
    assert_eq!(alice.call(0, &cluster).cluster_authorized_operations, bits(&[Alter, Describe]));
    let metadata = alice.call(METADATA, &metadata_request("ours").with_include_topic_authorized_operations(true));
    let paged = alice.call(0, &DescribeTopicPartitionsRequest::default());
    assert_eq!(
        [only(metadata.topics).topic_authorized_operations, only(paged.topics).topic_authorized_operations],
        [bits(&[Write, Describe, AlterConfigs, DescribeConfigs]); 2]
    );
    broker.client().coordinator("g");
    let group = DescribeGroupsRequest::default().with_groups(vec![text("g")]).with_include_authorized_operations(true);
    assert_eq!(only(alice.call(5, &group).groups).authorized_operations, bits(&[Read, Describe]));
}
