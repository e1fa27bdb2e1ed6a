//! Metadata: topic lists, topic ids and auto-creation.

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Client, wait_until};
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::MetadataRequest;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use uuid::Uuid;

use super::{await_kafka_leaders, broker, new_topic, one_partition, options, start, unique};

fn is_listed(client: &mut Client, topic: &str) -> bool {
    let all = client.call(METADATA, &MetadataRequest::default().with_topics(None));
    all.topics.iter().any(|listed| listed.name == Some(text(topic)))
}

#[test]
fn an_empty_topic_list_means_all_in_v0_and_none_from_v1() {
    let (_broker, mut client, topic) = one_partition();
    let empty = MetadataRequest::default().with_topics(Some(Vec::new()));
    assert!(client.call(0, &empty).topics.iter().any(|listed| listed.name == Some(text(&topic))));
    assert_eq!(client.call(1, &empty).topics, []);
    assert_eq!(client.call(METADATA, &empty).topics, []);
    assert!(is_listed(&mut client, &topic));
}

#[test]
fn topics_are_found_by_id() {
    let (_broker, mut client, topic) = one_partition();
    let id = client.topic_metadata(&topic).topic_id;
    let mut by_id = |id| {
        let topic = MetadataRequestTopic::default().with_topic_id(id).with_name(None);
        only(client.call(METADATA, &MetadataRequest::default().with_topics(Some(vec![topic]))).topics)
    };
    assert_eq!(by_id(id).name, Some(text(&topic)));
    let stranger = Uuid::from_u128(77);
    let unknown = by_id(stranger);
    assert_eq!((error(unknown.error_code), unknown.topic_id), (Some(UnknownTopicId), stranger));
}

#[test]
fn topic_and_cluster_ids_outlast_a_restart() {
    let mut broker = start(options());
    let topic = new_topic(&mut broker.client(), 1, &[]);
    let before = broker.client().call(METADATA, &metadata_request(&topic));
    assert!(!before.topics[0].topic_id.is_nil());
    broker.restart();
    let after = broker.client().call(METADATA, &metadata_request(&topic));
    assert_eq!((after.cluster_id, after.topics[0].topic_id), (before.cluster_id, before.topics[0].topic_id));
}

#[test]
fn a_topic_is_created_only_if_the_request_allows_it() {
    let broker = start(options().set("num.partitions", 3));
    let mut client = broker.client();
    assert_eq!(error(client.topic_metadata("unwanted").error_code), Some(UnknownTopicOrPartition));
    // Before v4 there is no flag, and the answer is yes.
    for version in [1, METADATA] {
        let topic = unique("wanted");
        client.call(version, &metadata_request(&topic));
        wait_until("the topic", || client.topic_metadata(&topic).error_code == 0);
        assert_eq!(client.partition_count(&topic), 3);
        await_kafka_leaders(&mut client, &topic, 3);
        assert_eq!(client.produce(&topic, 2, &Batch::of_values(["a"])), 0);
    }
    assert!(!is_listed(&mut client, "unwanted"));
}

#[test]
fn a_topic_is_created_only_if_the_broker_allows_it() {
    let broker = start(options().set("auto.create.topics.enable", false));
    let mut client = broker.client();
    for version in [1, METADATA] {
        let reply = only(client.call(version, &metadata_request("unwanted")).topics);
        assert_eq!(error(reply.error_code), Some(UnknownTopicOrPartition));
    }
    // A creation that Metadata had set off would be done before this one.
    new_topic(&mut client, 1, &[]);
    assert!(!is_listed(&mut client, "unwanted"));
}

#[test]
fn an_illegal_name_is_not_auto_created() {
    let broker = broker();
    let reply = only(broker.client().call(METADATA, &metadata_request("no/slashes")).topics);
    assert_eq!((error(reply.error_code), reply.partitions), (Some(InvalidTopicException), Vec::new()));
}
