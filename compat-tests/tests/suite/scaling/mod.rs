//! Topics that scale themselves, live settings, guard keys and conversion.

mod conversion;
mod scheduler;
mod settings;

use compat_tests::requests::{error, only, text};
use compat_tests::{Broker, wait_for};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::IncrementalAlterConfigsRequest;
use kafka_protocol::messages::incremental_alter_configs_request::{AlterConfigsResource, AlterableConfig};
use serde_json::Value;

const TOPIC: &str = "events";
const TOPIC_RESOURCE: i8 = 2;
const SET: i8 = 0;

/// A dynamic topic with the scheduler's waits taken out.
const HASTY: [(&str, &str); 6] = [
    ("partitioning.mode", "dynamic"),
    ("scheduler.check.interval", "100ms"),
    ("split.policy.min.partition.lifetime", "200ms"),
    ("split.policy.max.split.frequency", "100/second"),
    ("merge.policy.max.merge.frequency", "100/second"),
    ("split.policy.max.write.rate", "250"),
];

fn create(broker: &Broker, settings: &[(&str, &str)]) {
    let kept = HASTY.iter().filter(|(name, _)| settings.iter().all(|(given, _)| given != name));
    broker.client().create_topic(TOPIC, 1, &kept.chain(settings).copied().collect::<Vec<_>>());
}

fn try_alter(broker: &Broker, edits: &[(i8, &str, &str)], validate_only: bool) -> (Option<ResponseError>, String) {
    let configs = edits.iter().map(|&(operation, name, value)| {
        AlterableConfig::default().with_config_operation(operation).with_name(text(name)).with_value(Some(text(value)))
    });
    let resource = AlterConfigsResource::default().with_resource_type(TOPIC_RESOURCE).with_resource_name(text(TOPIC));
    let request =
        IncrementalAlterConfigsRequest::default().with_resources(vec![resource.with_configs(configs.collect())]);
    let response = only(broker.client().call(1, &request.with_validate_only(validate_only)).responses);
    (error(response.error_code), response.error_message.unwrap_or_default().to_string())
}

#[track_caller]
fn set(broker: &Broker, name: &str, value: &str) {
    assert_eq!(try_alter(broker, &[(SET, name, value)], false), (None, String::new()));
}

fn describe(broker: &Broker) -> Value {
    broker.cli(&["topic", "describe", TOPIC])
}

#[track_caller]
fn await_decision(broker: &Broker, action: &str, cause: &str) -> Value {
    wait_for(&format!("a decision to {action} for {cause}"), || {
        let decisions = describe(broker)["decisions"].take();
        let found =
            decisions.as_array().unwrap().iter().find(|each| each["action"] == action && each["cause"] == cause);
        found.cloned().ok_or_else(|| decisions.to_string())
    })
}

fn starts(broker: &Broker) -> Vec<String> {
    broker.active_ranges(TOPIC).into_iter().map(|range| range.start.unwrap_or_default()).collect()
}
