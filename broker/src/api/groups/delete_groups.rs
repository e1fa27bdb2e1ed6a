//! DeleteGroups, v0-2.

use kafka_protocol::messages::delete_groups_response::DeletableGroupResult;
use kafka_protocol::messages::{DeleteGroupsRequest, DeleteGroupsResponse};

use crate::access::{Operation, Resource};
use crate::api::RequestContext;

pub async fn handle(cx: &RequestContext, request: DeleteGroupsRequest) -> DeleteGroupsResponse {
    let mut results = Vec::new();
    for name in request.groups_names {
        let deleted = async {
            cx.require(Operation::Delete, Resource::Group(&name))?;
            cx.broker.groups.shard_for(&cx.broker, &name).await?.delete(&name).await
        };
        let code = deleted.await.err().map_or(0, |error| error.code());
        results.push(DeletableGroupResult::default().with_group_id(name).with_error_code(code));
    }
    DeleteGroupsResponse::default().with_results(results)
}
