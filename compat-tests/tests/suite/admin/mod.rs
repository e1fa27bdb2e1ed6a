//! The requests that Kafka's admin tools use, and Kafka's config file.

mod describing;
mod manual;
mod properties;
mod reassignment;
mod records;
mod settings;

use std::ops::RangeInclusive;

use compat_tests::Client;
use compat_tests::requests::*;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::IncrementalAlterConfigsRequest;
use kafka_protocol::messages::incremental_alter_configs_request::{AlterConfigsResource, AlterableConfig};
use kafka_protocol::protocol::Request;

const TOPIC: &str = "events";
const TOPIC_RESOURCE: i8 = 2;
const BROKER_RESOURCE: i8 = 4;

fn versions<R: Request>() -> RangeInclusive<i16> {
    R::VERSIONS.min..=R::VERSIONS.max
}

/// Sets one setting, or with `None` deletes it.
fn alter(client: &mut Client, resource: (i8, &str), name: &str, value: Option<&str>) -> Option<ResponseError> {
    let config = AlterableConfig::default().with_name(text(name)).with_config_operation(value.is_none().into());
    let resource = AlterConfigsResource::default()
        .with_resource_type(resource.0)
        .with_resource_name(text(resource.1))
        .with_configs(vec![config.with_value(value.map(text))]);
    let request = IncrementalAlterConfigsRequest::default().with_resources(vec![resource]);
    error(only(client.call(1, &request).responses).error_code)
}
