//! Creating, growing and deleting topics.

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Client, wait_until};
use kafka_protocol::ResponseError::{self, *};
use kafka_protocol::messages::create_partitions_request::CreatePartitionsTopic;
use kafka_protocol::messages::create_topics_request::CreatableReplicaAssignment;
use kafka_protocol::messages::delete_topics_request::DeleteTopicState;
use kafka_protocol::messages::*;

use super::{await_kafka_leaders, broker, new_topic, one_partition, unique};

fn grow(client: &mut Client, topic: &str, count: i32, validate_only: bool) -> Option<ResponseError> {
    let topic = CreatePartitionsTopic::default().with_name(text(topic)).with_count(count).with_assignments(None);
    let request = CreatePartitionsRequest::default().with_topics(vec![topic]).with_timeout_ms(TIMEOUT_MS);
    error(only(client.call(3, &request.with_validate_only(validate_only)).results).error_code)
}

#[test]
fn validate_only_gives_the_errors_of_a_real_call_and_creates_nothing() {
    let (_broker, mut client, existing) = one_partition();
    let name = unique("topic");
    let cases = [
        (creatable_topic(&existing, 1, &[]), TopicAlreadyExists),
        (creatable_topic("", 1, &[]), InvalidTopicException),
        (creatable_topic("..", 1, &[]), InvalidTopicException),
        (creatable_topic("a/b", 1, &[]), InvalidTopicException),
        (creatable_topic(&"n".repeat(250), 1, &[]), InvalidTopicException),
        (creatable_topic(&name, 0, &[]), InvalidPartitions),
        (creatable_topic(&name, -2, &[]), InvalidPartitions),
        (creatable_topic(&name, 1, &[]).with_replication_factor(0), InvalidReplicationFactor),
        (creatable_topic(&name, 1, &[]).with_replication_factor(2), InvalidReplicationFactor),
        (creatable_topic(&name, 1, &[("no.such.setting", "1")]), InvalidConfig),
        (creatable_topic(&name, 1, &[("retention.ms", "soon")]), InvalidConfig),
        (creatable_topic(&name, 1, &[("cleanup.policy", "sweep")]), InvalidConfig),
    ];
    for (topic, expected) in cases {
        for validate_only in [true, false] {
            let request = create_request(topic.clone()).with_validate_only(validate_only);
            let result = only(client.call(CREATE_TOPICS, &request).topics);
            assert_eq!(error(result.error_code), Some(expected), "{request:?}");
            assert!(result.error_message.is_some_and(|message| !message.is_empty()), "{request:?}");
        }
    }
    let valid = create_request(creatable_topic(&name, 1, &[]));
    assert_eq!(only(client.call(CREATE_TOPICS, &valid.clone().with_validate_only(true)).topics).error_code, 0);
    assert_eq!(error(client.topic_metadata(&name).error_code), Some(UnknownTopicOrPartition));
    assert_eq!(only(client.call(CREATE_TOPICS, &valid).topics).error_code, 0);
}

#[test]
fn a_bad_topic_fails_its_own_entry_only() {
    let broker = broker();
    let mut client = broker.client();
    let (good, twice) = (unique("good"), unique("twice"));
    let topics = ["b/ad", &good, &twice, &twice].map(|name| creatable_topic(name, -1, &[]));
    let request = CreateTopicsRequest::default().with_topics(topics.to_vec()).with_timeout_ms(TIMEOUT_MS);
    let results = client.call(CREATE_TOPICS, &request).topics;
    let outcome = |name| error(results.iter().find(|result| result.name.as_str() == name).unwrap().error_code);
    assert_eq!(["b/ad", &good, &twice].map(outcome), [Some(InvalidTopicException), None, Some(InvalidRequest)]);
    await_kafka_leaders(&mut client, &good, 1);
    assert_eq!(client.partition_count(&good), 1);
}

#[test]
fn an_absurd_partition_count_is_refused() {
    let (_broker, mut client, topic) = one_partition();
    assert_ne!(client.try_create_topic(creatable_topic(&unique("topic"), i32::MAX, &[])).error_code, 0);
    assert_ne!(grow(&mut client, &topic, i32::MAX, false), None);
    assert_eq!(client.partition_count(&topic), 1);
}

#[test]
fn replicas_may_be_assigned_by_hand_to_brokers_that_exist() {
    let broker = broker();
    let mut client = broker.client();
    let node = only(client.call(METADATA, &MetadataRequest::default()).brokers).node_id;
    let name = unique("topic");
    let on = |node| {
        let assignment =
            |index| CreatableReplicaAssignment::default().with_partition_index(index).with_broker_ids(vec![node]);
        creatable_topic(&name, -1, &[]).with_assignments(vec![assignment(0), assignment(1)])
    };
    assert_eq!(error(client.try_create_topic(on(BrokerId(99))).error_code), Some(InvalidReplicaAssignment));
    assert_eq!(client.try_create_topic(on(node)).error_code, 0);
    await_kafka_leaders(&mut client, &name, 2);
    assert_eq!(client.partition_count(&name), 2);
}

#[test]
fn a_deleted_topic_is_gone_and_its_name_starts_afresh() {
    let (_broker, mut client, topic) = one_partition();
    client.produce(&topic, 0, &Batch::of_values(["old"]));
    let id = client.topic_metadata(&topic).topic_id;
    let by_id = DeleteTopicState::default().with_name(None).with_topic_id(id);
    let request = DeleteTopicsRequest::default().with_topics(vec![by_id]).with_timeout_ms(TIMEOUT_MS);
    let result = only(client.call(6, &request).responses);
    assert_eq!((result.error_code, result.name, result.topic_id), (0, Some(text(&topic)), id));
    assert_eq!(error(only(client.call(6, &request).responses).error_code), Some(UnknownTopicId));
    wait_until("the topic to go", || error(client.fetch(&topic, 0, 0).error_code) == Some(UnknownTopicOrPartition));
    assert_eq!(error(client.topic_metadata(&topic).error_code), Some(UnknownTopicOrPartition));

    client.create_topic(&topic, 1, &[]);
    await_kafka_leaders(&mut client, &topic, 1);
    assert_ne!(client.topic_metadata(&topic).topic_id, id);
    assert_eq!(client.produce(&topic, 0, &Batch::of_values(["new"])), 0);
    assert_eq!(client.read_values(&topic, 0), ["new"]);
}

#[test]
fn partitions_are_added_but_never_taken_away() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 2, &[]);
    client.produce(&topic, 1, &Batch::of_values(["kept"]));
    for validate_only in [true, false] {
        assert_eq!(grow(&mut client, &topic, 1, validate_only), Some(InvalidPartitions));
        assert_eq!(grow(&mut client, &topic, 2, validate_only), Some(InvalidPartitions));
        assert_eq!(grow(&mut client, "unknown", 3, validate_only), Some(UnknownTopicOrPartition));
    }
    assert_eq!(grow(&mut client, &topic, 9, true), None);
    assert_eq!(grow(&mut client, &topic, 4, false), None);
    await_kafka_leaders(&mut client, &topic, 4);
    assert_eq!(client.partition_count(&topic), 4);
    assert_eq!(client.produce(&topic, 3, &Batch::of_values(["new"])), 0);
    assert_eq!(client.read_values(&topic, 1), ["kept"]);
}
