//! DeleteAcls, v1-3. Answers once no live node enforces them.

use kafka_protocol::messages::delete_acls_request::DeleteAclsFilter;
use kafka_protocol::messages::delete_acls_response::{DeleteAclsFilterResult, DeleteAclsMatchingAcl};
use kafka_protocol::messages::{DeleteAclsRequest, DeleteAclsResponse};

use super::{admit_to_acls, code_and_message};
use crate::access::acl::Filter;
use crate::access::{self, Acl, Change, Operation};
use crate::api::{RequestContext, text};
use crate::error::ApiError;

pub async fn handle(cx: &RequestContext, request: DeleteAclsRequest) -> DeleteAclsResponse {
    let admitted = admit_to_acls(cx, Operation::Alter);
    let filters = request.filters.iter().map(|asked| admitted.clone().and_then(|()| filter(asked))).collect();
    let results = access::submit(&cx.broker, filters, Change::DeleteAcls).await.into_iter().map(|outcome| {
        let (code, message) = code_and_message(&outcome);
        let result = DeleteAclsFilterResult::default().with_error_code(code).with_error_message(message);
        result.with_matching_acls(outcome.iter().flatten().map(deleted).collect())
    });
    DeleteAclsResponse::default().with_filter_results(results.collect())
}

fn filter(asked: &DeleteAclsFilter) -> Result<Filter, ApiError> {
    Filter::new(
        [asked.resource_type_filter, asked.pattern_type_filter, asked.operation, asked.permission_type],
        [&asked.resource_name_filter, &asked.principal_filter, &asked.host_filter].map(Option::as_deref),
    )
}

fn deleted(acl: &Acl) -> DeleteAclsMatchingAcl {
    DeleteAclsMatchingAcl::default()
        .with_error_message(None)
        .with_resource_type(acl.resource_type as i8)
        .with_pattern_type(acl.pattern_type as i8)
        .with_resource_name(text(&acl.resource_name))
        .with_principal(text(&acl.principal))
        .with_host(text(&acl.host))
        .with_operation(acl.operation as i8)
        .with_permission_type(acl.permission as i8)
}
