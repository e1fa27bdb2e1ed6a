//! Every advertised version of every request does its job. The requests of groups are in `group_versions`.

use compat_tests::batch::Batch;
use compat_tests::requests::*;
use compat_tests::{Broker, Client, wait_until};
use kafka_protocol::ResponseError::*;
use kafka_protocol::messages::create_partitions_request::CreatePartitionsTopic;
use kafka_protocol::messages::delete_topics_request::DeleteTopicState;
use kafka_protocol::messages::*;
use kafka_protocol::protocol::Request;

use super::configs::describe_request;
use super::list_offsets::epoch_request;
use super::{against_kafka, await_kafka_leaders, broker, new_topic, one_partition, unique};

/// The requests whose versions are gone through, here or beside the other tests of their subject.
const COVERED: [ApiKey; 49] = [
    ApiKey::ApiVersions,
    ApiKey::Metadata,
    ApiKey::DescribeCluster,
    ApiKey::Produce,
    ApiKey::InitProducerId,
    ApiKey::Fetch,
    ApiKey::ListOffsets,
    ApiKey::OffsetForLeaderEpoch,
    ApiKey::CreateTopics,
    ApiKey::DeleteTopics,
    ApiKey::CreatePartitions,
    ApiKey::DescribeConfigs,
    ApiKey::AlterConfigs,
    ApiKey::IncrementalAlterConfigs,
    ApiKey::FindCoordinator,
    ApiKey::JoinGroup,
    ApiKey::SyncGroup,
    ApiKey::Heartbeat,
    ApiKey::LeaveGroup,
    ApiKey::OffsetCommit,
    ApiKey::OffsetFetch,
    ApiKey::ListGroups,
    ApiKey::DescribeGroups,
    ApiKey::DeleteGroups,
    ApiKey::DeleteRecords,
    ApiKey::DescribeTopicPartitions,
    ApiKey::DescribeLogDirs,
    ApiKey::ElectLeaders,
    ApiKey::AlterPartitionReassignments,
    ApiKey::ListPartitionReassignments,
    ApiKey::ConsumerGroupHeartbeat,
    ApiKey::ConsumerGroupDescribe,
    ApiKey::OffsetDelete,
    ApiKey::TxnOffsetCommit,
    ApiKey::AddPartitionsToTxn,
    ApiKey::AddOffsetsToTxn,
    ApiKey::EndTxn,
    ApiKey::DescribeProducers,
    ApiKey::DescribeTransactions,
    ApiKey::ListTransactions,
    ApiKey::CreateAcls,
    ApiKey::DescribeAcls,
    ApiKey::DeleteAcls,
    ApiKey::DescribeClientQuotas,
    ApiKey::AlterClientQuotas,
    ApiKey::SaslHandshake,
    ApiKey::SaslAuthenticate,
    ApiKey::DescribeUserScramCredentials,
    ApiKey::AlterUserScramCredentials,
];

/// The versions of `R` that the broker serves. They reach down to the oldest that Kafka 4 does.
pub fn served<R: Request>(broker: &Broker) -> Vec<i16> {
    let advertised = broker.client().call(0, &ApiVersionsRequest::default()).api_keys;
    let api = advertised.iter().find(|api| api.api_key == R::KEY).expect("the request is advertised");
    assert!(api.min_version <= R::VERSIONS.min, "{api:?}");
    assert!(api.max_version <= R::VERSIONS.max || against_kafka(), "{api:?}");
    (R::VERSIONS.min..=api.max_version.min(R::VERSIONS.max)).collect()
}

#[test]
fn the_advertised_requests_are_those_tested() {
    // Kafka advertises many more, so this is always about Anabranch.
    let advertised = Broker::start().client().call(0, &ApiVersionsRequest::default()).api_keys;
    let mut standard: Vec<ApiKey> = advertised.iter().filter_map(|api| api.api_key.try_into().ok()).collect();
    let mut covered = COVERED.to_vec();
    standard.sort_by_key(|&key| key as i16);
    covered.sort_by_key(|&key| key as i16);
    assert_eq!(standard, covered);
}

