//! The requests that manage ACLs and quotas.

mod alter_client_quotas;
mod create_acls;
mod delete_acls;
mod describe_acls;
mod describe_client_quotas;

use kafka_protocol::ResponseError;

use super::code_and_message;
use super::{RequestContext, Served, served};
use crate::access::{Operation, Resource};
use crate::error::ApiError;

// The types of a quota's entity.
const USER: &str = "user";
const CLIENT_ID: &str = "client-id";

pub(super) const SERVED: &[Served] = &[
    served!(AlterClientQuotasRequest, alter_client_quotas),
    served!(CreateAclsRequest, create_acls),
    served!(DeleteAclsRequest, delete_acls),
    served!(DescribeAclsRequest, describe_acls),
    served!(DescribeClientQuotasRequest, describe_client_quotas),
];

fn admit_to_acls(cx: &RequestContext, operation: Operation) -> Result<(), ApiError> {
    if !cx.broker.config.authorizer {
        return Err(ApiError::new(ResponseError::SecurityDisabled, "ACLs are off: set authorizer.enable=true"));
    }
    cx.rights().demand(operation, Resource::Cluster)
}
