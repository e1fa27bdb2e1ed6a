//! DescribeUserScramCredentials. The administrator of this node's config is listed too.

use std::collections::BTreeSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_user_scram_credentials_response::{
    CredentialInfo, DescribeUserScramCredentialsResult,
};
use kafka_protocol::messages::{DescribeUserScramCredentialsRequest, DescribeUserScramCredentialsResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, repeated, text};
use crate::security;

pub async fn handle(
    cx: &RequestContext,
    request: DescribeUserScramCredentialsRequest,
) -> DescribeUserScramCredentialsResponse {
    let response = DescribeUserScramCredentialsResponse::default().with_error_message(None);
    if !cx.may(Operation::Describe, Resource::Cluster) {
        return response
            .with_error_code(ResponseError::ClusterAuthorizationFailed.code())
            .with_error_message(Some("listing users needs DESCRIBE on the cluster".into()));
    }
    let asked = request.users.unwrap_or_default();
    let twice = repeated(asked.iter().map(|user| user.name.as_str()));
    let names: BTreeSet<String> = match asked.is_empty() {
        true => security::user_names(&cx.broker),
        false => asked.iter().map(|user| user.name.to_string()).collect(),
    };
    let describe = |name: String| {
        let result = DescribeUserScramCredentialsResult::default().with_user(text(&name)).with_error_message(None);
        let credentials = security::describe_user(&cx.broker, &name);
        let (error, message) = if twice.contains(name.as_str()) {
            (ResponseError::DuplicateResource, "the request names this user twice")
        } else if credentials.is_empty() {
            (ResponseError::ResourceNotFound, "there is no such user")
        } else {
            let infos = credentials.iter().map(|credential| {
                CredentialInfo::default()
                    .with_mechanism(credential.hash.code())
                    .with_iterations(credential.iterations as i32)
            });
            return result.with_credential_infos(infos.collect());
        };
        result.with_error_code(error.code()).with_error_message(Some(message.into()))
    };
    response.with_results(names.into_iter().map(describe).collect())
}