#[test]
fn api_versions() {
    let broker = broker();
    let mut client = broker.client();
    let oldest = client.call(0, &ApiVersionsRequest::default());
    let request =
        ApiVersionsRequest::default().with_client_software_name(text("raw")).with_client_software_version(text("1"));
    for version in served::<ApiVersionsRequest>(&broker) {
        let reply = client.call(version, &request);
        assert_eq!((reply.error_code, &reply.api_keys), (0, &oldest.api_keys), "v{version}");
    }
}

#[test]
fn metadata() {
    let (broker, mut client, topic) = one_partition();
    for version in served::<MetadataRequest>(&broker) {
        let reply = client.call(version, &metadata_request(&topic));
        let (node, listed) = (only(reply.brokers), only(reply.topics));
        assert_eq!(format!("{}:{}", node.host, node.port), broker.address(), "v{version}");
        assert!(version < 1 || reply.controller_id == node.node_id, "v{version}");
        assert!(version < 2 || reply.cluster_id.is_some_and(|id| !id.is_empty()), "v{version}");
        assert_eq!((listed.error_code, listed.name, listed.is_internal), (0, Some(text(&topic)), false), "v{version}");
        assert_eq!(listed.topic_id.is_nil(), version < 10, "v{version}");
        let partition = only(listed.partitions);
        assert_eq!((partition.error_code, partition.leader_id), (0, node.node_id), "v{version}");
        assert_eq!([partition.replica_nodes, partition.isr_nodes], [[node.node_id]; 2], "v{version}");
        assert_eq!(partition.leader_epoch >= 0, version >= 7, "v{version}");
    }
}

#[test]
fn describe_cluster() {
    let broker = broker();
    let mut client = broker.client();
    let metadata = client.call(METADATA, &MetadataRequest::default());
    for version in served::<DescribeClusterRequest>(&broker) {
        let reply = client.call(version, &DescribeClusterRequest::default());
        assert_eq!((reply.error_code, Some(reply.cluster_id)), (0, metadata.cluster_id.clone()), "v{version}");
        let node = only(reply.brokers);
        assert_eq!([node.broker_id, reply.controller_id], [metadata.controller_id; 2], "v{version}");
        assert_eq!(format!("{}:{}", node.host, node.port), broker.address(), "v{version}");
    }
}

#[test]
fn produce() {
    let (broker, mut client, topic) = one_partition();
    let id = client.topic_metadata(&topic).topic_id;
    let mut sent = Vec::new();
    for version in served::<ProduceRequest>(&broker) {
        let value = format!("v{version}");
        let mut request = produce_request(&topic, 0, Batch::of_values([&value]).encode());
        request.topic_data[0].topic_id = id;
        let reply = only(client.call(version, &request).responses);
        assert!(if version < 13 { reply.name.as_str() == topic } else { reply.topic_id == id }, "v{version}");
        let reply = only(reply.partition_responses);
        let start = if version < 5 { -1 } else { 0 };
        let got = (reply.error_code, reply.base_offset, reply.log_append_time_ms, reply.log_start_offset);
        assert_eq!(got, (0, sent.len() as i64, -1, start), "v{version}");
        sent.push(value);

        request.topic_data[0].partition_data[0].index = 1;
        let failed = only(only(client.call(version, &request).responses).partition_responses);
        assert_eq!((error(failed.error_code), failed.base_offset), (Some(UnknownTopicOrPartition), -1), "v{version}");
    }
    assert_eq!(client.read_values(&topic, 0), sent);
}

#[test]
fn init_producer_id() {
    let broker = broker();
    let mut client = broker.client();
    let mut ids = vec![client.new_producer().id];
    for version in served::<InitProducerIdRequest>(&broker) {
        let reply = client.call(version, &InitProducerIdRequest::default().with_transactional_id(None));
        assert_eq!((reply.error_code, reply.producer_epoch), (0, 0), "v{version}");
        assert!(reply.producer_id.0 >= 0 && !ids.contains(&reply.producer_id.0), "v{version}");
        ids.push(reply.producer_id.0);
    }
}

