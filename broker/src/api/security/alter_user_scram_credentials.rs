//! AlterUserScramCredentials. Unlike Kafka, one request may change both of a user's mechanisms, and does so at once.

use std::collections::BTreeMap;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::alter_user_scram_credentials_request::ScramCredentialUpsertion;
use kafka_protocol::messages::alter_user_scram_credentials_response::AlterUserScramCredentialsResult;
use kafka_protocol::messages::{AlterUserScramCredentialsRequest, AlterUserScramCredentialsResponse};

use crate::access::{Operation, Resource};
use crate::api::{RequestContext, text};
use crate::error::ApiError;
use crate::security::scram::{Credential, Hash, ITERATIONS};
use crate::security::{self, Change, UserChange};

const MAX_NAME_BYTES: usize = 255;
const MAX_SALT_BYTES: usize = 256;
const MAX_CHANGES: usize = 10_000;

pub async fn handle(
    cx: &RequestContext,
    request: AlterUserScramCredentialsRequest,
) -> AlterUserScramCredentialsResponse {
    let refusal = if !cx.may(Operation::Alter, Resource::Cluster) {
        Some(ApiError::new(ResponseError::ClusterAuthorizationFailed, "changing users needs ALTER on the cluster"))
    } else {
        let is_too_long = request.deletions.len() + request.upsertions.len() > MAX_CHANGES;
        is_too_long.then(|| ApiError::invalid(format!("the limit is {MAX_CHANGES} credentials in a request")))
    };
    let deletions = request.deletions.iter().map(|each| (each.name.as_str(), each.mechanism, None));
    let upsertions = request.upsertions.iter().map(|each| (each.name.as_str(), each.mechanism, Some(each)));
    let mut by_user: BTreeMap<&str, Result<UserChange, ApiError>> = BTreeMap::new();
    for (name, mechanism, upsertion) in deletions.chain(upsertions) {
        let entry = by_user.entry(name).or_insert_with(|| refusal.clone().map_or_else(|| begin(cx, name), Err));
        if let Ok(change) = entry
            && let Err(error) = add(change, mechanism, upsertion)
        {
            *entry = Err(error);
        }
    }

    let changes: Vec<UserChange> = by_user.values().flatten().cloned().collect();
    let count = changes.len();
    let made = if count == 0 { Ok(Vec::new()) } else { security::change(&cx.broker, Change::Users(changes)).await };
    let mut refusals = made.unwrap_or_else(|error| vec![Some(error); count]).into_iter();
    let results = by_user.into_iter().map(|(name, change)| {
        let error = change.map_or_else(Some, |_| refusals.next().flatten());
        if error.is_none() {
            tracing::info!("{:?} has changed the credentials of {name:?}", cx.connection.principal.name);
        }
        AlterUserScramCredentialsResult::default()
            .with_user(text(name))
            .with_error_code(error.as_ref().map_or(0, |error| error.code))
            .with_error_message(error.and_then(|error| error.wire_message()))
    });
    AlterUserScramCredentialsResponse::default().with_results(results.collect())
}

fn unacceptable<T>(message: impl ToString) -> Result<T, ApiError> {
    Err(ApiError::new(ResponseError::UnacceptableCredential, message))
}

fn begin(cx: &RequestContext, name: &str) -> Result<UserChange, ApiError> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
        return unacceptable(format!("a user's name must have 1 to {MAX_NAME_BYTES} bytes, and no control character"));
    }
    if cx.broker.config.admin_user.as_deref() == Some(name) {
        return unacceptable("this is admin.user, whose password comes from each node's config");
    }
    Ok(UserChange { name: name.to_owned(), delete: Vec::new(), set: Vec::new() })
}

fn add(change: &mut UserChange, mechanism: i8, upsertion: Option<&ScramCredentialUpsertion>) -> Result<(), ApiError> {
    let unknown = || ApiError::new(ResponseError::UnsupportedSaslMechanism, "there is no such SCRAM mechanism");
    let hash = Hash::from_code(mechanism).ok_or_else(unknown)?;
    if change.delete.contains(&hash) || change.set.iter().any(|credential| credential.hash == hash) {
        return Err(ApiError::new(ResponseError::DuplicateResource, "the request changes one credential twice"));
    }
    let Some(ScramCredentialUpsertion { iterations, salt, salted_password, .. }) = upsertion else {
        change.delete.push(hash);
        return Ok(());
    };
    let Some(iterations) = u32::try_from(*iterations).ok().filter(|count| ITERATIONS.contains(count)) else {
        return unacceptable(format!("the iterations must be from {} to {}", ITERATIONS.start(), ITERATIONS.end()));
    };
    if !(1..=MAX_SALT_BYTES).contains(&salt.len()) || salted_password.len() != hash.output_bytes() {
        let wanted = hash.output_bytes();
        return unacceptable(format!(
            "the salt must have 1 to {MAX_SALT_BYTES} bytes, and the salted password {wanted}"
        ));
    }
    change.set.push(Credential::new(hash, salt.to_vec(), iterations, salted_password));
    Ok(())
}
