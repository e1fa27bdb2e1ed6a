//! ListGroups, v0-5: the groups that this node coordinates.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::list_groups_response::ListedGroup;
use kafka_protocol::messages::{GroupId, ListGroupsRequest, ListGroupsResponse};
use kafka_protocol::protocol::StrBytes;

use crate::access::redact;
use crate::api::RequestContext;
use crate::cluster::catalog::GROUP_SHARDS;
use crate::groups::describe::list_shard;

pub async fn handle(cx: &RequestContext, request: ListGroupsRequest) -> ListGroupsResponse {
    let mut groups = Vec::new();
    for shard in 0..GROUP_SHARDS {
        match list_shard(&cx.broker, shard).await {
            Ok(listed) => groups.extend(listed),
            Err(ResponseError::NotCoordinator) => {}
            Err(error) => return ListGroupsResponse::default().with_error_code(error.code()),
        }
    }
    redact::groups(&cx.rights(), &mut groups);
    let passes = |filter: &[StrBytes], value: &str| {
        filter.is_empty() || filter.iter().any(|wanted| wanted.trim().eq_ignore_ascii_case(value))
    };
    let mut verdicts = std::collections::BTreeMap::new();
    groups.retain(|group| {
        let wanted = || passes(&request.types_filter, &group.kind) && passes(&request.states_filter, &group.state);
        *verdicts.entry((group.kind.clone(), group.state.clone())).or_insert_with(wanted)
    });
    let listed = groups.into_iter().map(|group| {
        ListedGroup::default()
            .with_group_id(GroupId(StrBytes::from_string(group.name)))
            .with_protocol_type(StrBytes::from_string(group.protocol_type))
            .with_group_state(StrBytes::from_string(group.state))
            .with_group_type(StrBytes::from_string(group.kind))
    });
    ListGroupsResponse::default().with_groups(listed.collect())
}
