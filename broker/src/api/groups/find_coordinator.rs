//! FindCoordinator, v0-6. The coordinator of a group or transactional id is the leader of its shard.

use anabranch_config::HostPort;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::find_coordinator_response::Coordinator;
use kafka_protocol::messages::{FindCoordinatorRequest, FindCoordinatorResponse};
use kafka_protocol::protocol::StrBytes;

use crate::access::{Operation, Resource};
use crate::api::RequestContext;
use crate::cluster::catalog::{LogId, NodeId};
use crate::error::ApiError;
use crate::groups::shard_of;

const GROUP: i8 = 0;
const TRANSACTION: i8 = 1;

pub async fn handle(cx: &RequestContext, request: FindCoordinatorRequest) -> FindCoordinatorResponse {
    let entry = |key: StrBytes| {
        let found = locate(cx, request.key_type, &key);
        let entry = Coordinator::default().with_key(key);
        match found {
            Ok((node, address)) => entry
                .with_node_id(node.into())
                .with_host(StrBytes::from_string(address.host))
                .with_port(address.port.into())
                .with_error_message(None),
            Err(error) => entry
                .with_node_id((-1).into())
                .with_port(-1)
                .with_error_code(error.code)
                .with_error_message(error.wire_message()),
        }
    };
    if cx.version >= 4 {
        let coordinators = request.coordinator_keys.into_iter().map(entry).collect();
        return FindCoordinatorResponse::default().with_coordinators(coordinators);
    }
    let found = entry(request.key);
    FindCoordinatorResponse::default()
        .with_error_code(found.error_code)
        .with_error_message(found.error_message)
        .with_node_id(found.node_id)
        .with_host(found.host)
        .with_port(found.port)
}

fn locate(cx: &RequestContext, key_type: i8, key: &str) -> Result<(NodeId, HostPort), ApiError> {
    let resource = match key_type {
        GROUP => Resource::Group(key),
        TRANSACTION => Resource::TransactionalId(key),
        _ => return Err(ApiError::invalid("only consumer groups and transactions have coordinators")),
    };
    cx.require(Operation::Describe, resource)?;
    let unavailable = |why: &str| ApiError::new(ResponseError::CoordinatorNotAvailable, why);
    let leader = cx.broker.leaders.get(LogId::group_shard(shard_of(key)));
    let node = leader.ok_or_else(|| unavailable("the coordinator is being elected"))?.node;
    let address = cx.address_of(&cx.broker.catalog(), node);
    Ok((node, address.ok_or_else(|| unavailable("the coordinator does not have this listener"))?))
}
