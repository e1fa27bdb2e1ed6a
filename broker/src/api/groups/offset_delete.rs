//! OffsetDelete, v0.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::offset_delete_response::{OffsetDeleteResponsePartition, OffsetDeleteResponseTopic};
use kafka_protocol::messages::{OffsetDeleteRequest, OffsetDeleteResponse};
use uuid::Uuid;

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, partitions};
use crate::cluster::catalog::LogId;

pub async fn handle(cx: &RequestContext, request: OffsetDeleteRequest) -> OffsetDeleteResponse {
    let (catalog, rights) = (cx.broker.catalog(), cx.rights());
    if let Err(denial) = rights.require(Operation::Delete, Resource::Group(&request.group_id)) {
        return OffsetDeleteResponse::default().with_error_code(denial.code());
    }
    let log = |topic: &str, partition| {
        let topic = partitions::permitted(&rights, Operation::Read, &catalog, topic, None)?;
        topic.has_partition(partition).then(|| topic.log(partition)).ok_or(ResponseError::UnknownTopicOrPartition)
    };
    let logs = (request.topics.iter())
        .flat_map(|topic| topic.partitions.iter().filter_map(|asked| log(&topic.name, asked.partition_index).ok()));
    let subscribed = match delete(cx, &request.group_id, logs.collect()).await {
        Ok(subscribed) => subscribed,
        Err(error) => return OffsetDeleteResponse::default().with_error_code(error.code()),
    };
    let topics = request.topics.iter().map(|topic| {
        let partitions = topic.partitions.iter().map(|asked| {
            let code = match log(&topic.name, asked.partition_index) {
                Err(error) => error.code(),
                Ok(log) if subscribed.contains(&log.topic) => ResponseError::GroupSubscribedToTopic.code(),
                Ok(_) => 0,
            };
            OffsetDeleteResponsePartition::default().with_partition_index(asked.partition_index).with_error_code(code)
        });
        OffsetDeleteResponseTopic::default().with_name(topic.name.clone()).with_partitions(partitions.collect())
    });
    OffsetDeleteResponse::default().with_topics(topics.collect())
}

async fn delete(cx: &RequestContext, name: &str, logs: BTreeSet<LogId>) -> Result<BTreeSet<Uuid>, ResponseError> {
    if name.is_empty() {
        return Err(ResponseError::InvalidGroupId);
    }
    let group = cx.broker.groups.shard_for(&cx.broker, name).await?.group(name);
    group.ok_or(ResponseError::GroupIdNotFound)?.delete_offsets(&cx.broker, logs).await
}
