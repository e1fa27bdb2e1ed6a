//! DescribeGroups, v0-6. A group that is asked for twice is described once.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_groups_response::{DescribedGroup, DescribedGroupMember};
use kafka_protocol::messages::{DescribeGroupsRequest, DescribeGroupsResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};

pub async fn handle(cx: &RequestContext, request: DescribeGroupsRequest) -> DescribeGroupsResponse {
    let (mut groups, mut answered) = (Vec::new(), BTreeSet::new());
    for name in request.groups.into_iter().filter(|name| answered.insert(name.clone())) {
        let described = describe(cx, &name).await;
        let mut group = described.unwrap_or_else(|error| DescribedGroup::default().with_error_code(error.code()));
        if request.include_authorized_operations && group.error_code == 0 {
            group.authorized_operations = cx.rights().operations(Resource::Group(&name));
        }
        groups.push(group.with_group_id(name));
    }
    DescribeGroupsResponse::default().with_groups(groups)
}

async fn describe(cx: &RequestContext, name: &str) -> Result<DescribedGroup, ResponseError> {
    cx.require(Operation::Describe, Resource::Group(name))?;
    let missing = |why: &str| {
        let dead = DescribedGroup::default().with_group_state(text("Dead"));
        Ok(match cx.version {
            ..6 => dead,
            _ => dead.with_error_code(ResponseError::GroupIdNotFound.code()).with_error_message(Some(text(why))),
        })
    };
    let Some(group) = cx.broker.groups.shard_for(&cx.broker, name).await?.group(name) else {
        return missing("there is no such group");
    };
    group.update(|state, _| {
        if state.roster.is_some() {
            return missing("it is not a classic group");
        }
        // As in Kafka, the protocol and its metadata are shown only while they are settled.
        let (membership, is_stable) = (&state.membership, state.is_stable());
        let members = membership.members.iter().map(|(id, member)| {
            let described = DescribedGroupMember::default()
                .with_member_id(text(id))
                .with_group_instance_id(member.profile.instance.as_deref().map(text))
                .with_client_id(text(&member.profile.client.id))
                .with_client_host(text(format!("/{}", member.profile.client.host)))
                .with_member_assignment(member.assignment.clone());
            if is_stable { described.with_member_metadata(membership.metadata_of(member)) } else { described }
        });
        let protocol = membership.generation.protocol.as_deref().filter(|_| is_stable);
        Ok(DescribedGroup::default()
            .with_group_state(text(membership.phase.kafka_name()))
            .with_protocol_type(text(&membership.generation.protocol_type))
            .with_protocol_data(text(protocol.unwrap_or_default()))
            .with_members(members.collect()))
    })
}
