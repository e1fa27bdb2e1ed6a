//! AlterConfigs, for topics and a node's throttles: the settings given replace all of the resource's own.
//!
//! The settings that shape a topic of key ranges are kept if they are left out, as it cannot become static again.
//! Settings that convert or split a topic need ALTER as well as ALTER_CONFIGS.

use anabranch_config::check_topic_name;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::alter_configs_response::AlterConfigsResourceResponse;
use kafka_protocol::messages::{AlterConfigsRequest, AlterConfigsResponse};
use kafka_protocol::protocol::StrBytes;

use super::describe_configs::{BROKER, GROUP, TOPIC, no_settings, resource_of};
use crate::access::redact::{self, GUARD_KEYS, WITHHELD};
use crate::access::{Operation, Resource};
use crate::api::{RequestContext, repeated};
use crate::cluster::catalog::Catalog;
use crate::cluster::controller::ControlRequest;
use crate::cluster::settings::{Alteration, Edit};
use crate::cluster::throttles;
use crate::error::ApiError;

pub async fn handle(cx: &RequestContext, request: AlterConfigsRequest) -> AlterConfigsResponse {
    let mut responses = Vec::new();
    for resource in request.resources {
        let edits = resource
            .configs
            .iter()
            .map(|config| Ok((config.name.to_string(), Edit::Set(value_of(&config.name, &config.value)?))));
        let edits: Result<Vec<_>, ApiError> = edits.collect();
        let altered =
            alter(cx, resource.resource_type, &resource.resource_name, edits, true, request.validate_only).await;
        let response = AlterConfigsResourceResponse::default()
            .with_resource_type(resource.resource_type)
            .with_resource_name(resource.resource_name);
        responses.push(match altered {
            Ok(()) => response.with_error_message(None),
            Err(error) => response.with_error_code(error.code).with_error_message(error.wire_message()),
        });
    }
    AlterConfigsResponse::default().with_responses(responses)
}

pub fn value_of(name: &str, value: &Option<StrBytes>) -> Result<String, ApiError> {
    value.as_ref().map(StrBytes::to_string).ok_or_else(|| ApiError::invalid(format!("{name} has no value")))
}

pub async fn alter(
    cx: &RequestContext,
    resource_type: i8,
    name: &str,
    edits: Result<Vec<(String, Edit)>, ApiError>,
    replaces: bool,
    validate_only: bool,
) -> Result<(), ApiError> {
    let rights = cx.rights();
    rights.demand(Operation::AlterConfigs, resource_of(resource_type, name))?;
    let mut edits = edits?;
    // A client that writes back all that it was shown means no change by this.
    edits.retain(|(name, edit)| !matches!(edit, Edit::Set(value) if name == GUARD_KEYS && value == WITHHELD));
    let names_keys = edits.iter().any(|(name, _)| name == GUARD_KEYS);
    if let Some(name) = repeated(edits.iter().map(|(name, _)| name)).first() {
        return Err(ApiError::invalid(format!("{name} is named twice")));
    }
    let (catalog, alteration) = (cx.broker.catalog(), Alteration { replaces, edits });
    let change = match resource_type {
        TOPIC => {
            check_topic_name(name).map_err(|error| ApiError::new(ResponseError::InvalidTopicException, error))?;
            let topic = catalog.topic(name).ok_or_else(|| ApiError::unknown_topic(name))?;
            if names_keys || topic.ranges.is_none() && alteration.edits.iter().any(asks_for_ranges) {
                rights.demand(Operation::Alter, Resource::Topic(name))?;
            }
            ControlRequest::AlterTopic { topic: topic.id, alteration, validate_only }
        }
        // Nothing can be set for all brokers or for a group, so there is nothing to delete either.
        BROKER | GROUP if resource_type == GROUP || name.is_empty() => {
            return match alteration.edits.iter().find(|(_, edit)| !matches!(edit, Edit::Delete)) {
                None => Ok(()),
                Some((setting, _)) if resource_type == BROKER => Err(throttles::fixed(setting)),
                Some((setting, _)) => Err(ApiError::new(
                    ResponseError::InvalidConfig,
                    format!("{setting} cannot be set for one group: all groups follow the broker's settings"),
                )),
            };
        }
        BROKER => {
            let node = name.parse().map_err(|_| ApiError::invalid(format!("{name:?} is not a node id")))?;
            if validate_only {
                return throttles::alter(&mut Catalog::clone(&catalog), node, &alteration);
            }
            ControlRequest::AlterThrottles { node, alteration }
        }
        other => return Err(no_settings(other)),
    };
    let altered = cx.broker.control(change).await.map(drop);
    altered.map_err(|error| if names_keys { redact::error(&rights, name, error) } else { error })
}

fn asks_for_ranges((name, edit): &(String, Edit)) -> bool {
    name == "partitioning.mode" && matches!(edit, Edit::Set(mode) if !mode.trim().eq_ignore_ascii_case("static"))
}
