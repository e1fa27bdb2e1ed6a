//! DescribeTopicPartitions: what Metadata shows the same client, in pages.

use std::collections::BTreeSet;

use anabranch_config::check_topic_name;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_topic_partitions_response::{
    Cursor, DescribeTopicPartitionsResponsePartition, DescribeTopicPartitionsResponseTopic,
};
use kafka_protocol::messages::metadata_response::MetadataResponsePartition;
use kafka_protocol::messages::{DescribeTopicPartitionsRequest, DescribeTopicPartitionsResponse};

use crate::access::{Operation, Resource};
use crate::api::metadata::View;
use crate::api::{RequestContext, text};

/// Kafka's default for `max.request.partition.size.limit`.
const MAX_PAGE_PARTITIONS: i32 = 2000;

pub async fn handle(cx: &RequestContext, request: DescribeTopicPartitionsRequest) -> DescribeTopicPartitionsResponse {
    let (catalog, rights) = (cx.broker.catalog(), cx.rights());
    let names: BTreeSet<&str> = match request.topics.as_slice() {
        [] => catalog.topics().map(|topic| topic.name.as_str()).filter(|name| rights.sees(name)).collect(),
        asked => asked.iter().map(|topic| topic.name.as_str()).collect(),
    };
    let entry = |name: &str| DescribeTopicPartitionsResponseTopic::default().with_name(Some(text(name).into()));
    let mut response = DescribeTopicPartitionsResponse::default();
    let cursor = request.cursor.as_ref().map(|cursor| (cursor.topic_name.as_str(), cursor.partition_index));
    if cursor.is_some_and(|(name, partition)| partition < 0 || !(request.topics.is_empty() || names.contains(name))) {
        let refusals =
            request.topics.iter().map(|topic| entry(&topic.name).with_error_code(ResponseError::InvalidRequest.code()));
        return response.with_topics(refusals.collect());
    }
    let (first_name, first_partition) = cursor.unwrap_or_default();
    let view = View::new(cx, &catalog);
    let mut room = request.response_partition_limit.clamp(1, MAX_PAGE_PARTITIONS);
    for &name in names.range(first_name..) {
        let resume_at =
            |partition| Some(Cursor::default().with_topic_name(text(name).into()).with_partition_index(partition));
        if room == 0 {
            return response.with_next_cursor(resume_at(0));
        }
        if let Err(denial) = rights.require(Operation::Describe, Resource::Topic(name)) {
            response.topics.push(entry(name).with_error_code(denial.code()));
            continue;
        }
        let described = entry(name).with_topic_authorized_operations(rights.operations(Resource::Topic(name)));
        let Some(topic) = catalog.topic(name) else {
            let error = match check_topic_name(name) {
                Ok(()) => ResponseError::UnknownTopicOrPartition,
                Err(_) => ResponseError::InvalidTopicException,
            };
            response.topics.push(described.with_error_code(error.code()));
            continue;
        };
        let count = view.partition_count(topic);
        let start = if name == first_name { first_partition.min(count) } else { 0 };
        let end = count.min(start + room);
        room -= end - start;
        let partitions = (start..end).map(|partition| restate(view.partition(topic, partition)));
        response.topics.push(described.with_topic_id(topic.id).with_partitions(partitions.collect()));
        if end < count {
            return response.with_next_cursor(resume_at(end));
        }
    }
    response
}

/// Here a partition without a leader is no error.
fn restate(partition: MetadataResponsePartition) -> DescribeTopicPartitionsResponsePartition {
    DescribeTopicPartitionsResponsePartition::default()
        .with_partition_index(partition.partition_index)
        .with_leader_id(partition.leader_id)
        .with_leader_epoch(partition.leader_epoch)
        .with_replica_nodes(partition.replica_nodes)
        .with_isr_nodes(partition.isr_nodes)
        .with_offline_replicas(partition.offline_replicas)
        .with_eligible_leader_replicas(Some(Vec::new()))
        .with_last_known_elr(Some(Vec::new()))
}
