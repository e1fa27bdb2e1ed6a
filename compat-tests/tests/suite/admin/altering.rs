//! The two alter-config requests.

use compat_tests::Broker;
use compat_tests::batch::Batch;
use kafka_protocol::messages::AlterConfigsRequest;
use kafka_protocol::messages::alter_configs_request as legacy;
use serde_json::{Value, json};

use super::*;
use crate::scaling::HASTY;
use crate::support::options;

fn try_alter(broker: &Broker, edits: &[(i8, &str, &str)], validate_only: bool) -> (Option<ResponseError>, String) {
    let edits = edits.iter().map(|&(operation, name, value)| (operation, name, Some(value)));
    broker.client().try_alter(&alter_request((TOPIC_RESOURCE, TOPIC), edits).with_validate_only(validate_only))
}

fn settings(broker: &Broker) -> Value {
    broker.cli(&["topic", "describe", TOPIC])["settings"].take()
}

#[test]
fn incremental_edits_take_effect_and_last() {
    let mut broker = options().start();
    broker.client().create_topic(TOPIC, 1, &[("retention.ms", "1000000")]);
    let edits =
        [(SET, "max.message.bytes", "100"), (DELETE, "retention.ms", ""), (APPEND, "cleanup.policy", "compact")];
    assert_eq!(try_alter(&broker, &edits, true).0, None);
    assert_eq!(settings(&broker), json!({"retention.ms": "1000000"}));
    assert_eq!(try_alter(&broker, &edits, false).0, None);
    assert_eq!(settings(&broker), json!({"max.message.bytes": "100", "cleanup.policy": "delete,compact"}));
    assert_eq!(try_alter(&broker, &[(SUBTRACT, "cleanup.policy", "compact")], false).0, None);

    broker.kill();
    broker.restart();
    assert_eq!(settings(&broker), json!({"max.message.bytes": "100", "cleanup.policy": "delete"}));
    let refused = broker.client().try_produce(TOPIC, 0, Batch::of_values(["x".repeat(200)]).encode());
    assert_eq!(error(refused.error_code), Some(ResponseError::MessageTooLarge));
}

#[test]
fn a_bad_edit_is_refused_with_its_cause_and_changes_nothing() {
    let broker = options().start();
    broker.client().create_topic(TOPIC, 1, &HASTY);
    let before = settings(&broker);
    for (edit, cause) in [
        ((SET, "split.policy.max.writ.rate", "5"), "split.policy.max.write.rate"),
        ((SET, "merge.policy.idle.duration", "soon"), "soon"),
        ((SET, "key.space", "hash"), "key.space cannot change"),
        ((SET, "reserved.partitions", "9"), "reserved.partitions cannot change"),
        ((SET, "partitioning.mode", "static"), "static"),
        ((APPEND, "retention.ms", "5"), "not a list"),
    ] {
        let (code, message) = try_alter(&broker, &[(SET, "segment.ms", "5000"), edit], false);
        assert!(code == Some(ResponseError::InvalidConfig) && message.contains(cause), "{edit:?}: {code:?} {message}");
    }
    assert_eq!(try_alter(&broker, &[(SET, "segment.ms", "5000"); 2], false).0, Some(ResponseError::InvalidRequest));
    assert_eq!(settings(&broker), before);
}

#[test]
fn the_older_request_replaces_all_but_what_shapes_the_topic() {
    let broker = options().start();
    broker.client().create_topic(TOPIC, 1, &[&HASTY[..], &[("key.space", "hash")]].concat());
    for version in 0..=2 {
        let value = (version + 1).to_string();
        let config = legacy::AlterableConfig::default()
            .with_name(text("merge.policy.min.partition.count"))
            .with_value(Some(text(&value)));
        let resource =
            legacy::AlterConfigsResource::default().with_resource_type(TOPIC_RESOURCE).with_resource_name(text(TOPIC));
        let request = AlterConfigsRequest::default().with_resources(vec![resource.with_configs(vec![config])]);
        assert_eq!(only(broker.client().call(version, &request).responses).error_code, 0);
        let expected =
            json!({"partitioning.mode": "dynamic", "key.space": "hash", "merge.policy.min.partition.count": value});
        assert_eq!(settings(&broker), expected);
    }
}
