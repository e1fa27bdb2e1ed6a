//! SyncGroup, v0-5. Unlike Kafka, the coordinator decides who gets which partitions of dynamic topics.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::{SyncGroupRequest, SyncGroupResponse};
use kafka_protocol::protocol::StrBytes;

use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::groups::classic::member::Answer;
use crate::groups::member::{Caller, MAX_GROUP_BYTES, MAX_MEMBER_BYTES};

pub async fn handle(cx: &RequestContext, request: SyncGroupRequest) -> SyncGroupResponse {
    match sync(cx, &request).await {
        Ok(Answer::Synced { generation, assignment }) => SyncGroupResponse::default()
            .with_protocol_type(Some(StrBytes::from_string(generation.protocol_type)))
            .with_protocol_name(generation.protocol.map(StrBytes::from_string))
            .with_assignment(assignment),
        // Java throws on that error here. This one makes it rejoin.
        Err(ResponseError::CoordinatorLoadInProgress) => refusal(ResponseError::RebalanceInProgress),
        Ok(Answer::Refused(error)) | Err(error) => refusal(error),
        Ok(Answer::Joined(_) | Answer::IdRequired(_)) => unreachable!("only JoinGroup is answered with a member id"),
    }
}

fn refusal(error: ResponseError) -> SyncGroupResponse {
    SyncGroupResponse::default().with_error_code(error.code())
}

async fn sync(cx: &RequestContext, request: &SyncGroupRequest) -> Result<Answer, ResponseError> {
    cx.require(Operation::Read, Resource::Group(&request.group_id))?;
    let group = cx.broker.groups.joined(&cx.broker, &request.group_id).await?;
    let sizes = || request.assignments.iter().map(|each| each.assignment.len());
    if sizes().any(|size| size > MAX_MEMBER_BYTES) || sizes().sum::<usize>() > MAX_GROUP_BYTES {
        tracing::warn!("group {:?}: its leader's assignment is too large", group.name);
        return Err(ResponseError::InvalidRequest);
    }
    let proposal = request.assignments.iter().map(|each| (each.member_id.to_string(), each.assignment.to_vec().into()));
    let instance = request.group_instance_id.as_deref();
    let caller = Caller { member: &request.member_id, instance, generation: request.generation_id };
    let answer = group.ask(|state, now, ticket| {
        state.membership.heartbeat(now, caller)?;
        let generation = &state.membership.generation;
        let differs = |said: &Option<StrBytes>, ours: Option<&str>| said.is_some() && said.as_deref() != ours;
        if differs(&request.protocol_type, Some(&generation.protocol_type))
            || differs(&request.protocol_name, generation.protocol.as_deref())
        {
            return Err(ResponseError::InconsistentGroupProtocol);
        }
        state.membership.sync(now, ticket, caller, proposal.collect());
        Ok(())
    });
    Ok(answer.await)
}
