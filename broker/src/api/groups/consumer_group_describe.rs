//! ConsumerGroupDescribe, v0-1. A group that is asked for twice is described once.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::consumer_group_describe_response::{Assignment, DescribedGroup, Member, TopicPartitions};
use kafka_protocol::messages::{ConsumerGroupDescribeRequest, ConsumerGroupDescribeResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};
use crate::cluster::catalog::Catalog;
use crate::error::ApiError;
use crate::groups::incremental::member::{Share, by_topic};

const CONSUMER_MEMBER: i8 = 1;

pub async fn handle(cx: &RequestContext, request: ConsumerGroupDescribeRequest) -> ConsumerGroupDescribeResponse {
    let (mut groups, mut answered) = (Vec::new(), BTreeSet::new());
    for name in request.group_ids.into_iter().filter(|name| answered.insert(name.clone())) {
        let group = match describe(cx, &name).await {
            Ok(group) if request.include_authorized_operations => {
                group.with_authorized_operations(cx.rights().operations(Resource::Group(&name)))
            }
            Ok(group) => group,
            Err(error) => {
                DescribedGroup::default().with_error_code(error.code).with_error_message(error.wire_message())
            }
        };
        groups.push(group.with_group_id(name));
    }
    ConsumerGroupDescribeResponse::default().with_groups(groups)
}

async fn describe(cx: &RequestContext, name: &str) -> Result<DescribedGroup, ApiError> {
    let rights = cx.rights();
    rights.demand(Operation::Describe, Resource::Group(name))?;
    if name.is_empty() {
        return Err(ResponseError::InvalidGroupId.into());
    }
    let missing = |why: &str| ApiError::new(ResponseError::GroupIdNotFound, why);
    let shard = cx.broker.groups.shard_for(&cx.broker, name).await?;
    let (group, catalog) = (shard.group(name).ok_or_else(|| missing("there is no such group"))?, cx.broker.catalog());
    group.update(|state, _| {
        let Some(roster) = &state.roster else { return Ok(Err(missing("it is a classic group"))) };
        let logs = roster.seats().flat_map(|seat| seat.held().chain(seat.target.iter().copied()));
        let topics = BTreeSet::from_iter(logs.map(|log| log.topic));
        if topics.into_iter().filter_map(|id| catalog.topic_by_id(id)).any(|topic| !rights.sees(&topic.name)) {
            let why = "the group is assigned a topic that this user may not describe";
            return Ok(Err(ApiError::new(ResponseError::TopicAuthorizationFailed, why)));
        }
        let members = roster.members.iter().map(|(id, member)| {
            let (seat, subscription) = (&member.seat, &member.seat.subscription);
            Member::default()
                .with_member_id(text(id))
                .with_instance_id(seat.instance.as_ref().map(text))
                .with_rack_id(seat.rack.as_ref().map(text))
                .with_member_epoch(seat.epoch)
                .with_client_id(text(&seat.client.id))
                .with_client_host(text(format!("/{}", seat.client.host)))
                .with_subscribed_topic_names(subscription.topics.iter().map(|name| text(name).into()).collect())
                .with_subscribed_topic_regex(Some(text(subscription.regex.as_deref().unwrap_or_default())))
                .with_assignment(assignment(&catalog, &seat.held().collect()))
                .with_target_assignment(assignment(&catalog, &seat.target))
                .with_member_type(CONSUMER_MEMBER)
        });
        Ok(Ok(DescribedGroup::default()
            .with_group_state(text(roster.kafka_state()))
            .with_group_epoch(roster.epochs.group)
            .with_assignment_epoch(roster.epochs.assignment)
            .with_assignor_name(text(roster.assignor().name()))
            .with_members(members.collect())))
    })?
}

fn assignment(catalog: &Catalog, logs: &Share) -> Assignment {
    let topics = by_topic(logs).into_iter().filter_map(|(id, partitions)| {
        let name = text(&catalog.topic_by_id(id)?.name).into();
        Some(TopicPartitions::default().with_topic_id(id).with_topic_name(name).with_partitions(partitions))
    });
    Assignment::default().with_topic_partitions(topics.collect())
}
