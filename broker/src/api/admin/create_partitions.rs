//! CreatePartitions, for static topics. A dynamic topic grows by splitting, and the refusal says so.

use futures_util::future::join_all;
use kafka_protocol::messages::create_partitions_request::CreatePartitionsTopic;
use kafka_protocol::messages::create_partitions_response::CreatePartitionsTopicResult;
use kafka_protocol::messages::{CreatePartitionsRequest, CreatePartitionsResponse};

use super::TOPICS_AT_ONCE;
use crate::access::{Operation, Resource};
use crate::api::{RequestContext, repeated};
use crate::cluster::controller::ControlRequest;
use crate::error::ApiError;

pub async fn handle(cx: &RequestContext, request: CreatePartitionsRequest) -> CreatePartitionsResponse {
    let repeated = repeated(request.topics.iter().map(|topic| &topic.name));
    let asked: Vec<_> = request.topics.iter().filter(|topic| !repeated.contains(&topic.name)).collect();
    let mut outcomes = Vec::new();
    for topics in asked.chunks(TOPICS_AT_ONCE) {
        let grown = join_all(topics.iter().map(|topic| grow(cx, topic, request.validate_only))).await;
        outcomes.extend(topics.iter().map(|topic| &topic.name).zip(grown));
    }
    outcomes.extend(repeated.into_iter().map(|name| (name, Err(ApiError::invalid("the topic is named twice")))));
    let results = outcomes.into_iter().map(|(name, outcome)| {
        let result = CreatePartitionsTopicResult::default().with_name(name.clone());
        match outcome {
            Ok(()) => result,
            Err(error) => result.with_error_code(error.code).with_error_message(error.wire_message()),
        }
    });
    CreatePartitionsResponse::default().with_results(results.collect())
}

async fn grow(cx: &RequestContext, asked: &CreatePartitionsTopic, validate_only: bool) -> Result<(), ApiError> {
    cx.rights().demand(Operation::Alter, Resource::Topic(&asked.name))?;
    let topic = cx.broker.catalog().topic(&asked.name).ok_or_else(|| ApiError::unknown_topic(&asked.name))?.id;
    let assignments = asked.assignments.as_ref().map(|assignments| {
        assignments.iter().map(|each| each.broker_ids.iter().map(|node| node.0).collect()).collect()
    });
    cx.broker
        .control(ControlRequest::AddPartitions { topic, count: asked.count, assignments, validate_only })
        .await
        .map(drop)
}
