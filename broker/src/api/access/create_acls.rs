//! CreateAcls, v1-3. Answers once every live node enforces them. Unlike Kafka, it refuses a host that cannot match.

use kafka_protocol::messages::create_acls_request::AclCreation;
use kafka_protocol::messages::create_acls_response::AclCreationResult;
use kafka_protocol::messages::{CreateAclsRequest, CreateAclsResponse};

use super::{admit_to_acls, code_and_message};
use crate::access::{self, Acl, Change, Operation};
use crate::api::RequestContext;
use crate::error::ApiError;

pub async fn handle(cx: &RequestContext, request: CreateAclsRequest) -> CreateAclsResponse {
    let admitted = admit_to_acls(cx, Operation::Alter);
    let acls = request.creations.iter().map(|asked| admitted.clone().and_then(|()| acl(asked))).collect();
    let outcomes = access::submit(&cx.broker, acls, Change::CreateAcls).await;
    let results = outcomes
        .iter()
        .map(code_and_message)
        .map(|(code, message)| AclCreationResult::default().with_error_code(code).with_error_message(message));
    CreateAclsResponse::default().with_results(results.collect())
}

fn acl(asked: &AclCreation) -> Result<Acl, ApiError> {
    let acl = Acl {
        resource_type: asked.resource_type.try_into()?,
        pattern_type: asked.resource_pattern_type.try_into()?,
        resource_name: asked.resource_name.to_string(),
        principal: asked.principal.to_string(),
        host: asked.host.to_string(),
        operation: asked.operation.try_into()?,
        permission: asked.permission_type.try_into()?,
    };
    acl.checked()
}
