//! ListOffsets. There is no tiered storage, so everything is local.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::list_offsets_request::ListOffsetsPartition;
use kafka_protocol::messages::list_offsets_response::{ListOffsetsPartitionResponse, ListOffsetsTopicResponse};
use kafka_protocol::messages::{ListOffsetsRequest, ListOffsetsResponse};

use super::{RequestContext, partitions, repeated};
use crate::access::{Operation, Resource};
use crate::partition::Isolation;

const LATEST: i64 = -1;
const EARLIEST: i64 = -2;
const MAX_TIMESTAMP: i64 = -3;
const EARLIEST_LOCAL: i64 = -4;
const LATEST_TIERED: i64 = -5;

struct Found {
    offset: i64,
    timestamp: i64,
    epoch: i32,
}

pub async fn handle(cx: &RequestContext, request: ListOffsetsRequest) -> ListOffsetsResponse {
    let all =
        request.topics.iter().flat_map(|topic| topic.partitions.iter().map(|each| (&topic.name, each.partition_index)));
    let repeated = repeated(all);
    let isolation = Isolation::of_level(request.isolation_level);
    let (mut topics, mut answered) = (Vec::new(), BTreeSet::new());
    for topic in &request.topics {
        let mut partitions = Vec::new();
        let permitted = cx.require(Operation::Describe, Resource::Topic(&topic.name));
        for asked in topic.partitions.iter().filter(|asked| answered.insert((&topic.name, asked.partition_index))) {
            let is_repeated = repeated.contains(&(&topic.name, asked.partition_index));
            let found = match permitted {
                Err(denial) => Err(denial),
                Ok(()) if is_repeated => Err(ResponseError::InvalidRequest),
                Ok(()) => find(cx, &topic.name, asked, isolation).await,
            };
            let response = ListOffsetsPartitionResponse::default().with_partition_index(asked.partition_index);
            partitions.push(match found {
                Ok(Some(found)) => {
                    let epoch = if cx.version >= 4 { found.epoch } else { -1 };
                    response.with_offset(found.offset).with_timestamp(found.timestamp).with_leader_epoch(epoch)
                }
                Ok(None) => response,
                Err(error) => response.with_error_code(error.code()),
            });
        }
        topics.push(ListOffsetsTopicResponse::default().with_name(topic.name.clone()).with_partitions(partitions));
    }
    ListOffsetsResponse::default().with_topics(topics)
}

async fn find(
    cx: &RequestContext,
    topic: &str,
    asked: &ListOffsetsPartition,
    isolation: Isolation,
) -> Result<Option<Found>, ResponseError> {
    let catalog = cx.broker.catalog();
    let (replica, epoch) =
        partitions::leader(&cx.broker, catalog.topic(topic), asked.partition_index, asked.current_leader_epoch)?;
    let watermarks = replica.watermarks();
    let timestamp = match (asked.timestamp, cx.version) {
        (LATEST, _) => return Ok(Some(Found { offset: isolation.end(watermarks), timestamp: -1, epoch })),
        (EARLIEST, _) | (EARLIEST_LOCAL, 8..) => {
            let epoch = replica.epoch_of(watermarks.start).map_or(-1, |epoch| epoch as i32);
            return Ok(Some(Found { offset: watermarks.start, timestamp: -1, epoch }));
        }
        (LATEST_TIERED, 9..) => return Ok(None),
        (MAX_TIMESTAMP, 7..) => None,
        (..0, _) => return Err(ResponseError::UnsupportedVersion),
        (timestamp, _) => Some(timestamp),
    };
    let found = tokio::task::spawn_blocking(move || replica.find_time(timestamp, isolation)).await;
    let found = found.unwrap_or(Err(ResponseError::UnknownServerError))?;
    Ok(found.map(|found| Found { offset: found.offset, timestamp: found.timestamp, epoch: found.term as i32 }))
}
