//! IncrementalAlterConfigs, for topics and a node's throttles.

use kafka_protocol::messages::incremental_alter_configs_request::AlterableConfig;
use kafka_protocol::messages::incremental_alter_configs_response::AlterConfigsResourceResponse;
use kafka_protocol::messages::{IncrementalAlterConfigsRequest, IncrementalAlterConfigsResponse};

use super::alter_configs::{alter, value_of};
use crate::api::RequestContext;
use crate::api::code_and_message;
use crate::cluster::settings::Edit;
use crate::error::ApiError;

pub async fn handle(cx: &RequestContext, request: IncrementalAlterConfigsRequest) -> IncrementalAlterConfigsResponse {
    let mut responses = Vec::new();
    for resource in request.resources {
        let edits = resource.configs.iter().map(edit).collect();
        let altered =
            alter(cx, resource.resource_type, &resource.resource_name, edits, false, request.validate_only).await;
        let (code, message) = code_and_message(&altered);
        let response = AlterConfigsResourceResponse::default().with_error_code(code).with_error_message(message);
        responses.push(response.with_resource_type(resource.resource_type).with_resource_name(resource.resource_name));
    }
    IncrementalAlterConfigsResponse::default().with_responses(responses)
}

fn edit(config: &AlterableConfig) -> Result<(String, Edit), ApiError> {
    let value = || value_of(&config.name, &config.value);
    let edit = match config.config_operation {
        0 => Edit::Set(value()?),
        1 => Edit::Delete,
        2 => Edit::Append(value()?),
        3 => Edit::Subtract(value()?),
        other => return Err(ApiError::invalid(format!("there is no config operation {other}"))),
    };
    Ok((config.name.to_string(), edit))
}
