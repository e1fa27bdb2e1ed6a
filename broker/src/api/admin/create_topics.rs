//! CreateTopics. Answers once every partition has a leader, whatever the request's timeout.

use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::create_topics_request::CreatableTopic;
use kafka_protocol::messages::create_topics_response::CreatableTopicResult;
use kafka_protocol::messages::{CreateTopicsRequest, CreateTopicsResponse};

use super::{TOPICS_AT_ONCE, describe_configs};
use crate::access::redact::{GUARD_KEYS, WITHHELD};
use crate::access::{Operation, Resource};
use crate::api::{RequestContext, repeated};
use crate::cluster::controller::{ControlReply, ControlRequest};
use crate::cluster::topics::TopicSpec;
use crate::error::ApiError;

/// A larger request is answered without each topic's settings, which are hundreds of times the size of its entry.
const MAX_TOPICS_WITH_SETTINGS: usize = 2000;

pub async fn handle(cx: &RequestContext, request: CreateTopicsRequest) -> CreateTopicsResponse {
    let repeated = repeated(request.topics.iter().map(|topic| &topic.name));
    let with_settings = request.topics.len() <= MAX_TOPICS_WITH_SETTINGS;
    let asked: Vec<_> = request.topics.iter().filter(|topic| !repeated.contains(&topic.name)).collect();
    let mut results = Vec::new();
    for topics in asked.chunks(TOPICS_AT_ONCE) {
        let created =
            join_all(topics.iter().map(|topic| create(cx, topic, request.validate_only, with_settings))).await;
        let named = topics.iter().zip(created);
        results.extend(named.map(|(topic, created)| created.unwrap_or_else(refusal).with_name(topic.name.clone())));
    }
    results.extend(
        repeated.into_iter().map(|name| refusal(ApiError::invalid("the topic is named twice")).with_name(name.clone())),
    );
    CreateTopicsResponse::default().with_topics(results)
}

fn refusal(error: ApiError) -> CreatableTopicResult {
    CreatableTopicResult::default().with_error_code(error.code).with_error_message(error.wire_message())
}

async fn create(
    cx: &RequestContext,
    topic: &CreatableTopic,
    validate_only: bool,
    with_settings: bool,
) -> Result<CreatableTopicResult, ApiError> {
    let rights = cx.rights();
    rights.demand_creation(&topic.name)?;
    let spec = spec(topic)?;
    let may_describe = rights.allows(Operation::DescribeConfigs, Resource::Topic(&topic.name));
    let settings = if with_settings { describe_configs::topic_entries(cx, &spec) } else { Vec::new() };
    let ControlReply::Created { id, partitions, replication_factor } =
        cx.broker.control(ControlRequest::CreateTopic { spec, validate_only }).await?
    else {
        return Err(ResponseError::UnknownServerError.into());
    };
    let result = CreatableTopicResult::default().with_error_message(None).with_topic_id(id);
    if !may_describe && cx.version >= 5 {
        return Ok(result.with_topic_config_error_code(ResponseError::TopicAuthorizationFailed.code()));
    }
    Ok(result.with_configs(Some(settings)).with_num_partitions(partitions).with_replication_factor(replication_factor))
}

fn spec(topic: &CreatableTopic) -> Result<TopicSpec, ApiError> {
    let partitions = Some(topic.num_partitions).filter(|count| *count != -1);
    let replication_factor =
        Some(topic.replication_factor).filter(|factor| *factor != -1).map(|factor| factor.max(0) as u16);
    if !topic.assignments.is_empty() && (partitions.is_some() || replication_factor.is_some()) {
        return Err(ApiError::invalid("with assignments, the partition count and the replication factor must be -1"));
    }
    let mut assignments: Vec<_> = topic.assignments.iter().collect();
    assignments.sort_by_key(|assignment| assignment.partition_index);
    if !assignments.iter().map(|assignment| assignment.partition_index).eq(0..assignments.len() as i32) {
        return Err(ApiError::new(
            ResponseError::InvalidReplicaAssignment,
            "assigned partitions must be numbered from 0 without gaps",
        ));
    }
    let overrides = topic.configs.iter().map(|config| match &config.value {
        Some(value) if config.name.as_str() == GUARD_KEYS && value.as_str() == WITHHELD => Err(ApiError::new(
            ResponseError::InvalidConfig,
            "guard.keys was copied from a topic by a user who may not read it",
        )),
        Some(value) => Ok((config.name.to_string(), value.to_string())),
        None => Err(ApiError::new(ResponseError::InvalidConfig, format!("{} has no value", config.name.as_str()))),
    });
    Ok(TopicSpec {
        name: topic.name.to_string(),
        partitions,
        replication_factor,
        assignments: assignments.iter().map(|each| each.broker_ids.iter().map(|node| node.0).collect()).collect(),
        overrides: overrides.collect::<Result<_, _>>()?,
    })
}
