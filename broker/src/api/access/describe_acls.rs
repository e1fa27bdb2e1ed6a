//! DescribeAcls, v1-3.

use kafka_protocol::messages::describe_acls_response::{AclDescription, DescribeAclsResource};
use kafka_protocol::messages::{DescribeAclsRequest, DescribeAclsResponse};

use super::{admit_to_acls, code_and_message};
use crate::access::acl::Filter;
use crate::access::{Acl, Operation};
use crate::api::{RequestContext, text};
use crate::error::ApiError;

pub async fn handle(cx: &RequestContext, request: DescribeAclsRequest) -> DescribeAclsResponse {
    let described = describe(cx, &request);
    let (code, message) = code_and_message(&described);
    let response = DescribeAclsResponse::default().with_error_code(code).with_error_message(message);
    response.with_resources(described.unwrap_or_default())
}

fn describe(cx: &RequestContext, asked: &DescribeAclsRequest) -> Result<Vec<DescribeAclsResource>, ApiError> {
    admit_to_acls(cx, Operation::Describe)?;
    let filter = Filter::new(
        [asked.resource_type_filter, asked.pattern_type_filter, asked.operation, asked.permission_type],
        [&asked.resource_name_filter, &asked.principal_filter, &asked.host_filter].map(Option::as_deref),
    )?;
    let catalog = cx.broker.catalog();
    let selected: Vec<&Acl> = catalog.acls.keys().filter(|acl| filter.selects(acl)).collect();
    let resources = selected.chunk_by(|left, right| left.is_on_same_pattern(right)).map(|acls| {
        DescribeAclsResource::default()
            .with_resource_type(acls[0].resource_type as i8)
            .with_pattern_type(acls[0].pattern_type as i8)
            .with_resource_name(text(&acls[0].resource_name))
            .with_acls(acls.iter().copied().map(entry).collect())
    });
    Ok(resources.collect())
}

fn entry(acl: &Acl) -> AclDescription {
    AclDescription::default()
        .with_principal(text(&acl.principal))
        .with_host(text(&acl.host))
        .with_operation(acl.operation as i8)
        .with_permission_type(acl.permission as i8)
}
