//! LeaveGroup, v0-5.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::leave_group_request::MemberIdentity;
use kafka_protocol::messages::leave_group_response::MemberResponse;
use kafka_protocol::messages::{LeaveGroupRequest, LeaveGroupResponse};

use crate::access::{Operation, Resource};
use crate::api::RequestContext;

pub async fn handle(cx: &RequestContext, request: LeaveGroupRequest) -> LeaveGroupResponse {
    let alone = [MemberIdentity::default().with_member_id(request.member_id)];
    let leavers = if cx.version >= 3 { &request.members[..] } else { &alone };
    let codes = match leave(cx, &request.group_id, leavers).await {
        Ok(codes) => codes,
        Err(unknown @ ResponseError::UnknownMemberId) => vec![unknown.code(); leavers.len()],
        Err(error) => return LeaveGroupResponse::default().with_error_code(error.code()),
    };
    if cx.version < 3 {
        return LeaveGroupResponse::default().with_error_code(codes[0]);
    }
    let members = request.members.into_iter().zip(codes).map(|(leaver, code)| {
        MemberResponse::default()
            .with_member_id(leaver.member_id)
            .with_group_instance_id(leaver.group_instance_id)
            .with_error_code(code)
    });
    LeaveGroupResponse::default().with_members(members.collect())
}

async fn leave(cx: &RequestContext, name: &str, leavers: &[MemberIdentity]) -> Result<Vec<i16>, ResponseError> {
    cx.require(Operation::Read, Resource::Group(name))?;
    let group = cx.broker.groups.joined(&cx.broker, name).await?;
    let codes = group.update(|state, now| {
        let leave =
            |who: &MemberIdentity| state.membership.leave(now, &who.member_id, who.group_instance_id.as_deref());
        Ok(leavers.iter().map(leave).map(|left| left.err().map_or(0, |error| error.code())).collect())
    })?;
    group.wake.notify_one();
    group.saved().await?;
    Ok(codes)
}