#[test]
fn fetch() {
    let (broker, mut client, topic) = one_partition();
    let id = client.topic_metadata(&topic).topic_id;
    client.produce(&topic, 0, &Batch::of_values(["a", "b"]));
    for version in served::<FetchRequest>(&broker) {
        let mut request = fetch_request(&topic, &[(0, 0), (1, 0)]);
        request.topics[0].topic_id = id;
        let reply = client.call(version, &request);
        assert_eq!(reply.error_code, 0, "v{version}");
        let reply = only(reply.responses);
        assert!(if version < 13 { reply.topic.as_str() == topic } else { reply.topic_id == id }, "v{version}");
        let [found, missing] = &reply.partitions[..] else { panic!("v{version}: {reply:?}") };
        assert_eq!((found.error_code, found.high_watermark, found.last_stable_offset), (0, 2, 2), "v{version}");
        assert_eq!(found.log_start_offset, if version < 5 { -1 } else { 0 }, "v{version}");
        assert_eq!((found.preferred_read_replica.0, records(found).len()), (-1, 2), "v{version}");
        assert_eq!(error(missing.error_code), Some(UnknownTopicOrPartition), "v{version}");
        assert_eq!((missing.high_watermark, records(missing).len()), (-1, 0), "v{version}");
    }
}

#[test]
fn list_offsets() {
    let (broker, mut client, topic) = one_partition();
    let batch = Batch::of_values(["a", "b"]);
    client.produce(&topic, 0, &batch);
    let (time, epoch) = (batch.records[0].timestamp, leader_epoch(&mut client, &topic));
    for version in served::<ListOffsetsRequest>(&broker) {
        for (asked, offset, timestamp) in [(EARLIEST, 0, -1), (LATEST, 2, -1), (time, 0, time)] {
            let reply = only(only(client.call(version, &list_offsets_request(&topic, 0, asked)).topics).partitions);
            assert_eq!((reply.error_code, reply.offset, reply.timestamp), (0, offset, timestamp), "v{version}");
            assert_eq!(reply.leader_epoch, if version < 4 { -1 } else { epoch }, "v{version} at {asked}");
        }
    }
}

#[test]
fn offset_for_leader_epoch() {
    let (broker, mut client, topic) = one_partition();
    client.produce(&topic, 0, &Batch::of_values(["a", "b"]));
    let epoch = leader_epoch(&mut client, &topic);
    for version in served::<OffsetForLeaderEpochRequest>(&broker) {
        let reply = only(only(client.call(version, &epoch_request(&topic, epoch)).topics).partitions);
        assert_eq!((reply.error_code, reply.leader_epoch, reply.end_offset), (0, epoch, 2), "v{version}");
    }
}

#[test]
fn create_topics() {
    let broker = broker();
    let mut client = broker.client();
    for version in served::<CreateTopicsRequest>(&broker) {
        let name = unique("topic");
        let request = create_request(creatable_topic(&name, 2, &[("retention.ms", "123456")]));
        let result = only(client.call(version, &request).topics);
        assert_eq!((result.error_code, result.name), (0, text(&name)), "v{version}");
        await_kafka_leaders(&mut client, &name, 2);
        let metadata = client.topic_metadata(&name);
        assert_eq!(metadata.partitions.len(), 2, "v{version}");
        assert!(version < 7 || result.topic_id == metadata.topic_id, "v{version}");
        if version >= 5 {
            assert_eq!((result.num_partitions, result.replication_factor), (2, 1), "v{version}");
            let configs = result.configs.unwrap();
            assert!(configs.iter().all(|config| config.config_source > 0), "v{version}: {configs:?}");
            let retention = configs.into_iter().find(|config| config.name.as_str() == "retention.ms").unwrap();
            assert_eq!((retention.value, retention.config_source), (Some(text("123456")), 1), "v{version}");
        }
        let again = only(client.call(version, &request).topics);
        assert_eq!(error(again.error_code), Some(TopicAlreadyExists), "v{version}");
    }
}

