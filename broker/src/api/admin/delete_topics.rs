//! DeleteTopics, by name or by id.

use futures_util::future::join_all;
use kafka_protocol::messages::delete_topics_response::DeletableTopicResult;
use kafka_protocol::messages::{DeleteTopicsRequest, DeleteTopicsResponse, TopicName};
use uuid::Uuid;

use super::TOPICS_AT_ONCE;
use crate::access::{Operation, Resource};
use crate::api::{RequestContext, partitions, repeated, text};
use crate::cluster::controller::ControlRequest;
use crate::error::ApiError;

pub async fn handle(cx: &RequestContext, request: DeleteTopicsRequest) -> DeleteTopicsResponse {
    let by_name = request.topic_names.iter().map(|name| (Some(name), Uuid::nil()));
    let mut asked: Vec<_> =
        by_name.chain(request.topics.iter().map(|topic| (topic.name.as_ref(), topic.topic_id))).collect();
    let repeated = repeated(asked.iter().copied());
    asked.retain(|each| !repeated.contains(each));
    let refusal = |(name, id): (Option<&TopicName>, Uuid), error: ApiError| {
        let result = DeletableTopicResult::default().with_name(name.cloned()).with_topic_id(id);
        result.with_error_code(error.code).with_error_message(error.wire_message())
    };
    let mut results = Vec::new();
    for topics in asked.chunks(TOPICS_AT_ONCE) {
        let deleted = join_all(topics.iter().map(|(name, id)| delete(cx, *name, *id))).await;
        results.extend(
            topics.iter().zip(deleted).map(|(each, deleted)| deleted.unwrap_or_else(|error| refusal(*each, error))),
        );
    }
    results.extend(repeated.into_iter().map(|each| refusal(each, ApiError::invalid("the topic is named twice"))));
    DeleteTopicsResponse::default().with_responses(results)
}

async fn delete(cx: &RequestContext, name: Option<&TopicName>, id: Uuid) -> Result<DeletableTopicResult, ApiError> {
    if name.is_some() != id.is_nil() {
        return Err(ApiError::invalid("give either a topic's name or its id"));
    }
    let (catalog, rights) = (cx.broker.catalog(), cx.rights());
    let may_delete_any = rights.allows(Operation::Delete, Resource::Cluster);
    if let Some(name) = name.filter(|_| !may_delete_any) {
        rights.demand(Operation::Describe, Resource::Topic(name))?;
    }
    let topic = partitions::topic(&catalog, name.map_or("", |name| name.as_str()), name.is_none().then_some(id))?;
    if !may_delete_any {
        rights.require(Operation::Delete, Resource::Topic(&topic.name))?;
    }
    cx.broker.control(ControlRequest::DeleteTopic(topic.id)).await?;
    Ok(DeletableTopicResult::default().with_name(Some(text(&topic.name).into())).with_topic_id(topic.id))
}
