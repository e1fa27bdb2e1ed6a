//! OffsetDelete, v0.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::offset_delete_response::{OffsetDeleteResponsePartition, OffsetDeleteResponseTopic};
use kafka_protocol::messages::{OffsetDeleteRequest, OffsetDeleteResponse};
use uuid::Uuid;

use crate::api::RequestContext;
use crate::cluster::catalog::LogId;

pub async fn handle(cx: &RequestContext, request: OffsetDeleteRequest) -> OffsetDeleteResponse {
    let catalog = cx.broker.catalog();
    let log = |topic: &str, partition| {
        catalog.topic(topic).filter(|topic| topic.has_partition(partition)).map(|topic| topic.log(partition))
    };
    let logs = (request.topics.iter())
        .flat_map(|topic| topic.partitions.iter().filter_map(|asked| log(&topic.name, asked.partition_index)));
    let subscribed = match delete(cx, &request.group_id, logs.collect()).await {
        Ok(subscribed) => subscribed,
        Err(error) => return OffsetDeleteResponse::default().with_error_code(error.code()),
    };
    let topics = request.topics.iter().map(|topic| {
        let partitions = topic.partitions.iter().map(|asked| {
            let code = match log(&topic.name, asked.partition_index) {
                None => ResponseError::UnknownTopicOrPartition.code(),
                Some(log) if subscribed.contains(&log.topic) => ResponseError::GroupSubscribedToTopic.code(),
                Some(_) => 0,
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
