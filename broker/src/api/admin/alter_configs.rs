//! AlterConfigs, for topics and a node's throttles: the settings given replace all of the resource's own.
//!
//! The settings that shape a topic of key ranges are kept if they are left out, as it cannot become static again.

use anabranch_config::check_topic_name;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::alter_configs_response::AlterConfigsResourceResponse;
use kafka_protocol::messages::{AlterConfigsRequest, AlterConfigsResponse};
use kafka_protocol::protocol::StrBytes;

use super::describe_configs::{BROKER, GROUP, TOPIC, no_settings};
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
    let edits = edits?;
    if let Some(name) = repeated(edits.iter().map(|(name, _)| name)).first() {
        return Err(ApiError::invalid(format!("{name} is named twice")));
    }
    let (catalog, alteration) = (cx.broker.catalog(), Alteration { replaces, edits });
    let change = match resource_type {
        TOPIC => {
            check_topic_name(name).map_err(|error| ApiError::new(ResponseError::InvalidTopicException, error))?;
            let topic = catalog.topic(name).ok_or_else(|| ApiError::unknown_topic(name))?.id;
            ControlRequest::AlterTopic { topic, alteration, validate_only }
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
    cx.broker.control(change).await.map(drop)
}
