//! DeleteRecords. The new log start goes through the partition's log, so it is answered once a majority has it, and
//! every later leader knows it. A sealed partition that is emptied becomes free, as if by retention.

use std::time::Duration;

use anabranch_storage::Offset;
use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::delete_records_request::DeleteRecordsPartition;
use kafka_protocol::messages::delete_records_response::{DeleteRecordsPartitionResult, DeleteRecordsTopicResult};
use kafka_protocol::messages::{DeleteRecordsRequest, DeleteRecordsResponse};
use tokio::time::{Instant, timeout_at};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, millis, partitions};
use crate::error::ApiError;
use crate::partition::{Command, Outcome};

const HIGH_WATERMARK: Offset = -1;
const MIN_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(120);
const PARTITIONS_AT_ONCE: usize = 256;

pub async fn handle(cx: &RequestContext, request: DeleteRecordsRequest) -> DeleteRecordsResponse {
    let deadline = Instant::now() + millis(request.timeout_ms).clamp(MIN_TIMEOUT, MAX_TIMEOUT);
    let mut topics = Vec::new();
    for topic in &request.topics {
        let mut results = Vec::new();
        for chunk in topic.partitions.chunks(PARTITIONS_AT_ONCE) {
            let outcomes = join_all(chunk.iter().map(|asked| trim(cx, &topic.name, asked, deadline))).await;
            results.extend(chunk.iter().zip(outcomes).map(|(asked, outcome)| {
                let (start, code) = outcome.map_or_else(|error| (-1, error.code), |start| (start, 0));
                let result = DeleteRecordsPartitionResult::default().with_partition_index(asked.partition_index);
                result.with_low_watermark(start).with_error_code(code)
            }));
        }
        topics.push(DeleteRecordsTopicResult::default().with_name(topic.name.clone()).with_partitions(results));
    }
    DeleteRecordsResponse::default().with_topics(topics)
}

/// Gives the log start afterwards.
async fn trim(
    cx: &RequestContext,
    name: &str,
    asked: &DeleteRecordsPartition,
    deadline: Instant,
) -> Result<Offset, ApiError> {
    cx.require(Operation::Delete, Resource::Topic(name))?;
    let topic = cx.broker.catalog().topic(name).cloned();
    let (replica, _) = partitions::leader(&cx.broker, topic.as_ref(), asked.partition_index, -1)?;
    if topic.is_some_and(|topic| topic.config.cleanup.compact && !topic.config.cleanup.delete) {
        return Err(ResponseError::PolicyViolation.into());
    }
    let watermarks = replica.watermarks();
    let start = if asked.offset == HIGH_WATERMARK { watermarks.end } else { asked.offset };
    if !(0..=watermarks.end).contains(&start) {
        return Err(ResponseError::OffsetOutOfRange.into());
    }
    if start <= watermarks.start {
        return Ok(watermarks.start);
    }
    match timeout_at(deadline, replica.propose(Command::Trim(start), Vec::new())).await {
        Ok(Ok(Outcome::Done)) => Ok(start),
        Ok(outcome) => Err(outcome?.into_error()),
        Err(_) => Err(ResponseError::RequestTimedOut.into()),
    }
}