#[test]
fn delete_topics() {
    let broker = broker();
    let mut client = broker.client();
    for version in served::<DeleteTopicsRequest>(&broker) {
        let topic = new_topic(&mut client, 1, &[]);
        let mut request = DeleteTopicsRequest::default().with_timeout_ms(TIMEOUT_MS);
        if version < 6 {
            request.topic_names.push(text(&topic));
        } else {
            request.topics.push(DeleteTopicState::default().with_name(Some(text(&topic))));
        }
        let result = only(client.call(version, &request).responses);
        assert_eq!((result.error_code, result.name), (0, Some(text(&topic))), "v{version}");
        let again = only(client.call(version, &request).responses);
        assert_eq!(error(again.error_code), Some(UnknownTopicOrPartition), "v{version}");
    }
}

#[test]
fn create_partitions() {
    let (broker, mut client, topic) = one_partition();
    for (count, version) in (2..).zip(served::<CreatePartitionsRequest>(&broker)) {
        let grown = CreatePartitionsTopic::default().with_name(text(&topic)).with_count(count).with_assignments(None);
        let request = CreatePartitionsRequest::default().with_topics(vec![grown]).with_timeout_ms(TIMEOUT_MS);
        assert_eq!(only(client.call(version, &request).results).error_code, 0, "v{version}");
        wait_until("the new partition", || client.partition_count(&topic) == count);
    }
}

#[test]
fn describe_configs() {
    let broker = broker();
    let mut client = broker.client();
    let topic = new_topic(&mut client, 1, &[("retention.ms", "123456")]);
    for version in served::<DescribeConfigsRequest>(&broker) {
        let result = only(client.call(version, &describe_request(&topic, Some(&["retention.ms"]))).results);
        assert_eq!((result.error_code, result.resource_name), (0, text(&topic)), "v{version}");
        let config = only(result.configs);
        assert_eq!((config.value, config.config_source), (Some(text("123456")), 1), "v{version}");
    }
}

fn await_retention(client: &mut Client, topic: &str, value: &str) {
    wait_until("the new setting", || {
        let described = client.call(4, &describe_request(topic, Some(&["retention.ms"])));
        only(only(described.results).configs).value.as_deref() == Some(value)
    });
}

#[test]
fn alter_configs() {
    use alter_configs_request::{AlterConfigsResource, AlterableConfig};
    let (broker, mut client, topic) = one_partition();
    for version in served::<AlterConfigsRequest>(&broker) {
        let value = format!("12345{version}");
        let config = AlterableConfig::default().with_name(text("retention.ms")).with_value(Some(text(&value)));
        let resource =
            AlterConfigsResource::default().with_resource_type(TOPIC_RESOURCE).with_resource_name(text(&topic));
        let request = AlterConfigsRequest::default().with_resources(vec![resource.with_configs(vec![config])]);
        let result = only(client.call(version, &request).responses);
        assert_eq!((result.error_code, result.resource_name), (0, text(&topic)), "v{version}");
        await_retention(&mut client, &topic, &value);
    }
}

#[test]
fn incremental_alter_configs() {
    use incremental_alter_configs_request::{AlterConfigsResource, AlterableConfig};
    let (broker, mut client, topic) = one_partition();
    for version in served::<IncrementalAlterConfigsRequest>(&broker) {
        let value = format!("12345{version}");
        let config = AlterableConfig::default().with_name(text("retention.ms")).with_value(Some(text(&value)));
        let resource =
            AlterConfigsResource::default().with_resource_type(TOPIC_RESOURCE).with_resource_name(text(&topic));
        let request =
            IncrementalAlterConfigsRequest::default().with_resources(vec![resource.with_configs(vec![config])]);
        let result = only(client.call(version, &request).responses);
        assert_eq!((result.error_code, result.resource_name), (0, text(&topic)), "v{version}");
        await_retention(&mut client, &topic, &value);
    }
}

pub fn leader_epoch(client: &mut Client, topic: &str) -> i32 {
    client.topic_metadata(topic).partitions[0].leader_epoch
}
