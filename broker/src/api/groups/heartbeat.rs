//! Heartbeat, v0-4.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::{HeartbeatRequest, HeartbeatResponse};

use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::groups::member::Caller;

pub async fn handle(cx: &RequestContext, request: HeartbeatRequest) -> HeartbeatResponse {
    let instance = request.group_instance_id.as_deref();
    let caller = Caller { member: &request.member_id, instance, generation: request.generation_id };
    let group = async {
        cx.require(Operation::Read, Resource::Group(&request.group_id))?;
        cx.broker.groups.joined(&cx.broker, &request.group_id).await
    };
    let code = match group.await.and_then(|group| group.update(|state, now| state.membership.heartbeat(now, caller))) {
        Ok(()) => 0,
        // Java throws on that error here. This one makes it look for the coordinator and try again.
        Err(ResponseError::CoordinatorLoadInProgress) => ResponseError::CoordinatorNotAvailable.code(),
        Err(error) => error.code(),
    };
    HeartbeatResponse::default().with_error_code(code)
}
