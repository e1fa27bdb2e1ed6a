//! ConsumerGroupHeartbeat, v0-1. Unlike Kafka, it refuses a pinned producer's client id on a dynamic topic, and does
//! not take members into a group that has classic ones.

use std::time::Duration;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::consumer_group_heartbeat_response::{Assignment, TopicPartitions};
use kafka_protocol::messages::{ConsumerGroupHeartbeatRequest, ConsumerGroupHeartbeatResponse};
use kafka_protocol::protocol::StrBytes;
use uuid::Uuid;

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};
use crate::cluster::catalog::{LogId, Topic};
use crate::error::ApiError;
use crate::groups::incremental::assignors::Assignor;
use crate::groups::incremental::interests::matching;
use crate::groups::incremental::member::{AWAY_EPOCH, Heartbeat, JOIN_EPOCH, by_topic};
use crate::groups::member::{Client, MAX_NAME_BYTES};
use crate::pattern::Pattern;
use crate::ranges::pinning::refuse_consumer;

pub async fn handle(cx: &RequestContext, request: ConsumerGroupHeartbeatRequest) -> ConsumerGroupHeartbeatResponse {
    beat(cx, &request).await.unwrap_or_else(|error| {
        ConsumerGroupHeartbeatResponse::default().with_error_code(error.code).with_error_message(error.wire_message())
    })
}

async fn beat(
    cx: &RequestContext,
    request: &ConsumerGroupHeartbeatRequest,
) -> Result<ConsumerGroupHeartbeatResponse, ApiError> {
    let (broker, name) = (&cx.broker, request.group_id.as_str());
    let rights = cx.rights();
    rights.demand(Operation::Read, Resource::Group(name))?;
    for topic in request.subscribed_topic_names.iter().flatten() {
        rights.demand(Operation::Describe, Resource::Topic(topic))?;
    }
    if let Some(fault) = fault(cx.version, request) {
        return Err(ApiError::invalid(fault));
    }
    let (beat, catalog) = (parse(cx, request)?, broker.catalog());
    let is_pinned = beat.epoch >= JOIN_EPOCH && cx.is_pinned();
    if is_pinned {
        let named = beat.topics.iter().flatten().filter_map(|name| catalog.topic(name));
        let matched = beat.regex.iter().flat_map(|regex| matching(&catalog, regex));
        named.chain(matched.filter(|topic| rights.sees(&topic.name))).try_for_each(|topic| refuse_pinned(cx, topic))?;
    }
    let shard = broker.groups.shard_for(broker, name).await?;
    let missing = || ApiError::new(ResponseError::GroupIdNotFound, format!("there is no group named {name:?}"));
    let group = match beat.epoch {
        JOIN_EPOCH => shard.group_or_new(broker, name)?,
        _ => shard.group(name).ok_or_else(missing)?,
    };
    if is_pinned && beat.epoch != JOIN_EPOCH {
        // The topic may have been created or converted since it joined.
        let read = group.update(|state, _| Ok(state.dynamic_topic_of(&beat.member, &broker.catalog())))?;
        read.filter(|topic| rights.sees(&topic.name)).map_or(Ok(()), |topic| refuse_pinned(cx, &topic))?;
    }
    let (reply, interval) = group.heartbeat(broker, &beat, rights.subject()).await?;
    let topic = |(id, partitions)| TopicPartitions::default().with_topic_id(id).with_partitions(partitions);
    let assignment = reply.assignment.map(|share| by_topic(&share).into_iter().map(topic).collect());
    Ok(ConsumerGroupHeartbeatResponse::default()
        .with_member_id(Some(text(beat.member)))
        .with_member_epoch(reply.epoch)
        .with_heartbeat_interval_ms(if beat.epoch < JOIN_EPOCH { 0 } else { interval.as_millis() as i32 })
        .with_assignment(assignment.map(|topics| Assignment::default().with_topic_partitions(topics))))
}

