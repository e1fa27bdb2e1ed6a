//! AlterPartitionReassignments. Answers once the moves are recorded, as Kafka does.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::alter_partition_reassignments_response::{
    ReassignablePartitionResponse, ReassignableTopicResponse,
};
use kafka_protocol::messages::{AlterPartitionReassignmentsRequest, AlterPartitionReassignmentsResponse};

use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::cluster::controller::{ControlReply, ControlRequest};
use crate::cluster::reassignment::Reassignment;
use crate::error::ApiError;

/// Kafka's controller has the same limit.
const MAX_PARTITIONS: usize = 10_000;

pub async fn handle(
    cx: &RequestContext,
    request: AlterPartitionReassignmentsRequest,
) -> AlterPartitionReassignmentsResponse {
    let response = AlterPartitionReassignmentsResponse::default()
        .with_allow_replication_factor_change(request.allow_replication_factor_change);
    let mut refusals = match reassign(cx, &request).await {
        Ok(refusals) => refusals.into_iter(),
        Err(error) => return response.with_error_code(error.code).with_error_message(error.wire_message()),
    };
    let topics = request.topics.into_iter().map(|topic| {
        let partitions = topic.partitions.iter().zip(&mut refusals).map(|(asked, refusal)| {
            let (code, message) = refusal.map_or((0, None), |error| (error.code, error.wire_message()));
            let result = ReassignablePartitionResponse::default().with_partition_index(asked.partition_index);
            result.with_error_code(code).with_error_message(message)
        });
        ReassignableTopicResponse::default().with_partitions(partitions.collect()).with_name(topic.name)
    });
    response.with_error_message(None).with_responses(topics.collect())
}

async fn reassign(
    cx: &RequestContext,
    request: &AlterPartitionReassignmentsRequest,
) -> Result<Vec<Option<ApiError>>, ApiError> {
    cx.rights().demand(Operation::Alter, Resource::Cluster)?;
    if request.topics.iter().map(|topic| topic.partitions.len()).sum::<usize>() > MAX_PARTITIONS {
        let message = format!("one request may reassign at most {MAX_PARTITIONS} partitions");
        return Err(ApiError::new(ResponseError::PolicyViolation, message));
    }
    let catalog = cx.broker.catalog();
    let wanted = request.topics.iter().flat_map(|topic| {
        let id = catalog.topic(&topic.name).map(|topic| topic.id).unwrap_or_default();
        topic.partitions.iter().map(move |asked| Reassignment {
            topic: id,
            partition: asked.partition_index,
            replicas: asked.replicas.as_ref().map(|nodes| nodes.iter().map(|node| node.0).collect()),
            may_change_count: request.allow_replication_factor_change,
        })
    });
    match cx.broker.control(ControlRequest::Reassign(wanted.collect())).await? {
        ControlReply::Refusals(refusals) => Ok(refusals),
        _ => Err(ResponseError::UnknownServerError.into()),
    }
}