fn fault(version: i16, request: &ConsumerGroupHeartbeatRequest) -> Option<String> {
    let joins = request.member_epoch == JOIN_EPOCH;
    // In v0 the coordinator makes up the id of a new member.
    let member = Some(&request.member_id).filter(|id| version >= 1 || !joins || !id.is_empty());
    let names = [
        ("member id", member),
        ("group id", Some(&request.group_id.0)),
        ("instance id", request.instance_id.as_ref()),
        ("rack id", request.rack_id.as_ref()),
    ];
    let is_bad = |name: &StrBytes| name.trim().is_empty() || name.len() > MAX_NAME_BYTES;
    if let Some((what, _)) = names.into_iter().find(|(_, name)| name.is_some_and(is_bad)) {
        return Some(format!("the {what} must not be blank, nor longer than {MAX_NAME_BYTES} bytes"));
    }
    let fault = match request.member_epoch {
        JOIN_EPOCH if request.rebalance_timeout_ms < 0 => "a member that joins must give its rebalance timeout",
        JOIN_EPOCH if request.topic_partitions.as_ref().is_none_or(|owned| !owned.is_empty()) => {
            "a member that joins must give an empty list of partitions"
        }
        JOIN_EPOCH if request.subscribed_topic_names.is_none() && request.subscribed_topic_regex.is_none() => {
            "a member that joins must give topic names or a regular expression"
        }
        AWAY_EPOCH if request.instance_id.is_none() => "only a member with an instance id may leave with epoch -2",
        ..AWAY_EPOCH => "the member epoch must be at least -2",
        _ => return None,
    };
    Some(fault.to_owned())
}

fn parse(cx: &RequestContext, request: &ConsumerGroupHeartbeatRequest) -> Result<Heartbeat, ApiError> {
    let assignor = request.server_assignor.as_deref().map(|name| {
        let message = || format!("there is no assignor named {name:?}, only \"uniform\" and \"range\"");
        let known = Assignor::ALL.into_iter().find(|assignor| assignor.name() == name);
        known.ok_or_else(|| ApiError::new(ResponseError::UnsupportedAssignor, message()))
    });
    let (assignor, regex) = (assignor.transpose()?, request.subscribed_topic_regex.as_deref());
    if let Some(Err(error)) = regex.map(Pattern::new) {
        let message = format!("the subscription's regular expression is not valid: {error}");
        return Err(ApiError::new(ResponseError::InvalidRegularExpression, message));
    }
    let owned = request.topic_partitions.as_ref().map(|topics| {
        let numbers = topics.iter().flat_map(|topic| topic.partitions.iter().map(|each| (topic.topic_id, *each)));
        numbers.map(|(topic, partition)| LogId { topic, partition }).collect()
    });
    Ok(Heartbeat {
        member: if request.member_id.is_empty() { Uuid::new_v4().to_string() } else { request.member_id.to_string() },
        epoch: request.member_epoch,
        client: Client::new(&cx.client_id, cx.connection.peer.ip()),
        instance: request.instance_id.as_ref().map(StrBytes::to_string),
        rack: request.rack_id.as_ref().map(StrBytes::to_string),
        rebalance_timeout: u64::try_from(request.rebalance_timeout_ms).ok().map(Duration::from_millis),
        topics: request
            .subscribed_topic_names
            .as_ref()
            .map(|names| names.iter().map(|name| name.to_string()).collect()),
        regex: regex.map(str::to_owned),
        assignor,
        owned,
    })
}

fn refuse_pinned(cx: &RequestContext, topic: &Topic) -> Result<(), ApiError> {
    if topic.ranges.is_none() {
        return Ok(());
    }
    let (id, name) = (cx.client_id.as_str(), &topic.name);
    let message = format!("client id {id:?} matches producer_client_ids, and may not consume the dynamic topic {name}");
    Err(ApiError::new(refuse_consumer(id, topic), message))
}
